"""Pairing the opposite sides of a mesh file node by node, as Gmsh's `Periodic` makes them."""

from dataclasses import dataclass

import numpy as np
import scipy

from fem_convect.arrays import Floats, Indices
from fem_convect.case.meshes.shapes import Block
from fem_convect.case.meshes.walls import Walls
from fem_convect.errors import CaseError

# How near two points must come, in depths, to be the same.
_SAME = 1e-6


@dataclass(frozen=True)
class Joints:
    """`first` is the point that stands for each. `walls` is by those, less the joined sides."""

    periods: Floats
    first: Indices
    walls: Walls
    #: Whether some sides have no partner.
    has_sides: bool


def joints_of(points: Floats, cells: Block, walls: Walls) -> Joints:
    """Along each level axis, the period is the length of the bottom."""
    corners, names = (np.array(column) for column in zip(*walls.pairs(), strict=True))
    first, is_wall, periods = np.arange(len(points)), np.ones(len(names), dtype=bool), []
    tree, lengths = (
        scipy.spatial.KDTree(points),
        np.ptp(points[corners[names == "bottom"].ravel()], axis=0),
    )
    for axis, period in enumerate(np.diag(lengths)[:-1]):
        gaps, partners = tree.query(points - period, distance_upper_bound=_SAME)
        is_far, is_near = np.isfinite(gaps), np.zeros(len(points), dtype=bool)
        is_near[partners[is_far]] = True
        far, near = (each[corners].all(axis=1) & (names == "sides") for each in (is_far, is_near))
        images = {*map(tuple, np.sort(partners[corners[far]]).tolist())}
        if not far.any() or images != {*map(tuple, corners[near].tolist())}:
            continue
        if np.ptp(points[cells.nodes][..., axis], axis=1).max() > 0.34 * lengths[axis]:
            raise CaseError("it needs at least three cells between its periodic sides.")
        first = np.where(is_far, partners, np.arange(len(points)))[first]
        is_wall &= ~(far | near)
        periods.append(period)
    has_sides = bool((names[is_wall] == "sides").any())
    if not periods or (has_sides and len(periods) == points.shape[1] - 1):
        raise CaseError(
            "boundaries.sides is periodic, but the nodes of its sides are not the same once moved "
            "along x or y. In Gmsh, pair them with Periodic and Translate."
        )
    return Joints(
        np.array(periods), first, Walls(first[corners[is_wall]], names[is_wall]), has_sides
    )
