"""SciPy's optimisers on a misfit. Every rank runs the same one, on the same numbers.

Settings alone take Gauss–Newton steps in a trust region. A field takes L-BFGS-B. In both, a trial
at which the model fails shortens the step.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy  # which loads a subpackage on first use

from fem_convect.arrays import Floats
from fem_convect.inversion.misfit import Evaluation, Misfit

# A misfit below this part of the data's own size is the error of the solves.
_EXACT = 1e-17
# A step shorter than this, in the optimiser's variables, changes no digit that matters.
_SHORTEST = 1e-7
# The trials that one iteration may take, and the past steps that L-BFGS-B remembers.
_TRIALS, _MEMORY = 20, 20
# The rms change of the field in the first trial, over the rms of the field.
_FIRST_STEP = 0.02
# Data that a whole trial step changes by less than this part do not depend on the field.
_UNFELT = 1e-11


class Optimiser:
    """Lowers a misfit. It calls `accepted` after each iteration, and `say` with any news."""

    def __init__(
        self,
        misfit: Misfit,
        tolerance: float,
        accepted: Callable[[Evaluation], None],
        say: Callable[[str], None],
    ) -> None:
        self._misfit, self._tolerance, self._accepted, self._say = misfit, tolerance, accepted, say
        self._left, self._is_checked = 0, False
        #: Why the last trial failed, if one has since the iteration before the latest.
        self.failure = ""
        self._failures = 0

    def minimised(self, start: Evaluation, iterations: int) -> tuple[Evaluation, bool]:
        """Return the best that so many iterations find, and whether it is a minimum."""
        self._best, self._left = start, iterations
        self._is_checked = self._is_checked or bool(start.x.any())
        if not iterations or (self._is_checked and self._is_exact):
            return start, self._is_exact
        has_ended = self._quasi_newton() if self._misfit.field else self._gauss_newton()
        return self._best, has_ended and not self.failure

    def _tried(self, x: Floats) -> Evaluation | None:
        def report(cause: str) -> None:
            self._say(f"A trial failed, so the step is shortened: {cause}")
            self.failure, self._failures = cause, self._failures + 1

        return self._misfit.tried(x, report)

    def _accept(self, found: Evaluation) -> None:
        """Go on from a better point, or raise StopIteration if the iterations are used up."""
        if not found.value < self._best.value:
            return
        self.failure, self._failures = self.failure if self._failures else "", 0
        self._best, self._left = found, self._left - 1
        self._accepted(found)
        if self._is_exact or not self._left:
            raise StopIteration

    @property
    def _is_exact(self) -> bool:
        return self._best.value < _EXACT * self._misfit.size

    def _gauss_newton(self) -> bool:
        misfit, start = self._misfit, self._best
        low, high = misfit.bounds
        latest = start

        def residuals(change: Floats) -> Floats:
            nonlocal latest
            if not change.any():
                return start.residuals
            found = self._tried(start.x + change)
            latest = found or latest
            return found.residuals if found else np.full(len(start.residuals), math.inf)

        def jacobian(change: Floats) -> Floats:  # which is asked for at each point that is accepted
            self._accept(at := latest)
            found = misfit.jacobian(at, is_central=False)
            if not self._is_checked:
                misfit.require_effect(found)
                self._is_checked = True
            return found

        # SciPy's first trust radius is the length of the start, or 1 if that is 0. It would move a
        # start that is on a bound, so the bounds leave a little room.
        bounds = np.minimum(low - start.x, -_SHORTEST), np.maximum(high - start.x, _SHORTEST)
        try:
            result = scipy.optimize.least_squares(
                residuals,
                np.zeros(len(start.x)),
                jacobian,
                bounds,
                x_scale=1.0,
                ftol=self._tolerance,
                xtol=_SHORTEST,
                gtol=1e-14,
                max_nfev=_TRIALS * self._left,
            )
        except StopIteration:
            return self._is_exact
        return bool(result.status > 0)

    def _quasi_newton(self) -> bool:
        misfit = self._misfit
        latest = self._best
        # In this unit the first step, which is the gradient itself, changes the field a little.
        slope = misfit.gradient(latest.x)
        unit, has_ended = float(np.linalg.norm(slope)) / _FIRST_STEP or 1.0, False
        slope = best_slope = slope / unit

        if latest.value and not (self._is_checked or slope.any()):
            misfit.require_effect(0 * latest.residuals)

        def objective(x: Floats) -> tuple[float, Floats]:
            nonlocal latest, slope
            if np.array_equal(x, self._best.x):
                return self._best.value / unit, best_slope
            if not (found := self._tried(x)):  # a parabola with its least a quarter of the way here
                rise = abs(float(best_slope @ (x - self._best.x)))
                return self._best.value / unit + rise, -3 * best_slope
            latest, slope = found, misfit.gradient(x) / unit
            if not self._is_checked:
                misfit.require_effect(found.residuals - self._best.residuals, _UNFELT)
                self._is_checked = True
            return found.value / unit, slope

        def accepted(intermediate_result: Any) -> None:
            nonlocal best_slope, has_ended
            before, best_slope = self._best.value, slope
            self._accept(latest)
            if has_ended := before - latest.value < self._tolerance * before:
                raise StopIteration

        options = {"maxcor": _MEMORY, "maxls": _TRIALS, "ftol": 0, "gtol": 0}
        scipy.optimize.minimize(
            objective,
            self._best.x,
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(*misfit.bounds),
            callback=accepted,
            options=options | {"maxiter": self._left + 1},
        )
        # With iterations left, it has stopped because no step lowers the misfit any further.
        return has_ended or self._is_exact or self._left > 0
