"""Arnoldi's method from a random vector, with a test of where no eigenvalue can lie.

After m steps the newest basis vector is p(A) v, for the start v and a polynomial p whose roots are
the Ritz values. An eigenvalue z with the unit left eigenvector y then has |p(z)| |y·v| ≤ 1. A
random v has |y·v| of about 1/√n. So wherever |p| is far above √n there is no eigenvalue, however
far A is from normal. SLEPc and ARPACK restart, which loses this.
"""

import math
from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from fem_convect.arrays import Complexes, Floats

# What is left of a new vector, over its length, once the basis spans all that the start reaches.
_EXHAUSTED = 1e-13


class Arnoldi:
    """The Krylov space of an operator on vectors of which this rank has `size` rows."""

    def __init__(
        self,
        comm: MPI.Intracomm,
        operator: Callable[[Floats], Floats],
        size: int,
        limit: int,
        seed: int = 0,
    ) -> None:
        self._comm, self._operator = comm, operator
        self._dimension = comm.allreduce(size)
        self.limit, self.steps = min(limit, self._dimension), 0
        #: Whether the Ritz values are exact, and there are no others.
        self.is_exhausted = False
        self._hessenberg = np.zeros((self.limit + 1, self.limit))
        start = np.random.default_rng(comm.rank + seed * comm.size).normal(size=size)
        self._basis = start[None] / math.sqrt(comm.allreduce(start @ start))

    @property
    def is_done(self) -> bool:
        """Whether no more steps can be made."""
        return self.is_exhausted or self.steps == self.limit

    def extend(self, steps: int) -> None:
        """Go on until there have been this many steps, or no more can be made."""
        steps, comm = min(steps, self.limit), self._comm
        self._basis = np.pad(self._basis, [(0, steps + 1 - len(self._basis)), (0, 0)])
        while self.steps < steps and not self.is_exhausted:
            known, column = self._basis[: self.steps + 1], self._hessenberg[:, self.steps]
            vector = self._operator(known[-1])
            for _ in range(2):  # Gram-Schmidt twice is orthogonal to rounding error
                shares = comm.allreduce(known @ vector)
                vector -= shares @ known
                column[: len(known)] += shares
            length, self.steps = math.sqrt(comm.allreduce(vector @ vector)), len(known)
            is_spanned = self.steps == self._dimension
            self.is_exhausted = is_spanned or length <= _EXHAUSTED * math.hypot(*column)
            if not self.is_exhausted:
                column[self.steps], self._basis[self.steps] = length, vector / length

    def ritz(self) -> tuple[Complexes, Complexes, Floats]:
        """The Ritz values, their vectors' coordinates as rows, and their residuals."""
        m, found = self.steps, None
        if self._comm.rank == 0:  # on unlike processors, ranks could disagree in the last digit
            found = np.linalg.eig(self._hessenberg[:m, :m])
        values, vectors = self._comm.bcast(found)
        residuals = self._hessenberg[m, m - 1] * np.abs(vectors[-1])
        return values.astype(complex), vectors.T.astype(complex), residuals

    def combined(self, coordinates: Floats) -> Floats:
        """The vector with these coordinates in the basis."""
        return coordinates @ self._basis[: len(coordinates)]

    def chance(self, ritz_values: Complexes, places: Complexes) -> Floats:
        """For each place, a bound on the chance that an eigenvalue there would still be hidden."""
        if self.is_exhausted:
            return np.zeros(len(places))
        scale = np.log(self._hessenberg.diagonal(-1)[: self.steps]).sum()
        size = np.log(np.abs(places[:, None] - ritz_values) + 1e-300).sum(axis=1) - scale
        return np.asarray(np.exp(np.minimum(0, math.log(self._dimension) / 2 - size)))
