"""Time integration on one mesh: its steps, its rows and snapshots, and its checkpoint."""

import math
import time as clock
from collections.abc import Callable
from dataclasses import replace

from fem_convect.arrays import Floats
from fem_convect.case import settings_of
from fem_convect.case.time_features import INSTANT
from fem_convect.diagnostics.regime import Series
from fem_convect.diagnostics.state_diagnostics import Diagnostics
from fem_convect.model.model import Model
from fem_convect.model.sizing import Task
from fem_convect.model.state import State
from fem_convect.output.checkpoint import Checkpoint, Progress
from fem_convect.output.xdmf import FieldWriter
from fem_convect.runs.profile_sampler import ProfileSampler
from fem_convect.runs.run import Run
from fem_convect.runtime.display import LOG_SECONDS
from fem_convect.simulation.compositions import Mixture
from fem_convect.simulation.criteria.actions import PERTURBATION
from fem_convect.simulation.cycle_perturbation import Trial
from fem_convect.simulation.edited_steps import EditedSteps
from fem_convect.simulation.field_watch import FieldWatch
from fem_convect.simulation.instant_rate import instant_rate
from fem_convect.simulation.mesh_choice import Flow, expected
from fem_convect.simulation.notes import Notes
from fem_convect.simulation.step_tolerance import StepTolerance
from fem_convect.simulation.tracer_paths import tracer_paths
from fem_convect.timestepping.history import FIRST_STEP, History
from fem_convect.timestepping.paper_method import PaperStepper
from fem_convect.timestepping.schemes import Filters
from fem_convect.timestepping.stepper import Stepper
from fem_convect.timestepping.temperature_bounds import Bounds, Filter

#: Step tolerances of a first search for the regime, and of one that confirms it.
QUICK_SEARCH, CAREFUL_SEARCH = StepTolerance.of_chaos, StepTolerance.of_cycles


