"""Interval arithmetic for formulas: bounds on every value that one takes over a range.

Samples can miss a narrow pulse, and bounds cannot.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_convect.arrays import Floats, Indices, Mask
from fem_convect.case import formula

# This stands for infinity, so that a factor of zero still gives zero.
_HUGE = 1e150
# Data are read at about so many knots at once. Only a long series on a whole boundary has more.
_MOST_KNOTS = 500_000


@dataclass(frozen=True)
class Interval:
    """The least and the greatest values that a quantity may have, element by element."""

    low: Floats
    high: Floats

    @staticmethod
    def of(value: "Interval | Floats | float") -> "Interval":
        """Turn a number or an array into an interval of no width."""
        if isinstance(value, Interval):
            return value
        return Interval(np.asarray(value, dtype=float), np.asarray(value, dtype=float))

    def holds(self, value: float) -> Mask:
        """Return whether the value lies between the bounds, or on one."""
        return np.asarray((self.low <= value) & (value <= self.high))

    def __neg__(self) -> "Interval":
        return Interval(-self.high, -self.low)

    def __mul__(self, factor: "Interval | Floats | float") -> "Interval":
        other = Interval.of(factor)
        return _spanning(*(a * b for a in (self.low, self.high) for b in (other.low, other.high)))

    __rmul__ = __mul__


def _spanning(*values: Floats) -> Interval:
    """Return the interval that spans these values, leaving out NaN, as from the root of a
    negative bound.
    """
    stacked = np.clip(np.broadcast_arrays(*values), -_HUGE, _HUGE)
    return Interval(np.fmin.reduce(stacked), np.fmax.reduce(stacked))


def _monotonic(name: str) -> Callable[..., Interval]:
    """Return the bounds of a function that is monotonic in each argument, which lie at the
    corners.
    """
    function = formula.NUMPY[name]

    def bounded(a: Interval, b: Interval | None = None) -> Interval:
        if b is None:
            return _spanning(function(a.low), function(a.high))
        return _spanning(*(function(p, q) for p in (a.low, a.high) for q in (b.low, b.high)))

    return bounded


def _reaching(bounds: Interval, where: Mask, low: float, high: float) -> Interval:
    """Return the bounds, widened to these values where an extreme or a pole lies between the
    corners.
    """
    ends = (np.where(where, value, bounds.low) for value in (low, high))
    return _spanning(bounds.low, bounds.high, *ends)


def _passes(a: Interval, phase: float, period: float) -> Mask:
    return np.asarray(np.floor((a.high - phase) / period) > np.floor((a.low - phase) / period))


def _wave(name: str, crest: float) -> Callable[[Interval], Interval]:
    def bounded(a: Interval) -> Interval:
        rising = _reaching(_monotonic(name)(a), _passes(a, crest, 2 * np.pi), 1, 1)
        return _reaching(rising, _passes(a, crest + np.pi, 2 * np.pi), -1, -1)

    return bounded


def _power(a: Interval, b: Interval) -> Interval:
    corners, crosses = _monotonic("^")(a, b), (a.low < 0) & (a.high > 0)
    through_zero = _reaching(corners, crosses & (b.low > 0), 0, 0)
    return _reaching(through_zero, crosses & (b.low < 0), -_HUGE, _HUGE)


def _angle(y: Interval, x: Interval) -> Interval:
    is_cut = (x.low < 0) & (y.low < 0) & (y.high >= 0)
    return _reaching(_monotonic("atan2")(y, x), is_cut, -np.pi, np.pi)


def _either(condition: Interval, taken: Interval, otherwise: Interval) -> Interval:
    """Return the bounds of a choice, from those of each side that it may take."""
    may_hold, may_fail = (condition.low != 0) | (condition.high != 0), condition.holds(0)
    sides = (may_hold, taken), (may_fail, otherwise)
    return _spanning(*(np.where(may, end, np.nan) for may, s in sides for end in (s.low, s.high)))


_BOUNDS: dict[str, Callable[..., Interval]] = {name: _monotonic(name) for name in formula.NUMPY} | {
    "sin": _wave("sin", np.pi / 2),
    "cos": _wave("cos", 0.0),
    "tan": lambda a: _reaching(_monotonic("tan")(a), _passes(a, np.pi / 2, np.pi), -_HUGE, _HUGE),
    "cosh": lambda a: _reaching(_monotonic("cosh")(a), a.holds(0), 1, 1),
    "abs": lambda a: _reaching(_monotonic("abs")(a), a.holds(0), 0, 0),
    "/": lambda a, b: _reaching(_monotonic("/")(a, b), (b.low < 0) & (b.high > 0), -_HUGE, _HUGE),
    "^": _power,
    "atan2": _angle,
    "where": _either,
}


def knots_within(knots: Floats, span: Interval) -> tuple[Indices, Indices]:
    """Return the first of some knots above each low bound, and the first above each high one."""
    return np.searchsorted(knots, span.low, "right"), np.searchsorted(knots, span.high, "right")


def _of_data(data: formula.DataFunction, *arguments: Interval | Floats | float) -> Interval:
    """Return the range of data along each of their axes, through the middle of the others.

    That is read at the ends and at every knot between them, so no thin layer is missed.
    """
    spans = [Interval.of(each) for each in arguments]
    ends = np.array(np.broadcast_arrays(*(end for s in spans for end in (s.low, s.high))))
    lows, highs = np.moveaxis(ends.reshape(len(spans), 2, -1), 1, 0)
    middles = (lows + highs) / 2
    least, greatest = np.array([data(*middles)] * 2)
    for axis, variable in enumerate(data.variables):
        if not len(knots := data.knots(variable)) or np.array_equal(lows[axis], highs[axis]):
            continue
        first, last = knots_within(knots, Interval(lows[axis], highs[axis]))
        stride = 1 + (last - first).sum() // _MOST_KNOTS
        owners = np.repeat(np.arange(len(first)), counts := (last - first) // stride + 2)
        steps = np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
        index = np.minimum(first[owners] + stride * steps, last[owners] + 1)
        points, padded = middles[:, owners], np.concatenate([[-np.inf], knots, [np.inf]])
        points[axis] = padded[index].clip(lows[axis, owners], highs[axis, owners])
        np.minimum.at(least, owners, values := data(*points))
        np.maximum.at(greatest, owners, values)
    return Interval(least.reshape(ends.shape[1:]), greatest.reshape(ends.shape[1:]))


def bounds(name: str, *arguments: Any) -> Interval:
    """Return bounds on one of the functions and operators of a formula."""
    if name == "data":
        return _of_data(*arguments)
    return _BOUNDS[name](*map(Interval.of, arguments))
