"""Distributed arrays into one HDF5 file, through the first rank, a piece at a time."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
from mpi4py import MPI
from numpy.typing import NDArray

from fem_convect.output.atomic import atomically


@contextlib.contextmanager
def new_file(comm: MPI.Intracomm, path: Path) -> Iterator[Any]:
    """An HDF5 file that appears whole or not at all. Other ranks than the first get None."""
    if comm.rank:
        yield None
        return
    with atomically(path) as partial, h5py.File(partial, "w", locking=False) as file:
        yield file


def write_rows(
    comm: MPI.Intracomm, file: Any, name: str, rows: NDArray[Any], checksum: bool = False
) -> int:
    """Write every rank's rows in the order of the ranks, and return how many there are."""
    counts = comm.allgather(len(rows))
    if comm.rank:
        comm.recv(source=0)  # one rank at a time, so that the first never holds them all
        comm.send(rows, dest=0)
        return sum(counts)
    shape = (sum(counts), *rows.shape[1:])
    chunks = (min(shape[0], 1024), *shape[1:]) if checksum else None
    dataset = file.create_dataset(name, shape, rows.dtype, chunks=chunks, fletcher32=checksum)
    for rank, count in enumerate(counts):
        if rank:
            comm.send(None, dest=rank)
            rows = comm.recv(source=rank)
        start = sum(counts[:rank])
        dataset[start : start + count] = rows
    return sum(counts)
