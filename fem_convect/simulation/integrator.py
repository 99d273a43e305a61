"""The one time loop, which takes a run from step to step and from mesh to mesh.

Every study drives an `Integrator`, and the public `Simulation` is a face of the same object.
"""

import bisect
import functools
import math
import traceback
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from mpi4py import MPI

from fem_convect.case.case import overridden
from fem_convect.convergence.time_dependent_errors import Record
from fem_convect.errors import CaseError, Interrupted, SolveError
from fem_convect.initial_conditions.initial_state import initial_vector
from fem_convect.mesh.geometry import Discretisation
from fem_convect.model.model import Model
from fem_convect.model.state import State
from fem_convect.model.validation import validate
from fem_convect.output import checkpoint
from fem_convect.output.checkpoint import Checkpoint, Progress
from fem_convect.output.xdmf_text import keep_snapshots
from fem_convect.post.amounts import amount
from fem_convect.runs.run import Run
from fem_convect.runs.statistics_writer import StatisticsWriter, rewind_statistics
from fem_convect.runtime import garbage, interrupts
from fem_convect.runtime.display import Pace
from fem_convect.simulation import travel
from fem_convect.simulation.action_handling import after_step, carried_out, ended
from fem_convect.simulation.callbacks import Callbacks
from fem_convect.simulation.integration import Integration
from fem_convect.simulation.notes import Notes
from fem_convect.simulation.origin import DECAY, Origin, Start, continued
from fem_convect.simulation.remeshing import better_level, moved, noted_overshoot
from fem_convect.simulation.status_line import status
from fem_convect.simulation.termination import Reason, Termination
from fem_convect.simulation.termination_criteria import Criteria

# Steps in which a fresh start finds its pace.
_STARTING = 15


