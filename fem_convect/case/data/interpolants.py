"""The interpolant that suits a file's samples: a grid, layers of points, or scattered points."""

import math
from collections.abc import Sequence

import numpy as np

from fem_convect.arrays import Floats, Indices
from fem_convect.case.data import axes
from fem_convect.case.data.axes import ANGLES, Coordinate
from fem_convect.case.data.grids import Grid
from fem_convect.case.data.samples import Interpolant, Samples
from fem_convect.case.data.stacks import Stack

# Rows that fill at least this part of a grid are that grid, with values missing.
_FILLED = 0.6
# Points are in layers if there are at least so many to each of their depths or times.
_IN_A_LAYER = 10
# Angles that a program has computed for one line of a grid differ by less than this, in degrees.
_ROUNDING = 1e-6


def interpolant(samples: Samples, missing: float | str | None, is_nearest: bool) -> Interpolant:
    """Return the interpolant of some samples. Raises ValueError."""
    coordinates, values = samples.coordinates, samples.values
    if not samples.is_grid and len(coordinates) == 1:
        _check_profile(coordinates[0])
    if samples.is_grid or len(coordinates) == 1:
        return Grid(coordinates, values, missing, is_nearest)
    coordinates, values = _without_repeats(coordinates, values)
    if found := _as_grid(coordinates, values):
        return Grid(*found, missing, is_nearest)
    for word, along, _ in coordinates:
        levels = np.unique(along)
        is_vertical = word in ("time", "z", *axes.LEVELS) and len(coordinates) > 2
        if is_vertical and len(along) >= _IN_A_LAYER * len(levels):
            others = [each for each in coordinates if each.word != word]
            layers = (
                Samples([c._replace(values=c.values[rows]) for c in others], values[:, rows], False)
                for rows in (along == level for level in levels)
            )
            return Stack(word, levels, [interpolant(each, missing, is_nearest) for each in layers])
    if len(coordinates) > 3:
        raise ValueError("its points are scattered in time. Give them at a few common times.")
    from fem_convect.case.data.scattered import Scattered

    return Scattered(coordinates, values, missing, is_nearest)


def in_series(times: Floats, layers: Sequence[Interpolant]) -> Interpolant:
    """Return the interpolant that is linear in time between those of some files."""
    return Grid.stacked("time", times, layers) or Stack("time", times, layers)


def _check_profile(coordinate: Coordinate) -> None:
    """Refuse a coordinate that comes again, other than at the two sides of a jump."""
    word, along, is_si = coordinate
    values, first, counts = np.unique(along, return_index=True, return_counts=True)
    is_jump = (counts == 2) & (np.append(along, np.nan)[first + 1] == values)
    for value in values[(counts > 1) & ~is_jump][:1]:
        raise ValueError(
            f"it has several rows at {word} {axes.shown(word, value, value, is_si)}. If other "
            "columns are coordinates too, name them all with `axes`."
        )


def _without_repeats(
    coordinates: Sequence[Coordinate], values: Floats
) -> tuple[list[Coordinate], Floats]:
    """Keep one of the rows that give the same point. Raises ValueError if they disagree."""
    order = np.lexsort([each.values for each in coordinates])
    is_repeat = np.all([np.diff(each.values[order]) == 0 for each in coordinates], axis=0)
    first, second = order[:-1][is_repeat], order[1:][is_repeat]
    size = np.abs(values[np.isfinite(values)]).max(initial=0)
    is_same = np.isclose(values[:, first], values[:, second], 0, 1e-3 * size, equal_nan=True)
    if len(rows := first[~is_same.all(axis=0)]):
        at = (f"{w} {axes.shown(w, v[rows[0]], v[rows[0]], si)}" for w, v, si in coordinates)
        raise ValueError(
            f"it has two different values at {', '.join(at)}. If another column is a coordinate "
            "too, say so with `axes`. For a jump, part its two sides by a hair."
        )
    kept = np.delete(np.arange(len(order)), second)
    return [each._replace(values=each.values[kept]) for each in coordinates], values[:, kept]


def _lines(coordinate: Coordinate) -> tuple[Floats, Indices]:
    """Return the different values of a coordinate, and which of them each point has."""
    values, indices = np.unique(coordinate.values, return_inverse=True)
    is_new = np.append(True, np.diff(values) > _ROUNDING * (coordinate.word in ANGLES))
    return values[is_new], (np.cumsum(is_new) - 1)[indices]


def _as_grid(
    coordinates: Sequence[Coordinate], values: Floats
) -> tuple[list[Coordinate], Floats] | None:
    """Return the grid that some points fill, in whatever order they come, if there is one."""
    found = [_lines(each) for each in coordinates]
    shape, words = [len(knots) for knots, _ in found], [each.word for each in coordinates]
    if values.shape[1] < _FILLED * math.prod(shape):
        return None
    grid = np.full((len(values), *shape), np.nan)
    grid.reshape(len(values), -1)[:, np.ravel_multi_index([i for _, i in found], shape)] = values
    if {*ANGLES} <= {*words}:  # a pole may be given at one longitude only
        around, across = (words.index(word) for word in ANGLES)
        rings = np.moveaxis(grid, (1 + across, 1 + around), (0, 1))
        if np.ptp(found[around][0]) > 360 - _ROUNDING > np.ptp(found[around][0]) - 2 * _ROUNDING:
            seam = rings[:, [0, -1]]  # of which each point may be given on either side
            rings[:, [0, -1]] = np.where(np.isnan(seam), seam[:, ::-1], seam)
        for row in np.flatnonzero(np.abs(found[across][0]) > 90 - _ROUNDING):
            rings[row] = np.where(np.isnan(rings[row]), np.fmax.reduce(rings[row]), rings[row])
    pairs = zip(coordinates, found, strict=True)
    return [each._replace(values=knots) for each, (knots, _) in pairs], grid
