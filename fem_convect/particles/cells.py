"""One rank's cells as particles see them: their shapes, their neighbours, and the loops in C."""

import copy
import ctypes
import functools
import itertools
from pathlib import Path
from typing import Any

import basix
import numpy as np
from dolfinx import la
from numpy.typing import NDArray

from fem_convect.arrays import Floats, Indices
from fem_convect.assembly.compilation import compile_file
from fem_convect.material.properties import density_at
from fem_convect.mesh.pieces import Pieces, lines_of_nodes
from fem_convect.model.model import Model
from fem_convect.model.state import State
from fem_convect.runtime.timing import timed

BOUNDARY = -1
_CHUNK = 2000
# The error of a place, in parts of the cell, above which a cell counts as distorted.
_DISTORTED = 0.05


@functools.cache
@timed("compilation")
def _loops(**macros: int) -> ctypes.CDLL:
    loops = compile_file(Path(__file__).with_name("tracks.c"), **macros)
    loops.advance.restype = loops.sample.restype = loops.settle.restype = ctypes.c_long
    return loops


def _powers(element: Any) -> Floats:
    """Return the matrix from an element's nodal values to the factors of ξ₀ⁱ ξ₁ʲ …, i slowest."""
    line, d = np.linspace(0, 1, element.degree + 1), element.points.shape[1]
    values = element.tabulate(0, np.array([*itertools.product(line, repeat=d)]))[0, :, :, 0]
    inverse = np.linalg.inv(np.vander(line, increasing=True))
    square = np.kron(inverse, inverse)
    return np.ascontiguousarray((square if d == 2 else np.kron(square, inverse)) @ values)


