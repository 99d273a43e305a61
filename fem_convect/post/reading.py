"""A result folder's CSV and XDMF files, as arrays."""

import csv
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from fem_convect.arrays import Floats, Indices
from fem_convect.errors import CaseError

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
    """Numbers, with NaN for a blank, or text for a column of words."""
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


def _grids(path: Path) -> list[ElementTree.Element]:
    try:
        return ElementTree.parse(path).findall(".//Grid[@GridType='Uniform']")
    except (OSError, ElementTree.ParseError) as error:
        raise CaseError(f"{path} cannot be read: {error}.") from None


def times(path: Path) -> Floats:
    """The time of each frame of a series."""
    return np.array([float(t.attrib["Value"]) for grid in _grids(path) for t in grid.iter("Time")])


def frame(path: Path, index: int = 0) -> Frame:
    """One frame, by plain h5py, which is much quicker to import than VTK."""
    from fem_convect.hdf5 import h5py

    def data(element: ElementTree.Element) -> Any:
        file, _, name = str(element[0].text).partition(":")
        try:
            with h5py.File(path.parent / file, "r", locking=False) as handle:
                return handle[name][:]
        except (OSError, KeyError):
            raise CaseError(f"{path.parent / file} is missing or damaged.") from None

    grid = _grids(path)[index]
    parts = {part.get("Name", part.tag): part for part in grid.iterfind("*[DataItem]")}
    geometry, topology = parts.pop("Geometry"), parts.pop("Topology")
    fields = {name: data(part) for name, part in parts.items()}
    return Frame(data(geometry), data(topology), topology.attrib["TopologyType"], fields)


def as_grid(frame: Frame) -> "pyvista.UnstructuredGrid":
    """A frame for pyvista, coloured by its first field."""
    import pyvista

    points, cells, cell, fields = frame
    points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    mesh = pyvista.UnstructuredGrid({_VTK_TYPES[cell]: cells}, points)
    mesh.point_data.update(fields)
    mesh.set_active_scalars(next(iter(fields)))
    return mesh
