"""The velocities of plates, as GPlates exports them in GPML."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case.data.axes import Axis, coordinate
from fem_convect.case.data.samples import Samples, bytes_in
from fem_convect.case.scales import YEAR

_DIRECTIONS = {"VelocityColat": "south", "VelocityLon": "east"}


def _pairs(elements: list[ElementTree.Element]) -> Floats:
    words = " ".join(each.text or "" for each in elements).replace(",", " ").split()
    try:
        return np.array(words, dtype=float).reshape(-1, 2).T
    except ValueError:
        raise ValueError("its positions or its velocities are not pairs of numbers.") from None


def read_gpml(path: Path) -> Samples:
    """Read every field of velocities in a file, as one set of points. Raises ValueError."""
    try:
        root = ElementTree.fromstring(bytes_in(path))
    except ElementTree.ParseError as error:
        raise ValueError(f"it is truncated, or is not XML: {error}.") from None
    fields = ".//{*}VelocityField"
    if not root.findall(fields):
        raise ValueError("it has no gpml:VelocityField. In GPlates, export velocities, as GPML.")
    latitudes, longitudes = _pairs(root.findall(fields + "/{*}domainSet//{*}pos"))
    values = _pairs(root.findall(fields + "//{*}tupleList"))
    if values.shape[1] != len(latitudes) or not len(latitudes):
        raise ValueError(f"it has {len(latitudes)} points, but {values.shape[1]} velocities.")
    parts = root.findall(fields + "//{*}valueComponent/*")
    names = tuple(dict.fromkeys(each.tag.rpartition("}")[2] for each in parts))
    units = {v.rpartition(":")[2] for each in parts for k, v in each.items() if k.endswith("uom")}
    if {*names} != {*_DIRECTIONS} or len(units) != 1:
        raise ValueError(f"its velocities are not by {' and '.join(_DIRECTIONS)}, in one unit.")
    age = root.findtext(fields + "/{*}reconstructedTime//{*}timePosition")
    return Samples(
        [
            coordinate(Axis("longitude", "deg"), longitudes),
            coordinate(Axis("latitude", "deg"), latitudes),
        ],
        values,
        is_grid=False,
        unit=units.pop().replace("_per_", "/").replace("year", "yr"),
        vector=tuple(_DIRECTIONS[name] for name in names),
        age=float(age) * 1e6 * YEAR if age else None,
    )
