"""Tables of text with a row for each point: ASPECT's ascii data, CSV, and plain columns."""

import io
import itertools
import math
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import cells
from fem_convect.case.data import axes
from fem_convect.case.data.axes import Axis
from fem_convect.case.data.samples import Samples, text_in
from fem_convect.case.schema.data import DataFile
from fem_convect.case.titles import is_unit, with_unit

# The layout is found from so many lines, which outlast any heading.
_OPENING = 600
_POINTS = re.compile(r"#.*?POINTS:((?:[\s,;]+\d+)+)[\s,;]*")
# What ASPECT calls the angles. Elsewhere theta may be either one.
_ASPECTS = {"phi": "longitude", "theta": "colatitude"}
# An ascii file whose lengths are all below this may be a dimensionless model's.
_IN_METRES = 100


def read_table(path: Path, given: DataFile, usual: Sequence[str]) -> Samples:
    """Read a table. `usual` are the axes of ASPECT's files in this domain. Raises ValueError."""
    text = re.sub(r"\r+\n?", "\n", text_in(path))
    opening = cells.untitled_sheet("\n".join(text.split("\n", _OPENING)[:_OPENING]))
    counts = next(filter(None, map(_POINTS.fullmatch, opening.heading)), None)
    titles, columns = _titles(opening, bool(counts)), _columns(text, opening)
    titles = (titles + [""] * len(columns))[: len(columns)]
    own, shape = axes.stated(given.axes, titles), None
    asked = given.column or ([given.variable] if given.variable else ())
    wanted = [axes.place_among(each, titles, "column") for each in asked]
    if counts:
        shape = _shape([int(each) for each in re.findall(r"\d+", counts[1])], columns)
        found = _aspects_axes(titles[: len(shape)], own, usual, columns)
    else:
        found = _axes(titles, own, wanted, columns, len(given.vector or "1"))
    if not wanted:
        wanted = [
            i for i, column in enumerate(columns) if i not in found and np.isfinite(column).any()
        ]
        if any(titles) and not titles[0] and (np.diff(columns[0]) == 1).all():
            wanted = [each for each in wanted if each]  # pandas and R number their rows
        if len(wanted) != len(given.vector or "1"):
            listed = ", ".join(repr(titles[i]) if titles[i] else str(i + 1) for i in wanted)
            raise ValueError(
                f"beside its coordinates it has the columns {listed or 'none'}: say which to take "
                "with `column`, or what they are with `axes` or `vector`."
            )
    coordinates = [axes.coordinate(axis, columns[index]) for index, axis in found.items()]
    values, unit = columns[wanted], axes.title_and_unit(titles[wanted[0]])[1]
    if shape and (grid := _in_order(coordinates, shape)):
        values = np.array([each.reshape(shape, order="F") for each in values])
        return Samples(
            grid, values.reshape(len(values), *(len(c.values) for c in grid)), True, unit
        )
    return Samples([each for each in coordinates if np.ptp(each.values)], values, False, unit)


def _columns(text: str, opening: cells.Sheet) -> Floats:
    """Return the table's columns, with NaN for a missing value. Raises ValueError."""
    first, separator = next(iter(opening.rows)), opening.separator
    if separator in " ,\t":  # as programs write them, and in any size
        try:
            with warnings.catch_warnings(action="ignore"):
                delimiter = "," if separator == "," else None
                body = io.BytesIO(text.encode("ascii", "replace"))
                return np.loadtxt(body, delimiter=delimiter, skiprows=first - 1, ndmin=2).T
        except ValueError:
            pass
    return cells.columns_of(cells.untitled_sheet(text))


def _titles(sheet: cells.Sheet, is_aspects: bool) -> list[str]:
    """Return the titles in the last line of the heading that names a coordinate, with any units."""
    width, below = len(next(iter(sheet.rows.values()))), list[str]()

    def is_axis(title: str) -> bool:
        return bool(axes.axis_of(title)) or (is_aspects and _as_aspects(title) is not None)

    plain: list[str] = []
    for line in reversed(sheet.heading):
        layouts = [*cells.layouts(line[:5000], sheet.separator)]
        exact = [each for each in layouts if sheet.width <= len(each) <= width]
        is_listed = re.match(r"(?i)#\s*columns", line)  # the last title there may have many words
        longer = [[*e[: width - 1], " ".join(e[width - 1 :])] for e in layouts if len(e) > width]
        for titles in exact + longer * bool(is_listed):
            if any(map(is_axis, titles)):
                units = (e for each in below for e in cells.layouts(each, sheet.separator))
                units = (e for e in units if len(e) == len(titles) and _are_units(e))
                return [*map(with_unit, titles, next(units, [""] * len(titles)))]
        if exact and not plain and not line.startswith("#") and not _are_units(exact[0]):
            plain = exact[0]
        below.append(line)
    return plain


