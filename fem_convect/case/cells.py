"""The titles and the cells of a table of text, as a spreadsheet or a script has saved it."""

import csv
import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case.titles import (
    coordinate_of,
    is_logarithm,
    is_place,
    is_unit,
    with_unit,
    words_of,
)
from fem_convect.case.values import MAX_ROWS

type Rows = dict[int, list[str]]

_SEPARATORS = (";", "\t", "|", ",", " ")
# The separator is chosen from so many lines, which outlast any heading.
_SAMPLE = 500
_COMMENT = ("#", "%", "!", "//")
_NUMBER = re.compile(r"[-+]?(?=[.,]?\d)[\d.,]*(e[-+]?\d+)?")
# The decimal mark, and the mark between thousands.
_MARKS = (".,", ",.")
_GROUPED = {m: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{m[1]}]\d{{3}})+([{m[0]}]\d*)?") for m in _MARKS}
_RAISED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺\N{MINUS SIGN}dDE", "0123456789-+-eee")
_MISSING = re.compile(r"[-–—]*|#?n/?a|nan|none|null|inf", re.IGNORECASE)
_TITLE = r'"[^"]*"|[^\s(\[]+(?:\s*(?:\((?:[^()]|\([^()]*\))*\)|\[[^\]]*\]))*'


class Sheet(NamedTuple):
    """A table's titles, with any units, and its rows of cells by their number of line."""

    titles: list[str]
    rows: Rows
    separator: str
    #: The lines above the first row.
    heading: list[str]

    @property
    def width(self) -> int:
        """The count of columns, up to the last one that has a title or begins with a number."""
        return max(len(self.titles), _extent(next(iter(self.rows.values()))))


def _parted(text: str) -> tuple[Sheet, dict[int, str], Rows]:
    """Return a table with no titles, the lines above it, and the cells of those but comments."""
    stripped = enumerate((line.strip(" \xa0\x1a") for line in re.split(r"\r*\n|\r", text)), start=1)
    lines = {number: line for number, line in stripped if line.strip(';,|\t" ')}
    live = {n: line for n, line in lines.items() if not line.lstrip('\t"').startswith(_COMMENT)}
    separator = _separator(dict(itertools.islice(live.items(), _SAMPLE)))
    every = _split(live, separator)
    first = _first_row(every)
    rows = {number: cells for number, cells in every.items() if number >= first}
    if len(rows) < 2:
        raise ValueError("it needs at least two rows, each with a place and a value.")
    if len(rows) > MAX_ROWS:
        raise ValueError(f"it has more than the limit of {MAX_ROWS:,} rows.")
    split = {n: cells for n, cells in every.items() if n < first and not _is_valueless(cells)}
    above = {n: line for n, line in lines.items() if n in split or (n < first and n not in live)}
    return Sheet([], rows, separator, [*above.values()]), above, split


def untitled_sheet(text: str) -> Sheet:
    """Split the text of a table, and leave its heading unread. Raises ValueError."""
    return _parted(text)[0]


def sheet_of(text: str, name: str) -> Sheet:
    """Split the text of a table of the property `name`. Raises ValueError."""
    (_, rows, separator, _), above, split = _parted(text)
    opening = next(iter(rows.values()))
    titles = _titles(above, split, separator, opening, name)
    if not titles and is_place(opening[0]):  # each quantity has a row, which begins with its title
        titles, *turned = map(list, itertools.zip_longest(*rows.values(), fillvalue=""))
        rows = dict(enumerate(turned, start=2))
    sheet = Sheet(titles, rows, separator, [*above.values()])
    _check_aligned(sheet)
    return sheet


def _split(lines: Mapping[int, str], separator: str) -> Rows:
    """Return the cells of each row, without a remark at its end. A quoted cell may span lines."""
    numbers = list(lines)
    texts = (re.sub(r"(?<=\d)\s+[#!].*|(?<=\d)\s+%\s+\w.*", "", line) for line in lines.values())
    if separator == " ":
        texts = (" ".join(text.split()) for text in texts)
    reader = csv.reader((f"{text}\n" for text in texts), delimiter=separator, skipinitialspace=True)
    rows, start = {}, 0
    try:
        for cells in reader:
            rows[numbers[start]] = [" ".join(cell.split()) for cell in cells]
            start = reader.line_num
    except csv.Error as error:
        raise ValueError(f"line {numbers[start]} cannot be split: {error}.") from None
    return rows


