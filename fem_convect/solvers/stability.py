"""The least stable eigenvalues of a steady state: F′ v = −λ M v.

They are seldom those nearest zero, so SLEPc is given a Cayley transform, μ = (λ + τ)/(σ − λ). It
takes every λ to the right of Re λ = (σ − τ)/2 outside the unit circle, whatever its frequency.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from slepc4py import SLEPc

from fem_convect.arrays import Floats
from fem_convect.errors import SolveError
from fem_convect.solvers.linear import System
from fem_convect.timing import timed

type Complexes = NDArray[np.complex128]

_MAX_VECTORS = 700
_MAX_RESTARTS = 25
# The stiff modes crowd at μ = −1. Only what stands this far out from the unit circle is used.
_MARGIN = 1.015


@dataclass(frozen=True)
class Spectrum:
    """Eigenvalues by falling real part, each of a pair listed, and the real part of each mode."""

    values: Complexes
    modes: list[Floats]

    @property
    def leading(self) -> complex:
        """The least stable eigenvalue, with its frequency positive."""
        return complex(self.values[0].real, abs(self.values[0].imag))

    @property
    def unstable(self) -> int:
        """How many eigenvalues have a positive real part."""
        return int((self.values.real > 0).sum())


class _Cayley:
    """The transform, on those unknowns that have a time derivative."""

    def __init__(self, system: System, w: Floats, pole: float, zero: float, tolerance: float):
        model, layout = system.model, system.model.layout
        self.system, self.pole, self.zero, self._tolerance = system, pole, zero, tolerance
        moving = [layout.temperature, *([layout.velocity.ravel()] * model.structure.inertia)]
        self.rows = np.setdiff1d(np.concatenate(moving), layout.fixed)
        rows = layout.index_set(self.rows)
        system.matrix = model.mass(system.matrix, w)  # the Jacobian will take its room back
        self.mass = system.matrix.createSubMatrix(rows, rows)
        system.shift, system.offset = pole, -pole * w
        system.linearise(w)
        system.shift, system.offset = 0.0, None
        self._product = self.mass.createVecLeft()

    def resolved(self, x: PETSc.Vec) -> Floats:
        """(F′ + σM)⁻¹ M x, for all the unknowns."""
        self.mass.mult(x, self._product)
        b = np.zeros(self.system.model.layout.size)
        b[self.rows] = self._product.array_r
        return self.system.solve(b, self._tolerance)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = (self.pole + self.zero) * self.resolved(x)[self.rows] - x.array_r


class _Search:
    """Krylov-Schur, until no Ritz value that could rival the `count` rightmost is unconverged.

    A rival lies to their right, with an angular frequency of up to twice the pole.
    """

    def __init__(self, operator: _Cayley, count: int, size: int, tolerance: float) -> None:
        self._pole, self._zero, self._count = operator.pole, operator.zero, count
        self._size = min(size, operator.mass.getSize()[0])
        self.verdict = "unconverged"
        shell = PETSc.Mat().createPython(operator.mass.getSizes(), operator, operator.mass.comm)
        shell.setUp()
        eps = SLEPc.EPS().create(shell.comm)
        eps.setOperators(shell)
        eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        eps.setDimensions(max(1, self._size // 2), self._size)
        eps.setTolerances(tolerance, _MAX_RESTARTS)
        eps.setTrackAll(True)
        eps.setMonitor(self._judge)
        eps.setStoppingTest(self._stop)
        eps.solve()
        values = self._values([eps.getEigenvalue(i) for i in range(eps.getConverged())])
        order = np.argsort(-values.real, kind="stable")
        self.values, self.vectors = values[order], []
        for index in order[:count]:
            real, imaginary = operator.mass.createVecs()
            eps.getEigenvector(index, real, imaginary)
            self.vectors.append(real)
        # They hold the whole system, through a cycle that Python cannot see.
        eps.destroy()
        shell.destroy()

    def _values(self, images: Sequence[complex]) -> Complexes:
        outside = np.array([image for image in images if abs(image) > _MARGIN], dtype=complex)
        return np.asarray((self._pole * outside - self._zero) / (outside + 1))

    def _judge(
        self,
        eps: SLEPc.EPS,
        restarts: int,
        converged: int,
        images: list[complex],
        errors: list[float],
    ) -> None:
        parts = np.sort(self._values(images[:converged]).real)[::-1]
        open_sizes = np.abs(images[converged:]) * (1 + np.array(errors[converged:]) / 2)
        doubt = open_sizes.max(initial=0)
        is_whole = self._size == eps.getOperators()[0].getSize()[0]
        if len(parts) >= self._count:
            rival = complex(parts[self._count - 1], 2 * self._pole)
            bound = abs((rival + self._zero) / (self._pole - rival))
            if bound < _MARGIN**2:
                self.verdict = "look further left"
            elif doubt < bound and (restarts > 1 or is_whole):
                self.verdict = "found"
        elif doubt < _MARGIN**2:
            self.verdict = "look further left"
        if self.verdict == "unconverged" and converged > self._size // 2:
            self.verdict = "crowded"

    def _stop(self, eps: SLEPc.EPS, restarts: int, limit: int, converged: int, wanted: int) -> int:
        reasons = SLEPc.EPS.ConvergedReason
        is_over = self.verdict != "unconverged" or restarts >= limit
        return int(reasons.CONVERGED_USER if is_over else reasons.CONVERGED_ITERATING)


@timed("eigenvalues")
def least_stable(system: System, w: Floats, count: int = 1, tolerance: float = 1e-5) -> Spectrum:
    """At least the `count` rightmost eigenvalues, with any others found on the way.

    None to their right is passed over at an angular frequency of up to 8 times the rms velocity,
    which is about three times that of an overturn.
    """
    pole = 4 * system.model.speed(w) + 30
    reach, size, operator = 0.15 * pole + 40, 30 + 4 * count, None
    system.hold_pattern(w)
    while size < _MAX_VECTORS and reach < 1e9:
        operator = operator or _Cayley(system, w, pole, pole + 2 * reach, tolerance / 10)
        search = _Search(operator, count, size, tolerance)
        if (fastest := search.values.real.max(initial=0)) > 0.7 * pole:
            pole, reach, operator = 3 * fastest, reach + fastest, None
        elif search.verdict == "found":
            return Spectrum(search.values, [_mode(operator, x) for x in search.vectors])
        elif search.verdict == "look further left":
            reach, pole, operator = 3 * reach, max(pole, reach), None
        else:
            size *= 2
    raise SolveError(f"the least stable eigenvalue was not found on {system.model.level}")


def _mode(operator: _Cayley, vector: PETSc.Vec) -> Floats:
    """Scaled so that its largest temperature is 1."""
    mode, model = operator.resolved(vector), operator.system.model
    temperature = mode[model.layout.temperature]
    extremes = model.comm.allgather(max(temperature, key=abs, default=0.0))
    return np.asarray(mode / (max(extremes, key=abs) or 1.0))
