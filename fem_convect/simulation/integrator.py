"""Marches of one run, each taken from mesh to mesh as its flow asks."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from fem_convect.initial_conditions.initial_state import initial_vector
from fem_convect.mesh.geometry import Discretisation
from fem_convect.model.model import Model
from fem_convect.model.state import State
from fem_convect.output import checkpoint
from fem_convect.output.checkpoint import Checkpoint, Progress
from fem_convect.output.xdmf_text import keep_snapshots
from fem_convect.runs.run import Run
from fem_convect.simulation.integration import Integration
from fem_convect.simulation.origin import DECAY, Origin, Start, continued
from fem_convect.simulation.termination import Reason, Termination
from fem_convect.simulation.time_loop import integrate

# The notes that outlast a march.
_LASTING = ("left", "passed", "flow", "bounds", "lidded", "split_steps", "moves", "masses", "kept")


class Integrator:
    """Time 0 is `start`, or else the case's [initial] table on top of the `background`."""

    def __init__(
        self, run: Run, start: State | None, background: Callable[[], Start | None]
    ) -> None:
        self.run, self._start, self._background = run, start, background

    def of(self, run: Run) -> "Integrator":
        """That of another run from the same start."""
        return Integrator(run, self._start, self._background)

    def go_on(self, level: Discretisation, saved: Checkpoint) -> Termination:
        """March from a checkpoint to a verdict."""
        termination = self._on(level, saved)
        while termination.reason is Reason.MOVED:
            termination = self._on(level, termination.checkpoint)
        progress = termination.checkpoint.progress
        steps = progress.rows - progress.first_row
        self.run.say(f"  {termination.reason} at t = {progress.times[0]:.5g}, after {steps} steps")
        return termination

    def _on(self, level: Discretisation, saved: Checkpoint) -> Termination:
        run, progress = self.run, saved.progress
        if moving_to := progress.notes.get("moving_to"):
            level = checkpoint.level_of({"level": moving_to})
        states = saved.states or ([self._start] if self._start else [])
        source = states[0] if states else None
        if not source and (background := self._background()):
            source = background.state
            progress = replace(progress, notes={"origin": background.origin} | progress.notes)
        origin: Origin = progress.notes.get("origin", {})

        def task(model: Model) -> Termination:
            model.age = origin.get("ages", {}).get(DECAY, 0.0)
            values = [model.layout.vector(state) for state in states]
            values = values or [initial_vector(model, source, origin.get("keeps_core", False))]
            return integrate(Integration(run, model, values, progress, source))

        run.team.first(lambda: self._rewind(progress))
        run.say(f"Marching on {level} from t = {progress.times[0]:.5g}")
        return replace(run, case=continued(run.case, origin)).on(level, task, source)

    def _rewind(self, progress: Progress) -> None:
        """Drop the output that came after a checkpoint, or on a restart, all of it."""
        if folder := self.run.folder:
            if not progress.rows:
                checkpoint.discard(folder)
            keep_snapshots(folder, progress.snapshots)
        self.run.series.rewind(progress.rows)


def at_time_0(search: float | None = None, **notes: Any) -> Checkpoint:
    """What a march from the start goes on from."""
    return Checkpoint([], Progress([0.0], search=search, notes=notes))


def on_new_mesh(saved: Checkpoint, search: float | None = None, **notes: Any) -> Checkpoint:
    """The newest state alone, to begin another march whose rows follow those so far."""
    old = saved.progress
    kept = {key: value for key, value in old.notes.items() if key in _LASTING}
    progress = Progress(old.times[:1], rows=old.rows, first_row=old.rows, snapshots=old.snapshots)
    return Checkpoint(saved.states[:1], replace(progress, search=search, notes=kept | notes))