def _plain(cell: str) -> str:
    """Return a number's text with e for its power of ten, and no spaces or apostrophes between
    digits.
    """
    if _NUMBER.fullmatch(cell):
        return cell
    cell = re.sub("(?<=10)(?=[⁰¹²³⁴-⁹⁻⁺])", "^", cell).translate(_RAISED)
    cell = re.sub(r"^10\^", "1e", re.sub(r" ?[x×*·] ?10(\^|\*\*)", "e", cell))
    return re.sub(r"(?<=\d)['’ ](?=\d{3}(?!\d))", "", cell)


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_plain(cell)))


def _is_data(cells: list[str]) -> bool:
    return sum(map(_is_number, cells)) >= 2


def _is_valueless(cells: list[str]) -> bool:
    return _is_number(cells[0]) and all(map(_MISSING.fullmatch, cells[1:]))


def _separator(lines: Mapping[int, str]) -> str:
    """Return the first separator that turns most of the lines that any can into rows of numbers."""

    def is_parted(cells: list[str]) -> bool:
        is_joined = any(re.fullmatch(r"[-+\d.,e]+( [-+\d.,e]+)+", _plain(cell)) for cell in cells)
        return _is_data(cells) and not is_joined

    counts = {s: sum(map(is_parted, _split(lines, s).values())) for s in _SEPARATORS}
    return next(s for s, count in counts.items() if count >= max(counts.values()) / 2)


def _first_row(rows: Rows) -> float:
    """Return the line at which the heading ends.

    Above the titles, that may hold numbers among words.
    """
    numeric = ((number, cells) for number, cells in rows.items() if _is_data(cells))
    for (first, cells), (_, below) in itertools.pairwise(numeric):
        pairs = (cell for cell, under in zip(cells, below, strict=False) if _is_number(under))
        if not all(_is_number(cell) or _MISSING.fullmatch(cell) for cell in pairs):
            continue
        is_titled = False
        for number, earlier in rows.items():
            has_number = any(_is_number(cell) and cell != "1" for cell in earlier)  # 1 is a unit
            is_faulty_row = is_titled and has_number and len(earlier) == len(cells)
            if number == first or (is_faulty_row and not any(map(is_place, earlier))):
                return number
            is_titled = is_titled or (len(earlier) > 1 and any(map(is_place, earlier)))
    return math.inf


def _extent(cells: list[str]) -> int:
    """Return the count of cells, up to the last that is a number."""
    return next((i for i in range(len(cells), 0, -1) if _is_number(cells[i - 1])), 0)


def _check_aligned(sheet: Sheet) -> None:
    """Refuse a comma or a space inside a number, or a gap, which would shift the cells after it."""
    if sheet.separator not in ", ":
        return
    start, opening = next(iter(sheet.rows.items()))
    width = len(sheet.titles) or len(opening)
    for number, cells in sheet.rows.items():
        is_short = sheet.separator == " " and 1 < len(cells) < _extent(opening)
        if (len(cells) > width and _extent(cells) > width) or (is_short and _is_data(cells)):
            basis = "there are titles for" if sheet.titles else f"line {start} has"
            raise ValueError(
                f"line {number}, {sheet.separator.join(cells)[:40]!r}, has {len(cells)} cells, but "
                f"{basis} {width}. Fill every cell, and write numbers with no commas or spaces."
            )


