"""First guesses at the cycle that a flow is near, where that nearly repeats."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import settings_of
from fem_convect.errors import SolveError
from fem_convect.forms.unknowns import FLOW_WEIGHT
from fem_convect.mesh.geometry import Discretisation
from fem_convect.model import sizing
from fem_convect.model.model import Model
from fem_convect.model.sizing import Task
from fem_convect.runs.run import Run
from fem_convect.runtime import interrupts
from fem_convect.solvers.orbits.collocation import Collocation
from fem_convect.solvers.orbits.cycle_solver import CycleSolver
from fem_convect.solvers.orbits.orbit import FEWEST_STEPS, STAGES, Orbit
from fem_convect.timestepping.history import History
from fem_convect.timestepping.stepper import Stepper

_STEPS = {"tolerance": 5e-5, "step": None, "courant": None, "order": 5, "scheme": "coupled"}
# The fewest time steps in each swing, and how many of them one step of a cycle stands for.
_LEAST_STEPS, _STRIDE = 40, 5
# The most periods of its numbers in one of a flow, and the part of its greatest distance from its
# start within which it is back.
_MOST_IMAGES, _RETURNED = 4, 0.5
# Over the swing: the most that a step of a cycle errs by.
_ROUGHEST = 1e-3
#: The factor by which a cycle gets more steps, when it needs them.
MORE_STEPS = 1.5
# The part of the memory that a cycle's factors may take, and the vectors that go with each stage.
_SHARE, _VECTORS = 0.5, 60
#: Over the swing: rounds of a solved cycle that differ by less are one cycle.
ALIKE = 3e-3
#: Times `mesh.tolerance`: the relative error wanted in what is found of a cycle.
LENIENCE = 10


def room(run: Run, level: Discretisation) -> int:
    """Return how many steps of a cycle can keep their factorisations in memory."""
    geometry, setting = run.geometry, run.case["solver.linear"]
    unknowns = geometry.unknowns(level)
    factors = 80 * math.log2(unknowns) * unknowns
    if not (geometry.is_lattice and setting == "auto"):
        method = sizing.method_for(geometry, level, setting, run.memory, run.team.comm.size)
        factors = sizing.memory(geometry, level, method, ranks=0)
    return int(_SHARE * run.memory / (factors + 8 * _VECTORS * unknowns) / STAGES)


def arc_of(run: Run, model: Model, tune: Callable[[float], None] | None = None) -> CycleSolver:
    """Return the solver of a model's cycles."""
    task = Task.COUPLED_STEPS if model.geometry.dimension == 2 else Task.EIGENVALUES
    problem = Collocation(run.system(model, task), STAGES * room(run, model.level), tune)
    return CycleSolver(problem, min(_ROUGHEST, LENIENCE * run.case["mesh.tolerance"]))


def _integrated(
    run: Run, model: Model, w: Floats, swing: float, count: int
) -> tuple[Floats, Floats]:
    """Return the times and solutions of so many swings of this length, after `w`."""
    history, times, states = History([0.0], [w]), [0.0], [w]
    system = run.system(model, Task.COUPLED_STEPS, preliminary=True)
    stepper = Stepper(system, history, settings_of(model.case).time.model_copy(update=_STEPS))
    while history.times[0] < count * swing:
        interrupts.stop_if_overdue(model.comm)
        history.step = min(history.step, swing / _LEAST_STEPS)
        stepper.advance(count * swing)
        if history.times[0] > swing / (5 * _LEAST_STEPS):  # the first steps are very short
            times.append(history.times[0])
            states.append(history.values[0])
    return np.array(times), np.array(states)


def _loop(times: Floats, states: Floats) -> Orbit:
    """Close a stretch of a run into a loop, by spreading the gap between its ends along it."""
    times = times[1:] - times[0]
    loop = Orbit.through(times, states[1:] - np.outer(times / times[-1], states[-1] - states[0]))
    return loop.on(loop.divided(max(FEWEST_STEPS, len(times) // _STRIDE)))


def one_round(run: Run, model: Model, w: Floats, period: float) -> Orbit:
    """Guess the cycle through `w` whose diagnostics repeat with about this period.

    Its own may be a multiple of that, where the flow comes back as a mirror image of itself.
    """
    times, states, weights = np.zeros(1), w[None], model.weights(w, FLOW_WEIGHT)
    for _ in range(_MOST_IMAGES):
        later, more = _integrated(run, model, states[-1], period, 1)
        times, states = np.append(times, times[-1] + later[1:]), np.vstack([states, more[1:]])
        gaps = np.sqrt(model.total(np.square((states - w) * weights).sum(axis=1)))
        if gaps[-1] < _RETURNED * gaps.max():
            return _loop(times, states)
    raise SolveError("its numbers repeat, but its pattern does not")


def returns(run: Run, model: Model, w: Floats, swing: float, count: int) -> Iterator[Orbit]:
    """Guess the cycles that an irregular flow passes near in so many swings, the best first.

    A return is better for being nearer, and for coming sooner.
    """
    times, states = _integrated(run, model, w, swing, count)
    weighted = (states - states.mean(axis=0)) * model.weights(w, FLOW_WEIGHT)
    products, lags = model.total(weighted @ weighted.T), times - times[:, None]
    gaps = np.sqrt(np.abs(products.diagonal() + products.diagonal()[:, None] - 2 * products))
    has_left = gaps < 0.5 * np.maximum.accumulate(np.triu(gaps), axis=1)
    costs = model.comm.bcast(np.where(has_left & (lags > swing / 2), gaps * lags, np.inf))
    while np.isfinite(costs.min()):
        first, last = np.unravel_index(costs.argmin(), costs.shape)
        costs[np.abs(lags - lags[first, last]) < swing / 2] = np.inf
        yield _loop(times[first : last + 1], states[first : last + 1])
