"""Boundaries that are flat or round but for the rounding of their points. Lengths are in depths."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from fem_convect.arrays import Floats, Indices
from fem_convect.case.meshes.boundary import Boundary, normals_of, shortest_edges
from fem_convect.case.meshes.corners import CORNER, KINK, Kinks

# How far the radius of a round boundary may vary, by the order of the cells. Three digits give
# 0.007, but second order is accurate on the boundary as it stands, and needs less allowance. Arcs
# between rounded points vary smoothly, and get that lesser allowance at any order.
_ROUND = {1: 1e-2, 2: 1e-3}
# The steepest slope from a sphere that rounding explains.
_ROUND_SLOPE = 0.05
# How far rounding may have moved a node off a plane.
_FLAT = 2e-3
#: A radius that varies by less than this is exact, as far as single precision can tell.
EXACTLY_ROUND = 1e-6
# Within a facet, independent rounding errors span about 1.1 of their standard deviation, and smooth
# relief far less.
_SCATTER = 0.7


def unroundness(points: Floats, corners: Indices, order: int) -> float | None:
    """Return how far a boundary's radius varies, if it passes for a circle or sphere round the
    origin.
    """
    x = points[corners]
    radii = np.linalg.norm(x, axis=2)
    spread, normals = float(np.ptp(radii)), normals_of(x)
    is_flat = np.abs(normals @ normals[0]).min() > np.cos(KINK)
    is_steep = (np.ptp(radii, axis=1) > _ROUND_SLOPE * shortest_edges(x)).any()
    is_round = spread < EXACTLY_ROUND or (spread < _ROUND[order] and not is_flat and not is_steep)
    return spread if is_round and (spread < _ROUND[2] or _is_scatter(radii)) else None


def is_nearly_round(points: Floats, corners: Indices) -> bool:
    """Return whether a boundary has too little relief to hold a layer against turning as a
    whole.
    """
    return bool(np.ptp(np.linalg.norm(points[corners], axis=2)) < _ROUND[1])


def _is_scatter(heights: Floats) -> bool:
    """Return whether offsets are rounding, which differs between a facet's corners where
    topography is smooth.
    """
    return bool(np.ptp(heights, axis=1).mean() > _SCATTER * heights.std())


def straightened(points: Floats, boundary: Boundary, boundaries: NDArray[np.str_]) -> Floats:
    """Return the points, with those that rounding has scattered about a flat boundary moved
    back onto it.
    """
    planes = list(_planes(points, boundary, boundaries))
    if not any(is_rough for *_, is_rough in planes):
        return points
    points = points.copy()
    for _ in range(40):  # a node on two boundaries reaches the line where they meet
        for nodes, normal, offset, _ in planes:
            points[nodes] -= np.outer(points[nodes] @ normal - offset, normal)
    return points


def _planes(
    points: Floats, boundary: Boundary, boundaries: NDArray[np.str_]
) -> Iterator[tuple[Indices, Floats, float, bool]]:
    """Yield the nodes, normal and offset of each flat stretch of boundary, and whether it is
    rough.
    """
    kinks = Kinks.of(points, boundary)
    pairs, angles = kinks.facets, kinks.angles
    smooth = (boundaries[pairs[:, 0]] == boundaries[pairs[:, 1]]) & (angles < CORNER / 4)
    patch = kinks.patches(smooth)
    kinked = set(patch[pairs[smooth & (angles > KINK / 10), 0]].tolist())
    order = np.argsort(patch, kind="stable")
    for index, facets in enumerate(np.split(order, np.cumsum(np.bincount(patch))[:-1])):
        nodes = np.unique(boundary.nodes[facets])
        centre = points[nodes].mean(axis=0)
        x = points[nodes] - centre
        normal = np.linalg.eigh(x.T @ x)[1][:, 0]
        axis = np.eye(len(normal))[np.abs(normal).argmax()]
        if np.abs(x @ axis).max() <= 2 * np.abs(x @ normal).max():
            normal = axis
        gap = np.abs(x @ normal).max()
        if gap > min(_FLAT, 0.02 * np.ptp(x, axis=0).max()):
            continue
        heights = (points[boundary.corners[facets]] - centre) @ normal
        is_rough = index in kinked and len(facets) > 3 and _is_scatter(heights)
        if is_rough or index not in kinked:
            yield nodes, normal, float(centre @ normal), is_rough
