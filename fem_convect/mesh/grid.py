"""The DOLFINx mesh of one discretisation, with its boundary facets sorted by their conditions."""

import enum
import functools
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from mpi4py import MPI

from fem_convect.arrays import Floats, Indices, Mask
from fem_convect.case.boundary_conditions import Boundary, boundary_of
from fem_convect.case.boundary_types import BoundaryCondition, Interior, NormalVelocity
from fem_convect.mesh.geometry import Discretisation, Geometry
from fem_convect.mesh.jumps import Formula
from fem_convect.mesh.periodic import unwrapped

# A facet is normal to an axis if its nodes differ along that by less, which is rounding error.
_FLAT = 1e-11
# A boundary is level if its heights differ by less, as in a mesh saved in single precision.
_LEVEL = 1e-6


class Region(enum.IntEnum):
    """Sets of boundary facets: each boundary, those that slip by Nitsche's method, and all.

    Parts of these have numbers that are greater by multiples of 50.
    """

    TOP = enum.auto()
    BOTTOM = enum.auto()
    ROUND_SLIP = enum.auto()
    OBLIQUE_SLIP = enum.auto()
    LEFT = enum.auto()
    RIGHT = enum.auto()
    FRONT = enum.auto()
    BACK = enum.auto()
    SIDES = enum.auto()
    BOUNDARY = enum.auto()


def region_number(label: str) -> int:
    """Return the number of a `Region` by its name, or that of a boundary's part by its label."""
    name, _, part = label.partition("_")
    offset = 100 * (1 + int(part[4:])) + 50 * part.startswith("heat") if part else 0
    return Region[name.upper()] + offset


class Constraint(NamedTuple):
    """The facets of one `region`, on which Nitsche's method holds a part of the velocity.

    It holds the flow along them if it `is_tangential`, and else that through them. That is zero,
    unless it has the `label` of a condition that gives a normal velocity.
    """

    region: int
    is_round: bool
    is_tangential: bool = False
    label: str = ""


def coordinate_element(cell: str, order: int, dimension: int) -> Any:
    """Return the element that gives the cells their shape."""
    variant = basix.LagrangeVariant["equispaced" if order > 2 else "gll_warped"]
    return basix.ufl.element("P", cell, order, variant, shape=(dimension,))


class Motion(NamedTuple):
    """A rigid motion, whose velocity is spin x + slide."""

    spin: Floats
    slide: Floats

    def velocity(self, x: Floats) -> Floats:
        """Return the velocity of the motion at these points."""
        return x @ self.spin.T + self.slide


