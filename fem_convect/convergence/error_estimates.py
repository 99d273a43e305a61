"""Discretisation error, judged from the same number on a sequence of meshes."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

# A finer mesh has an error of its own, so the change to it falls short of this mesh's error.
_AGAINST_FINER = 2.0


class Discretisation(Protocol):
    """What an estimate of the error needs to know of a mesh and its degree."""

    @property
    def fineness(self) -> int:
        """A number that the node spacing is inversely proportional to."""

    @property
    def caution(self) -> float:
        """The bound on a number's error, over its change from a coarser mesh."""


def error_factor(level: Discretisation, other: Discretisation) -> float:
    """The bound on the error of a number from `level`, over its difference from that of `other`.

    This is the rule for critical values and growth rates, which are compared on two meshes only.
    """
    return level.caution * (_AGAINST_FINER if other.fineness > level.fineness else 1.0)


def error_estimate(
    fineness: Sequence[float], values: Sequence[float], degree: int, is_rough: bool = False
) -> float:
    """A cautious bound on the last value's error, from two or more levels.

    It assumes only second order from here on, though the elements give up to twice their degree,
    and less still if the levels show less. A rough solution is taken to have first order. Two
    levels can agree by chance, so the change before them, at the best order, is a lower limit.
    """
    change, ratio = values[-1] - values[-2], fineness[-1] / fineness[-2]
    if ratio < 1:  # it is compared with a finer level, having no coarser
        return abs(change) * (max(_AGAINST_FINER, 1 / (1 - ratio)) if is_rough else _AGAINST_FINER)
    shrinkage, least = min(ratio, 1.5) ** (1 if is_rough else 2), 0.0
    if len(values) > 2:
        earlier = values[-2] - values[-3]
        least = abs(earlier) * (fineness[-3] / fineness[-2]) ** (2 * degree)
        if earlier * change > 0:
            span = fineness[-1] / fineness[-3]
            orders = (p / 10 for p in range(20, 5, -1))
            shown = (
                p for p in orders if (span**p - ratio**p) / (ratio**p - 1) < 0.9 * earlier / change
            )
            shrinkage = min(shrinkage, ratio ** next(shown, 0.5))
    return max(abs(change), least) / (shrinkage - 1) + 1e-9 * abs(values[-1])


class Extrapolation(NamedTuple):
    """Richardson's extrapolation. Without an order, the values do not converge monotonically."""

    order: float | None
    value: float | None


def richardson(fineness: Sequence[float], values: Sequence[float]) -> Extrapolation:
    """Fit value = limit + C / fineness^order through three levels, in any ratios."""
    from scipy.optimize import brentq

    first, second = values[1] - values[0], values[2] - values[1]
    a, b = fineness[2] / fineness[0], fineness[2] / fineness[1]

    def mismatch(order: float) -> float:
        return math.log((a**order - b**order) / (b**order - 1) * second / first)

    if first * second <= 0 or mismatch(0.1) * mismatch(20) > 0:
        return Extrapolation(None, None)
    order = float(brentq(mismatch, 0.1, 20))
    return Extrapolation(order, values[2] + second / (b**order - 1))
