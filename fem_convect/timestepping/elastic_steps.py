"""The time steps of elastic rock, and its instant response to a sudden load.

The backward differences are taken along the paths of the rock: each earlier stress is carried and
turned to the new time before they are combined. The flow is solved with the new stress written in
terms of that combination, so its matrix is that of a viscous flow, and then the stress is stored.
"""

import contextlib
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import settings_of
from fem_convect.case.schema import Time
from fem_convect.errors import SolveError
from fem_convect.initial_conditions.stress import stress_at
from fem_convect.model import null_spaces
from fem_convect.model.model import Model
from fem_convect.model.springs import Outcome
from fem_convect.solvers.linear import System
from fem_convect.solvers.newton import newton
from fem_convect.timestepping.compositions import Carrier
from fem_convect.timestepping.history import History
from fem_convect.timestepping.schemes import GRADIENT, Filters, Memory, Split
from fem_convect.timestepping.stress_transport import Motion, StressTransport

# As parts of the run's length: an instant, in which no rock creeps; a step that shows the flow
# which follows; and the time after which a stress that is building up counts at its full size.
_INSTANT, _MOMENT, _HORIZON = 1e-9, 1e-5, 1e-2
# The part of the stress to which those first two are solved, and that which rounding may leave.
_TOLERANCE, _LEFT = 1e-9, 1e-6
# A stress that dies away is followed until it is this part of its peak, or of the pressure.
_FADED, _ROUNDING = 1e-2, 1e-6
# The weight of the flow's own relative error in a step that is not short, as in viscous rock.
_LEAST_WEIGHT = 0.02
# The next step undoes what a solve leaves, which the estimate of its error then magnifies. A wave
# as short as the nodes allow also has a strain rate of 2π times its speed over their spacing.
_STRICTNESS = 30.0
# The tolerance of the stress may be so many times the square of its roughness, up to the loosest.
# Each point that begins to yield puts a kink in its neighbours' stress, which no mesh converges to.
_OF_ROUGHNESS, _OF_YIELDING, _LOOSEST = 0.1, 16.0, 6e-4
# The part of the root of that tolerance which a first step's change is measured by.
_FIRST = 0.01
# Steps in an extrapolated flow are stable while τ/G is below 0.14. Above the first of these, flow
# and stress are iterated, to the second as a part of the step's allowed error.
_SMALL_STRAIN, _AGREEMENT, _MOST_PASSES = 0.05, 0.005, 30


def _rms(model: Model, values: Floats) -> float:
    squares, count = model.total(np.array([np.vdot(values, values), values.size]))
    return math.sqrt(squares / count)


def _size(model: Model, found: Outcome, w: Floats, length: float) -> float:
    """Return the stress against which its errors count, in a step of this length."""
    horizon = _HORIZON * model.case["study.end_time"]
    coming = 2 * found.viscosity * found.strain_rate / np.maximum(found.fading, length / horizon)
    return max(_rms(model, found.stress), _rms(model, coming), _least_size(model, w))


def _least_size(model: Model, w: Floats) -> float:
    return _ROUNDING * (1 + _rms(model, w[model.layout.pressure]))


def _velocity_weights(model: Model, found: Outcome, size: float) -> Floats:
    """Return weights that turn an error of the flow into that of the stress which it leaves."""
    layout, weights = model.layout, np.zeros(model.layout.size)
    lasting = np.abs(found.viscosity * (1 - found.fading)).mean(axis=0)
    at_nodes = layout.on_nodes(np.broadcast_to(lasting, found.fading.shape).T[..., None])
    count = model.total(len(at_nodes))
    weights[layout.velocity] = _STRICTNESS * count ** (1 / layout.dimension - 0.5) / size * at_nodes
    return weights


@contextlib.contextmanager
def _backward_euler(system: System, w: Floats, length: float) -> Iterator[None]:
    assert system.model.springs
    system.shift, system.offset, system.velocity_weight = 1 / length, -w / length, 0.0
    with system.model.springs.stepping(length, w):
        yield
    system.prepared_shift = None


