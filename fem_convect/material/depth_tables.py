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

from fem_convect.arrays import Floats, Indices

#: The properties that are positive, and the power of each whose mean a cell keeps. Heat and shear
#: stress cross level layers one after another, so that their resistances add.
KEPT_POWERS = {"viscosity": -1, "conductivity": -1, "density": 1}
# A mesh meets a jump only to rounding error. So much of each end of a cell is therefore not read.
_MARGIN = 2e-9
# The equal parts of a stretch, to whose means and slopes its polynomial is fitted.
_BINS = 16
# Between two rows a positive table may change by this factor, for Gauss's rule to be exact enough.
_GENTLE = 1.3
# A curved cell bulges a little beyond the depths of its nodes.
_REACH = 1.2
_HALVINGS = 48
# A stretch starts with its middle, the inverse of its half length, and its two bounds.
_HEAD = 4


def gauss(count: int) -> tuple[Floats, Floats]:
    """Return the points of Gauss's rule between 0 and 1, and its weights."""
    points, weights = legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def stretch_width(degree: int) -> int:
    """Return how many numbers a cell holds of each table, with elements of this degree."""
    return _HEAD + degree + 2


def looked_up(name: str, stretch: list[Expr], depth: Expr) -> Expr:
    """Return the value of a property, from a cell's stretch of its table."""
    middle, inverse, low, high, *terms = stretch
    along = ufl.max_value(-_REACH, ufl.min_value((depth - middle) * inverse, _REACH))
    value = functools.reduce(lambda total, term: total * along + term, reversed(terms))
    if name not in KEPT_POWERS:
        return value
    return ufl.exp(ufl.max_value(low, ufl.min_value(value, high)))


def edges_within(tops: Floats, bottoms: Floats, bins: int) -> tuple[Floats, Indices]:
    """Return the depths that cut each stretch into equal bins, and the stretch of each cell."""
    ends, cells = np.unique((tops + 1j * bottoms).round(12), return_inverse=True)
    margins = np.minimum(_MARGIN, (ends.imag - ends.real) / 4)
    return np.linspace(ends.real + margins, ends.imag - margins, bins + 1, axis=1), cells


