"""Lines to draw over a map, from a file of GeoJSON or of GMT's text."""

import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case.files import read_text
from fem_convect.errors import CaseError


def read_coastlines(file: str | os.PathLike[str]) -> Floats:
    """Return rows of longitude, from −180 to 180, and latitude. A row of NaN ends each line."""
    if not isinstance(file, str | os.PathLike):
        raise CaseError("coastlines must name a file of GeoJSON, or of longitudes and latitudes.")
    path = Path(file).expanduser()
    try:
        text = read_text(path)
        found = _of_geojson(json.loads(text)) if text.lstrip().startswith("{") else _of_table(text)
        lines = [np.array(line, dtype=float)[:, :2] for line in found if line]
        points = np.vstack([part for line in lines for part in (line, [np.nan, np.nan])])
    except (OSError, ValueError, IndexError, TypeError) as error:
        raise CaseError(f"{path} holds no lines of longitude and latitude: {error}") from None
    if (np.abs(points[:, 1]) > 90.001).any():
        raise CaseError(f"{path} has a latitude beyond 90°. The longitude must come first.")
    points[:, 0] = (points[:, 0] + 180) % 360 - 180
    crossings = 1 + np.flatnonzero(np.abs(np.diff(points[:, 0])) > 180)
    return np.insert(points, crossings, np.nan, axis=0)


def _of_geojson(item: Any) -> Iterator[list[Any]]:
    """Yield each list of positions within a collection, a feature or a geometry."""
    if isinstance(item, dict):
        for key in ("features", "geometries", "geometry", "coordinates"):
            yield from _of_geojson(item.get(key))
    elif isinstance(item, list) and item:
        if isinstance(item[0], list) and item[0] and isinstance(item[0][0], int | float):
            yield item
        else:
            for each in item:
                yield from _of_geojson(each)


def _of_table(text: str) -> Iterator[list[Any]]:
    """Yield the rows between the lines that are blank or begin with `>`."""
    for segment in re.split(r"(?m)^(?:>.*|\s*)$", re.sub(r"(?m)^#.*\n?", "", text)):
        yield [row.replace(",", " ").split()[:2] for row in segment.splitlines() if row.strip()]
