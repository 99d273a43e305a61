"""Interpolants that follow one another along an axis: the files of a series, or layers."""

from collections.abc import Iterator, Sequence

import numpy as np

from fem_convect.arrays import Floats, Mask
from fem_convect.case.data.samples import Interpolant, Places, outside_of


class Stack:
    """An `Interpolant` that is linear between its layers, whose coordinates `along` rise."""

    def __init__(self, word: str, along: Floats, layers: Sequence[Interpolant]) -> None:
        self._word, self._layers = word, layers
        self.knots = layers[0].knots | {word: along}

    def _shares(self, places: Places) -> Iterator[tuple[int, Mask, Floats, Places]]:
        """Yield each layer that has a weight, at which points, that weight, and those points."""
        along = self.knots[self._word]
        indices = np.interp(places[self._word], along, np.arange(len(along)))
        for index in range(int(indices.min()), int(np.ceil(indices.max())) + 1):
            weights = 1 - np.abs(indices - index)
            if (is_near := weights > 0).any():
                yield index, is_near, weights[is_near], {w: v[is_near] for w, v in places.items()}

    def __call__(self, places: Places) -> Floats:
        total = np.zeros(0)
        for index, is_near, weights, near in self._shares(places):
            values = self._layers[index](near)
            total = total if total.size else np.zeros((len(values), len(is_near)))
            total[:, is_near] += weights * values
        return total

    def _spread(self, places: Places, is_region: bool) -> Iterator[tuple[int, Mask, Places]]:
        """Yield the layers that some points need. A region needs all between its ends."""
        shares = [(i, is_near, near) for i, is_near, _, near in self._shares(places)]
        if not is_region:
            yield from shares
        for index in range(shares[0][0], shares[-1][0] + 1) if is_region else ():
            yield index, np.ones(len(places[self._word]), dtype=bool), places

    def beyond(self, places: Places, slack: float) -> dict[str, Mask]:
        """Return which points lie outside each axis, by more than this part of its range."""
        found = {self._word: outside_of(self.knots[self._word], places[self._word], slack)}
        for index, is_near, near in self._spread(places, False):
            for word, is_beyond in self._layers[index].beyond(near, slack).items():
                found.setdefault(word, np.zeros(len(is_near), dtype=bool))[is_near] |= is_beyond
        return found

    def gap(self, places: Places, is_region: bool) -> dict[str, float] | None:
        """Return where a value is missing that these points need, or the region that they span."""
        for index, _, near in self._spread(places, is_region):
            if found := self._layers[index].gap(near, is_region):
                return found | {self._word: float(self.knots[self._word][index])}
        return None
