"""The jumps, kinks and narrow features of a formula of time, found before any step is made.

The span of the run is halved until no part of the formula changes by much over any piece. Each part
is judged against its own range, so a faint pulse on a strong trend is found as surely as any other.
A piece that still changes when it is as short as rounding allows holds a jump.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fem_convect.arrays import Floats, Indices
from fem_convect.case import formula
from fem_convect.case.intervals import Interval, bounds

#: Times that differ by less than this part of the run's length count as one instant.
INSTANT = 1e-13
# The part of its range by which a formula may change in one piece, and so in one time step. That
# gives a sine wave 31 steps, and a Gaussian pulse about 40.
_CHANGE = 0.1
# A change of less than this part of a value is no feature. Without it, a ratio that happens to be
# constant would be halved for ever, since its bounds have some width and its range has none.
_FLAT = 1e-2
# A pulse that is shorter than this part of the run cannot be timed to four digits, and is refused.
_SHORTEST_PULSE = 1e-9
_FIRST_PIECES, _MOST_PIECES = 16, 4_000_000


def just_before(time: float, end: float | None) -> float:
    """The time at which formulas are read for a step that ends at `time`.

    It is earlier by more than any rounding error, so a step that ends on a jump does not feel it.
    """
    return max(0.0, time - 2 * INSTANT * (end or 0.0))


class Features(NamedTuple):
    """What a formula does in time.

    A row of `breaks` holds the time of a jump or a kink, and a time at which it is surely over. A
    row of `spans` holds the start and the end of a piece, and the longest step that follows it.
    """

    breaks: Floats
    spans: Floats


def _parts(text: str, place: Mapping[str, Floats], start: Floats, end: Floats) -> list[Interval]:
    """Bounds on each part of a formula between these times, with the whole formula last.

    A kink is given a part of its own, which is the comparison that decides its side.
    """
    parts = []

    def noted(name: str, *arguments: Any) -> Interval:
        if name in ("abs", "min", "max"):
            parts.append(bounds("<", *(*arguments, 0.0)[:2]))
        found = bounds(name, *arguments)
        if name not in "+-":  # a sum has no feature that its terms lack
            parts.append(found)
        return found

    library = {name: functools.partial(noted, name) for name in formula.NUMPY}
    whole = formula.evaluate(text, {**place, "time": Interval(start, end)}, library)
    return [*parts, Interval.of(whole)]


def telling_points(text: str, place: Mapping[str, Floats], end: float, count: int) -> Indices:
    """A few of the points, spread from where the formula can change most to where it can least."""
    whole, size = _parts(text, place, np.zeros(1), np.full(1, end))[-1], len(place["depth"])
    swing = np.nan_to_num(np.broadcast_to(whole.high - whole.low, size))
    order = np.argsort(-swing, kind="stable")[: max(1, np.count_nonzero(swing))]
    return np.unique(order[np.linspace(0, len(order) - 1, count).astype(int)])


def features(text: str, place: Mapping[str, Floats], end: float) -> Features:
    """The features at any of these points, up to `end`. Raises ValueError past the limits."""
    point, first = np.divmod(np.arange(len(place["depth"]) * _FIRST_PIECES), _FIRST_PIECES)
    width, breaks, spans, count = end / _FIRST_PIECES, np.zeros((0, 2)), [], 0
    seen: list[Interval] = []
    while len(point):
        if (count := count + len(point)) > _MOST_PIECES:
            raise ValueError("changes too often in time for any run to follow it.")
        here, start, stop = {k: v[point] for k, v in place.items()}, first * width, first + 1.0
        stop *= width
        for time in (start, stop):
            seen = _widened(seen, _parts(text, here, time, time)[:-1])
        change = np.zeros(len(point))
        for part, known in zip(_parts(text, here, start, stop), seen, strict=False):
            scale = known.high - known.low + _FLAT * np.minimum(abs(part.low), abs(part.high))
            change = np.fmax(change, (part.high - part.low) / (_CHANGE * scale + 1e-150))
        is_followed = (change > 0) & (change <= 1)
        longest = width / np.maximum(change[is_followed], width / end)
        spans.append(np.column_stack([start[is_followed], stop[is_followed], longest]))
        if width < INSTANT * end:
            is_break = change > 1
            _refuse_flashes(text, {k: v[is_break] for k, v in here.items()}, stop[is_break], end)
            breaks = np.column_stack([start, stop + 4 * INSTANT * end])[is_break]
            break
        point, first = np.repeat(point[change > 1], 2), 2 * np.repeat(first[change > 1], 2)
        first[1::2], width = first[1::2] + 1, width / 2
    return Features(breaks, np.vstack(spans))


def _refuse_flashes(text: str, place: Mapping[str, Floats], times: Floats, end: float) -> None:
    """Raise ValueError if the formula leaves its course beside a break, and at once returns."""
    offsets = end * np.geomspace(_SHORTEST_PULSE, 1e-17, 160)
    probes = np.concatenate([times - offsets[:, None], times + offsets[::-1, None]])
    values = np.broadcast_to(formula.evaluate(text, {**place, "time": probes}), probes.shape)
    low, high = np.sort(values[[0, -1]], axis=0)
    beyond = np.fmax(values - high, low - values) > 2 * np.fmax(abs(low), abs(high))
    # One probe may fall on the very instant of a jump, where both of its sides can be off or on.
    if len(when := times[(beyond & (probes != np.roll(probes, 1, axis=0))).sum(axis=0) > 1]):
        raise ValueError(
            f"has a pulse at t = {when[0]:.6g} that lasts under {_SHORTEST_PULSE:g} of the run, "
            "which no step can follow. Spread the same amount over a longer time."
        )


def _widened(seen: list[Interval], parts: list[Interval]) -> list[Interval]:
    """The range of each part, over all the values that have been met."""
    lows = [np.fmin.reduce(np.ravel(part.low)) for part in parts]
    highs = [np.fmax.reduce(np.ravel(part.high)) for part in parts]
    if seen:
        lows = [np.fmin(low, old.low) for low, old in zip(lows, seen, strict=True)]
        highs = [np.fmax(high, old.high) for high, old in zip(highs, seen, strict=True)]
    return [*map(Interval, lows, highs)]
