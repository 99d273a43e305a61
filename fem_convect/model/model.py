"""One case on one discretisation: the residual, its Jacobian, and integrals of a solution."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from mpi4py import MPI
from petsc4py import PETSc

from fem_convect.arrays import Floats
from fem_convect.assembly.bound_forms import Batched, Form, Setting, empty_matrix
from fem_convect.assembly.compilation import compile_expression
from fem_convect.assembly.coverage import suits_kernels
from fem_convect.assembly.kernels.axes import arrangement
from fem_convect.case import Case, formula, settings_of
from fem_convect.case.boundary_conditions import (
    Boundary,
    boundaries_of,
)
from fem_convect.case.sources import typical_sizes
from fem_convect.case.state_variables import PRESSURES
from fem_convect.case.time_features import just_before
from fem_convect.errors import CaseError
from fem_convect.forms import fields, integrals
from fem_convect.forms.material import Approximation, Material
from fem_convect.forms.unknowns import HEAT, PRESSURE, TEMPERATURE, Field, Part, Weight
from fem_convect.forms.viscosity import LAWS
from fem_convect.material.point import Point
from fem_convect.material.properties import (
    Makeup,
    decay,
    density_at,
    law_of,
    numbers_of,
    rayleigh_of,
    weights_of,
)
from fem_convect.mesh.geometry import Discretisation
from fem_convect.mesh.grid import Grid, Motion
from fem_convect.mesh.shapes import geometry_of
from fem_convect.model.boundary_conditions import BoundaryConditions
from fem_convect.model.case_structure import structure_of
from fem_convect.model.cell_means import Averaging
from fem_convect.model.equations import equations_of
from fem_convect.model.free_surface import FreeSurface, least_relief
from fem_convect.model.invariance import free_motions, symmetries
from fem_convect.model.layout import Layout, Subspace
from fem_convect.model.lookups import Lookups
from fem_convect.model.outside import OutsideValues
from fem_convect.model.pressure import PressureReference
from fem_convect.model.springs import Springs
from fem_convect.model.surface_terms import lifted
from fem_convect.model.term_samples import TermSamples
from fem_convect.model.weak_conditions import VACUUM
from fem_convect.runtime.timing import timed


def _varies(boundary: Boundary) -> bool:
    """Return whether a boundary's Dirichlet values change as its nodes move."""
    return any(is_held and isinstance(amount, str) for _, amount, is_held in boundary.amounts)


