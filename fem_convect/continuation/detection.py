"""Detection of bifurcations: where test functions change sign in a step, and their zeros.

The test functions of a steady state are the real parts of its eigenvalues, and those of a cycle are
the logarithms of the sizes of its Floquet multipliers. Both come in falling order.
"""

from collections.abc import Callable
from typing import NamedTuple

from fem_convect.arrays import Floats
from fem_convect.errors import SolveError

# The furthest that the secant method goes at once, in lengths of the step that found the zero.
_LONGEST_SECANT = 2
# The error that it leaves, in the same lengths, and the most points that it may solve for.
_PRECISION, _MOST_POINTS = 1e-8, 25


class SignChange(NamedTuple):
    """The test function with this `number` has these values at the two ends of a step."""

    number: int
    before: float
    after: float


def sign_changes(before: Floats, after: Floats) -> list[SignChange]:
    """List the test functions that change sign between two points.

    Where a point lacks one, its last stands in, which is the nearest to it and is negative.
    """
    fewer, more = sorted(int((values > 0).sum()) for values in (before, after))
    return [
        SignChange(index, float(before[: index + 1][-1]), float(after[: index + 1][-1]))
        for index in range(fewer, more)
    ]


def next_root(tried: list[tuple[float, float]], slope: float) -> float:
    """Return the secant's root from (place, value) pairs, or bisect if it leaves their bracket.

    `slope` serves until there are two pairs.
    """
    t, value = tried[-1]
    if len(tried) > 1 and value != tried[-2][1]:
        slope = (value - tried[-2][1]) / (t - tried[-2][0])
    root = t - max(-_LONGEST_SECANT, min(_LONGEST_SECANT, value / slope))
    others = [other for other, its_value in tried if its_value * value < 0]
    if others:
        other = min(others, key=lambda other: abs(other - t))
        if not min(t, other) <= root <= max(t, other):
            return (t + other) / 2
    return root


def locate_zero(
    solve: Callable[[Floats], tuple[Floats, float]],
    origin: Floats,
    direction: Floats,
    bracket: list[float],
    slope: float,
) -> tuple[Floats, float]:
    """Find the point of a curve at which a test function is zero, near origin + t direction.

    `solve` corrects a guess on the plane across `direction`, and gives the test function there.
    `bracket` holds its values at t = 0 and 1. Without them the search starts at t = 0, with the
    given slope. It returns the point, and the slope of the test function in t.
    """
    tried, solved = list(zip((0.0, 1.0), bracket, strict=False)), [(0.0, origin)]
    t = next_root(tried, slope) if tried else 0.0
    for _ in range(_MOST_POINTS):
        nearest, x = min(solved, key=lambda pair: abs(pair[0] - t))
        x, value = solve(x + (t - nearest) * direction)
        solved.append((t, x))
        tried.append((t, value))
        following = next_root(tried, slope)
        # The secant's next error is about the product of its last two steps.
        step, before = abs(following - t), abs(t - tried[-2][0]) if tried[1:] else 1.0
        if step < _PRECISION or (step * before < _PRECISION and len(solved) > 2):
            if step and len(solved) > 2:
                x = x + (x - solved[-2][1]) * (following - t) / (t - solved[-2][0])
            return x, -value / (following - t) if step else slope
        t = following
    raise SolveError("the eigenvalue's crossing could not be located")
