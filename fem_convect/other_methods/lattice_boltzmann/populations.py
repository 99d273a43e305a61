"""The two distributions in memory, and the rules by which the boundaries send them back."""

from collections.abc import Sequence

import numpy as np

from fem_convect.arrays import Floats, Indices
from fem_convect.other_methods.lattice_boltzmann.kernels import DIRECTIONS, WEIGHTS, take_steps

#: The heat's distribution holds the temperature less this, so that top and bottom are opposite.
MIDDLE = 0.5
# The steps for which each population has room to move, before it is copied back.
_ROOM = 128
_NUMBER = {tuple(direction): k for k, direction in enumerate(DIRECTIONS.tolist())}


def _links(shape: tuple[int, int], is_rigid: Sequence[bool]) -> tuple[Indices, Floats]:
    """The rules that fill the ghosts, halfway to which the boundaries lie.

    A no-slip boundary bounces the flow back, and a free-slip one mirrors it. The sides mirror the
    heat. The top and the bottom bounce it back with its sign changed, about their own temperature.
    """
    (nz, nx), links, rules = shape, [], []
    edge = np.pad(np.zeros((nz - 2, nx - 2)), 1, constant_values=1)
    for j, i in np.argwhere(edge).tolist():
        for k, (x, z) in enumerate(DIRECTIONS.tolist()):
            crossed = (j - z < 0, j - z == nz, i - x < 0, i - x == nx)
            if not any(crossed):
                continue
            is_floor, is_side = any(crossed[:2]), any(crossed[2:])
            cell = (j + 1) * (nx + 2) + i + 1
            ghost, bounced = cell - z * (nx + 2) - x, (_NUMBER[-x, -z], cell)
            mirrored = (_NUMBER[-x, z], ghost + x) if is_side else (_NUMBER[x, -z], cell - x)
            is_held = any(a and b for a, b in zip(crossed, is_rigid, strict=True))
            links.append((k, ghost, *(bounced if is_held or (is_floor and is_side) else mirrored)))
            source, place = bounced if is_floor else mirrored
            links.append((9 + k, ghost, 9 + source, place))
            boundary = crossed[0] - MIDDLE
            rules += [(1, 0), (-1, 2 * WEIGHTS[k] * boundary) if is_floor else (1, 0)]
    return np.array(links), np.array(rules, dtype=float)


class Populations:
    """The 18 populations of a lattice. Between steps they have streamed, and not yet collided."""

    def __init__(self, shape: tuple[int, int], is_rigid: Sequence[bool]) -> None:
        self._shape = nz, nx = shape
        self._size = (nz + 2) * (nx + 2)
        self._moves = np.tile(DIRECTIONS @ [1, nx + 2], 2)
        lengths = self._size + _ROOM * np.abs(self._moves)
        self._home = np.cumsum(lengths) - lengths + _ROOM * np.maximum(self._moves, 0)
        self._at, self._room = self._home.copy(), _ROOM
        self._values = np.zeros(lengths.sum())
        self._links, self._rules = _links(shape, is_rigid)

    def __getitem__(self, k: int) -> Floats:
        """A view of one population, in the cells."""
        nz, nx = self._shape
        return self._values[self._at[k] :][: self._size].reshape(nz + 2, nx + 2)[1:-1, 1:-1]

    def advance(self, steps: int, rates: Floats, threads: int) -> None:
        """`rates` are those of relaxation, even and odd, of flow and heat; gravity; and heating."""
        while steps:
            if not self._room:
                for old, new in zip(self._at, self._home, strict=True):
                    self._values[new : new + self._size] = self._values[old : old + self._size]
                self._at, self._room = self._home.copy(), _ROOM
            count = min(steps, self._room)
            arrays = self._values, self._at, self._moves, self._links, self._rules
            take_steps(*arrays, rates, *self._shape, threads, count)
            steps, self._room = steps - count, self._room - count
