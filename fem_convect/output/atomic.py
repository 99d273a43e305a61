"""Files that appear whole or not at all."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name in an OSError. That of a failed write has none."""
    try:
        yield
    except OSError as error:
        if error.errno and not error.filename:
            error.filename = str(path)
        raise


def partial_of(path: Path) -> Path:
    """Where a file is until it is whole."""
    return path.with_name(path.name + ".partial")


@contextlib.contextmanager
def atomically(path: Path, previous: Path | None = None) -> Iterator[Path]:
    """Yields a path to write, which then takes the place of `path` in one move.

    The file that was there becomes `previous`, but only once the new one is safe on the disk.
    """
    partial = partial_of(path)
    try:
        with naming(path):
            yield partial
            with partial.open("rb") as file:
                os.fsync(file.fileno())
        if previous and path.exists():
            path.replace(previous)
        partial.replace(path)
    except BaseException:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise
