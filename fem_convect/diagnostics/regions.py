"""The regions into which lines divide a diagram of two parameters, found on a grid of pixels."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from fem_convect.arrays import Floats, Indices, Mask

_PIXELS = 501
# As parts of a range: the least half-width of a region, and the gap that a line's end may leave.
_THINNEST, _GAP = 0.005, 0.02
# A region has one more probe for each such part of the diagram that it covers, up to a limit.
_AREA_PER_PROBE, _MOST_PROBES = 0.06, 3


class Axis(NamedTuple):
    """A setting, as a coordinate that is 0 at `first` and 1 at `last`."""

    key: str
    first: float
    last: float
    is_logarithmic: bool

    def value(self, s: Any) -> Any:
        """Return the setting at a coordinate, or at an array of them."""
        if self.is_logarithmic:
            return self.first ** (1 - s) * self.last**s
        return self.first * (1 - s) + self.last * s

    def coordinate(self, value: float) -> float:
        """Return the coordinate at which the setting has a value."""
        if self.is_logarithmic:
            return math.log(value / self.first) / math.log(self.last / self.first)
        return (value - self.first) / (self.last - self.first)

    def span(self, s: float, shift: float) -> float:
        """Return the change of the setting over a short shift about a coordinate."""
        return float(abs(self.value(s + shift / 2) - self.value(s - shift / 2)))

    def size(self, s: float) -> float:
        """Return the size against which an error is relative. A linear range may hold zero."""
        least = 0 if self.is_logarithmic else abs(self.last - self.first)
        return float(max(abs(self.value(s)), least))


def places_of(axes: Sequence[Axis], points: Iterable[Mapping[str, float]]) -> Floats:
    """Return the coordinates of points that are given by their settings."""
    return np.array([[axis.coordinate(point[axis.key]) for axis in axes] for point in points])


def lines_of(axes: Sequence[Axis], summary: Mapping[str, Any]) -> list[Floats]:
    """Return the lines that divide a study's diagram: its curves, and its overlaps' outlines."""
    outlines = [overlap["outline"] for overlap in summary.get("overlaps", ())]
    return [places_of(axes, line) for line in (*summary["boundaries"], *outlines) if line]


class Regions:
    """The regions between some lines in the unit square.

    `labels[i, j]` is the number of the region at the coordinates `grid[i]` and `grid[j]`.
    """

    def __init__(self, lines: Iterable[Floats]) -> None:
        self.grid, free = np.linspace(0, 1, _PIXELS), np.ones((_PIXELS, _PIXELS), bool)
        dense = [_dense(line) for line in lines]
        for index, line in enumerate(dense):
            others = [*dense[:index], *dense[index + 1 :]]
            stubs = [_dense(np.array([end, _joint(end, others)])) for end in (line[0], line[-1])]
            free[tuple(_pixels(np.vstack([line, *stubs])).T)] = False
        self._inner, count = scipy.ndimage.label(free)
        self._depth = scipy.ndimage.distance_transform_edt(np.pad(free, 1))[1:-1, 1:-1] / _PIXELS
        numbers = range(1, count + 1)
        #: The regions that are wide enough to be told from a line, the largest first.
        self.numbers = [n for n in numbers if self._depth[self._inner == n].max() > _THINNEST]
        nearest = scipy.ndimage.distance_transform_edt(~free, return_indices=True)[1]
        self.labels: Indices = self._inner[tuple(nearest)]
        self.numbers.sort(key=self.area, reverse=True)

    def at(self, place: Sequence[float] | Floats) -> int:
        """Return the number of the region that holds a place."""
        return int(self.labels[tuple(_pixels(np.asarray(place)))])

    def touches(self, number: int, place: Sequence[float]) -> bool:
        """Whether a place on a line has a region to one side."""
        steps = itertools.product((-_THINNEST, _THINNEST), repeat=2)
        return any(self.at(np.add(place, step)) == number for step in steps)

    def area(self, number: int) -> float:
        """Return a region's area, as a part of the diagram."""
        return float(np.mean(self.labels == number))

    def probes(self, number: int) -> list[tuple[float, float]]:
        """Choose the place deepest inside a region, and then others as far apart as may be."""
        depth = np.where(self._inner == number, self._depth, 0)
        inside: Mask = depth >= 0.4 * depth.max()
        places, depths = self.grid[np.argwhere(inside)], depth[inside]
        # Of equally deep places, that nearest to the middle.
        off_centre = np.linalg.norm(places - places.mean(axis=0), axis=1)
        chosen = [places[np.argmax(depths - 0.02 * off_centre)]]
        for _ in range(min(_MOST_PROBES - 1, int(self.area(number) / _AREA_PER_PROBE))):
            apart = np.linalg.norm(places[:, None] - np.array(chosen), axis=2).min(axis=1)
            chosen.append(places[apart.argmax()])
        return [(round(float(s), 6), round(float(r), 6)) for s, r in chosen]


def _pixels(places: Floats) -> Indices:
    return np.asarray(np.rint(np.clip(places, 0, 1) * (_PIXELS - 1)), np.int64)


def _dense(line: Floats) -> Floats:
    """Fill a line in with places that are less than a pixel apart."""
    pairs = itertools.pairwise([line[0], *line])
    return np.vstack([np.linspace(a, b, 2 + int(2 * _PIXELS * abs(b - a).max())) for a, b in pairs])


def _joint(end: Floats, lines: list[Floats]) -> Floats:
    """Return the nearest place of the frame or of another line, if it is near a line's end."""
    side, axis = end.copy(), np.abs(end - 0.5).argmax()
    side[axis] = end[axis] > 0.5
    places = np.vstack([side, *lines])
    distances = np.linalg.norm(places - end, axis=1)
    return np.asarray(places[distances.argmin()] if distances.min() < _GAP else end)