class Integrator:
    """Time 0 is `start`, or else the case's [initial] table on top of the `background`.

    With `callbacks`, even none, a user's code takes part. Then no rank sleeps.
    """

    #: The integration on the present mesh and its criteria, between `begin` and `close`.
    integration: Integration
    _criteria: Criteria
    _statistics: StatisticsWriter | None

    def __init__(
        self,
        run: Run,
        start: State | None,
        background: Callable[[], Start | None],
        callbacks: Callbacks | None = None,
    ) -> None:
        self.run, self._start, self._background = run, start, background
        self.callbacks, self._pace = callbacks, Pace()
        #: The diagnostics of the newest solution.
        self.diagnostics: dict[str, float] = {}
        self._last_time = 0.0
        #: The time at which the user's code ended the run, if that was before its own end.
        self.stopped_at: float | None = None

    def of(self, run: Run) -> "Integrator":
        """Return the integrator of another run from the same initial condition."""
        return Integrator(run, self._start, self._background)

    def source(self) -> State | None:
        """Return the state on top of which the case's [initial] table is applied, if any."""
        background = None if self._start else self._background()
        return background.state if background else self._start

    def go_on(self, level: Discretisation, saved: Checkpoint) -> Termination:
        """Integrate from a checkpoint to the end time, or with none until the regime is clear."""
        termination = None
        while not termination or termination.reason is Reason.MOVED:
            level, saved, source = self._prepared(
                level, termination.checkpoint if termination else saved
            )
            task = functools.partial(self._to_verdict, level, saved, source)
            termination = self.run.team.run(self._ranks_for(level, source), task)
        progress = termination.checkpoint.progress
        steps = progress.rows - progress.first_row
        when = amount(self.run.case, "time", progress.times[0])
        self.run.say(f"  {termination.reason} at t = {when}, after {steps} steps")
        return termination

    def _to_verdict(
        self, level: Discretisation, saved: Checkpoint, source: State | None, comm: MPI.Intracomm
    ) -> Termination:
        try:
            self._open(comm, level, saved, source)
            termination = self._steps_to_verdict()
        except SolveError as error:  # any other may have struck one rank alone
            traceback.clear_frames(error.__traceback__)
            self.close()
            raise
        self.close()
        return termination

    def _steps_to_verdict(self) -> Termination:
        try:
            termination = None
            if math.isinf(self.integration.end):
                termination = carried_out(self.integration, self._criteria.on_resuming())
            while not termination:
                termination = self.step() if self.is_running else self.finish()
        except Interrupted:
            self.integration.save()
            self.integration.write_state()
            raise
        return termination

    def begin(self, level: Discretisation, saved: Checkpoint) -> None:
        """Get ready for steps on all the ranks."""
        level, saved, source = self._prepared(level, saved)
        self._open(self.run.team.comm, level, saved, source)

    @property
    def time(self) -> float:
        """The time of the newest solution."""
        return self.integration.time if hasattr(self, "integration") else self._last_time

    @property
    def is_running(self) -> bool:
        """Whether the run has neither reached its end nor been stopped by the user's code."""
        is_stopped = self.callbacks and self.callbacks.is_stopped
        is_stopped = is_stopped or travel.has_arrived(self.integration)
        return self.integration.time < self.integration.end and not is_stopped

    def step(self, until: float = math.inf, is_judged: bool = True) -> Termination | None:
        """Make one time step, not beyond `until`, and all that follows from it.

        That is the callbacks, any change of mesh, and in a run with no end time that `is_judged`,
        the action of the termination criteria. It returns how the run has ended, if it has.
        """
        callbacks, termination = self.callbacks, None
        since, until = self.integration.time, min(until, self.integration.end)
        _keep_kind_of_step(self.integration)
        travel.step(self.integration, callbacks.next_time(since, until) if callbacks else until)
        overshoot, self.diagnostics = noted_overshoot(self.integration), self.integration.numbers
        if self._statistics:
            self._statistics.add(self.integration.time, self.integration.w, self.diagnostics)
        if callbacks:
            callbacks.call(self, since, self.integration.time)
        integration = self.integration  # a callback's edit may have replaced it
        if self.is_running and (level := better_level(integration, overshoot)):
            termination = moved(integration, level)
        elif self.is_running and is_judged and math.isinf(integration.end):
            termination = self._judged()
        if termination and termination.reason is Reason.MOVED and callbacks:
            del integration
            self.close()
            self.begin(termination.level, termination.checkpoint)
            return None
        if not termination:
            integration.save_if_due()
            interrupts.stop_if_asked(integration.model.comm, can_save=True)
            if integration.rows == integration.begun + _STARTING:
                self._pace.restart(integration.time)
            self.run.status(lambda: status(self.integration, self._criteria, self._pace))
        return termination

    def _judged(self) -> Termination | None:
        integration, criteria = self.integration, self._criteria
        last_edit = integration.notes.user.last_time
        if self.callbacks and self.callbacks.may_yet_edit(integration.time, last_edit):
            integration.record_edit()
            return carried_out(integration, criteria.step_limit.check(integration))
        return after_step(integration, criteria)

    def finish(self) -> Termination:
        """End the run with the verdict that its series allows. The present is its end time."""
        integration = self.integration
        integration.record_start()
        integration.record_edit()
        if (now := integration.time) < integration.end:
            self.stopped_at = None if travel.has_arrived(integration) else now
            self.run = integration.run = _ending_at(self.run, now)
            integration.progress = replace(integration.progress, first_row=0)
        return ended(integration, self._criteria.at_end())

    def close(self) -> None:
        """Free the present mesh, and all that was built on it."""
        if hasattr(self, "integration"):
            comm, mesh = self.integration.model.comm, self.integration.model.grid.mesh
            self._last_time = self.integration.time
            del self.integration, self._criteria, self._statistics
            garbage.free_all(comm, mesh)

    def _prepared(
        self, level: Discretisation, saved: Checkpoint
    ) -> tuple[Discretisation, Checkpoint, State | None]:
        """Return the mesh, the checkpoint and the state to go on from. Every rank takes part."""
        run, notes = self.run, Notes.read(saved.progress.notes)
        if notes.mesh.moving_to:
            level = checkpoint.level_of({"level": notes.mesh.moving_to})
        states = saved.states or ([self._start] if self._start else [])
        source = states[0] if states else None
        if not source and (background := self._background()):
            source = background.state
            notes.origin = background.origin if notes.origin is None else notes.origin
        if self.callbacks and run.geometry.cell_count(level) < 2 * run.team.comm.size:
            raise CaseError(f"{level} has too few cells for {run.team.comm.size} ranks. Use fewer.")
        run.team.first(lambda: self._rewind(saved.progress))
        when = amount(run.case, "time", saved.progress.times[0])
        run.say(f"Time integration on {level} from t = {when}")
        return level, Checkpoint(states, replace(saved.progress, notes=notes.stored())), source

    def _ranks_for(self, level: Discretisation, source: State | None) -> int:
        if self.callbacks:
            return self.run.team.comm.size
        return max(self.run.ranks_for(level), source.holders if source else 1)

    def _open(
        self, comm: MPI.Intracomm, level: Discretisation, saved: Checkpoint, source: State | None
    ) -> None:
        interrupts.stop_if_asked(comm)
        self.take_up(self.built(comm, level, saved, source))
        self._pace = Pace()
        if self._statistics and not self.integration.rows:
            self._statistics.add(self.time, self.integration.w, self.integration.measured())
        if self.callbacks and not self.diagnostics:
            self.diagnostics = self.integration.measured()
            if not (self.integration.rows or self.integration.notes.user.edits):
                self.callbacks.call(self, None, 0.0)

    def built(
        self, comm: MPI.Intracomm, level: Discretisation, saved: Checkpoint, source: State | None
    ) -> Integration:
        """Build the model of a checkpoint's run, with any updated settings, and its integration."""
        notes = Notes.read(saved.progress.notes)
        run, origin = notes.user.applied_to(self.run), notes.origin or Origin()
        validate(model := Model(continued(run.case, origin), level, comm))
        model.age = origin.get("ages", {}).get(DECAY, 0.0)
        values = [model.layout.vector(state) for state in saved.states]
        values = values or [initial_vector(model, source, origin.get("keeps_core", False))]
        return Integration(run, model, values, saved.progress, source, bool(self.callbacks))

    def take_up(self, integration: Integration) -> None:
        """Go on with this integration, in the place of any other."""
        self.close()
        self.run, self.integration = integration.run, integration
        self._criteria = Criteria(integration)
        self._statistics = self.run.statistics(integration.model)

    def _rewind(self, progress: Progress) -> None:
        """Drop the output that came after a checkpoint, or on a restart, all of it."""
        if folder := self.run.folder:
            if not progress.rows:
                checkpoint.discard(folder)
            keep_snapshots(folder, progress.snapshots)
            rewind_statistics(self.run.case, folder, progress.times[0] if progress.rows else None)
        self.run.series.rewind(progress.rows)


