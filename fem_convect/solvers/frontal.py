"""A direct solver for matrices that are solved with many times: nested dissection in the plane.

MUMPS spends most of a back-substitution on calling BLAS for thousands of small fronts. Here all the
fronts of one size are a single array, in single precision, which makes a solve five times quicker.
It only serves iterations that correct its rounding, and only meshes whose cells form a lattice.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from fem_convect.arrays import Floats, Indices, Mask
from fem_convect.errors import SolveError
from fem_convect.model.model import Model
from fem_convect.solvers.direct import LowRank
from fem_convect.timing import timed

type Singles = NDArray[np.float32]

# Each rank inverts the matrix of the unknowns that ranks share, so there must be few of them.
_MAX_SHARED = 3000
_ENTRIES_IN_CACHE = 2**16


def suits(model: Model) -> bool:
    """A triangle that is parted from its neighbours can leave a front with a singular matrix."""
    geometry, layout = model.geometry, model.layout
    is_whole = model.comm.size == 1 or not geometry.is_simplex
    shared = model.total(int(layout.shared[: layout.size].sum()))
    return bool(geometry.is_lattice and is_whole and shared <= _MAX_SHARED)


def _groups(lattice: Indices, leaf: int) -> Iterator[Indices]:
    """Join the boxes into squares, and those in pairs, until all are one: each time, the number of
    every cell's group."""
    lattice, widths = (lattice - lattice.min(axis=0)) // leaf, np.ones(2)
    while True:
        last = lattice.max(axis=0)
        yield np.unique(lattice[:, 0] * (last[1] + 1) + lattice[:, 1], return_inverse=True)[1]
        if not last.any():
            return
        axis = int(np.argmin(np.where(last > 0, widths, np.inf)))
        # Of an odd number one is left single. If that is at each end in turn, no end stays thin.
        shift = int(last[axis] % 2 == 0 and np.log2(widths[axis]) % 2)
        lattice[:, axis] = (lattice[:, axis] + shift) // (4 if last[axis] == 2 else 2)
        widths[axis] *= 2


@dataclass
class _Tier:
    """The fronts at one height of the tree, each padded with the unknown −1 to the same size.

    `members` holds each front's pivots and then the unknowns that it passes on. Front i sums the
    `children[starts[i]:starts[i + 1]]` below it, and `places` says where their unknowns go.
    """

    members: Indices
    pivots: int
    children: Indices
    starts: Indices
    places: Indices
    forward: Singles = field(init=False)
    backward: Singles = field(init=False)

    @staticmethod
    def above(passed: Indices, parents: Indices, is_shared: Mask) -> "_Tier":
        """From the unknowns that each child passes on. Those of one front alone are its pivots."""
        children, count, span = (
            np.argsort(parents, kind="stable"),
            parents.max() + 1,
            len(is_shared),
        )
        passed, parents = passed[children], parents[children]
        real, owner, is_kept = passed >= 0, np.zeros(span + 1, np.int64), np.append(is_shared, True)
        owner[passed] = parents[:, None]
        is_kept[passed[owner[passed] != parents[:, None]]] = True
        keys = (2 * parents[:, None] + is_kept[passed]) * span + passed
        keys, inverse = np.unique(keys[real], return_inverse=True)
        groups, unknowns = np.divmod(keys, span)
        sizes = np.bincount(groups, minlength=2 * count)
        pivots, rest = sizes.reshape(-1, 2).max(axis=0).tolist()
        place = np.arange(len(keys)) - (np.cumsum(sizes) - sizes)[groups] + groups % 2 * pivots
        members, places = np.full((count, pivots + rest), -1), np.full(real.shape, pivots + rest)
        members[groups // 2, place], places[real] = unknowns, place[inverse]
        return _Tier(members, pivots, children, np.searchsorted(parents, range(count + 1)), places)

    def __post_init__(self) -> None:
        self.solved = np.ascontiguousarray(self.members[:, : self.pivots])
        self.passed = np.ascontiguousarray(self.members[:, self.pivots :])

    def factorise(self, below: Floats, is_symmetric: bool) -> Floats:
        """Sum the children's matrices, eliminate the pivots, and return what is left."""
        (count, size), e = self.members.shape, self.pivots
        left = np.empty((count, size - e, size - e))
        self.backward = np.empty((count, e, size), np.float32)
        self.forward = (
            self.backward[:, :, e:] if is_symmetric else np.empty((count, e, size - e), np.float32)
        )
        width, diagonal = size + 1, np.arange(e)
        batch = max(1, _ENTRIES_IN_CACHE // width**2)
        for first in range(0, count, batch):
            some, starts = slice(first, first + batch), self.starts[first : first + batch + 1]
            places = self.places[starts[0] : starts[-1]]
            rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))[:, None] * width + places
            fronts = np.bincount(
                (rows[:, :, None] * width + places[:, None, :]).ravel(),
                below[self.children[starts[0] : starts[-1]]].ravel(),
                (len(starts) - 1) * width**2,
            ).reshape(-1, width, width)[:, :size, :size]
            fronts = fronts.astype(float, copy=False)  # a sum of nothing is a whole number
            fronts[:, diagonal, diagonal] += self.solved[some] < 0
            inverse = np.linalg.inv(fronts[:, :e, :e])
            response = -inverse @ fronts[:, :e, e:]
            self.backward[some, :, :e], self.backward[some, :, e:] = inverse, response
            if not is_symmetric:
                self.forward[some] = -inverse.mT @ fronts[:, e:, :e].mT
            np.matmul(fronts[:, e:, :e], response, out=left[some])
            left[some] += fronts[:, e:, e:]
        return left


