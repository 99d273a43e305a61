"""The file `statistics`, in ASPECT's format: a numbered title for each column, and then rows."""

import math
from collections.abc import Mapping
from pathlib import Path

from fem_convect.output.atomic import naming
from fem_convect.output.folder import write_text
from fem_convect.output.record import note_growing

#: The values of one row by their titles. Its first two are the step's number and the time.
type Row = Mapping[str, float | int | str]

# A time in the file has 13 digits.
_ROUNDING = 1e-12


def _lines(path: Path) -> tuple[list[str], list[str]]:
    """Return the lines of the titles and those of the rows, without one that was cut short."""
    lines = path.read_text("utf-8").split("\n")[:-1] if path.is_file() else []
    count = sum(line.startswith("#") for line in lines)
    return lines[:count], lines[count:]


def last_row(path: Path) -> dict[str, float | None]:
    """Return the numbers in the last row by their titles, or nothing if there is no row."""
    titles, rows = _lines(path)
    pairs = zip(titles, rows[-1].split() if rows else [], strict=False)
    found = {
        title.partition(": ")[2]: float(text) for title, text in pairs if "file name" not in title
    }
    return {title: value if math.isfinite(value) else None for title, value in found.items()}


def keep_until(path: Path, time: float) -> None:
    """Drop the rows that came after a time."""
    titles, rows = _lines(path)
    kept = [row for row in rows if float(row.split()[1]) <= time + _ROUNDING * abs(time)]
    if titles:
        write_text(path, "".join(f"{line}\n" for line in (*titles, *kept)))


def append(path: Path, row: Row) -> None:
    """Add a row. That of step 0 begins the file."""
    is_first = not next(iter(row.values()))
    titles = [f"# {number}: {title}\n" for number, title in enumerate(row, start=1) if is_first]
    cells = (f"{each:.12e}" if isinstance(each, float) else str(each) for each in row.values())
    if is_first:
        note_growing(path)
    with naming(path), path.open("w" if is_first else "a", encoding="utf-8") as file:
        file.write("".join(titles) + " ".join(cells) + "\n")
