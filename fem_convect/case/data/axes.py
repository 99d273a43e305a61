"""What the coordinates of a file of data are, by the file's own word or by the case's."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case.files import suggestion
from fem_convect.case.scales import YEAR
from fem_convect.case.titles import coordinate_of, words_of
from fem_convect.case.unit_parser import read_unit

ANGLES, LEVELS = ("longitude", "latitude"), ("depth", "radius", "height")
#: The unit that says of a length or a time that it is in the model's own scale.
SCALED = "scaled"
# The unit in which each kind of coordinate is held.
_HELD_IN = {
    **dict.fromkeys((*ANGLES, "colatitude"), "deg"),
    **dict.fromkeys(("x", "y", "z", *LEVELS, "elevation"), "m"),
    **dict.fromkeys(("time", "age"), "s"),
}
_TITLES = {
    "longitude": r"lon|long|longitudes?|lons",
    "latitude": r"lat|latitudes?|lats",
    "colatitude": r"co ?lat|co ?latitudes?",
    "depth": r"depths?|dep",
    "radius": r"r|rad|radius|radii",
    **{word: word for word in ("x", "y", "z", "height", "time")},
}
# The spellings of the CF conventions, which also say which angle it is.
_COMPASS = re.compile(r"(?i)(?:deg(?:ree)?s?|°)[ _]?(e|east|n|north)")
_LAST_BRACKETS = re.compile(r"(.*?)\s*[(\[]([^()\[\]]*)[)\]]")
# No angle in radians is larger, and no coordinate in the model's own scale is.
_MOST_RADIANS, _MOST_SCALED = 7, 100
# A pole that was written with four digits in radians is missed by this many degrees.
_ROUNDING = 0.1


class Axis(NamedTuple):
    """One of the words of `_HELD_IN`, and the unit that it is given in, if that is known."""

    word: str
    unit: str = ""


class Coordinate(NamedTuple):
    """Values along an axis: in degrees, or else in SI if `is_si`, or else in the model's scale."""

    word: str
    values: Floats
    is_si: bool = True


def title_and_unit(title: str) -> tuple[str, str]:
    """Part a title such as "depth (km)" or "depth_km". The unit is empty if there is none."""
    title = unicodedata.normalize("NFKC", title)
    if found := _LAST_BRACKETS.fullmatch(title.strip()):
        return found[1], found[2].strip()
    if found := re.fullmatch(r"(.+?)(?: in |[\s_/]+)([^\s_]+)", title.strip()):
        is_unit = re.fullmatch(r"k?m|deg(rees?)?|rad(ians?)?|°|[kMG]?yr|s|K", found[2])
        if is_unit or _COMPASS.fullmatch(found[2]):
            return found[1], found[2]
    return title.strip(), ""


def axis_of(title: str, unit: str = "", positive: str = "") -> Axis | None:
    """Return the axis that a file's title, unit and CF direction name beyond doubt, if any."""
    name, own = title_and_unit(title)
    name, unit = words_of(name), unit or own
    word = next((word for word, each in _TITLES.items() if re.fullmatch(each, name)), None)
    if word is None and " " not in name:
        word = coordinate_of(name)
    if compass := _COMPASS.fullmatch(unit):
        angle = "longitude" if compass[1][0] in "eE" else "latitude"
        return Axis(word if word == "colatitude" else angle, "deg")
    if positive.lower() == "down" and word in (None, "z", "depth"):
        word = "depth"
    elif (positive.lower() == "up" and word == "depth") or (word == "time" and unit == "Ma"):
        return None  # which could run either way
    return Axis(word, unit) if word else None


def parse(text: str) -> Axis:
    """Return the axis that an entry of `axes` gives, such as "depth km". Raises ValueError."""
    found = re.fullmatch(r"\s*([^\W\d_]+)[\s_,]*(?:in )?[(\[]?(.*?)[)\]]?\s*", text)
    word = found[1].lower() if found else text
    if not found or word not in _HELD_IN:
        hint = suggestion(word, _HELD_IN) or f" The axes are {', '.join(_HELD_IN)}."
        raise ValueError(f"`axes` has {text!r}, which is no axis.{hint}")
    return Axis(word, found[2])


def stated(given: Mapping[str, str] | None, names: Sequence[str]) -> dict[int, Axis]:
    """Return the axes of the case, by their places among a file's dimensions or columns."""
    return {place_among(key, names, "axes"): parse(text) for key, text in (given or {}).items()}


