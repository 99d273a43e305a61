"""The files that a model reads: columns by depth, and grids, which become tables of [data]."""

import gzip
import io
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case.aspect.algebra import Term, Value, rounded, with_unit
from fem_convect.case.aspect.draft import Draft
from fem_convect.case.aspect.sections import Section
from fem_convect.case.unit_parser import GREGORIAN_YEAR

_AXES = {"radius": "radius m", "longitude": "longitude rad", "latitude": "colatitude rad"}


def path_in(
    section: Section, folder: str, name: str, key: str = "Data file name", **fill: str
) -> Path | None:
    """Return the file that a section names, given its usual folder among ASPECT's data and name.

    `fill` has what stands for %s and %d. One that does not exist is refused.
    """
    folder = section.text("Data directory", f"$ASPECT_SOURCE_DIR/data/{folder}")
    name = "/".join(filter(None, (folder.rstrip("/"), section.text(key, name))))
    file = section.account.file
    found = file.located(name := re.sub("%([sd])", lambda m: fill.get(m[1], m[0]), name))
    if not found:
        section.lack(key, f"{file.absence(name)}.")
    return found and found.resolve()


def _table(section: Section, path: Path) -> tuple[list[str], Floats]:
    """Return the titles of a file's columns, if it has any, and its rows."""
    try:
        with (gzip.open if path.suffix == ".gz" else open)(path, "rt", errors="replace") as file:
            text = re.sub("#.*", "", file.read()).strip()
        first, _, rest = text.partition("\n")
        titles = first.lower().split() if first[:1].isalpha() else []
        if not (rest if titles else text):
            raise ValueError("it has no rows")
        return titles, np.loadtxt(io.StringIO(rest if titles else text), ndmin=2)
    except (OSError, EOFError, ValueError) as error:
        cause = str(error).partition(";")[0][:100].rstrip(".")
        raise section.error(
            "Data file name", f"is {path}, which cannot be read: {cause}."
        ) from None


class Profile:
    """A file of columns by depth. Beyond its ends, the first and the last row hold."""

    def __init__(self, section: Section, folder: str, name: str, key: str = "Data file name"):
        self._section, self._key, self._factor = section, key, section.number("Scale factor", 1)
        if path := path_in(section, folder, name, key):
            section.account.file.files.append(path)
        self._table = path and _table(section, path)

    def rows(self, title: str, depth: float) -> tuple[Floats, Floats]:
        """Return the depths from the top down to this one, and a column's values at them."""
        if not self._table:  # the model is refused, and any values will do
            return np.array([0, depth]), np.ones(2)
        titles, table = self._table
        if title not in titles[: table.shape[1]]:
            raise self._section.error(self._key, f'is a file with no column "{title}".')
        if (np.diff(depths := table[:, 0]) < 0).any():
            raise self._section.error(self._key, "is a file whose depths do not rise.")
        values, inside = (
            self._factor * table[:, titles.index(title)],
            (depths > 0) & (depths < depth),
        )
        top, bottom = np.interp([0, depth], depths, values)
        return np.r_[0, depths[inside], depth], np.r_[top, values[inside], bottom]


def as_table(depths: Floats, values: Floats, unit: str) -> dict[str, Any]:
    """Return the setting of a property by depth."""
    columns = {"depth": depths.tolist(), "values": values.tolist()}
    return {k: [*map(rounded, v)] for k, v in columns.items()} | {"depth_unit": "m", "unit": unit}


def _axes(draft: Draft, wall: str | None) -> dict[str, Any]:
    """Return the keys that place a grid in the domain, or on one of its boundaries."""
    geometry = draft.geometry
    words = [*"xyz"[: geometry.dimension]]
    if geometry.is_round:
        words = [*["longitude", "latitude"][: geometry.dimension - 1], "radius"]
    if wall:
        del words[geometry.end_of(wall)[0]]
    if geometry.is_round:
        return {"axes": [axis for word, axis in _AXES.items() if word in words]}
    origin = [with_unit(low, "m") for low, _ in geometry.ranges]
    is_shifted = any(low for low, _ in geometry.ranges)
    return {"axes": [f"{word} m" for word in words]} | ({"origin": origin} if is_shifted else {})


def _series(draft: Draft, section: Section, folder: str, name: str, key: str, wall: str) -> Any:
    """Return the keys of a boundary's file, or of its series of files, or None if there is none."""
    number, step = (
        section.whole("First data file number", 0),
        section.number("Data file time step", 1e6),
    )
    section.only("First data file model time", "0", "a series of files that begins later")
    direction = -1 if section.flag("Decreasing file order") else 1
    if not (first := path_in(section, folder, name, key, s=wall, d=str(number))):
        return None
    paths, pattern = [first], Path(section.text(key, name).replace("%s", wall)).name
    while "%d" in pattern and (number := number + direction) >= 0:
        if not (path := first.with_name(pattern.replace("%d", str(number)))).is_file():
            break
        paths.append(path)
    if len(paths) == 1:
        return {"file": str(first)}
    start = {"start": draft.duration(-draft.start_time)} if draft.start_time else {}
    return {"file": [*map(str, paths)], "interval": draft.duration(step)} | start


