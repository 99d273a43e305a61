"""Files that appear whole or not at all, and are on record before they do."""

import contextlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

from fem_convect.output.record import ANY, GROWING, OF_RUN, UNWRITTEN, Record, partial_of, seal_of


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name in any OSError that has none, as that of a failed write does not."""
    try:
        yield
    except OSError as error:
        if error.errno and not error.filename:
            error.filename = str(path)
        raise


@contextlib.contextmanager
def atomically(
    path: Path, previous: Path | None = None, record: Record | None = None
) -> Iterator[Path]:
    """Yield a path to write, which then takes the place of `path` in one move.

    The file that was there becomes `previous`, but only once the new one is safe on the disk.
    Both are entered in `record`, which is by default that of the result folder that they are in.
    """
    partial, record = partial_of(path), record or Record.around(path)
    try:
        with naming(path):
            if record:
                record.add(name := record.name_of(path), UNWRITTEN)
            if partial.is_file():  # a killed run may have left a link to another folder's file
                partial.unlink()
            yield partial
            with partial.open("rb") as file:
                os.fsync(file.fileno())
            if record:
                record.make_way(name)
                will_grow = path.name in GROWING and record.kind == OF_RUN
                record.add(name, ANY if will_grow else seal_of(partial))
            if previous and path.exists():
                if earlier := Record.around(previous):
                    earlier.make_way(earlier.name_of(previous))
                    earlier.add(earlier.name_of(previous), ANY)
                path.replace(previous)
        partial.replace(path)
    except BaseException:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise


def duplicate(source: Path, path: Path, record: Record | None = None) -> None:
    """Give a file a second name, or copy it where it may grow or the disk has no hard links.

    A run replaces its other files whole, so that neither name changes what the other holds.
    """
    if path.exists() and path.samefile(source):
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomically(path, record=record) as partial:
        if path.name not in GROWING:
            with contextlib.suppress(OSError):
                partial.hardlink_to(source.resolve())
        if not partial.exists():
            shutil.copyfile(source, partial)
