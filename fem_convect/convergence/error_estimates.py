"""The rule for the discretisation error of a number, from its values on a sequence of meshes."""

import bisect
import itertools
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

    #: The order that is assumed where none is seen. Elements of degree k give up to 2k.
    assumed_order: float = 2.0
    #: The same on a rough mesh, which no run of luck raises. It is a margin below first order.
    rough_order: float = 0.8
    #: The part of an order that is seen which is taken to last. The rest is the margin.
    lasting_share: float = 0.75
    #: The order that is assumed if the changes hardly shrink.
    least_order: float = 0.5
    #: A greater ratio of two meshes is given no credit, as the coarser may not be asymptotic.
    greatest_ratio: float = 1.5
    #: The same where a still coarser mesh shows the order.
    greatest_seen_ratio: float = 1.6
    #: The relative precision of the solvers, below which no error is stated.
    precision: float = 1e-9


RULE = ErrorRule()


def is_sufficient(meshes: Sequence[Mesh]) -> bool:
    """Whether meshes are evidence that cannot agree by chance: three, or a change of degree."""
    return len(meshes) > 2 or len({mesh.degree for mesh in meshes}) > 1


def discretisation_error(meshes: Sequence[Mesh], values: Sequence[float]) -> float:
    """Estimate the error of the last value, from its values on two or more meshes in any order.

    If the last mesh is not the finest, its distance from the finest adds to that one's error.
    """
    ordered, known = zip(
        *sorted(zip(meshes, values, strict=True), key=lambda pair: pair[0].fineness), strict=True
    )
    changes = [after - before for before, after in itertools.pairwise(known)]
    of_finest = error_from_changes(ordered, changes)
    return float(abs(values[-1] - known[-1]) + of_finest + RULE.precision * abs(values[-1]))


def error_from_changes(meshes: Sequence[Mesh], changes: Sequence[float]) -> float:
    """Estimate the error on the last of some ever finer meshes, from the change to each.

    It is the sum of the changes that further refinement would make. They are taken to shrink at a
    part of the order that the last three meshes show, or else at second order. The last two meshes
    can agree by chance, so the change before theirs, shrunk at the best order that the elements
    have, is a lower limit on their change. A higher degree can gain at twice that order. A change
    may also be the norm of a difference.
    """
    mesh, fineness = meshes[-1], [each.fineness for each in meshes]
    change, ratio = changes[-1], fineness[-1] / fineness[-2]
    order, least = RULE.rough_order if mesh.is_rough else RULE.assumed_order, 0.0
    credited = RULE.greatest_ratio
    if len(changes) > 1:
        earlier, best = changes[-2], 1 if mesh.is_rough else 2 * meshes[-2].degree
        gains_order = mesh.degree > meshes[-2].degree and not mesh.is_rough
        least = abs(earlier) / _shrinkage(fineness[-3:], best * (1 + gains_order))
        if earlier * change > 0:
            seen = _order_seen(fineness[-3:], earlier / change, best)
            order = max(RULE.lasting_share * seen, RULE.least_order)
            credited = RULE.greatest_seen_ratio
    return float(max(abs(change), least) / (min(ratio, credited) ** order - 1))


def _shrinkage(fineness: Sequence[float], order: float) -> float:
    """The first change between three meshes over the second, if errors fall at this order."""
    coarse, middle, fine = (each**-order for each in fineness)
    return float((coarse - middle) / (middle - fine))


def _order_seen(fineness: Sequence[float], shrinkage: float, best: int) -> float:
    """The highest order up to the `best`, in hundredths, that two changes bear out."""
    orders = range(1, 100 * best + 1)
    return bisect.bisect(orders, shrinkage, key=lambda n: _shrinkage(fineness, n / 100)) / 100


class Extrapolation(NamedTuple):
    """Richardson's extrapolation. Without an order, the values do not converge monotonically."""

    order: float | None
    value: float | None


def richardson(fineness: Sequence[float], values: Sequence[float]) -> Extrapolation:
    """Fit value = limit + C / fineness^order through three levels, in any ratios."""
    from scipy.optimize import brentq

    first, second = values[1] - values[0], values[2] - values[1]

    def mismatch(order: float) -> float:
        return math.log(_shrinkage(fineness, order) * second / first)

    if first * second <= 0 or mismatch(0.1) * mismatch(20) > 0:
        return Extrapolation(None, None)
    order = float(brentq(mismatch, 0.1, 20))
    return Extrapolation(order, values[2] + second / ((fineness[2] / fineness[1]) ** order - 1))
