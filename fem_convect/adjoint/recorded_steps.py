"""The time steps of a run, with a record of each from which it can be repeated or reversed."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from fem_convect.adjoint.objective import Moment
from fem_convect.arrays import Floats
from fem_convect.case import settings_of
from fem_convect.case.schema import Time
from fem_convect.errors import SolveError
from fem_convect.model import null_spaces
from fem_convect.model.model import Model
from fem_convect.model.sizing import Task
from fem_convect.runs.run import Run
from fem_convect.runtime import interrupts
from fem_convect.simulation.compositions import Mixture
from fem_convect.simulation.notes import StepNotes
from fem_convect.simulation.step_tolerance import StepTolerance
from fem_convect.solvers.linear import System
from fem_convect.solvers.newton import newton
from fem_convect.timestepping.history import History
from fem_convect.timestepping.scheme_choice import Chooser
from fem_convect.timestepping.schemes import Coupled, Filters, Scheme, Split
from fem_convect.timestepping.stepper import Stepper, consistent
from fem_convect.timestepping.temperature_bounds import Bounds, Filter
from fem_convect.timestepping.transport import Transport

# The error that an exact step may leave, and that which is taken for rounding if it will not fall.
_EXACT, _ROUNDING = 1e-11, 1e-8


def _polished(system: System, w: Floats) -> Floats:
    """Return a solution with so little error that it is a smooth function of the inputs."""
    most = system.model.case["solver.max_iterations"]
    return newton(system, w, _EXACT, most, reuse=True, slow=0.6, rounding=_ROUNDING).w


class _ExactTransport(Transport):
    def correction(
        self, w: Floats, rate: Floats, residual: Floats, shift: float, tolerance: float
    ) -> Floats:
        return super().correction(w, rate, residual, shift, _EXACT)


class _ExactSplit(Split):
    def __init__(self, system: System, settings: Time, filters: Filters) -> None:
        super().__init__(system, settings, filters, None)
        self._fields = {part: _ExactTransport(self.model, part) for part in self._fields}

    def _flow(self, guess: Floats, allowed: float) -> Floats:
        return _polished(self.system, super()._flow(guess, allowed))


class _ExactCoupled(Coupled):
    def _newton(self, guess: Floats, allowed: float, is_shifted: bool = True) -> Floats:
        return _polished(self.system, super()._newton(guess, allowed, is_shifted))


class Step(NamedTuple):
    """All that was chosen for one step. Order 0 is a fresh start, at time 0 or beyond a break."""

    time: float
    order: int
    is_split: bool
    #: The tolerance of the step, and the error that its solves had to stay well within.
    tolerance: float
    allowed: float


class Snapshot(NamedTuple):
    """All that a step reads: the history, and the extremes of temperature so far."""

    history: History
    extremes: tuple[float, float]


@dataclass(frozen=True)
class Record:
    """A step that has been taken."""

    step: Step
    before: Snapshot
    w: Floats
    #: The extremes after it.
    extremes: tuple[float, float]
    #: The solution before any filter or limiter, if there is one, and the limits of temperature.
    unfiltered: Floats | None
    limits: tuple[float, float]
    #: Of a fresh start: whether its flow was solved for.
    has_new_flow: bool

    def formula(self) -> tuple[float, Floats]:
        """Return the shift and the offset of the step's time derivative."""
        return self.before.history.formula(self.step.time, self.step.order)

    def moment(self, model: Model) -> Moment:
        """Return the step's solution, and set the model to its time."""
        time, rows = self.step.time, model.layout.temperature
        model.at_time(time, model.boundary_conditions.core_temperature(self.w))
        if not self.step.order:
            return Moment(model, time, self.w)
        (shift, offset), solved = self.formula(), None
        if self.unfiltered is not None:
            (w := self.w.copy())[rows] = self.unfiltered[rows]
            solved = w, shift * w + offset
        length = time - self.before.history.times[0]
        return Moment(model, time, self.w, shift * self.w + offset, length, solved)


