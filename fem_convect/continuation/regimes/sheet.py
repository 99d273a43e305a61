"""The steady states of a model over two parameters."""

import math
from collections.abc import Callable

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import Case
from fem_convect.continuation.extended_system import ExtendedSystem
from fem_convect.continuation.regimes.problem import Mode, orthonormal, unit
from fem_convect.continuation.steady.crossings import frequency_of
from fem_convect.errors import SolveError
from fem_convect.model.state import State
from fem_convect.solvers.linear import System
from fem_convect.solvers.stability import least_stable

#: The two coordinates of a diagram, each from 0 to 1.
type Place = tuple[float, float]

# The change of a coordinate in a finite difference. A pitchfork would magnify the rounding error of
# a smaller one.
_NUDGE = 1e-5
# The eigenvalues that are sought: a pair and one more, or three real ones.
_WATCHED = 3
# The bounds on the length of a step along a straight line through the diagram.
_LONGEST_STRIDE, _SHORTEST_STRIDE = 0.08, 2e-3


def place_of(x: Floats) -> Place:
    """Return the two coordinates at the end of a vector."""
    return float(x[-2]), float(x[-1])


class Sheet(ExtendedSystem):
    """The steady states of a model over two parameters, as the `Surface` that curves lie on."""

    def __init__(self, system: System, case_at: Callable[[Place], Case]) -> None:
        super().__init__(system, lambda s, r: case_at((s, r)), count=2, nudge=_NUDGE)

    def inner(self, a: Floats, b: Floats, x: Floats) -> float:
        """Return the inner product that gives lengths and angles near x."""
        return float(self.model.total((a * self.weights(x) ** 2) @ b))

    def corrected(self, guess: Floats, one: Floats, other: Floats) -> Floats:
        """Return the steady state that has not moved from the guess in either direction."""
        return self.on_planes(guess, [one, other], 30, persist=True)

    def state(self, x: Floats) -> State:
        """Return the state of a vector, without its coordinates."""
        self.tune(*place_of(x))
        return self.model.layout.state(x[:-2])

    def vector(self, state: State, place: Place) -> Floats:
        """Interpolate a state of any mesh, and return its vector with these coordinates."""
        self.tune(*place)
        return np.append(self.model.layout.vector(state), place)

    def fixed(self, guess: Floats, persist: bool = True) -> Floats:
        """Return the steady state at the guess's own coordinates."""
        x = self.on_planes(guess, [unit(guess, 0), unit(guess, 1)], 50 if persist else 15, persist)
        return np.append(x[:-2], guess[-2:])

    def walked(self, x: Floats, place: Place) -> Floats:
        """Carry a steady state along a straight line to a place. A fold is a SolveError."""
        stride = _LONGEST_STRIDE / 2
        while place_of(x) != place:
            change = (place - x[-2:]) @ self.slopes(x)
            length = math.sqrt(self.inner(change, change, x))
            while True:
                guess = (
                    x + change * stride / length
                    if length > stride
                    else np.append((x + change)[:-2], place)
                )
                try:
                    found = self.fixed(guess, persist=False)
                    if self.inner(found - guess, found - guess, x) > (stride / 2) ** 2:
                        raise SolveError("the steady state ends on the way")
                    break
                except SolveError:
                    if (stride := min(stride, length) / 3) < _SHORTEST_STRIDE:
                        raise
            x, stride = found, min(1.5 * stride, _LONGEST_STRIDE)
        return x

    def modes(self, x: Floats) -> list[Mode]:
        """Return the least stable modes at x, in order, with one for each complex pair."""
        model, w = self.model, self.imposed(x)
        spectrum = least_stable(self.system, w, _WATCHED, tolerance=1e-7)
        if math.isfinite(spectrum.coverage):
            raise SolveError(f"frequencies above {spectrum.coverage:.4g} could not be searched")
        found: list[Mode] = []
        for value, shape in zip(spectrum.values.tolist(), spectrum.modes, strict=False):
            value = complex(value.real, frequency_of(value))
            if value.imag and found and np.isclose(value, found[-1].value, rtol=1e-9):
                continue
            shapes = [shape]
            if value.imag:  # the resolvent, which is still prepared, turns a shape within its plane
                shapes.append(self.system.solve(model.residual(w, shape) - model.residual(w), 1e-8))
            rows = np.pad(shapes, [(0, 0), (0, 2)])
            found.append(Mode(value, orthonormal(self, rows, x)))
        return found
