"""A property by depth, from a table of text as a spreadsheet or a script has saved it."""

import csv
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case.files import decoded, suggestion

SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_MAX_BYTES = 1 << 24
# Each row costs a term in every kernel. Rows that their neighbours imply are left out: to the first
# of these parts of the value, or failing that as coarsely as the second.
_MOST_ROWS, _FINEST, _COARSEST = 120, 1e-5, 1e-2
_SEPARATORS = (";", "\t", "|", ",", " ")
_NUMBER = re.compile(r"[-+]?(?=[.,]?\d)[\d.,]*([eEdD][-+]?\d+)?")
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(\{0}\d{{3}})+(\{1}\d*)?"
_COMMENT = ("#", "%", "!", "//")
_UNIT = re.compile(r"\s*[(\[](.*)[)\]]\s*$|(?:[\s_/,]+|\s+in\s+)(km|m)$")


def read_profile(given: Mapping[str, Any], folder: Path, name: str) -> dict[str, Any]:
    """The inline table that `{ file, column, unit, depth_unit }` stands for. Raises ValueError."""
    if extra := set(given) - {"file", "column", "unit", "depth_unit"}:
        raise ValueError(
            f"has the key {min(extra)!r}, but takes file, column, unit and depth_unit."
        )
    path = folder / Path(str(given["file"])).expanduser()
    try:
        header, rows = _cells(_text(path))
        across, wanted = _columns(header, len(next(iter(rows.values()))), given.get("column"), name)
        depth, values = _numbers(rows, [across, wanted])
        titles = [header[i] if i < len(header) else "" for i in (across, wanted)]
        if re.match(r"log|ln\b", titles[1], re.IGNORECASE):
            raise ValueError(f"its column {titles[1]!r} holds logarithms. Give the values.")
        if re.match(r"radius|height|r\b", titles[0], re.IGNORECASE):
            depth = depth.max() - depth
        depth, values = _thinned(*_in_order(depth, values), is_logarithmic=name == "viscosity")
    except ValueError as error:
        raise ValueError(f"cannot be read from {path}: {error}") from None
    units = {key: _unit(title) for key, title in zip(("depth_unit", "unit"), titles, strict=True)}
    units |= {key: given[key] for key in units if key in given}
    found = {key: unit for key, unit in units.items() if unit not in ("", "-", "1")}
    return {"depth": depth.tolist(), "values": values.tolist(), **found}


def _text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise ValueError(f"{error.strerror}.") from None
    if len(data) > _MAX_BYTES:
        raise ValueError("it is larger than 16 MiB.")
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise ValueError("it is a workbook. Save it as CSV.")
    text = decoded(data)
    return data.decode("cp1252", errors="replace") if "\ufffd" in text else text


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":  # a unit in brackets stays with its title
        words = re.findall(r'"[^"]*"|[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?', line)
        return [word.strip('"') for word in words]
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _plain(cell: str) -> str:
    """Without the spaces and apostrophes that group digits."""
    cell = cell.replace("\N{MINUS SIGN}", "-")
    return re.sub(r"(?<=\d)['’ \xa0\u202f](?=\d{3}(?!\d))", "", cell)


def _is_data(cells: list[str]) -> bool:
    return sum(bool(_NUMBER.fullmatch(_plain(cell))) for cell in cells) >= 2


def _cells(text: str) -> tuple[list[str], dict[int, list[str]]]:
    """The titles, and the rows by line number, with the separator that makes the most rows."""
    stripped = enumerate((line.strip(" \x1a") for line in text.splitlines()), start=1)
    lines = {number: line for number, line in stripped if line.strip(';,|\t"')}
    live = {number: line for number, line in lines.items() if not line.startswith(_COMMENT)}
    try:
        tables = {s: {n: _split(line, s) for n, line in live.items()} for s in _SEPARATORS}
    except csv.Error as error:
        raise ValueError(f"{error}.") from None
    separator = max(tables, key=lambda s: sum(map(_is_data, tables[s].values())))
    numbers = [number for number, cells in tables[separator].items() if _is_data(cells)]
    if len(numbers) < 2:
        raise ValueError("it needs at least two rows, each with a depth and a value.")
    above = [line.lstrip("#%!/ ") for number, line in lines.items() if number < numbers[0]]
    rows = {number: cells for number, cells in tables[separator].items() if number >= numbers[0]}
    width = len(rows[numbers[0]])
    titles = [cells for line in above if 1 < len(cells := _split(line, separator)) <= width]
    if len(titles) > 1 and all(_is_unit(cell) for cell in titles[-1]):  # a row of units
        pairs = zip(*titles[-2:], strict=False)
        return [f"{title} ({unit.strip('()[]')})" for title, unit in pairs], rows
    return titles[-1] if titles else [], rows