@dataclass(frozen=True, eq=False)
class DepthTable:
    """One property by depth. Its rows are joined by straight lines: a viscosity's in its logarithm.

    A depth that is given twice is a jump. Beyond the first and the last row it is constant.
    """

    name: str
    depth: Floats
    values: Floats
    #: The formula that its rows were taken from, if any, which then gives the values between them.
    exact: Callable[[Floats], Floats] | None = None

    def __call__(self, depth: Floats) -> Floats:
        if self.exact:
            return self.exact(depth)
        if self.name == "viscosity":
            return np.asarray(np.exp(np.interp(depth, self.depth, np.log(self.values))))
        return np.asarray(np.interp(depth, self.depth, self.values))

    @property
    def jumps(self) -> Floats:
        """The depths inside the layer at which it jumps, the greatest jump first."""
        at, upper, lower = self.depth[1:], self.values[:-1], self.values[1:]
        is_jump = (np.diff(self.depth) == 0) & (upper != lower) & (at > 0) & (at < 1)
        sizes = np.abs(lower - upper)[is_jump] / (np.abs(lower) + np.abs(upper))[is_jump]
        return np.asarray(at[is_jump][np.argsort(-sizes, kind="stable")])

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

    def moments(self, edges: Floats, of: Callable[[Floats], Floats]) -> Floats:
        """Two moments of a function of its value, between each two depths along the last axis.

        They are its mean, and the mean of its product with a straight line of unit variance.
        """
        points, weights = gauss(4)

        def integrals(tops: Floats, bottoms: Floats) -> Floats:
            depths = tops[:, None] + (bottoms - tops)[:, None] * points
            values = (bottoms - tops)[:, None] * of(self(depths))
            return np.array([values @ weights, values * depths @ weights])

        tops, bottoms = edges[..., :-1].ravel(), edges[..., 1:].ravel()
        knots = np.union1d(self.knots, [edges.min(initial=0) - 1, edges.max(initial=1) + 1])
        first, last = np.searchsorted(knots, tops), np.searchsorted(knots, bottoms) - 1
        # Each bin sums its own rows. A running sum would lose a weak layer beside a stiff one.
        rows = np.pad(integrals(knots[:-1], knots[1:]), [(0, 0), (0, 1)])
        whole = np.add.reduceat(rows, np.column_stack([first, last]).ravel(), axis=1)[:, ::2]
        upper = np.minimum(knots[first], bottoms)
        ends = integrals(tops, upper) + integrals(np.maximum(knots[last], upper), bottoms)
        mean, turn = (ends + whole * (first < last)) / (bottoms - tops)
        tilt = (turn - mean * (tops + bottoms) / 2) * 12**0.5 / (bottoms - tops)
        return np.stack([mean, tilt], axis=-1).reshape(*edges[..., 1:].shape, 2)

    def stretches(self, tops: Floats, bottoms: Floats, degree: int) -> Floats:
        """Return the rows that `looked_up` takes, for cells between these depths.

        A positive property is fitted in its logarithm, and stays within the bounds of its stretch.
        Where that holds rows, it is then scaled, so that the equations' quadrature finds the true
        mean of its kept power.
        """
        (edges, cells), power = edges_within(tops, bottoms, _BINS), KEPT_POWERS.get(self.name)
        moments = self.moments(edges, np.log if power else np.asarray)
        terms = moments.reshape(-1, 2 * _BINS) @ _fit(degree + 1)
        bounds = np.zeros((2, len(edges)))
        if power:
            has_rows = np.ptp(np.searchsorted(self.depth, edges[:, [0, -1]]), axis=1) > 0
            kept = self.moments(edges, lambda values: values**power)[..., 0]
            seen = self(edges)
            seen = np.hstack([seen, np.where(has_rows[:, None], kept**power, seen[:, 1:])])
            seen = seen.clip(self.values.min(), self.values.max())
            bounds = np.log([seen.min(axis=1), seen.max(axis=1)])
            terms[:, 0] += has_rows * _shifts(terms, bounds, power, kept.mean(axis=1), degree)
        middles, halves = edges[:, _BINS // 2], (edges[:, -1] - edges[:, 0]) / 2
        return np.column_stack([middles, 1 / halves, *bounds, terms])[cells]


@functools.cache
def _fit(degree: int) -> Floats:
    """Return the map from the moments of a stretch's bins to the nearest polynomial's terms."""
    points, weights = gauss(degree + 1)
    powers = polynomial.polyvander(2 * (np.arange(_BINS)[:, None] + points) / _BINS - 1, degree)
    tests = np.array([weights, weights * 3**0.5 * (2 * points - 1)])
    return np.asarray(np.linalg.pinv((tests @ powers).reshape(2 * _BINS, -1)).T, dtype=float)


def _at_quadrature(terms: Floats, degree: int) -> Floats:
    return np.asarray(polynomial.polyval(2 * gauss(degree + 1)[0] - 1, terms.T))


def _shifts(terms: Floats, bounds: Floats, power: int, means: Floats, degree: int) -> Floats:
    """Return what each logarithm lacks, for the quadrature of this power to give the mean."""
    logarithms, weights = _at_quadrature(terms, degree), gauss(degree + 1)[1]
    shifts, step = np.zeros(len(terms)), bounds[1] - bounds[0] + np.ptp(logarithms, axis=1)
    for _ in range(_HALVINGS):
        felt = np.exp(power * (logarithms + shifts[:, None]).clip(*bounds[..., None])) @ weights
        step = step / 2
        shifts += power * np.sign(means - felt) * step
    return shifts


def at_quadrature(name: str, stretches: Floats, degree: int) -> Floats:
    """Return what `looked_up` gives at the depths of each cell's points of quadrature."""
    values = _at_quadrature(stretches[:, _HEAD:], degree)
    return np.exp(values.clip(*stretches.T[2:_HEAD, :, None])) if name in KEPT_POWERS else values
