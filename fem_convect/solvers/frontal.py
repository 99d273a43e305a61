"""A direct solver for matrices that are solved with many times: nested dissection in the plane.

MUMPS spends most of a back-substitution on calling BLAS for thousands of small fronts. Here each
front is solved by a plain product in single precision, which makes a solve five times quicker.
It only serves iterations that correct its rounding, and only meshes whose cells form a lattice.
"""

import ctypes
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from fem_convect.arrays import Floats, Indices, Mask
from fem_convect.assembly.compilation import compile_file
from fem_convect.errors import SolveError
from fem_convect.model import null_spaces
from fem_convect.model.model import Model
from fem_convect.runtime.timing import timed
from fem_convect.solvers.direct import LowRank
from fem_convect.solvers.equilibration import scales

# Each rank inverts the matrix of the unknowns that ranks share, so there must be few of them.
_MAX_SHARED = 3000
# The numbers that fronts.c reads at once, which may take it beyond the last of the factors.
_LANES = 8
# PETSc's own, unless it was built with other names for them.
_ROUTINES = [
    getattr(ctypes.CDLL(PETSc.__file__), f"{n}_", None) for n in ("dgetrf", "dgetri", "dgemm")
]
_LAPACK = (ctypes.c_void_p * 3)(
    *(each and ctypes.cast(each, ctypes.c_void_p) for each in _ROUTINES)
)


@functools.cache
@timed("compilation")
def _loops() -> ctypes.CDLL:
    return compile_file(Path(__file__).with_name("fronts.c"), LANES=_LANES)


def suits(model: Model) -> bool:
    """Whether this solver can serve a model.

    Every rank needs a cell, and a triangle parted from its neighbours can make a front singular.
    It holds one pressure rigidly, which is wrong where a term feels the pressure's level.
    A discontinuous pressure has a free level in each front.
    """
    if model.equations.feels_pressure or model.structure.has_discontinuous_pressure:
        return False
    geometry, layout = model.geometry, model.layout
    is_whole = model.comm.size == 1 or not geometry.is_simplex
    shared = model.total(int(layout.shared[: layout.size].sum()))
    is_whole &= not model.total(int(not len(model.grid.cell_numbers)))
    return bool(geometry.is_lattice and is_whole and shared <= _MAX_SHARED and all(_ROUTINES))


def _groups(lattice: Indices, leaf: int) -> Iterator[Indices]:
    """Join the boxes into squares, and those in pairs, until all are one.

    Each time, yield the number of every cell's group.
    """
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


class _Tier:
    """The fronts at one height of the tree, from the unknowns that each child passes on.

    Those of one front alone are its pivots. Lists of unknowns are padded with −1.
    """

    def __init__(
        self,
        below: "_Tier | None",
        passed: Indices,
        parents: Indices,
        is_shared: Mask,
        is_symmetric: bool,
    ) -> None:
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
        e, r = sizes.reshape(-1, 2).T
        offsets = np.append(0, np.cumsum(e * (e + r * (1 if is_symmetric else 2))))
        starts = np.searchsorted(parents, range(count + 1))
        lists = (members, sizes, offsets, starts, children, places)
        self._arrays: list[NDArray[Any]] = [np.ascontiguousarray(each, np.int64) for each in lists]
        self._arrays.append(np.zeros(offsets[-1] + _LANES, np.float32))
        self._below, self.passed, width = below, members[:, pivots:], pivots + rest
        #: The numbers that a factorisation of this tier and of those below works on.
        self._room: int = width**2 + max(width**2, below._room if below else 0)
        numbers = [count, width, pivots, is_symmetric, passed.shape[1]]
        numbers.append(ctypes.addressof(below.struct) if below else 0)
        numbers += [each.ctypes.data for each in self._arrays]
        #: The `Tier` of fronts.c.
        self.struct: ctypes.Array[ctypes.c_long] = (ctypes.c_long * len(numbers))(
            *map(int, numbers)
        )

    def factorise(self, cells: Floats) -> Floats | None:
        """Factorise the whole tree under the top tier, and return what is left, if it is sound."""
        work, (pivots, rest) = np.empty(self._room), self._arrays[1]
        if _loops().factorise(self.struct, ctypes.c_long(0), _LAPACK, cells.ctypes, work.ctypes):
            return None
        width = pivots + rest
        return work[: width**2].reshape(width, width)[pivots:, pivots:]


