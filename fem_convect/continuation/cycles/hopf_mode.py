"""The oscillating mode of a Hopf point, and the cubic coefficient of its normal form.

With w = w₀ + A q + its conjugate, the amplitude obeys Ȧ = (λ + c |A|²) A. The coefficient c comes
from the harmonics of the residual over one period, so the equations need no further derivatives.
"""

import math

import numpy as np

from fem_convect.arrays import Complexes, Floats
from fem_convect.errors import SolveError
from fem_convect.forms.unknowns import FLOW_WEIGHT
from fem_convect.model.blocks import block_of
from fem_convect.runtime import interrupts
from fem_convect.solvers.linear import System

# With these, no harmonic up to the fifth passes for one of the first two.
_ANGLES = 2 * np.pi * np.arange(8) / 8
# Small enough for terms beyond the cubic not to count, and large enough for rounding not to.
_AMPLITUDE = 3e-4
# Over the frequency: how far from the eigenvalue its resonance is measured.
_DETUNING = 1e-3
# The square of the sine between two modes that are not one.
_APART = 1e-3
_REDUCTION, _MOST_STEPS = 1e-7, 600


class HopfMode:
    """The complex mode of the eigenvalue `value` of the steady state w, from its `real` part."""

    def __init__(self, system: System, w: Floats, value: complex, real: Floats) -> None:
        model, self.value = system.model, value
        self._system, self._w, self._weights = system, w, model.weights(w, FLOW_WEIGHT)
        self._pole = value.imag - value.real
        system.hold_pattern(w)
        system.shift, system.offset = self._pole, -self._pole * w
        system.linearise(w)
        system.shift, system.offset = 0.0, None
        whole = model.layout.subspace(model.structure.whole)
        self._mass = block_of(model, model.equations.mass, whole, whole, is_stored=False)
        self._mass.update()
        # With λ = a + iω, (F′ + (ω − a) M)⁻¹ M takes the real part to (real − imaginary) / 2ω.
        mode = np.asarray(real + 1j * (real - 2 * value.imag * self._resolved(real)), complex)
        self.mode: Complexes = mode / math.sqrt(self._dot(mode, mode).real)

    def _dot(self, a: Complexes, b: Complexes) -> complex:
        return complex(self._system.model.comm.allreduce(np.vdot(a, b * self._weights**2)))

    def _solved(self, b: Floats) -> Floats:
        b[self._system.model.layout.fixed] = 0
        return self._system.solve(b, _REDUCTION / 10)

    def _resolved(self, x: Floats) -> Floats:
        self._mass.add_product(np.ascontiguousarray(x), b := np.zeros(len(x)))
        return self._solved(b)

    def _response(self, rate: complex, load: Complexes) -> Complexes:
        """Solve (F′ + rate M) x = load, by complex GMRES about one real factorisation.

        PETSc's GMRES will not do, as it is real.
        """
        comm, squares = self._system.model.comm, self._weights**2
        start = self._solved(load.real.copy()) + 1j * self._solved(load.imag.copy())
        if not (size := math.sqrt(self._dot(start, start).real)):
            return start
        basis, matrix = (start / size)[None], np.zeros((_MOST_STEPS + 1, _MOST_STEPS), complex)
        for count in range(1, _MOST_STEPS + 1):
            interrupts.stop_if_overdue(comm)
            last = basis[-1]
            new = last + (rate - self._pole) * (
                self._resolved(last.real) + 1j * self._resolved(last.imag)
            )
            for _ in range(2):
                shares = comm.allreduce(basis.conj() @ (squares * new))
                new, matrix[:count, count - 1] = (
                    new - shares @ basis,
                    matrix[:count, count - 1] + shares,
                )
            matrix[count, count - 1] = length = math.sqrt(self._dot(new, new).real)
            if count % 10 == 0 or length < 1e-12:
                small, first = matrix[: count + 1, :count], np.eye(count + 1)[0]
                shares = comm.bcast(np.linalg.lstsq(small, first)[0])
                if comm.bcast(np.linalg.norm(small @ shares - first)) < _REDUCTION:
                    return np.asarray(size * shares @ basis)
            basis = np.vstack([basis, new / length])
        raise SolveError("the response to its oscillation did not converge")

    def _harmonics(self, parts: list[Complexes]) -> Complexes:
        """Return the residual's harmonics 0, 1 and 2, where w − w₀ has the harmonics `parts`."""
        system, orders, rows = self._system, np.arange(len(parts)), []
        for angle in _ANGLES:
            turns = np.where(orders, 2, 1) * np.exp(1j * orders * angle)
            system.offset = ((1j * self.value.imag * orders * turns) @ parts).real
            rows.append(system.residual(self._w + (turns @ parts).real))
        system.offset = None
        return np.asarray(
            np.fft.rfft(np.array(rows) - system.residual(self._w), axis=0)[:3] / len(rows)
        )

    def _resonance(self, load: Complexes) -> Complexes:
        """Project M⁻¹ load onto the eigenvalue's modes."""
        off = _DETUNING * self.value.imag
        above, below = (self._response(self.value + each, load) for each in (off, -off))
        return np.asarray(off * (above - below) / 2)

    def is_repeated(self) -> bool:
        """Whether a symmetry gives the eigenvalue a second mode."""
        noise = np.random.default_rng(self._system.model.comm.rank).normal(size=len(self._w))
        self._mass.add_product(noise, load := np.zeros(len(noise)))
        other = self._resonance(load.astype(complex))
        return abs(self._dot(self.mode, other)) ** 2 < (1 - _APART) * self._dot(other, other).real

    def feedback(self) -> complex:
        """Return the coefficient c, for a mode of unit norm. Its real part is Lyapunov's."""
        a, mode = _AMPLITUDE, self.mode
        mean, _, second = self._harmonics([0 * mode, a * mode])
        mean, second = -self._response(0, mean), -self._response(2j * self.value.imag, second)
        whole, half = (
            self._harmonics([k * k * mean, k * a * mode, k * k * second])[1] for k in (1, 0.5)
        )
        return -self._dot(mode, self._resonance((whole - 2 * half) / (0.75 * a**3)))
