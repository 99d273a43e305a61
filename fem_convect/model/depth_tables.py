"""Tables by depth, as the equations take them: each cell looks up its own stretch of a table.

A cell holds that stretch as one polynomial in depth, which is fitted to exact integrals of the
table. So the kernels are the same for every table, no row falls between two points of quadrature,
and a cell that ends at a jump knows nothing of the other side.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl
from numpy.polynomial import legendre, polynomial
from ufl.core.expr import Expr

from fem_convect.arrays import Floats

#: The properties that are positive, and the power of each whose mean a cell keeps. Heat and shear
#: stress cross level layers one after another, so that their resistances add.
KEPT_POWERS = {"viscosity": -1, "conductivity": -1, "density": 1}
#: A mesh meets a jump only to rounding error. So much of each end of a cell is therefore not read.
MARGIN = 1e-8
# The equal parts of a stretch, to whose means its polynomial is fitted.
_BINS = 16
# Between two rows a positive table may change by this factor, for Gauss's rule to be exact enough.
_GENTLE = 1.3
# A curved cell bulges a little beyond the depths of its nodes.
_REACH = 1.2
_HALVINGS = 48
# A stretch starts with its middle, the inverse of its half length, and its two bounds.
_HEAD = 4


def gauss(count: int) -> tuple[Floats, Floats]:
    """The points of Gauss's rule between 0 and 1, and its weights."""
    points, weights = legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def stretch_width(degree: int) -> int:
    """How many numbers a cell holds of each table, with elements of this degree."""
    return _HEAD + degree + 2


def looked_up(name: str, stretch: list[Expr], depth: Expr) -> Expr:
    """The value of a property, from a cell's stretch of its table."""
    middle, inverse, low, high, *terms = stretch
    along = ufl.max_value(-_REACH, ufl.min_value((depth - middle) * inverse, _REACH))
    value = functools.reduce(lambda total, term: total * along + term, reversed(terms))
    if name not in KEPT_POWERS:
        return value
    return ufl.exp(ufl.max_value(low, ufl.min_value(value, high)))


@dataclass(frozen=True, eq=False)
class DepthTable:
    """One property by depth. Its rows are joined by straight lines: a viscosity's in its logarithm.

    A depth that is given twice is a jump. Beyond the first and the last row it is constant.
    """

    name: str
    depth: Floats
    values: Floats

    def __call__(self, depth: Floats) -> Floats:
        if self.name == "viscosity":
            return np.asarray(np.exp(np.interp(depth, self.depth, np.log(self.values))))
        return np.asarray(np.interp(depth, self.depth, self.values))

    @property
    def jumps(self) -> Floats:
        """The depths inside the layer at which it jumps."""
        at = self.depth[1:][(np.diff(self.depth) == 0) & (np.diff(self.values) != 0)]
        return np.unique(at[(at > 0) & (at < 1)])

    @functools.cached_property
    def knots(self) -> Floats:
        """The depths of its rows, and more where a positive property changes steeply."""
        if self.name not in KEPT_POWERS:
            return np.unique(self.depth)
        rises, found = np.diff(np.log(self.values)), [self.depth]
        for row in np.flatnonzero(np.abs(rises) > math.log(_GENTLE)):
            shares = np.linspace(0, 1, 1 + math.ceil(abs(rises[row]) / math.log(_GENTLE)))[1:-1]
            if self.name != "viscosity":
                shares = np.expm1(shares * rises[row]) / np.expm1(rises[row])
            found.append(self.depth[row] + shares * (self.depth[row + 1] - self.depth[row]))
        return np.unique(np.concatenate(found))

    def means(self, edges: Floats, of: Callable[[Floats], Floats]) -> Floats:
        """The mean of a function of its value, between each two depths along the last axis."""
        knots, (points, weights) = np.union1d(self.knots, edges), gauss(4)
        lengths = np.diff(knots)
        parts = lengths * (of(self(knots[:-1, None] + lengths[:, None] * points)) @ weights)
        # In extended precision, since a weak layer's part is a difference of a stiff one's sums.
        sums = np.append(0, np.cumsum(parts, dtype=np.longdouble))
        return np.diff(sums[np.searchsorted(knots, edges)]).astype(float) / np.diff(edges)

    def stretches(self, tops: Floats, bottoms: Floats, degree: int) -> Floats:
        """For cells between these depths, the rows that `looked_up` takes.

        A positive property is fitted in its logarithm, and stays within the bounds of its stretch.
        It is then scaled, so that the equations' quadrature finds the true mean of its kept power.
        """
        ends, cells = np.unique((tops + 1j * bottoms).round(12), return_inverse=True)
        middles, halves = (ends.real + ends.imag) / 2, (ends.imag - ends.real) / 2
        halves = np.maximum(halves - MARGIN, halves / 2)
        along = np.linspace(-1, 1, _BINS + 1)
        edges = middles[:, None] + halves[:, None] * along
        powers = np.arange(1, degree + 3)
        fit = np.linalg.pinv(np.diff(along[:, None] ** powers / powers, axis=0) * _BINS / 2).T
        if (power := KEPT_POWERS.get(self.name)) is None:
            terms, bounds = self.means(edges, lambda values: values) @ fit, np.zeros((2, len(ends)))
        else:
            terms = self.means(edges, np.log) @ fit
            kept = self.means(edges, lambda values: values**power).clip(1e-300)
            seen = np.log(np.hstack([self(edges), kept**power]).clip(*self._extremes))
            bounds = np.array([seen.min(axis=1), seen.max(axis=1)])
            terms[:, 0] += _shifts(terms, bounds, power, kept.mean(axis=1), degree)
        return np.column_stack([middles, 1 / halves, *bounds, terms])[cells]

    @property
    def _extremes(self) -> tuple[float, float]:
        return self.values.min(), self.values.max()


def _at_quadrature(terms: Floats, degree: int) -> Floats:
    return np.asarray(polynomial.polyval(2 * gauss(degree + 1)[0] - 1, terms.T))


def _shifts(terms: Floats, bounds: Floats, power: int, means: Floats, degree: int) -> Floats:
    """What each logarithm lacks, for the quadrature of this power to give the mean."""
    logarithms, weights = _at_quadrature(terms, degree), gauss(degree + 1)[1]
    shifts, step = np.zeros(len(terms)), bounds[1] - bounds[0] + np.ptp(logarithms, axis=1)
    for _ in range(_HALVINGS):
        felt = np.exp(power * (logarithms + shifts[:, None]).clip(*bounds[..., None])) @ weights
        step = step / 2
        shifts += power * np.sign(means - felt) * step
    return shifts


def at_quadrature(name: str, stretches: Floats, degree: int) -> Floats:
    """What `looked_up` gives at the depths of each cell's points of quadrature."""
    values = _at_quadrature(stretches[:, _HEAD:], degree)
    return np.exp(values.clip(*stretches.T[2:_HEAD, :, None])) if name in KEPT_POWERS else values
