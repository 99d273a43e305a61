"""The files of a result folder, and the rules that keep one run from destroying another's."""

import contextlib
import csv
import errno
import fcntl
import json
import math
import os
import re
import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from fem_convect.case.files import MESH_COPY as MESH_COPY
from fem_convect.errors import CaseError
from fem_convect.output.atomic import atomically

FORMAT_VERSION = 1
CASE, SUMMARY, SERIES = "case.toml", "summary.json", "timeseries.csv"
MAPS, MAPS_VERSION = "maps.npz", 1
CHECKPOINTS = ("checkpoint.h5", "checkpoint-previous.h5")
_PER_RUN = ("format_version", "case", "description", "study", "versions", "ranks", "working_ranks")
_STAMP = "# Every setting of the fem-convect run "
_OWN = re.compile(
    r"(summary\.json|case\.toml|failure\.txt|report\.html|snapshots(\.xdmf)?|points|stages"
    r"|(timeseries|profiles|cycles|cycle-branches)\.csv|cycle\.png"
    r"|(sweep|branches|onset|convergence)\.(csv|png)"
    r"|(sensitivities|states)\.csv|(sensitivities|state-\d+)\.(xdmf|h5)"
    r"|comparison\.(csv|png)|method-state(-previous)?\.npz"
    r"|regimes\.(csv|png)|regions\.csv"
    r"|(fields|mode-\d+)\.(xdmf|h5)|checkpoint(-previous)?\.h5|(mesh-copy|maps)\.npz)(\.partial)?"
)


def write_text(path: Path, text: str) -> None:
    """Write a whole text file atomically."""
    with atomically(path) as partial:
        partial.write_text(text, encoding="utf-8")


def write_table(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write CSV. Text that a spreadsheet would run as a formula gets an apostrophe in front."""

    def inert(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[-=+@]|[\t\r]", cell) else cell

    columns = list(dict.fromkeys(name for row in rows for name in row))
    with atomically(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(inert, columns))
        writer.writerows([inert(row.get(name)) for name in columns] for row in rows)


def _strict(value: Any) -> Any:
    """JSON has no infinity, so it is written as the text "inf"."""
    if isinstance(value, Mapping):
        return {key: _strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def write_summary(folder: Path, summary: Mapping[str, Any]) -> None:
    """The last thing that a run writes."""
    content = _strict({"format_version": FORMAT_VERSION, **summary})
    write_text(folder / SUMMARY, json.dumps(content, indent=2, allow_nan=False) + "\n")


def read_summary(folder: Path) -> dict[str, Any]:
    """The summary of a finished run. Raises CaseError for anything else."""
    try:
        summary = json.loads((folder / SUMMARY).read_text("utf-8"))
        version = summary["format_version"]
    except (FileNotFoundError, NotADirectoryError):
        cause = "its run has not finished" if (folder / CASE).exists() else "it is no result folder"
        raise CaseError(f"{folder} has no {SUMMARY}: {cause}.") from None
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise CaseError(f"{folder / SUMMARY} cannot be read: {error!r}.") from None
    if version != FORMAT_VERSION:
        raise CaseError(
            f"{folder} has format_version {version!r}, and this release reads {FORMAT_VERSION}. "
            "Upgrade fem-convect."
        )
    return dict(summary)


def read_point(folder: Path, parameters: Mapping[str, Any]) -> dict[str, Any]:
    """One run of a sweep that has finished or failed, as the sweep's summary holds it."""
    place = {"parameters": parameters, "folder": os.path.join(*folder.parts[-2:])}
    if (failure := folder / "failure.txt").exists():
        return place | {"regime": "failed", "error": failure.read_text("utf-8").strip()}
    return place | {k: v for k, v in read_summary(folder).items() if k not in _PER_RUN}


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Create a folder, and keep other runs out of it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            raise PermissionError(0, "Permission denied")
        handle = os.open(folder, os.O_RDONLY)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise  # the machine's failure, and no fault of the input
        raise CaseError(f"results cannot be written to {folder}: {error.strerror}.") from None
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise CaseError(
                f"another run is writing to {folder}. Choose another --output."
            ) from None
        except OSError:
            pass  # some cluster file systems have no locks
        yield
    finally:
        os.close(handle)


def own_files(folder: Path) -> list[Path]:
    """Those of a folder's entries that a run would write."""
    return [path for path in sorted(folder.iterdir()) if _OWN.fullmatch(path.name)]


def stamp_of(folder: Path) -> str | None:
    """The fingerprint of the run that wrote a folder, which editing its case file leaves alone."""
    with contextlib.suppress(OSError):
        with (folder / CASE).open(encoding="utf-8", errors="replace") as file:
            first = file.readline().strip()
        if first.startswith(_STAMP):
            return first.removeprefix(_STAMP)
    return None


def clear(folder: Path, fingerprint: str, overwrite: bool, keep: Path | None = None) -> None:
    """Remove an earlier run's files, if it was the same run, left no result, or may be replaced."""
    files = [path for path in own_files(folder) if path.resolve() != keep]
    stamp = stamp_of(folder)
    worth_keeping = {path.name for path in files if path.suffix != ".partial"}
    worth_keeping -= {CASE, MESH_COPY, "failure.txt"} if stamp else set()
    if worth_keeping and stamp != fingerprint and not overwrite:
        held = "a different run" if stamp else f"{files[0].name}, which this run did not write"
        raise CaseError(f"{folder} holds {held}. Choose another --output, or give --overwrite.")
    for path in sorted(files, key=lambda path: (path.name != SUMMARY, path.name == CASE)):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink()


def begin(folder: Path, fingerprint: str, settings: str) -> None:
    """Mark a folder as that of an unfinished run."""
    for name in (SUMMARY, "failure.txt", "report.html"):
        (folder / name).unlink(missing_ok=True)
    write_text(folder / CASE, f"{_STAMP}{fingerprint}\n{settings}")
