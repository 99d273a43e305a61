"""Which cells of a mesh from a file may hold a point."""

import itertools
from collections.abc import Iterator

import numpy as np
import scipy  # which loads a subpackage on first use, so a built-in shape pays for none

from fem_convect.arrays import Floats, Indices
from fem_convect.case.meshfile import MeshFile

# Ranks share a tree's points, but each has its own branches. Large leaves keep those few.
_LEAF = 64
_CHUNK = 20_000


def _nodes(mesh: MeshFile) -> Iterator[Floats]:
    for start in range(0, len(mesh.cells.nodes), _CHUNK):
        yield mesh.points[mesh.cells.nodes[start : start + _CHUNK]]


def _boxes(nodes: Floats) -> tuple[Floats, Floats]:
    """Return the centre and the half-widths of each cell's bounding box."""
    low, high = nodes.min(axis=1), nodes.max(axis=1)
    return (high + low) / 2, (high - low) / 2


def tree_of_centres(mesh: MeshFile) -> "scipy.spatial.KDTree":
    """Return a search tree of the cells' centres."""
    return scipy.spatial.KDTree(np.vstack([x.mean(axis=1) for x in _nodes(mesh)]), _LEAF)


class Boxes:
    """The cells' bounding boxes, with a tree for each class of those whose widths are alike."""

    def __init__(self, mesh: MeshFile) -> None:
        centres, halves = map(np.vstack, zip(*map(_boxes, _nodes(mesh)), strict=True))
        powers = np.frexp(halves * 1.001)[1]  # with room for rounding
        order = np.lexsort(powers.T)
        ends = np.flatnonzero(np.diff(powers[order], axis=0).any(axis=1)) + 1
        self._classes = []
        for cells in np.split(order, ends):
            reach = 2.0 ** powers[cells[0]]
            tree = scipy.spatial.KDTree(centres[cells] / reach, _LEAF)
            self._classes.append((cells, reach, tree))

    def holding(self, mesh: MeshFile, x: Floats) -> tuple[Indices, Indices]:
        """Return pairs of a point and a cell whose box holds it, in the order of the cells."""
        pairs = []
        for members, reach, tree in self._classes:
            near = tree.query_ball_point(x / reach, 1, p=np.inf)
            points = np.repeat(np.arange(len(x)), [len(found) for found in near])
            cells = members[np.fromiter(itertools.chain.from_iterable(near), np.int64)]
            for start in range(0, len(cells), _CHUNK):
                at, tried = points[start : start + _CHUNK], cells[start : start + _CHUNK]
                centres, halves = _boxes(mesh.points[mesh.cells.nodes[tried]])
                holds = (np.abs(x[at] - centres) <= halves).all(axis=1)
                pairs.append(np.column_stack([at, tried])[holds])
        points, cells = np.vstack([np.zeros((0, 2), dtype=np.int64), *pairs]).T
        order = np.argsort(cells, kind="stable")
        return points[order], cells[order]