def _is_unit(cell: str) -> bool:
    return bool(re.fullmatch(r"k?m|-?|Pa.?s|.*/.*|[(\[].*[)\]]", cell))


def _unit(title: str) -> str:
    found = _UNIT.search(title)
    return (found[1] or found[2] or "").strip() if found else ""


def _columns(header: list[str], count: int, asked: Any, name: str) -> tuple[int, int]:
    """Those of the depth and of the values."""
    titles = [_UNIT.sub("", title).lower() for title in header]
    places = [
        i for word in ("depth", "radius", "height") for i, t in enumerate(titles) if word in t
    ]
    across = places[0] if places else 0
    if type(asked) is int and 1 <= asked <= count:
        return across, asked - 1
    others = [i for i in range(count) if i != across and (i >= len(header) or header[i])]
    if asked is not None:
        word = _UNIT.sub("", str(asked)).lower()
        others = [i for i, title in enumerate(titles) if title == word]
    elif named := [i for i, title in enumerate(titles) if name in title]:
        others = named
    elif titles:
        others = [i for i in others if i < len(titles)]
    if len(others) != 1:
        listed = ", ".join(map(repr, header)) or f"1 to {count}"
        problem = "say which to take, with `column`" if asked is None else f"none is {asked!r}"
        raise ValueError(f"its columns are {listed}: {problem}.{suggestion(str(asked), titles)}")
    return across, others[0]


def _numbers(rows: Mapping[int, list[str]], columns: list[int]) -> Floats:
    """The decimal mark is the comma, unless a number has a point that cannot group digits."""
    cells = {
        n: [_plain(row[i]) if i < len(row) else "" for i in columns] for n, row in rows.items()
    }
    every = [cell for row in cells.values() for cell in row]
    has_point = any("." in c and not re.fullmatch(_GROUPED.format(".", ","), c) for c in every)
    mark, group = ",." if any("," in cell for cell in every) and not has_point else ".,"

    def number(cell: str, line: int) -> float:
        text = cell.replace(group, "") if re.fullmatch(_GROUPED.format(group, mark), cell) else cell
        try:
            value = float(re.sub("[dD]", "e", text.replace(mark, ".")))
        except ValueError:
            value = math.nan
        if not math.isfinite(value) or group in text:
            raise ValueError(f"line {line} has {cell[:30]!r} where a number should be.")
        return value

    return np.array([[number(cell, line) for cell in row] for line, row in cells.items()]).T


def _in_order(depth: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Rows that run upward are turned round, so that each jump keeps its sides."""
    if depth[0] > depth[-1]:
        depth, values = depth[::-1], values[::-1]
    order = np.argsort(depth, kind="stable")
    return depth[order], values[order]


def _thinned(depth: Floats, values: Floats, is_logarithmic: bool) -> tuple[Floats, Floats]:
    """Douglas and Peucker's way: keep the row that is worst fitted, until all are fitted."""
    if len(depth) <= _MOST_ROWS or (is_logarithmic and values.min() <= 0):
        return depth, values
    levels = np.log(values) if is_logarithmic else values
    sizes = 1.0 if is_logarithmic else np.abs(values) + 1e-3 * np.abs(values).max() + 1e-300
    apart = depth + 1e-12 * np.ptp(depth) * np.arange(len(depth))
    kept = [0, len(depth) - 1]
    while True:
        misses = np.abs(np.interp(apart, apart[kept], levels[kept]) - levels) / sizes
        if misses.max() < _FINEST or len(kept) == _MOST_ROWS:
            break
        kept = sorted([*kept, int(misses.argmax())])
    if misses.max() > _COARSEST:
        raise ValueError(f"it is too rough to be fitted to 1% by {_MOST_ROWS} rows. Smooth it.")
    return depth[kept], values[kept]