def _short_step(stokes: System, w: Floats, length: float) -> Floats:
    """Return the solution after a step that is too short for anything to be carried."""
    model, springs = stokes.model, stokes.model.springs
    assert springs
    with _backward_euler(stokes, w, length):
        stokes.linearise(w, 0.0)  # a first solve shows how great the stress is
        solved = w - stokes.solve(stokes.residual(w))
        found = springs.outcome(solved)
        size = max(_rms(model, found.stress), _least_size(model, w))
        stokes.least_weights = _velocity_weights(model, found, size)
        stokes.least_weights[model.layout.pressure] = _pressure_weight(model, solved, size)
        most, is_linear = 4 * model.case["solver.max_iterations"], not model.equations.yields
        solved = newton(stokes, solved, _TOLERANCE, most, reuse=is_linear, rounding=_LEFT).w
        return springs.stored(solved)[0]


def _pressure_weight(model: Model, w: Floats, size: float) -> float:
    """Return the weight of the pressure, which shows the error in rock that has no spring."""
    pressures = w[model.layout.pressure]
    return 1 / (size + _rms(model, pressures)) / math.sqrt(model.total(len(pressures)))


def elastic_response(stokes: System, w: Floats) -> Floats:
    """Return the state an instant later, when the springs have taken up any unbalanced force.

    Its stress and its surface have then jumped. Its flow is that with which it goes on.
    """
    model, layout = stokes.model, stokes.model.layout
    assert model.springs
    end, time = model.case["study.end_time"], model.numbers["time"]
    loaded = _short_step(stokes, null_spaces.levelled(model, w.copy()), _INSTANT * end)
    loaded[layout.velocity] = w[layout.velocity]
    now = float(time.value)
    time.value = now + _MOMENT * end  # a load that grows moves the rock as it does so
    try:
        later = _short_step(stokes, loaded, _MOMENT * end)
    finally:
        time.value = now
    for rows in (layout.velocity, model.springs.creep_rows):
        loaded[rows] = later[rows]
    return loaded


@dataclass
class _Trial:
    """A step to this time, from a history whose solutions have these `stresses` at its start."""

    history: History
    time: float
    stresses: Floats
    #: The part of its size by which the stress may err.
    tolerance: float
    #: Those stresses at its end, τ̂, and the new stress.
    carried: Floats = field(init=False)
    old: Floats = field(init=False)
    new: Floats = field(init=False)
    #: The part of its stress that each node remembers, and the size of the stress.
    memory: Floats = field(init=False)
    size: float = field(init=False)

    def combined(self, stresses: Floats) -> Floats:
        """Return τ̂, for which the backward difference is (τ − τ̂)/δ."""
        along_paths = History(self.history.times, [*stresses])
        shift, offset = along_paths.formula(self.time, self.history.order)
        return -offset / shift