def layouts(line: str, separator: str) -> Iterator[list[str]]:
    """Yield the ways in which a line of titles or units may be split.

    People part them as they like.
    """
    line = re.sub(r"(?i)^[#%!/\s]*(columns?|variables)\s*[:=]\s*|^[#%!/ ]+", "", line)
    if separator != " " and separator in line:
        yield _split({0: line}, separator)[0]
    yield re.split(r"\s*\t\s*|\s{2,}", line.strip())
    yield [cell.strip(' "') for cell in re.split(r"[,;](?![^(\[]*[)\]])", line)]
    yield (words := [word.strip('"') for word in re.findall(_TITLE, line)])
    yield [
        word.strip('"') for word in re.findall(r"\([^)]*\)|\[[^\]]*\]|Pa s|\S+(?: \S+-\d)*", line)
    ]
    joined: list[str] = []
    for word in words:  # as in "depth km viscosity Pa s"
        if joined and (word in ("in", "/") or is_unit(word)):
            joined[-1] += f" {word}"
        else:
            joined.append(word)
    yield joined


def _titles(
    above: Mapping[int, str], split: Rows, separator: str, opening: list[str], name: str
) -> list[str]:
    """Return the titles in the line that is most like a row of them, with units from other
    lines.
    """
    found = {}
    for number, line in list(above.items())[-_SAMPLE:]:
        if cells := _as_titles(line, split.get(number), separator, opening, name):
            found[number] = cells
    if not found:
        if doubt := [line for line in above.values() if _could_mislead(line)]:
            raise ValueError(
                f"its heading, {doubt[-1][:60]!r}, does not give one title to each of its "
                f"{_extent(opening)} columns. Part the titles as the numbers are, and bracket the "
                "units."
            )
        return []

    def likeness(number: int) -> tuple[int, ...]:
        has_place, is_live = any(map(is_place, found[number])), number in split
        is_named = any(name in words_of(cell) for cell in found[number])
        return is_live and has_place, has_place, is_named, is_live, number

    titles = found[best := max(found, key=likeness)]
    for number, line in above.items():
        if number > best and (units := _units(line, split.get(number), separator, len(titles))):
            return list(map(with_unit, titles, units + [""] * len(titles)))
    for other in (cells for cells in found.values() if len(cells) == len(titles)):
        # A comment may repeat the titles, with their units.
        titles = [
            longer if re.fullmatch(rf"(?i){re.escape(title)}\s*[(\[].*", longer) else title
            for title, longer in zip(titles, other, strict=True)
        ]
    return titles


def _as_titles(
    line: str, row: list[str] | None, separator: str, opening: list[str], name: str
) -> list[str] | None:
    """Return a line's cells, if they could be the titles of `opening`. A comment has no `row`."""
    for cells in filter(None, [row, *layouts(line[:5000], separator)]):
        if row and len(cells) == len(opening) - 1 and opening[0] == "1":
            cells = ["", *cells]  # R numbers the rows, and gives that column no title
        # Cells that a separator parts keep their places, however many they are.
        fits = _extent(opening) <= len(cells) <= len(opening) or (cells is row and separator != " ")
        is_about = any(map(is_place, cells)) or any(name in words_of(cell) for cell in cells[1:])
        if fits and any(cells[1:]) and (is_about or (row and not any(map(_is_number, cells)))):
            return cells
    return None


def _units(line: str, cells: list[str] | None, separator: str, count: int) -> list[str] | None:
    """Return the cells of a line below the titles, if it is a row of units. Raises ValueError."""
    if cells and separator != " " and sum(map(bool, cells)) > 1:
        is_remark = not any((cell and is_unit(cell)) or is_logarithm(cell) for cell in cells)
        return None if is_remark else cells
    for layout in layouts(line, separator):
        if len(layout) == count and is_unit(layout[0]) and sum(map(is_unit, layout)) > count / 2:
            return None if re.fullmatch(r"[\W_]*", line) else layout
    if cells and any(re.search(r"\w\w", cell) and is_unit(cell) for cell in cells):
        raise ValueError(
            f"its units, {line[:60]!r}, do not match its titles. Bracket each of them."
        )
    return None


def _could_mislead(line: str) -> bool:
    """Return whether a line above an untitled table says that it is not plain values by depth."""
    words = re.findall(r"\w{3,}|\bz\b", line)
    return any(is_logarithm(w) or (is_place(w) and coordinate_of(w) != "depth") for w in words)


