"""A result folder's CSV and XDMF files, as arrays."""

import csv
import functools
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from fem_convect.arrays import Floats, Indices
from fem_convect.errors import CaseError
from fem_convect.output.hdf5_reader import opened
from fem_convect.output.names import SNAPSHOTS
from fem_convect.output.xdmf_text import frames_of

if TYPE_CHECKING:
    import pyvista

_VTK_TYPES = {"Triangle": 5, "Quadrilateral": 9, "Tetrahedron": 10, "Hexahedron": 12}


class Frame(NamedTuple):
    """One grid of an XDMF file."""

    points: Floats
    cells: Indices
    cell: str
    fields: dict[str, Floats]


def columns(path: Path) -> dict[str, Any]:
    """Read a CSV file's columns as numbers, with NaN for a blank, or else as text."""
    with path.open(newline="", encoding="utf-8") as file:
        header, *rows = list(csv.reader(file)) or [[]]
    rows = [row for row in rows if len(row) == len(header)]  # a run may be writing its last
    found = {}
    for name, *cells in zip(header, *rows, strict=True):
        try:
            found[name] = np.array([float(cell or "nan") for cell in cells])
        except ValueError:
            found[name] = np.array(cells)
    return found


@functools.lru_cache(maxsize=4)
def _parsed(path: Path, version: tuple[int, ...]) -> tuple[list[ElementTree.Element], Floats]:
    """The grids of an XDMF file and their times, which are read once for each version of it."""
    if path.name == SNAPSHOTS:
        grids = [*map(ElementTree.fromstring, frames_of(path.read_text("utf-8")))]
    else:
        grids = ElementTree.parse(path).findall(".//Grid[@GridType='Uniform']")
    return grids, np.array([float(t.attrib["Value"]) for grid in grids for t in grid.iter("Time")])


def _index(path: Path) -> tuple[list[ElementTree.Element], Floats]:
    try:
        now = path.stat()
        return _parsed(path, (now.st_ino, now.st_size, now.st_mtime_ns))
    except (OSError, ValueError, ElementTree.ParseError) as error:
        raise CaseError(f"{path} cannot be read: {error}.") from None


def times(path: Path) -> Floats:
    """The time of each frame of a series."""
    return _index(path)[1].copy()


def frame(path: Path, index: int = 0) -> Frame:
    """Read one frame of an XDMF file with h5py, which is much quicker to import than VTK."""

    def data(element: ElementTree.Element) -> Any:
        file, _, name = str(element[0].text).partition(":")
        try:
            with opened(path.parent / file) as handle:
                return handle[name][:]
        except (OSError, KeyError):
            raise CaseError(f"{path.parent / file} is missing or damaged.") from None

    grid = _index(path)[0][index]
    parts = {part.get("Name", part.tag): part for part in grid.iterfind("*[DataItem]")}
    geometry, topology = parts.pop("Geometry"), parts.pop("Topology")
    fields = {name: data(part) for name, part in parts.items()}
    return Frame(data(geometry), data(topology), topology.attrib["TopologyType"], fields)


def as_grid(frame: Frame) -> "pyvista.UnstructuredGrid":
    """Convert a frame to a pyvista grid, coloured by its first field."""
    import pyvista

    points, cells, cell, fields = frame
    points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    mesh = pyvista.UnstructuredGrid({_VTK_TYPES[cell]: cells}, points)
    mesh.point_data.update(fields)
    mesh.set_active_scalars(next(iter(fields)))
    return mesh
