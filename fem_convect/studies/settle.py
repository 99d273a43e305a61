"""The steady and transient studies: where does this start lead?"""

import functools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from fem_convect.case import load
from fem_convect.diagnostics.numbers import unlike
from fem_convect.errors import CaseError, SolveError
from fem_convect.model.geometry import Level
from fem_convect.model.initial import initial_vector
from fem_convect.model.model import Model
from fem_convect.model.state import State
from fem_convect.output import checkpoint
from fem_convect.output.checkpoint import Checkpoint, Progress
from fem_convect.output.xdmf import keep_snapshots
from fem_convect.studies.confirming import confirmed
from fem_convect.studies.ladder import Ladder
from fem_convect.studies.march import CAREFUL_SEARCH, QUICK_SEARCH, Ending, March
from fem_convect.studies.refinement import Refinement
from fem_convect.studies.run import Outcome, Run, Summary
from fem_convect.studies.stages import Stage, noted, stored
from fem_convect.studies.unsteady import unsteady_summary


def background_of(run: Run) -> State | None:
    """The state that `initial.start` names: read from a result folder, or solved for."""
    if (start := run.case["initial.start"]) is None:
        return None
    if Path(start).is_dir():
        if not (saved := stored(run, Path(start))):
            raise CaseError(f"initial.start: {start} holds no checkpoint.")
        return saved.states[0]
    run.say(f"Solving {start}, which gives the start")
    other = load(start)
    if other["study.end_time"] is None and other["mesh.tolerance"] < 1e-3:
        other = other.with_settings({"mesh.tolerance": 1e-3})  # a start needs no more
    return settled_in(Stage.of(run, "start", other.to_toml(), other)).state


def settled_in(stage: Stage, start: State | None = None) -> Outcome:
    """What a stage's case leads to. However often the study is resumed, it is found once."""
    if (kept := stage.kept()) and "summary" in kept.progress.notes:
        return Outcome(kept.progress.notes["summary"], kept.states[0])
    outcome = Settling(stage, start, kept).outcome()
    stage.keep(noted([outcome.state], summary=outcome.summary))
    return outcome


