"""The user's own mesh: read with meshio, checked, and scaled to a depth of 1."""

import contextlib
import functools
import hashlib
import io
import itertools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from fem_convect.arrays import Floats, Indices
from fem_convect.case.files import suggestion
from fem_convect.case.schema import Domain
from fem_convect.errors import CaseError

# In meshio's order, one digit a vertex: the corners, the further nodes of second order, the facets.
_CELLS = {
    "triangle": ("00 10 01", "01 12 20", "01 12 20"),
    "quadrilateral": ("00 10 11 01", "01 12 23 30 0123", "01 12 23 30"),
    "tetrahedron": ("000 100 010 001", "01 12 20 03 13 23", "012 013 023 123"),
    "hexahedron": (
        "000 100 110 010 001 101 111 011",
        "01 12 23 30 45 56 67 74 04 15 26 37 0374 1265 0154 3267 0123 4567 01234567",
        "0374 1265 0154 3267 0123 4567",
    ),
}
_TYPES = {
    "triangle": ("triangle", 1),
    "triangle6": ("triangle", 2),
    "quad": ("quadrilateral", 1),
    "quad9": ("quadrilateral", 2),
    "tetra": ("tetrahedron", 1),
    "tetra10": ("tetrahedron", 2),
    "hexahedron": ("hexahedron", 1),
    "hexahedron27": ("hexahedron", 2),
}


def _digits(text: str) -> list[list[int]]:
    return [[int(digit) for digit in word] for word in text.split()]


@dataclass(frozen=True)
class MeshFile:
    """`reference` gives each node's place in the reference cell, in the order of `cells`.

    `walls` names the wall of each boundary facet, keyed by its sorted vertices.
    """

    points: Floats
    cells: Indices
    cell: str
    order: int
    reference: Floats
    walls: dict[tuple[int, ...], str]
    inner_radius: float | None
    digest: str

    @property
    def dimension(self) -> int:
        """2 or 3."""
        return int(self.points.shape[1])


def read_mesh(domain: Domain) -> MeshFile:
    """The mesh that a domain names. Raises CaseError for one that cannot be used."""
    path = Path(str(domain.file))
    try:
        return _read(path, path.stat().st_mtime_ns, domain.top, domain.bottom, domain.gravity)
    except (CaseError, OSError) as error:
        raise CaseError(f"{path} (domain.file): {error}") from None


@functools.lru_cache(maxsize=4)
def _read(
    path: Path, modified: int, top: tuple[str, ...], bottom: tuple[str, ...], gravity: str
) -> MeshFile:
    raw = _parse(path)
    dimension = max((block.dim for block in raw.cells), default=0)
    if dimension < 2:
        raise CaseError("it holds no 2-D or 3-D cells. Put the interior in a physical group too.")
    blocks = [i for i, block in enumerate(raw.cells) if block.dim == dimension]
    types = sorted({raw.cells[i].type for i in blocks})
    if len(types) > 1:
        raise CaseError(f"it has mixed cell types ({', '.join(types)}). Use one type throughout.")
    if types[0] not in _TYPES:
        raise CaseError(f"its cells are {types[0]}. Supported: {', '.join(_TYPES)}.")
    cell, order = _TYPES[types[0]]
    cells = np.concatenate([raw.cells[i].data for i in blocks]).astype(np.int64)
    parts = raw.cell_data.get("gmsh:geometrical")
    part = np.concatenate([parts[i] for i in blocks]) if parts else np.zeros(len(cells))
    # Gmsh 2.2 writes a cell once for each physical group that it is in.
    distinct = np.sort(np.unique(np.sort(cells), axis=0, return_index=True)[1])
    used, renumbered = np.unique(cells[distinct], return_inverse=True)
    cells, points = renumbered.reshape(len(distinct), -1), _planar(raw.points[used], dimension)
    reference = np.array(_digits(_CELLS[cell][0]), dtype=float)
    if order == 2:
        reference = np.vstack(
            [reference, *(reference[v].mean(0) for v in _digits(_CELLS[cell][1]))]
        )
    _check_orientation(points[cells], reference, cell, order, part[distinct])
    number = np.full(len(raw.points), -1)
    number[used] = np.arange(len(used))
    walls = _walls(cells, cell, _groups(raw, dimension - 1, number), top, bottom)
    points, inner_radius = _scaled(points, walls, gravity)
    digest = hashlib.sha256(points.tobytes() + cells.tobytes()).hexdigest()
    return MeshFile(points, cells, cell, order, reference, walls, inner_radius, digest)


def _parse(path: Path) -> Any:
    readers = {".msh": meshio.gmsh.read, ".xdmf": meshio.xdmf.read, ".xmf": meshio.xdmf.read}
    if path.suffix.lower() not in readers:
        raise CaseError("it must be a Gmsh (.msh) or XDMF (.xdmf) file.")
    try:
        with contextlib.redirect_stderr(io.StringIO()):
            return readers[path.suffix.lower()](path)
    except Exception as error:  # meshio lets any error from a damaged file through
        reason = " ".join(str(error).split())[:150] or "it is not in that format"
        raise CaseError(f"meshio cannot read it: {reason}.") from None


