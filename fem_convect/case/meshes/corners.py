"""Which kinks of a boundary are true corners, and which come of cutting a curve into facets."""

from dataclasses import dataclass

import numpy as np
import scipy

from fem_convect.arrays import Floats, Indices, Mask
from fem_convect.case.meshes.boundary import Boundary, normals_of
from fem_convect.case.meshes.repairs import components
from fem_convect.case.meshes.shapes import labels

#: In radians: a kink that brakes the flow by about 1e-5, and one that is always a corner.
KINK, CORNER = 2e-3, np.radians(50)
# Beside a kink of a curve, the boundary turns the same way by at least this part of it. That holds
# for a wave with five facets or more.
_SUPPORT = 1 / 3
# Below this part the boundary is straight. A curve leaves it with a kink that the next exceeds so
# much.
_STRAIGHT, _GROWTH = 0.02, 1.1
# So many flat stretches, which meet at less than this angle, stand for a curve. Topography that is
# drawn with straight lines between its points gives them.
_MANY, _MILD = 7, np.radians(25)


@dataclass(frozen=True)
class Kinks:
    """Where the facets of a boundary meet: at points in 2-D, and along edges in 3-D.

    Each kink has a pair of `facets`, the `points` that they share, and the angle between them.
    """

    facets: Indices
    points: Indices
    angles: Floats
    #: The outward unit normal of each facet.
    normals: Floats

    @staticmethod
    def of(points: Floats, boundary: Boundary) -> "Kinks":
        """Find the kinks of a boundary whose points are at these positions."""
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
        return Kinks(pairs, ridges[met[:, 0]], 2 * np.arcsin(np.minimum(chords / 2, 1)), normals)

    def patches(self, joining: Mask) -> Indices:
        """Number the stretches of boundary that these kinks hold together, and return each
        facet's.
        """
        return components(len(self.normals), self.facets[joining])


def within(count: int, pairs: Indices, steps: int) -> "scipy.sparse.csr_array":
    """Return the matrix that marks which of so many things are within some steps along pairs."""
    links = scipy.sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
    links = links + links.T + scipy.sparse.eye_array(count)
    return scipy.sparse.csr_array(scipy.sparse.linalg.matrix_power(links, steps))


def true_corners(points: Floats, boundary: Boundary, kinks: Kinks) -> Mask:
    """Mark the kinks that are steep, or that stand out from how the boundary turns on either
    side.
    """
    is_corner = kinks.angles > CORNER
    is_corner |= _between_planes(boundary, kinks)
    while len(asked := np.flatnonzero(~is_corner & (kinks.angles > KINK))):
        turns = _turns_beside(points, boundary, kinks, asked, ~is_corner, 1)[0]
        # With a boundary on one side only, an inflection there would pass for a straight stretch.
        is_last = np.isnan(turns).any(axis=0)
        turns[:, is_last] = _turns_beside(points, boundary, kinks, asked[is_last], ~is_corner, 2)[1]
        most, least = np.fmax(*turns), np.fmin(*turns)
        stands_out = ~(most >= _SUPPORT) | ((np.abs(least) < _STRAIGHT) & (most < _GROWTH))
        if not stands_out.any():
            break
        is_corner[asked[stands_out]] = True
    # Uneven triangles give a smooth surface stray kinks, of either sense. Those have no calm side,
    # or do not part one face from another.
    while len(asked := np.flatnonzero(is_corner & (kinks.angles < _MILD))):
        one, other = kinks.patches(~is_corner)[kinks.facets[asked]].T
        calmest = np.fmin(*_turns_beside(points, boundary, kinks, asked, ~is_corner, 1)[1])
        if not (is_stray := (one == other) | (calmest >= _SUPPORT)).any():
            break
        is_corner[asked[is_stray]] = False
    return np.asarray(is_corner)


def _between_planes(boundary: Boundary, kinks: Kinks) -> Mask:
    """Mark the kinks between two flat stretches that each surround some point."""
    is_bent, corners = kinks.angles > KINK / 10, boundary.corners
    patch, is_inner = kinks.patches(~is_bent), ~np.isin(corners, kinks.points[is_bent])
    is_plane = np.isin(patch, patch[is_inner.any(axis=1)])
    return np.asarray(is_plane[kinks.facets].all(axis=1) & (kinks.angles > KINK))


def _turns_beside(
    points: Floats, boundary: Boundary, kinks: Kinks, asked: Indices, is_smooth: Mask, steps: int
) -> Floats:
    """Return how far the boundary turns within some steps on each side of some kinks, over their
    own angle: first in the same sense, and then in any.

    It is NaN where a corner ends the boundary at once.
    """
    centres, normals = points[boundary.corners].mean(axis=1), kinks.normals
    steps *= 2 if boundary.corners.shape[1] == 3 else 1  # two triangles make one step of a grid
    near, turns = within(len(normals), kinks.facets[is_smooth], steps), []
    ends = points[kinks.points[asked]]
    along = ends[:, -1] - ends[:, 0]
    along /= np.linalg.norm(along, axis=1, keepdims=True) + 1e-300
    for own, other in (kinks.facets[asked].T, kinks.facets[asked].T[::-1]):
        away, jump = centres[own] - ends[:, 0], normals[own] - normals[other]
        away -= along * np.vecdot(away, along)[:, None]
        kink, facet = near[own].nonzero()
        is_beyond = np.vecdot(centres[facet] - centres[own[kink]] - away[kink] / 2, away[kink]) > 0
        kink, facet = kink[is_beyond], facet[is_beyond]
        size, further = np.linalg.norm(jump, axis=1), normals[facet] - normals[own[kink]]
        senses = [np.vecdot(further, jump[kink]) / size[kink], np.linalg.norm(further, axis=1)]
        np.fmax.at(most := np.full((len(asked), 2), np.nan), kink, np.column_stack(senses))
        turns.append(most.T / size)
    return np.stack(turns, axis=1)


def of_coarse_curves(kinks: Kinks, is_corner: Mask) -> Mask:
    """Mark the corners of a polygon that stands for a curve, though its sides have many facets."""
    is_mild = is_corner & (kinks.angles < _MILD)
    side, region = kinks.patches(~is_corner), kinks.patches(~is_corner | is_mild)
    sides = np.bincount(region[np.unique(side, return_index=True)[1]])
    return np.asarray(is_mild & (sides[region[kinks.facets[:, 0]]] >= _MANY))
