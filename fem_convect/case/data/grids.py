"""Values on a grid, interpolated linearly along each axis, across the seam and over the poles."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, spatial

from fem_convect.arrays import Floats, Indices, Mask
from fem_convect.case.data.axes import Coordinate, directions
from fem_convect.case.data.samples import Places, outside_of

# A grid goes on across the seam, or to a pole, if that gap is at most this many of its widest.
_CLOSING = 1.1
# A gap in longitude that is this many times any other is where a regional grid ends.
_REGIONAL = 4
# A point takes nothing from a node whose weight is less than this.
_NO_WEIGHT = 1e-6
# The points that sample a whole ring of longitudes are nearer to each other than this, in degrees.
_SAMPLED = 30


class Grid:
    """An `Interpolant` on a grid whose axes may be uneven. A coordinate given twice is a jump."""

    def __init__(
        self,
        coordinates: Sequence[Coordinate],
        values: NDArray[Any],
        missing: float | str | None,
        is_nearest: bool,
    ) -> None:
        self.knots: dict[str, Floats] = {}
        self._is_periodic, self._order = False, int(not is_nearest)
        for axis, (word, along, _) in enumerate(coordinates, start=1):
            if word == "longitude":
                order, along, self._is_periodic = _round_the_globe(along)
            else:
                along = along[order := _ascending(along)]
            self.knots[word], values = along, _reordered(values, order, axis)
        if self._is_periodic and "latitude" in self.knots:
            values = self._with_poles(values)
        gaps = ~np.isfinite(values).all(axis=0)
        if gaps.all():
            raise ValueError("all its values are missing.")
        #: Where values are missing, if the case has not said what stands for them.
        self._gaps = gaps if missing is None and gaps.any() else None
        if gaps.any():  # even one that is not needed must be finite, since it has a weight of 0
            values = np.array(values)
            filler = np.nanmedian(values[np.isfinite(values)]) if missing is None else missing
            values[:, gaps] = self._nearest(values, gaps) if filler == "nearest" else filler
        self.values = values

    @staticmethod
    def stacked(word: str, along: Floats, layers: Sequence[Any]) -> "Grid | None":
        """Return interpolants as one grid with a further axis, if they all are on the same grid.

        That is far quicker to read than each of them in turn.
        """
        first: Grid = layers[0]
        for each in layers:
            if not (isinstance(each, Grid) and each._order and [*each.knots] == [*first.knots]):
                return None
            if not all(map(np.array_equal, each.knots.values(), first.knots.values())):
                return None
        if len({len(each.values) for each in layers}) > 1:
            return None
        whole = copy.copy(first)
        whole.knots = {word: along} | first.knots
        whole.values = np.stack([each.values for each in layers], axis=1)
        if any(each._gaps is not None for each in layers):
            none = np.zeros(first.values.shape[1:], dtype=bool)
            whole._gaps = np.array([none if each._gaps is None else each._gaps for each in layers])
        return whole

    def _with_poles(self, values: NDArray[Any]) -> NDArray[Any]:
        """Add the poles to a grid of cell centres. Each takes the mean of the ring round it."""
        words, latitudes = [*self.knots], self.knots["latitude"]
        across, around = 1 + words.index("latitude"), 1 + words.index("longitude")
        gaps = np.diff(self.knots["longitude"], append=self.knots["longitude"][0] + 360).clip(0)
        rows, knots = [values], [latitudes]
        shortfalls = np.array([latitudes[0] + 90, 90 - latitudes[-1]]) / np.diff(latitudes).max()
        for end, pole in ((0, -90.0), (-1, 90.0)):
            is_cut = shortfalls[end] > 0.9 > shortfalls[~end]  # it lacks a whole row at one end
            if 0 < shortfalls[end] <= _CLOSING and not is_cut:
                ring = values.take([end], axis=across)
                mean = np.average(ring, around, gaps + np.roll(gaps, 1), keepdims=True)
                place = 0 if pole < 0 else len(rows)
                rows.insert(place, np.broadcast_to(mean.astype(values.dtype), ring.shape))
                knots.insert(place, np.array([pole]))
        self.knots["latitude"] = np.concatenate(knots)
        return np.concatenate(rows, axis=across) if len(rows) > 1 else values

    def _nearest(self, values: NDArray[Any], gaps: Mask) -> NDArray[Any]:
        """Return for each missing node the nearest value. On a globe, that is at its own level."""
        rim = ndimage.binary_dilation(gaps) & ~gaps
        if self._is_periodic:
            seam = (slice(None),) * [*self.knots].index("longitude") + ([0, -1],)
            rim[seam] = ~gaps[seam]

        def positions(which: Mask) -> Floats:
            nodes = dict(zip(self.knots, np.nonzero(which), strict=True))
            at = {word: self.knots[word][index] for word, index in nodes.items()}
            if "longitude" not in at:  # where only x, y and z are sure to share a unit
                is_metric = {*at} <= {*"xyz"}
                return np.column_stack([*(at if is_metric else nodes).values()])
            up = directions(at["longitude"], at.get("latitude", np.zeros(1)))[0]
            others = (3.0 * n for word, n in nodes.items() if word not in ("longitude", "latitude"))
            return np.column_stack([*up, *others])  # 3 is beyond any chord of the unit sphere

        return np.asarray(
            values[:, rim][:, spatial.KDTree(positions(rim)).query(positions(gaps))[1]]
        )

    def _along(self, word: str, places: Places) -> Floats:
        """Return the points' coordinates on an axis, with longitudes in the grid's own range."""
        knots = self.knots[word]
        if word != "longitude":
            return places[word]
        first = knots[0] if self._is_periodic else (knots[0] + knots[-1]) / 2 - 180
        return np.asarray(first + (places[word] - first) % 360)

    def _indices(self, places: Places) -> list[Floats]:
        """Return the points' fractional indices. One past the last longitude is the first again."""
        found = []
        for word, knots in self.knots.items():
            if word == "longitude" and self._is_periodic and knots[-1] < knots[0] + 360:
                knots = np.append(knots, knots[0] + 360)
            found.append(np.interp(self._along(word, places), knots, np.arange(len(knots))))
        return found

    def _at(self, values: NDArray[Any], indices: list[Floats]) -> Floats:
        found = ndimage.map_coordinates(values, indices, float, self._order, mode="grid-wrap")
        return np.asarray(found)

    def __call__(self, places: Places) -> Floats:
        indices = self._indices(places)
        return np.array([self._at(each, indices) for each in self.values])

    def beyond(self, places: Places, slack: float) -> dict[str, Mask]:
        """Return which points lie outside each axis, by more than this part of its range."""
        return {
            word: outside_of(knots, self._along(word, places), slack)
            for word, knots in self.knots.items()
            if not (word == "longitude" and self._is_periodic)
        }

    def gap(self, places: Places, is_region: bool) -> dict[str, float] | None:
        """Return where a value is missing that these points need, or the region that they span."""
        if self._gaps is None:
            return None
        indices = self._indices(places)
        if not is_region:
            points = np.flatnonzero(self._at(self._gaps.view(np.uint8), indices) > _NO_WEIGHT)
            return {w: float(places[w][points[0]]) for w in self.knots} if len(points) else None
        needed = [self._spanned(*pair, places) for pair in zip(self.knots, indices, strict=True)]
        if not (gaps := self._gaps[np.ix_(*needed)]).any():
            return None
        node = zip(
            self.knots.items(), needed, np.unravel_index(gaps.argmax(), gaps.shape), strict=True
        )
        return {word: float(knots[among[index]]) for (word, knots), among, index in node}

    def _spanned(self, word: str, indices: Floats, places: Places) -> Indices:
        """Return the nodes of one axis that have a weight anywhere between some points."""
        first, last, count = float(indices.min()), float(indices.max()), len(self.knots[word])
        if word == "longitude" and self._is_periodic:
            order = indices.argsort()
            around = self._along(word, places)[order]
            widest = (steps := np.diff(around, prepend=around[-1] - 360)).argmax()
            first, last = indices[order[widest]], indices[order[widest - 1]] + count * bool(widest)
            if steps[widest] < _SAMPLED:
                first, last = 0, count
        return np.arange(int(first + _NO_WEIGHT), int(np.ceil(last - _NO_WEIGHT)) + 1) % count


def _ascending(along: Floats) -> Indices:
    """Return the order of an axis, in which the two sides of a jump stay with their neighbours."""
    order = np.arange(len(along))[:: -1 if along[0] > along[-1] else 1]
    return order[np.argsort(along[order], kind="stable")]


def _reordered(values: NDArray[Any], order: Indices, axis: int) -> NDArray[Any]:
    """Return values in this order along an axis, with no copy if it is theirs or its reverse."""
    for step in (1, -1):
        if np.array_equal(order[::step], np.arange(values.shape[axis])):
            return values if step == 1 else np.flip(values, axis)
    return values.take(order, axis=axis)


def _round_the_globe(longitudes: Floats) -> tuple[Indices, Floats, bool]:
    """Return the order of some longitudes, their rising values, and whether they close a ring."""
    along = longitudes[order := _ascending(longitudes)]
    steps = np.diff(along)
    if along[0] + 360 - along[-1] > _CLOSING * steps.max():
        return order, along, False
    if len(steps) < 3 or steps.max() < _REGIONAL * np.sort(steps)[-2]:
        return order, along, True
    along = np.where(along <= along[steps.argmax()], along + 360, along)  # it straddles the seam
    along, kept = np.unique(along, return_index=True)
    return order[kept], along, False
