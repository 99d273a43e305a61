"""The rule for the discretisation error of a number, from its values on a sequence of meshes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol


class Mesh(Protocol):
    """What an estimate of the error needs to know of a mesh and its elements."""

    @property
    def fineness(self) -> int:
        """A number that the node spacing is inversely proportional to."""

    @property
    def degree(self) -> int:
        """The degree of the elements. Errors fall at twice this order at best."""

    @property
    def is_rough(self) -> bool:
        """Whether viscosity jumps within cells, so that errors fall at first order."""


class Spacing(NamedTuple):
    """A `Mesh` of which nothing else is known, such as the grid of a second-order method."""

    fineness: int
    degree: int = 1
    is_rough: bool = False


@dataclass(frozen=True)
class ErrorRule:
    """The thresholds of `discretisation_error`."""

    #: The factor on the change to a finer mesh. That mesh has an error of its own, so the change
    #: falls short of the coarser one's error.
    against_finer: float = 2.0
    #: The factor on the change of a critical value on a rough mesh. At first order, and a ratio of
    #: 1.5, twice the change is left.
    rough: float = 2.5
    #: A greater ratio of two meshes is given no credit, as the coarser may not be asymptotic.
    greatest_ratio: float = 1.5
    #: An order is taken as shown if the changes shrink by a tenth more than it predicts.
    margin: float = 0.9
    #: The order that is assumed if the changes hardly shrink.
    least_order: float = 0.5
    #: The relative precision of the solvers, below which no error is stated.
    precision: float = 1e-9


RULE = ErrorRule()


def discretisation_error(
    meshes: Sequence[Mesh], values: Sequence[float], is_critical: bool = False
) -> float:
    """Estimate the error of the last value, from its values on two or more meshes.

    It is the sum of the changes that further refinement would make, if they shrink at second
    order. The elements give up to twice their degree, so that is cautious. The order is 1 on a
    rough mesh, and is lower if three meshes show it to be. Two meshes can agree by chance, so the
    change before theirs, shrunk at the best order, is a lower limit on their change.

    A number `is_critical` if it is a growth rate, or a parameter at which one is zero. No order is
    assumed for those: the bound is the whole of the last change.
    """
    mesh, fineness = meshes[-1], [each.fineness for each in meshes]
    change, ratio = values[-1] - values[-2], fineness[-1] / fineness[-2]
    if is_critical:
        factor = (RULE.rough if mesh.is_rough else 1) * (RULE.against_finer if ratio < 1 else 1)
        return factor * abs(change)
    if ratio < 1:  # it is compared with a finer mesh, having no coarser
        return abs(change) * max(RULE.against_finer, 1 / (1 - ratio) if mesh.is_rough else 0)
    shrinkage, least = min(ratio, RULE.greatest_ratio) ** (1 if mesh.is_rough else 2), 0.0
    if len(values) > 2:
        earlier = values[-2] - values[-3]
        least = abs(earlier) * (fineness[-3] / fineness[-2]) ** (2 * mesh.degree)
        if earlier * change > 0:
            order = _order_shown(fineness[-1] / fineness[-3], ratio, earlier / change)
            shrinkage = min(shrinkage, ratio**order)
    return max(abs(change), least) / (shrinkage - 1) + RULE.precision * abs(values[-1])


def _order_shown(span: float, ratio: float, shrinkage: float) -> float:
    """The highest order up to 2, in tenths, that the shrinkage of two successive changes bears out.

    The finest of the three meshes is `span` times finer than the first, and `ratio` times finer
    than the second.
    """
    for order in (tenths / 10 for tenths in range(20, 5, -1)):
        if (span**order - ratio**order) / (ratio**order - 1) < RULE.margin * shrinkage:
            return order
    return RULE.least_order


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