def _argument(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return ctypes.c_void_p(value.__array_interface__["data"][0])
    return ctypes.c_double(value) if isinstance(value, float) else ctypes.c_long(value)


class Cells:
    """The cells of one rank, laid out for the loops in C over particles with so many `loads`.

    Points are padded to `width` coordinates. Beyond each side of a cell is another cell, or
    BOUNDARY, or a lower number that stands for a cell of another rank.

    Under a free surface, particles keep their places in the mesh at rest, and are moved by the flow
    through that. `lifted` has the cells where they now are.
    """

    def __init__(self, model: Model, loads: int) -> None:
        self.model, self.comm, self.loads, grid = model, model.comm, loads, model.grid
        self.layout = layout = model.layout
        self.geometry = geometry = grid.geometry
        d, order = geometry.dimension, geometry.order(grid.level)
        self.count, self.width = len(grid.cell_numbers), 2 if d == 2 else 4
        self._shape = geometry.lagrange(order, equispaced=True)
        self._x = layout.resting_cells
        is_affine = geometry.is_aligned or (geometry.is_simplex and order == 1)
        kind = {"SIMPLEX": int(geometry.is_simplex), "AFFINE": int(is_affine)}
        kind["PERIODIC"] = int(len(geometry.periods) > 0)
        self._loops = _loops(D=d, K=grid.level.degree, G=order, LOADS=loads, **kind)
        #: From the values at a cell's nodes to the polynomial that the loops evaluate.
        self.powers = _powers(layout.element)
        lines, affine = lines_of_nodes(geometry, grid.level.degree), self._affine()
        self._arrays: list[NDArray[Any]] = [
            self.padded(affine),
            self.padded(_powers(self._shape) @ self._x),
            *self._unbending(affine[: 0 if is_affine else None]),
            np.abs(geometry.periods).sum(axis=0),
            np.append(lines, 1 / np.diff(lines)),
            *(
                np.ascontiguousarray(each, np.int32)
                for each in (self._beyond(), layout.node_space.dofmap.list, self._lattice())
            ),
        ]
        addresses = (each.ctypes.data for each in self._arrays)
        self._struct = (ctypes.c_void_p * len(self._arrays))(*addresses)

    def call(self, name: str, *arguments: NDArray[Any] | float) -> int:
        """Call a function of tracks.c on these cells. Arrays must be contiguous."""
        return int(getattr(self._loops, name)(self._struct, *map(_argument, arguments)))

    @property
    def lifted(self) -> "Cells":
        """The same cells, whose `points` and `jacobians` are those of the mesh as it has moved."""
        if self.layout.displacements is None:
            return self
        twin, points = copy.copy(self), self.layout.grid.mesh.geometry
        twin._x = points.x[points.dofmaps[0], : self.geometry.dimension]
        return twin

    def padded(self, x: Floats) -> Floats:
        """Return a contiguous copy of points, with as many coordinates as the loops want."""
        wide = np.zeros((*x.shape[:-1], self.width))
        wide[..., : x.shape[-1]] = x
        return wide

    def flows(self, count: int) -> Floats:
        """Return room for the polynomials of so many velocity fields."""
        return np.zeros((count, self.count, len(self.powers), self.width), np.float32)

    def points(self, places: Floats, cells: Indices | slice = slice(None)) -> Floats:
        """Return where places of the reference cell are in each of these cells."""
        return np.asarray(self._shape.tabulate(0, places)[0, :, :, 0] @ self._x[cells])

    def points_in(self, cells: Indices, places: Floats) -> Floats:
        """Return where one place of the reference cell is in each of these cells."""
        shares = self._shape.tabulate(0, np.ascontiguousarray(places))[0, :, :, 0]
        return np.asarray(np.einsum("pn,pnx->px", shares, self._x[cells]))

    def jacobians(self, places: Floats, cells: Indices | slice = slice(None)) -> Floats:
        """Return the cells' Jacobians, by cell, by place, by reference axis and by coordinate."""
        slopes = self._shape.tabulate(1, places)[1:, :, :, 0]
        return np.asarray(np.einsum("apn,cnx->cpax", slopes, self._x[cells], optimize=True))

    def jacobians_in(self, cells: Indices, places: Floats) -> Floats:
        """Return the Jacobian of each of these cells' shape, at its own one of these places."""
        slopes = self._shape.tabulate(1, np.ascontiguousarray(places))[1:, :, :, 0]
        return np.asarray(np.einsum("apn,pnx->pax", slopes, self._x[cells]))

    def pieces(self, count: int) -> Pieces:
        """Cut the reference cell into pieces, so many between two nodes along each axis."""
        return Pieces.of(self.geometry, self.layout.element.degree, count)

    def densities(self, places: Floats, cells: Indices | slice = slice(None)) -> Floats:
        """Return the mass for each unit of the reference cell's volume, at places in cells."""
        stretch = np.abs(np.linalg.det((lifted := self.lifted).jacobians(places, cells)))
        heights = self.geometry.height(lifted.points(places, cells))
        return np.asarray(stretch * density_at(self.model.case, heights))

    def masses(self, pieces: Pieces, cells: Indices | slice = slice(None)) -> Floats:
        """Return the mass of each piece in each of these cells."""
        return self.densities(pieces.middles, cells) * pieces.volumes

    def _lattice(self) -> Indices:
        degree, d = self.layout.element.degree, self.geometry.dimension
        steps, nodes = self.geometry.node_steps(degree), np.zeros((degree + 1,) * d, dtype=int)
        nodes[*steps.T] = np.arange(len(steps))
        return nodes

    def _affine(self) -> Floats:
        """Return each cell's middle, and the matrix from a move there to reference coordinates."""
        middle = self.geometry.lagrange(1).points.mean(axis=0, keepdims=True)
        inverse = np.linalg.inv(self.jacobians(middle)[:, 0])
        return np.concatenate([self.points(middle), inverse], axis=1)

    def _unbending(self, affine: Floats) -> tuple[Floats, Floats]:
        """Fit a quadratic on each cell from affine to true reference coordinates, with its error.

        A cell that is too distorted for one gets the best linear map, which cannot fold.
        """
        d, places = self.geometry.dimension, self.geometry.lagrange(4).points
        powers = np.array([*np.ndindex(*[3] * d)])
        fits, doubts = np.zeros((len(affine), len(powers), d)), np.full(len(affine), np.inf)
        for degree in (2 if self.geometry.is_simplex else 2 * d, 1):
            used, unfit = powers.sum(axis=1) <= degree, np.flatnonzero(doubts > _DISTORTED)
            for some in np.split(unfit, range(_CHUNK, len(unfit), _CHUNK)):
                moves = (self.points(places, some) - affine[some, :1]) @ affine[some, 1:]
                lines = np.stack([np.ones_like(moves), moves, moves * moves])
                factors = [lines[powers[used, axis], ..., axis] for axis in range(d)]
                terms, fits[some] = np.prod(factors, axis=0).swapaxes(0, 1), 0
                fit = np.linalg.solve(terms @ terms.mT, terms @ places)
                fits[some[:, None], np.flatnonzero(used)] = fit
                doubts[some] = 2 * np.abs(terms.mT @ fit - places).sum(axis=2).max(axis=1)
        return self.padded(fits), doubts

    def _sides(self) -> list[int]:
        """List the facets on which each reference coordinate is 0, and then the others."""
        cell, d = basix.CellType[self.geometry.cell], self.geometry.dimension
        middles = np.array([basix.geometry(cell)[f].mean(axis=0) for f in basix.topology(cell)[-2]])
        far = [middles.sum(axis=1).argmax()] if self.geometry.is_simplex else middles.argmax(axis=0)
        return [*middles.argmin(axis=0), *far][: 2 * d]

    def _beyond(self) -> Indices:
        topology, d = self.layout.grid.mesh.topology, self.geometry.dimension
        topology.create_connectivity(d, d - 1)
        sides = self._sides()
        facets = topology.connectivity(d, d - 1).array.reshape(-1, len(sides))[:, sides]
        firsts = np.cumsum([0, *self.comm.allgather(self.count)])
        labels = np.broadcast_to(
            1 + firsts[self.comm.rank] + np.arange(self.count)[:, None], facets.shape
        )
        sums = la.vector(topology.index_map(d - 1))
        sums.array[:] = np.bincount(facets.ravel(), labels.ravel(), len(sums.array))
        sums.scatter_reverse(la.InsertMode.add)
        sums.scatter_forward()
        others = np.rint(sums.array[facets]).astype(int) - labels - 1
        ranks = np.searchsorted(firsts, others, side="right") - 1
        beyond = np.where(others < 0, BOUNDARY, others - firsts[ranks])
        is_remote = (others >= 0) & (ranks != self.comm.rank)
        self._remote = np.column_stack([ranks[is_remote], beyond[is_remote]])
        beyond[is_remote] = BOUNDARY - 1 - np.arange(len(self._remote))
        return beyond

    def remote(self, codes: NDArray[np.int32]) -> Indices:
        """Return the rank and the cell that each number below BOUNDARY stands for."""
        return np.asarray(self._remote[BOUNDARY - 1 - codes])

    def homes(self, numbers: Indices) -> Indices:
        """Return the rank that has each of the geometry's cells, and the cell's index there."""
        grid, mine = self.layout.grid, np.arange(self.count)
        addresses = np.column_stack([np.full(self.count, self.comm.rank), mine])[:, None] * 1.0
        book = State.collect(self.comm, self.geometry, grid.level, grid.cell_numbers, addresses)
        return book.on_cells(self.comm, numbers)[:, 0].astype(int)
