"""The fields of a solution as a user asks for them: by name or formula, at nodes or points."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from fem_convect.arrays import Floats
from fem_convect.assembly.point_values import Points, lowered
from fem_convect.case import data_settings, formula, settings_of
from fem_convect.case.files import suggestion
from fem_convect.case.initial_conditions import place_of
from fem_convect.case.quantities import Converter
from fem_convect.diagnostics.rheology import NAMES, rheology
from fem_convect.errors import CaseError
from fem_convect.forms import integrals
from fem_convect.forms.unknowns import PRESSURE, TOPOGRAPHY, Field
from fem_convect.model.model import Model
from fem_convect.model.sampler import OUTSIDE, located

# A formula has no vectors. Its pressure is that of a term, lithostatic plus dynamic.
_NOT_SIMPLE = ("velocity", "pressure")
# This goes before the name of a variable of a term, to tell it from the field of that name.
_OF_TERMS = "term."


class Fields:
    """Reads the solution `w` of a model at one time. Bad input raises CaseError on every rank."""

    def __init__(self, model: Model, w: Floats, time: float) -> None:
        self._model, self._w, self._time = model, w, time
        #: The unknown fields by name, as against those that follow from the viscosity law.
        #: An elastic stress has no one value at a node, and is read as a viscous one is.
        self.unknown: dict[str, Field] = {
            each.name: each for each in model.layout.rows if each.is_continuous or each.lower
        }
        self.names = [*self.unknown, *NAMES]

    def is_local(self, given: object) -> bool:
        """Whether a rank can read this at its nodes without the others."""
        is_shared = given == PRESSURE.name or (given == TOPOGRAPHY and self._model.surface)
        return isinstance(given, str) and given in self.unknown and not is_shared

    def checked(self, name: object) -> str:
        """Return the name of a field, or raise CaseError."""
        if not isinstance(name, str) or name not in self.names:
            hint = suggestion(str(name), self.names) or f" It has {', '.join(self.names)}."
            raise CaseError(f"the model has no field {name!r}.{hint}")
        return name

    def at_nodes(self, given: object, key: str = "initial.temperature") -> Floats:
        """Return a field, or a formula in the units of the setting `key`, at this rank's nodes."""
        return self._value(given, key, self._model.layout.x, self._nodal)

    def at_points(self, given: object, points: ArrayLike) -> Floats:
        """Return a field or a formula at points, which may differ from rank to rank."""
        d, x = self._model.geometry.dimension, np.full(1, np.nan)
        with contextlib.suppress(TypeError, ValueError):
            x = np.array(points, dtype=float, ndmin=2)
        x = x if x.size else np.zeros((0, d))
        if self._model.total(int(list(x.shape[1:]) != [d] or not np.isfinite(x).all())):
            raise CaseError(f"the points must be rows of {d} finite coordinates, as {[[0.5] * d]}.")
        return self._value(given, "initial.temperature", x, self._reader(x))

    def at_particles(self, text: str, key: str, x: Floats, carried: dict[str, Floats]) -> Floats:
        """Return a formula at this rank's particles, which have these amounts of compositions."""
        model = self._model

        def read(name: str) -> Floats:
            if name in carried:
                return carried[name]
            table = model.layout.on_cells(np.atleast_2d(self._nodal(name).T).T)
            values = model.layout.state_of(table).at(model.comm, x)
            return values if name == "velocity" else values[:, 0]

        return self._value(text, key, x, read)

    def function(self, given: object) -> fem.Function:
        """Return a copy of a field, or a formula, as a function on the model's mesh."""
        model, values = self._model, self.at_nodes(given)
        shape = (values.shape[1],) if values.ndim > 1 else None
        space = model.layout.space_of(model.structure.scalar(model.level.degree, shape))
        function, nodal = fem.Function(space, name=str(given)), np.atleast_2d(values.T).T
        rows = function.x.array.reshape(-1, nodal.shape[1])
        rows[space.dofmap.list] = model.layout.on_cells(nodal)
        return function

    def _value(self, given: object, key: str, x: Floats, read: Callable[[str], Floats]) -> Floats:
        if not isinstance(given, str) or given in self.names:
            return read(self.checked(given))
        model, settings = self._model, settings_of(self._model.case)
        known: dict[str, Any] = place_of(x.T, model.geometry.height(x)) | {"time": self._time}
        known |= settings.parameters.named
        derived: dict[str, Callable[[], Floats]] = {
            **{
                name: functools.partial(read, name)
                for name in self.names
                if name not in _NOT_SIMPLE
            },
            "T": lambda: read("temperature"),
            "speed": lambda: np.linalg.norm(read("velocity"), axis=1),
            "vertical_velocity": lambda: (read("velocity") * model.geometry.up(x)).sum(axis=1),
        }
        try:
            text = str(Converter(lambda: settings)(key, given))
            text = data_settings.in_formula(settings, text)
            formula.check_limits(text, {})
            for data in (formula.DATA[name] for name in formula.data_in(text)):
                flaws = model.comm.allgather(data.flaw(*(known[name] for name in data.variables)))
                if any(flaws):
                    raise ValueError(f"{data.name} {max(flaws)}")
            for name in formula.variables_of(text):
                if name not in known and name not in derived:
                    scalars = [n for n, each in model.variables().items() if not each.ufl_shape]
                    if name not in scalars:
                        hint = suggestion(name, [*derived, *known, *scalars])
                        raise ValueError(f"names {name!r}, which is no scalar variable.{hint}")
                    derived[name] = functools.partial(read, _OF_TERMS + name)
            known |= {n: derived[n]() for n in formula.variables_of(text) if n in derived}
            return np.array(np.broadcast_to(formula.evaluate(text, known), len(x)), dtype=float)
        except ValueError as error:
            raise CaseError(f'"{given[:80]}": {str(error).removeprefix("it ")}') from None

    def _nodal(self, name: str) -> Floats:
        if self.is_local(name):
            return self._w[self._model.layout.rows[self.unknown[name]]]
        table = rheology(self._model, self._w)[name] if name in NAMES else self._table(name)
        return self._model.layout.on_nodes(np.atleast_3d(table))[:, 0]

    def _table(self, name: str) -> Floats:
        """Return a field at the nodes of each cell. Pressure is as a result's files have it."""
        model = self._model
        if name.startswith(_OF_TERMS):
            nodes = Points.in_each_cell(model.grid.mesh, model.layout.element.points)
            return self._derived(name, nodes).reshape(-1, model.layout.element.dim)
        if model.surface and name == TOPOGRAPHY:  # that above each node
            heights = model.surface.mesh.spread(self._w[model.surface.mesh.rows])
            return model.layout.on_cells(heights[:, None])[..., 0]
        table = model.layout.table(self._w)[..., model.layout.column(self.unknown[name])]
        if name == PRESSURE.name:
            totals = model.integrals(self._w)
            if not model.boundary_conditions.fixes_pressure_level:
                table -= totals["pressure"] / totals.get("pressure_weight", totals["volume"])
            if "pressure_weight" in totals:
                table *= model.derived(self._w)["pressure_weight"]
        return table

    def _reader(self, x: Floats) -> Callable[[str], Floats]:
        """Return a function that reads any field at these points, on the ranks that hold them."""
        model, comm = self._model, self._model.comm
        every = comm.allgather(x)
        first, found = sum(map(len, every[: comm.rank])), located(model, np.concatenate(every))
        for outside in np.concatenate(every)[found.gaps > OUTSIDE][:1]:
            raise CaseError(
                f"the point {outside.tolist()} is outside the domain. Points are in units of "
                "the layer's depth, as `points` gives them."
            )

        @functools.cache
        def read(name: str) -> Floats:
            if name in self.unknown:
                mine = _interpolated(model.layout.element, self._table(name), found.points)
            else:
                mine = self._derived(name, found.points)
            return found.gathered(model, mine)[first : first + len(x)]

        return read

    def _derived(self, name: str, points: Points) -> Floats:
        """Return a field that follows from the viscosity law, or a variable of a term. Either may
        change by orders of magnitude in a cell, so its nodes would not suffice."""
        model = self._model
        if name in NAMES:
            expression = integrals.derived_fields(*model.expressions())[name]
        else:
            expression = model.expression(name.removeprefix(_OF_TERMS))
        model.load(self._w)
        return points.values({name: lowered(expression)})[name]


def _interpolated(element: Any, table: Floats, points: Points) -> Floats:
    """Return values at some points, from those at the element's nodes in each cell."""
    if not len(points):
        return table[:0, 0]
    basis = element.tabulate(0, points.places)[0, :, :, 0]
    return np.asarray(np.einsum("pn,pn...->p...", basis, table[points.cells]))