class RecordingStepper(Stepper):
    """The stepper of every run, from the initial condition `w`, with a record of each step.

    Steps that it has chosen itself, it solves as any run does. If it `is_exact`, it only repeats
    given ones, and solves them to near rounding error.
    """

    def __init__(self, run: Run, model: Model, w: Floats, is_exact: bool) -> None:
        self._run, self._loosening, self._count = run, StepTolerance(), 0
        self.bounds = Bounds(model, *model.extremes(w[model.layout.temperature]))
        is_filtered = model.level.stabilised and model.case["mesh.stabilisation"] == "auto"
        self.filter = Filter(self.bounds) if is_filtered else None
        self.limiters = Mixture(model, w, None, StepNotes()).limiters
        filters: Filters = [*filter(None, [self.filter]), *self.limiters.values()]
        system, settings = run.system(model, Task.COUPLED_STEPS), settings_of(model.case).time
        kept = [self._keep] if filters else []
        super().__init__(system, History([0.0], [w]), settings, [*kept, *filters])
        self._unfiltered = w
        self.is_exact = is_exact
        self._step, self._has_new_flow = self._fresh_start(0.0), False

    @property
    def scheme(self) -> Scheme:
        """The scheme of the next step."""
        if self.is_exact and self.is_split not in self._schemes:
            # A scheme takes Newton's own matrix, and solves tightly, if its step is fixed.
            given = self.system, self.settings.model_copy(update={"step": 1.0}), self._filters
            self._schemes[self.is_split] = (_ExactSplit if self.is_split else _ExactCoupled)(*given)
        return super().scheme

    def _keep(self, w: Floats) -> Floats:
        self._unfiltered = w.copy()
        return w

    def _fresh_start(self, time: float) -> Step:
        return Step(time, 0, self.is_split, self.tolerance, self._control.allowed)

    def snapshot(self) -> Snapshot:
        """Return what the next step will read. No step changes it."""
        return Snapshot(replace(self.history), (self.bounds.low, self.bounds.high))

    def restore(self, snapshot: Snapshot) -> None:
        """Go back to a snapshot."""
        self.history = replace(snapshot.history)
        self.bounds.low, self.bounds.high = snapshot.extremes
        for scheme in self._schemes.values():
            scheme.forget()

    def begin(self, w: Floats) -> None:
        """Go back to time 0, with this initial condition."""
        low, high = self.model.extremes(w[self.model.layout.temperature])
        least, most = self.bounds.given()
        self.restore(Snapshot(History([0.0], [w]), (min(low, least), max(high, most))))
        self._count = 0

    def next(self, until: float) -> Record:
        """Take the step that a run would take next, but not beyond `until`."""
        before, self._has_new_flow = self.snapshot(), False
        if not self._count:
            self._start()
        elif self.cross_break():
            self._step = self._fresh_start(self.history.times[0])
        else:
            if (self._count - 1) % self._loosening.steps_apart == 0 or not self._step.order:
                self._loosening.loosen(self, self._run, is_search=False, is_chaotic=False)
            self.advance(until)
        self._count += 1
        return self._record(before)

    def repeat(self, step: Step) -> Record:
        """Take a step as it was taken before."""
        before, self._has_new_flow = self.snapshot(), False
        self.tolerance = step.tolerance
        self._control.allowed = 10 * _EXACT if self.is_exact else step.allowed
        if step.is_split != self.is_split:
            self.scheme.forget()
        self._may_choose, self._chooser = False, Chooser(step.is_split)
        if step.order:
            history, count = self.history, self.scheme.orders[-1] + 2
            history.order = step.order
            if math.isclose(time := self._schedule.next_break(history.times[0]), step.time):
                step = step._replace(time=time)  # which a stretched step may miss by rounding
            history.values = [self._solve(step.time), *history.values][:count]
            history.times = [step.time, *history.times][:count]
        elif not step.time:
            self._start()
        elif self.cross_break():
            step = step._replace(time=self.history.times[0])
        else:
            raise SolveError(f"the steps do not fit: no formula now jumps at t = {step.time:g}")
        self._step = step
        return self._record(before)

    def _start(self) -> None:
        w = self.history.values[0]
        self.model.at_time(0.0, self.model.boundary_conditions.core_temperature(w))
        self.history.restart(0.0, self.made_consistent(w))
        self._step = self._fresh_start(0.0)

    def _solve(self, time: float) -> Floats:
        chosen = self.history.order, self.is_split, self.tolerance, self._control.allowed
        self._step = Step(time, *chosen)
        return super()._solve(time)

    def made_consistent(self, w: Floats) -> Floats:
        """Return the state with its flow. A matrix that is the same in every run is kept."""
        model, system = self.model, self.scheme.system
        self._has_new_flow = not model.structure.inertia or bool(model.speed(w))
        if self.is_split and model.has_fixed_flow_matrix and system.prepared_shift is not None:
            return _polished(system, null_spaces.levelled(model, w.copy()))
        if not self.is_exact or model.structure.inertia:
            return super().made_consistent(w)
        stokes = system if self.is_split else self.system.for_part("stokes")
        return _polished(stokes, consistent(self.system, w, stokes))

    def _record(self, before: Snapshot) -> Record:
        interrupts.stop_if_asked(self.model.comm)
        step, bounds = self._step, self.bounds
        before.history.order = step.order
        limits = bounds.limits if self.filter else (-math.inf, math.inf)
        unfiltered = self._unfiltered if step.order and self._filters else None
        w, extremes = self.history.values[0], (bounds.low, bounds.high)
        return Record(step, before, w, extremes, unfiltered, limits, self._has_new_flow)
