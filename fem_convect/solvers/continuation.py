"""Pseudo-arclength continuation of steady states, and the places where an eigenvalue crosses."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import Case
from fem_convect.errors import CaseError, SolveError
from fem_convect.forms.unknowns import FLOW_WEIGHT
from fem_convect.model.validation import check_balance
from fem_convect.solvers.linear import System
from fem_convect.solvers.newton import newton
from fem_convect.solvers.stability import Spectrum, least_stable

_TOLERANCE = 3e-8
_SHORTEST_STEP = 1e-5
# That of the coordinate s in the length of a step, beside temperature's.
_PARAMETER_WEIGHT = 0.3
# How many of the rightmost eigenvalues limit a step, and how far past zero one may be aimed.
_WATCHED, _OVERSHOOT = 6, 1.3
# Added to the Jacobian alone, so that at a pitchfork it does not blow rounding errors up.
SHIFT = 0.02
#: A coordinate that is out of step with any round value of its parameter.
ORDINARY = 0.371


@dataclass(frozen=True)
class Parameter:
    """A setting, as a coordinate s that is 0 at `first` and 1 at `last`.

    Over a wide positive range s is logarithmic.
    """

    first: float
    last: float

    @property
    def is_logarithmic(self) -> bool:
        """Whether the ends are positive and more than a factor of four apart."""
        return max(self.first, self.last) > 4 * min(self.first, self.last) > 0

    def value(self, s: float) -> float:
        """The setting at this coordinate."""
        if self.is_logarithmic:
            return float(self.first * (self.last / self.first) ** s)
        return float(self.first + (self.last - self.first) * s)


@dataclass(frozen=True)
class Point:
    """A steady state with s after it, the unit tangent of its branch, and its eigenvalues.

    `step` is the length of the next step to try, and 0 at an end of the range.
    """

    x: Floats
    tangent: Floats
    spectrum: Spectrum
    step: float


class Branch:
    """F(w, s) = 0 on a plane across the branch, as a problem for Newton's method."""

    def __init__(self, system: System, parameter: Parameter, case_at: Callable[[float], Case]):
        self._case_at = case_at
        self.system, self.model, self.parameter = system, system.model, parameter
        self._s = math.nan
        self.model.keep_symmetries_of(case_at(parameter.value(ORDINARY)))

    def tune(self, s: float) -> None:
        """Give the model the parameter's value at s."""
        if s != self._s:
            self._s = math.nan  # a value that is refused may already be in the model
            try:
                self.model.retune(self._case_at(self.parameter.value(s)))
                check_balance(self.model)
            except (CaseError, OverflowError):
                raise SolveError("the parameter left the values that it may take") from None
            self._s = s

    def weights(self, x: Floats) -> Floats:
        """Every rank holds s, so each has a share of its weight."""
        share = _PARAMETER_WEIGHT / math.sqrt(self.model.comm.size)
        return np.append(self.model.weights(x[:-1], FLOW_WEIGHT), share)

    def _dot(self, a: Floats, b: Floats) -> float:
        return float(self.model.total(a @ b))

    def _walled(self, x: Floats, nudge: float = 0.0) -> Floats:
        """The state, with the model and the values on its walls at its own s."""
        self.tune(x[-1] + nudge)
        return self.model.layout.impose(x[:-1].copy())

    def residual(self, x: Floats) -> Floats:
        return np.append(
            self.system.residual(self._walled(x)), self._dot(self._normal, x - self._origin)
        )

    def linearise(self, x: Floats, blend: float = 1.0) -> None:
        nudge = 1e-7 if x[-1] < 0.5 else -1e-7
        nudged, w = self.system.residual(self._walled(x, nudge)), self._walled(x)
        self.system.shift = SHIFT
        self.system.linearise(w, blend)
        slope = (nudged - self.system.residual(w)) / nudge
        self._along = np.append(-self.system.solve(slope), 1.0)

    def solve(self, b: Floats) -> Floats:
        fixed = np.append(self.system.solve(b[:-1]), 0.0)
        share = (b[-1] - self._dot(self._normal, fixed)) / self._dot(self._normal, self._along)
        return np.asarray(fixed + share * self._along)

    def corrected(self, guess: Floats, direction: Floats | None, persist: bool = False) -> Floats:
        """The steady state on the plane through `guess` across `direction`, or at its own s."""
        if direction is None:
            direction = np.append(np.zeros(len(guess) - 1), 1.0)
        self._origin, self._normal = guess, direction * self.weights(guess) ** 2
        self.tune(guess[-1])
        most = 50 if persist else 25
        x = self.system.held(guess, lambda x: newton(self, x, _TOLERANCE, most, persist=persist).w)
        return np.append(self._walled(x), x[-1])

    def tangent(self, x: Floats, like: Floats | None) -> Floats:
        """The unit tangent on the side of `like`, or toward larger s."""
        self.linearise(x)
        weights, along = self.weights(x), self._along
        if like is not None:  # undo the shift, which outweighs an eigenvalue near a branch point
            self._normal = like * weights**2
            along = along / self._dot(self._normal, along)
            along = self.solve(np.append(SHIFT * self.system.mass_product(x[:-1], along[:-1]), 1))
        return np.asarray(along / self.model.norm(along, weights))

    def _spectrum(self, x: Floats, count: int, every: bool) -> Spectrum:
        spectrum = least_stable(self.system, x[:-1], count)
        while every and spectrum.unstable >= count:
            count = spectrum.unstable + 1
            spectrum = least_stable(self.system, x[:-1], count)
        return spectrum

    def first(self, start: Floats, longest: float, every: bool) -> Point:
        """The point at s = 0, with `every` unstable eigenvalue or only the rightmost."""
        x = self.corrected(np.append(start, 0.0), None, persist=True)
        return self.point_at(x, None, longest, every)

    def point_at(self, x: Floats, like: Floats | None, longest: float, every: bool) -> Point:
        """A steady state as the start of a branch, which heads as `tangent` says."""
        return Point(x, self.tangent(x, like), self._spectrum(x, 1, every), longest / 4)

    def after(self, here: Point, longest: float, every: bool) -> Point:
        """The next point, which is the last if s would leave [0, 1]."""
        step = here.step
        while True:
            guess, direction = here.x + step * here.tangent, here.tangent
            if is_end := not 0 < guess[-1] < 1:
                end = float(guess[-1] >= 1)
                guess = here.x + here.tangent * (end - here.x[-1]) / here.tangent[-1]
                guess[-1] = end
            try:
                guess[:-1] = self._walled(guess)
                x = self.corrected(guess, None if is_end else direction)
                tangent, weights = self.tangent(x, direction), self.weights(x)
                turn = self.model.norm(tangent - direction, weights)
                if turn > 0.5 or self.model.norm(x - guess, weights) > 0.3 * step:
                    raise SolveError("the branch turns too sharply")
                break
            except SolveError as error:
                if (step := step / 2) < _SHORTEST_STEP:
                    value = self.parameter.value(here.x[-1])
                    raise SolveError(f"the branch was lost at {value:.6g}: {error}") from None
        spectrum = self._spectrum(x, 1 + every * here.spectrum.unstable, every)
        if is_end or not 0 < x[-1] < 1:
            return Point(x, tangent, spectrum, 0.0)
        to_axis = max(longest / 16, _OVERSHOOT * step * _steps_to_axis(here.spectrum, spectrum))
        smooth = step * min(2, 0.25 / (turn + 1e-9))
        return Point(x, tangent, spectrum, min(longest, smooth, to_axis))

    def crossing(
        self,
        origin: Floats,
        direction: Floats,
        index: int,
        known: list[tuple[float, float]],
        slope: float,
    ) -> tuple[Floats, Spectrum, float]:
        """Where eigenvalue `index` has no real part, on planes through origin + t direction.

        `known` holds (t, real part) pairs that bracket it. Without them it starts at t = 0, with
        the given slope. Returns the state, its spectrum, and the slope there.
        """
        tried, solved = list(known), [(0.0, origin)]
        t = next_root(tried, slope) if tried else 0.0
        for _ in range(25):
            nearest, x = min(solved, key=lambda pair: abs(pair[0] - t))
            x = self.corrected(x + (t - nearest) * direction, direction, persist=True)
            spectrum = least_stable(self.system, x[:-1], index + 1, tolerance=1e-9)
            solved.append((t, x))
            tried.append((t, float(spectrum.values[index].real)))
            following = next_root(tried, slope)
            # The secant's next error is about the product of its last two steps.
            step, before = abs(following - t), abs(t - tried[-2][0]) if tried[1:] else 1.0
            if step < 1e-8 or (step * before < 1e-8 and len(solved) > 2):
                if step and len(solved) > 2:
                    x = x + (x - solved[-2][1]) * (following - t) / (t - solved[-2][0])
                return x, spectrum, -tried[-1][1] / (following - t) if step else slope
            t = following
        raise SolveError("the eigenvalue's crossing could not be located")


def _steps_to_axis(before: Spectrum, now: Spectrum) -> float:
    """How many more such steps would bring an eigenvalue to the imaginary axis.

    A longer step could pass over a whole window of instability.
    """
    pairs = zip(before.values.real[:_WATCHED], now.values.real, strict=False)
    steps = [new / (old - new) for old, new in pairs if (old - new) * new > 0]
    return float(min(steps, default=math.inf))


def next_root(tried: list[tuple[float, float]], slope: float) -> float:
    """The secant's root, unless it leaves the tightest bracket so far."""
    t, value = tried[-1]
    if len(tried) > 1 and value != tried[-2][1]:
        slope = (value - tried[-2][1]) / (t - tried[-2][0])
    root = t - max(-2, min(2, value / slope))
    others = [other for other, its_value in tried if its_value * value < 0]
    if others:
        other = min(others, key=lambda other: abs(other - t))
        if not min(t, other) <= root <= max(t, other):
            return (t + other) / 2
    return root
