"""One case on one level: the residual, its Jacobian, and integrals of a solution."""

import functools
import math
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from mpi4py import MPI
from petsc4py import PETSc

from fem_convect.arrays import Floats
from fem_convect.case import Case, custom_law, settings_of
from fem_convect.case.case import effective
from fem_convect.forms import fields, integrals
from fem_convect.forms.viscosity import LAWS, Law
from fem_convect.model.assembly import Batched, Form, Setting, empty_matrix
from fem_convect.model.compiling import compile_expression
from fem_convect.model.equations import Forcing, Structure, equations_of
from fem_convect.model.geometry import Level
from fem_convect.model.grid import Grid
from fem_convect.model.kernels.axes import arrangement
from fem_convect.model.layout import Layout, Subspace
from fem_convect.model.shapes import geometry_of
from fem_convect.model.unknowns import (
    HEAT,
    PRESSURE,
    Part,
    Weight,
)
from fem_convect.timing import timed


def law_of(case: Case) -> tuple[Law, dict[str, float]]:
    """The viscosity law, and its keyword arguments."""
    viscosity = settings_of(case).viscosity
    if law := custom_law(case):
        return law, viscosity.parameters
    names = {key.split(".")[1] for key in effective(case, ["viscosity"])} - {"law"}
    if viscosity.law == "viscoplastic":
        names.add("yield_stress")
    return LAWS[viscosity.law], {name: getattr(viscosity, name) for name in sorted(names)}