class Grid:
    """The mesh and its boundary facets.

    `facets` holds a (cell, local facet) pair for each of this rank's. `held[facet, axis]` says
    which components of the velocity have a Dirichlet condition. The flow through a facet that lies
    normal to no axis is held by Nitsche's method, where it is `weak`. So is the flow along one.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        geometry: Geometry,
        level: Discretisation,
        boundaries: Mapping[str, Boundary],
        interior: Sequence[Interior] = (),
    ) -> None:
        self.geometry, self.level, d = geometry, level, geometry.dimension
        cells, points = geometry.share(level, comm.rank, comm.size)
        domain = ufl.Mesh(coordinate_element(geometry.cell, geometry.order(level), d))
        mesh = meshes.create_mesh(comm, cells, domain, points)
        self.mesh = mesh = unwrapped(mesh, geometry.periods) if len(geometry.periods) else mesh
        mesh.topology.create_connectivity(d - 1, d)
        outer = meshes.exterior_facet_indices(mesh.topology)
        pairs = fem.compute_integration_domains(
            fem.IntegralType.exterior_facet, mesh.topology, outer
        )
        self.facets = pairs.reshape(-1, 2)
        self.cell_numbers = np.array(mesh.topology.original_cell_index, dtype=np.int64)

        #: The element that gives the cells their shape.
        self.shape = geometry.lagrange(geometry.order(level), equispaced=True)
        nodes = self.on_facets(mesh.geometry.dofmaps[0], self.shape)
        x = mesh.geometry.x[nodes][..., :d]
        corners = d if geometry.is_simplex else 2 ** (d - 1)
        numbers = mesh.geometry.input_global_indices[nodes[:, :corners]]
        names = geometry.boundaries(x[:, :corners], numbers)
        self.comm, everywhere = comm, self.everywhere
        #: The facets of each boundary, and of each of its parts, by label.
        self.on: dict[str, Mask] = {name: np.isin(names, name) for name in boundaries}
        self.top, self.bottom = self.on["top"], self.on["bottom"]
        #: The boundaries that have facets on any rank.
        self.present = [name for name, facets in self.on.items() if not everywhere(~facets)]
        #: The corners of each facet.
        self.corners = x[:, :corners]
        middles = x.mean(axis=1)
        self._spherical = spherical = np.isin(names, geometry.round_boundaries)
        lift = geometry.height(x).mean(axis=1) - geometry.height(middles)  # from chord to arc
        middles[spherical] += lift[spherical, None] * geometry.up(middles[spherical])
        for boundary in boundaries.values():
            for parts in (boundary.flows, boundary.heats):
                self._divide(self.on[boundary.name], parts, middles)
        flows = {k: v for each in boundaries.values() for k, v in each.flows.items()}
        heats = {k: v for each in boundaries.values() for k, v in each.heats.items()}
        #: The facets with a Dirichlet condition on temperature.
        self.fixed_temperature = self.among(k for k, v in heats.items() if v.held is not None)
        normal = self.among(k for k, v in flows.items() if v.fixes_normal)
        tangential = self.among(k for k, v in flows.items() if v.fixes_tangential)
        #: Whether a facet is normal to each axis.
        self.aligned = aligned = (np.ptp(x, axis=1) < _FLAT) & ~spherical[:, None]
        is_oblique = ~aligned.any(axis=1)
        self.held = np.where(aligned, normal[:, None], tangential[:, None])
        self.weak, self._sticks = (
            is_oblique & normal & ~tangential,
            is_oblique & tangential & ~normal,
        )
        self.held[self._sticks] = False
        for label, flow in flows.items():
            if flow.held_axes:
                self.held[self.on[label]] = flow.held_axes
        #: The facets through which the flow is not given, so that their traction sets the pressure.
        self.open = ~normal
        if any(flow.held_axes for flow in flows.values()):
            is_crossed = (np.abs(self.normals) > _LEVEL) | spherical[:, None]
            self.open &= (is_crossed & ~self.held).any(axis=1)
        #: Whether any rank has such a facet.
        self.is_open = not everywhere(~self.open)
        self.regions = {region_number(label): facets for label, facets in self.on.items()}
        self.regions[Region.BOUNDARY] = np.ones(len(normal), dtype=bool)
        self.has_interior = bool(interior)
        #: The number of the region inside that holds each cell, or -1, and the components it holds.
        self.inside = np.full(len(self.cell_numbers), -1)
        for index, region in reversed([*enumerate(interior)]):
            self.inside[Formula(region.where, geometry)(self.middles) > 0] = index
        self.held_inside = np.array([*(each.held_axes for each in interior), [False] * d])[
            self.inside
        ]
        self.constraints = self._constraints(flows)
        self.weak_boundaries = tuple(each.region for each in self.constraints)

        def motions_along(facets: Mask) -> list[Motion]:
            """Return the rigid motions that are tangent to these facets."""
            found = []
            for j, i in itertools.combinations(range(d), 2) if not len(geometry.periods) else ():
                if everywhere(~facets | spherical | np.delete(aligned, [i, j], axis=1).any(axis=1)):
                    (spin := np.zeros((d, d)))[i, j], spin[j, i] = 1, -1
                    found.append(Motion(spin, np.zeros(d)))
            for axis in range(d):
                if everywhere(~facets | np.delete(aligned, axis, axis=1).any(axis=1)):
                    found.append(Motion(np.zeros((d, d)), np.eye(d)[axis]))
            return found

        #: The rigid motions that leave the domain as it is.
        self.motions = motions_along(self.regions[Region.BOUNDARY])
        rough = self.among(k for k, v in flows.items() if not v.allows_sliding)
        #: The motions among those that no boundary condition resists.
        self.unresisted = list(self.motions) if everywhere(~rough) else []
        #: The rigid motions that nothing resists, if some of them carry rock through a boundary.
        self.escapes: list[Motion] = []
        if self.is_open or interior:
            self._find_escapes(x, rough & ~tangential)

    def everywhere(self, holds: Mask) -> bool:
        """Return whether something holds for every facet of every rank."""
        return bool(self.comm.allreduce(bool(holds.all()), MPI.LAND))

    def among(self, labels: Iterable[str]) -> Mask:
        """Return the facets of some boundaries, or parts of them."""
        return np.asarray(np.any([np.zeros_like(self.top), *(self.on[k] for k in labels)], axis=0))

    def having(self, facets: Mask) -> list[str]:
        """Return the boundaries that have some of these facets, on any rank."""
        return [name for name in self.present if not self.everywhere(~(facets & self.on[name]))]

    def _divide(
        self, facets: Mask, parts: Mapping[str, BoundaryCondition], middles: Floats
    ) -> None:
        """Give each facet of a boundary to the first part whose `where` holds at its middle."""
        for label, part in parts.items():
            chosen = True if part.where is None else Formula(part.where, self.geometry)(middles) > 0
            if label != boundary_of(label):
                self.on[label] = facets & chosen
                facets = facets & ~self.on[label]

    def _constraints(self, flows: Mapping[str, BoundaryCondition]) -> tuple[Constraint, ...]:
        """Number the regions of Nitsche's method, and return those that have facets."""
        moving = [k for k, v in flows.items() if isinstance(v, NormalVelocity)]
        slips, found = self.weak & ~self.among(moving), []
        for base, kind in ((Region.ROUND_SLIP, True), (Region.OBLIQUE_SLIP, False)):
            groups = [(slips, False, ""), (self._sticks, True, "")]
            groups += [(self.weak & self.on[label], False, label) for label in moving]
            for index, (facets, is_tangential, label) in enumerate(groups):
                self.regions[region := base + 100 * index] = facets & (self._spherical == kind)
                if not self.everywhere(~self.regions[region]):
                    found.append(Constraint(region, kind, is_tangential, label))
        return tuple(found)

    def in_cells(self, places: Floats) -> Floats:
        """Return where some places of the reference cell now are, in each of this rank's cells."""
        nodes, shares = self.mesh.geometry, self.shape.tabulate(0, places)[0, :, :, 0]
        return np.asarray(shares @ nodes.x[nodes.dofmaps[0], : self.geometry.dimension])

    @functools.cached_property
    def middles(self) -> Floats:
        """The middle of each of this rank's cells."""
        return self.in_cells(self.geometry.lagrange(1).points.mean(axis=0)[None])[:, 0]

    @functools.cached_property
    def normals(self) -> Floats:
        """The outward unit normal of the plane through each facet's first corners."""
        edges, nodes = self.corners[:, 1:] - self.corners[:, :1], self.mesh.geometry
        d = self.geometry.dimension
        across = edges[:, 0, ::-1] * [1, -1] if d == 2 else np.cross(edges[:, 0], edges[:, 1])
        inside = nodes.x[nodes.dofmaps[0][self.facets[:, 0]], :d].mean(axis=1)
        signs = np.sign((across * (self.corners[:, 0] - inside)).sum(axis=1))
        return np.asarray(across * (signs / np.linalg.norm(across, axis=1))[:, None])

    def is_level(self, name: str) -> bool:
        """Return whether a boundary lies at one height."""
        if name in self.geometry.round_boundaries:
            return True
        heights = self.geometry.height(self.corners[self.on[name]])
        ends = [heights.max(initial=-np.inf), -heights.min(initial=np.inf)]
        return bool(np.max(self.comm.allgather(ends), axis=0).sum() < _LEVEL)

    def _find_escapes(self, x: Floats, dragged: Mask) -> None:
        """Try every rigid motion against the components that are held, at the facets' nodes `x`."""
        d, periods = self.geometry.dimension, self.geometry.periods
        motions = [Motion(np.zeros((d, d)), axis) for axis in np.eye(d)]
        for j, i in itertools.combinations(range(d), 2) if not len(periods) else ():
            (spin := np.zeros((d, d)))[i, j], spin[j, i] = 1, -1
            motions.append(Motion(spin / self.geometry.extent().max(), np.zeros(d)))
        normals = np.where(
            self._spherical[:, None, None], self.geometry.up(x), self.normals[:, None]
        )

        is_held = self.inside >= 0

        def resisted(motion: Motion) -> Floats:
            u = motion.velocity(x)
            through = (u * normals).sum(axis=2, keepdims=True)
            # The plane's normal is that of a curved facet only at its middle.
            through = np.where(self._spherical[:, None, None], through, through.mean(1)[:, None])
            through = through * normals
            along = (self._sticks | dragged)[:, None, None] * (u - through)
            outer = u * self.held[:, None] + self.weak[:, None, None] * through + along
            return np.append(
                outer, motion.velocity(self.middles[is_held]) * self.held_inside[is_held]
            )

        self.unresisted = [m for m in self.unresisted if self.everywhere(abs(resisted(m)) < _LEVEL)]
        rows = np.array([resisted(motion) for motion in motions])
        squares, mixtures = np.linalg.eigh(self.comm.allreduce(rows @ rows.T))
        if len(free := mixtures.T[squares < _LEVEL**2 * max(1, squares.max())]) > len(
            self.unresisted
        ):
            spins, slides = zip(*motions, strict=True)
            self.escapes = [Motion(np.tensordot(k, spins, 1), k @ np.array(slides)) for k in free]

    def on_facets(self, dofmap: Indices, element: basix.finite_element.FiniteElement) -> Indices:
        """Return the entries of a dofmap that lie on each boundary facet, corners first."""
        local = np.array(element.entity_closure_dofs[self.geometry.dimension - 1])
        return np.asarray(dofmap[self.facets[:, :1], local[self.facets[:, 1]]])
