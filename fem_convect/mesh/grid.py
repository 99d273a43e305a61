"""The DOLFINx mesh of one discretisation, with its boundary facets sorted by their conditions."""

import enum
import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from mpi4py import MPI

from fem_convect.arrays import Floats, Indices, Mask
from fem_convect.case.boundary_conditions import Boundary
from fem_convect.errors import CaseError
from fem_convect.mesh.geometry import Discretisation, Geometry
from fem_convect.mesh.periodic import unwrapped

# A facet is normal to an axis if its nodes differ along that by less, which is rounding error.
_FLAT = 1e-11


class Region(enum.IntEnum):
    """Sets of boundary facets: each boundary, those that slip by Nitsche's method, and all."""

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
    which components of the velocity have a Dirichlet condition. Free slip on a facet that lies
    normal to no axis is `weak`, on the regions ROUND_SLIP and OBLIQUE_SLIP.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        geometry: Geometry,
        level: Discretisation,
        boundaries: Mapping[str, Boundary],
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

        shape = geometry.lagrange(geometry.order(level), equispaced=True)
        nodes = self.on_facets(mesh.geometry.dofmaps[0], shape)
        x = mesh.geometry.x[nodes][..., :d]
        corners = d if geometry.is_simplex else 2 ** (d - 1)
        numbers = mesh.geometry.input_global_indices[nodes[:, :corners]]
        names = geometry.boundaries(x[:, :corners], numbers)
        #: The facets of each boundary.
        self.on: dict[str, Mask] = {name: np.isin(names, name) for name in boundaries}
        self.top, self.bottom = self.on["top"], self.on["bottom"]

        def where(holds: Callable[[Boundary], bool]) -> Mask:
            return np.isin(names, [name for name, each in boundaries.items() if holds(each)])

        def everywhere(holds: Mask) -> bool:
            return bool(comm.allreduce(bool(holds.all()), MPI.LAND))

        #: The boundaries that have facets on any rank.
        self.present = [name for name, facets in self.on.items() if not everywhere(~facets)]
        #: The facets with a Dirichlet condition on temperature.
        self.fixed_temperature = where(lambda each: each.is_held)
        normal = where(lambda each: each.flow.fixes_normal)
        tangential = where(lambda each: each.flow.fixes_tangential)
        spherical: Mask = np.isin(names, geometry.round_boundaries)
        #: Whether a facet is normal to each axis.
        self.aligned = aligned = (np.ptp(x, axis=1) < _FLAT) & ~spherical[:, None]
        if not everywhere(normal | ~tangential | aligned.any(axis=1)):
            raise CaseError(
                "a boundary that fixes only the flow along it must be normal to a coordinate axis."
            )
        self.held = np.where(aligned, normal[:, None], tangential[:, None])
        self.weak = weak = normal & ~self.held.any(axis=1)
        self.regions = {Region[name.upper()]: facets for name, facets in self.on.items()}
        slips = {Region.ROUND_SLIP: weak & spherical, Region.OBLIQUE_SLIP: weak & ~spherical}
        self.regions |= slips | {Region.BOUNDARY: np.ones(len(weak), dtype=bool)}
        self.weak_boundaries = tuple(region for region, on in slips.items() if not everywhere(~on))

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
        is_frictionless = everywhere(where(lambda each: each.flow.allows_sliding))
        #: The rigid motions that no boundary condition resists.
        self.unresisted = motions_along(normal) if is_frictionless else []

    def on_facets(self, dofmap: Indices, element: basix.finite_element.FiniteElement) -> Indices:
        """Return the entries of a dofmap that lie on each boundary facet, corners first."""
        local = np.array(element.entity_closure_dofs[self.geometry.dimension - 1])
        return np.asarray(dofmap[self.facets[:, :1], local[self.facets[:, 1]]])
