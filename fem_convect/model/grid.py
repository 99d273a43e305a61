"""One level's DOLFINx mesh, and its boundary facets sorted by wall and by condition."""

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from mpi4py import MPI

from fem_convect.arrays import Indices, Mask
from fem_convect.case.schema import Boundaries
from fem_convect.model.equations import BOTTOM, OBLIQUE_SLIP, ROUND_SLIP, TOP, coordinate_element
from fem_convect.model.geometry import Geometry, Level


class Grid:
    """`facets` holds a (cell, local facet) pair for each of this rank's boundary facets.

    `held[facet, axis]` says which velocity components a wall fixes. Free slip on any other facet
    is imposed weakly, on the `regions` ROUND_SLIP and OBLIQUE_SLIP.
    """

    def __init__(
        self, comm: MPI.Intracomm, geometry: Geometry, level: Level, boundaries: Boundaries
    ) -> None:
        self.geometry, self.level, d = geometry, level, geometry.dimension
        cells, points = geometry.share(level, comm.rank, comm.size)
        domain = ufl.Mesh(coordinate_element(geometry.cell, geometry.order(level), d))
        self.mesh = mesh = meshes.create_mesh(comm, cells, domain, points)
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
        names = geometry.walls(x[:, :corners], numbers)
        self.top, self.bottom = (np.isin(names, wall) for wall in ("top", "bottom"))
        conditions = [getattr(boundaries, name) or boundaries.sides for name in names]
        rigid: Mask = np.isin(conditions, "no-slip")

        def everywhere(holds: Mask) -> bool:
            return bool(comm.allreduce(bool(holds.all()), MPI.LAND))

        spherical: Mask = np.isin(names, geometry.round_walls)
        aligned = (np.ptp(x, axis=1) < 1e-11) & ~spherical[:, None]
        self.held = aligned | rigid[:, None]
        weak = ~self.held.any(axis=1)
        self.regions = {
            TOP: self.top,
            BOTTOM: self.bottom,
            ROUND_SLIP: weak & spherical,
            OBLIQUE_SLIP: weak & ~spherical,
        }
        self.weak_walls = tuple(
            wall for wall in (ROUND_SLIP, OBLIQUE_SLIP) if not everywhere(~self.regions[wall])
        )
        #: The pairs of axes in whose plane a rotation leaves the domain as it is.
        self.turning_planes = [
            (i, j)
            for i in range(d)
            for j in range(i)
            if everywhere(spherical | np.delete(aligned, [i, j], axis=1).any(axis=1))
        ]
        self.is_frictionless = everywhere(~rigid)

    def on_facets(self, dofmap: Indices, element: basix.finite_element.FiniteElement) -> Indices:
        """For each boundary facet, the entries of a dofmap that lie on it, corners first."""
        local = np.array(element.entity_closure_dofs[self.geometry.dimension - 1])
        return np.asarray(dofmap[self.facets[:, :1], local[self.facets[:, 1]]])
