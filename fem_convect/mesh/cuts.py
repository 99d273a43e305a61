"""Lines of a built-in mesh that follow the ends of a boundary's parts, and of regions inside."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case.boundary_conditions import PAIRS
from fem_convect.mesh.jumps import Formula

#: For each axis, the logical coordinates at which cells must meet.
type Cuts = tuple[tuple[float, ...], ...]

# The samples along a line, and by dimension the lines along each other axis.
_SAMPLES, _LINES = 2001, {2: 41, 3: 13}
# Nearer than this to each other or to the domain's end, two cuts are one.
_SAME = 1e-6


def cuts_of(
    formulas: Sequence[tuple[str, Formula]], position: Callable[[Floats], Floats], dimension: int
) -> Cuts:
    """Return where some formulas jump across a whole line of the mesh, or a stretch of one.

    `position` gives the points that have some logical coordinates, in every patch.
    """
    found: list[list[float]] = [[] for _ in range(dimension)]
    for (name, formula), axis in itertools.product(formulas, range(dimension)):
        lines = [(np.arange(_LINES[dimension]) + 0.5) / _LINES[dimension]] * dimension
        for across, end in _faces(name, dimension):
            own = [np.array([end]) if i == across else each for i, each in enumerate(lines)]
            if across != axis:
                found[axis] += _jumps(formula, position, own, axis)
    return tuple(tuple(_distinct(each)) for each in found) if any(found) else ()


def _faces(name: str, dimension: int) -> list[tuple[int | None, float]]:
    """Return the axis and the end of each face of the logical cube that a boundary stands for."""
    if not name:
        return [(None, 0.0)]
    pairs = enumerate([*PAIRS[1:dimension], PAIRS[0]])
    faces = [(each, (axis, float(end))) for axis, pair in pairs for end, each in enumerate(pair)]
    return [
        face for each, face in faces if name == each or (name == "sides" and each not in PAIRS[0])
    ]


def _jumps(
    formula: Formula, position: Callable[[Floats], Floats], lines: list[Floats], axis: int
) -> list[float]:
    """Return the jumps along an axis that several lines share, or those of the only line."""
    lines = [np.zeros(1) if i == axis else each for i, each in enumerate(lines)]
    starts, along = np.array([*itertools.product(*lines)]), np.eye(len(lines))[axis]
    places = np.linspace(_SAME, 1 - _SAME, _SAMPLES)

    def holds(line: Floats, at: Floats) -> Floats:
        logical = line + at[..., None] * along
        x = position(logical.reshape(-1, len(lines)))
        return np.asarray(formula(x).reshape(-1, *logical.shape[:-1]) > 0)

    sides = holds(starts[:, None], places)
    patch, line, before = np.nonzero(sides[..., 1:] != sides[..., :-1])
    low, step, first = places[before], places[1] - places[0], sides[patch, line, before]
    while len(low) and (step := step / 2) > 1e-13:
        low = low + step * (holds(starts[line], low + step)[patch, range(len(low))] == first)
    values, counts = np.unique(low.round(11), return_counts=True)
    # A round outline crosses two lines at one place, by its symmetry, but those are no neighbours.
    shared = [
        v for v in values[counts > 1] if (np.diff(np.sort(line[low.round(11) == v])) == 1).sum() > 1
    ]
    return [*map(float, values if len(starts) == 1 else shared)]


def _distinct(places: list[float]) -> list[float]:
    ordered = np.sort(places)
    return [*ordered[np.diff(ordered, prepend=0) > _SAME].tolist()]


def cut(edges: Floats, cuts: Sequence[float], kept: Sequence[float] = ()) -> Floats:
    """Return as many edges, with the nearest moved to each cut, and the others in proportion.

    Those that are nearest to the `kept` places stay. With too few edges, none moves.
    """
    if not cuts:
        return edges
    own = [float(edges[np.abs(edges - each).argmin()]) for each in kept]
    places, cells = np.array([p for p in _distinct([*cuts, *own]) if p < 1]), len(edges) - 1
    if len(places) >= cells:
        return edges
    numbers, order = np.interp(places, edges, range(cells + 1)), np.arange(1, len(places) + 1)
    at = order + np.maximum.accumulate((numbers.round() - order).clip(0, cells - len(places) - 1))
    numbers = np.interp(range(cells + 1), [0, *at, cells], [0, *numbers, cells])
    return np.asarray(np.interp(numbers, range(cells + 1), edges))