def _keep_kind_of_step(integration: Integration) -> None:
    """Note when the steps change their kind, or change it when the run that is being checked did.

    The two kinds err differently, so only like steps show how the error falls with their length.
    """
    stepper, led, own = integration.stepper, integration.run.switches, integration.notes.steps
    if led is not None:
        stepper.follow(bisect.bisect_right(led, integration.time) % 2 == 1)
    elif stepper.is_split != len(own.switches) % 2:
        own.switches.append(integration.time)


def _ending_at(run: Run, time: float) -> Run:
    """Return the run whose end time this is, so that a second mesh is taken just as far."""
    settings: dict[str, Any] = {"study.kind": "transient", "study.end_time": time}
    if not time:
        settings = {"study.mesh_error": False}
    if (start := run.case["study.average_from"]) is not None and start >= time:
        run.warn("The run was stopped before study.average_from, which therefore had no effect.")
        settings["study.average_from"] = None
    return run.with_case(overridden(run.case, "the stop", settings))


def at_time_0(
    search: float | None = None,
    *,
    least: float | None = None,
    coarser: Record | None = None,
    origin: Origin | None = None,
    sought: bool = False,
    refinements: int = 0,
    crowdings: int = 0,
) -> Checkpoint:
    """Return what a run from the initial condition goes on from.

    `search` is the step tolerance of a run that only looks for the regime. notes.py has the rest.
    """
    notes = Notes(origin=origin)
    notes.mesh.least, notes.mesh.coarser, notes.cycles.sought = least, coarser, sought
    notes.mesh.refinements, notes.mesh.crowdings = refinements, crowdings
    return Checkpoint([], Progress([0.0], search=search, notes=notes.stored()))


def on_new_mesh(
    saved: Checkpoint,
    search: float | None = None,
    *,
    least: float | None = None,
    coarser: Record | None = None,
    chaos: bool = False,
    crept: bool = False,
    left: list[dict[str, float]] | None = None,
    refined_by: int = 0,
) -> Checkpoint:
    """Return a checkpoint's newest state, to begin another integration whose rows follow its."""
    old, notes = saved.progress, Notes.read(saved.progress.notes).lasting()
    notes.mesh.least, notes.mesh.coarser = least, coarser
    notes.mesh.refinements += refined_by
    notes.regime.chaos, notes.regime.crept = chaos, crept
    notes.unstable.left = notes.unstable.left if left is None else left
    progress = Progress(old.times[:1], rows=old.rows, first_row=old.rows, snapshots=old.snapshots)
    return Checkpoint(saved.states[:1], replace(progress, search=search, notes=notes.stored()))
