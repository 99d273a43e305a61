"""A property of the rock from a table in a file: which columns hold it, and in what units."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fem_convect.case.cells import Sheet, numbers_of, sheet_of
from fem_convect.case.depths import COORDINATES, Untitled, in_order
from fem_convect.case.files import read_text, suggestion
from fem_convect.case.titles import (
    coordinate_of,
    is_logarithm,
    is_place,
    is_unread,
    name_and_unit,
    words_of,
)
from fem_convect.case.unit_parser import read_unit

_KEYS = ("file", "column", "coordinate", "unit", "depth_unit", "surface_radius")
# The units in SI that each property may have.
_SI = {
    "viscosity": ("Pa s",),
    "expansivity": ("1/K",),
    "conductivity": ("W/m/K",),
    "density": ("kg/m3",),
    "gravity": ("m/s2",),
    "heating": ("W/kg", "W/m3"),
}
# No dimensionless depth or radius is as large, and no layer in metres is as thin.
_IN_METRES = 100


def read_profile(path: Path, given: Mapping[str, Any], name: str) -> dict[str, Any]:
    """Return the inline table that `{ file = ...

    }` stands for, for a property. Raises ValueError.
    """
    if extra := set(given) - set(_KEYS):
        raise ValueError(f"has the key {min(extra)!r}, but takes {', '.join(_KEYS)}.")
    if given.get("coordinate", "depth") not in COORDINATES:
        raise ValueError(f"must have one of {', '.join(COORDINATES)} as its coordinate.")
    if name not in _SI:
        raise ValueError("cannot be a file.")
    if path.suffix.lower() in (".nc", ".npy", ".npz"):
        raise ValueError(
            f'takes only a table of text. Name {path.name} in [data.NAME], and write "NAME '
            f'{_SI[name][0]}" here, with the unit of its values.'
        )
    try:
        return _table(sheet_of(read_text(path), name), given, name)
    except ValueError as error:
        # Accented letters where there should be none are the sign of an old encoding.
        is_garbled = re.search(r"[À-ÖØ-öø-ÿ\ufffd]", str(error))
        advice = " If that is not what the file says, save it as UTF-8." * bool(is_garbled)
        raise ValueError(f"cannot be read from {path}: {error}{advice}") from None


def _table(sheet: Sheet, given: Mapping[str, Any], name: str) -> dict[str, Any]:
    is_aspects = _is_aspect_layout(sheet)
    titles = sheet.titles + [""] * (sheet.width - len(sheet.titles))
    across = _place_column(sheet, titles, given, name)
    wanted = _value_column(titles, across, given.get("column"), name)
    coordinate = given.get("coordinate") or coordinate_of(titles[across])
    if titles[across] and not coordinate:
        raise ValueError(
            f"its column {titles[across]!r} could run either way. Call it depth, height or radius; "
            'or give `coordinate`, as in { file = ..., coordinate = "depth" }.'
        )
    units = {
        "depth_unit": _unit(titles[across], ("m",), given, "depth_unit"),
        "unit": _unit(titles[wanted], _SI[name], given, "unit"),
    }
    places, values = in_order(*numbers_of(sheet, [across, wanted]))
    if is_aspects and places.max() > _IN_METRES:
        implied = {"depth_unit": "m", "unit": _SI[name][0] if len(_SI[name]) == 1 else None}
        units = {key: implied[key] if unit is None else unit for key, unit in units.items()}
    return {
        coordinate or "depth": places.tolist() if coordinate else Untitled(places.tolist()),
        "values": values.tolist(),
        **{key: unit for key, unit in units.items() if unit not in (None, "", "-", "1")},
        **{key: given[key] for key in ("surface_radius",) if key in given},
    }


def _is_aspect_layout(sheet: Sheet) -> bool:
    """Return whether the table has ASPECT's line of POINTS, and so is in SI. Raises ValueError."""
    for line in sheet.heading:
        if found := re.fullmatch(r"#\s*POINTS:\s*(\d+)((?:\s+\d+)*)\s*", line):
            if found[2]:
                raise ValueError(f"it is a grid, {line!r}, and not a profile.")
            return True
    return False


def _unit(title: str, si_units: tuple[str, ...], given: Mapping[str, Any], key: str) -> str | None:
    """Return the unit of a column: that in the case, or else that in its title.

    Raise ValueError if it is unfit.
    """
    if is_logarithm(title):
        raise ValueError(f"its column {title!r} holds logarithms. Give the values.")
    if key in given:
        return str(given[key])
    name, unit = name_and_unit(title, si_units)
    found = read_unit(unit) if unit else None
    if is_unread(name) or (unit and not (found and any(map(found.measures, si_units)))):
        raise ValueError(
            f"its column {title!r} has a unit or a factor that is none of {', '.join(si_units)} or "
            f'their multiples. Give `{key}`, as "{si_units[0]}", or as "" if there is none.'
        )
    return unit


def _place_column(sheet: Sheet, titles: list[str], given: Mapping[str, Any], name: str) -> int:
    """Return the column of the depth, the height or the radius. Raises ValueError."""
    asked = given.get("column")
    free = [i for i, title in enumerate(titles) if asked not in (i + 1, title)]
    free = [i for i in free if name not in words_of(titles[i])] or free
    for coordinate in (given.get("coordinate", "depth"), *COORDINATES):
        if named := [i for i in free if coordinate_of(titles[i]) == coordinate]:
            for other in named[1:]:  # which may be the same in another unit
                first, second = numbers_of(sheet, [named[0], other])
                if not np.allclose(first * np.ptp(second), second * np.ptp(first), rtol=1e-2):
                    raise ValueError(
                        f"both {titles[named[0]]!r} and {titles[other]!r} are a {coordinate}. Keep "
                        "one. For layers, give each a row for its top and a row for its bottom."
                    )
            return named[0]
    return next((i for i in free if is_place(titles[i])), free[0])


def _value_column(titles: list[str], across: int, asked: Any, name: str) -> int:
    """Return the column that the case names, or that has the property's name. Raises ValueError."""
    if type(asked) is int and 1 <= asked <= len(titles):
        return asked - 1
    others = [i for i, title in enumerate(titles) if i != across and (title or not any(titles))]
    word = name if asked is None else str(asked)

    def unitless(title: str) -> str:
        return name_and_unit(title, _SI[name])[0].lower()

    found = [i for i in others if titles[i].lower() == word.lower()]
    found = found or [i for i in others if unitless(titles[i]) == unitless(word)]
    if asked is None:
        found = found or [i for i in others if name in titles[i].lower()] or others
    if len(found) != 1:
        listed = ", ".join(map(repr, titles)) if any(titles) else f"1 to {len(titles)}, untitled"
        problem = "say which to take, with `column`" if found else f"none is {word!r}"
        hint = "" if found else suggestion(word, map(unitless, titles))
        raise ValueError(f"its columns are {listed}: {problem}.{hint}")
    return found[0]
