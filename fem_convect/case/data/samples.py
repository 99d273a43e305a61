"""The numbers in one file of data, and what every interpolant of them can do."""

import gzip
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from numpy.typing import NDArray

from fem_convect.arrays import Floats, Mask
from fem_convect.case.data.axes import Coordinate
from fem_convect.case.files import text_of

#: The coordinates of some points, by the word of each axis. The arrays are flat and equally long.
type Places = Mapping[str, Floats]

#: The suffixes of compressed files.
GZIPPED = (".gz", ".gpmlz")


class Samples(NamedTuple):
    """Values at points. `values` has one entry for each component, and NaN where one is missing.

    On a grid, an entry has an axis for each coordinate. Otherwise all are lists of the points.
    """

    coordinates: list[Coordinate]
    values: NDArray[Any]
    is_grid: bool
    unit: str = ""
    #: The direction of each component, if the format says that they make a vector.
    vector: tuple[str, ...] | None = None
    #: The time before the present, in seconds, if the file says it.
    age: float | None = None


class Interpolant(Protocol):
    """A function of a file's own coordinates, which beyond them takes the nearest value."""

    #: For each axis, the coordinates in order at which the values are given, or else its two ends.
    knots: dict[str, Floats]

    def __call__(self, places: Places) -> Floats:
        """Return a row of values for each component."""

    def beyond(self, places: Places, slack: float) -> dict[str, Mask]:
        """Return which points lie outside each axis, by more than this part of its range."""

    def gap(self, places: Places, is_region: bool) -> dict[str, float] | None:
        """Return where a value is missing that these points need, or the region that they span."""


def outside_of(knots: Floats, values: Floats, slack: float) -> Mask:
    """Return which values lie beyond the knots, by more than this part of their range."""
    margin = slack * (knots[-1] - knots[0])
    found: Mask = (values < knots[0] - margin) | (values > knots[-1] + margin)
    return found


def bytes_in(path: Path) -> bytes:
    """Return the content of a file that may be compressed. Raises ValueError."""
    try:
        data = path.read_bytes()
        return gzip.decompress(data) if path.suffix.lower() in GZIPPED else data
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"it is truncated or damaged: {error}.") from None


def text_in(path: Path) -> str:
    """Return the text of a file that may be compressed. Raises ValueError."""
    if "\0" in (text := text_of(bytes_in(path))):
        raise ValueError("it is neither text, NetCDF nor NumPy's. Save a workbook as CSV.")
    return text
