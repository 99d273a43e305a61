"""Newton's method, judged by the size of its corrections.

With viscosities five orders apart, the size of the residual says little about the error, and the
size of a correction says a lot. A factorisation is kept for as long as the
corrections shrink fast, with Anderson's acceleration.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.errors import SolveError
from fem_convect.model.model import Model
from fem_convect.runtime import interrupts
from fem_convect.solvers.linear import System
from fem_convect.solvers.yielding import yielding_newton

# The shorter steps that are tried where a full one fails, and Picard's steps where those fail too.
_DAMPINGS, _PICARD_STEPS = (0.5, 0.25, 0.1), 4
# The past iterates that Anderson's acceleration mixes.
_MEMORY = 6
# A residual or a correction beyond this has diverged, and its square would soon overflow.
_HUGE = 1e100
# A step with a new Jacobian has failed if the next correction is at least this part of its own.
_FAILED = 0.9
# Newton's method is still converging while its least correction halves in so many iterations.
_PATIENCE = 5


class Problem(Protocol):
    """What Newton's method needs of a system of equations."""

    model: Model

    def weights(self, w: Floats) -> Floats: ...
    def residual(self, w: Floats) -> Floats: ...
    def linearise(self, w: Floats, blend: float = 1.0) -> None: ...
    def solve(self, b: Floats) -> Floats: ...


class Solution(NamedTuple):
    """The root, the size of each correction, and the number of Jacobians used."""

    w: Floats
    corrections: list[float]
    jacobians: int


class _Iterate(NamedTuple):
    w: Floats
    residual: Floats
    step: Floats
    size: float


def newton(
    problem: Problem,
    w: Floats,
    tolerance: float,
    max_iterations: int,
    *,
    reuse: bool = False,
    slow: float = 0.3,
    persist: bool = True,
    blend: float = 1.0,
    contraction: float = 0.5,
    is_patient: bool = False,
    rounding: float = 0.0,
) -> Solution:
    """Find a root to within `tolerance`, or raise SolveError.

    `reuse` starts from the Jacobian that the problem already has. A new one is made when a
    correction is more than `slow` times the one before. Where a full step with a new Jacobian
    fails, `persist` tries shorter ones, and then Picard's iteration.
    `contraction` is what the first correction is expected to leave of the error.

    If it `is_patient`, it goes on beyond `max_iterations` while it is still converging. Corrections
    that stop shrinking below `rounding` are taken for rounding errors, and the root as found.

    A `blend` below 1 leans toward Picard's matrix, for a flow that yields and changes fast. Each
    step then has a line search, and the corrections need only shrink over several iterations.
    If half of the iterations will not do, it begins anew with a new matrix in each.

    Brittle rock has a method of its own, which needs only the tolerance and the iterations.
    """
    if isinstance(problem, System) and problem.model.equations.dual_stress:
        w, sizes = yielding_newton(problem, w, tolerance, max_iterations)
        return Solution(w, sizes, len(sizes))
    model, weights, jacobians = problem.model, problem.weights(w), 0

    def iterate(w: Floats, residual: Floats | None = None, blend: float | None = None) -> _Iterate:
        nonlocal jacobians, weights
        interrupts.stop_if_overdue(model.comm)
        residual = problem.residual(w) if residual is None else residual
        if not model.total(float(np.abs(residual).max(initial=0))) < _HUGE:
            return _Iterate(w, residual, np.zeros_like(w), math.inf)
        if blend is not None:
            problem.linearise(w, blend)
            jacobians, weights = jacobians + 1, problem.weights(w)
        step = -problem.solve(residual)
        if not model.total(float(np.abs(step).max(initial=0))) < _HUGE:  # a nearly singular matrix
            return _Iterate(w, residual, np.zeros_like(w), math.inf)
        return _Iterate(w, residual, step, model.norm(step, weights))

    past = [iterate(w, blend=None if reuse else blend)]
    fresh, sizes, best = not reuse, list[float](), past[0]
    while len(sizes) < max_iterations or (is_patient and _is_converging(sizes)):
        now = past[-1]
        best = min(best, now, key=lambda each: each.size)
        sizes.append(now.size)
        if now.size * min(1, max(0.1, 2 * contraction)) <= tolerance:
            return Solution(now.w + now.step, sizes, jacobians)
        if math.isinf(now.size):
            break
        if blend < 1 and 2 * len(sizes) > max_iterations:
            for now in itertools.islice(_renewed(problem, best, iterate), max_iterations):
                sizes.append(now.size)
                if now.size <= tolerance:
                    return Solution(now.w + now.step, sizes, jacobians)
            break
        target = _accelerated(model, past, weights)
        trial = iterate(target) if blend == 1 else iterate(*_searched(problem, now, target))
        contraction = trial.size / now.size
        on_course = contraction < slow
        if blend < 1 and not on_course:
            on_course = contraction < 3 and (
                len(past) < _MEMORY or trial.size < past[-_MEMORY].size / 2
            )
        if on_course or trial.size <= tolerance:
            past, fresh = [*past[-_MEMORY:], trial], False
            continue
        if fresh and contraction >= _FAILED and now.size <= rounding:
            return Solution(now.w, sizes, jacobians)
        if blend < 1:
            pass  # the line search has already shortened the step
        elif fresh and contraction >= _FAILED:
            if not persist:
                break
            for damping in _DAMPINGS:
                trial = iterate(now.w + damping * now.step)
                if trial.size < (1 - damping / 4) * now.size:
                    break
            else:
                trial = iterate(now.w, now.residual, blend=0.0)
                for _ in range(_PICARD_STEPS):
                    trial = iterate(trial.w + trial.step, blend=0.0)
        elif contraction >= 1:
            trial = now
        past, fresh, contraction = [iterate(trial.w, trial.residual, blend)], True, 0.5
    raise SolveError(
        f"Newton's method did not converge on {model.level}: after {len(sizes)} iterations "
        f"its correction was {sizes[-1]:.1e}, against a tolerance of {tolerance:.0e}"
    )


