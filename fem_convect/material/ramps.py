"""Thin layers across which a property changes steeply, to which a mesh can be fitted."""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.material.depth_tables import KEPT_POWERS, DepthTable

# A property is steep where it changes e-fold, or by its own size, within this part of the depth.
# That is about a cell of the finest mesh that a smooth model needs.
_STEEP = 0.025
# Steep stretches that are closer than this are one ramp.
_NEAR = 0.01
# One that is wider is the mesh's own scale, and one that changes less is not worth any cells.
_WIDEST, _FAINTEST = 0.15, 0.1
# A ramp takes in its tails, by up to this part of its width, while its slope falls smoothly.
_TAILS, _KINK = 0.75, 10
# One that is thinner is a jump. Two jumps close together are the ends of a ramp.
_JUMP = 1e-9
# A ramp is sampled at so many depths, and described by so many parts.
_SAMPLES, _PARTS = 2000, 24


class Ramp(tuple[float, ...]):
    """Heights from the bottom of a ramp to its top, between which it needs equally many cells."""

    @property
    def width(self) -> float:
        """The thickness of the ramp."""
        return self[-1] - self[0]

    @property
    def middle(self) -> float:
        """The height with half of the ramp on each side."""
        return self[len(self) // 2]


def ramps_in(table: DepthTable) -> list[Ramp]:
    """Return the ramps of a property. A property that is unfit for any model has none."""
    depth, values = table.depth, table.values
    is_positive = table.name in KEPT_POWERS
    if not np.isfinite(values).all() or (is_positive and values.min() <= 0):
        return []
    rises = np.abs(np.diff(np.log(values) if is_positive else values / (abs(values).max() or 1)))
    slopes = rises / np.maximum(np.diff(depth), _JUMP)
    steep = np.flatnonzero((slopes > 1 / _STEEP) & (depth[1:] > 0) & (depth[:-1] < 1))
    gaps = depth[steep[1:]] - depth[steep[:-1] + 1]
    return [
        _divided(table, *_with_tails(depth, slopes, rows[0], rows[-1] + 1))
        for rows in np.split(steep, 1 + np.flatnonzero(gaps > _NEAR))
        if rises[rows].sum() > _FAINTEST and _JUMP < depth[rows[-1] + 1] - depth[rows[0]] < _WIDEST
    ]


def _with_tails(depth: Floats, slopes: Floats, first: int, last: int) -> tuple[float, float]:
    """Return the depths of the ends of a ramp that is steep between these two rows."""
    reach = _TAILS * (depth[last] - depth[first])
    top, bottom = depth[first] - reach, depth[last] + reach
    while first and depth[first - 1] > top and _KINK * slopes[first - 1] > slopes[first]:
        first -= 1
    while (
        last < len(slopes) and depth[last + 1] < bottom and _KINK * slopes[last] > slopes[last - 1]
    ):
        last += 1
    return max(depth[first], 0), min(depth[last], 1)


def _divided(table: DepthTable, top: float, bottom: float) -> Ramp:
    """Half of a ramp's cells are spread evenly, and half go where the property changes."""
    depth = np.linspace(top, bottom, _SAMPLES + 1)
    values = table((depth[1:] + depth[:-1]) / 2)
    rises = np.abs(np.gradient(np.log(values) if table.name in KEPT_POWERS else values))
    # No jump may draw the cells to itself.
    rises = np.minimum(rises, np.sort(rises)[-_SAMPLES // 100])
    need = np.append(0, np.cumsum(1 + rises / (rises.mean() or 1)))
    depths = np.interp(np.linspace(need[-1], 0, _PARTS + 1), need, depth)
    return Ramp((1 - depths).round(9).tolist())


def level_ramps(columns: Sequence[Sequence[Ramp]]) -> list[Ramp]:
    """Return the ramps of some columns that another column has at nearly the same height."""
    return [
        ramp
        for here, there in itertools.permutations(columns, 2)
        for ramp in here
        if any(abs(other.middle - ramp.middle) < ramp.width / 2 for other in there)
    ]


def merged(ramps: Iterable[Ramp]) -> tuple[Ramp, ...]:
    """Return the ramps in order of height, with those that overlap made one."""
    found: list[Ramp] = []
    for each in sorted(ramps):
        if found and each[0] <= found[-1][-1]:
            each = Ramp(sorted({*found.pop(), *each}))
        found.append(each)
    return tuple(found)