def grid(
    draft: Draft, models: Section, name: str, count: int = 1, wall: str | None = None
) -> list[Value]:
    """Return the columns of an `ascii data` model, as names of [data] that begin with `name`."""
    section, folder = models / "Ascii data model", models.name[0].removesuffix(" model")
    folder = f"{folder.lower().replace(' ', '-')}/ascii-data/test"
    section.only("Slice dataset in 2D plane", "false", "a slice through a 3-D grid")
    section.idle("First point on slice", "Second point on slice")
    factor = section.number("Scale factor", 1)
    if wall:
        keys = _series(draft, section, folder, "box_2d_%s.%d.txt", "Data file name", wall)
    else:
        keys = (path := path_in(section, folder, "box_2d.txt")) and {"file": str(path)}
    if not keys:
        return [0.0] * count
    keys |= _axes(draft, wall) | {"outside": "nearest"}
    if str(keys["file"]).endswith((".nc", ".nc']")):
        section.lack("Data file name", "a grid in NetCDF here. Give it as a table of [data].")
        return [0.0] * count
    first = keys["file"] if isinstance(keys["file"], str) else keys["file"][0]
    columns = _table(section, Path(first))[1].T[len(keys["axes"]) :]
    if len(columns) < count:
        raise section.error(
            "Data file name", f"is {first}, which needs {count} column(s) of values."
        )
    found = list[Value]()
    for index, values in enumerate(columns[:count]):
        own = "_".join(filter(None, (name, wall, "data", str(index + 1) * (count > 1))))
        draft.settings[f"data.{own}"] = keys | {"column": len(keys["axes"]) + index + 1}
        draft.data_ranges[own] = float(values.min()), float(values.max())
        found.append(factor * Term(own))
    return found


def plate_velocity(draft: Draft, models: Section, wall: str) -> list[Value]:
    """Return the velocity of the `gplates` model, in the file's unit."""
    section, dimension = models / "GPlates model", draft.geometry.dimension
    section.idle("Point one", "Point two", "Lithosphere thickness")
    if wall != "top" or not draft.geometry.is_round:
        key = "Prescribed velocity boundary indicators"
        models.lack(key, "plate velocities anywhere but on the top of a round domain.")
    keys = _series(
        draft, section, "boundary-velocity/gplates", "phi.%d", "Velocity file name", wall
    )
    factor = section.number("Scale factor", 1) * draft.year / GREGORIAN_YEAR / 100  # from cm/yr
    if not keys:
        return [0.0] * dimension
    if dimension == 2:
        keys["plane"] = _plane(section)
    draft.settings["data.plates"] = keys | {"outside": "nearest"}
    names = [f"plates_{axis}" for axis in "xyz"[:dimension]]
    draft.data_ranges |= dict.fromkeys(names, (0.0, 0.0))  # none of it crosses the top
    return [factor * Term(name) for name in names]


def _plane(section: Section) -> list[list[float]]:
    """Return the places on the globe of a 2-D model's x and y axes. ASPECT has point one on y."""
    directions = []
    for key, default in (("Point one", "1.570796,0"), ("Point two", "1.570796,1.570796")):
        if len(angles := section.numbers(key, default)) != 2:
            raise section.error(key, "must be a colatitude and a longitude.")
        (s, east), (c, north) = np.sin(angles), np.cos(angles)
        directions.append(np.array([s * north, s * east, c]))
    one, two = directions
    axes = [np.cross(one, np.cross(one, two)), one]
    pairs = ((math.atan2(y, x), math.atan2(z, math.hypot(x, y))) for x, y, z in axes)
    return [[round(math.degrees(each), 8) for each in pair] for pair in pairs]


def tomography(draft: Draft, section: Section) -> Value:
    """Return the relative anomaly of shear speed in the file of the `S40RTS perturbation` model."""
    folder = "initial-temperature/S40RTS"
    path = path_in(section, folder, "S40RTS.sph", "Initial condition file name")
    first, last = (
        section.flag("Remove degree 0 from perturbation", True),
        section.whole("Maximum degree", 20),
    )
    is_cut, key = section.flag("Specify a lower maximum degree"), "Spline knots depth file name"
    keys: dict[str, Any] = {"file": str(path), "spline": "natural", "outside": "extrapolate"}
    if section.has(key):
        keys["knots"] = str(path_in(section, folder, "", key))
    if path and (first or is_cut):
        with path.open(errors="replace") as file:
            own = re.match(r"\s*(\d+)", file.readline())
        keys["degrees"] = [int(first), last if is_cut or not own else int(own[1])]
    draft.settings["data.tomography"], draft.data_ranges["tomography"] = keys, (-0.05, 0.05)
    return Term("tomography")
