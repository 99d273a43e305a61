"""The diagnostics and the fields of one state."""

import math

import numpy as np
from scipy.spatial import ConvexHull, KDTree

from fem_convect.arrays import Floats, Indices
from fem_convect.case.schema import Settings
from fem_convect.other_methods.method import Fields
from fem_convect.other_methods.voronoi.diagram import product
from fem_convect.other_methods.voronoi.domain import BOTTOM, TOP, TOUCHING
from fem_convect.other_methods.voronoi.equations import Balance
from fem_convect.other_methods.voronoi.grid import Grid
from fem_convect.other_methods.voronoi.points import axes_of, covering
from fem_convect.other_methods.voronoi.viscosity import Law


def numbers_of(balance: Balance) -> dict[str, float]:
    """The diagnostics of docs/results.md that the method has."""
    grid, equations = balance.grid, balance.equations
    u, temperature = balance.own.T[:-2], balance.own[:, -1]
    volume = grid.total(grid.volume.sum())

    def mean(values: Floats) -> float:
        return grid.total(grid.volume @ values) / volume

    def on_boundary(boundary: int, totals: Floats) -> float:
        is_boundary = grid.mirror == boundary
        return grid.total(totals[is_boundary].sum()) / grid.total(
            grid.area[is_boundary & grid.is_flush].sum()
        )

    heat = balance.fluxes(balance.values)[:, -1]
    top, bottom = on_boundary(TOP, heat), -on_boundary(BOTTOM, heat)
    at_rest = grid.domain.conduction(np.array([0.0, 1.0]))[1].tolist()
    squares = np.square(balance.middles[:, :3]).sum(axis=1)
    rising = (u * grid.domain.up(grid.x).T).sum(axis=0)
    heating = grid.total(grid.weight @ (2 * balance.viscosity * balance.strain_rate**2))
    return {
        "nusselt_top": top / at_rest[1],
        "nusselt_bottom": bottom / at_rest[0],
        "rms_velocity": math.sqrt(mean(np.square(u).sum(axis=0))),
        "mean_temperature": mean(temperature),
        "surface_rms_velocity": math.sqrt(on_boundary(TOP, grid.area * squares)),
        "work": mean(rising * temperature),
        "dissipation": heating / volume / (equations.rayleigh or 1),
        "heat_flux_top": top,
        "heat_flux_bottom": bottom,
    }


def fields_of(balance: Balance, settings: Settings) -> Fields:
    """The fields, interpolated to layers of points that reach the boundaries, as nodes do not."""
    grid, domain = balance.grid, balance.grid.domain
    points, cells, volumes = _canvas(grid, settings)
    values = grid.sample(grid.whole(balance.w), points)
    for mirror in domain.mirrors[:2]:  # a round boundary's faces only touch it
        values[np.abs(mirror.beyond(points)[0]) < TOUCHING, -1] = mirror.boundary.temperature
    size = grid.area * grid.distance
    in_cells = grid.whole(grid.around @ (size * balance.strain_rate) / (grid.around @ size))
    strain_rate = in_cells[KDTree(grid.nodes).query(points)[1]]
    level = grid.total(grid.volume @ balance.own[:, -2]) / grid.volumes.sum()
    law = Law(settings.viscosity, points, domain.height(points))
    named = {
        "temperature": values[:, -1],
        "velocity": values[:, :-2],
        "pressure": values[:, -2] - level,
        "viscosity": law(values[:, -1], strain_rate),
        "strain_rate": strain_rate / math.sqrt(2),
    }
    cell = "Tetrahedron" if domain.is_round else "Hexahedron"
    cell = "Quadrilateral" if domain.dimension == 2 else cell
    return Fields(points, cells, cell, named, volumes)


def _canvas(grid: Grid, settings: Settings) -> tuple[Floats, Indices, Floats]:
    """Points, the cells between them, and the points' weights within a layer."""
    domain = grid.domain
    axes = [np.unique(np.clip(a, 0, 1)) for a in axes_of(domain, settings.mesh, grid.resolution)]
    if domain.is_round and domain.dimension == 3:
        return _shell(covering(domain, settings.mesh, grid.resolution), domain.inner + axes[-1])
    numbers = np.arange(math.prod(map(len, axes))).reshape([len(axis) for axis in axes])
    square = [(0, 0), (1, 0), (1, 1), (0, 1)]
    corners = square if len(axes) == 2 else [(*c, k) for k in (0, 1) for c in square]
    cells = np.column_stack(
        [numbers[tuple(slice(k, k - 1 or None) for k in corner)].ravel() for corner in corners]
    )
    widths = [np.diff(axis, prepend=0) + np.diff(axis, append=1) for axis in axes]
    logical, volumes = product(axes), product(widths).prod(axis=1)
    if not domain.is_round:
        return logical * domain.size, cells, volumes
    angle = math.radians(domain.shape.wedge) * logical[:, 0]
    outward = np.column_stack([np.cos(angle), np.sin(angle)])
    return outward * (domain.inner + logical[:, 1:]), cells[:, ::-1], volumes


def _shell(directions: Floats, radii: Floats) -> tuple[Floats, Indices, Floats]:
    hull = ConvexHull(np.vstack([directions, np.zeros(3)]))
    triangles = np.sort(hull.simplices[hull.equations[:, -1] < -1e-6], axis=1).astype(np.int64)
    areas = np.abs(np.linalg.det(directions[triangles]))
    weights = np.bincount(triangles.ravel(), np.repeat(areas, 3), len(directions))
    lower = (triangles[:, None] * len(radii) + np.arange(len(radii) - 1)[:, None]).reshape(-1, 3)
    prisms = np.hstack([lower, lower + 1])
    cells = np.vstack([prisms[:, first : first + 4] for first in range(3)])
    points = (directions[:, None] * radii[:, None]).reshape(-1, 3)
    is_inverted = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) < 0
    cells[is_inverted] = cells[is_inverted][:, [1, 0, 2, 3]]
    return points, cells, np.repeat(weights, len(radii))
