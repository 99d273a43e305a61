"""The rock beyond the open boundaries: its temperature, and the pressure of its weight.

It is the initial condition without its perturbation, and stays so. Its pressure is integrated down
each column from the very buoyancy that the equations feel, so that level layers stay at rest. A
level bottom has the mean of the columns, as if it lay on a fluid.
"""

import numpy as np
from petsc4py import PETSc

from fem_convect.arrays import Floats
from fem_convect.case import formula, settings_of
from fem_convect.case.initial_conditions import layered
from fem_convect.errors import CaseError, SolveError
from fem_convect.forms.material import Approximation
from fem_convect.forms.unknowns import HEAT
from fem_convect.material.properties import density_at, load_at
from fem_convect.material.rock_values import weight_of
from fem_convect.model.conduction import conduction
from fem_convect.model.layer_projection import at_nodes
from fem_convect.model.model import Model
from fem_convect.model.outside import NODAL
from fem_convect.model.state_checks import with_initial_compositions
from fem_convect.model.weak_conditions import BASE, COLUMN


def surround(model: Model) -> Model:
    """Give a model the values beyond its open boundaries, if it has any, and return it."""
    if model.structure.weak.reads(*NODAL) and not model.outside.source:
        model.outside.source = Surroundings(model)
        model.outside.retune()
    return model


def background_temperature(model: Model, at_rest: Floats) -> Floats:
    """Return the initial temperature without its perturbation, given that of conduction."""
    initial, x = settings_of(model.case).initial, model.layout.x
    height, conditions = model.geometry.height(x), model.boundary_conditions
    if initial.temperature is not None:
        return at_nodes(model, initial.temperature, at_rest)
    if (interior := initial.interior_temperature) is None:
        return at_rest
    held = (conditions.boundaries[name].temperature for name in ("bottom", "top"))
    low, high = (
        interior if each is None else conditions.at(each, slice(None), 0.0) for each in held
    )
    return layered(initial, height, low, high)


class Surroundings:
    """Computes the `NODAL` values of one model."""

    def __init__(self, model: Model) -> None:
        self._model, self._has_columns = model, model.structure.weak.reads(COLUMN, BASE)
        self._carried: Floats | None = None
        self._layers: dict[int, Floats] = {}
        self._values, self._changes = np.zeros(0), list[Floats]()
        self._shares: list[float] = []

    def take_particles(self, carried: Floats, layers: dict[int, Floats]) -> None:
        """Weigh the columns with these nodal values of the carried compositions at time 0.

        `layers` holds the means of each one's level layers: see particles/hydrostatic.py.
        """
        self._carried, self._layers = carried, layers
        self.compute()

    def follow(self, shares: list[float]) -> None:
        """Leave out this share of each of the level layers, as the equations now do."""
        if shares != self._shares:
            self._shares = shares
            changes = (change * (1 - s) for change, s in zip(self._changes, shares, strict=True))
            self._model.outside.write(sum(changes, self._values))

    def compute(self) -> None:
        """Compute the values for the model's present case."""
        model, layout = self._model, self._model.layout
        hydrostatic, model.hydrostatic = model.hydrostatic, None
        w = with_initial_compositions(model, np.zeros(layout.size))
        if self._carried is not None:
            w[layout.carried] = self._carried
        w[layout.temperature] = self._temperature()
        solver = self._solver() if self._has_columns else None

        def values(without: int | None = None) -> Floats:
            for index, means in self._layers.items():
                assert model.averaging
                model.averaging.set_reference(index, means * (index != without))
            pressures = self._pressures(solver, w) if solver else np.zeros((2, len(layout.x)))
            return np.column_stack([*pressures, w[layout.temperature]])

        self._values, self._shares = values(), [1.0] * len(self._layers)
        self._changes = [values(without=index) - self._values for index in self._layers]
        model.outside.write(self._values)
        model.hydrostatic = hydrostatic

    def _temperature(self) -> Floats:
        model, settings = self._model, settings_of(self._model.case)
        if (given := settings.heat.outside) is not None:
            key, found = "heat.outside", model.boundary_conditions.at(given, slice(None), 0.0)
        else:
            w, rows = np.zeros(model.layout.size), model.layout.temperature
            given = settings.initial.temperature
            if given is None or formula.uses(given, "conductive"):
                model.outside.write(np.zeros((len(rows), len(NODAL))))  # no rock enters at rest
                w = conduction(model)
            w[rows] = background_temperature(model, w[rows])
            key, found = "initial.temperature", model.layout.impose(w)[rows]
        if model.total(int(not np.isfinite(found).all())):
            raise CaseError(f"{key} is not finite everywhere in the domain.")
        return found

    def _solver(self) -> PETSc.KSP:
        model, layout = self._model, self._model.layout
        top = np.flatnonzero(model.boundary_conditions.nodes["top"])
        space = layout.subspace(HEAT)._replace(fixed=top)
        ksp = PETSc.KSP().create(model.comm)
        ksp.setOperators(model.matrix(model.equations.outside.columns, space, space))
        ksp.setType("cg")
        ksp.setTolerances(rtol=1e-13, max_it=20_000)
        ksp.getPC().setType("jacobi")
        if layout.dimension == 2:  # whose thin cells would defeat iterations
            ksp.setType("preonly")
            ksp.getPC().setType("lu")
            ksp.getPC().setFactorSolverType("mumps")
        return ksp

    def _pressures(self, ksp: PETSc.KSP, w: Floats) -> tuple[Floats, Floats]:
        """Return the unknown pressure that bears each column of a state, and its bottom's mean."""
        model, layout, forms = self._model, self._model.layout, self._model.equations.outside
        top, (x, b) = model.boundary_conditions.nodes["top"], ksp.getOperators()[0].createVecs()
        loads, on_top = model.vector(forms.column_weight, w)[layout.temperature], self._on_top()
        if not model.grid.is_level("top"):
            free = layout.subspace(HEAT)._replace(fixed=np.zeros(0, dtype=int))
            x.array[:] = on_top
            model.matrix(forms.columns, free, free).mult(x, b)
            loads -= b.array_r
        b.array[:] = np.where(top, on_top, loads)
        ksp.solve(b, x)
        if ksp.getConvergedReason() < 0:
            raise SolveError("the weight of the rock beyond the open boundaries could not be found")
        column, areas = np.array(x.array_r), model.vector(forms.bottom_areas, w)[layout.temperature]
        weight, area = model.total(np.array([areas @ column, areas.sum()]))
        return column, np.full(len(column), weight / area)

    def _on_top(self) -> Floats:
        """Return the unknown pressure at which the whole one is zero, on an uneven top."""
        model, heights = self._model, self._model.geometry.height(self._model.layout.x)
        if model.grid.is_level("top"):
            return np.zeros(len(heights))
        lacking = weight_of(settings_of(model.case)) * load_at(model.case, 1 - heights)
        if model.structure.makeup.approximation is Approximation.ANELASTIC:
            lacking /= density_at(model.case, heights)
        return np.where(model.boundary_conditions.nodes["top"], -lacking, 0)
