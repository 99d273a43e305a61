"""Lines through space or time, halved until no part of a formula changes much over any piece.

Each part is judged against its own range, so a faint pulse on a strong trend is found as surely as
any other. The bounds come from interval arithmetic, since samples could miss a narrow feature.
"""

import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fem_convect.arrays import Floats, Indices, Mask
from fem_convect.case import formula
from fem_convect.case.intervals import Interval, bounds, knots_within

#: Gives a formula's variables, from the numbers of some lines and the part of the way along each.
type Lines = Callable[[Indices, Floats], Mapping[str, Any]]

# A change of less than this part of a value is no feature. Without it, a ratio that happens to be
# constant would be halved for ever, since its bounds have some width and its range has none.
_FLAT = 1e-2


class Pieces(NamedTuple):
    """Pieces of one `length`, each with its line, its start, and its change over that allowed."""

    line: Indices
    start: Floats
    length: float
    excess: Floats


@dataclass(frozen=True)
class _Term(Interval):
    """Bounds on a term of a formula, which carry those on each of its `parts` with them."""

    parts: tuple[Interval, ...] = ()
    #: Whether it depends on anything but the time.
    has_place: bool = False
    #: Where a factor of time alone is zero, which switches the whole term off.
    is_off: Mask | bool = False

    def __neg__(self) -> "_Term":
        return replace(self, low=-self.high, high=-self.low)

    def __mul__(self, factor: Interval | Floats | float) -> "_Term":
        return _applied("*", self, factor)

    __rmul__ = __mul__


def _applied(name: str, *arguments: Any, with_sums: bool = True) -> _Term:
    """Return the term that a function or an operator makes of its arguments.

    While one factor switches a product off, the others' parts have no bounds and so no features.
    Otherwise the wave in `(abs(time - a) < w) * cos(time / w)` would be followed for the whole run.
    """
    terms = [each for each in arguments if isinstance(each, _Term)]
    found, has_place = bounds(name, *arguments), any(each.has_place for each in terms)
    is_off: Mask | bool = not has_place and (found.low == 0) & (found.high == 0)
    parts = []
    for term in terms:
        others = (each.is_off for each in terms if name == "*" and each is not term)
        is_idle = next(others, False)
        blank, is_off = np.where(is_idle, np.nan, 0.0), is_off | is_idle
        parts += [Interval(each.low + blank, each.high + blank) for each in term.parts]
    if name in ("abs", "min", "max"):
        parts.append(bounds("<", *(*arguments, 0.0)[:2]))
    if name == "data" and "time" in arguments[0].variables:  # a series has a kink at each file
        first, last = knots_within(arguments[0].knots("time"), Interval.of(arguments[-1]))
        parts.append(Interval(np.zeros(first.shape), (last > first).astype(float)))
    if with_sums or name not in "+-":
        parts.append(found)
    if name in "*/" and isinstance(arguments[0], _Term):
        is_off = is_off | arguments[0].is_off
    return _Term(found.low, found.high, tuple(parts), has_place, is_off)


def part_bounds(
    text: str, first: Mapping[str, Any], last: Mapping[str, Any], with_sums: bool = True
) -> tuple[list[Interval], Interval]:
    """Return bounds on each part of a formula between two places, and on the whole of it.

    A kink is given a part of its own, which is the comparison that decides its side.
    """
    spans = {
        name: _Term(np.minimum(v, last[name]), np.maximum(v, last[name]), has_place=name != "time")
        for name, v in first.items()
    }
    library = {n: functools.partial(_applied, n, with_sums=with_sums) for n in formula.NUMPY}
    whole = formula.evaluate(text, spans, library)
    return [*whole.parts] if isinstance(whole, _Term) else [], Interval.of(whole)


def halvings(
    text: str, lines: Lines, count: int, change: float, pieces: int = 1, with_sums: bool = True
) -> Iterator[Pieces]:
    """Yield ever shorter pieces of `count` lines, each of which starts as so many `pieces`.

    A piece is halved if a part of the formula changes across it by more than `change` of that
    part's range. One with a jump always does, so the caller must stop at some length.
    """
    line, index = np.divmod(np.arange(count * pieces), pieces)
    length, lows, highs = 1 / pieces, np.array(np.inf), np.array(-np.inf)

    def table(first: Mapping[str, Any], last: Mapping[str, Any]) -> Floats:
        parts = part_bounds(text, first, last, with_sums)[0]
        rows = [np.broadcast_to(end, line.shape) for each in parts for end in (each.low, each.high)]
        return np.moveaxis(np.reshape(rows, (len(parts), 2, len(line))), 1, 0)

    while len(line):
        ends = lines(line, index * length), lines(line, (index + 1) * length)
        for met in (table(end, end)[0].T for end in ends):
            lows, highs = np.fmin(lows, np.fmin.reduce(met)), np.fmax(highs, np.fmax.reduce(met))
        low, high = table(*ends)
        scale = (highs - lows)[:, None] + _FLAT * np.minimum(np.abs(low), np.abs(high))
        excess = np.fmax.reduce((high - low) / (change * scale + 1e-150), initial=0.0)
        yield Pieces(line, index * length, length, excess)
        line, index = np.repeat(line[excess > 1], 2), 2 * np.repeat(index[excess > 1], 2)
        index[1::2], length = index[1::2] + 1, length / 2