class Model:
    """The residual R(w, ẇ) = M ẇ + F(w) of one case on one mesh, on the ranks of `comm`."""

    @timed("set-up")
    def __init__(self, case: Case, level: Discretisation, comm: MPI.Intracomm) -> None:
        self.case, self.level, self.comm = case, level, comm
        self.geometry = geometry = geometry_of(case)
        settings = settings_of(case)
        boundaries = boundaries_of(settings)
        self.grid = grid = Grid(
            comm, geometry, level, boundaries, settings.boundaries.interior or ()
        )
        #: The rigid motions that take one solution to another.
        self.symmetries = symmetries(case, grid, comm)
        self.structure = structure_of(case, grid, bool(self.symmetries))
        makeup = self.structure.makeup
        self.equations = e = equations_of(self.structure)
        self.layout = layout = Layout(comm, grid, self.structure)
        layout.has_changing_boundaries = any(
            boundary.has_changing_values or (self.structure.moves_mesh and _varies(boundary))
            for boundary in boundaries.values()
        )
        self._w, self._rate = fem.Function(layout.space), fem.Function(layout.space)
        self._load = la.vector(layout.index_map)
        mesh, d = grid.mesh, geometry.dimension
        self.numbers = {name: fem.Constant(mesh, 0.0) for name in e.numbers}
        self._motion, self._frame = (fem.Constant(mesh, np.zeros((d, d + 1))) for _ in range(2))
        terminals = {e.numbers[name]: value for name, value in self.numbers.items()}
        terminals |= {e.w: self._w, e.lagged: self._w, e.rate: self._rate}
        terminals |= {e.motion: self._motion, e.frame: self._frame}
        #: The relative error of the stress, if a solve in brittle rock had to settle for one.
        self.shortfall = 0.0
        #: Whether its solutions will be differentiated, so that each must be the residual's root.
        self.is_differentiated = False
        if e.dual_stress:
            stored = e.dual_stress.stored
            terminals[stored] = fem.Function(layout.space_of(stored.ufl_element()))
        if e.conserves_heat:
            terminals[e.smooth] = fem.Function(layout.subspace(Part.of(PRESSURE)).space)
        self.averaging: Averaging | None = None
        #: Takes level layers out of a loaded solution: see particles/hydrostatic.py.
        self.hydrostatic: Callable[[Floats], None] | None = None
        if self.structure.carried:
            terminals[e.means] = fem.Function(layout.space_of(self.structure.means))
            self.averaging = Averaging(self.structure, layout, terminals[e.means])
        #: The properties that cells look up by depth, in the present case.
        self.tables = self.structure.makeup.tables
        if self.tables:
            terminals[e.tables] = self._looked_up()
        self._lookups: Lookups | None = None
        if self.structure.makeup.looked_up:
            self._lookups = Lookups(self.structure, layout, self.numbers["time"])
            terminals[e.lookups] = self._lookups.function
        if e.lift is not None:
            terminals[e.lift] = fem.Function(layout.space_of(e.lift.ufl_element()))
        #: The free surface, if there is one.
        self.surface: FreeSurface | None = None
        regions = {int(region): grid.facets[on] for region, on in grid.regions.items()}
        self.setting, self._terminals = Setting(e.code, mesh, regions, terminals), terminals
        #: The stress of elastic rock, if there is any.
        self.springs = Springs(self, self._lookups) if self._lookups and makeup.is_elastic else None
        self._bound: dict[ufl.Form, Form] = {}
        self._node_count = layout.node_space.dofmap.index_map.size_global
        self.boundary_conditions, self._outflows = BoundaryConditions(case, layout), np.zeros(0)
        given = self.boundary_conditions, self.numbers, self._as_loaded
        self.outside = OutsideValues(e.outside, layout, terminals, *given)
        #: The frame's speed along each of the `symmetries`, and the heating's part that is left.
        self.frame, self.decay = np.zeros(len(self.symmetries)), 1.0
        #: The time for which the heating had decayed before time 0, in an earlier run.
        self.age = 0.0
        self.numbers["heating_share"].value = 1.0
        across = level.fineness if level.resolution else self._node_count ** (1 / d)
        self.numbers["blur"].value = 1 / across
        self._term_samples = TermSamples(case, grid, comm)
        self._term_samples.check_wedge()
        self._pressure: PressureReference | None = None
        self._reads_pressure, self._weighed = False, np.zeros(0)
        is_read = any(term.reads(*PRESSURES) for term in self.structure.makeup.terms)
        if e.feels_pressure or e.reads_lithostatic or is_read:
            self._keep_pressure()
        if self.structure.weak.reads(VACUUM):
            self._keep_pressure()
        if e.sources_read:  # they need not sum to zero, so the level of temperature is not free
            self.boundary_conditions.anchored.add(TEMPERATURE)
        self.retune(case)
        #: The rigid motions that neither a boundary condition nor a force resists.
        self.free_motions = self._free_motions()

    def _free_motions(self) -> list[Motion]:
        motions = self.boundary_conditions.rigid_motions
        if not (motions and self.equations.body_forces):
            return motions

        def loads(w: Floats, time: float) -> Floats:
            self.numbers["time"].value = time
            return self.assemble("force_loads", w)

        found = free_motions(self.case, motions, self.layout, self.equations.body_forces, loads)
        self.numbers["time"].value = 0.0
        return found

    @property
    def term_samples(self) -> TermSamples:
        """The values of the user's sources and forces, with the present case's numbers."""
        if self._term_samples.case is not self.case:
            self._term_samples = TermSamples(self.case, self.grid, self.comm)
        return self._term_samples

    @property
    def buoyancy(self) -> float:
        """The Rayleigh number, with that of every composition and of the user's forces added."""
        return self.rayleigh + sum(map(abs, weights_of(self.case))) + self.term_samples.buoyancy

    @property
    def has_mirror_symmetry(self) -> bool:
        """Whether the user's terms are the same in the mirror image of a state."""
        return self.term_samples.have_mirror_symmetry

    def fastest_term_rate(self) -> float:
        """Return about the greatest rate of growth or oscillation that the user's terms give."""
        return self.term_samples.fastest_rate

    def _keep_pressure(self) -> None:
        """From now on, give each solution that is loaded its lithostatic pressure and datum."""
        if not self._reads_pressure:
            function = fem.Function(self.layout.subspace(HEAT).space)
            self._reads_pressure, self._terminals[self.equations.lithostatic] = True, function

    @property
    def pressure_reference(self) -> PressureReference:
        """The datum and the lithostatic pressure of the present case, if anything reads them."""
        if not self._pressure or self._pressure.case is not self.case:
            with self.at_rest():
                self._pressure = PressureReference(
                    self.case, self.layout, self.equations, self._as_loaded, self.matrix
                )
                self._pressure.write_lithostatic(self._terminals[self.equations.lithostatic])
            self._weighed = np.zeros(0)
        return self._pressure

    def nodal_pressures(self, w: Floats) -> dict[str, Floats]:
        """Return the whole pressure and the dynamic one at this rank's nodes."""
        layout, lithostatic = self.layout, self._terminals[self.equations.lithostatic]
        self.load(w)
        loaded = self._w.x.array[: layout.size]  # whose level layers are in the lithostatic part
        unknown = layout.on_nodes(layout.table(loaded)[..., [layout.dimension]])[:, 0]
        dynamic = unknown - float(self.numbers["pressure_level"].value)
        if self.structure.makeup.approximation is Approximation.ANELASTIC:
            dynamic *= density_at(self.case, self.geometry.height(layout.x))
        whole = dynamic + lithostatic.x.array[: len(dynamic)]
        if self.surface and self.structure.moves_mesh:
            density = density_at(self.case, self.geometry.height(layout.x))
            whole -= float(self.numbers["weight"].value) * density * self.surface.mesh.lifts(w)
        return {"pressure": whole, "dynamic_pressure": dynamic}

    @property
    def cell_depths(self) -> tuple[Floats, Floats]:
        """The least and the greatest depth of the nodes of each of this rank's cells."""
        nodes = self.grid.mesh.geometry
        depths = 1 - self.geometry.height(nodes.x[:, : self.geometry.dimension])[nodes.dofmaps[0]]
        return depths.min(axis=1), depths.max(axis=1)

    def _looked_up(self, function: fem.Function | None = None) -> fem.Function:
        """Each cell's stretch of every table, in this function or a new one."""
        space, tables = self.layout.space_of(self.structure.tables), self.tables
        rows = [each.stretches(*self.cell_depths, self.level.degree) for each in tables.values()]
        function, values = function or fem.Function(space), np.hstack(rows)
        function.x.array.reshape(-1, values.shape[1])[space.dofmap.list[:, 0]] = values
        return function

    def retune(self, case: Case) -> None:
        """Take the numbers of a case that differs in numbers alone, among which are the values of
        a table of viscosity. The mesh stretches to suit."""
        with self.at_rest():
            self._retune(case)

    def _retune(self, case: Case) -> None:
        old, new = self.geometry, self.geometry
        if settings_of(case).domain != settings_of(self.case).domain:
            new = geometry_of(case)
            new.resemble(old)
            for x in (self.grid.mesh.geometry.x[:, : old.dimension], self.layout.x):
                x[:] = new.matching(old, x)
        before = settings_of(self.case).material.viscosity
        self.case, self.geometry, self.grid.geometry = case, new, new
        if "viscosity" in self.tables and settings_of(case).material.viscosity != before:
            self.tables = self.tables | {"viscosity": Makeup.of(case).tables["viscosity"]}
            self._looked_up(self._terminals[self.equations.tables])
        for name, value in (numbers_of(case) | {"inner_radius": new.inner_radius or 0.0}).items():
            self.numbers[name].value = value
        self.numbers["ocean_density"].value = case["physics.ocean_density"] or 0.0
        self.rayleigh, self.typical_sizes = rayleigh_of(case), typical_sizes(settings_of(case))
        if self._lookups:
            self._lookups.retune(case)
        if (terms := self.equations.surface) and not (self.surface and new is old):
            lift = self._terminals.get(self.equations.lift)
            self.surface = FreeSurface(self.layout, terms, lift, self.vector, self.matrix)
            if lift:
                sides = {*self.structure.driven_boundaries} - {"top", "bottom"}
                self.surface.mark_edges(self.grid.among(sides))
        if self.boundary_conditions.is_driven:
            self._outflows = self.assemble("outflow", np.zeros(self.layout.size))
        self.boundary_conditions.prescribe(case, 0.0, self._outflows)
        self.outside.retune()

    def follow(self, w: Floats) -> None:
        """Move the mesh, if it moves, to the free surface of a solution."""
        if self.surface and self.surface.follow(w):
            if self.structure.makeup.tables:
                self._looked_up(self._terminals[self.equations.tables])
            if self._lookups:
                self._lookups.retune(self.case)

    def flow_through_mesh(self, w: Floats) -> Floats:
        """Return a solution with the velocity at which rock passes through the mesh at rest."""
        if not (self.surface and self.structure.moves_mesh):
            return w
        followed, through = self.surface.mesh.followed, w.copy()
        is_sealed = "top" not in self.structure.driven_boundaries
        through[self.layout.velocity] = self.surface.mesh.drift(w, self.surface.rate(w), is_sealed)
        self.follow(followed)
        return through

    @contextlib.contextmanager
    def at_rest(self) -> Iterator[None]:
        """For a while, put the mesh back where the geometry has it."""
        followed = self.surface.mesh.followed if self.surface else None
        if followed is not None:
            self.follow(0 * followed)
            self.layout.move(None)
        yield
        if followed is not None:
            self.follow(followed)

    def keep_symmetries_of(self, case: Case) -> None:
        """Give up the symmetries and null modes that a case lacks, before a range is followed.

        At one value, such as an amplitude of 0, it may have a symmetry that it has at no other.
        """
        if self.symmetries:
            self.move_frame(None)
            self.symmetries = symmetries(case, self.grid, self.comm)
            self.frame = np.zeros(len(self.symmetries))
        if self.free_motions and self.equations.body_forces:
            own = self.case
            self.retune(case)
            self.free_motions = min(self.free_motions, self._free_motions(), key=len)
            self.retune(own)

    @contextlib.contextmanager
    def heating_scaled(self, share: float) -> Iterator[None]:
        """For a while, multiply the radiogenic heating and the user's sources by this share."""
        decay, own = self.numbers["decay"], self.numbers["heating_share"]
        decay.value, own.value = share * self.decay, share
        try:
            yield
        finally:
            decay.value, own.value = self.decay, 1.0

    def at_time(self, time: float, core: float | None = None) -> None:
        """Set the sources and the boundary conditions to this time, over a core this hot."""
        # A step that ends on a jump must see the formulas as they were before it.
        time = just_before(time, self.case["study.end_time"])
        self.move_frame(None)
        self.numbers["time"].value = time
        if self.structure.evolves:
            self.numbers["decay"].value = self.decay = decay(self.case, self.age + time)
        if self.layout.has_changing_boundaries:
            self.boundary_conditions.prescribe(self.case, time, self._outflows, core)

    def move_frame(self, speeds: Floats | None) -> None:
        """Make ẇ that which is seen from a frame that moves along the `symmetries`, or none."""
        if self.structure.travels and self.symmetries:
            self.frame = np.zeros(len(self.symmetries)) if speeds is None else speeds
            motions = [np.column_stack(motion) for motion in self.symmetries]
            self._frame.value = np.tensordot(self.frame, motions, 1)

    def along(self, name: str, motion: Motion, w: Floats) -> Floats:
        """Assemble a linear form that takes a rigid motion, with zero in the Dirichlet rows."""
        self._motion.value = np.column_stack(motion)
        return self.residual(w, name=name)

    @property
    def capacities(self) -> Floats:
        """The mass that each of this rank's nodes stands for."""
        return self.assemble("capacity", np.zeros(self.layout.size))[self.layout.temperature]

    @property
    def has_fixed_flow_matrix(self) -> bool:
        """Whether the matrix of the flow is the same in every state and step."""
        law, parameters = law_of(self.case)
        is_flat = law is LAWS["exponential"] and parameters["temperature_contrast"] == 1
        makeup = self.structure.makeup
        is_mixed = any(n.startswith("composition") and "viscosity" in n for n in makeup.numbers)
        is_flat = is_flat and not (makeup.phases or is_mixed or "viscosity" in makeup.of_state)
        is_flat = is_flat and not makeup.laws
        is_viscous = not self.structure.inertia and not self.equations.forces_feel_flow
        is_viscous &= not (self.equations.flow_feels_pressure or self.surface or self.springs)
        return is_viscous and (is_flat or not self.equations.viscosity_varies)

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
        """Return the function spaces of a form's arguments, on this mesh."""
        return [self.layout.space_of(argument.ufl_element()) for argument in form.arguments()]

    def load(self, w: Floats, rate: Floats | None = None) -> None:
        """Make this the solution at which forms are evaluated.

        A mesh that moves follows it, unless it is the zero that stands for no solution.
        """
        if self.surface and self.structure.moves_mesh:
            if self.total(int(w.any())):
                self.follow(w)
            self.surface.take_rate(rate)
        for function, values in ((self._w, w), (self._rate, 0 if rate is None else rate)):
            function.x.array[: self.layout.size] = values
            function.x.scatter_forward()
        if self.averaging:
            self.averaging.take(self._w.x.array)
        if self._lookups:
            self._lookups.take(self._w.x.array)
        if self.hydrostatic:
            self.hydrostatic(self._w.x.array)
        if self._reads_pressure:
            reference = self.pressure_reference
            if not self.boundary_conditions.fixes_pressure_level:
                self.numbers["pressure_level"].value = self.total(reference.datum @ w)
            # The level layers of particles are part of the reference state.
            if self.hydrostatic and self._has_new_layers(w):
                with self.at_rest():
                    reference.write_lithostatic(self._terminals[self.equations.lithostatic])
        if self.springs:
            self.springs.take()
        if self.equations.conserves_heat:
            smooth = self._terminals[self.equations.smooth]
            smooth.x.array[smooth.function_space.dofmap.list] = self.layout.lowered(self._w.x.array)

    def _has_new_layers(self, w: Floats) -> bool:
        before, self._weighed = self._weighed, w[self.layout.carried]
        return bool(self.total(int(not np.array_equal(before, self._weighed))))

    def assemble(self, name: str, w: Floats, rate: Floats | None = None) -> Floats:
        """Assemble a linear form. The residual's Dirichlet rows hold heat flux and traction."""
        return self._vector(self.bound(getattr(self.equations, name)), w, rate)

    def vector(self, form: ufl.Form, w: Floats) -> Floats:
        """Assemble a linear form that the equations do not have under a name of their own."""
        return self._vector(self.bound(form), w, None)

    def on_boundaries(self, w: Floats, rate: Floats | None) -> Floats:
        """Return the residual on the boundaries of the heat budget. Its other rows are wrong."""
        return self._vector(self._beside_boundaries, w, rate)

    def heat_inflow(self, boundary: str, w: Floats) -> Floats:
        """Return the heat that enters through a boundary at each of this rank's nodes."""
        form = self.bound(self.equations.heat_inflow(boundary))
        return self._vector(form, w, None)[self.layout.temperature]

    @functools.cached_property
    def _beside_boundaries(self) -> Form:
        layout, boundaries = self.layout, np.zeros(self.layout.size)
        for name in self.structure.counted_boundaries or ("top", "bottom"):
            boundaries[layout.temperature[self.boundary_conditions.nodes[name]]] = 1
        for nodes in self.boundary_conditions.regions:  # whose forces do work
            boundaries[layout.temperature[nodes]] = 1
        cells = np.flatnonzero(layout.local(boundaries)[layout.dofs(HEAT)].any(axis=1))
        return self.setting.bound(self.equations.residual, [layout.space], cells)

    def _vector(self, form: Form, w: Floats, rate: Floats | None) -> Floats:
        with timed("assembly"):
            self.load(w, rate)
            return self._summed_vector(form)

    def _as_loaded(self, form: ufl.Form) -> Floats:
        return self._summed_vector(self.bound(form))

    def _summed_vector(self, form: Form) -> Floats:
        if self.comm.size == 1:  # with no ghosts to gather, it needs no copy
            form.vector(loads := np.zeros(self.layout.size))
            return loads
        self._load.array[:] = 0
        form.vector(self._load.array)
        self._load.scatter_reverse(la.InsertMode.add)
        return np.array(self._load.array[: self.layout.size])

    def residual(self, w: Floats, rate: Floats | None = None, name: str = "residual") -> Floats:
        """Return R(w, rate), or a part of it, with zero in the Dirichlet rows."""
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
        """Assemble a bilinear form as it is now, into `matrix` if there is one.

        The Dirichlet unknowns have the identity's rows and columns.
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
        """Return a block of the Jacobian as it is now, on each cell and unsummed."""
        size = self.structure.element(part).dim
        matrices = np.zeros((len(self.grid.cell_numbers), size, size))
        self.bound(self.equations.jacobian(part, part)).cell_matrices(matrices)
        return matrices

    def integrals(self, w: Floats, rate: Floats | None = None) -> dict[str, float]:
        """Return the integral of each of the equations' `integrands`."""
        names = self.equations.integrands
        self.load(w, rate)
        by_cell = np.zeros((len(self.grid.cell_numbers), len(names)))
        self.bound(self.equations.integrals).vector(by_cell.reshape(-1))
        sums = self.total(np.ones(len(by_cell)) @ by_cell)
        return dict(zip(names, sums.tolist(), strict=True))

    def derived(self, w: Floats) -> dict[str, Floats]:
        """The fields that forms/integrals.py names, at the nodes of each of this rank's cells."""
        self.load(w)
        names, cells = self.equations.derived_fields, len(self.grid.cell_numbers)
        if not suits_kernels(self.equations.derived):
            values = self._derived.eval(self.grid.mesh, np.arange(cells, dtype=np.int32))
            return dict(zip(names, np.moveaxis(values, -1, 0), strict=True))
        form = self.bound(self.equations.derived)
        assert isinstance(form, Batched)
        form.values(values := np.zeros((cells, len(names), self.layout.element.dim)))
        order = np.argsort(arrangement(self.layout.node_space.ufl_element()))
        return dict(zip(names, np.moveaxis(values.take(order, axis=2), 1, 0), strict=True))

    def expressions(self) -> tuple[Material, fields.Unknowns]:
        """The material and the solution last loaded, as UFL on this very mesh."""
        return self._point().material(), self.structure.split(self._w)

    def _point(self) -> Point:
        x, e = ufl.SpatialCoordinate(self.grid.mesh), self.equations
        means, tables = (self._terminals.get(each) for each in (e.means, e.tables))
        lithostatic = self._terminals.get(e.lithostatic, 0.0)
        known = means, tables, lithostatic, self._terminals.get(e.lookups), self._w
        point = self.structure.point(x, self.numbers, self._w, *known)
        return lifted(point, self._terminals.get(e.lift))

    def variables(self) -> dict[str, Any]:
        """Return each variable of a user's term as UFL on this mesh. Load a solution afterward."""
        self._keep_pressure()
        return self._variables()

    def _variables(self) -> dict[str, Any]:
        material, w = self.expressions()
        return self._point().variables(w, material.viscosity(w.temperature, w.velocity))

    def expression(self, text: str) -> Any:
        """Return a formula in those variables as UFL on this mesh. Load a solution afterward."""
        names = formula.variables_of(text) if formula.is_complete(text) else []
        if any(name.removesuffix("_si") in PRESSURES for name in names):
            self._keep_pressure()
        known = {n: v for n, v in self._variables().items() if not v.ufl_shape or n == text.strip()}
        try:
            return self._point().formula(formula.symbolic(text), **known)
        except ValueError as error:
            raise CaseError(f"{text!r} cannot be read: {error}") from None

    @functools.cached_property
    @timed("compilation")
    def _derived(self) -> fem.Expression:
        found = integrals.derived_fields(*self.expressions())
        return compile_expression(ufl.as_vector([*found.values()]), self.layout.element.points)

    def total(self, values: Any) -> Any:
        """Return a number or an array, summed over the ranks."""
        return values if self.comm.size == 1 else self.comm.allreduce(values)

    def extremes(self, values: Floats) -> tuple[float, float]:
        """Return the least and the greatest of some values, over all the ranks."""
        low, high = self.greatest(-values.min(initial=np.inf), values.max(initial=-np.inf))
        return -low, high

    def greatest(self, *numbers: float) -> list[float]:
        """Return each number's greatest value over the ranks."""
        own = [float(each) for each in numbers]
        return own if self.comm.size == 1 else np.max(self.comm.allgather(own), axis=0).tolist()

    def summed[T: np.ndarray[Any, Any]](self, array: T) -> T:
        """Sum a large array over the ranks, in place."""
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, array)
        return array

    def speed(self, w: Floats) -> float:
        """Return the rms of the velocity over the nodes."""
        return self._rms(w.take(self.layout.velocity))

    def _rms(self, nodal: Floats) -> float:
        return math.sqrt(self.total(np.vdot(nodal, nodal)) / self._node_count)

    def size_of(self, field: Field, w: Floats) -> float:
        """Return the size against which a scalar field's errors count. It is 1 with no source."""
        if self.surface and field == self.surface.mesh.field:
            return max(self._least_relief(w), self.surface.rms(w))
        least = self.typical_sizes.get(field.name)
        return max(least, self._rms(w[self.layout.rows[field]])) if least else 1.0

    def _least_relief(self, w: Floats) -> float:
        """Return the height below which a free surface's errors are not taken relative to it."""
        low, high = self.extremes(w[self.layout.temperature])
        thermal = self.rayleigh * (high - low) * (self.case["material.expansivity"] != 0)
        buoyancy, weight = thermal + self.buoyancy - self.rayleigh, self.numbers["weight"].value
        is_jolted = self.equations.yields or bool(self.structure.carried)
        return least_relief(buoyancy / float(weight) if weight else 0.0, is_jolted)

    def weights(self, w: Floats, velocity: float = 1.0) -> Floats:
        """Weights of a norm near `w`: the rms of temperature, and of velocity relative to w's."""
        weights, root = np.zeros(self.layout.size), math.sqrt(self._node_count)
        for field, rows in self.layout.rows.items():
            if field.weight is Weight.ABSOLUTE:
                weights[rows] = 1 / self.size_of(field, w) / root
            elif field.weight is Weight.RELATIVE and velocity:
                weights[rows] = velocity / (1 + self._rms(w.take(rows))) / root
        if self.surface:  # whose field has a meaning on the top alone
            on_top = weights[self.surface.rows] * root / math.sqrt(self.surface.count)
            weights[self.surface.mesh.rows], weights[self.surface.rows] = 0, on_top
        return weights

    def norm(self, change: Floats, weights: Floats) -> float:
        """Return the size of a change in the solution."""
        weighted = (change * weights).ravel()
        return math.sqrt(self.total(weighted @ weighted))
