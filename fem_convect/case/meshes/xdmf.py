"""XDMF. meshio reads a file of one grid; DOLFINx writes the mesh and each set of tags as grids."""

import contextlib
import io
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from fem_convect.case.meshes.shapes import SHAPES, Block
from fem_convect.case.meshes.source import Source, cells_among, groups_among
from fem_convect.errors import CaseError
from fem_convect.runtime.hdf5 import h5py

# How the names of types begin, in XDMF and in meshio.
_PREFIXES = {
    "line": ("polyline", "edge", "line"),
    "triangle": ("tri",),
    "quadrilateral": ("quad",),
    "tetrahedron": ("tet",),
    "hexahedron": ("hex",),
    "prism": ("wedge",),
    "pyramid": ("pyramid",),
}


def read_xdmf(path: Path) -> Source:
    """Return the mesh in an XDMF file, with the integers on its facets as groups."""
    root = ElementTree.parse(path).getroot()
    items = (item for item in root.iter("DataItem") if item.get("Format") in ("HDF", "Binary"))
    companions = tuple(dict.fromkeys(_address(item, path)[0] for item in items))
    grids = root.findall("Domain/Grid")
    if len(grids) == 1:
        return _one_grid(path, companions)
    grids = [grid for grid in grids if grid.find("Topology") is not None]
    meshes = [grid for grid in grids if grid.find("Geometry") is not None]
    if len({"".join(grid.findall("Geometry")[0].itertext()).strip() for grid in meshes}) != 1:
        raise CaseError(f"it holds {len(meshes)} meshes. Write one, with its facet tags.")
    points = _array(meshes[0].findall("Geometry/DataItem")[0], path).astype(float)
    cells = cells_among(_topology(meshes[0], path))
    groups = []
    for grid in grids:
        for block in _topology(grid, path):
            if block.shape.dimension == cells[0].shape.dimension - 1:
                for item in grid.findall("Attribute[@Center='Cell']/DataItem")[:1]:
                    groups += groups_among([(block, _array(item, path).ravel())], {})
    return Source(points, cells, groups, companions=companions)


def _one_grid(path: Path, companions: tuple[Path, ...]) -> Source:
    import meshio

    try:
        with contextlib.redirect_stderr(io.StringIO()):
            mesh = meshio.xdmf.read(path)
    except meshio.ReadError as error:
        raise ValueError(error) from None
    blocks = [_blocks(block.type, block.data) for block in mesh.cells]
    cells = cells_among([block for each in blocks for block in each])
    dimension = cells[0].shape.dimension - 1
    names = {int(v[0]): name for name, v in mesh.field_data.items() if v[-1] == dimension}
    integer = [key for key, data in mesh.cell_data.items() if data[0].dtype.kind in "iu"]
    key = "gmsh:physical" if "gmsh:physical" in mesh.cell_data else next(iter(integer), None)
    tagged = [
        (block, np.abs(tags.ravel()) if key == "gmsh:physical" else tags.ravel())
        for each, tags in zip(blocks, mesh.cell_data.get(key, ()), strict=False)
        for block in each
        if block.shape.dimension == dimension
    ]
    points = np.array(mesh.points, dtype=float)
    return Source(points, cells, groups_among(tagged, names), companions=companions)


def _blocks(kind: str, nodes: NDArray[Any]) -> list[Block]:
    """Return a grid's elements as one block, or none if they are points."""
    if "vertex" in kind.lower():
        return []
    for name, prefixes in _PREFIXES.items():
        shape = SHAPES[name]
        counts = np.cumsum([len(shape.corners), len(shape.edges), len(shape.centres)])
        if kind.lower().startswith(prefixes) and nodes.shape[1] in counts:
            return [Block(shape, nodes.astype(np.int64))]
    raise CaseError(f"its cells are {kind}. Only the usual ones of order 1 or 2 are read.")


def _topology(grid: ElementTree.Element, path: Path) -> list[Block]:
    topology = grid.findall("Topology")[0]
    kind = topology.get("TopologyType") or topology.attrib["Type"]
    nodes = _array(topology.findall("DataItem")[0], path)
    return _blocks(kind, nodes) if nodes.size else []


def _address(item: ElementTree.Element, path: Path) -> tuple[Path, str]:
    """Return the file of an item's data, and the place in it."""
    file, *inside = re.split(r":(?=[^:]*$)", (item.text or "").strip())
    if not (path.parent / file).is_file():
        raise CaseError(f"its data are in {path.parent / file}, which is missing.")
    return path.parent / file, "".join(inside)


def _array(item: ElementTree.Element, path: Path) -> NDArray[Any]:
    shape = [int(length) for length in item.attrib["Dimensions"].split()]
    if item.get("Format") != "HDF":
        return np.array((item.text or "").split(), dtype=float).reshape(shape)
    name, inside = _address(item, path)
    with h5py.File(name, "r", locking=False) as file:
        return np.asarray(file[inside]).reshape(shape)
