"""A march on one mesh: its steps and their accuracy, its rows and snapshots, and its checkpoint."""

import functools
import math
import time as clock
from dataclasses import replace
from typing import Unpack, cast

from fem_convect.arrays import Floats
from fem_convect.case import settings_of
from fem_convect.diagnostics.numbers import Diagnostics
from fem_convect.diagnostics.regime import Series
from fem_convect.forms.unknowns import Part
from fem_convect.model.model import Model
from fem_convect.model.sizing import Task
from fem_convect.model.state import State
from fem_convect.output.checkpoint import Checkpoint, Progress
from fem_convect.output.xdmf import FieldWriter
from fem_convect.runs.run import Run
from fem_convect.runtime.display import LOG_SECONDS
from fem_convect.simulation.compositions import Mixture
from fem_convect.simulation.cycle_perturbation import Trial
from fem_convect.simulation.mesh_choice import Flow, expected
from fem_convect.simulation.notes import Notes
from fem_convect.timestepping.history import FIRST_STEP, History
from fem_convect.timestepping.paper_method import PaperStepper
from fem_convect.timestepping.schemes import Filters
from fem_convect.timestepping.stepper import SMALL, Stepper
from fem_convect.timestepping.temperature_bounds import Bounds, Filter

#: Step tolerances of a first search for the regime, and of one that confirms it. They are also the
#: loosest of an open-ended march that is chaotic, and of one that may yet repeat.
QUICK_SEARCH, CAREFUL_SEARCH = 1e-3, 3e-5
#: The size of a push off an unstable state, and of the faint one as a checkpoint holds it.
NUDGE = 1e-3
# Split steps, whose error counts the flow's too, are as true at this many times the tolerance.
_SPLIT_SEARCH = 8.0
# A loosened tolerance is this many times the square of temperature's roughness, up to the loosest.
# That keeps the steps' error well below the mesh's.
_ROUGHNESS, _LOOSEST = 16.0, 6e-4
# A composition that diffuses is held to its own roughness likewise, on a mesh of any size. It is
# stirred into filaments that no mesh resolves, so it may be far rougher than temperature.
_LOOSEST_OF_COMPOSITION = 3e-3
# Where rock yields, the mesh errs by more than temperature shows, in the shear bands.
_YIELDING = 4.0
# With particles it is this many times the square of the nodes' spacing.
_INTERFACE = 2.0
_STEPS_BETWEEN_LOOSENINGS = 5