def _is_converging(sizes: list[float]) -> bool:
    return min(sizes[-_PATIENCE:]) < min(sizes[:-_PATIENCE], default=math.inf) / 2


def _renewed(
    problem: Problem, now: _Iterate, iterate: Callable[[Floats, Floats, float], _Iterate]
) -> Iterator[_Iterate]:
    """Yield iterates that each have a new matrix.

    It leans further toward Newton's after a full step, and back toward Picard's after one that was
    cut. Where rock has almost no strength beyond its yield stress, Newton's alone is nearly
    singular, and Picard's alone creeps.
    """
    w, residual, picard = now.w, now.residual, 0.5
    while math.isfinite((now := iterate(w, residual, 1 - picard)).size):
        yield now
        w, residual = _searched(problem, now, target := now.w + now.step)
        picard = picard / 2 if w is target else min(1.0, 3 * picard)


def _searched(problem: Problem, now: _Iterate, target: Floats) -> tuple[Floats, Floats]:
    """Search the line toward the target, and return a point and its residual.

    Stokes flow minimises a convex energy, whose slope along the step is the residual's work. The
    step is cut until it overshoots but little. Only the corrections decide whether it converges.
    """
    model, step, length = problem.model, target - now.w, 1.0
    velocity = model.layout.velocity.ravel()
    descent = -model.total(now.residual[velocity] @ step[velocity])
    residual = problem.residual(target)
    for _ in range(3):
        slope = model.total(residual[velocity] @ step[velocity])
        if not 0 < descent < 2 * slope:
            break
        length *= max(0.1, descent / (descent + slope))
        residual = problem.residual(target := now.w + length * step)
    return target, residual


def _accelerated(model: Model, past: list[_Iterate], weights: Floats) -> Floats:
    """The next iterate, from the mixture of the past ones whose correction is least."""
    now = past[-1]
    if len(past) == 1:
        return now.w + now.step
    steps = np.array([*(old.step - now.step for old in past[:-1]), now.step]) * weights
    products = model.total(steps @ steps.T)
    lengths = np.sqrt(products.diagonal()[:-1]) + 1e-300
    scaled = products[:-1, :-1] / np.outer(lengths, lengths)
    shares = np.linalg.lstsq(scaled, -products[:-1, -1] / lengths, rcond=1e-10)[0] / lengths
    target = now.w + now.step
    return np.asarray(target + shares @ np.array([old.w + old.step - target for old in past[:-1]]))
