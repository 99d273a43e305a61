"""What smooths a block that has no matrix: the inverse of its diagonal, scaled for Chebyshev.

On a wall that slips by Nitsche's method, the penalty holds the normal velocity alone. Its share of
the diagonal would stop all three components from being smoothed, so there a node is a block.
"""

import numpy as np
from petsc4py import PETSc

from fem_convect.arrays import Floats
from fem_convect.model import garbage
from fem_convect.model.layout import Field
from fem_convect.model.model import Model
from fem_convect.solvers.blocks import MatrixFree

_ARNOLDI_STEPS = 10


class _Inverse:
    def __init__(self) -> None:
        self.diagonal = self.blocks = np.zeros(0)
        self.rows = np.zeros((0, 1), dtype=np.int64)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        source, target = x.array_r, y.array
        np.multiply(source, self.diagonal, out=target)
        if len(self.rows):
            target[self.rows] = np.einsum("nij,nj->ni", self.blocks, source[self.rows])


class Jacobi:
    """With `pc` as its preconditioner, the block's largest eigenvalue is about 1."""

    def __init__(self, model: Model, block: MatrixFree, field: Field) -> None:
        self._model, self._block, self._fixed = model, block, field.fixed
        self._inverse, self._largest = garbage.lent(self, _Inverse()), 1.0
        self.pc = PETSc.PC().createPython(self._inverse, model.comm)
        self.pc.setOperators(block.matrix)

    def update(self, diagonal: Floats, is_new: bool) -> None:
        """Take the block as it is now. The largest eigenvalue hardly changes with the viscosity."""
        inverse = self._inverse
        inverse.diagonal = 1 / diagonal
        if self._model.structure.weak_walls:
            self._invert_on_walls(diagonal)
        if is_new:
            self._largest = self._largest_eigenvalue()
        inverse.diagonal /= self._largest
        inverse.blocks /= self._largest

    def _invert_on_walls(self, diagonal: Floats) -> None:
        d, beside = self._model.geometry.dimension, self._block.beside_diagonal()
        rows = np.arange(len(diagonal)).reshape(-1, d)[beside.reshape(-1, d).any(axis=1)]
        own, following = np.arange(d), (np.arange(d) + 1) % d
        blocks, is_free = np.zeros((len(rows), d, d)), ~np.isin(rows, self._fixed)
        joined = beside[rows] * (is_free & is_free[:, following])
        blocks[:, own, following] = blocks[:, following, own] = joined
        blocks[:, own, own] = diagonal[rows]
        self._inverse.rows, self._inverse.blocks = rows, np.linalg.inv(blocks)

    def _largest_eigenvalue(self) -> float:
        ksp, d = PETSc.KSP().create(self._model.comm), self._model.geometry.dimension
        ksp.setPC(self.pc)
        ksp.setType("gmres")
        ksp.setTolerances(rtol=1e-12, max_it=_ARNOLDI_STEPS)
        ksp.setComputeEigenvalues(True)
        x, b = self._block.matrix.createVecs()
        # Noise that is the same on any ranks, and as strong in soft rock as in stiff.
        seeds = self._model.layout.x @ [12.9898, 78.233, 37.719][:d]
        b.array[:] = np.sin(np.outer(seeds, 1e3 + np.arange(d))).ravel()
        b.array[:] /= np.sqrt(self._inverse.diagonal)
        b.array[self._fixed] = 0
        ksp.solve(b, x)
        return float(np.abs(ksp.computeEigenvalues()).max(initial=1))
