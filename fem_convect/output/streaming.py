"""Distributed arrays into one HDF5 file, through the first rank, a piece at a time."""

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
from mpi4py import MPI
from numpy.typing import NDArray

from fem_convect.output.atomic import atomically
from fem_convect.ranks import together


class _Forgiving(io.FileIO):
    """A file that holds back its first error. HDF5 crashes on closing a file whose write failed."""

    failure: BaseException | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        with self._holding():
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        return size

    def truncate(self, size: int | None = None) -> int:
        with self._holding():
            super().truncate(size)
        return size or 0

    @contextlib.contextmanager
    def _holding(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self.failure = self.failure or error.with_traceback(None)


@contextlib.contextmanager
def _hdf5(path: Path, previous: Path | None) -> Iterator[Any]:
    with atomically(path, previous) as partial, _Forgiving(partial, "w+") as raw:
        try:
            with h5py.File(raw, "w") as file:
                yield file
        finally:
            if raw.failure:
                raise raw.failure


@contextlib.contextmanager
def new_file(comm: MPI.Intracomm, path: Path, previous: Path | None = None) -> Iterator[Any]:
    """An HDF5 file that appears whole, or else raises OSError on every rank.

    Other ranks than the first get None. The file that it replaces is kept as `previous`.
    """
    with contextlib.ExitStack() as stack:
        with together(comm):
            file = None if comm.rank else stack.enter_context(_hdf5(path, previous))
        yield file
        with together(comm):
            stack.close()


def write_rows(
    comm: MPI.Intracomm, file: Any, name: str, rows: NDArray[Any], checksum: bool = False
) -> int:
    """Write every rank's rows in the order of the ranks, and return how many there are."""
    counts = comm.allgather(len(rows))
    if comm.rank:
        comm.recv(source=0, tag=0)  # one rank at a time, so that the first never holds them all
        comm.send(rows, dest=0)
        return sum(counts)
    shape = (sum(counts), *rows.shape[1:])
    chunks = (min(shape[0], 1024), *shape[1:]) if checksum else None
    dataset = file.create_dataset(name, shape, rows.dtype, chunks=chunks, fletcher32=checksum)
    for rank, count in enumerate(counts):
        if rank:
            comm.send(None, dest=rank)
            rows = comm.recv(source=rank, tag=0)
        start = sum(counts[:rank])
        dataset[start : start + count] = rows
    return sum(counts)
