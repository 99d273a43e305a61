"""A formula of place along straight or curved lines, with no layer too thin to be found."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fem_convect.arrays import Floats, Indices
from fem_convect.case import formula
from fem_convect.case.bisection import Lines, halvings
from fem_convect.material.depth_tables import DepthTable

# A piece that is this short, and across which a formula still changes, holds a jump.
_SHORTEST = 2.0**-32
# No formula is followed in more pieces than this. What is finer still shows in the error.
_MOST_PIECES = 400_000


def knots_along(text: str, lines: Lines, count: int, change: float) -> tuple[Indices, Floats]:
    """Cut lines, so that no part of a formula changes by more than so much of its range in a piece.

    Each cut is the number of its line, and the part of the way along it.
    """
    cuts = [(np.zeros(0, dtype=int), np.zeros(0))]
    for line, start, length, excess in halvings(text, lines, count, change):
        cuts.append((line[excess > 1], start[excess > 1] + length / 2))
        if length / 2 <= _SHORTEST or sum(len(each) for each, _ in cuts) >= _MOST_PIECES:
            break
    return np.concatenate([each for each, _ in cuts]), np.concatenate([each for _, each in cuts])


def values_along(text: str, lines: Lines, line: Indices, along: Floats) -> Floats:
    """Return the formula at these parts of the way along these lines."""
    return np.array(np.broadcast_to(formula.evaluate(text, lines(line, along)), along.shape))


def _shorter_neighbours(lengths: Floats) -> Floats:
    padded = np.pad(lengths, 1, mode="edge")
    return np.minimum(padded[:-2], padded[2:])


def tabulated(name: str, text: str, place: Callable[[Floats], Mapping[str, Any]]) -> DepthTable:
    """Tabulate a formula down one column, whose variables at any depths `place` gives."""

    def lines(_: Indices, depth: Floats) -> Mapping[str, Any]:
        return place(depth)

    def exact(depth: Floats) -> Floats:
        return values_along(text, lines, np.zeros(depth.shape, dtype=int), np.clip(depth, 0, 1))

    depth = np.union1d(knots_along(text, lines, 1, 2e-3)[1], np.linspace(0, 1, 65))
    # A tail is too faint to be cut, so pieces must grow gradually away from a layer.
    while len(long := np.flatnonzero(np.diff(depth) > 3 * _shorter_neighbours(np.diff(depth)))):
        depth = np.union1d(depth, (depth[long] + depth[long + 1]) / 2)
    return DepthTable(name, depth, exact(depth), exact)
