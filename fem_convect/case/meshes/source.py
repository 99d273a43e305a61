"""What a mesh file holds, whatever its format, and the copy of it that a result folder keeps."""

import hashlib
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_convect.arrays import Floats, Indices
from fem_convect.case.meshes.shapes import SHAPES, Block
from fem_convect.errors import CaseError

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Group:
    """Tagged facets, each a row of four corners, of which the last is repeated as needed."""

    number: int
    name: str
    facets: Indices

    def __str__(self) -> str:
        return f'"{self.name}" ({self.number})' if self.name else str(self.number)


@dataclass(frozen=True, eq=False)
class Source:
    """What a mesh file holds.

    `notes` are warnings for every result. A `partial` file may be one partition of a mesh.
    """

    points: Floats
    blocks: list[Block]
    groups: list[Group]
    notes: tuple[str, ...] = ()
    partial: bool = False
    #: Further files that it was read from.
    companions: tuple[Path, ...] = ()
    #: Of a copy, the path of the file that it stands for.
    original: str = ""
    #: Names the files that it was read from, as they were then.
    stamp: str = ""
    #: The translations by which it pairs parts of itself. Any other kind of pairing is NaN.
    shifts: tuple[tuple[float, ...], ...] = ()

    def matches(self, other: "Source") -> bool:
        """Return whether another holds the same points, cells and groups."""

        def content(source: Source) -> list[Any]:
            cells = [(block.shape.name, digest_of(block.nodes)) for block in source.blocks]
            groups = [(each.number, each.name, digest_of(each.facets)) for each in source.groups]
            return [digest_of(source.points), cells, groups]

        return content(self) == content(other)


def digest_of(*arrays: NDArray[Any]) -> str:
    """Return a digest that is equal for the same bytes."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


def cells_among(blocks: Sequence[Block]) -> list[Block]:
    """Return the elements of the highest dimension, in one block for each type."""
    dimension = max((block.shape.dimension for block in blocks if len(block.nodes)), default=0)
    if dimension < 2:
        raise CaseError("it holds no 2-D or 3-D cells. Put the interior in a physical group too.")
    by_type: dict[tuple[str, int], list[Indices]] = {}
    for block in blocks:
        if block.shape.dimension == dimension and len(block.nodes):
            by_type.setdefault((block.shape.name, block.nodes.shape[1]), []).append(block.nodes)
    return [
        Block(SHAPES[name], np.concatenate(parts).astype(np.int64))
        for (name, _), parts in by_type.items()
    ]


def groups_among(tagged: Iterable[tuple[Block, Indices]], names: Mapping[int, str]) -> list[Group]:
    """Return one group for each tag, from facets that have a tag each."""
    members: dict[int, list[Indices]] = {}
    for block, tags in tagged:
        corners = block.corners.astype(np.int64)
        facets = np.pad(corners, [(0, 0), (0, 4 - corners.shape[1])], mode="edge")
        for tag in np.unique(tags).tolist():
            members.setdefault(int(tag), []).append(facets[tags == tag])
    return [Group(tag, names.get(tag, ""), np.concatenate(members[tag])) for tag in sorted(members)]


def write_copy(source: Source, original: str, path: Path) -> None:
    """Write the points, the cells and every group, bit for bit."""
    header = {
        "format_version": FORMAT_VERSION,
        "shapes": [block.shape.name for block in source.blocks],
        "groups": [(group.number, group.name) for group in source.groups],
        "notes": source.notes,
        "original": original,
        "shifts": source.shifts,
    }
    arrays: dict[str, NDArray[Any]] = {
        "header": np.frombuffer(json.dumps(header).encode(), dtype=np.uint8),
        "points": source.points,
        **{f"cells-{i}": block.nodes for i, block in enumerate(source.blocks)},
        **{f"group-{i}": group.facets for i, group in enumerate(source.groups)},
    }
    with path.open("wb") as file:
        np.savez_compressed(file, allow_pickle=False, **arrays)


def read_copy(path: Path) -> Source:
    """Read what `write_copy` wrote. The archive's checksums show any damage."""
    with np.load(path, allow_pickle=False) as file:
        header = json.loads(file["header"].tobytes())
        if header["format_version"] != FORMAT_VERSION:
            raise CaseError("it is of a later format. Upgrade fem-convect.")
        return Source(
            file["points"],
            [Block(SHAPES[name], file[f"cells-{i}"]) for i, name in enumerate(header["shapes"])],
            [Group(n, name, file[f"group-{i}"]) for i, (n, name) in enumerate(header["groups"])],
            # Copies with no shifts have a note on $Periodic in their place.
            tuple(note for note in header["notes"] if "$Periodic" not in note),
            original=header["original"],
            shifts=tuple(map(tuple, header.get("shifts", ()))),
        )
