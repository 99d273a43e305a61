"""Where each component of each node sits in the vector of unknowns."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from dolfinx import fem, la
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from fem_convect.arrays import Floats, Indices, Mask
from fem_convect.forms.unknowns import (
    FIELDS,
    HEAT,
    PRESSURE,
    TEMPERATURE,
    TOPOGRAPHY,
    VELOCITY,
    Field,
    Part,
    Rate,
    column,
)
from fem_convect.mesh.grid import Grid
from fem_convect.model.interior import compartments
from fem_convect.model.state import State
from fem_convect.model.structure import Structure

# Positions and weights that differ by less than this are equal.
_ROUNDING = 1e-13
# The part of the way from a node to the centre of its cell at which a field that jumps is read.
_INSET = 1e-4


class Subspace(NamedTuple):
    """A `Part` in a space of its own: the model's unknown at each entry that this rank owns,
    and the entries with a Dirichlet condition.
    """

    part: Part
    space: Any
    unknowns: Indices
    fixed: Indices


class Surface(Protocol):
    """What a layout needs of its `FreeSurface`."""

    moves: bool

    def displacements(self, w: Floats) -> Floats: ...
    def take(self, w: Floats, state: State, comm: MPI.Intracomm, moves: Floats | None) -> None: ...


class Layout:
    """The numbering of the unknowns.

    A vector holds those that this rank owns, and a local one has its ghosts after them.
    """

    def __init__(self, comm: MPI.Intracomm, grid: Grid, structure: Structure) -> None:
        self.comm, self.grid, self._structure = comm, grid, structure
        geometry, k = grid.geometry, grid.level.degree
        d = self.dimension = geometry.dimension
        self._spaces: dict[Any, Any] = {}
        self.space = self.space_of(structure.element(whole := structure.whole))
        self.node_space = self.space_of(structure.scalar(k))
        self.element, self._lower = geometry.lagrange(k), geometry.lagrange(k - 1)
        self._elements = [geometry.lagrange(k - field.lower) for field in whole.owners(d)]
        self.index_map = self.space.dofmap.index_map
        self.size, self.unknowns = self.index_map.size_local, self.index_map.size_global
        self.first = self.index_map.local_range[0]
        self._work, self._dofs = la.vector(self.index_map), dict[Part, Indices]()

        ends = np.cumsum([element.dim for element in self._elements[:-1]])
        #: For each component, the unknowns of every cell.
        self.cell_dofs: list[Indices] = np.split(self.space.dofmap.list, ends, axis=1)
        nodes = self.node_space
        #: For each field, this rank's unknowns. Continuous ones of the full degree are by node.
        self.rows = {field: self._rows(field) for field in whole.fields}
        self.velocity, self.temperature = self.rows[VELOCITY], self.rows[TEMPERATURE]
        self.pressure = self.rows[PRESSURE]
        self.x = geometry.wrapped(nodes.tabulate_dof_coordinates()[: len(self.temperature), :d])

        #: How far each node of each cell is from where the geometry puts it, once it has moved.
        self.displacements: Floats | None = None
        self._rest: tuple[Floats, Floats] | None = None
        #: A free surface enters itself here.
        self.surface: Surface | None = None

        self.top, self.bottom = (
            np.sort(self.temperature[self.nodes_on(boundary)])
            for boundary in (grid.top, grid.bottom)
        )
        held = [self.velocity[self.nodes_on(grid.held[:, axis]), axis] for axis in range(d)]
        held.append(self.temperature[self.nodes_on(grid.fixed_temperature)])
        for index, field in enumerate(structure.makeup.compositions):
            for boundary in structure.makeup.holding(index):
                held.append(self.rows[field][self.nodes_on(grid.on[boundary])])
        #: How regions whose velocity is given divide the domain, if there are any.
        self.compartments = None
        if grid.has_interior:
            dofs = self.cell_dofs[:d], self.dofs(Part.of(PRESSURE))
            self.compartments = compartments(grid, *dofs, self.index_map, self._marked)
            held.append(self.compartments.held)
        #: The unknowns with a Dirichlet condition, whose values `BoundaryConditions` keeps.
        self.held = np.unique(np.concatenate(held))
        self.prescribed = np.zeros(len(self.held))
        #: The unknowns that particles give, by node and by field.
        self.carried = np.array([self.rows[field] for field in structure.carried], dtype=int).T
        #: All the unknowns that no solve changes.
        given = [self.rows[field] for field in structure.further if field.rate is Rate.CARRIED]
        given += [self.rows[f][~self._rises()] for f in structure.further if f.name == TOPOGRAPHY]
        self.fixed = np.sort(np.concatenate([self.held, self.carried.ravel(), *given]))
        #: Whether the Dirichlet values change in time.
        self.has_changing_boundaries = False
        #: A local mask of the unknowns that several ranks have.
        self.shared = self._marked([self.size + np.arange(self.index_map.num_ghosts)])
        self._fields = {whole: Subspace(whole, self.space, np.arange(self.size), self.fixed)}

    def _rises(self) -> Mask:
        """Return which nodes have an equation for the height of a free surface.

        Those on a side that holds the rock at its height have none, since nothing would determine
        them in a steady state. They do if erosion or rock that passes the side can change them.
        """
        s, on_top = self._structure, self.nodes_on(self.grid.top)
        is_passed = s.driven_boundaries and (s.moves_mesh or s.has_end_time)
        if is_passed or "top" in s.driven_boundaries:
            return on_top
        is_free = ~np.isin(self.velocity, self.held)
        return on_top & (np.abs(self.grid.geometry.up(self.x) * is_free).sum(axis=1) > 1e-9)

    def nodes_on(self, facets: Mask) -> Mask:
        """Return which of this rank's nodes are on some of any rank's boundary facets."""
        unknowns = self.grid.on_facets(self.dofs(HEAT), self.element)[facets]
        return np.asarray(self._marked([unknowns])[self.temperature])

    def nodes_in(self, cells: Mask) -> Mask:
        """Return which of this rank's nodes are in some of any rank's cells."""
        return np.asarray(self._marked([self.dofs(HEAT)[cells]])[self.temperature])

    def _rows(self, field: Field) -> Indices:
        components = Part.of(field).components(self.dimension)
        if field.lower or not field.is_continuous:
            return np.flatnonzero(self._marked([self.dofs(Part.of(field))])[: self.size])
        columns = [self.ordered(self.node_space, index) for index in components]
        return np.column_stack(columns) if field.shape else columns[0]

    def dofs(self, part: Part) -> Indices:
        """Return the unknowns of every cell."""
        if part not in self._dofs:
            columns = [self.cell_dofs[i] for i in part.components(self.dimension)]
            self._dofs[part] = np.ascontiguousarray(np.hstack(columns))
        return self._dofs[part]

    def column(self, field: Field) -> int | slice:
        """Return where a field is in a `table`."""
        return column(field, self.dimension)

    def space_of(self, element: Any) -> Any:
        """Return the one space of an element on this mesh."""
        if element not in self._spaces:
            self._spaces[element] = fem.functionspace(self.grid.mesh, element)
        return self._spaces[element]

    def subspace(self, part: Part) -> Subspace:
        """Return the subspace of some fields. A linear one has the unknowns at the vertices."""
        if part not in self._fields:
            space = self.space_of(self._structure.element(part))
            if len(part.fields) > 1:
                owners = space.dofmap.index_map
                unknowns = np.empty(owners.size_local + owners.num_ghosts, dtype=np.int64)
                unknowns[space.dofmap.list] = self.dofs(part)
                unknowns = unknowns[: owners.size_local]
            else:
                columns = [self.ordered(space, i) for i in part.components(self.dimension)]
                unknowns = np.column_stack(columns).ravel()
            fixed = np.flatnonzero(np.isin(unknowns, self.fixed))
            self._fields[part] = Subspace(part, space, unknowns, fixed)
        return self._fields[part]

    def ordered(self, space: Any, component: int) -> Indices:
        """Return the unknown of one component at each node that this rank owns in a like space."""
        index_map = space.dofmap.index_map
        unknown = np.empty(index_map.size_local + index_map.num_ghosts, dtype=np.int64)
        unknown[space.dofmap.list] = self.cell_dofs[component][:, : space.dofmap.list.shape[1]]
        return unknown[: index_map.size_local]

    def index_set(self, rows: Indices) -> PETSc.IS:
        """Return some of this rank's unknowns, by their numbers in a matrix."""
        return PETSc.IS().createGeneral((self.first + rows).astype(PETSc.IntType), self.comm)

    def _marked(self, groups: list[Indices]) -> Mask:
        """Return a local mask of the unknowns that any rank names."""
        self._work.array[:] = 0
        for group in groups:
            self._work.array[group] = 1
        self._work.scatter_reverse(la.InsertMode.add)
        self._work.scatter_forward()
        return np.asarray(self._work.array > 0)

    def impose(self, w: Floats) -> Floats:
        """Impose the Dirichlet boundary conditions on a vector, in place, and return it."""
        w[self.held] = self.prescribed
        return w

    def local(self, w: Floats) -> Floats:
        """Return a vector with its ghosts, valid until the next call of any method here."""
        self._work.array[: self.size] = w
        self._work.scatter_forward()
        return np.asarray(self._work.array)

    def on_nodes(self, table: Floats) -> Floats:
        """Return values on each cell's nodes, averaged at the nodes that this rank owns."""
        dofmap = self.node_space.dofmap
        sums = la.vector(dofmap.index_map, table.shape[-1] + 1)
        rows = sums.array.reshape(-1, table.shape[-1] + 1)
        for index, values in enumerate([*np.moveaxis(table, -1, 0), np.ones(table.shape[:2])]):
            rows[:, index] = np.bincount(dofmap.list.ravel(), values.ravel(), len(rows))
        sums.scatter_reverse(la.InsertMode.add)
        return np.asarray(rows[: len(self.x), :-1] / rows[: len(self.x), -1:])

    def on_cells(self, nodal: Floats) -> Floats:
        """Return values at the nodes that this rank owns, spread to each cell's nodes."""
        values = la.vector(self.node_space.dofmap.index_map, nodal.shape[1])
        values.array[: nodal.size] = nodal.ravel()
        values.scatter_forward()
        return np.asarray(values.array.reshape(-1, nodal.shape[1])[self.node_space.dofmap.list])

    def least_on_cells(self, table: NDArray[Any]) -> Floats:
        """Return one value on each cell's nodes, replaced by the least that any cell has at
        that node.
        """
        return self.on_cells(self._least(self.node_space.dofmap, table)[:, None])[..., 0]

    def entities(self) -> Floats:
        """Return a label for each unknown, made of the first and the last cell that it belongs
        to.
        """
        dofmap, grid = self.space.dofmap, self.grid
        cells = np.broadcast_to(grid.cell_numbers[:, None], dofmap.list.shape)
        count = grid.geometry.cell_count(grid.level)
        return self._least(dofmap, cells) * count - self._least(dofmap, -cells)

    def _least(self, dofmap: Any, table: NDArray[Any]) -> Floats:
        index_map, owned = dofmap.index_map, dofmap.index_map.size_local
        least = np.full(owned + index_map.num_ghosts, np.inf)
        np.minimum.at(least, dofmap.list.ravel(), table.ravel().astype(float))
        routes = [index_map.owners == rank for rank in range(self.comm.size)]
        ghosts = [(index_map.ghosts[route], least[owned:][route]) for route in routes]
        for nodes, values in self.comm.alltoall(ghosts):
            np.minimum.at(least, nodes - index_map.local_range[0], values)
        return least[:owned]

    def table(self, w: Floats) -> Floats:
        """Return every component at every node of this rank's cells."""
        local = self.local(w)
        values = [local[dofs] for dofs in self.cell_dofs]
        for index, element in enumerate(self._elements):
            if element is not self.element:
                values[index] = values[index] @ _interpolation(element, self.element).T
        return np.stack(values, axis=-1)

    def lowered(self, local: Floats) -> Floats:
        """Return a local vector's temperature, on each cell's nodes of one degree lower."""
        return np.asarray(local.take(self.dofs(HEAT)) @ self._lowering)

    @functools.cached_property
    def _lowering(self) -> Floats:
        return _interpolation(self.element, self._lower).T

    def roughness(self, w: Floats, part: Part = HEAT) -> float:
        """Return the rms of what elements of one degree lower would lose of a field that
        diffuses.
        """
        lost = self.local(w).take(self.dofs(part)) @ self.highest_degree
        squares, count = self.comm.allreduce(np.array([np.vdot(lost, lost), lost.size]))
        return float(np.sqrt(squares / count))

    @functools.cached_property
    def highest_degree(self) -> Floats:
        """The matrix that takes values on each cell's nodes to what one degree less would lose."""
        down, up = (
            _interpolation(*e) for e in ((self.element, self._lower), (self._lower, self.element))
        )
        return np.asarray(np.eye(len(up)) - up @ down).T

    def state_of(self, table: Floats) -> State:
        """Return values on this rank's cells, as a state."""
        grid = self.grid
        cells, moved = grid.cell_numbers, self.displacements
        return State.collect(self.comm, grid.geometry, grid.level, cells, table, moved)

    def move(self, displacements: Floats | None) -> None:
        """Put each node of this rank's cells this far from where the geometry puts it, or back."""
        points, d = self.grid.mesh.geometry, self.dimension
        if displacements is None:
            if self._rest:
                points.x[points.dofmaps[0], :d], self.x[:] = self._rest
            self.displacements = self._rest = None
            return
        if self._structure.is_aligned:
            raise ValueError("the kernels of this model hold only for cells along the axes")
        self._rest = cells, x = self._rest or (self.resting_cells, self.x.copy())
        down, up = self._to_shape_and_back
        self.displacements = up @ (moves := down @ displacements)  # as much as the shape can hold
        points.x[points.dofmaps[0], :d] = cells + moves
        self.x[:] = x + self.on_nodes(self.displacements)

    @functools.cached_property
    def _to_shape_and_back(self) -> tuple[Floats, Floats]:
        shape = self.grid.shape
        return _interpolation(self.element, shape), _interpolation(shape, self.element)

    @property
    def resting_cells(self) -> Floats:
        """The points that give each of this rank's cells its shape, before the mesh has moved."""
        points = self.grid.mesh.geometry
        return self._rest[0] if self._rest else points.x[points.dofmaps[0], : self.dimension]

    def state(self, w: Floats) -> State:
        """Return a vector as a state, which any other discretisation or number of ranks can
        take up.
        """
        names = tuple(field.name for field in self._structure.whole.fields[len(FIELDS) :])
        grid, table = self.grid, self.table(w)
        surface = self.surface
        moved = surface.displacements(w) if surface and surface.moves else self.displacements
        state = State.collect(self.comm, grid.geometry, grid.level, grid.cell_numbers, table, moved)
        return replace(state, compositions=names)

    def vector(self, state: State, comm: MPI.Intracomm | None = None) -> Floats:
        """Return a state as a vector of this layout: exact on the same cells, and interpolated on
        others.

        `comm` is that of the state's holders, where they are not among this layout's ranks.
        Boundaries that change in time keep the state's values. A scalar that it lacks is 0.
        """
        comm, motion = comm or self.comm, state.motion
        # Under a free surface, each node stands for the same place in its column on any mesh.
        by_columns = bool(self.surface) or TOPOGRAPHY in state.compositions
        table = self._table_of(state, comm, by_columns)
        count = len(Part(FIELDS).components(self.dimension))
        stored = dict(zip(state.compositions, np.moveaxis(table, -1, 0)[count:], strict=False))
        columns = [*np.moveaxis(table, -1, 0)[:count]]
        columns += [
            stored.get(field.name, 0) for field in self._structure.whole.fields[len(FIELDS) :]
        ]
        for nodal, dofs, element in zip(columns, self.cell_dofs, self._elements, strict=True):
            if element is not self.element:
                nodal = nodal @ _interpolation(self.element, element).T
            self._work.array[dofs] = nodal
        w = self._work.array[: self.size].copy()
        is_own = self._has_cells_of(state) and state.level.degree == self.grid.level.degree
        if self.surface and not (is_own and self.surface.moves == bool(motion)):
            moves = self._table_of(motion, comm, by_columns) if motion else None
            self.surface.take(w, state, comm, moves)
        return w if self.has_changing_boundaries else self.impose(w)

    def _has_cells_of(self, state: State) -> bool:
        old, new = (level.lattice for level in (state.level, self.grid.level))
        return (state.geometry.identity, old) == (self.grid.geometry.identity, new)

    def _table_of(self, state: State, comm: MPI.Intracomm, is_at_rest: bool) -> Floats:
        """Return a state at the nodes of this rank's cells, with both meshes at rest or not.

        Its first components are those of a vector.
        """
        geometry, source, d = self.grid.geometry, state.geometry, self.dimension
        if self._has_cells_of(state) and (is_at_rest or self._is_moved_like(state, comm)):
            table = state.on_cells(comm, self.grid.cell_numbers)
            if state.level.degree == self.grid.level.degree:
                return table
            return _interpolation(source.lagrange(state.level.degree), self.element) @ table
        x, nodes = self.node_space.tabulate_dof_coordinates()[:, :d], self.node_space.dofmap.list
        if is_at_rest:
            state = replace(state, displacements=None)
            if self.displacements is not None:
                x[nodes] -= self.displacements
        values = state.at(comm, source.matching(geometry, x))
        if source.dimension < d:  # extruded along y
            values = np.insert(values, 1, 0, axis=1)
        table = np.asarray(values[nodes])
        jumping = [field.name for field in self._structure.further if not field.is_continuous]
        for_each = [
            i - len(state.compositions) for i, n in enumerate(state.compositions) if n in jumping
        ]
        if for_each and source.dimension == d:  # a node on a jump belongs to neither side
            table[..., for_each] = self._just_inside(state, comm, is_at_rest)[..., for_each]
        return table

    def _just_inside(self, state: State, comm: MPI.Intracomm, is_at_rest: bool) -> Floats:
        """Return a state just inside the nodes of this rank's cells."""
        geometry, points, d = self.grid.geometry, self.grid.mesh.geometry, self.dimension
        inside = self.element.points + _INSET * (self.element.points.mean(0) - self.element.points)
        cells = self.resting_cells if is_at_rest else points.x[points.dofmaps[0], :d]
        x = geometry.wrapped(self.grid.shape.tabulate(0, inside)[0, :, :, 0] @ cells)
        values = state.at(comm, state.geometry.matching(geometry, x.reshape(-1, d)))
        return values.reshape(*x.shape[:2], values.shape[1])

    def _is_moved_like(self, state: State, comm: MPI.Intracomm) -> bool:
        """Return whether a state on the same cells has its nodes where this mesh has them."""
        if not (motion := state.motion) or self.displacements is None:
            return not motion and self.displacements is None
        moved = motion.on_cells(comm, self.grid.cell_numbers)
        is_alike = moved.shape == self.displacements.shape
        is_alike = is_alike and np.allclose(moved, self.displacements, rtol=0, atol=_ROUNDING)
        return bool(comm.allreduce(is_alike, MPI.LAND))


def _interpolation(source: Any, target: Any) -> Floats:
    """Return the matrix between two elements' nodes.

    It is exact where they coincide, so that a resumed run can repeat an unbroken one.
    """
    weights = np.asarray(source.tabulate(0, target.points)[0, :, :, 0])
    return np.where(np.abs(weights - np.rint(weights)) < _ROUNDING, np.rint(weights), weights)
