"""A formula of place that may jump, and where it does. Nothing here samples a jump."""

import operator
from collections.abc import Iterable
from typing import Any

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import formula
from fem_convect.model.geometry import Geometry
from fem_convect.model.material import place_of

_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_HALVINGS, _MOST_JUMPS = 36, 4
# An interface is level if this part of the columns has it, within this range of heights.
_LEVEL_SHARE, _LEVEL_RANGE = 0.25, 0.06
_HEIGHTS = 400


class Formula:
    """A number, or a formula, at the points of one domain."""

    def __init__(self, given: float | str, geometry: Geometry) -> None:
        self._text, self._geometry = str(given), geometry
        self.has_jumps = formula.compares(given)

    def __call__(self, x: Floats, library: formula.Library = formula.NUMPY) -> Floats:
        x = self._geometry.wrapped(x)
        place = place_of(np.moveaxis(x, -1, 0), self._geometry.height(x))
        return np.broadcast_to(formula.evaluate(self._text, place, library), x.shape[:-1])

    def sides(self, x: Floats) -> Floats:
        """A number that differs between two points if any comparison does."""
        marks, weights = np.zeros(x.shape[:-1]), iter(np.sqrt(np.arange(2, 2000)) % 1 + np.pi)

        def noting(comparison: Any) -> Any:
            def compared(a: Any, b: Any) -> Any:
                holds = np.asarray(comparison(a, b), dtype=float)
                np.add(marks, next(weights) * holds, out=marks)
                return holds

            return compared

        self(x, {**formula.NUMPY, **{name: noting(each) for name, each in _COMPARISONS.items()}})
        return marks

    def beyond_jump(self, first: Floats, last: Floats) -> Floats:
        """On each line, the part of the way that is just beyond a jump from its first side."""
        side, low, step = self.sides(first), np.zeros(len(first)), 1.0
        for _ in range(_HALVINGS):
            step /= 2
            low += step * (self.sides(first + (low + step)[:, None] * (last - first)) == side)
        return low + step

    def means(self, first: Floats, last: Floats) -> Floats:
        """Along short lines, stretch by stretch between the jumps."""
        means, left, first = np.zeros(len(first)), np.ones(len(first)), first.copy()
        for _ in range(_MOST_JUMPS):
            if not len(cut := np.flatnonzero(self.sides(first) != self.sides(last))):
                break
            part = self.beyond_jump(first[cut], last[cut])
            stretch = part[:, None] * (last[cut] - first[cut])
            means[cut] += left[cut] * part * self(first[cut] + stretch / 2)
            first[cut], left[cut] = first[cut] + stretch, left[cut] * (1 - part)
        return means + left * self((first + last) / 2)


def level_interfaces(formulas: Iterable[Formula], bottom: Floats, top: Floats) -> tuple[float, ...]:
    """The mean heights of those that are nearly level, from columns between these points."""
    heights, found = np.linspace(1e-9, 1 - 1e-9, _HEIGHTS), [np.zeros(0)]
    x = bottom[:, None] + heights[:, None] * (top - bottom)[:, None]
    for each in formulas:
        column, below = np.nonzero((np.diff(each.sides(x)) != 0) & (np.diff(each(x)) != 0))
        part = each.beyond_jump(x[column, below], x[column, below + 1])
        found.append(heights[below] + part * (heights[1] - heights[0]))
    jumps = np.sort(np.concatenate(found))
    groups = np.split(jumps, 1 + np.flatnonzero(np.diff(jumps) > 3 / _HEIGHTS))
    return tuple(
        round(float(group.mean()), 9)
        for group in groups
        if len(group) >= _LEVEL_SHARE * len(bottom) and np.ptp(group) < _LEVEL_RANGE
    )
