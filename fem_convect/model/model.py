"""One case on one level: the residual, its Jacobian, and integrals of a solution."""

import functools
import math
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from mpi4py import MPI
from petsc4py import PETSc

from fem_convect.arrays import Floats, Indices
from fem_convect.case import Case
from fem_convect.case.case import effective
from fem_convect.forms import fields, integrals
from fem_convect.forms.viscosity import LAWS, Law
from fem_convect.model.compiling import compile_expression, rebound
from fem_convect.model.equations import Forcing, Structure, equations_of
from fem_convect.model.geometry import Level
from fem_convect.model.grid import Grid
from fem_convect.model.layout import Layout
from fem_convect.model.shapes import geometry_of
from fem_convect.timing import timed


def law_of(case: Case) -> tuple[Law, dict[str, float]]:
    """The viscosity law, and its keyword arguments."""
    viscosity = case._settings.viscosity
    if case._law:
        return case._law, viscosity.parameters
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
        self.grid = Grid(comm, geometry, level, case._settings.boundaries)
        self.structure = Structure(
            cell=geometry.cell,
            dimension=geometry.dimension,
            order=geometry.order(level),
            degree=level.degree,
            is_round=geometry.inner_radius is not None,
            inertia=math.isfinite(case["physics.prandtl"]),
            law=law_of(case)[0],
            law_parameters=tuple(law_of(case)[1]),
            stabilised=level.stabilised,
            weak_walls=self.grid.weak_walls,
            forcing=forcing,
        )
        self.equations = equations_of(self.structure)
        self.layout = layout = Layout(comm, self.grid, self.equations)
        self._w, self._rate = fem.Function(layout.space), fem.Function(layout.space)
        self._load = la.vector(layout.index_map)
        mesh = self.grid.mesh
        self.numbers = {name: fem.Constant(mesh, 0.0) for name in self.equations.numbers}
        self.spin = fem.Constant(mesh, np.zeros((geometry.dimension,) * 2))
        e, grid = self.equations, self.grid
        self._terminals = {e.numbers[name]: value for name, value in self.numbers.items()}
        self._terminals |= {e.w: self._w, e.lagged: self._w, e.rate: self._rate, e.spin: self.spin}
        self._regions = {wall: grid.facets[on].ravel() for wall, on in grid.regions.items()}
        self._bound: dict[str, Any] = {}
        self._node_count = layout.node_space.dofmap.index_map.size_global
        self.retune(case)

    def retune(self, case: Case) -> None:
        """Take the numbers of a case that differs in numbers alone. The mesh stretches to suit."""
        old, new = self.geometry, self.geometry
        if case._settings.domain != self.case._settings.domain:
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

    def form(self, name: str, spaces: list[Any]) -> Any:
        """One of the equations' forms, tied to this mesh and to the solution last loaded."""
        if name not in self._bound:
            with timed("compilation"):
                compiled = getattr(self.equations, name)
            used = {integral.subdomain_id() for integral in compiled.ufl_form.integrals()}
            regions = [(wall, facets) for wall, facets in self._regions.items() if wall in used]
            self._bound[name] = fem.create_form(
                compiled,
                spaces,
                self.grid.mesh,
                {fem.IntegralType.exterior_facet: regions} if regions else {},
                self._terminals,
                self._terminals,
            )
        return self._bound[name]

    def _kernels(self, name: str, space: Any, cells: Indices) -> Any:
        """A form's kernels on these cells and on the walls, as a linear form in another space."""
        with timed("compilation"):
            compiled = getattr(self.equations, name)
        return rebound(compiled, space, cells, self._regions, self._terminals)

    def load(self, w: Floats, rate: Floats | None = None) -> None:
        """Make this the solution at which forms are evaluated."""
        for function, values in ((self._w, w), (self._rate, 0 if rate is None else rate)):
            function.x.array[: self.layout.size] = values
            function.x.scatter_forward()

    def assemble(self, name: str, w: Floats, rate: Floats | None = None) -> Floats:
        """A linear form. In the residual's fixed rows are the flux and traction on the walls."""
        return self._vector(self.form(name, [self.layout.space]), w, rate)

    def on_walls(self, w: Floats, rate: Floats | None) -> Floats:
        """The residual, which is right only in the rows of the top and the bottom."""
        if "on_walls" not in self._bound:
            layout, walls = self.layout, np.zeros(self.layout.size)
            walls[layout.top] = walls[layout.bottom] = 1
            cells = np.flatnonzero(layout.local(walls)[layout.cell_dofs[-1]].any(axis=1))
            self._bound["on_walls"] = self._kernels("residual", layout.space, cells)
        return self._vector(self._bound["on_walls"], w, rate)

    def _vector(self, form: Any, w: Floats, rate: Floats | None) -> Floats:
        with timed("assembly"):
            self.load(w, rate)
            self._load.array[:] = 0
            fem.assemble_vector(self._load.array, form)
            self._load.scatter_reverse(la.InsertMode.add)
            return np.array(self._load.array[: self.layout.size])

    def residual(self, w: Floats, rate: Floats | None = None, name: str = "residual") -> Floats:
        """R(w, rate), or a part of it, with zero in the rows that the walls fix."""
        residual = self.assemble(name, w, rate)
        residual[self.layout.fixed] = 0
        return residual

    def jacobian(
        self,
        matrix: PETSc.Mat | None,
        w: Floats,
        rate: Floats | None = None,
        shift: float = 0.0,
        newton: float = 1.0,
    ) -> PETSc.Mat:
        """F′(w) + shift M, into `matrix` if there is one. `newton` 0 gives Picard's matrix."""
        self.numbers["shift"].value, self.numbers["newton"].value = shift, newton
        return self._matrix("jacobian", matrix, w, rate)

    def cell_matrices(
        self,
        name: str,
        w: Floats,
        rate: Floats | None,
        shift: float,
        newton: float = 1.0,
        *,
        out: Floats,
    ) -> None:
        """A Jacobian on each cell, unsummed. Summing it into PETSc takes longer than making it."""
        if (key := f"{name} by cell") not in self._bound:
            space = fem.functionspace(self.grid.mesh, ("DG", 0, (out.shape[1] ** 2,)))
            self._bound[key] = self._kernels(name, space, np.arange(len(out)))
        self.numbers["shift"].value, self.numbers["newton"].value = shift, newton
        with timed("assembly"):
            self.load(w, rate)
            out[:] = 0
            fem.assemble_vector(out.reshape(-1), self._bound[key])

    def mass(self, matrix: PETSc.Mat | None, w: Floats) -> PETSc.Mat:
        """M, with the Jacobian's pattern. It depends on `w` through SUPG alone."""
        return self._matrix("mass", matrix, w, None)

    def _matrix(
        self, name: str, matrix: PETSc.Mat | None, w: Floats, rate: Floats | None
    ) -> PETSc.Mat:
        form = self.form(name, [self.layout.space] * 2)
        with timed("assembly"):
            self.load(w, rate)
            if matrix is None:
                matrix = petsc.create_matrix(form)
            else:
                matrix.zeroEntries()
            petsc.assemble_matrix(matrix, form, self.layout.conditions)
            matrix.assemble()
        return matrix

    def integrals(self, w: Floats) -> dict[str, float]:
        """The integrals that forms/integrals.py names."""
        names = integrals.VOLUME_INTEGRALS + integrals.WALL_INTEGRALS
        form = self.form("integrals", [self._integral_space])
        self.load(w)
        by_cell = np.zeros((len(self.grid.cell_numbers), len(names)))
        fem.assemble_vector(by_cell.reshape(-1), form)
        return dict(zip(names, self.total(by_cell.sum(axis=0)).tolist(), strict=True))

    def derived(self, w: Floats) -> dict[str, Floats]:
        """The fields that forms/integrals.py names, at the nodes of each of this rank's cells."""
        self.load(w)
        cells = np.arange(len(self.grid.cell_numbers), dtype=np.int32)
        values = self._derived.eval(self.grid.mesh, cells)
        return dict(zip(integrals.DERIVED_FIELDS, np.moveaxis(values, -1, 0), strict=True))

    @functools.cached_property
    def _integral_space(self) -> Any:
        return fem.functionspace(self.grid.mesh, self.equations.integral_element)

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
        return math.sqrt(self.total(np.square(w[self.layout.velocity]).sum()) / self._node_count)

    def weights(self, w: Floats, velocity: float = 1.0) -> Floats:
        """Weights of a norm near `w`: the rms of temperature, and of velocity relative to w's."""
        weights = np.zeros(self.layout.size)
        weights[self.layout.temperature] = 1
        if velocity:
            weights[self.layout.velocity] = velocity / (1 + self.speed(w))
        return weights / math.sqrt(self._node_count)

    def norm(self, change: Floats, weights: Floats) -> float:
        """The size of a change in the solution."""
        weighted = change * weights
        return math.sqrt(self.total(weighted @ weighted))
