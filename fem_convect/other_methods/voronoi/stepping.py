"""Implicit three-level steps (BDF2), of a length that their error sets."""

import math

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case.schema import Settings
from fem_convect.errors import SolveError
from fem_convect.other_methods.voronoi.equations import Rate
from fem_convect.other_methods.voronoi.newton import Newton

#: A step's error goes as its cube. With this over the resolution's cube for a tolerance, the
#: errors of time and of space fall together.
_MATCHED, _LOOSEST = 3.0, 1e-3
#: Changes below this are lost in the error of the solves.
NOISE = 1e-8
#: A trial of stability needs a rate of growth to a percent, on any grid. One that is paired with a
#: moving state needs exact solves too, or their errors would be as large as the perturbation.
_IN_TRIAL = 2e-4
_FIRST, _SHORTEST, _LONGEST = 1e-6, 1e-14, 1.0
#: Three-level steps are unstable if each is over 1 + √2 times the last.
_GROWTH = 2.0
_ITERATIONS = 8


class Stepper:
    """Takes BDF2 steps. `levels` holds up to three solutions at `times`, the latest first."""

    def __init__(self, settings: Settings, newton: Newton) -> None:
        self._newton, self._given = newton, settings.time
        self._limit = settings.solver.max_iterations
        self.tolerance = settings.time.tolerance
        if settings.time.loosen:
            matched = min(_MATCHED / newton.grid.resolution**3, _LOOSEST)
            self.tolerance = max(self.tolerance, matched)
        self.levels: list[Floats] = []
        self.times: list[float] = []
        self.step = _FIRST

    def begin(self, w: Floats, time: float) -> None:
        """Begin from a state, with no history."""
        self.levels, self.times, self.step = [w], [time], _FIRST

    def advance(self, until: float, crossing: float, is_trial: bool, is_paired: bool) -> None:
        """Take a step. `crossing` is the least time that the flow takes from node to node."""
        given, now = self._given, self.times[0]
        while True:
            step = given.step or min(self.step, _LONGEST, (given.courant or math.inf) * crossing)
            if now + step * (1 + 1e-6) >= until:
                time = until
            else:  # two equal steps are better than a long one and a sliver
                time = now + (step if given.step else min(step, (until - now) / 2))
            w, error = self._attempt(time, is_trial, is_paired)
            if w is None and given.step:
                raise SolveError(
                    f"The step from time {now:.6g} did not converge. Shorten time.step, or leave "
                    "it out."
                )
            factor = 0.9 / max(error, 1e-9) ** (1 / len(self.levels))
            self.step = (time - now) * min(max(factor, 0.2), _GROWTH)
            if w is not None and (error <= 1.5 or given.step):
                self.levels, self.times = [w, *self.levels[:2]], [time, *self.times[:2]]
                return
            if self.step < _SHORTEST * max(1, 100 * now):
                raise SolveError(
                    f"The steps shrank to nothing at time {now:.6g}, with "
                    f"{self._newton.grid.resolution} cells across the depth. Raise mesh.resolution "
                    "or mesh.coarsest, and check that the viscosity stays positive and finite."
                )

    def step_to(self, time: float) -> bool:
        """In a trial, take one step to a time, whatever its error. Say whether it converged."""
        if (w := self._attempt(time, is_trial=True, is_paired=True)[0]) is not None:
            self.step = time - self.times[0]
            self.levels, self.times = [w, *self.levels[:2]], [time, *self.times[:2]]
        return w is not None

    def _attempt(self, time: float, is_trial: bool, is_paired: bool) -> tuple[Floats | None, float]:
        """The solution at a time, if a step finds it, and its error over what is allowed."""
        levels, ages = self.levels, time - np.array(self.times)
        guess = _combined(_toward_zero(ages), levels)
        order = min(self._given.order, 2, len(levels) - (not self._given.step))
        order = max(order, 1)
        # The derivative of the polynomial through the new level and `order` old ones.
        shares = _toward_zero(ages[:order]) / ages[:order]
        factor = float((1 / ages[:order]).sum())
        rate = Rate(factor, _combined(shares / factor, levels))
        if self._given.step:
            return self._newton(guess, rate, NOISE, self._limit, is_near=False), 0.0
        allowed = max(self.tolerance, _IN_TRIAL * (is_trial and self._given.loosen))
        if len(levels) > 1:
            # A faint disturbance is followed to a share of itself, so that it grows at its rate.
            share = 4 * allowed ** (2 / 3)
            allowed = max(min(allowed, share * self._size(guess - levels[0])), NOISE)
        solved = min(allowed / 3, NOISE if is_paired else math.inf)
        w = self._newton(guess, rate, solved, min(self._limit, _ITERATIONS))
        if w is None:
            return None, 20.0
        rough = guess
        if order < len(levels) - 1:
            rough = _combined(_toward_zero(ages[:2]), levels)
        milne = 1 / (1 + factor * ages[min(order, len(ages) - 1)])
        return w, milne * self._size(w - rough) / allowed

    def _size(self, change: Floats) -> float:
        speed, heat = self._newton.rms(change)
        if not self._newton.equations.inertia:
            return heat
        return max(heat, speed / max(self._newton.rms(self.levels[0])[0], 10))


def _combined(shares: Floats, levels: list[Floats]) -> Floats:
    """The weighted sum of as many of the latest solutions as there are shares."""
    return np.asarray(sum(share * w for share, w in zip(shares, levels, strict=False)))


def _toward_zero(ages: Floats) -> Floats:
    """The weights that extrapolate values of these ages to the present."""
    others = [np.delete(ages, i) for i in range(len(ages))]
    return np.array([np.prod(rest / (rest - age)) for age, rest in zip(ages, others, strict=True)])
