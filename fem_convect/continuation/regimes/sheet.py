"""The steady states of a model over two parameters."""

import math
from collections.abc import Callable

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import Case
from fem_convect.continuation.regimes.problem import Mode, orthonormal, unit
from fem_convect.errors import CaseError, SolveError
from fem_convect.model.validation import check_balance
from fem_convect.solvers.continuation import ORDINARY, SHIFT
from fem_convect.solvers.linear import System
from fem_convect.solvers.newton import newton
from fem_convect.solvers.stability import least_stable

#: The two coordinates of a diagram, each from 0 to 1.
type Place = tuple[float, float]

_TOLERANCE = 3e-8
# Of a coordinate. A pitchfork would magnify the rounding error of a smaller one.
_NUDGE = 1e-5
# In a length, the weight of each coordinate, and of the velocity relative to its own size.
_WEIGHT = 0.3
# A pair and one more, or three real ones.
_WATCHED = 3
# Slower than this, an eigenvalue is real.
_STILL = 1e-3
_LONGEST_STRIDE, _SHORTEST_STRIDE = 0.08, 2e-3


def place_of(x: Floats) -> Place:
    """The coordinates of a state."""
    return float(x[-2]), float(x[-1])


class Sheet:
    """F(w, s, r) = 0 with two linear conditions, as a problem for Newton's method."""

    def __init__(self, system: System, case_at: Callable[[Place], Case]) -> None:
        self.system, self.model, self._case_at = system, system.model, case_at
        self._place: Place | None = None
        self.model.keep_symmetries_of(case_at((ORDINARY, 1 - ORDINARY)))

    def tune(self, place: Place) -> None:
        """Give the model the parameters' values at a place."""
        if place != self._place:
            self._place = None
            try:
                self.model.retune(self._case_at(place))
                check_balance(self.model)
            except (CaseError, OverflowError):
                raise SolveError("a parameter left the values that it may take") from None
            self._place = place

    def walled(self, x: Floats) -> Floats:
        """The state, with the model and the values on its walls at its own place."""
        self.tune(place_of(x))
        return self.model.layout.impose(x[:-2].copy())

    def weights(self, x: Floats) -> Floats:
        """Every rank holds the coordinates, so each has a share of their weight."""
        share = _WEIGHT / math.sqrt(self.model.comm.size)
        return np.append(self.model.weights(x[:-2], _WEIGHT), [share, share])

    def inner(self, a: Floats, b: Floats, x: Floats) -> float:
        return float(self.model.total((a * self.weights(x) ** 2) @ b))

    def residual(self, x: Floats) -> Floats:
        moved = self.model.total(self._normals @ (x - self._origin))
        return np.append(self.system.residual(self.walled(x)), moved)

    def linearise(self, x: Floats, blend: float = 1.0) -> None:
        nudges = np.where(x[-2:] < 0.5, _NUDGE, -_NUDGE)
        nudged = [self.system.residual(self.walled(x + nudges[i] * unit(x, i))) for i in (0, 1)]
        self.system.shift = SHIFT
        self.system.linearise(w := self.walled(x), blend)
        slopes = (nudged - self.system.residual(w)) / nudges[:, None]
        self._slopes = np.hstack([[-self.system.solve(each) for each in slopes], np.eye(2)])

    def solve(self, b: Floats) -> Floats:
        fixed = np.append(self.system.solve(b[:-2]), [0.0, 0.0])
        products = self.model.total(self._normals @ np.vstack([self._slopes, fixed]).T)
        try:
            shares = np.linalg.solve(products[:, :2], b[-2:] - products[:, 2])
        except np.linalg.LinAlgError:
            raise SolveError("the sheet of steady states is singular") from None
        return np.asarray(fixed + shares @ self._slopes)

    def corrected(self, guess: Floats, one: Floats, other: Floats, most: int = 30) -> Floats:
        """It persists only if it may take many iterations."""
        guess = np.append(self.walled(guess), guess[-2:])
        self._origin, self._normals = guess, np.array([one, other]) * self.weights(guess) ** 2
        x = self.system.held(
            guess, lambda x: newton(self, x, _TOLERANCE, most, persist=most > 25).w
        )
        return np.append(self.walled(x), x[-2:])

    def fixed(self, guess: Floats, most: int = 50) -> Floats:
        """The steady state at the guess's own place."""
        x = self.corrected(guess, unit(guess, 0), unit(guess, 1), most)
        return np.append(x[:-2], guess[-2:])

    def slopes(self, x: Floats) -> Floats:
        self.linearise(x)
        return self._slopes

    def walked(self, x: Floats, place: Place) -> Floats:
        """The state to which x leads along a straight line. A fold on the way is a SolveError."""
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
                    found = self.fixed(guess, 15)
                    if self.inner(found - guess, found - guess, x) > (stride / 2) ** 2:
                        raise SolveError("the steady state ends on the way")
                    break
                except SolveError:
                    if (stride := min(stride, length) / 3) < _SHORTEST_STRIDE:
                        raise
            x, stride = found, min(1.5 * stride, _LONGEST_STRIDE)
        return x

    def modes(self, x: Floats) -> list[Mode]:
        model, w = self.model, self.walled(x)
        spectrum = least_stable(self.system, w, _WATCHED, tolerance=1e-7)
        if math.isfinite(spectrum.coverage):
            raise SolveError(f"frequencies above {spectrum.coverage:.4g} could not be searched")
        found: list[Mode] = []
        for value, shape in zip(spectrum.values.tolist(), spectrum.modes, strict=False):
            value = complex(value.real, abs(value.imag) * (abs(value.imag) > _STILL))
            if value.imag and found and np.isclose(value, found[-1].value, rtol=1e-9):
                continue
            shapes = [shape]
            if value.imag:  # the resolvent, which is still prepared, turns a shape within its plane
                shapes.append(self.system.solve(model.residual(w, shape) - model.residual(w), 1e-8))
            rows = np.pad(shapes, [(0, 0), (0, 2)])
            found.append(Mode(value, orthonormal(self, rows, x)))
        return found