class Integration:
    """Goes on from the solutions `values`, at the times of `progress`.

    `source` has any particles. A run with an end time keeps its heat when it has come from another
    mesh, and so does any that `is_history`, since then the path matters and not only its end.
    """

    def __init__(
        self,
        run: Run,
        model: Model,
        values: list[Floats],
        progress: Progress,
        source: State | None = None,
        is_history: bool = False,
    ) -> None:
        self.run, self.model, self.progress = run, model, progress
        self.notes = Notes.read(progress.notes)
        case, settings, notes = run.case, settings_of(run.case).time, self.notes.steps
        self.end = case["study.end_time"] or math.inf
        self.is_paper = case["solver.method"] == "paper" and not progress.preliminary
        if progress.preliminary:
            loose = {"tolerance": progress.search, "step": None, "courant": None, "order": 5}
            settings = settings.model_copy(update=loose)
        system = run.system(model, Task.COUPLED_STEPS, progress.preliminary)
        model.follow(values[0])
        model.at_time(progress.times[0], self._core(values[0]))
        if progress.step is None:
            model.layout.impose(values[0])
        ends = notes.bounds or model.extremes(values[0][model.layout.temperature])
        self.bounds = Bounds(model, *ends)
        is_filtered = model.level.stabilised and case["mesh.stabilisation"] == "auto"
        self.filter = Filter(self.bounds) if is_filtered else None
        order, count = progress.order, len(progress.times)
        self.history = History(progress.times, values[:count], order, progress.step or FIRST_STEP)
        self._mixture = mixture = Mixture(model, values[0], source, notes)
        self._tracers = tracer_paths(run, model, notes.tracers)
        filters: Filters = [*filter(None, [self.filter]), *mixture.limiters.values()]
        self.stepper = Stepper(system, self.history, settings, filters, mixture.carrier)
        if self.is_paper:
            self.stepper = PaperStepper(system, self.history, settings)
        self.flow = Flow(*notes.flow or expected(case))
        #: The row at which the steps last started afresh.
        self.begun = progress.first_row if notes.begun is None else notes.begun
        self.diagnostics, self._tolerance = Diagnostics(model), StepTolerance()
        self.edited_steps, self._watch = EditedSteps(), FieldWatch(model, self.notes)
        #: The diagnostics of the latest row. From a checkpoint, only those of the heat budget.
        self.numbers = dict(notes.numbers)
        if progress.step is None:  # the state may bring another mesh's overshoots
            mixture.start(values[0])
            self.bounds.clip(values[0])
            if self.numbers and (is_history or math.isfinite(self.end)):
                self._restore_heat(values[0])
            self.history.values = [self.stepper.made_consistent(values[0])]
            if not self.notes.user.step_before_edit:
                self.flow, self.begun = self.flow._replace(leak=0.0), progress.rows
        remembered, self.trial = values[count:], None
        if notes.trial:
            self.trial = Trial(system, (remembered.pop(0) - values[0]) / PERTURBATION, notes.trial)
        if progress.stepper:
            self.stepper.recall(progress.stepper, remembered)
        self._writer = run.folder and FieldWriter(model, run.folder, self.notes.mesh.moves)
        self._profiles = ProfileSampler(run, model)
        self._saved = self._drawn = clock.monotonic()
        self.notes.regime.creeping, self.notes.mesh.moving_to = False, None

    def _restore_heat(self, w: Floats) -> None:
        """Give a solution that has come from another mesh the heat that it had there, in place."""
        totals, content = self.model.integrals(w), self.diagnostics.budget.content
        lost = self.numbers[content] * totals["volume"] - totals.get(content, totals["temperature"])
        Filter(self.bounds).spread(w, lost)

    @property
    def time(self) -> float:
        """The time of the newest solution."""
        return self.history.times[0]

    @property
    def w(self) -> Floats:
        """The newest solution."""
        return self.history.values[0]

    @property
    def rate(self) -> Floats | None:
        """The rate of change of the newest solution. A resumed run has it from its history."""
        (time, *earlier), (w, *values) = self.history.times, self.history.values
        if self.stepper.rate is not None or not earlier:
            return self.stepper.rate
        shift, offset = History(earlier, values).formula(time, self.history.order)
        return shift * w + offset

    @property
    def last_step(self) -> float:
        """The length of the latest step, or 0 if the steps have just started afresh."""
        return self.time - self.history.times[:2][-1]

    @property
    def rows(self) -> int:
        """The number of rows in the whole time series."""
        return self.progress.rows

    @property
    def steps(self) -> int:
        """The number of steps since the regime was last looked for afresh."""
        return self.progress.rows - self.progress.first_row

    @property
    def is_loose(self) -> bool:
        """Whether the steps have been loosened so far that they could scatter a cycle's peaks."""
        return self._tolerance.is_loose(self.stepper)

    @property
    def cycle_tolerance(self) -> float:
        """The part of their swing to which cycles can be asked to repeat, with these steps."""
        return self._tolerance.of_repeats(self.stepper)

    def of_series[T](self, measure: Callable[[Series], T]) -> T:
        """Apply a function to the rows that a verdict may rest on. Every rank gets its result."""
        first, comm = max(self.progress.first_row, self.notes.user.edited_row), self.model.comm
        found: T = comm.bcast(None if comm.rank else measure(self.run.series.columns(first)))
        return found

    def forget_rows(self) -> None:
        """Let no verdict rest on the rows so far."""
        self.progress = replace(self.progress, first_row=self.progress.rows)

    def step(self, until: float = math.inf) -> None:
        """Make one time step, not beyond `until` or the end time, and record it.

        After an edit, a very short step comes first, which gives the error control the second point
        that it needs. Where edits follow every step, `EditedSteps` takes over.
        """
        user, until = self.notes.user, min(until, self.end)
        wanted, user.step_before_edit = user.step_before_edit, None
        is_repeated, user.follows_edit = user.follows_edit, bool(wanted)
        self.record_edit()
        if not wanted or self.stepper.settings.step or self.is_paper:
            self._step(until, Stepper.advance)
        elif is_repeated:
            self.history.step = wanted
            self._step(until, self.edited_steps.advance)
        else:
            self.edited_steps = EditedSteps()
            self._step(until, Stepper.advance)
            if self.time < until:
                self.history.step = max(self.history.step, wanted)
                self._step(until, Stepper.advance)

    def _step(self, until: float, advance: Callable[[Stepper, float], None]) -> None:
        since, first, is_split = self.time, self.w, self.stepper.is_split
        self.trial = None
        beyond = (self.time, self.w) if self.stepper.cross_break() else None
        is_due = self.rows % self._tolerance.steps_apart == 0 or len(self.history.times) == 1
        if is_due and not self.is_paper:
            is_chaotic, is_search = self.notes.regime.chaos, self.progress.preliminary
            self._tolerance.loosen(self.stepper, self.run, is_search, is_chaotic)
        advance(self.stepper, max(until, self.time * (1 + INSTANT)))
        if not self.rows:
            self._record(since, first)
        if beyond:
            self.sample_profiles(since, first)
            self.begun = self.rows
            self._record(*beyond)
        before = self.numbers
        self._record(self.time, self.w, self.stepper.heat_loads)
        if before and self.rows > self.begun + 2:
            budget = self.diagnostics.budget
            self.flow = self.flow.after(self.time - since, before, self.numbers, budget)
        self.notes.steps.split_steps += is_split
        self._snapshots(since, first)
        if self._tracers:
            self._tracers.follow(self.history, self.stepper.order_used)
        self.model.follow(self.w)

    def restart(self, w: Floats) -> None:
        """Go on from another solution at the same time, with the flow that belongs to it."""
        self.history.restart(self.time, self.stepper.made_consistent(w))
        self.stepper.scheme.forget()
        self.stepper.rate = self.stepper.heat_loads = self.trial = None

    def measured(self) -> dict[str, float]:
        """Return the diagnostics of the newest solution, whether or not a step has led to it."""
        self.model.at_time(self.time, self._core(self.w))
        rate = instant_rate(self.model, self.w) if self.rate is None else self.rate
        numbers = self.diagnostics(self.w, rate)
        return numbers | self._mixture.numbers(numbers)

    def record_edit(self) -> None:
        """Give the latest edit its row, if it lacks one. That is an instant after the row before,
        as at a jump of a formula of time."""
        if self.rows and self.rows == self.notes.user.edited_row:
            self.numbers = self.numbers if "mobility" in self.numbers else self.measured()
            self._append(self.time * (1 + INSTANT / 10), self.w)

    def record_start(self) -> None:
        """Give a run that ends before its first step the row of time 0, and tracers their last."""
        if self._tracers:
            self._tracers.finish(self.time, self.w)
        if not self.rows:
            self.numbers = self.measured()
            self._append(self.time, self.w)

    def _core(self, w: Floats) -> float | None:
        return self.model.boundary_conditions.core_temperature(w)

    def _record(self, time: float, w: Floats, heat_loads: Floats | None = None) -> None:
        self.model.follow(w)
        self.model.at_time(time, self._core(w))
        self.numbers = self.diagnostics(
            w, self.stepper.rate, not self.progress.preliminary, heat_loads
        )
        self.numbers |= self._mixture.numbers(self.numbers)
        self._watch(time, w, self.numbers["rms_velocity"])
        self._append(time, w)

    def sample_profiles(self, time: float, w: Floats) -> None:
        """Keep the profiles of the latest row, which is at this time and comes before a jump."""
        self.model.at_time(time, self._core(w))
        self._profiles.take(w)

    def _append(self, time: float, w: Floats) -> None:
        if self.model.comm.rank == 0:
            resolution = self.model.level.resolution or 0
            self.run.series.append({"time": time, **self.numbers, "resolution": resolution})
        is_first = self.rows in (self.begun, self.notes.user.edited_row)
        self._profiles.offer(time, self.numbers, w, is_first)
        self.progress = replace(self.progress, rows=self.progress.rows + 1)

    def _snapshots(self, since: float, first: Floats) -> None:
        interval = self.run.case["time.snapshot_interval"]
        if not (interval and self._writer) or self.progress.preliminary:
            return
        low, high = (math.floor(time / interval + 1e-9) + 1 for time in (since, self.time))
        frames = [(i * interval, self.history.at(i * interval)) for i in range(low, high)]
        if since == 0 and not self.progress.snapshots:
            frames.insert(0, (0.0, first))
        for time, w in frames:
            if self.filter:  # a polynomial through filtered steps can overshoot between them
                self.bounds.clip(w)
            self._mixture.clip(w)
            self._writer.snapshot(self.progress.snapshots, time, w)
            self.progress = replace(self.progress, snapshots=self.progress.snapshots + 1)

    def checkpoint(self) -> Checkpoint:
        """Return all that the run needs in order to go on."""
        self._profiles.flush()
        history, memory, trial = self.history, self.stepper.memory(), self.trial
        perturbed = [self.w + PERTURBATION * trial.shape] if trial else []
        states = [self.model.layout.state(w) for w in (*history.values, *perturbed, *memory.states)]
        states[0] = self._mixture.added_to(states[0])
        latest = replace(self.progress, times=history.times, order=history.order, step=history.step)
        notes, numbers = self.notes.steps, self.numbers
        notes.trial, notes.flow = list(trial.sizes) if trial else None, list(self.flow)
        notes.bounds, notes.begun = (self.bounds.low, self.bounds.high), self.begun
        notes.numbers = {n: numbers[n] for n in self.diagnostics.budget.names(numbers) if numbers}
        notes.tracers = self._tracers.saved() if self._tracers else {}
        latest = replace(latest, stepper=memory.numbers, notes=self.notes.stored())
        return Checkpoint(states, latest)

    def save(self) -> None:
        """Write a checkpoint."""
        self.run.save(self.model.comm, self.checkpoint())
        self._saved = clock.monotonic()

    def write_state(self) -> None:
        """Write the newest solution's fields."""
        self.model.at_time(self.time, self._core(self.w))
        self.run.write_state(self.model, self.w, self.rate)

    def save_if_due(self) -> None:
        """Write a checkpoint if it is time to. The fields go with it, and once before the first."""
        now = clock.monotonic()
        is_due = now - self._saved >= self.run.case["time.checkpoint_interval"]
        is_stale = now - self._drawn > LOG_SECONDS and (is_due or self._drawn == self._saved)
        is_due, is_stale = self.model.comm.bcast((is_due, is_stale))
        if is_due:
            self.save()
        if is_stale:
            self.write_state()
            self._drawn = clock.monotonic()