def numbers_of(sheet: Sheet, columns: Sequence[int]) -> Floats:
    """Return the numbers in a coordinate's column and a property's. Raises ValueError.

    Rows at either end that have no value are left out, as is a note below the table.
    """
    picked = {n: [row[i] if i < len(row) else "" for i in columns] for n, row in sheet.rows.items()}
    lines = list(picked)
    for end in (-1, 0):
        while lines and _is_blank(*picked[lines[end]]):
            lines.pop(end)
    if len(lines) < 2:
        raise ValueError("it needs at least two rows, each with a depth and a value.")
    marks = _marks(sheet, [(line, cell) for line in lines for cell in picked[line]])

    def number(cell: str, line: int) -> float:
        if (value := _read(_plain(cell), marks)) is None or not math.isfinite(value):
            raise ValueError(f"line {line} has {cell[:30]!r} where a number should be.")
        return value

    return np.array([[number(cell, line) for cell in picked[line]] for line in lines]).T


def columns_of(sheet: Sheet) -> Floats:
    """Return every column of a table, with NaN for a missing value. Raises ValueError.

    A note below the table is left out. A column of words has no values.
    """
    rows = dict(sheet.rows)
    while not any(re.match(r"[-+.,\N{MINUS SIGN}]*\d", cell) for cell in rows[max(rows)]):
        del rows[max(rows)]
    count = len(next(iter(rows.values())))
    for line, cells in rows.items():
        if len(cells) < min(count, sheet.width) or _extent(cells) > count:
            cause = " The file is truncated." * (line == max(rows) and len(cells) < count)
            raise ValueError(
                f"line {line} has {len(cells)} cells, but the first row has {count}.{cause}"
            )
    padded = {line: (cells + [""] * count)[:count] for line, cells in rows.items()}
    is_worded = [not any(map(_is_number, each)) for each in zip(*padded.values(), strict=True)]
    marks = _marks(sheet, [(line, cell) for line, cells in rows.items() for cell in cells])

    def number(cell: str, line: int, column: int) -> float:
        if is_worded[column] or _MISSING.fullmatch(cell):
            return math.nan
        if (value := _read(_plain(cell), marks)) is None:
            raise ValueError(f"line {line} has {cell[:30]!r} where a number should be.")
        return value

    return np.array([[number(c, n, i) for i, c in enumerate(row)] for n, row in padded.items()]).T


def _read(text: str, marks: str) -> float | None:
    """Return the number that a plain text is with these marks, if it is one."""
    mark, group = marks[0], marks[1]
    if group in text and _GROUPED[marks].fullmatch(text):
        text = text.replace(group, "")
    is_number = _NUMBER.fullmatch(text) and group not in text and text.count(mark) < 2
    return float(text.replace(mark, ".")) if is_number else None


def _is_blank(place: str, value: str) -> bool:
    is_note = not any(re.match(r"[-+.,\N{MINUS SIGN}]*\d", cell) for cell in (place, value))
    return is_note or bool(_MISSING.fullmatch(value))


def _marks(sheet: Sheet, wanted: list[tuple[int, str]]) -> str:
    """Return the `_MARKS` that the table uses. Raise ValueError if they are in doubt.

    The first number that can be read only one way decides, in any column.
    """
    others = (cell for row in sheet.rows.values() for cell in row)
    for cells in ((cell for _, cell in wanted), others):
        for cell in cells:
            if "." in cell or "," in cell:
                fitting = [marks for marks in _MARKS if _read(_plain(cell), marks) is not None]
                if len(fitting) == 1:
                    return fitting[0]
    for line, cell in wanted:
        # Spreadsheets that group digits with a point save with semicolons, or else with tabs. A
        # last zero is then the only sign, since they write none after a decimal point.
        may_group = sheet.separator == ";" or (sheet.separator == "\t" and cell.endswith("0"))
        if _is_number(cell) and ("," in cell or ("." in cell and may_group)):
            whole, part = re.sub("[.,]", "", cell), float(_plain(cell).replace(",", "."))
            raise ValueError(
                f"line {line} has {cell!r}, which could be {whole} or {part:g}. Write the numbers "
                "with no marks between thousands, or in the form 1.5e3."
            )
    return _MARKS[0]
