"""One HDF5 file for distributed arrays, to which every rank writes its own rows.

PyPI's h5py has no MPI. So the first rank alone lays the file out, with each dataset in one piece,
and the rows go straight to their offsets.
"""

import contextlib
import io
import math
import os
import platform
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_convect.output.atomic import atomically
from fem_convect.output.record import partial_of
from fem_convect.runtime.hdf5 import h5py
from fem_convect.runtime.ranks import together

# The most that is copied at once, of rows that are sent or that do not lie together in memory.
_PIECE_BYTES = 2**23


class _Forgiving(io.FileIO):
    """A file that holds back its first error.

    HDF5 crashes on closing a file whose write failed, and other ranks would wait for this one.
    """

    failure: BaseException | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        with self._holding():
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        return size

    def write_at(self, offset: int, rows: NDArray[Any]) -> None:
        rest = rows.data.cast("B")
        with self._holding():
            while rest and not self.failure:
                count = os.pwrite(self.fileno(), rest, offset)
                rest, offset = rest[count:], offset + count

    def truncate(self, size: int | None = None) -> int:
        with self._holding():
            super().truncate(size)
        return size or 0

    def finish(self) -> None:
        """Close the file, once it is safe on the disk."""
        with self._holding(), self:
            os.fsync(self.fileno())

    @contextlib.contextmanager
    def _holding(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self.failure = self.failure or error.with_traceback(None)


@dataclass(frozen=True)
class SharedFile:
    """A file that is being written. Only the first rank has `hdf5`, which is an h5py.File."""

    hdf5: Any
    raw: _Forgiving | None
    #: The ranks that cannot reach the file, and send their rows to the first.
    cut_off: list[int]


def _opened(path: Path, mode: str, flags: int) -> _Forgiving:
    return _Forgiving(path, mode, opener=lambda name, usual: os.open(name, usual | flags, 0o666))


def _joined(path: Path, flags: int, token: bytes) -> _Forgiving | None:
    """Open the first rank's file. It is None if this machine sees no such file, or another."""
    with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
        raw = stack.enter_context(_opened(path, "r+", flags))
        if raw.read(len(token)) == token:
            stack.pop_all()
            return raw
    return None


@contextlib.contextmanager
def _hdf5(raw: _Forgiving) -> Iterator[Any]:
    raw.seek(0)
    raw.truncate(0)
    try:
        with h5py.File(raw, "w") as file:
            yield file
    finally:
        if raw.failure:
            raise raw.failure


@contextlib.contextmanager
def new_file(comm: MPI.Intracomm, path: Path, previous: Path | None = None) -> Iterator[SharedFile]:
    """Write an HDF5 file that appears whole, or else raise OSError on every rank.

    The file that it replaces is kept as `previous`.
    """
    # An NFS client may round a cached write up to whole pages, over another machine's rows.
    flags = os.O_DSYNC if len(set(comm.allgather(platform.node()))) > 1 else 0
    raw, hdf5, token = None, None, comm.bcast(os.urandom(16))
    with contextlib.ExitStack() as stack:
        with together(comm):
            if comm.rank == 0:
                partial = stack.enter_context(atomically(path, previous))
                raw = stack.enter_context(_opened(partial, "w+", flags))
                raw.write(token)
        if comm.rank and (raw := _joined(partial_of(path), flags, token)):
            stack.enter_context(raw)
        cut_off = [rank for rank, lacks in enumerate(comm.allgather(raw is None)) if lacks]
        with together(comm):
            if raw and comm.rank == 0:
                hdf5 = stack.enter_context(_hdf5(raw))
        yield SharedFile(hdf5, raw, cut_off)
        if raw and comm.rank:
            raw.finish()
        failures = comm.gather(raw.failure if raw else None)
        with together(comm):
            if raw and failures:
                raw.failure = next(filter(None, failures), None)
            stack.close()


def _reserved(hdf5: Any, name: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> int:
    """Make a dataset that lies in one piece, and return its offset. HDF5 never writes there."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    return int(hdf5.create_dataset(name, shape, dtype, dcpl=properties).id.get_offset() or 0)


def write_rows(comm: MPI.Intracomm, file: SharedFile, name: str, rows: NDArray[Any]) -> int:
    """Write every rank's rows in the order of the ranks, and return how many there are."""
    counts, offset = comm.allgather(len(rows)), 0
    if comm.rank == 0:
        offset = _reserved(file.hdf5, name, (sum(counts), *rows.shape[1:]), rows.dtype)
    offset, dtype = comm.bcast((offset, rows.dtype))
    row_bytes = dtype.itemsize * math.prod(rows.shape[1:])
    step = max(1, _PIECE_BYTES // row_bytes)
    for rank in [comm.rank] if comm.rank else [0, *file.cut_off]:
        for start in range(0, counts[rank], step):
            if rank == comm.rank:
                piece = np.ascontiguousarray(rows[start : start + step], dtype)
            else:
                piece = comm.recv(source=rank, tag=0)
            if file.raw:
                file.raw.write_at(offset + (sum(counts[:rank]) + start) * row_bytes, piece)
            else:
                comm.ssend(piece, dest=0)  # it waits its turn, so the first never holds them all
    return sum(counts)
