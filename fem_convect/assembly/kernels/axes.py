"""An element as a product of one polynomial along each axis, and the tables that evaluate it."""

import functools
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
from numpy.polynomial import legendre

from fem_convect.arrays import Floats, Indices

type Points = tuple[float, ...]
type Table = tuple[Points, ...]
#: Tables that are applied one after another, each along its axis.
type Chain = tuple[tuple[int, Table], ...]


@dataclass(frozen=True)
class Component:
    """A scalar part of an element, with these `nodes` along each axis.

    Its entries start at `offset` in a row of the dofmap. Entry e is the unknown stride·e + shift.
    """

    nodes: Points
    offset: int
    stride: int
    shift: int


def _scalars(element: Any) -> list[Any]:
    return [each.basix_element for each in element.sub_elements[: None if element.is_mixed else 1]]


def _parts(element: Any) -> list[Floats]:
    """The nodes of each run of entries in a row of the dofmap."""
    return [np.round(each.points, 15) for each in _scalars(element) or [element.basix_element]]


def components(element: Any, stride: int | None = None) -> list[Component]:
    """The scalar parts of any Lagrange element. `stride` is given where the array is padded."""
    found, offset, count = [], 0, 1 if element.is_mixed else element.block_size
    for points in _parts(element):
        along = points[np.unique(np.round(points[:, 0], 9), return_index=True)[1], 0]
        found += [Component(tuple(along), offset, stride or count, i) for i in range(count)]
        offset += len(points)
    return found


@functools.lru_cache(maxsize=256)
def arrangement(element: Any, facet: int | None = None) -> Indices:
    """The places in a row of the dofmap, in the order of the axes.

    For a facet the cell is first turned, so that the facet is where the last coordinate is 0.
    """
    places: list[int] = []
    for points in _parts(element):
        if facet is not None:
            cell = element.cell_type
            corners = basix.geometry(cell)[basix.topology(cell)[-2][facet]]
            axis = int(np.ptp(corners, axis=0).argmin())
            across = np.abs(points[:, axis] - corners[0, axis])
            points = np.column_stack([np.delete(points, axis, axis=1), across])
        places += (len(places) + np.lexsort(np.round(points, 9).T[::-1])).tolist()
    return np.array(places, dtype=np.int32)


def table(nodes: Points, points: Points, derivative: int = 0) -> Table:
    """The matrix from values at the nodes to a derivative at the points.

    Those of its entries that are whole numbers are exact.
    """
    degree = len(nodes) - 1
    basis = np.linalg.inv(legendre.legvander(2 * np.array(nodes) - 1, degree))
    values = legendre.legval(2 * np.array(points) - 1, legendre.legder(basis, derivative, 2)).T
    values = np.where(np.abs(values - np.rint(values)) < 1e-13, np.rint(values), values)
    return tuple(map(tuple, values.tolist()))


@dataclass(frozen=True)
class Rule:
    """Points and weights along each axis of the reference cell."""

    points: tuple[Points, ...]
    weights: tuple[Points, ...]

    @staticmethod
    def gauss(dimension: int, degree: int, on_facet: bool) -> "Rule":
        """Gauss's rule that is exact to this degree, in the cell or on its facet."""
        points, weights = legendre.leggauss(degree // 2 + 1)
        free, flat = dimension - on_facet, int(on_facet)
        return Rule(
            (tuple((points + 1) / 2),) * free + ((0.0,),) * flat,
            (tuple(weights / 2),) * free + ((1.0,),) * flat,
        )

    def chain(self, nodes: Points, orders: tuple[int, ...]) -> Chain:
        """The tables from a component's nodes to one of its derivatives at the points.

        With as many points as nodes, derivatives come more cheaply from the values there.
        """
        axes = range(len(orders) - 1, -1, -1)
        if any(len(points) != len(nodes) for points in self.points):
            return tuple((axis, table(nodes, self.points[axis], orders[axis])) for axis in axes)
        points = self.points[0]
        values = [(axis, table(nodes, points)) for axis in axes if not np.allclose(nodes, points)]
        return (*values, *((a, table(points, points, 1)) for a in axes for _ in range(orders[a])))

    def chain_of_products(self, nodes: Points, *orders: tuple[int, ...]) -> Chain:
        """The tables for the product of two derivatives of each shape function with itself."""
        tables = (
            np.prod([table(nodes, points, each[axis]) for each in orders], axis=0)
            for axis, points in enumerate(self.points)
        )
        return tuple(enumerate(tuple(map(tuple, each.tolist())) for each in tables))
