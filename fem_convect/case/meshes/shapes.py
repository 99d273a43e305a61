"""The shapes of cells, and the order of their nodes, which is that of VTK and XDMF."""

from dataclasses import dataclass

import numpy as np

from fem_convect.arrays import Floats, Indices

type Corners = tuple[int, ...]


def digits(text: str) -> tuple[Corners, ...]:
    """Parse words that have one digit for each corner, or for each coordinate."""
    return tuple(tuple(int(digit) for digit in word) for word in text.split())


@dataclass(frozen=True)
class Shape:
    """The shape of a cell.

    Second order adds a node amid each edge, and then one amid each of `centres`. Each facet goes
    round its corners so that its normal points outward.
    """

    name: str
    corners: tuple[Corners, ...]
    edges: tuple[Corners, ...]
    centres: tuple[Corners, ...]
    facets: tuple[Corners, ...]

    @property
    def dimension(self) -> int:
        """The dimension of the shape: 1, 2 or 3."""
        return len(self.corners[0])

    def nodes(self, order: int) -> list[frozenset[int]]:
        """Return for each node the corners that it lies amid."""
        further = self.edges + self.centres if order == 2 else ()
        return [frozenset(amid) for amid in (*zip(range(len(self.corners))), *further)]

    def reference(self, order: int) -> Floats:
        """Return where each node is in the reference cell."""
        corners = np.array(self.corners, dtype=float)
        return np.array([corners[list(amid)].mean(axis=0) for amid in self.nodes(order)])


_TABLE = {
    "line": ("0 1", "01", "", "0 1"),
    "triangle": ("00 10 01", "01 12 20", "", "01 12 20"),
    "quadrilateral": ("00 10 11 01", "01 12 23 30", "0123", "01 12 23 30"),
    "tetrahedron": ("000 100 010 001", "01 12 20 03 13 23", "", "021 013 032 123"),
    "hexahedron": (
        "000 100 110 010 001 101 111 011",
        "01 12 23 30 45 56 67 74 04 15 26 37",
        "0374 1265 0154 3267 0123 4567 01234567",
        "0321 4567 0154 1265 2376 3047",
    ),
    "prism": (
        "000 100 010 001 101 011",
        "01 12 20 34 45 53 03 14 25",
        "0143 1254 2035",
        "021 345 0143 1254 2035",
    ),
    "pyramid": ("000 100 110 010 001", "01 12 23 30 04 14 24 34", "0123", "0321 014 124 234 304"),
}
SHAPES = {name: Shape(name, *map(digits, row)) for name, row in _TABLE.items()}


@dataclass(frozen=True)
class Block:
    """Elements of one shape, each a row of point numbers. Serendipity ones lack the centres."""

    shape: Shape
    nodes: Indices

    @property
    def corners(self) -> Indices:
        """The nodes that first order has."""
        return self.nodes[:, : len(self.shape.corners)]

    @property
    def order(self) -> int:
        """The order of the elements: 1 or 2."""
        return 1 if self.nodes.shape[1] == len(self.shape.corners) else 2


def labels(rows: Indices) -> Indices:
    """Return numbers from 0 up, equal for rows that hold the same points in any order."""
    rows = np.sort(rows)
    order = np.lexsort(rows.T)
    label = np.zeros(len(rows), dtype=np.int64)
    label[order[1:]] = np.cumsum(np.diff(rows[order], axis=0).any(axis=1))
    return label


def place(x: Floats) -> str:
    """Return a point as text, for a message."""
    shown = np.where(np.abs(x) > 1e-9 * np.abs(x).max(), x, 0.0)
    return f"({', '.join(f'{value:.6g}' for value in shown)})"
