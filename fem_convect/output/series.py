"""timeseries.csv: one row for each step, written as the run goes."""

import contextlib
import math
import os
from array import array
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.errors import CaseError
from fem_convect.output.atomic import naming
from fem_convect.output.folder import write_text
from fem_convect.output.record import note_growing


class SeriesFile:
    """The rows so far, in memory and, if there is a path, on disk. It lives on one rank."""

    def __init__(self, path: Path | None) -> None:
        self._path = path
        self._names: list[str] = []
        self._values = array("d")

    def __len__(self) -> int:
        return len(self._values) // max(1, len(self._names))

    def append(self, row: Mapping[str, float]) -> None:
        """Add a row in a single write. Neither a kill nor a full disk leaves half of it.

        A series keeps its columns, also if it is resumed by a release that measures others.
        """
        header = "" if self._names else ",".join(row) + "\n"
        self._names = self._names or list(row)
        row = {name: row.get(name, math.nan) for name in self._names}
        self._values.extend(row.values())
        if self._path:
            line = (header + ",".join(str(value) for value in row.values()) + "\n").encode()
            if header:
                note_growing(self._path)
            with naming(self._path), self._path.open("wb" if header else "ab", 0) as file:
                end = file.tell()
                try:
                    while line:
                        line = line[file.write(line) :]
                except OSError:
                    with contextlib.suppress(OSError):
                        file.truncate(end)
                    raise

    def columns(self, first_row: int, end: int | None = None) -> dict[str, Floats]:
        """The time and each diagnostic that has values, over these rows.

        A coarse search has no probes. The mean over a region has no value while that is empty.
        """
        width = len(self._names)
        table = np.array(self._values[first_row * width : (end or len(self)) * width]).reshape(
            -1, width
        )
        columns = dict(zip(self._names, table.T, strict=True))
        del columns["resolution"]
        return {
            name: column for name, column in columns.items() if not np.isnan(column[[0, -1]]).all()
        }

    def flush(self) -> None:
        """Make the rows safe from a power cut."""
        if self._path and self._names:
            with naming(self._path), self._path.open("rb") as file:
                os.fsync(file.fileno())

    def rewind(self, rows: int) -> None:
        """Keep only the first rows, reading them from the file if they are not in memory."""
        if not rows:
            self._names, self._values = [], array("d")
            return
        if self._path and rows != len(self):
            try:
                lines = self._path.read_text("utf-8").split("\n")[:-1][: rows + 1]
                self._names = lines[0].split(",")
                self._values = array("d", (float(v) for line in lines[1:] for v in line.split(",")))
            except (OSError, ValueError, IndexError):
                self._values = array("d")
            if len(self) != rows:
                raise CaseError(f"{self._path} has lost rows that the checkpoint counts on.")
            write_text(self._path, "\n".join(lines) + "\n")