class Frontal:
    """Solves (A + Uᵀ V) x = b, where A is a sum of matrices on the cells' `unknowns`."""

    #: About how many iterations a factorisation costs.
    patience = 30

    def __init__(self, model: Model, unknowns: Indices, is_symmetric: bool) -> None:
        self._model, self._unknowns, self._is_symmetric = model, unknowns, is_symmetric
        self._tiers: list[_Tier] = []

    def _dissect(self) -> None:
        model, layout, comm = self._model, self._model.layout, self._model.comm
        held = np.zeros(layout.size)
        held[layout.fixed] = 1
        if comm.rank == comm.allgather(len(layout.pressure) > 0).index(True):
            held[layout.pressure[0]] = 1  # closed walls leave its level free
        passed = np.where(layout.local(held)[self._unknowns] > 0, -1, self._unknowns.astype(int))
        self._x, self._solved = np.zeros((2, len(layout.shared) + 1), np.float32)
        self._solved[passed] = 1
        lattice, below = model.geometry.lattice(model.level, model.grid.cell_numbers), None
        for groups in _groups(lattice, 2 if model.level.degree == 2 else 1):
            parents = groups if below is None else groups[np.unique(below, return_index=True)[1]]
            self._tiers.append(_Tier.above(passed, parents, layout.shared))
            passed, below = self._tiers[-1].passed, groups
        self._shared = passed[0]
        numbers = layout.index_map.local_to_global(self._shared.astype(np.int32))
        every = np.unique(np.concatenate(comm.allgather(numbers)))
        self._slots, self._slot_count = np.searchsorted(every, numbers), len(every)

    @timed("factorisation")
    def prepare(self, matrices: Floats, left: Floats, right: Floats, anchors: Indices) -> None:
        """Factorise, from each cell's matrix. Springs on the `anchors` make A regular,
        and the dense term undoes them."""
        layout = self._model.layout
        if not self._tiers:
            self._dissect()
        units = 1.0 * (anchors[:, None] == layout.first + np.arange(layout.size))
        springs = units.copy()
        for index, unknown in np.argwhere(units):
            cell, place = np.argwhere(self._unknowns == unknown)[0]
            springs[index] *= matrices[cell, place, place]
            matrices[cell, place, place] *= 2
        self._factorise(matrices)
        left, right = np.vstack([left, -springs]), np.vstack([right, units])
        self._low_rank = LowRank(self._model, self._back_substitute, left, right)

    def _factorise(self, left: Floats) -> None:
        count = self._slot_count
        try:
            with np.errstate(all="ignore"):
                for tier in self._tiers:
                    left = tier.factorise(left, self._is_symmetric)
            is_sound = all(np.isfinite(tier.backward[:, :1]).all() for tier in self._tiers)
        except np.linalg.LinAlgError:
            is_sound = False
        if self._model.total(int(not is_sound)):
            raise SolveError("the Jacobian is singular, or not finite")
        whole = np.zeros((count, count))
        whole[np.ix_(self._slots, self._slots)] = left[0]
        try:
            self._interface = np.linalg.inv(self._model.summed(whole))[self._slots].astype("f")
        except np.linalg.LinAlgError:
            raise SolveError("the Jacobian is singular") from None

    @np.errstate(all="ignore")
    def _back_substitute(self, b: Floats) -> Floats:
        x = self._x
        x[len(b) :] = 0
        np.multiply(b, self._solved[: len(b)], out=x[: len(b)], casting="same_kind")
        for tier in self._tiers:
            np.add.at(x, tier.passed.ravel(), (x[tier.solved][:, None] @ tier.forward).ravel())
        if self._slot_count:
            loads = np.zeros(self._slot_count, np.float32)
            loads[self._slots] = x[self._shared]
            x[self._shared] = self._interface @ self._model.summed(loads)
        for tier in reversed(self._tiers):
            x[tier.solved] = (tier.backward @ x[tier.members][:, :, None])[:, :, 0]
        return x[: len(b)].astype(float)

    @timed("linear solves")
    def solve(self, b: Floats, tolerance: float) -> Floats:
        """The solution, to about six digits whatever the tolerance."""
        return self._low_rank.corrected(self._back_substitute(b))
