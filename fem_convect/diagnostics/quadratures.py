"""Quadrature points over a rank's cells and boundaries, for integrals that need no compiling."""

from typing import NamedTuple

import basix
import numpy as np

from fem_convect.arrays import Floats
from fem_convect.assembly.point_values import Points
from fem_convect.model.model import Model


class Quadrature(NamedTuple):
    """Points with the volume or the area that each stands for, and on a boundary its normals."""

    points: Points
    weights: Floats
    normals: Floats | None = None


def over_volume(model: Model) -> Quadrature:
    """Return a rule for the cells."""
    mesh = model.grid.mesh
    places, weights = basix.make_quadrature(mesh.basix_cell(), 2 * model.level.degree)
    points = Points.in_each_cell(mesh, places)
    return Quadrature(points, np.resize(weights, len(points)) * points.stretch)


def over_boundary(model: Model, name: str) -> Quadrature:
    """Return a rule for one boundary, which has no points if the domain lacks that."""
    grid, cell = model.grid, model.grid.mesh.basix_cell()
    cells, facets = grid.facets[grid.on.get(name, np.zeros(0, dtype=int))].T
    along, weights = basix.make_quadrature(
        basix.cell.subentity_types(cell)[-2][0], 2 * model.level.degree
    )
    corners = basix.geometry(cell)[np.array(basix.topology(cell)[-2])[:, : along.shape[1] + 1]]
    edges = corners[:, 1:] - corners[:, :1]
    places = (corners[:, :1] + along @ edges)[facets].reshape(-1, corners.shape[-1])
    points = Points(grid.mesh, cells.repeat(len(along)), places)
    # By Nanson's formula, from the reference cell's normals times the sizes of its facets.
    sizes = np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1)))
    reference = (basix.cell.facet_outward_normals(cell) * sizes[:, None])[facets.repeat(len(along))]
    normals = np.einsum("apx,pa->px", points.inverse_jacobian, reference)
    lengths = np.linalg.norm(normals, axis=1)
    areas = np.resize(weights, len(points)) * points.stretch * lengths
    return Quadrature(points, areas, normals / lengths[:, None])
