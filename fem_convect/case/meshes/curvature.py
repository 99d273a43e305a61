"""What shape each wall was meant to have. Lengths here are in depths.

Free slip holds the velocity along each facet, so every kink between two facets acts as a brake. A
polygon that stands for a curve then converges to the wrong answer, at any degree.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from fem_convect.arrays import Floats, Indices, Mask
from fem_convect.case.meshes.boundary import Boundary, normals_of, shortest_edges
from fem_convect.case.meshes.mending import components
from fem_convect.case.meshes.shapes import labels

# How far the radius of a round wall may vary, by the order of the cells. Three digits give 0.007,
# but second order is accurate on the wall as it stands, and needs less allowance.
_ROUND = {1: 1e-2, 2: 1e-3}
# The steepest slope from a sphere that rounding explains.
_ROUND_SLOPE = 0.05
# How far rounding may have moved a node off a plane.
_FLAT = 2e-3
# In radians: a kink that brakes the flow by about 1e-5, and one that is a corner of the domain.
_KINK, _CORNER = 2e-3, np.radians(50)


def unroundness(points: Floats, corners: Indices, order: int) -> float | None:
    """How far a wall's radius varies, if it passes for a circle or sphere round the origin."""
    x = points[corners]
    radii = np.linalg.norm(x, axis=2)
    spread, normals = float(np.ptp(radii)), normals_of(x)
    is_flat = np.abs(normals @ normals[0]).min() > np.cos(_KINK)
    is_steep = (np.ptp(radii, axis=1) > _ROUND_SLOPE * shortest_edges(x)).any()
    is_round = spread < 1e-6 or (spread < _ROUND[order] and not is_flat and not is_steep)
    return spread if is_round else None


def _kinks(points: Floats, boundary: Boundary) -> tuple[Indices, Indices, Floats]:
    """Pairs of neighbouring facets, the points that each pair shares, and the angle between."""
    corners = boundary.corners
    normals = normals_of(points[corners])
    normals *= np.sign((normals * boundary.normals).sum(axis=1, keepdims=True))
    ends = [corners, np.roll(corners, 1, axis=1)][: points.shape[1] - 1]
    ridges = np.stack(ends, axis=-1).reshape(corners.size, -1)
    label = labels(ridges)
    order = np.argsort(label, kind="stable")
    met = np.column_stack([order[:-1], order[1:]])[np.diff(label[order]) == 0]
    pairs = met // corners.shape[1]
    chords = np.linalg.norm(normals[pairs[:, 0]] - normals[pairs[:, 1]], axis=1)
    return pairs, ridges[met[:, 0]], 2 * np.arcsin(np.minimum(chords / 2, 1))


def faceted(points: Floats, boundary: Boundary, wall: Mask) -> bool:
    """Whether a wall is a curve made of straight facets: several have mild kinks all round."""
    pairs, ridges, angles = _kinks(points, boundary)
    bent = ridges[wall[pairs].all(axis=1) & (angles > _KINK) & (angles < _CORNER)]
    x, count = points[boundary.nodes], boundary.corners.shape[1]
    is_straight = np.ones(len(x), dtype=bool)
    if x.shape[1] > count:  # the further nodes of a straight facet have the corners' mean
        bulge = np.linalg.norm(x.mean(axis=1) - x[:, :count].mean(axis=1), axis=1)
        is_straight = bulge < _KINK / 100 * shortest_edges(points[boundary.corners])
    return int((wall & is_straight & np.isin(boundary.corners, bent).all(axis=1)).sum()) > 1


def straightened(points: Floats, boundary: Boundary, walls: NDArray[np.str_]) -> Floats:
    """The points, with those that rounding has scattered about a flat wall moved back onto it."""
    planes = list(_planes(points, boundary, walls))
    if not any(is_rough for *_, is_rough in planes):
        return points
    points = points.copy()
    for _ in range(40):  # a node on two walls reaches the line where they meet
        for nodes, normal, offset, _ in planes:
            points[nodes] -= np.outer(points[nodes] @ normal - offset, normal)
    return points


def _planes(
    points: Floats, boundary: Boundary, walls: NDArray[np.str_]
) -> Iterator[tuple[Indices, Floats, float, bool]]:
    """The nodes, normal and offset of each flat stretch of wall, and whether it is rough."""
    pairs, _, angles = _kinks(points, boundary)
    smooth = (walls[pairs[:, 0]] == walls[pairs[:, 1]]) & (angles < _CORNER / 4)
    patch = components(len(walls), pairs[smooth])
    kinked = set(patch[pairs[smooth & (angles > _KINK / 10), 0]].tolist())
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
        # Rounding differs from one node to the next, where topography varies smoothly.
        is_scatter = np.ptp(heights, axis=1).mean() > 0.7 * heights.std()
        is_rough = index in kinked and len(facets) > 3 and bool(is_scatter)
        if is_rough or index not in kinked:
            yield nodes, normal, float(centre @ normal), is_rough