class Frontal:
    """Solves (A + Uᵀ V) x = b, where A is a sum of matrices on the cells' `unknowns`."""

    #: About how many iterations a factorisation costs.
    patience = 20

    def __init__(self, model: Model, unknowns: Indices, is_symmetric: bool) -> None:
        self._model, self._unknowns, self._is_symmetric = model, unknowns, is_symmetric
        self._top: _Tier | None = None
        self._scales: Floats | None = None

    def _dissect(self) -> _Tier:
        """Build the tree of fronts, and return its top tier."""
        model, layout, comm = self._model, self._model.layout, self._model.comm
        held = np.zeros(layout.size)
        held[layout.fixed] = 1
        held[null_spaces.pinned_pressure(model)] = 1
        passed = np.where(layout.local(held)[self._unknowns] > 0, -1, self._unknowns.astype(int))
        self._x, self._solved = np.zeros((2, len(layout.shared) + 1), np.float32)
        self._solved[passed] = 1
        lattice, below = model.geometry.lattice(model.level, model.grid.cell_numbers), None
        top = None
        for groups in _groups(lattice, 2 if model.level.degree == 2 else 1):
            parents = groups if below is None else groups[np.unique(below, return_index=True)[1]]
            top = _Tier(top, passed, parents, layout.shared, self._is_symmetric)
            passed, below = top.passed, groups
        self._shared = passed[0]
        numbers = layout.index_map.local_to_global(self._shared.astype(np.int32))
        every = np.unique(np.concatenate(comm.allgather(numbers)))
        self._slots, self._slot_count = np.searchsorted(every, numbers), len(every)
        assert top
        return top

    @timed("factorisation")
    def prepare(self, matrices: Floats, left: Floats, right: Floats, anchors: Indices) -> None:
        """Factorise, from each cell's matrix.

        Springs on the `anchors` make A regular, and the dense term undoes them.
        """
        layout = self._model.layout
        units = 1.0 * (anchors[:, None] == layout.first + np.arange(layout.size))
        springs = units.copy()
        for index, unknown in np.argwhere(units):
            cell, place = np.argwhere(self._unknowns == unknown)[0]
            springs[index] *= matrices[cell, place, place]
            matrices[cell, place, place] *= 2
        if self._model.springs:  # in a short step, its viscosity can be 1e-20
            own = (every := scales(layout, self._unknowns, matrices))[self._unknowns]
            matrices *= own[:, :, None] * own[:, None, :]
            self._scales = every[: layout.size]
        self._factorise(matrices)
        left, right = np.vstack([left, -springs]), np.vstack([right, units])
        self._low_rank = LowRank(self._model, self._unscaled, left, right)

    def _unscaled(self, b: Floats) -> Floats:
        if self._scales is None:
            return self._back_substitute(b)
        return self._scales * self._back_substitute(self._scales * b)

    def _factorise(self, matrices: Floats) -> None:
        self._top = self._top or self._dissect()
        count, left = self._slot_count, self._top.factorise(np.ascontiguousarray(matrices))
        if self._model.total(int(left is None)) or left is None:
            raise SolveError("the Jacobian is singular, or not finite")
        whole = np.zeros((count, count))
        whole[np.ix_(self._slots, self._slots)] = left
        try:
            self._interface = np.linalg.inv(self._model.summed(whole))[self._slots].astype("f")
        except np.linalg.LinAlgError:
            raise SolveError("the Jacobian is singular") from None

    @np.errstate(all="ignore")
    def _back_substitute(self, b: Floats) -> Floats:
        x = self._x
        x[len(b) :] = 0
        np.multiply(b, self._solved[: len(b)], out=x[: len(b)], casting="same_kind")
        loops, address = _loops(), ctypes.c_void_p(x.ctypes.data)
        assert self._top
        loops.forward(self._top.struct, address)
        if self._slot_count:
            loads = np.zeros(self._slot_count, np.float32)
            loads[self._slots] = x[self._shared]
            x[self._shared] = self._interface @ self._model.summed(loads)
        loops.backward(self._top.struct, address)
        return x[: len(b)].astype(float)

    @timed("linear solves")
    def solve(self, b: Floats, tolerance: float) -> Floats:
        """The solution, to about six digits whatever the tolerance."""
        return self._low_rank.corrected(self._unscaled(b))