def _are_units(row: list[str]) -> bool:
    return 2 * sum(bool(cell) and is_unit(cell.removesuffix("s")) for cell in row) >= len(row)


def _as_aspects(title: str) -> Axis | None:
    name, unit = axes.title_and_unit(title)
    return Axis(_ASPECTS[name.lower()], unit) if name.lower() in _ASPECTS else None


def _shape(counts: list[int], columns: Floats) -> list[int]:
    """Return the counts of a line of POINTS that its rows bear out. Raises ValueError.

    ASPECT reads only as many as it needs, so a file may give more.
    """
    rows = columns.shape[1]
    for rank in range(min(len(counts), len(columns) - 1), 0, -1):
        is_cut = rank < min(len(counts), len(columns) - 1) and not np.ptp(columns[rank])
        if math.prod(counts[:rank]) == rows and not is_cut:
            return counts[:rank]
    problem = "it is truncated" if rows < math.prod(counts) else "it has too many rows"
    raise ValueError(
        f"{problem}: it has {rows:,}, and POINTS: {' '.join(map(str, counts))} needs "
        f"{math.prod(counts):,} rows."
    )


def _aspects_axes(
    titles: list[str], own: dict[int, Axis], usual: Sequence[str], columns: Floats
) -> dict[int, Axis]:
    """Return the axes of one of ASPECT's files, which are in metres and radians."""
    if own and max(own) >= len(titles):
        raise ValueError(f"it has {len(titles)} coordinates, but `axes` names {max(own) + 1}.")
    first, found = axes.axis_of(titles[0]), {}
    is_ring = len(titles) == len(usual) == 2 and bool(first and first.word == "radius")
    for index, title in enumerate(titles):
        said = axes.axis_of(title) or _as_aspects(title)
        if _as_aspects(title) and is_ring:
            said = Axis("longitude", axes.title_and_unit(title)[1])  # a ring has only one angle
        said = said or (Axis(usual[index]) if len(titles) == len(usual) else None)
        if not (axis := axes.completed(own.get(index), said)):
            raise ValueError(
                f"it does not say what its {len(titles)} coordinate(s) are. Name them, as in "
                'axes = ["depth m"] or ["longitude rad", "colatitude rad"].'
            )
        size = np.abs(columns[index]).max()
        if axis.word in ("longitude", "latitude", "colatitude"):
            unit = "rad" if size < 2.1 * math.pi else ""
        else:
            unit = "m" if size > _IN_METRES and axis.word not in ("time", "age") else ""
        found[index] = axis._replace(unit=axis.unit or unit)
    return found


def _axes(
    titles: list[str], own: dict[int, Axis], wanted: list[int], columns: Floats, count: int
) -> dict[int, Axis]:
    """Return the axes of a plain table by column: the case's, and those that the titles name.

    The last of its columns that could be coordinates is the value, if no other is left for that.
    """
    said = {i: axis for i, t in enumerate(titles) if i not in wanted and (axis := axes.axis_of(t))}
    is_list = [*own] == [*range(len(own))] and bool(own)
    found = {
        i: axes.completed(own.get(i), said.get(i)) for i in sorted(own if is_list else own | said)
    }
    if not wanted and not own and len(found) == len(columns):
        found = dict(itertools.islice(found.items(), max(0, len(found) - count)))
    levels = [i for i, axis in found.items() if axis and axis.word in axes.LEVELS and i not in own]
    for index in levels[1:]:  # such as a radius beside the depth
        if abs(np.corrcoef(columns[levels[0]], columns[index])[0, 1]) > 1 - 1e-6:
            del found[index]
    if not found:
        raise ValueError(
            "it does not say which columns are coordinates. Name the first ones, as in axes = "
            '["longitude deg", "latitude deg"], or any by number, as in axes = { 2 = "depth km" }.'
        )
    return {index: axis for index, axis in found.items() if axis}


def _in_order(coordinates: list[axes.Coordinate], shape: list[int]) -> list[axes.Coordinate] | None:
    """Return the axes of a grid whose first coordinate varies fastest, if the rows are one."""
    found = []
    for index, each in enumerate(coordinates):
        rows = np.moveaxis(each.values.reshape(shape, order="F"), index, 0).reshape(
            shape[index], -1
        )
        if np.ptp(rows, axis=1).max() > 1e-4 * np.ptp(rows):
            return None
        found += [each._replace(values=rows[:, 0].copy())] * (shape[index] > 1)
    return found
