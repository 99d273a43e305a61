"""Pairing the opposite sides of a mesh file node by node, as Gmsh's `Periodic` makes them."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import scipy

from fem_convect.arrays import Floats, Indices
from fem_convect.case.meshes.boundary_names import Regions
from fem_convect.case.meshes.shapes import Block
from fem_convect.errors import CaseError

# How near two points must come, in depths, to be the same.
_SAME = 1e-6
# The most of a period that one cell may span. With fewer than three, two would share all corners.
_WIDEST = 0.34


@dataclass(frozen=True)
class Joints:
    """How periodic sides are joined.

    `first` is the point that stands for each point, and `boundaries` leaves out the joined sides.
    """

    periods: Floats
    first: Indices
    boundaries: Regions
    #: Whether some sides have no partner.
    has_sides: bool


def images(points: Floats, period: Floats) -> Indices:
    """Return two rows of point numbers. Each in the second is one period beyond its partner."""
    gaps, partners = scipy.spatial.KDTree(points).query(points - period, distance_upper_bound=_SAME)
    return np.array([partners[np.isfinite(gaps)], np.flatnonzero(np.isfinite(gaps))])


def periods_of(bottom: Floats) -> Floats:
    """Return as rows the only periods that a layer could have, given the points of its bottom."""
    return np.diag(np.ptp(bottom, axis=0))[:-1]


def paired_axes(shifts: Floats, periods: Floats) -> tuple[int, ...] | None:
    """Return the axes along which a file pairs its sides, or None if it pairs them otherwise.

    A top that is paired with the bottom has only been meshed like it.
    """
    lateral = np.abs(shifts[~(np.abs(shifts[:, :-1]) < _SAME).all(axis=1)])
    is_along = (np.abs(lateral[:, None] - periods) < _SAME).all(axis=2)
    is_made_of = ((np.abs(lateral - periods.sum(axis=0)) < _SAME) | (lateral < _SAME)).all(axis=1)
    return tuple(np.flatnonzero(is_along.any(axis=0)).tolist()) if is_made_of.all() else None


def joints_of(
    points: Floats, cells: Block, boundaries: Regions, axes: Collection[int] = ()
) -> Joints:
    """Join the sides along these axes, or if none is given along every axis where they match."""
    corners, names = (np.array(column) for column in zip(*boundaries.pairs(), strict=True))
    first, is_boundary, periods = np.arange(len(points)), np.ones(len(names), dtype=bool), []
    for axis, period in enumerate(periods_of(points[corners[names == "bottom"].ravel()])):
        if axes and axis not in axes:
            continue
        pairs, partners = images(points, period), np.arange(len(points))
        partners[pairs[1]] = pairs[0]
        near, far = (np.isin(corners, each).all(axis=1) & (names == "sides") for each in pairs)
        moved = {*map(tuple, np.sort(partners[corners[far]]).tolist())}
        if not far.any() or moved != {*map(tuple, corners[near].tolist())}:
            continue
        if np.ptp(points[cells.nodes][..., axis], axis=1).max() > _WIDEST * period[axis]:
            raise CaseError("it needs at least three cells between its periodic sides.")
        first = partners[first]
        is_boundary &= ~(far | near)
        periods.append(period)
    has_sides = bool((names[is_boundary] == "sides").any())
    if len(periods) < max(len(axes), 1) or (has_sides and len(periods) == points.shape[1] - 1):
        raise CaseError(
            "boundaries.sides is periodic, but the nodes of its sides are not the same once moved "
            "along x or y. In Gmsh, pair them with Periodic and Translate."
        )
    return Joints(
        np.array(periods),
        first,
        Regions(first[corners[is_boundary]], names[is_boundary]),
        has_sides,
    )