class Model:
    """R(w, ẇ) = M ẇ + F(w), on the ranks of `comm`."""

    @timed("set-up")
    def __init__(
        self, case: Case, level: Level, comm: MPI.Intracomm, forcing: Forcing | None = None
    ) -> None:
        self.case, self.level, self.comm = case, level, comm
        self.geometry = geometry = geometry_of(case)
        self.grid = Grid(comm, geometry, level, settings_of(case).boundaries)
        self.structure = Structure(
            cell=geometry.cell,
            dimension=geometry.dimension,
            order=geometry.order(level),
            degree=level.degree,
            is_round=geometry.inner_radius is not None,
            is_aligned=geometry.is_aligned,
            inertia=math.isfinite(case["physics.prandtl"]),
            law=law_of(case)[0],
            law_parameters=tuple(law_of(case)[1]),
            stabilised=level.stabilised,
            weak_walls=self.grid.weak_walls,
            forcing=forcing,
        )
        self.equations = equations_of(self.structure)
        self.layout = layout = Layout(comm, self.grid, self.structure)
        self._w, self._rate = fem.Function(layout.space), fem.Function(layout.space)
        self._load = la.vector(layout.index_map)
        mesh = self.grid.mesh
        self.numbers = {name: fem.Constant(mesh, 0.0) for name in self.equations.numbers}
        self.spin = fem.Constant(mesh, np.zeros((geometry.dimension,) * 2))
        e, grid = self.equations, self.grid
        terminals = {e.numbers[name]: value for name, value in self.numbers.items()}
        terminals |= {e.w: self._w, e.lagged: self._w, e.rate: self._rate, e.spin: self.spin}
        walls = {wall: grid.facets[on] for wall, on in grid.regions.items()}
        self.setting, self._terminals = Setting(e, mesh, walls, terminals), terminals
        self._bound: dict[ufl.Form, Form] = {}
        self._node_count = layout.node_space.dofmap.index_map.size_global
        self.retune(case)

    def retune(self, case: Case) -> None:
        """Take the numbers of a case that differs in numbers alone. The mesh stretches to suit."""
        old, new = self.geometry, self.geometry
        if settings_of(case).domain != settings_of(self.case).domain:
            new = geometry_of(case)
            new.resemble(old)
            for x in (self.grid.mesh.geometry.x[:, : old.dimension], self.layout.x):
                x[:] = new.matching(old, x)
        self.case, self.geometry, self.grid.geometry = case, new, new
        values = {f"law.{name}": value for name, value in law_of(case)[1].items()} | {
            "rayleigh": case["physics.rayleigh"],
            "inverse_prandtl": 1 / case["physics.prandtl"],
            "internal_heating": case["physics.internal_heating"],
            "inner_radius": new.inner_radius or 0.0,
        }
        for name, value in values.items():
            self.numbers[name].value = value

    @property
    def has_fixed_flow_matrix(self) -> bool:
        """Whether the matrix of the flow is the same in every state and step."""
        law, parameters = law_of(self.case)
        is_flat = law is LAWS["exponential"] and parameters["temperature_contrast"] == 1
        return (is_flat or not self.equations.viscosity_varies) and not self.structure.inertia

    @functools.cached_property
    def mobility(self) -> fem.Function:
        """The value of the equations' `mobility`, which only a preconditioner asks for."""
        function = fem.Function(self.layout.subspace(Part.of(PRESSURE)).space)
        self._terminals[self.equations.mobility] = function
        return function

    def bound(self, form: ufl.Form) -> Form:
        """One of the equations' forms, tied to this mesh and to the solution last loaded."""
        if form not in self._bound:
            self._bound[form] = self.setting.bound(form, self.spaces(form))
        return self._bound[form]

    def spaces(self, form: ufl.Form) -> list[Any]:
        """Those of its arguments, on this mesh."""
        return [self.layout.space_of(argument.ufl_element()) for argument in form.arguments()]

    def load(self, w: Floats, rate: Floats | None = None) -> None:
        """Make this the solution at which forms are evaluated."""
        for function, values in ((self._w, w), (self._rate, 0 if rate is None else rate)):
            function.x.array[: self.layout.size] = values
            function.x.scatter_forward()

    def assemble(self, name: str, w: Floats, rate: Floats | None = None) -> Floats:
        """A linear form. In the residual's fixed rows are the flux and traction on the walls."""
        return self._vector(self.bound(getattr(self.equations, name)), w, rate)

    def on_walls(self, w: Floats, rate: Floats | None) -> Floats:
        """The residual, which is right only in the rows of the top and the bottom."""
        return self._vector(self._beside_walls, w, rate)

    @functools.cached_property
    def _beside_walls(self) -> Form:
        layout, walls = self.layout, np.zeros(self.layout.size)
        walls[layout.top] = walls[layout.bottom] = 1
        cells = np.flatnonzero(layout.local(walls)[layout.dofs(HEAT)].any(axis=1))
        return self.setting.bound(self.equations.residual, [layout.space], cells)

    def _vector(self, form: Form, w: Floats, rate: Floats | None) -> Floats:
        with timed("assembly"):
            self.load(w, rate)
            self._load.array[:] = 0
            form.vector(self._load.array)
            self._load.scatter_reverse(la.InsertMode.add)
            return np.array(self._load.array[: self.layout.size])

    def residual(self, w: Floats, rate: Floats | None = None, name: str = "residual") -> Floats:
        """R(w, rate), or a part of it, with zero in the rows that the walls fix."""
        residual = self.assemble(name, w, rate)
        residual[self.layout.fixed] = 0
        return residual

    def linearise(
        self, w: Floats, rate: Floats | None = None, shift: float = 0.0, blend: float = 1.0
    ) -> None:
        """Make the Jacobian's forms stand for F′(w) + shift M. `blend` 0 gives Picard's matrix."""
        self.numbers["shift"].value, self.numbers["blend"].value = shift, blend
        self.load(w, rate)

    def matrix(
        self, form: ufl.Form, rows: Subspace, columns: Subspace, matrix: PETSc.Mat | None = None
    ) -> PETSc.Mat:
        """A bilinear form as it is now, into `matrix` if there is one.

        What the walls fix has the identity's rows and columns.
        """
        with timed("assembly"):
            if matrix is None:
                matrix = empty_matrix([rows.space, columns.space])
            else:
                matrix.zeroEntries()
            self.bound(form).matrix(matrix)
            matrix.assemble()
            right, left = matrix.createVecs()
            for free, field in ((left, rows), (right, columns)):
                free.set(1)
                free.array[field.fixed] = 0
            matrix.diagonalScale(left, right)
            if rows is columns and self.total(len(rows.fixed)):
                left.array[:] = 1 - left.array
                matrix.setDiagonal(left, PETSc.InsertMode.ADD_VALUES)
        return matrix

    @timed("assembly")
    def cell_matrices(self, part: Part) -> Floats:
        """A block of the Jacobian as it is now, on each cell and unsummed."""
        size = self.structure.element(part).dim
        matrices = np.zeros((len(self.grid.cell_numbers), size, size))
        self.bound(self.equations.jacobian(part, part)).cell_matrices(matrices)
        return matrices

    def integrals(self, w: Floats) -> dict[str, float]:
        """The integrals that forms/integrals.py names."""
        names = integrals.VOLUME_INTEGRALS + integrals.WALL_INTEGRALS
        self.load(w)
        by_cell = np.zeros((len(self.grid.cell_numbers), len(names)))
        self.bound(self.equations.integrals).vector(by_cell.reshape(-1))
        sums = self.total(np.ones(len(by_cell)) @ by_cell)
        return dict(zip(names, sums.tolist(), strict=True))

    def derived(self, w: Floats) -> dict[str, Floats]:
        """The fields that forms/integrals.py names, at the nodes of each of this rank's cells."""
        self.load(w)
        names, cells = integrals.DERIVED_FIELDS, len(self.grid.cell_numbers)
        if not self.equations.is_batched:
            values = self._derived.eval(self.grid.mesh, np.arange(cells, dtype=np.int32))
            return dict(zip(names, np.moveaxis(values, -1, 0), strict=True))
        form = self.bound(self.equations.derived)
        assert isinstance(form, Batched)
        form.values(values := np.zeros((cells, len(names), self.layout.element.dim)))
        order = np.argsort(arrangement(self.layout.node_space.ufl_element()))
        return dict(zip(names, np.moveaxis(values.take(order, axis=2), 1, 0), strict=True))

    @functools.cached_property
    @timed("compilation")
    def _derived(self) -> fem.Expression:
        fluid = self.structure.fluid(ufl.SpatialCoordinate(self.grid.mesh), self.numbers)
        values = ufl.as_vector(integrals.derived_fields(fluid, fields.split(self._w)))
        return compile_expression(values, self.layout.element.points)

    def total(self, values: Any) -> Any:
        """A number or an array, summed over the ranks."""
        return values if self.comm.size == 1 else self.comm.allreduce(values)

    def summed[T: np.ndarray[Any, Any]](self, array: T) -> T:
        """The same in place, for a large array."""
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, array)
        return array

    def speed(self, w: Floats) -> float:
        """The rms of the velocity over the nodes."""
        return self._rms(w[self.layout.velocity])

    def _rms(self, nodal: Floats) -> float:
        return math.sqrt(self.total(np.square(nodal).sum()) / self._node_count)

    def weights(self, w: Floats, velocity: float = 1.0) -> Floats:
        """Weights of a norm near `w`: the rms of temperature, and of velocity relative to w's."""
        weights = np.zeros(self.layout.size)
        for field, rows in self.layout.rows.items():
            if field.weight is Weight.ABSOLUTE:
                weights[rows] = 1
            elif field.weight is Weight.RELATIVE and velocity:
                weights[rows] = velocity / (1 + self._rms(w[rows]))
        return weights / math.sqrt(self._node_count)

    def norm(self, change: Floats, weights: Floats) -> float:
        """The size of a change in the solution."""
        weighted = change * weights
        return math.sqrt(self.total(weighted @ weighted))
