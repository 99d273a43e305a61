"""The smoother of a block that has no matrix: the inverse of its diagonal, scaled for Chebyshev.

On a boundary that slips by Nitsche's method, the penalty holds the normal velocity alone. Its share
of the diagonal would stop all three components from being smoothed, so there a node is a block.
"""

import numpy as np
from petsc4py import PETSc

from fem_convect.arrays import Floats
from fem_convect.model.blocks import MatrixFree
from fem_convect.model.layout import Subspace
from fem_convect.model.model import Model
from fem_convect.runtime import garbage
from fem_convect.solvers.arnoldi import Arnoldi

# These find the largest eigenvalue to about 2%.
_ARNOLDI_STEPS = 12


class _Inverse:
    def __init__(self) -> None:
        self.diagonal = self.blocks = np.zeros(0)
        self.rows = np.zeros((0, 1), dtype=np.int64)

    def times(self, x: Floats, out: Floats) -> Floats:
        np.multiply(x, self.diagonal, out=out)
        if len(self.rows):
            out[self.rows] = np.einsum("nij,nj->ni", self.blocks, x[self.rows])
        return out

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.times(x.array_r, y.array)


class Jacobi:
    """Jacobi's preconditioner `pc`, with which the block's largest eigenvalue is about 1."""

    def __init__(self, model: Model, block: MatrixFree, field: Subspace) -> None:
        self._model, self._block, self._fixed = model, block, field.fixed
        self._inverse, self._largest = garbage.owned_by(self, _Inverse()), 1.0
        self.pc = PETSc.PC().createPython(self._inverse, model.comm)
        self.pc.setOperators(block.matrix)

    def update(self, diagonal: Floats, is_new: bool) -> None:
        """Take the block as it is now. The largest eigenvalue hardly changes with the viscosity."""
        inverse = self._inverse
        inverse.diagonal = 1 / diagonal
        if self._model.structure.weak_boundaries:
            self._invert_on_boundaries(diagonal)
        if is_new:
            self._largest = self._largest_eigenvalue()
        inverse.diagonal /= self._largest
        inverse.blocks /= self._largest

    def _invert_on_boundaries(self, diagonal: Floats) -> None:
        d, beside = self._model.geometry.dimension, self._block.beside_diagonal()
        rows = np.arange(len(diagonal)).reshape(-1, d)[beside.reshape(-1, d).any(axis=1)]
        own, following = np.arange(d), (np.arange(d) + 1) % d
        blocks, is_free = np.zeros((len(rows), d, d)), ~np.isin(rows, self._fixed)
        joined = beside[rows] * (is_free & is_free[:, following])
        blocks[:, own, following] = blocks[:, following, own] = joined
        blocks[:, own, own] = diagonal[rows]
        self._inverse.rows, self._inverse.blocks = rows, np.linalg.inv(blocks)

    def _largest_eigenvalue(self) -> float:
        """Estimate the block's, scaled from both sides. One side misses modes in stiff rock."""
        inverse, root = self._inverse, _Inverse()
        root.diagonal, root.rows = np.sqrt(inverse.diagonal), inverse.rows
        root.diagonal[self._fixed] = 0
        if len(root.rows):
            values, vectors = np.linalg.eigh(inverse.blocks)
            root.blocks = vectors * np.sqrt(np.abs(values))[:, None] @ vectors.mT
            root.blocks *= ~np.isin(root.rows, self._fixed)[..., None]

        def scaled(x: Floats) -> Floats:
            self._block.add_product(root.times(x, np.empty_like(x)), force := np.zeros_like(x))
            return root.times(force, np.empty_like(x))

        krylov = Arnoldi(self._model.comm, scaled, len(root.diagonal), _ARNOLDI_STEPS)
        krylov.extend(_ARNOLDI_STEPS)
        return float(np.abs(krylov.ritz()[0]).max(initial=1))
