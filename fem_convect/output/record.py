"""The record of the files that a run has written, by which they are told from the user's own.

It is a file of JSON lines in the result folder. The first says which run the folder holds, and
each other names a file, with a seal of its content. A line is added before its file takes that
name, so the record is complete whenever the run is killed. A file is the run's only while it
matches a seal: one that the user has edited has become the user's.
"""

import contextlib
import fcntl
import hashlib
import itertools
import json
import os
import sys
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from fem_convect.errors import CaseError
from fem_convect.output.names import (
    CHECKPOINTS,
    METHOD_STATES,
    PROFILE_SERIES,
    SERIES,
    SNAPSHOTS,
    STATISTICS,
    TRACERS,
)

FORMAT_VERSION = 1
#: The record of a run's files, and that of the pages and figures that were made from results.
OF_RUN, OF_REPORTS = ".fem-convect-files", ".fem-convect-reports"
#: The files to which a run appends, so that they have no seal until it has finished.
GROWING = (SERIES, SNAPSHOTS, PROFILE_SERIES, TRACERS, STATISTICS)
#: The seal that any content matches, and that of a file that is not yet whole, which none does.
ANY, UNWRITTEN = "any", "unwritten"
# Gigabytes of fields are not read again to seal them. These evenly spaced samples fall in every
# field of a file, so they show that one was replaced or rescaled in place.
_SAMPLES, _SAMPLE_BYTES = 128, 1024


def partial_of(path: Path) -> Path:
    """The path under which a file is written until it is whole."""
    return path.with_name(path.name + ".partial")


def seal_of(path: Path) -> str:
    """What shows a file to be unchanged: its digest, or for bulky arrays that of samples of it.

    A checkpoint needs none, since its own checksums tell whether it is whole.
    """
    name = PurePosixPath(path.name.removesuffix(".partial"))
    if name.name in (*CHECKPOINTS, *METHOD_STATES):
        return ANY
    with path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        if name.suffix not in (".h5", ".npz") or size <= _SAMPLES * _SAMPLE_BYTES:
            return hashlib.file_digest(file, "sha256").hexdigest()[:16]
        starts = ((size - _SAMPLE_BYTES) * index // (_SAMPLES - 1) for index in range(_SAMPLES))
        samples = b"".join(os.pread(file.fileno(), _SAMPLE_BYTES, start) for start in starts)
        return hashlib.sha256(samples + str(size).encode()).hexdigest()[:16]


def set_aside(path: Path, label: str) -> Path:
    """Rename a file to a free name that no run writes, and return that."""
    labels = itertools.chain([label], (f"{label}-{number}" for number in itertools.count(2)))
    names = (path.with_stem(f"{path.stem}-{each}") for each in labels)
    return path.rename(next(name for name in names if not os.path.lexists(name)))


@dataclass
class Record:
    """The files that a run wrote in one folder, each by its path from there.

    A folder that holds a run of its own, such as a point of a sweep, has one entry, which ends in
    a slash. Its seal is that run's stamp, and its own record lists its files.
    """

    folder: Path
    kind: str = OF_RUN
    #: The fingerprint of the run. A folder that is being filled or emptied has none.
    stamp: str | None = None
    #: The run's case file, as it was written.
    settings: str = ""
    seals: dict[str, set[str]] = field(default_factory=dict)

    @staticmethod
    def read(folder: Path, kind: str = OF_RUN, only: str = "") -> "Record | None":
        """The folder's record, if it has one. Lines that lack the text `only` are passed over."""
        try:
            first, *lines = (folder / kind).read_bytes().split(b"\n")
            version = (header := json.loads(first))["format_version"]
        except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
            return None
        if version != FORMAT_VERSION:
            raise CaseError(
                f"{folder / kind} has format_version {version!r}, and this release reads "
                f"{FORMAT_VERSION}. Upgrade fem-convect."
            )
        record, wanted = Record(folder, kind, header["stamp"], header["settings"]), only.encode()
        for line in (line for line in lines if line and wanted in line):
            with contextlib.suppress(ValueError):  # a kill or a full disk may have cut it short
                name, seal = json.loads(line)
                if not name.startswith("/") and ".." not in name.split("/"):
                    record.seals.setdefault(name, set()).add(seal)
        return record

    @staticmethod
    def around(path: Path) -> "Record | None":
        """The record of the nearest result folder above a file, as far as it concerns that file."""
        folder = next((each for each in path.parents if (each / OF_RUN).exists()), None)
        if folder is None:
            return None
        if not os.path.lexists(path):  # so a new frame costs no reading
            return Record(folder)
        return Record.read(folder, only=path.name)

    def name_of(self, path: Path) -> str:
        """The name under which a file is entered."""
        return path.relative_to(self.folder).as_posix()

    def owns(self, name: str) -> bool:
        """Whether a file is there, and is as it was written."""
        seals, path = self.seals.get(name), self.folder / name
        return bool(seals and path.is_file() and (ANY in seals or seal_of(path) in seals))

    def add(self, name: str, seal: str) -> None:
        """Enter a file that is about to take its name."""
        known = self.seals.setdefault(name, set())
        if seal in known or (known and seal == UNWRITTEN):
            return
        known.add(seal)
        with (self.folder / self.kind).open("ab") as file:
            with contextlib.suppress(OSError):  # NFS appends safely only under a lock
                fcntl.flock(file, fcntl.LOCK_EX)
            file.write(b"\n" + json.dumps([name, seal]).encode())
            file.flush()
            if seal != UNWRITTEN:
                os.fsync(file.fileno())

    def save(self) -> None:
        """Write the whole record, in one move."""
        header = {"format_version": FORMAT_VERSION, "stamp": self.stamp, "settings": self.settings}
        entries = [[name, seal] for name, seals in self.seals.items() for seal in sorted(seals)]
        self.folder.mkdir(parents=True, exist_ok=True)
        with (partial := partial_of(self.folder / self.kind)).open("wb") as file:
            file.write("\n".join(map(json.dumps, [header, *entries])).encode())
            file.flush()
            os.fsync(file.fileno())
        partial.replace(self.folder / self.kind)

    def make_way(self, name: str) -> None:
        """Rename whatever the user has put, since the run began, where it must now write."""
        path = self.folder / name
        if (path.is_file() or path.is_dir()) and not self.owns(name):
            kept = set_aside(path, "yours")
            print(f"warning: your {path} is now {kept.name}", file=sys.stderr, flush=True)

    def remove(self, name: str) -> None:
        """Delete a file, and any unfinished copy of it, unless it is the user's."""
        if name in self.seals:
            partial_of(self.folder / name).unlink(missing_ok=True)
        if self.owns(name):
            (self.folder / name).unlink()


def note_growing(path: Path) -> None:
    """Enter a file that is about to be written in place."""
    if record := Record.around(path):
        record.make_way(name := record.name_of(path))
        record.add(name, ANY)


def remove_written(folder: Path, names: list[str]) -> None:
    """Delete those of these files of a run's folder, or a stage's, that the run wrote."""
    above = Record.around(folder / OF_RUN) if names else None
    record = above and Record.read(above.folder, only=os.path.commonprefix(names))
    for path in (folder / name for name in names):
        if record:
            record.remove(record.name_of(path))
        else:  # the folder is a bare one, to which a program has pointed a solver
            path.unlink(missing_ok=True)
