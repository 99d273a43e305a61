"""Sparse matrices: how they are built, packed for the kernels, and found from their products."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from fem_convect.arrays import Floats, Indices
from fem_convect.other_methods.voronoi.kernels import Stencil

type Matrix = sparse.csr_array


def scaled(factors: Floats, matrix: Matrix) -> Matrix:
    """Each row times its factor."""
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def entries(values: Floats, rows: Indices, columns: Indices, shape: tuple[int, int]) -> Matrix:
    """The matrix that sums these, less any that are zero or whose row it lacks."""
    values, rows, columns = np.broadcast_arrays(values, rows, columns)
    kept = (rows >= 0) & (rows < shape[0]) & (values != 0)
    places = rows[kept].astype(np.int32), columns[kept].astype(np.int32)
    return sparse.csr_array((values[kept], places), shape)


def pruned(matrix: Matrix) -> Matrix:
    """Drop the weights that are only rounding error, as many are on a regular grid."""
    largest = abs(matrix).max(axis=1).toarray().ravel()
    matrix.data[np.abs(matrix.data) < 1e-12 * np.repeat(largest, np.diff(matrix.indptr))] = 0
    matrix.eliminate_zeros()
    return matrix


def packed(matrices: Sequence[Matrix | None]) -> Stencil:
    """Pack matrices into one pattern. A missing matrix has weights of zero."""
    given = {column: each for column, each in enumerate(matrices) if each is not None}
    for each in given.values():
        each.sum_duplicates()
    first, *others = map(abs, given.values())
    pattern = sum(others, start=first)
    pattern.eliminate_zeros()
    weights, blank = np.zeros((pattern.nnz, len(matrices))), 1j * pattern
    for column, each in given.items():  # the imaginary part keeps SciPy from dropping a zero
        weights[:, column] = (each + blank).data.real
    return Stencil(pattern.indptr.astype(np.uint32), pattern.indices.astype(np.uint32), weights)


def pattern_of(stencil: Stencil, columns: Indices, count: int) -> Matrix:
    """Positive where it has entries, with each of its points in one of `count` columns."""
    places = columns[stencil.points].astype(np.int32), stencil.starts.astype(np.int32)
    return sparse.csr_array((np.ones(len(places[0])), *places), (len(stencil.starts) - 1, count))


class Prober:
    """Finds a matrix of blocks from few products, after Curtis, Powell and Reid.

    Columns that share no row have one colour, and one product serves them all.
    """

    def __init__(self, pattern: Matrix, width: int) -> None:
        self._pattern, self._width = pattern, width
        rivals = sparse.csr_array(pattern.T @ pattern)
        colours = np.full(pattern.shape[1], -1)
        for column, (first, last) in enumerate(itertools.pairwise(rivals.indptr.tolist())):
            taken = set(colours[rivals.indices[first:last]].tolist())
            colours[column] = next(each for each in itertools.count() if each not in taken)
        self._colours = colours
        rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
        places = (np.flatnonzero(colours[pattern.indices] == c) for c in range(colours.max() + 1))
        self._groups = [(each, rows[each]) for each in places]

    def __call__(self, product: Callable[[Floats], Floats]) -> sparse.bsr_array:
        """Find the matrix of a `product`, which takes and gives a row for each node."""
        pattern, width = self._pattern, self._width
        blocks = np.empty((pattern.nnz, width, width))
        for colour, (places, rows) in enumerate(self._groups):
            probes = np.zeros((width, pattern.shape[1], width))
            probes[:, self._colours == colour] = np.eye(width)[:, None]
            blocks[places] = np.stack([product(probe) for probe in probes], axis=2)[rows]
        shape = pattern.shape[0] * width, pattern.shape[1] * width
        return sparse.bsr_array((blocks, pattern.indices, pattern.indptr), shape)
