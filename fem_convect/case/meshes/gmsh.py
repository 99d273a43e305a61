"""Gmsh's MSH 2.2, 4.0 and 4.1, as text or binary.

meshio drops all but one of an entity's groups, and fails on partitions and on `Mesh.SaveAll`.
Gmsh's own library would run a file that it does not recognise as a script.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_convect.arrays import Floats, Indices
from fem_convect.case.files import text_of
from fem_convect.case.meshes.shapes import SHAPES, Block, digits
from fem_convect.case.meshes.source import Source, cells_among, groups_among
from fem_convect.errors import CaseError

# For each shape, Gmsh's order of the nodes after the corners, and each type's count of nodes.
_ELEMENTS = {
    "line": ("01", {1: 2, 8: 3}),
    "triangle": ("01 12 20", {2: 3, 9: 6}),
    "quadrilateral": ("01 12 23 30 0123", {3: 4, 16: 8, 10: 9}),
    "tetrahedron": ("01 12 20 03 23 13", {4: 4, 11: 10}),
    "hexahedron": (
        "01 03 04 12 15 23 26 37 45 47 56 67 0123 0145 0347 1256 2367 4567 01234567",
        {5: 8, 17: 20, 12: 27},
    ),
    "prism": ("01 02 03 12 14 25 34 35 45 0134 0235 1245", {6: 6, 18: 15, 13: 18}),
    "pyramid": ("01 03 04 12 14 23 24 34 0123", {7: 5, 19: 13, 14: 14}),
}
_POINT = 15
_TYPES = {kind: (name, n) for name, (_, kinds) in _ELEMENTS.items() for kind, n in kinds.items()}
_SECTION = re.compile(rb"\$(\w+)[ \t\r]*\n")
# The bodies of the sections of each name, which may repeat.
type _Sections = defaultdict[str, list[bytes]]
_UNGROUPED = (
    "Some of the mesh file's cells are in no physical group, and are part of the layer all the "
    "same. To leave them out, save it without Mesh.SaveAll."
)


def _node_count(kind: int) -> int:
    if kind != _POINT and kind not in _TYPES:
        raise CaseError(
            f"it has elements of Gmsh's type {kind}. Lines, triangles, quadrilaterals, tetrahedra, "
            "hexahedra, prisms and pyramids are read, with Mesh.ElementOrder 1 or 2."
        )
    return 1 if kind == _POINT else _TYPES[kind][1]


class _Numbers:
    """The numbers of one section, taken in turn. Each is an "int", a "size" or a "real"."""

    def __init__(self, body: bytes, binary: dict[str, str] | None) -> None:
        self._body, self._binary, self.position = body, binary, 0
        self.text = np.zeros(0) if binary else np.fromstring(body, sep=" ")

    def table(self, count: int, *columns: tuple[str, int]) -> list[NDArray[Any]]:
        """Return rows that hold so many numbers of each kind, as one array for each kind."""
        widths = [width for _, width in columns]
        if self._binary:
            row = np.dtype([("", self._binary[kind], (width,)) for kind, width in columns])
            records = np.frombuffer(self._body, row, count, self.position)
            parts = [records[name] for name in row.names or ()]
            self.position += records.nbytes
        else:
            rows = self.text[self.position :][: count * sum(widths)].reshape(count, sum(widths))
            parts = np.split(rows, np.cumsum(widths)[:-1], axis=1)
            self.position += rows.size
        kinds = (float if kind == "real" else np.int64 for kind, _ in columns)
        return [part.astype(kind) for part, kind in zip(parts, kinds, strict=True)]

    def take(self, kind: str, count: int = 1) -> list[Any]:
        """Return the next few numbers of the section."""
        return list(self.table(count, (kind, 1))[0].ravel().tolist())

    def counted(self) -> list[int]:
        """Read a count, and return that many tags."""
        return self.take("int", *self.take("size"))


@dataclass
class _Content:
    """Nodes by their tags, and for each type of element its rows of tags and of group numbers."""

    tags: list[Indices] = field(default_factory=list)
    points: list[Floats] = field(default_factory=list)
    elements: list[tuple[int, Indices, Indices]] = field(default_factory=list)
    partial: bool = False
    #: Of each periodic link, the dimension, the affine map if it is given, and the pairs of tags.
    links: list[tuple[int, Floats, Indices]] = field(default_factory=list)


def read_gmsh(path: Path) -> Source:
    """Return the mesh in a .msh file."""
    sections = _sections(path.read_bytes())
    if not sections["MeshFormat"]:
        raise CaseError("it is not a Gmsh mesh: it has no $MeshFormat. Mesh it with gmsh -2 or -3.")
    if len(set(map(bytes.strip, sections["MeshFormat"]))) > 1:
        raise CaseError("it is several files of different formats. Merge them in Gmsh, and save.")
    line, _, one = sections["MeshFormat"][0].partition(b"\n")
    version, is_binary, size = map(float, line.split())
    if not (2 <= version < 3 or version in (4, 4.1)):
        raise CaseError(f"it is of MSH version {version:g}. Save it as version 4.1 or 2.2.")
    end = "<" if one[:1] == b"\1" else ">"
    kinds = {"int": f"{end}i4", "size": f"{end}u{size:.0f}", "real": f"{end}f8"}
    binary = kinds if is_binary else None
    if not sections["Elements"]:
        raise CaseError("it has no $Elements. Mesh it with gmsh -2 or -3 before saving.")
    content = _version_2(sections, binary) if version < 3 else _version_4(sections, binary, version)
    for body in sections["Periodic"]:
        content.links += _links(body, binary if version >= 4 else None, version)
    return _source(content, sections)


def _sections(data: bytes) -> _Sections:
    sections: _Sections = defaultdict(list)
    position = 0
    while found := _SECTION.search(data, position):
        name = found[1].decode()
        if (position := data.find(b"$End" + found[1], found.end())) < 0:
            raise CaseError(f"it is cut short: its ${name} section has no end.")
        sections[name].append(data[found.end() : position])
        position += 1
    return sections


def _version_2(sections: _Sections, binary: dict[str, str] | None) -> _Content:
    def opened(name: str) -> Iterator[tuple[int, bytes]]:
        for section in sections[name]:
            count, _, body = section.lstrip().partition(b"\n")
            yield int(count), body

    content, is_parametric = _Content(), not sections["Nodes"]
    for count, body in opened("ParametricNodes" if is_parametric else "Nodes"):
        numbers = _Numbers(body, binary)
        for at_once in [1] * count if is_parametric else [count]:
            tags, points = numbers.table(at_once, ("int", 1), ("real", 3))
            content.tags.append(tags[:, 0])
            content.points.append(points)
            if is_parametric:
                numbers.take("real", numbers.take("int", 2)[0] % 3)
    partitions: set[int] = set()
    for count, body in opened("Elements"):
        stream, left = _Numbers(body, binary).text.astype(np.int64), count
        if binary:
            stream = np.frombuffer(body, binary["int"], len(body) // 4).astype(np.int64)
        while left > 0:
            kind, extra, rows, stream = _run_of_elements(stream, left, bool(binary))
            groups = rows[:, :1] if extra else np.zeros((len(rows), 1), dtype=np.int64)
            content.elements.append((kind, rows[:, extra:], groups))
            partitions.update(np.unique(rows[:, 3]).tolist() if extra > 3 else ())
            left -= len(rows)
        if len(stream):
            raise CaseError(f"its $Elements section holds more than the {count} that it counts.")
    content.partial = len(partitions) == 1
    return content


def _run_of_elements(
    stream: Indices, left: int, is_binary: bool
) -> tuple[int, int, Indices, Indices]:
    """Return the type, the count of tags, and the tags and nodes of like elements; then what
    follows.
    """
    if is_binary and stream[1] != 1:
        kind, count, extra = stream[:3].tolist()
        width = 1 + extra + _node_count(kind)
        end = 3 + count * width
        return kind, extra, stream[3:end].reshape(max(count, 1), width)[:, 1:], stream[end:]
    head, lead = (slice(0, 3), 4) if is_binary else (slice(1, 3), 3)
    kind, extra = int(stream[head.start]), int(stream[2])
    width = lead + extra + _node_count(kind)
    count = max(1, min(left, 4096, len(stream) // width))
    rows = stream[: count * width].reshape(count, width)
    rows = rows[np.logical_and.accumulate((rows[:, head] == stream[head]).all(axis=1))]
    return kind, extra, rows[:, lead:], stream[rows.size :]


def _version_4(sections: _Sections, binary: dict[str, str] | None, version: float) -> _Content:
    content, is_old = _Content(), version == 4
    groups: dict[tuple[int, int], list[int]] = {}
    owners: dict[tuple[int, int], int] = {}
    ghosts: list[int] = []
    partitions = 0
    for name, body in [(n, b) for n in ("Entities", "PartitionedEntities") for b in sections[n]]:
        numbers = _Numbers(body, binary)
        if is_split := name == "PartitionedEntities":
            partitions, count = numbers.take("size", 2)
            ghosts = numbers.take("int", 2 * count)[::2]
        for dimension, count in enumerate(numbers.take("size", 4)):
            for _ in range(count):
                entity, parent = (dimension, numbers.take("int")[0]), dimension
                if is_split:
                    parent, owners[entity] = numbers.take("int", 2)[0], min(numbers.counted())
                numbers.take("real", 6 if dimension or is_old else 3)
                physical = numbers.counted()
                # The border between two partitions may inherit the groups of what it divides.
                groups[entity] = physical if parent == dimension else []
                if dimension:
                    numbers.counted()

    def blocks(name: str) -> Iterator[_Numbers]:
        for body in sections[name]:
            numbers = _Numbers(body, binary)
            yield from itertools.repeat(numbers, numbers.take("size", 2 if is_old else 4)[0])

    for numbers in blocks("Nodes"):
        *entity_of, is_parametric = numbers.take("int", 3)
        (count,), width = numbers.take("size"), 3 + is_parametric * (entity_of[is_old] % 3)
        if is_old:
            tags, points = numbers.table(count, ("int", 1), ("real", width))
        else:
            (tags,), (points,) = (numbers.table(count, c) for c in (("size", 1), ("real", width)))
        content.tags.append(tags[:, 0])
        content.points.append(points[:, :3])
    present = set()
    for numbers in blocks("Elements"):
        first, second, kind = numbers.take("int", 3)
        (count,), entity = numbers.take("size"), (second, first) if is_old else (first, second)
        (rows,) = numbers.table(count, ("int" if is_old else "size", 1 + _node_count(kind)))
        if entity[1] not in ghosts or entity in groups:
            content.elements.append(
                (kind, rows[:, 1:], np.tile(groups.get(entity) or 0, (count, 1)))
            )
            present.add((entity[0], owners.get(entity)))
    highest = max((dimension for dimension, _ in present), default=0)
    content.partial = sum(dimension == highest for dimension, _ in present) < partitions
    return content


def _links(
    body: bytes, binary: dict[str, str] | None, version: float
) -> Iterator[tuple[int, Floats, Indices]]:
    """Read a $Periodic section. Before version 4.1, a word or a count of −1 announces a map."""
    numbers = _Numbers(body if binary else body.replace(b"Affine", b"-1"), binary)
    tag = "size" if version == 4.1 else "int"
    for _ in range(numbers.take(tag)[0]):
        dimension, (count,), affine = numbers.take("int", 3)[0], numbers.take("size"), []
        if version == 4.1 or count < 0:
            affine, (count,) = (
                numbers.take("real", 16 if count < 0 else count),
                numbers.take("size"),
            )
        yield dimension, np.array(affine), numbers.table(count, (tag, 2))[0]


def _shift(affine: Floats, pairs: Floats) -> tuple[float, ...]:
    """Return the translation of a periodic link, by its map or else by its pairs of points."""
    moves = pairs[:, 0] - pairs[:, 1]
    if len(affine):
        matrix = affine.reshape(4, 4)[:3]
        moves, is_shift = matrix[None, :, 3], np.allclose(matrix[:, :3], np.eye(3))
    else:
        is_shift = np.allclose(moves, moves[0], rtol=0, atol=1e-6 * np.abs(moves).max())
    return tuple(moves[0].tolist()) if is_shift else (np.nan,) * 3


def _names(sections: _Sections, dimension: int) -> dict[int, str]:
    text = text_of(b"".join(sections["PhysicalNames"]))
    rows = re.findall(r'(?m)^\s*(\d)[ \t]+-?(\d+)[ \t]+"?(.*?)"?\s*$', text)
    return {int(number): name for of, number, name in rows if int(of) == dimension}


def _source(content: _Content, sections: _Sections) -> Source:
    tags, points = np.concatenate(content.tags), np.concatenate(content.points)
    order = np.argsort(tags, kind="stable")
    again = np.flatnonzero(np.diff(tags[order]) == 0)
    if len(moved := again[(points[order[again]] != points[order[again + 1]]).any(axis=1)]):
        raise CaseError(
            f"it has two nodes of the number {tags[order[moved[0]]]}, in different places. To join "
            "two meshes, merge them in Gmsh, and save."
        )

    def numbered(rows: Indices) -> Indices:
        nodes = order[np.searchsorted(tags, rows, sorter=order) % len(tags)]
        if (tags[nodes] != rows).any():
            raise CaseError(f"an element has node {rows[tags[nodes] != rows][0]}, which it lacks.")
        return np.asarray(nodes)

    elements = []
    for kind, rows, groups in content.elements:
        if kind == _POINT:
            continue
        shape, count = SHAPES[_TYPES[kind][0]], rows.shape[1]
        given = shape.nodes(1) + [frozenset(amid) for amid in digits(_ELEMENTS[shape.name][0])]
        nodes = numbered(rows[:, [given.index(amid) for amid in shape.nodes(2)[:count]]])
        elements.append((Block(shape, nodes), np.abs(groups)))  # a sign only reverses an entity
    cells = cells_among([block for block, _ in elements])
    dimension = cells[0].shape.dimension
    names = _names(sections, dimension - 1)
    tagged = []
    for block, groups in elements:
        if block.shape.dimension == dimension - 1:
            tagged += [(block, _unpartitioned(column, names)) for column in groups.T]
    boundaries = [group for group in groups_among(tagged, names) if group.number]
    if not boundaries and not sections["Entities"] and not any(g.any() for _, g in elements):
        raise CaseError(
            "none of its elements is in a physical group, so it has no boundaries. In MSH 2.2, "
            "Mesh.SaveAll drops the groups: save it as version 4.1, or without that option."
        )
    grouped = {bool(g.any()) for b, g in elements if b.shape.dimension == dimension and len(g)}
    notes = (_UNGROUPED,) * (len(grouped) > 1)
    # The links of a side's own edges and corners follow from the side's.
    highest = max((of for of, *_ in content.links if of < dimension), default=dimension)
    shifts = (
        _shift(affine, points[numbered(pairs[np.isin(pairs, tags).all(axis=1)])])
        for of, affine, pairs in content.links
        if of == highest and (len(affine) or np.isin(pairs, tags).all(axis=1).any())
    )
    return Source(points, cells, boundaries, notes, content.partial, shifts=tuple(shifts))


def _unpartitioned(numbers: Indices, names: dict[int, str]) -> Indices:
    """Rejoin the groups of a partitioned mesh, to whose parts Gmsh may give numbers and names
    of their own.
    """
    distinct, index = np.unique(numbers, return_inverse=True)
    shares = [re.match(r"_part.*_physical\{-?(\d+)", names.get(n, "")) for n in distinct.tolist()]
    whole = [int(share[1]) if share else n for share, n in zip(shares, distinct, strict=True)]
    return np.array(whole, dtype=np.int64)[index]
