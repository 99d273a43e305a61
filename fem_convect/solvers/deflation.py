"""Newton's method, driven away from the steady states that are known (Farrell et al. 2015).

It solves m(w) F(w) = 0, where m has a pole at each of them. That only rescales Newton's step.
Distance is measured in moments over height, which no reflection or shift of a pattern changes. So
one pole removes all the copies of a state.

From a rough guess Newton's method seldom converges, with poles or without. So a guess is first
relaxed by implicit steps in time, which grow until they are Newton's.
"""

import contextlib
import math
from collections.abc import Sequence

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.errors import SolveError
from fem_convect.runtime import interrupts
from fem_convect.solvers.linear import System
from fem_convect.solvers.newton import newton
from fem_convect.solvers.nullspace import SHIFT

_MOMENTS = 4
# The distance within which a known state repels.
_REACH = 0.01
# The distance, and the relative change of speed, by which a mesh can part two copies of a state.
_SAME, _SAME_SPEED = 5e-4, 5e-3
# The longest step, and the one at which plain Newton's method takes over, in rms of temperature.
_LONGEST, _NEAR = 0.06, 3e-4
_MOST_NEWTON_STEPS, _MOST_TIME_STEPS = 25, 70
# The steps in time after which a guess has become a flow, and the rate below which they are over.
_EASING, _SLOW = 4, 2.0


class Deflation:
    """The search in one model, whose temperatures range over `span`.

    `known` holds the `mark` of each steady state that has been found.
    """

    def __init__(self, system: System, span: float, known: Sequence[Sequence[float]]) -> None:
        self._system, self._model, self._span = system, system.model, span
        self._flow, self._known = system.for_part("stokes"), [np.array(each) for each in known]
        model = system.model
        masses, height = model.capacities, model.geometry.height(model.layout.x)
        shapes = np.polynomial.legendre.legvander(2 * height - 1, _MOMENTS - 1).T
        self._averages = shapes * masses / model.total(masses.sum())
        self._rows = np.array([model.layout.rows[field] for field in model.structure.diffusing])
        self._weights = model.weights(np.zeros(model.layout.size), 0.0) / span

    def _moments(self, w: Floats) -> Floats:
        fields = w[self._rows]
        fields[0] /= self._span
        fields -= self._model.total(fields @ self._averages[0])[:, None]
        powers = np.vstack([w[self._rows[0]] / self._span, fields[1:], fields**2])
        return np.ravel(self._model.total(powers @ self._averages.T))

    def mark(self, w: Floats) -> list[float]:
        """What tells a state from all but its copies: its speed, and its moments."""
        return [self._model.speed(w), *self._moments(w).tolist()]

    def is_known(self, w: Floats) -> bool:
        """Whether a steady state is one of those deflated, or a copy of one."""
        speed, *moments = self.mark(w)
        return any(
            np.linalg.norm(moments - known[1:]) < _SAME
            and abs(speed - known[0]) < _SAME_SPEED * (1 + speed)
            for known in self._known
        )

    def _stretch(self, w: Floats, step: Floats) -> float:
        """The deflated step over Newton's, 1 / (1 − step·∇ ln m), for m = Π (1 + reach² / d²)."""
        moments, slope = self._moments(w), 0.0
        change = (self._moments(w + step) - self._moments(w - step)) / 2  # exact for squares
        for known in self._known:
            squared = float((gap := moments - known[1:]) @ gap) + 1e-300
            slope -= 2 * float(gap @ change) / squared / (1 + squared / _REACH**2)
        return 1 / (1 - slope or 1e-300)

    def _with_flow(self, w: Floats, is_first: bool) -> Floats:
        """Solve the flow anew, since a step can change its matrix far more than foreseen."""
        if is_first or not self._model.has_fixed_flow_matrix:
            with contextlib.suppress(SolveError):  # the whole step may yet do better
                return newton(self._flow, w, 1e-2, 20).w
        return w

    def _step(self, w: Floats, shift: float) -> tuple[Floats, float]:
        """Newton's correction for a step in time of 1 / shift, and its size."""
        system, model = self._system, self._model
        interrupts.stop_if_overdue(model.comm)
        system.shift, system.frame, system.offset = max(shift, SHIFT), None, None
        system.hold_pattern(w)
        system.linearise(w)
        step = -system.solve(system.residual(w))
        size, (low, high) = model.norm(step, self._weights), model.extremes(w[self._rows[0]])
        if not math.isfinite(size) or high - low > 4 * self._span:
            raise SolveError("the search has left all steady states behind")
        return step, size + 1e-300

    def repelled(self, w: Floats) -> Floats:
        """Find a new, nearly steady state by the deflated method alone, or raise SolveError."""
        for count in range(_MOST_NEWTON_STEPS):
            step, size = self._step(w := self._with_flow(w, not count), 0.0)
            if size < _NEAR and not self.is_known(w + step):
                return w + step
            stretch = self._stretch(w, step)
            w = w + math.copysign(min(abs(stretch), _LONGEST / size), stretch) * step
        raise SolveError("no new steady state was found from this guess")

    def relaxed(self, w: Floats, stride: float) -> Floats:
        """Find a new, nearly steady state by time steps that change T by about `stride` each.

        Where those lead to a known state or to none, it goes back to where they had made a flow.
        """
        w = eased = self._with_flow(w, True)
        shift = 3 * (10 + self._model.speed(w))
        for count in range(_MOST_TIME_STEPS):
            step, size = self._step(w, shift)
            w = self._with_flow(w + min(1, 2 * stride / size) * step, False)
            eased = w if count < _EASING else eased
            if size < _NEAR and shift < _SLOW:
                if self.is_known(w):
                    break
                return w
            shift *= min(max(size / stride, 0.6 if size > _NEAR else 0.3), 3)
        return self.repelled(eased)
