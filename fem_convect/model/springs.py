"""The stress that a solution holds, and what one time step makes of it at the quadrature points."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
import ufl

from fem_convect.arrays import Floats
from fem_convect.assembly.bound_forms import Form, Setting
from fem_convect.case.elasticity import CREEP_RATE
from fem_convect.forms.unknowns import Part
from fem_convect.material.springs import STEP, slip_names, stress_names
from fem_convect.model.equations import Equations
from fem_convect.model.layout import Layout
from fem_convect.model.lookups import Lookups
from fem_convect.model.structure import Structure

# The dashpot's strain rate is found to this part of itself, or to the rounding of its cell's.
_TOLERANCE, _ROUNDING = 1e-9, 1e-13
# After so many iterations every other one bisects, and after the most the root counts as lost.
_PATIENCE, _MOST_ITERATIONS = 12, 120
# A rate that is this part of the greatest possible is as good as none.
_LEAST_RATE = 1e-30
# Where the logarithms have a smaller slope the rock yields, and the rates themselves are in line.
_PLATEAU = 0.1
# A boundary holds the velocity in no direction whose eigenvalue is this part of the greatest.
_RANK = 1e-9
# The τ/G beyond which that is taken to be why the steps stall.
_MOST_STRAIN = 0.7


class Host(Protocol):
    """What the springs need of the model that holds them."""

    structure: Structure
    equations: Equations
    layout: Layout
    setting: Setting
    numbers: dict[str, Any]

    def load(self, w: Floats) -> None: ...
    def bound(self, form: ufl.Form) -> Form: ...
    def spaces(self, form: ufl.Form) -> list[Any]: ...
    def greatest(self, *numbers: float) -> list[float]: ...


class Outcome(NamedTuple):
    """What a step makes of the stress, by node and cell: see `ElasticForms.outcome`."""

    stress: Floats
    creep_rate: Floats
    fading: Floats
    viscosity: Floats
    strain_rate: Floats
    elastic_strain: Floats
    memory: Floats


def _improved(rate: Floats, wanted: Floats, slope: Floats, low: Floats, high: Floats) -> Floats:
    """Return Newton's next guess at a root between two bounds, or else the middle of those.

    Creep is nearly a power law, so the step is taken in the logarithms, but for a plateau.
    """
    ratio = wanted / rate
    along_line = rate * (1 + (ratio - 1) / slope)
    guess = np.where(
        slope > _PLATEAU, rate * ratio ** (1 / np.maximum(slope, _PLATEAU)), along_line
    )
    for other in (along_line, np.sqrt(low * high)):
        guess = np.where((low <= guess) & (guess <= high), guess, other)
    return guess


def _positive(values: Floats) -> Floats:
    """Lift values at the points of each cell out of the rounding error of the greatest."""
    return np.maximum(values, 1e-15 * values.max(axis=1, keepdims=True, initial=0))


class Springs:
    """Keeps a model's elastic fields. A stress is an array by component, by node and by cell."""

    def __init__(self, model: Host, lookups: Lookups) -> None:
        self._model, self._lookups, layout = model, lookups, model.layout
        rows = {field.name: layout.dofs(Part.of(field)).T for field in model.structure.further}
        #: The unknowns of the stress, and those of the dashpot's strain rate.
        self.rows = np.array([rows[name] for name in stress_names(layout.dimension)])
        self.creep_rows = rows[CREEP_RATE]
        #: Those of the spring's `slip` by cell, in the cells that Nitsche's method holds.
        self.slip_rows = self._held = np.zeros(0, dtype=int)
        if regions := model.structure.weak.nitsche:
            facets = (model.setting.boundaries[region] for region in regions)
            self._held = np.unique(np.concatenate([each[:, 0] for each in facets]))
            self.slip_rows = np.vstack([rows[n] for n in slip_names(layout.dimension)]).T[
                self._held
            ]
        self._points, self._weights = model.structure.quadrature
        self._basis = layout.element.tabulate(0, self._points)[0, :, :, 0]
        self._rates = np.zeros(0)
        self._to_slips: Floats | None = None

    def _slips(self) -> Floats:
        return np.hstack([*self._tested(self._model.equations.elastic.slip)[:, self._held]])

    def _inverse_of_slips(self, w: Floats) -> Floats:
        """Return for each held cell the matrix that turns `_slips` into values at the nodes.

        Between steps that form is linear in those values, which shows its matrix.
        """
        columns = []
        for rows in self.slip_rows.T:
            (unit := w.copy())[self.slip_rows] = 0
            unit[rows] = 1
            self._model.load(unit)
            columns.append(self._slips())
        return np.asarray(np.linalg.pinv(np.stack(columns, axis=-1), _RANK, hermitian=True))

    @contextlib.contextmanager
    def stepping(self, length: float, w: Floats) -> Iterator[None]:
        """For a while, let the forms take a solution's stress for τ̂, in a step with this δ.

        Each search for the dashpot's strain rate starts from the one in `w`. So it depends on no
        earlier search, and a resumed run can repeat an unbroken one.
        """
        if self._model.structure.weak.nitsche and self._to_slips is None:
            self._to_slips = self._inverse_of_slips(w)
        self._rates = np.abs(self._basis @ w[self.creep_rows]).T
        self._model.numbers[STEP].value = length
        try:
            yield
        finally:
            self._model.numbers[STEP].value = 0.0

    def _tested(self, form: ufl.Form) -> Floats:
        """Return one of the `ElasticForms`, by component, by cell and by shape function."""
        (space,) = self._model.spaces(form)
        nodes, count = space.dofmap.list, space.dofmap.bs
        self._model.bound(form).vector(values := np.zeros(nodes.size * count))
        return np.asarray(np.moveaxis(values.reshape(-1, count)[nodes], -1, 0))

    @functools.cached_property
    def _to_points(self) -> Floats:
        basis = self._model.structure.lookups.basix_element.tabulate(0, self._points)[0, :, :, 0]
        return np.asarray(np.linalg.pinv(basis) / self._weights)

    @functools.cached_property
    def _to_nodes(self) -> Floats:
        return np.asarray(np.linalg.inv(self._basis.T * self._weights @ self._basis))

    @np.errstate(all="ignore")
    def take(self) -> None:
        """Find the dashpot's strain rate in the solution just loaded, if its viscosity needs that.

        Where there is no root it is not a number, and so neither is the residual.
        """
        model = self._model
        if not (model.equations.yields and float(model.numbers[STEP].value)):
            return
        rate = np.maximum(self._rates, 1e-300)
        for count in range(_MOST_ITERATIONS):
            self._lookups.write(CREEP_RATE, rate)
            values = self._tested(model.equations.elastic.dashpot) @ self._to_points
            wanted, most, slope = map(_positive, values)
            if not count:
                low, high = _LEAST_RATE * most, 2 * most
            low = np.where(wanted > rate, np.maximum(low, rate), low)
            high = np.where(wanted < rate, np.minimum(high, rate), high)
            before, rate = rate, _improved(rate, wanted, slope, low, high)
            allowed = _TOLERANCE * rate + _ROUNDING * rate.max(axis=1, keepdims=True, initial=0)
            is_open = np.abs(rate - before) > allowed
            if not is_open.any():
                break
            if count > _PATIENCE and count % 2:
                rate = np.where(is_open, np.sqrt(low * high), rate)
        else:
            rate = np.where(is_open, np.nan, rate)
        self._lookups.write(CREEP_RATE, rate)

    def fitted(self, values: Floats) -> Floats:
        """Turn values by cell and quadrature point into the nearest ones by node and cell."""
        return np.asarray(values * self._weights @ self._basis @ self._to_nodes).swapaxes(-1, -2)

    def outcome(self, w: Floats) -> Outcome:
        """Return what the step in hand makes of the stress, in the flow of `w`."""
        self._model.load(w)
        values = self._tested(self._model.equations.elastic.outcome) @ self._to_nodes
        stress, rest = np.split(values.swapaxes(1, 2), [len(self.rows)])
        return Outcome(stress, *rest)

    def stored(self, w: Floats) -> tuple[Floats, Outcome]:
        """Return the solution of the step in hand with the new stress in the place of τ̂, and its
        outcome."""
        found, w = self.outcome(w), w.copy()
        w[self.rows], w[self.creep_rows] = found.stress, found.creep_rate
        if self._to_slips is not None:
            w[self.slip_rows] = np.einsum("cij,cj->ci", self._to_slips, self._slips())
        return w, found

    def overstrain(self, w: Floats) -> str:
        """Return why no step can be made from a solution, if that is its elastic strain."""
        (strain,) = self._model.greatest(self.outcome(w).elastic_strain.max(initial=0))
        return (strain > _MOST_STRAIN) * (
            f"the stress has reached {strain:.2g} times the shear modulus, and from about 1 "
            "Jaumann's rate has no stable solution. Give the rock a yield stress, or a greater "
            "shear_modulus"
        )
