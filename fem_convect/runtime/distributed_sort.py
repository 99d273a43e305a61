"""Rows that are scattered over the ranks, put in the order of their keys."""

import math
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_convect.arrays import Indices


class Sorting:
    """Each rank gets the rows whose keys lie in its `block` of `count` items, by rising key.

    An item spans `width` keys. All methods are collective.
    """

    def __init__(self, comm: MPI.Intracomm, keys: Indices, count: int, width: int = 1) -> None:
        self._comm, self._leaving = comm, np.argsort(keys, kind="stable")
        if comm.size > 1:
            keys, edges = keys[self._leaving], count * np.arange(comm.size + 1) // comm.size
            self._sent = np.diff(np.searchsorted(keys, width * edges))
            self._received = np.empty_like(self._sent)
            comm.Alltoall(self._sent, self._received)
            arrived = self._exchanged(keys, self._sent, self._received)
            self._arriving = np.argsort(arrived, kind="stable")

    def __len__(self) -> int:
        """How many rows this rank gets."""
        return len(self._arriving if self._comm.size > 1 else self._leaving)

    def sorted(self, rows: NDArray[Any]) -> NDArray[Any]:
        """This rank's share of the sorted rows, given one row for each of its keys."""
        if self._comm.size == 1:
            return rows[self._leaving]
        return self._exchanged(rows[self._leaving], self._sent, self._received)[self._arriving]

    def places(self) -> Indices:
        """For each of this rank's keys, its place among the sorted rows of all ranks."""
        numbers = (self._comm.exscan(len(self)) or 0) + np.arange(len(self))
        if self._comm.size > 1:
            numbers = self._exchanged(_undone(self._arriving, numbers), self._received, self._sent)
        return _undone(self._leaving, numbers)

    def _exchanged(self, rows: NDArray[Any], sent: Indices, received: Indices) -> NDArray[Any]:
        width = math.prod(rows.shape[1:])
        arrived = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        self._comm.Alltoallv(
            (np.ascontiguousarray(rows), (width * sent).tolist()),
            (arrived, (width * received).tolist()),
        )
        return arrived


def _undone(order: Indices, values: Indices) -> Indices:
    before = np.empty_like(values)
    before[order] = values
    return before
