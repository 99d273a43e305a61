"""Telling when a march has arrived at a steady state."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.errors import SolveError
from fem_convect.model import symmetry
from fem_convect.solvers.continuation import SHIFT
from fem_convect.solvers.linear import System
from fem_convect.solvers.newton import newton
from fem_convect.solvers.stability import Spectrum
from fem_convect.timestepping.temperature_bounds import Filter

STEADY_TOLERANCE = 5e-9
_STUCK, _NEAR = 1e-6, 0.05
# A pattern is drifting if that explains all but this part of its change.
_UNEXPLAINED = 0.3
#: A travelling pattern wobbles about its solution by up to this, as it passes the cells.
WOBBLE = 1e-3
# A rate at which nothing happens in twenty diffusion times.
_CREEP = 0.05
# A growth rate, over u_rms, that can come from plumes being drawn to the nodes of a coarse mesh.
_WEAK = 0.1


def steady_state(
    system: System, guess: Floats, max_iterations: int, persist: bool = True
) -> Floats:
    """Solve F(w) = 0 from a nearby guess, or raise SolveError."""
    model = system.model
    # Diffusion alone is singular where no wall holds a field, which its solver cannot know.
    system.shift = SHIFT if model.boundary_conditions.floating else 0.0
    system.offset, system.velocity_weight = None, 1.0

    def solve(w: Floats) -> Floats:
        return newton(system, w, STEADY_TOLERANCE, max_iterations, persist=persist).w

    w = system.held(guess, solve)
    system.require_still(w)
    return w


@dataclass
class Candidate:
    """A steady state near the march, and how far off the march was on coming within its reach."""

    w: Floats
    spectrum: Spectrum
    entered: float = 0.0
    #: Whether it is so weakly unstable that the mesh may be the cause, and a finer one is to judge.
    is_deferred: bool = False
    #: The speeds at which it travels.
    frame: Floats | None = None
    #: What the march's filter makes of it, which is where that march then ends.
    filtered: Floats | None = None

    @property
    def reach(self) -> float:
        """The distance within which it is trusted to attract: less, the more weakly it does."""
        return min(0.02, 1e-3 * (1 if self.is_deferred else -self.spectrum.leading.real))


class Arrival:
    """Watches a march, and solves for a steady state whenever it slows down.

    The march has arrived once it is within reach of a stable one, and has halved its distance
    there. So Newton's method never chooses among steady states: the march does.
    """

    def __init__(
        self,
        system: System,
        spectrum_of: Callable[[Floats], Spectrum],
        slow_rate: float | None = None,
        may_defer: bool = False,
        cutting: Filter | None = None,
    ) -> None:
        """`cutting` is a filter like the march's, if it has one."""
        self._cutting = cutting
        self._spectrum_of, self._may_defer = spectrum_of, may_defer
        self._system, self._model, self._slow_rate = system, system.model, slow_rate
        self.candidates: list[Candidate] = []
        #: What the march is waiting for, while it nears a stable state.
        self.waiting = ""
        self._fastest, self._last_try, self._wait, self._gap = 0.0, math.inf, 0, 8.0

    def distance(self, w: Floats, other: Floats) -> float:
        """In the rms of temperature, and with inertia of relative velocity too."""
        model = self._model
        return model.norm(w - other, model.weights(w, float(model.structure.inertia)))

    def is_near(self, w: Floats) -> bool:
        """Whether the march is on its way to a steady state, or from one, faster than a creep."""
        brisk = (each for each in self.candidates if abs(each.spectrum.leading) > _CREEP)
        return any(self.distance(w, known.w) < _NEAR for known in brisk)

    def solve_near(self, w: Floats) -> Candidate | None:
        """The steady state that Newton's method finds from here, if it finds one."""
        try:
            steady = steady_state(self._system, w, 20, persist=False)
            frame = self._system.frame
            filtered = self._cutting(steady.copy()) if self._cutting else None
            for known in self.candidates:
                if self._is_same(steady, known.w):
                    known.w, known.frame, known.filtered = steady, frame, filtered
                    return known
            if self.distance(steady, w) > _NEAR:
                return None
            spectrum = self._spectrum_of(steady)
        except SolveError:
            return None
        growing = spectrum.values[spectrum.values.real > 0]
        is_weak = 0 < np.abs(growing).max(initial=0) < _WEAK * self._model.speed(steady)
        self.candidates.append(
            Candidate(steady, spectrum, 0.0, is_weak and self._may_defer, frame, filtered)
        )
        return self.candidates[-1]

    def _is_same(self, one: Floats, other: Floats) -> bool:
        """Where patterns travel, they may be at different places."""
        if self._model.structure.travels:
            return math.isclose(
                self._model.speed(one), self._model.speed(other), rel_tol=1e-3, abs_tol=1e-6
            )
        return self.distance(one, other) < 1e-4

    def is_drifting(self, w: Floats) -> bool:
        """Whether the pattern does little else than travel."""
        model, rows = self._model, self._model.layout.temperature
        if not model.structure.travels or not len(drifts := symmetry.pattern_drifts(model, w).rows):
            return False
        model.move_frame(None)
        vectors = np.vstack([drifts, model.residual(w)])[:, rows]
        products = model.total(vectors @ vectors.T)
        shared = products[-1, :-1]
        explained = shared @ np.linalg.lstsq(products[:-1, :-1], shared)[0]
        return bool(explained > (1 - _UNEXPLAINED**2) * products[-1, -1])

    def _caught_up(self, w: Floats) -> Candidate | None:
        """A drifting march keeps its distance from any one state, so each try is judged at once."""
        self._gap *= 1.2
        self._wait = round(self._gap)
        if not (found := self.solve_near(w)):
            return None
        return (
            found
            if self.distance(w, found.w) < max(found.reach / 4, WOBBLE * (found.reach < 0))
            else None
        )

    def check(self, w: Floats, rate: Floats) -> Candidate | None:
        """The stable state that the march has reached, or the unstable one that it is stuck on."""
        model = self._model
        change = model.norm(rate, model.weights(w, float(model.structure.inertia)))
        self._fastest, self._wait = max(self._fastest, change), self._wait - 1
        slow = change < (self._slow_rate or 0.005 * (10 + model.speed(w)))
        slowing = change < 0.7 * self._fastest or change < 1e-6
        if self._wait < 0 and self._wait % 5 == 0 and self.is_drifting(w):
            return self._caught_up(w)
        within_reach = any(candidate.entered for candidate in self.candidates)
        if (
            slow
            and slowing
            and (self._wait < 0 or change < self._last_try / 30)
            and not within_reach
        ):
            self._last_try, self._gap = change, 1.4 * self._gap
            self._wait = round(self._gap)
            self.solve_near(w)
        self.waiting = ""
        for candidate in self.candidates:
            distance = self.distance(w, candidate.w)
            if candidate.filtered is not None:
                distance = min(distance, self.distance(w, candidate.filtered))
            if candidate.reach > 0 and distance < _NEAR:
                goal = (candidate.entered or candidate.reach) / 2
                self.waiting = (
                    f"waiting to come within {goal:.1g} of a steady state, now {distance:.2g}"
                )
            if distance < _STUCK or distance < candidate.entered / 2:
                return candidate
            inside = distance < candidate.reach
            candidate.entered = max(candidate.entered, distance) if inside else 0.0
        return None
