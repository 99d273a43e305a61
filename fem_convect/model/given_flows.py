"""The flow that the boundary conditions give through each facet, summed from their formulas."""

from collections.abc import Mapping, Sequence

import basix
import numpy as np

from fem_convect.arrays import Floats, Mask
from fem_convect.case import Case, settings_of
from fem_convect.case.boundary_conditions import evolving_key
from fem_convect.case.boundary_types import FlowCondition, Interior, NormalVelocity
from fem_convect.material.properties import density_at, place_of, values_of
from fem_convect.mesh.grid import Grid

# By dimension, the pieces along each edge of a facet in which a flow through it is summed.
_PIECES = {2: 256, 3: 8}
# A facet of a round domain is on a sphere if the heights of its corners differ by less than this.
_LEVEL = 1e-6
#: A flow through the boundaries of less than this part of their speed is put down to their shape.
GLANCING = 2e-3
# The times of a run at which it is examined. They are out of step with any round period.
_TIMES = np.append(np.arange(24) * (5**0.5 - 1) / 2 % 1, 1)


def telling_times(case: Case) -> Floats:
    """Return the times at which a case's formulas are examined: many, if any changes in time."""
    settings = settings_of(case)
    parts: Floats = np.sort(_TIMES) if evolving_key(settings) else np.zeros(1)
    return (settings.study.end_time or 0.0) * parts


def _pieces(grid: Grid, chosen: Mask) -> tuple[Floats, Floats]:
    """Return the middles and the outward areas of small pieces of some facets, by facet."""
    geometry, mesh, d = grid.geometry, grid.mesh, grid.geometry.dimension
    cell, shape = basix.CellType[geometry.cell], grid.shape
    line, facets = np.linspace(0, 1, _PIECES[d] + 1), grid.facets[chosen]
    lattice = np.stack(np.meshgrid(*[line] * (d - 1), indexing="ij"), axis=-1)
    if geometry.is_simplex and d == 3:
        lattice[..., 1] *= 1 - lattice[..., 0]
    middles, areas = np.zeros((2, len(facets), _PIECES[d] ** (d - 1), d))
    for number, corners in enumerate(basix.topology(cell)[d - 1]):
        origin, *ends = basix.geometry(cell)[corners[:d]]
        points, own = origin + lattice @ (np.array(ends) - origin), facets[:, 1] == number
        basis = shape.tabulate(0, points.reshape(-1, d))[0, :, :, 0]
        nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][facets[own, 0]], :d]
        x = (basis @ nodes).reshape(len(nodes), *points.shape)
        if d == 2:
            middle, area = (x[:, 1:] + x[:, :-1]) / 2, np.diff(x, axis=1)[..., ::-1] * [1, -1]
        else:
            a, b, c, e = x[:, :-1, :-1], x[:, 1:, :-1], x[:, 1:, 1:], x[:, :-1, 1:]
            middle, area = (a + b + c + e) / 4, np.cross(c - a, e - b) / 2
        middle, area = (each.reshape(len(nodes), *middles.shape[1:]) for each in (middle, area))
        if geometry.inner_radius is not None:
            # A sphere has its true normal, or plates that slide along it would seem to cross it.
            vertices = shape.tabulate(0, basix.geometry(cell)[corners])[0, :, :, 0] @ nodes
            is_level = np.ptp(geometry.height(vertices), axis=1) < _LEVEL
            up = geometry.up(middle[is_level])
            area[is_level] = up * (area[is_level] * up).sum(axis=-1, keepdims=True)
        outward = ((middle.mean(axis=1) - nodes.mean(axis=1)) * area.sum(axis=1)).sum(axis=1)
        middles[own], areas[own] = middle, area * np.sign(outward)[:, None, None]
    return middles, areas


def on_facets(grid: Grid, driven: Mapping[str, FlowCondition]) -> list[tuple[FlowCondition, Mask]]:
    """Pair some conditions, by their labels, with the facets through which they give the flow."""
    return [(flow, grid.on[label] & ~grid.open) for label, flow in driven.items()]


def given_flows(
    case: Case, grid: Grid, given: Sequence[tuple[FlowCondition | Interior, Mask]]
) -> Floats:
    """Return the mass that enters, that which leaves, and the most that could at the given speed.

    Each is by `telling_times` and by facet of this rank, and is zero where the flow is left free.
    """
    times = telling_times(case)
    found = np.zeros((3, len(times), len(grid.facets)))
    for flow, chosen in given:
        x, areas = _pieces(grid, chosen)
        place = place_of(np.moveaxis(x, -1, 0), grid.geometry.height(x))
        areas *= density_at(case, place["height"])[..., None]
        sizes = np.linalg.norm(areas, axis=-1)
        for index, time in enumerate(times):
            now = place | {"time": time}
            if isinstance(flow, NormalVelocity):
                outflows = values_of(flow.normal_velocity, now) * sizes
                most = np.abs(outflows)
            else:
                u = np.stack([values_of(each, now) for each in flow.held], axis=-1)
                outflows = (u * areas).sum(axis=-1)
                most = np.abs(u).sum(axis=-1) * np.abs(areas).sum(axis=-1)
            sums = np.sum([(-outflows).clip(0), outflows.clip(0), most], axis=-1)
            found[:, index, chosen] = sums
    return found


def crossed_facets(case: Case, grid: Grid, driven: Mapping[str, FlowCondition]) -> Mask:
    """Return this rank's facets of the parts through which a given velocity carries rock."""
    entering, leaving, most = given_flows(case, grid, on_facets(grid, driven))
    crossed = np.zeros(len(grid.facets), dtype=bool)
    for label in driven:
        own = grid.on[label]
        gross, speed = grid.comm.allreduce(
            np.array([entering + leaving, most])[..., own].sum(axis=-1)
        )
        crossed |= own & bool((gross > GLANCING * speed).any())
    return crossed
