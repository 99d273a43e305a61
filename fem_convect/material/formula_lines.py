"""A formula of place along straight or curved lines, with no layer too thin to be found."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fem_convect.arrays import Floats, Indices
from fem_convect.case import formula
from fem_convect.case.intervals import Interval, bounds
from fem_convect.material.depth_tables import DepthTable

#: The variables of a formula, given the numbers of some lines and the part of the way along each.
type Lines = Callable[[Indices, Floats], Mapping[str, Any]]

# A piece that is this short, and across which a formula still changes, holds a jump.
_SHORTEST = 2.0**-32
# A part of a formula is judged against its own range, or against so much of its size.
_FLAT = 1e-2
# No formula is followed in more pieces than this. What is finer still shows in the error.
_MOST_PIECES = 400_000


def _changes(text: str, first: Mapping[str, Any], last: Mapping[str, Any]) -> list[Interval]:
    """Bounds on each part of a formula between two places. A kink counts as a comparison."""
    parts: list[Interval] = []

    def noting(name: str) -> Callable[..., Interval]:
        def noted(*arguments: Any) -> Interval:
            if name in ("abs", "min", "max"):
                parts.append(bounds("<", *(*arguments, 0.0)[:2]))
            parts.append(bounds(name, *arguments))
            return parts[-1]

        return noted

    spans = {k: Interval(np.minimum(v, last[k]), np.maximum(v, last[k])) for k, v in first.items()}
    formula.evaluate(text, spans, {name: noting(name) for name in formula.NUMPY})
    return parts


def knots_along(text: str, lines: Lines, count: int, change: float) -> tuple[Indices, Floats]:
    """Where to cut lines, for no part of a formula to change by more than so much of its range.

    Each cut is the number of its line, and the part of the way along it.
    """
    line, start, length = np.arange(count), np.zeros(count), 1.0
    cuts, lows, highs = [(line[:0], start[:0])], np.array(np.inf), np.array(-np.inf)

    def table(first: Mapping[str, Any], last: Mapping[str, Any]) -> Floats:
        parts = [(part.low, part.high) for part in _changes(text, first, last)]
        rows = [np.broadcast_to(end, line.shape) for part in parts for end in part]
        return np.reshape(rows, (len(parts), 2, len(line)))

    while len(line) and length > _SHORTEST and sum(len(each) for each, _ in cuts) < _MOST_PIECES:
        ends = lines(line, start), lines(line, start + length)
        for met in (table(end, end)[:, 0] for end in ends):
            lows, highs = (
                np.fmin(lows, np.fmin.reduce(met.T)),
                np.fmax(highs, np.fmax.reduce(met.T)),
            )
        low, high = np.moveaxis(table(*ends), 1, 0)
        scale = (highs - lows)[:, None] + _FLAT * np.minimum(np.abs(low), np.abs(high)) + 1e-150
        is_cut, length = (high - low > change * scale).any(axis=0), length / 2
        cuts.append((line[is_cut], start[is_cut] + length))
        line, start = np.tile(line[is_cut], 2), np.append(start[is_cut], cuts[-1][1])
    return np.concatenate([each for each, _ in cuts]), np.concatenate([each for _, each in cuts])


def values_along(text: str, lines: Lines, line: Indices, along: Floats) -> Floats:
    """The formula at these parts of the way along these lines."""
    return np.array(np.broadcast_to(formula.evaluate(text, lines(line, along)), along.shape))


def _shorter_neighbours(lengths: Floats) -> Floats:
    padded = np.pad(lengths, 1, mode="edge")
    return np.minimum(padded[:-2], padded[2:])


def tabulated(name: str, text: str, place: Callable[[Floats], Mapping[str, Any]]) -> DepthTable:
    """A formula down one column, whose variables at any depths `place` gives."""

    def lines(_: Indices, depth: Floats) -> Mapping[str, Any]:
        return place(depth)

    def exact(depth: Floats) -> Floats:
        return values_along(text, lines, np.zeros(depth.shape, dtype=int), np.clip(depth, 0, 1))

    depth = np.union1d(knots_along(text, lines, 1, 2e-3)[1], np.linspace(0, 1, 65))
    # A tail is too faint to be cut, so pieces must grow gradually away from a layer.
    while len(long := np.flatnonzero(np.diff(depth) > 3 * _shorter_neighbours(np.diff(depth)))):
        depth = np.union1d(depth, (depth[long] + depth[long + 1]) / 2)
    return DepthTable(name, depth, exact(depth), exact)