def _planar(points: Floats, dimension: int) -> Floats:
    if not np.isfinite(points).all():
        raise CaseError("some of its coordinates are not finite.")
    if points.shape[1] > dimension:
        extent = np.ptp(points, axis=0)
        flat = int(np.argmin(extent))
        if extent[flat] > 1e-9 * extent.max():
            raise CaseError("its 2-D cells are not in a coordinate plane, and it has no volume.")
        points = np.delete(points, flat, axis=1)
    return np.array(points, dtype=float)


def _check_orientation(nodes: Floats, reference: Floats, cell: str, order: int, part: Any) -> None:
    """Each part of a mesh may run either way round, but all its cells must agree at every node."""
    dimension = reference.shape[1]
    powers = np.array(list(itertools.product(range(order + 1), repeat=dimension)))
    if cell in ("triangle", "tetrahedron"):
        powers = powers[powers.sum(axis=1) <= order]
    basis = np.linalg.inv(np.prod(reference[:, None] ** powers, axis=2))
    slopes = [
        powers[:, axis]
        * np.prod(reference[:, None] ** np.maximum(powers - step, 0), axis=2)
        @ basis
        for axis, step in enumerate(np.eye(dimension, dtype=int))
    ]
    volume = np.linalg.det(np.einsum("aqn,cnx->cqxa", np.array(slopes), nodes))
    for label in np.unique(part):
        volume[part == label] *= np.sign(np.median(volume[part == label]))
    size = np.ptp(nodes, axis=1).max(axis=1) ** dimension
    if len(bad := np.flatnonzero(volume.min(axis=1) <= 1e-12 * size)):
        where = np.round(nodes[bad[0]].mean(axis=0), 6).tolist()
        raise CaseError(f"{len(bad)} of its cells are inverted or flat, the first at {where}.")


def _groups(raw: Any, dimension: int, number: Indices) -> dict[str, set[tuple[int, ...]]]:
    """The facets of each physical group, by name, or by number where it has no name."""
    names = {int(v[0]): name for name, v in raw.field_data.items() if v[-1] == dimension}
    integer = [key for key, data in raw.cell_data.items() if data[0].dtype.kind in "iu"]
    key = "gmsh:physical" if "gmsh:physical" in raw.cell_data else next(iter(integer), None)
    groups: dict[str, set[tuple[int, ...]]] = {}
    for index, block in enumerate(raw.cells):
        if block.dim != dimension:
            continue
        corners = 2 if dimension == 1 else 4 if block.type.startswith("quad") else 3
        facets = [tuple(row) for row in np.sort(number[block.data[:, :corners]]).tolist()]
        for facet, tag in zip(facets, raw.cell_data[key][index] if key else (), strict=False):
            if tag > 0:
                groups.setdefault(names.get(int(tag), str(tag)), set()).add(facet)
        for name in set(names.values()) & set(raw.cell_sets):
            members = raw.cell_sets[name][index]
            groups.setdefault(name, set()).update(facets[i] for i in members)
    return groups


def _walls(
    cells: Indices,
    cell: str,
    groups: dict[str, set[tuple[int, ...]]],
    top: tuple[str, ...],
    bottom: tuple[str, ...],
) -> dict[tuple[int, ...], str]:
    corners = np.array(_digits(_CELLS[cell][2]))
    facets = np.sort(cells[:, corners].reshape(-1, corners.shape[1]))
    facets, count = np.unique(facets, axis=0, return_counts=True)
    boundary = {tuple(row) for row in facets[count == 1].tolist()}
    groups = {name.strip().lower(): members for name, members in groups.items()}
    walls = {facet: "sides" for members in groups.values() for facet in members & boundary}
    for wall, names in (("top", top), ("bottom", bottom)):
        for name in names:
            if not (members := groups.get(name.strip().lower(), set()) & boundary):
                raise CaseError(
                    f'it has no wall named "{name}" (domain.{wall}). Its physical names are: '
                    f"{', '.join(groups) or 'none'}.{suggestion(name, groups)}"
                )
            walls |= dict.fromkeys(members, wall)
    if unnamed := len(boundary) - len(walls):
        raise CaseError(f'{unnamed} boundary facets have no wall name. Group them as "sides".')
    return walls


def _scaled(
    points: Floats, walls: dict[tuple[int, ...], str], gravity: str
) -> tuple[Floats, float | None]:
    """The layer reaches from the lowest point of the bottom to the highest of the top."""
    level = np.linalg.norm(points, axis=1) if gravity == "radial" else points[:, -1]
    top, bottom = (
        level[[node for facet, wall in walls.items() if wall == name for node in facet]]
        for name in ("top", "bottom")
    )
    if not len(top) or top.min() <= bottom.max():
        raise CaseError(f"its top is not all above its bottom, with domain.gravity {gravity}.")
    depth = top.max() - bottom.min()
    if gravity == "radial":
        return points / depth, float(bottom.min() / depth)
    return (points - [*points.min(axis=0)[:-1], bottom.min()]) / depth, None
