"""The files of a result folder: which run it holds, its tables and its summary."""

import csv
import json
import math
import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fem_convect.case.sweeps import SweepPoint
from fem_convect.errors import CaseError
from fem_convect.output import earlier_releases
from fem_convect.output.atomic import atomically
from fem_convect.output.names import (
    CASE,
    FAILURE,
    REPLACEMENT,
    SUMMARY,
)
from fem_convect.output.record import ANY, GROWING, Record, seal_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
MAPS_VERSION = 3
_PER_RUN = ("format_version", "case", "description", "study", "versions", "ranks", "working_ranks")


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


def write_figure(path: Path, figure: "Figure") -> None:
    """Write a study's own figure."""
    with atomically(path) as partial:
        figure.savefig(partial, format="png", dpi=130)


def strict(value: Any) -> Any:
    """A value for strict JSON, with the text "inf" for infinity and null for NaN."""
    if isinstance(value, Mapping):
        return {key: strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [strict(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def write_summary(folder: Path, summary: Mapping[str, Any]) -> None:
    """Write summary.json, which marks a run as finished."""
    content = strict({"format_version": FORMAT_VERSION, **summary})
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


def read_point(folder: Path, point: SweepPoint) -> dict[str, Any]:
    """One run of a sweep that has finished or failed, as the sweep's summary holds it."""
    place = {"parameters": point.parameters, "folder": os.path.join(*folder.parts[-2:])}
    place |= {"direction": point.direction} if point.direction else {}
    if (failure := folder / FAILURE).exists():
        return place | {"regime": "failed", "error": failure.read_text("utf-8").strip()}
    return place | {k: v for k, v in read_summary(folder).items() if k not in _PER_RUN}


def _record(folder: Path, only: str) -> Record:
    """A folder's record. One that `rm -r FOLDER/*` has left behind, being hidden, is void."""
    record = Record.read(folder, only=only if (folder / CASE).exists() else "")
    if record is None:
        return earlier_releases.inferred(folder)
    if record.stamp and not any((folder / name).exists() for name in (CASE, *record.seals)):
        return Record(folder)
    return record


def record_of(folder: Path) -> Record:
    """The record of what the folder's run has written. It is empty if the folder holds no run."""
    return _record(folder, only="")


def stamp_of(folder: Path) -> str | None:
    """The fingerprint of the run that a folder holds, which editing its case file leaves alone."""
    return _record(folder, only=CASE).stamp


def settings_text(folder: Path) -> str:
    """The case file of a folder's run as the run wrote it, even if the user has since edited it."""
    if (record := Record.read(folder, only=CASE)) and record.settings:
        return record.settings
    if not (folder / CASE).is_file():
        raise CaseError(f"{folder} has no {CASE}.")
    return (folder / CASE).read_text("utf-8")


def replacement_in(folder: Path) -> Path | None:
    """The folder of a run that has begun to replace this one's result."""
    record = Record.read(folder, only=REPLACEMENT)
    is_entered = record and f"{REPLACEMENT}/" in record.seals
    return folder / REPLACEMENT if is_entered and stamp_of(folder / REPLACEMENT) else None


def whole_result(folder: Path) -> Path:
    """The folder itself, unless a finished replacement is still being moved into it."""
    replacement = replacement_in(folder)
    return replacement if replacement and (replacement / SUMMARY).exists() else folder


def begin(folder: Path, fingerprint: str, settings: str) -> None:
    """Mark a folder as that of an unfinished run."""
    record = record_of(folder)
    for name in (SUMMARY, FAILURE):
        record.remove(name)
    for name in GROWING:
        if record.owns(name):
            record.seals[name] = {ANY}
    if (folder / CASE).is_file() and says_no_more(folder / CASE, settings):
        record.seals[CASE] = {ANY}
    record.save()
    write_text(folder / CASE, f"{earlier_releases.STAMP}{fingerprint}\n{settings}")
    record.seals[CASE] = {seal_of(folder / CASE)}
    record.stamp, record.settings = fingerprint, settings
    record.save()


def says_no_more(path: Path, settings: str) -> bool:
    """Whether a stamped case file holds just these settings, so that rewriting it loses nothing."""
    first, _, text = path.read_text("utf-8", errors="replace").partition("\n")
    if not first.startswith(earlier_releases.STAMP) or text.count("#") != settings.count("#"):
        return False
    try:
        old, new = tomllib.loads(text), tomllib.loads(settings)
    except ValueError:
        return False
    for each in (old, new):
        each.get("time", {}).pop("wall_limit", None)
    return old == new
