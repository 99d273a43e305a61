"""The least stable eigenvalues of a steady state: F′ v = −λ M v.

They are seldom those nearest zero, so SLEPc is given a Cayley transform, μ = (λ + τ)/(σ − λ). It
takes every λ to the right of Re λ = (σ − τ)/2 outside the unit circle, whatever its frequency.
"""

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

_MAX_VALUES = 200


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
        self._system, self._gain, self._tolerance = system, pole + zero, tolerance
        moving = [layout.temperature, *([layout.velocity.ravel()] * model.structure.inertia)]
        self.rows = np.setdiff1d(np.concatenate(moving), layout.fixed)
        rows = PETSc.IS().createGeneral((layout.first + self.rows).astype("i"), model.comm)
        blocks = []
        for shift in (0.0, pole):
            system.matrix = model.jacobian(system.matrix, w, shift=shift)
            blocks.append(system.matrix.createSubMatrix(rows, rows))
        self.mass = blocks[1]
        self.mass.axpy(-1, blocks[0], PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self.mass.scale(1 / pole)
        system.shift, system.offset = pole, -pole * w
        system.linearise(w, assembled=True)
        system.shift, system.offset = 0.0, None
        self._product = self.mass.createVecLeft()

    def resolved(self, x: PETSc.Vec) -> Floats:
        """(F′ + σM)⁻¹ M x, for all the unknowns."""
        self.mass.mult(x, self._product)
        b = np.zeros(self._system.model.layout.size)
        b[self.rows] = self._product.array_r
        return self._system.solve(b, self._tolerance)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._gain * self.resolved(x)[self.rows] - x.array_r


@timed("eigenvalues")
def least_stable(system: System, w: Floats, count: int = 1, tolerance: float = 1e-5) -> Spectrum:
    """At least the `count` rightmost eigenvalues, and all the unstable ones found with them.

    The search widens until no eigenvalue to their right can have been passed over at any angular
    frequency up to 8 times the rms velocity, about three times that of an overturn.
    """
    pole = 4 * system.model.speed(w) + 30
    reach, wanted = 0.1 * pole + 40, count + 2
    system.hold_pattern(w)
    operator = None
    while wanted <= _MAX_VALUES:
        zero = pole + 2 * reach
        operator = operator or _Cayley(system, w, pole, zero, tolerance / 10)
        eps = _solved(operator, wanted, tolerance)
        images = np.array([eps.getEigenvalue(i) for i in range(eps.getConverged())], dtype=complex)
        images = images[np.abs(images) > 1.01]
        values = (pole * images - zero) / (images + 1)
        order = np.argsort(-values.real, kind="stable")
        if len(values) < count:
            if reach > 1e9:
                break
            reach, pole, operator = 4 * reach, max(pole, reach), None
        elif values.real.max() > 0.7 * pole:
            pole, operator = 3 * values.real.max(), None
        else:
            rival = complex(min(values[order[count - 1]].real, 0), 2 * pole)
            if count == 1 and values.real.max() > 0:
                rival = complex(values.real.max(), 2 * pole)
            bound = abs((rival + zero) / (pole - rival))
            if np.abs(images).min() <= bound or len(images) < wanted:
                modes = [_mode(eps, operator, i) for i in order[:count]]
                return Spectrum(values[order], modes)
            wanted = max(2 * wanted, len(images) + 2)
    raise SolveError(f"the least stable eigenvalue was not found on {system.model.level}")


def _solved(operator: _Cayley, wanted: int, tolerance: float) -> SLEPc.EPS:
    mass = operator.mass
    shell = PETSc.Mat().createPython(mass.getSizes(), operator, mass.comm)
    shell.setUp()
    eps = SLEPc.EPS().create(mass.comm)
    eps.setOperators(shell)
    eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
    wanted = min(wanted, mass.getSize()[0])
    eps.setDimensions(wanted, min(2 * wanted + 36, mass.getSize()[0]))
    eps.setTolerances(tolerance, 60)
    eps.solve()
    if eps.getConvergedReason() < 0 and not eps.getConverged():
        eps.setTolerances(tolerance, 400)
        eps.solve()
    if eps.getConvergedReason() < 0 and not eps.getConverged():
        raise SolveError("the eigenvalue solver did not converge")
    return eps


def _mode(eps: SLEPc.EPS, operator: _Cayley, index: int) -> Floats:
    """Scaled so that its largest temperature is 1."""
    real, imaginary = operator.mass.createVecs()
    eps.getEigenvector(index, real, imaginary)
    mode, model = operator.resolved(real), operator._system.model
    temperature = mode[model.layout.temperature]
    extremes = model.comm.allgather(max(temperature, key=abs, default=0.0))
    return np.asarray(mode / (max(extremes, key=abs) or 1.0))
