"""The jumps, kinks and narrow features of a formula of time, found before any step is made.

The span of the run is halved by `bisection.halvings`. A piece that still changes when it is as
short as rounding allows holds a jump.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fem_convect.arrays import Floats, Indices
from fem_convect.case import formula
from fem_convect.case.bisection import halvings, part_bounds

#: Times that differ by less than this part of the run's length count as one instant.
INSTANT = 1e-13
# The part of its range by which a formula may change in one piece, and so in one time step. That
# gives a sine wave 31 steps, and a Gaussian pulse about 40.
_CHANGE = 0.1
# A pulse that is shorter than this part of the run cannot be timed to four digits, and is refused.
_SHORTEST_PULSE = 1e-9
_FIRST_PIECES, _MOST_PIECES = 16, 4_000_000


def just_before(time: float, end: float | None) -> float:
    """Return the time at which formulas are read for a step that ends at `time`.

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


def telling_points(text: str, place: Mapping[str, Floats], end: float, count: int) -> Indices:
    """Return a few of the points, spread from where the formula changes most to where least."""
    whole = part_bounds(text, {**place, "time": 0.0}, {**place, "time": end})[1]
    swing = np.nan_to_num(np.broadcast_to(whole.high - whole.low, len(place["depth"])))
    order = np.argsort(-swing, kind="stable")[: max(1, np.count_nonzero(swing))]
    return np.unique(order[np.linspace(0, len(order) - 1, count).astype(int)])


def features(text: str, place: Mapping[str, Floats], end: float) -> Features:
    """Return the features at any of these points, up to `end`. Raise ValueError past the limits."""

    def at(points: Indices) -> dict[str, Floats]:
        return {name: values[points] for name, values in place.items()}

    def lines(points: Indices, along: Floats) -> dict[str, Floats]:
        return at(points) | {"time": along * end}

    breaks, spans, count = np.zeros((0, 2)), [], 0
    # A sum has no feature that its terms lack.
    every = halvings(text, lines, len(place["depth"]), _CHANGE, _FIRST_PIECES, with_sums=False)
    for point, along, length, excess in every:
        start, stop = along * end, (along + length) * end
        is_followed, is_halved = (excess > 0) & (excess <= 1), excess > 1
        longest = length * end / np.maximum(excess[is_followed], length)
        spans.append(np.column_stack([start[is_followed], stop[is_followed], longest]))
        if length < INSTANT:
            _refuse_flashes(text, at(point[is_halved]), stop[is_halved], end)
            breaks = np.column_stack([start, stop + 4 * INSTANT * end])[is_halved]
            break
        if (count := count + len(point)) + 2 * is_halved.sum() > _MOST_PIECES:
            raise ValueError("changes too often in time for any run to follow it.")
    return Features(breaks, np.vstack(spans))


def _refuse_flashes(text: str, place: Mapping[str, Floats], times: Floats, end: float) -> None:
    """Raise ValueError if the formula leaves its trend beside a break, and at once returns."""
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