class Settling:
    """Starts from the case's [initial] table, or from `start` in its place, or resumes."""

    def __init__(self, run: Run, start: State | None = None, resumed: Checkpoint | None = None):
        self._run, self._start, self._resumed, self._ladder = run, start, resumed, Ladder(run)
        self._tried: list[str] = []

    def outcome(self) -> Outcome:
        """Find the regime on coarse meshes, then measure it on fine ones."""
        case, resumed, failed = self._run.case, self._resumed, None
        if resumed and not case["study.end_time"] and "rungs" in resumed.progress.notes:
            refinement = Refinement(self._run, resumed)
            try:
                return self._refined(refinement)
            except SolveError as error:
                failed = refinement.marched
                self._note(f"from the march on {failed}, {error}")
        if resumed and not resumed.progress.preliminary and not resumed.progress.solved:
            return self._accurately(resumed.states[0].level, resumed)
        if case["study.end_time"] or not case["study.coarse_start"]:
            return self._accurately(
                self._ladder.time_dependent(), resumed and _on_new_mesh(resumed)
            )
        for ending in self._searches(failed):
            level = ending.checkpoint.states[0].level
            if ending.reason != "steady":
                finer = self._ladder.time_dependent(level)
                return self._accurately(finer, _on_new_mesh(ending.checkpoint), ending)
            try:
                return self._refined(Refinement.after(self._run, ending))
            except SolveError as error:
                self._note(f"from the march on {level}, {error}")
        return self._accurately(self._ladder.time_dependent(self._ladder.marching()[-1]), None)

    def _searches(self, failed: Level | None) -> Iterator[Ending]:
        """Marches from the start on ever finer meshes. Near a divide, two in a row must agree."""
        levels, resumed, before = self._ladder.marching(), self._resumed, None
        levels = [level for level in levels if not failed or level.fineness > failed.fineness]
        if resumed and resumed.states[0].level in levels and not resumed.progress.solved:
            levels = levels[levels.index(resumed.states[0].level) :]
        else:
            resumed = None
        for level in levels:
            try:
                search = CAREFUL_SEARCH if before else QUICK_SEARCH
                ending = self._march(level, resumed if level == levels[0] else None, search)
            except SolveError as error:
                self._note(f"in the march on {level}, {error}")
                continue
            if ending.reason == "too coarse":
                self._note(f"on {level}, temperature left its bounds")
                continue
            doubtful = ending.lingered or ending.reason == "periodic"
            if not doubtful or level == levels[-1] or (before and _alike(before, ending)):
                yield ending
            before = ending

    def _accurately(
        self, level: Level, start: Checkpoint | None, search: Ending | None = None
    ) -> Outcome:
        try:
            ending = self._march(level, start)
            if ending.reason == "needs SUPG":
                ending = self._march(replace(level, stabilised=True), ending.checkpoint)
            if ending.checkpoint.progress.solved:
                return self._refined(Refinement.after(self._run, ending))
        except SolveError as error:
            tried = "".join(f"\n  Tried before: {attempt}." for attempt in self._tried)
            raise SolveError(f"{error}. A finer mesh may help.{tried}") from None
        run, state = self._run, ending.checkpoint.states[0]
        summary = run.team.first(lambda: unsteady_summary(run, ending, search))
        if ending.spectrum and ending.numbers:
            spectra = {state.level: ending.spectrum}
            summary["confirmed"] = confirmed(run, spectra, state, ending.numbers)
        return Outcome(summary | _pushes(run, ending.checkpoint.progress), state)

    def _refined(self, refinement: Refinement) -> Outcome:
        outcome = refinement.outcome()
        pushes = _pushes(self._run, refinement.progress, refinement.marched)
        return replace(outcome, summary=outcome.summary | pushes)

    def _march(self, level: Level, start: Checkpoint | None, search: float | None = None) -> Ending:
        run = self._run
        progress = start.progress if start else Progress([0.0], search=search)
        source = start.states[0] if start else self._start or self._background

        def task(model: Model) -> Ending:
            if start:
                values = [model.layout.vector(state) for state in start.states]
            elif self._start:
                values = [model.layout.vector(self._start)]
            else:
                values = [initial_vector(model, source)]
            return March(run, model, values, progress).until_done()

        run.team.first(lambda: self._rewind(progress))
        run.say(f"Marching on {level} from t = {progress.times[0]:.5g}")
        ending = run.on(level, task, source)
        progress = ending.checkpoint.progress
        steps = progress.rows - progress.first_row
        run.say(f"  {ending.reason} at t = {progress.times[0]:.5g}, after {steps} steps")
        return ending

    def _rewind(self, progress: Progress) -> None:
        """Drop the output that came after a checkpoint, or on a restart, all of it."""
        if folder := self._run.folder:
            if not progress.rows:
                checkpoint.discard(folder)
            keep_snapshots(folder, progress.snapshots)
        self._run.series.rewind(progress.rows)

    @functools.cached_property
    def _background(self) -> State | None:
        return background_of(self._run)

    def _note(self, attempt: str) -> None:
        self._tried.append(attempt)
        self._run.say(f"  Starting again on a finer mesh: {attempt}")


def _pushes(run: Run, progress: Progress, steady_on: Level | None = None) -> Summary:
    """Say what the march was pushed off, but for an oscillation that a finer mesh found dead."""
    if progress.notes.get("cycles_left"):
        run.warn(
            "The start leads to what seems an unstable cycle. "
            "The result is where a small push to that cycle leads."
        )
    for left in progress.notes.get("left", ()):
        if steady_on and left["frequency"] and left["fineness"] < steady_on.fineness:
            continue
        run.warn(
            f"The start leads to an unstable steady state (growth rate {left['growth_rate']:.4g}). "
            "The result is where a small push along that state's fastest mode leads."
        )
        return {"unstable_state": {key: left[key] for key in ("growth_rate", "frequency")}}
    passed = None if steady_on else progress.notes.get("passed")
    return {"unstable_state": passed} if passed else {}


def _on_new_mesh(saved: Checkpoint) -> Checkpoint:
    """The newest state alone, to begin an accurate march whose rows follow those so far."""
    old = saved.progress
    notes = {key: value for key, value in old.notes.items() if key in ("left", "passed")}
    progress = Progress(old.times[:1], rows=old.rows, first_row=old.rows, snapshots=old.snapshots)
    return Checkpoint(saved.states[:1], replace(progress, notes=notes))


def _alike(one: Ending, other: Ending) -> bool:
    if one.numbers and other.numbers:
        return not unlike(one.numbers, other.numbers, 0.05)
    return one.reason == other.reason