class Integration:
    """Goes on from the states `values`, at the times of `progress`. `source` has any particles."""

    def __init__(
        self,
        run: Run,
        model: Model,
        values: list[Floats],
        progress: Progress,
        source: State | None = None,
    ) -> None:
        self.run, self.model, self.progress = run, model, progress
        case, settings, notes = run.case, settings_of(run.case).time, progress.notes
        self.end = case["study.end_time"] or math.inf
        self.is_paper = case["solver.method"] == "paper" and not progress.preliminary
        if progress.preliminary:
            loose = {"tolerance": progress.search, "step": None, "courant": None, "order": 5}
            settings = settings.model_copy(update=loose)
        system = run.system(model, Task.COUPLED_STEPS, progress.preliminary)
        model.at_time(progress.times[0], self._core(values[0]))
        if progress.step is None:
            model.layout.impose(values[0])
        ends = notes.get("bounds") or model.extremes(values[0][model.layout.temperature])
        self.bounds = Bounds(model, *ends)
        is_filtered = model.level.stabilised and case["mesh.stabilisation"] == "auto"
        self.filter = Filter(self.bounds) if is_filtered else None
        order, count = progress.order, len(progress.times)
        self.history = History(progress.times, values[:count], order, progress.step or FIRST_STEP)
        self._mixture = mixture = Mixture(model, values[0], source, self.notes)
        filters: Filters = [*filter(None, [self.filter]), *mixture.limiters.values()]
        self.stepper = Stepper(system, self.history, settings, filters, mixture.carrier)
        if self.is_paper:
            self.stepper = PaperStepper(system, self.history, settings)
        self.flow = Flow(*notes.get("flow") or expected(case))
        #: The row at which the steps last started afresh.
        self.begun: int = notes.get("begun", progress.first_row)
        self.diagnostics, self.numbers = (
            Diagnostics(model),
            dict[str, float](notes.get("numbers", {})),
        )
        if progress.step is None:  # the state may bring another mesh's overshoots
            mixture.start(values[0])
            self._restore_heat(self.bounds.clip(values[0]))
            self.history.values = [self.stepper.made_consistent(values[0])]
            self.flow, self.begun = self.flow._replace(leak=0.0), progress.rows
        remembered, self.trial = values[count:], None
        if sizes := notes.get("trial"):
            self.trial = Trial(system, (remembered.pop(0) - values[0]) / NUDGE, sizes)
        if progress.stepper:
            self.stepper.recall(progress.stepper, remembered)
        self._writer = run.folder and FieldWriter(model, run.folder, notes.get("moves", 0))
        self._saved = self._drawn = clock.monotonic()
        self.note(creeping=False, moving_to=None)

    def _restore_heat(self, w: Floats) -> None:
        """Give a state that has come from another mesh the heat that it had there, in place."""
        if self.numbers and math.isfinite(self.end):
            totals, content = self.model.integrals(w), self.diagnostics.budget.content
            lost = self.numbers[content] * totals["volume"] - totals.get(
                content, totals["temperature"]
            )
            Filter(self.bounds).spread(w, lost)

    @property
    def time(self) -> float:
        """The newest."""
        return self.history.times[0]

    @property
    def w(self) -> Floats:
        """The newest solution."""
        return self.history.values[0]

    @property
    def rate(self) -> Floats | None:
        """Its rate of change. A resumed march that has made no step has only its history for it."""
        (time, *earlier), (w, *values) = self.history.times, self.history.values
        if self.stepper.rate is not None or not earlier:
            return self.stepper.rate
        shift, offset = History(earlier, values).formula(time, self.history.order)
        return shift * w + offset

    @property
    def steps(self) -> int:
        """Those that a verdict may rest on."""
        return self.progress.rows - self.progress.first_row

    @property
    def notes(self) -> Notes:
        """What a checkpoint keeps for the study."""
        return cast(Notes, self.progress.notes)

    def note(self, **notes: Unpack[Notes]) -> None:
        """Add to them."""
        self.progress = replace(self.progress, notes={**self.notes, **notes})

    def series(self) -> Series:
        """The rows of those steps, on the first rank."""
        return self.run.series.columns(self.progress.first_row)

    def step(self) -> None:
        """Make one, and record it."""
        since, first, is_split = self.time, self.w, self.stepper.is_split
        self.trial = None
        beyond = (self.time, self.w) if self.stepper.cross_break() else None
        if self.progress.rows % _STEPS_BETWEEN_LOOSENINGS == 0 or len(self.history.times) == 1:
            self._loosen()
        self.stepper.advance(self.end)
        if not self.progress.rows:
            self._record(since, first)
        if beyond:
            self.begun = self.progress.rows
            self._record(*beyond)
        before = self.numbers
        self._record(self.time, self.w, self.stepper.heat_loads)
        if before and self.progress.rows > self.begun + 2:
            self.flow = self.flow.after(
                self.time - since, before, self.numbers, self.diagnostics.budget
            )
        self.note(split_steps=self.notes.get("split_steps", 0) + is_split)
        self._snapshots(since, first)

    def perturb(self, change: Floats) -> None:
        """Start the steps afresh from a changed state."""
        self.history.restart(self.time, self.w + change)

    @property
    def is_loose(self) -> bool:
        """Whether its steps have been loosened so far that they could scatter a cycle's peaks."""
        return self.stepper.tolerance > max(self.stepper.settings.tolerance, CAREFUL_SEARCH)

    def tighten(self) -> bool:
        """Give up a chaotic flow's loose steps, if it has them, and let no verdict rest on them."""
        if not self.is_loose:
            return False
        self.note(chaos=False, sampling=False, mild=True)
        self.progress = replace(self.progress, first_row=self.progress.rows)
        return True

    def _loosen(self) -> None:
        """No step need be much truer than the mesh, or follow a chaotic path."""
        settings, layout, is_open = self.stepper.settings, self.model.layout, math.isinf(self.end)
        if not settings.loosen or settings.step or self.is_paper:
            return
        if is_open and self.notes.get("chaos"):
            enough = QUICK_SEARCH
        elif (
            self._mixture.carrier
        ):  # an interface is only as true as the square of the nodes' spacing
            enough = min(_INTERFACE * self._spacing**2, _LOOSEST * self.run.coarsening**2)
        elif self.progress.preliminary and self.stepper.is_split:
            enough = min(_SPLIT_SEARCH * settings.tolerance, QUICK_SEARCH)
        elif layout.unknowns <= SMALL and not self.run.is_second_mesh:
            enough = 0
        else:
            most = CAREFUL_SEARCH if is_open else _LOOSEST * self.run.coarsening**2
            if is_open and self.model.equations.yields and not self.stepper.is_split:
                most /= _SPLIT_SEARCH  # or its steps would err as those of the search, unseen
            factor = _ROUGHNESS * (_YIELDING if self.model.equations.yields else 1)
            enough = min(factor * layout.roughness(self.w) ** 2, most)
        self.stepper.tolerance = max(settings.tolerance, enough)
        most = CAREFUL_SEARCH if is_open else _LOOSEST_OF_COMPOSITION * self.run.coarsening**2
        for field in self.model.structure.diffusing[1:]:
            enough = min(_ROUGHNESS * layout.roughness(self.w, Part.of(field)) ** 2, most)
            self.stepper.tolerances[field] = max(settings.tolerance, enough)

    @functools.cached_property
    def _spacing(self) -> float:
        """The mean one of the nodes."""
        model = self.model
        share = model.integrals(self.w)["volume"] / model.total(len(model.layout.x))
        return float(share ** (1 / model.geometry.dimension))

    @property
    def cycle_tolerance(self) -> float:
        """The part of their swing to which cycles can be asked to repeat, with these steps."""
        loosened = min(self.stepper.tolerance, _LOOSEST) / 4
        return math.sqrt(max(1e-6, self.stepper.settings.tolerance, loosened))

    def _core(self, w: Floats) -> float | None:
        return self.model.boundary_conditions.core_temperature(w)

    def _record(self, time: float, w: Floats, heat_loads: Floats | None = None) -> None:
        self.model.at_time(time, self._core(w))
        self.numbers = self.diagnostics(
            w, self.stepper.rate, not self.progress.preliminary, heat_loads
        )
        self.numbers |= self._mixture.numbers(self.numbers)
        if self.model.comm.rank == 0:
            resolution = self.model.level.resolution or 0
            self.run.series.append({"time": time, **self.numbers, "resolution": resolution})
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
        """All that it needs in order to go on."""
        history, memory, trial = self.history, self.stepper.memory(), self.trial
        pushed = [self.w + NUDGE * trial.shape] if trial else []
        states = [self.model.layout.state(w) for w in (*history.values, *pushed, *memory.states)]
        states[0] = self._mixture.added_to(states[0])
        latest = replace(self.progress, times=history.times, order=history.order, step=history.step)
        notes = self.progress.notes | {
            **self._mixture.notes(),
            "trial": trial and list(trial.sizes),
            "flow": self.flow,
            "bounds": (self.bounds.low, self.bounds.high),
            "begun": self.begun,
            "numbers": {
                name: self.numbers[name]
                for name in self.diagnostics.budget.names(self.numbers)
                if self.numbers
            },
        }
        return Checkpoint(states, replace(latest, stepper=memory.numbers, notes=notes))

    def save(self) -> None:
        """Write a checkpoint."""
        self.run.save(self.model.comm, self.checkpoint())
        self._saved = clock.monotonic()

    def write_state(self) -> None:
        """Write the newest solution's fields."""
        self.model.at_time(self.time, self._core(self.w))
        self.run.write_state(self.model, self.w, self.rate)

    def save_if_due(self) -> None:
        """The fields go with a checkpoint, and once before the first, for a look at the run."""
        now = clock.monotonic()
        is_due = now - self._saved >= self.run.case["time.checkpoint_interval"]
        is_stale = now - self._drawn > LOG_SECONDS and (is_due or self._drawn == self._saved)
        is_due, is_stale = self.model.comm.bcast((is_due, is_stale))
        if is_due:
            self.save()
        if is_stale:
            self.write_state()
            self._drawn = clock.monotonic()
