"""Which named boundary each outer facet of a mesh belongs to."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_convect.arrays import Floats, Indices, Mask
from fem_convect.case.files import suggestion
from fem_convect.case.meshes.boundary import Boundary, span
from fem_convect.case.meshes.repairs import components
from fem_convect.case.meshes.shapes import labels
from fem_convect.case.meshes.source import Group
from fem_convect.errors import CaseError

_MISSING = (
    "borders no cell, so a part of the layer is missing. Gmsh saves only the cells that are in a "
    "physical group: put every part in one."
)
# The cosine of the dip below which a facet is no side.
_LEVEL = 0.9


class Regions(Mapping[tuple[int, ...], str]):
    """The boundary of each boundary facet, keyed by its sorted corners.

    Ranks can share its arrays.
    """

    def __init__(self, corners: Indices, names: NDArray[np.str_]) -> None:
        corners = np.sort(corners)
        order = np.lexsort(corners.T[::-1])
        self._corners, self._names = corners[order], names[order]

    def of(self, corners: Indices) -> list[str]:
        """Return the boundary of each row of corners, which may be in any order."""
        corners = np.sort(corners)
        places = np.searchsorted(_records(self._corners), _records(corners))
        if (places == len(self)).any() or (self._corners[places] != corners).any():
            raise KeyError("a facet is not on the boundary")
        return list(self._names[places].tolist())

    def pairs(self) -> list[tuple[tuple[int, ...], str]]:
        """Return all the items, in the order of their keys."""
        return list(zip(self, self._names.tolist(), strict=True))

    def __getitem__(self, corners: tuple[int, ...]) -> str:
        return self.of(np.array([corners]))[0]

    def __iter__(self) -> Iterator[tuple[int, ...]]:
        return map(tuple, self._corners.tolist())

    def __len__(self) -> int:
        return len(self._corners)

    def __eq__(self, other: object) -> bool:
        return (
            self.pairs() == other.pairs() if isinstance(other, Regions) else super().__eq__(other)
        )


def _records(rows: Indices) -> NDArray[Any]:
    """Return each row as one value, which sorts by its first entry first."""
    return np.ascontiguousarray(rows, np.int64).view([("", np.int64)] * rows.shape[1])[:, 0]


def boundaries_of(
    points: Floats,
    boundary: Boundary,
    groups: Sequence[Group],
    asked: Mapping[str, Sequence[str]],
    partial: bool,
) -> tuple[NDArray[np.str_], Mask]:
    """Return each facet's boundary, and which are in no group. A point that no cell has is −1."""
    boundaries = np.full(len(boundary.corners), "sides", dtype="U6")
    unnamed = np.ones(len(boundaries), dtype=bool)
    if groups:
        unnamed = ~_among(boundary.corners, np.vstack([group.facets for group in groups]))
    if unnamed.any() and partial:
        raise CaseError(
            "it is one partition of a mesh. Save it without Mesh.PartitionSplitMeshFiles."
        )
    for region, names in asked.items():
        for name in names:
            facets = np.vstack([group.facets for group in _named(groups, name, region)])
            members = _among(boundary.corners, facets)
            if not members.any():
                raise CaseError(
                    f'its group "{name}" (domain.{region}) is not on the boundary of its cells. '
                    "Each "
                    "part of the layer, and nothing else, must be meshed and saved."
                )
            if (both := members & (boundaries != "sides") & (boundaries != region)).any():
                where = span(points[boundary.corners[both]])
                raise CaseError(f"its facets {where} are in both domain.top and domain.bottom.")
            boundaries[members] = region
            if (facets < 0).any():
                raise CaseError(f'part of its group "{name}" (domain.{region}) {_MISSING}')
    if unnamed.any() and (cut_off := [group for group in groups if (group.facets < 0).any()]):
        raise CaseError(f"part of its group {cut_off[0]} {_MISSING}")
    return boundaries, unnamed


def taken_as_sides(points: Floats, boundary: Boundary, unnamed: Mask, up: Floats) -> list[str]:
    """Return the note on facets in no group. Raise CaseError for any that cannot be sides.

    `up` is the unit vector against gravity at each facet.
    """
    if not unnamed.any():
        return []
    corners = boundary.corners
    piece = components(len(points), np.column_stack([corners[:, :-1].flat, corners[:, 1:].flat]))
    is_hole = ~np.isin(piece[corners[:, 0]], piece[corners[~unnamed, 0]])
    is_level = unnamed & (np.abs(np.vecdot(boundary.normals, up)) > _LEVEL)
    for facets, what in ((is_hole, "surround a hole"), (is_level, "face up or down")):
        if facets.any():
            raise CaseError(
                f"its facets {span(points[corners[facets]])} {what}, and are in no group. So cells "
                "are missing beyond them, or they are missing from a boundary. Put every part of "
                "the layer, and of its boundary, in a physical group."
            )
    return [
        f"{unnamed.sum()} boundary facets of the mesh file, "
        f"{span(points[corners[unnamed]])}, are in no group. They are taken as sides."
    ]


def _named(groups: Sequence[Group], name: str, region: str) -> list[Group]:
    """Return the groups with exactly this name, or else with it in any case, or else with it as
    a number.
    """
    loose = name.strip().lower()
    if found := [group for group in groups if group.name and group.name == name] or [
        group for group in groups if group.name and group.name.strip().lower() == loose
    ]:
        return found
    found = [group for group in groups if str(group.number) == loose]
    if not all(_among(a.facets, b.facets).all() for a, b in itertools.permutations(found, 2)):
        raise CaseError(
            f"{name} (domain.{region}) marks different facets in each of its sets of tags. "
            "Give each boundary a number of its own."
        )
    if not found:
        hint = suggestion(name, (group.name for group in groups))
        held = f"Its groups of facets are {', '.join(map(str, groups))}.{hint}"
        none = "It has no tagged facets, which must be in the same file as the cells."
        raise CaseError(
            f'it has no boundary named "{name}" (domain.{region}). {held if groups else none}'
        )
    return found


def _among(corners: Indices, facets: Indices) -> Mask:
    """Return which rows of corners are those of a group's facet, or of half of one that was cut."""
    width = corners.shape[1]
    parts = [facets[:, part] for part in itertools.combinations(range(4), width)]
    label = labels(np.vstack([corners, *parts]))
    return np.isin(label[: len(corners)], label[len(corners) :])