def place_among(key: str, names: Sequence[str], setting: str) -> int:
    """Return the index of a name, or of a number from 1. Raises ValueError."""
    for spelt in (str, lambda name: title_and_unit(name)[0].lower()):
        if len(found := [i for i, name in enumerate(names) if spelt(name) == spelt(key)]) == 1:
            return found[0]
    if key.isdecimal() and 1 <= int(key) <= len(names):
        return int(key) - 1
    listed = ", ".join(map(repr, names)) if any(names) else f"only {len(names)}, with no names"
    raise ValueError(f"`{setting}` names {key!r}, but it has {listed}.{suggestion(key, names)}")


def completed(own: Axis | None, found: Axis | None) -> Axis | None:
    """Return the case's axis, with the file's unit if the case gives none, or else the file's."""
    if own and found and not own.unit and _HELD_IN[own.word] == _HELD_IN[found.word]:
        return own._replace(unit=found.unit)
    return own or found


def coordinate(axis: Axis, given: Floats) -> Coordinate:
    """Return the values of an axis as they are held. Raises ValueError.

    A colatitude becomes a latitude, an elevation a depth, and an age the time since the oldest.
    """
    word, held, values = axis.word, _HELD_IN[axis.word], np.asarray(given, dtype=float)
    if not np.isfinite(values).all():
        first = 1 + np.isfinite(values).argmin()
        raise ValueError(f"its {word} is missing, or is no plain number, at point {first}.")
    size, span = np.abs(values).max(), f"{values.min():g} to {values.max():g}"
    text = axis.unit or ("deg" if held == "deg" and size > _MOST_RADIANS else "")
    if not text and (held == "deg" or size > _MOST_SCALED):
        choices = {"deg": ("deg", "rad"), "m": ("km", "m"), "s": ("Myr", "yr")}[held]
        raise ValueError(
            f"it does not say the unit of its {word}, which runs from {span}. Give it in `axes`, "
            f'as "{word} {choices[0]}" or "{word} {choices[1]}".'
        )
    is_si = bool(text) and not (text in (SCALED, "1") and held != "deg")
    if is_si:
        unit = read_unit("deg" if _COMPASS.fullmatch(text) else text)
        unit = unit or read_unit(text.lower().replace("kilometer", "km").removesuffix("s"))
        if not (unit and unit.measures(held)):
            raise ValueError(f"its {word} has the unit {text!r}. Give the true one in `axes`.")
        values = values * unit.size
    if word == "colatitude":
        word, values = "latitude", 90 - values
    if word == "latitude":
        if np.abs(values).max() > 90 + _ROUNDING:
            raise ValueError(
                f"its {axis.word} runs from {span} {text}, which is beyond the poles. Say in "
                "`axes` which is the latitude or the colatitude, and in what unit."
            )
        values = values.clip(-90, 90)
    if word == "longitude" and np.ptp(values) > 2 * 360:
        raise ValueError(f"its longitude runs from {span} {text}. Give its true unit in `axes`.")
    if word in ("elevation", "age"):
        word, values = (
            ("depth", -values) if word == "elevation" else ("time", values.max() - values)
        )
    return Coordinate(word, values, is_si)


def check_distinct(words: Sequence[str]) -> None:
    """Raise ValueError unless these coordinates say where a point is in one way only."""
    levels = [word for word in words if word in LEVELS]
    is_mixed = {*words} & {*ANGLES} and {*words} & {*"xyz"}
    if len({*words}) < len(words) or len(levels) + ("z" in words) > 1 or is_mixed:
        raise ValueError(
            f"its coordinates would be {', '.join(words)}, which do not go together. Say which "
            "they are with `axes`."
        )


def shown(word: str, low: float, high: float, is_si: bool) -> str:
    """Return a range of a coordinate, in its usual unit."""
    size, unit = {"deg": (1, " deg"), "m": (1e3, " km"), "s": (1e6 * YEAR, " Myr")}[_HELD_IN[word]]
    size, unit = (size, unit) if is_si else (1, "")
    ends = dict.fromkeys(f"{round(end / size, 12) + 0:.6g}" for end in (low, high))
    return " to ".join(ends) + unit


def directions(longitude: Floats, latitude: Floats) -> Floats:
    """Return the unit vectors up, east and north, by their components, at angles in degrees."""
    phi, lat = np.broadcast_arrays(np.radians(longitude), np.radians(latitude))
    (c, s), (across, rise) = ((np.cos(each), np.sin(each)) for each in (phi, lat))
    return np.array(
        [[across * c, across * s, rise], [-s, c, 0 * c], [-rise * c, -rise * s, across]]
    )
