"""Formulas of depth for quantities that are known only as columns of numbers."""

import itertools

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case.aspect.algebra import DEPTH, Value, call, compared, total

#: The depths of a column, over its whole depth. ASPECT's own columns have 1000 points.
LEVELS = np.linspace(0, 1, 2001)
# The most straight pieces in a formula, and how closely they follow the numbers if those suffice.
_PIECES, _TOLERANCE = 40, 1e-4


def integral(depths: Floats, values: Floats) -> Floats:
    """Return the integral from the top down to each depth."""
    return np.append(0, np.cumsum(np.diff(depths) * (values[1:] + values[:-1]) / 2))


def _knots(depths: Floats, values: Floats) -> list[int]:
    """Return the rows between which straight lines follow the values best."""
    if not np.isfinite(values).all():
        raise ValueError("a property of its reference column is not finite")
    knots, sizes = {0, len(depths) - 1}, np.minimum(np.ptp(values), np.abs(values))
    sizes = np.maximum(sizes, 1e-6 * np.abs(values).max()) + 1e-300
    for _ in range(_PIECES):
        rows = sorted(knots)
        errors = np.abs(np.interp(depths, depths[rows], values[rows]) - values) / sizes
        if errors.max() < _TOLERANCE:
            break
        knots.add(int(errors.argmax()))
    return sorted(knots)


def _pieces(depths: Floats, values: Floats) -> list[tuple[float, float, float]]:
    """Return the depths at which the line changes, with its jump and its change of slope there."""
    knots, found, slope = _knots(depths, values), [], 0.0
    for upper, lower in itertools.pairwise(knots):
        rise, run = float(values[lower] - values[upper]), float(depths[lower] - depths[upper])
        if run < 1.5 * LEVELS[1] * depths[-1]:
            found.append((float(depths[upper]) + run / 2, rise - slope * run, 0.0))
        else:
            is_level = abs(rise) < 1e-11 * np.abs(values).max()
            found.append((float(depths[upper]), 0.0, rise / run * (not is_level) - slope))
            slope += found[-1][2]
    return found


def _below(depth: float) -> Value:
    return call("max", DEPTH - depth, 0.0) if depth else DEPTH


def fitted(depths: Floats, values: Floats) -> Value:
    """Return a formula of straight pieces and jumps, which is a number if the values are alike."""
    return float(values[0]) + total(
        jump * compared(DEPTH, ">", depth) + bend * _below(depth)
        for depth, jump, bend in _pieces(depths, values)
    )


def fitted_integral(depths: Floats, values: Floats) -> Value:
    """Return the integral from the top of the formula that `fitted` gives."""
    return float(values[0]) * DEPTH + total(
        jump * _below(depth) + bend / 2 * _below(depth) ** 2
        for depth, jump, bend in _pieces(depths, values)
    )
