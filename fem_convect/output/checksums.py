"""Checksums of datasets, which are the same however the rows are divided among ranks.

Each 64-bit word is scrambled together with its place, and the results are added. Scrambling is one
to one, so damage to a single word always shows. Python's zlib cannot join the CRCs of parts.
"""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_convect.output.hdf5_reader import opened
from fem_convect.output.parallel_hdf5 import SharedFile, write_rows

#: A dataset's shape, type and checksum, as JSON holds them.
type Seal = dict[str, Any]

#: What h5py raises for a damaged file.
DAMAGE = (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError)
# The constants of the SplitMix64 generator.
_STRIDE, _ROUNDS = 0x9E3779B97F4A7C15, ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))
_READ_WORDS, _CACHED_WORDS = 2**20, 2**14


def _sum_of_words(words: NDArray[np.uint64], first: int) -> int:
    total = 0
    for start in range(0, len(words), _CACHED_WORDS):
        part = words[start : start + _CACHED_WORDS]
        mixed = np.arange(first + start + 1, first + start + 1 + len(part), dtype=np.uint64)
        mixed *= _STRIDE
        mixed += part
        for shift, factor in _ROUNDS:
            mixed ^= mixed >> shift
            mixed *= factor
        total += int((mixed ^ mixed >> 31).sum())
    return total


def _sum_of_rows(rows: Any, start: int, end: int, before: int = 0) -> int:
    """The checksum of some rows of an array or dataset, which itself follows `before` rows."""
    width = math.prod(rows.shape[1:])
    total, step = 0, max(1, _READ_WORDS // width)
    for first in range(start, end, step):
        piece = np.ascontiguousarray(rows[first : min(first + step, end)])
        total += _sum_of_words(piece.ravel().view("<u8"), (before + first) * width)
    return total


def write_sealed(comm: MPI.Intracomm, file: SharedFile, name: str, rows: NDArray[Any]) -> Seal:
    """Write every rank's rows of 64-bit numbers, and return what shows them to be whole."""
    shape = [write_rows(comm, file, name, rows), *rows.shape[1:]]
    total = comm.allreduce(_sum_of_rows(rows, 0, len(rows), comm.exscan(len(rows)) or 0))
    return {"shape": shape, "type": rows.dtype.str, "sum": total % 2**64}


def _sums(path: Path, seals: Mapping[str, Seal], rank: int, ranks: int) -> list[int] | None:
    """The checksum of one rank's share of each dataset, or None if they cannot be read."""
    sums = []
    try:
        with opened(path) as file:
            for name, seal in seals.items():
                dataset, count = file[name], seal["shape"][0]
                if (list(dataset.shape), dataset.dtype.str) != (seal["shape"], seal["type"]):
                    return None
                share = count * rank // ranks, count * (rank + 1) // ranks
                sums.append(_sum_of_rows(dataset, *share))
    except (*DAMAGE, AttributeError):
        return None
    return sums


def are_whole(comm: MPI.Intracomm, path: Path, seals: Mapping[str, Seal]) -> bool:
    """Whether a file's datasets match their seals. Each rank reads its own share."""
    shares = comm.allgather(_sums(path, seals, comm.rank, comm.size))
    if None not in shares:
        totals = [sum(parts) % 2**64 for parts in zip(*shares, strict=True)]
        if totals == [seal["sum"] for seal in seals.values()]:
            return True
    if comm.size == 1:
        return False
    # Another rank may not see this file at all, so only the first can condemn it.
    return bool(comm.bcast(comm.rank == 0 and are_whole(MPI.COMM_SELF, path, seals)))
