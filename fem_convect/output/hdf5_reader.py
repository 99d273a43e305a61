"""Read access to HDF5 files, which tells a damaged file from one that cannot be reached."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fem_convect.output.atomic import naming

_PIECE_BYTES = 2**23


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Any]:
    """Open an h5py.File for reading, through a file handle of its own.

    HDF5 would refuse a path that this process, or another, already holds with other locks.
    """
    from fem_convect.runtime.hdf5 import h5py

    with path.open("rb") as raw, h5py.File(raw, "r") as file:
        yield file


def check_readable(path: Path) -> None:
    """Raise the system's OSError if a file is there, and any of its bytes cannot be read."""
    with contextlib.suppress(FileNotFoundError), naming(path), path.open("rb") as file:
        while file.read(_PIECE_BYTES):
            pass