class Elastic(Split):
    """A split step that carries the stress too. Its order is at most 3, which yielding allows."""

    orders = range(2, 4)

    def __init__(
        self, system: System, settings: Time, filters: Filters, carrier: Carrier | None
    ) -> None:
        super().__init__(system, settings, filters, carrier)
        model = self.model
        assert model.springs
        self._springs, self._transport = model.springs, StressTransport(model)
        if settings_of(model.case).stress.inflow:
            points = self._transport.inlet_points
            self._transport.entering = lambda time: stress_at(model, "inflow", points(), time)
        #: The stresses of the history's older solutions, as they are at its newest time.
        self._older: list[Floats] = []
        self._motions: dict[float, Motion] = {}
        self._trial: _Trial | None = None
        self._may_loosen = settings.loosen and not settings.step
        #: The greatest size of the stress in the accepted steps.
        self._peak = 0.0

    def _catch_up(self) -> None:
        """Keep the stresses of the step last tried, if the history has since taken it in."""
        if (trial := self._trial) and trial.history.times[0] == trial.time:
            self._older, self._peak = [*trial.carried], max(self._peak, trial.size)
        self._trial = None

    def _moved(self, stresses: Floats, motions: Mapping[float, Motion], end: float) -> Floats:
        """Carry stresses through the step, in the polynomial through the flows at some times."""
        times, (speeds, spins) = [*motions], map(np.array, zip(*motions.values(), strict=True))

        def motion_at(when: float) -> Motion:
            shares = History(times, []).shares(when, len(times))
            return Motion(np.tensordot(shares, speeds, 1), np.tensordot(shares, spins, 1))

        return self._transport.moved(stresses, motion_at, max(self._motions), end)

    def _solve(self, history: History, time: float, allowed: float) -> Floats:
        self._catch_up()
        known = self._motions if len(history.times) > 1 else {}  # an edit may change the flow
        self._motions = {
            then: known.get(then) or self._transport.motion(w)
            for then, w in zip(history.times[: history.order], history.values, strict=False)
        }
        newest = history.values[0][self._springs.rows]
        stresses = np.array([newest, *self._older[: len(history.times) - 1]])
        self._trial = trial = _Trial(history, time, stresses, self._tolerance_of(newest))
        trial.old = self._moved(trial.combined(stresses)[None], self._motions, time)[0]
        return super()._solve(history, time, allowed)

    def _flow(self, guess: Floats, allowed: float) -> Floats:
        """Solve for the flow, and carry the stresses again in that.

        The flow turns a stress τ as much as it strains a spring by τ/G, however short the step.
        Where that is not small, an extrapolated flow is unstable, and the two are iterated.
        """
        trial, model = self._trial, self.model
        assert trial
        for _ in range(_MOST_PASSES):
            guess, found = self._solved(trial, guess, allowed)
            motions = {trial.time: self._transport.motion(guess), **self._motions}
            trial.carried = self._moved(trial.stresses, motions, trial.time)
            before, trial.old = trial.old, trial.combined(trial.carried)
            (strain,) = model.greatest((trial.memory * found.elastic_strain).max(initial=0))
            gap = _rms(model, trial.memory * (trial.old - before)) / trial.size
            if strain < _SMALL_STRAIN or gap < _AGREEMENT * trial.tolerance:
                return guess
        raise SolveError("the flow and the stress that it carries did not come to agree")

    def _solved(self, trial: _Trial, guess: Floats, allowed: float) -> tuple[Floats, Outcome]:
        """Return the solution with its new stress, given the trial step's τ̂."""
        model, system, springs = self.model, self.system, self._springs
        length = 1 / system.shift
        assert system.offset is not None
        guess[springs.rows] = trial.old
        guess[springs.slip_rows] = -length * system.offset[springs.slip_rows]
        guess[springs.creep_rows] = trial.history.values[0][springs.creep_rows]
        # The solve's tolerance follows the other fields, which may be all but still.
        own = 1.0 if self._is_fixed else allowed / trial.tolerance
        if not self._has_inertia:
            share = own * min(1, length / (_HORIZON * model.case["study.end_time"]))
            carried = GRADIENT * length * model.speed(guess)
            system.velocity_weight = max(_LEAST_WEIGHT * share, carried)
        with springs.stepping(length, guess):
            found = springs.outcome(guess)
            size = max(_size(model, found, guess, length), _FADED * self._peak)
            system.least_weights = own * _velocity_weights(model, found, size)
            w, found = springs.stored(self._newton(guess, allowed))
        if not math.isfinite(size := _size(model, found, w, length)):
            raise SolveError("the stress is not finite")
        trial.new, trial.memory = found.stress, found.memory.clip(0, 1)
        trial.size = max(size, _FADED * self._peak)
        return w, found

    def stress_miss(self, order: int) -> float:
        """An error of the stress counts along the paths of the rock, as far as that remembers it.

        A first step errs by the square of its change.
        """
        trial = self._trial
        assert trial
        earlier = History(trial.history.times, [*trial.carried])
        miss = _rms(self.model, trial.memory * (trial.new - earlier.at(trial.time, order + 1)))
        part = trial.tolerance if order else _FIRST * math.sqrt(trial.tolerance)
        return miss / (part * trial.size)

    def _tolerance_of(self, stress: Floats) -> float:
        """Return the part of its size by which a stress may err. No step need outdo the mesh."""
        if not self._may_loosen:
            return self.tolerance
        model = self.model
        lost = _rms(model, stress.swapaxes(1, 2) @ model.layout.highest_degree)
        roughness = lost / max(_rms(model, stress), _FADED * self._peak, 1e-300)
        enough = (_OF_YIELDING if model.equations.yields else _OF_ROUGHNESS) * roughness**2
        return max(self.tolerance, min(enough, _LOOSEST * self.slack))

    def memory(self) -> Memory:
        self._catch_up()
        (numbers, states), older = super().memory(), []
        for stress in self._older:
            (w := np.zeros(self.model.layout.size))[self._springs.rows] = stress
            older.append(w)
        return Memory(numbers | {"stresses": len(older), "peak": self._peak}, older + states)

    def recall(self, numbers: Mapping[str, float], states: list[Floats]) -> None:
        count, self._peak = int(numbers["stresses"]), numbers["peak"]
        self._older, shift = [w[self._springs.rows] for w in states[:count]], numbers["shift"]
        with self._springs.stepping(1 / shift, states[-1]) if shift else contextlib.nullcontext():
            super().recall(numbers, states[count:])
