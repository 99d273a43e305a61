"""Where an initial condition leads: searches on coarse meshes, then an accurate run or Newton."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from fem_convect.case import load, settings_of
from fem_convect.case.case import overridden
from fem_convect.convergence.time_dependent_errors import Record, history_errors
from fem_convect.diagnostics.state_diagnostics import unlike
from fem_convect.errors import CaseError, SolveError, UnfitStateError
from fem_convect.final_states.brittle_caveats import with_brittle_caveats
from fem_convect.final_states.companion_runs import Evidence, is_affordable
from fem_convect.final_states.jump_paths import crowding
from fem_convect.final_states.pattern_name import with_pattern
from fem_convect.final_states.steady_state import Refinement
from fem_convect.final_states.thin_layers import with_property_errors
from fem_convect.final_states.time_dependent import (
    assessed,
    should_refine,
    tolerance_of,
    unsteady_summary,
)
from fem_convect.material.ramps import Ramp
from fem_convect.mesh.geometry import Discretisation
from fem_convect.model.state import State
from fem_convect.output.checkpoint import Checkpoint
from fem_convect.post.amounts import amount
from fem_convect.runs.mesh_sequence import RATIO, MeshSequence
from fem_convect.runs.run import Outcome, Run, Summary
from fem_convect.runs.stages import Stage, cached, noted, stored
from fem_convect.simulation.callbacks import Callbacks
from fem_convect.simulation.criteria.time_dependence import FAINT, TooCoarse
from fem_convect.simulation.integration import CAREFUL_SEARCH, QUICK_SEARCH
from fem_convect.simulation.integrator import Integrator, at_time_0, on_new_mesh
from fem_convect.simulation.mesh_choice import (
    SCALE,
    Fit,
    Flow,
    expected,
    finer_than,
    first_level,
    scaled,
)
from fem_convect.simulation.notes import Notes
from fem_convect.simulation.origin import Start, origin_of
from fem_convect.simulation.series_summary import recorded
from fem_convect.simulation.stability_check import with_stability
from fem_convect.simulation.termination import Reason, Termination
from fem_convect.simulation.tracer_paths import trace_final_state

_BEYOND_A_SEARCH = ("time.step", "time.courant", "diagnostics.probes")
# Two searches have reached the same steady state if its diagnostics differ by no more than this.
_ALIKE = 0.05
_ALONE = (
    "The state was reached on {} alone, by a path that a small error could have diverted. "
    "mesh.coarsest = {} checks that this start leads to it."
)


def background_of(run: Run) -> Start | None:
    """Return the state that `initial.start` names: read from a result folder, or solved for."""
    if (start := run.case["initial.start"]) is None:
        return None
    if Path(start).is_dir():
        if not (saved := stored(run, Path(start))):
            raise CaseError(f"initial.start: {start} holds no checkpoint.")
        ages = (Notes.read(saved.progress.notes).origin or {}).get("ages", {})
        origin = origin_of(run.case, saved.settings, saved.progress.times[0], ages)
        return Start(saved.states[0], origin)
    run.say(f"Solving {start}, which gives the start")
    other = load(start)
    if other["study.end_time"] is None and other["mesh.tolerance"] < 1e-3:
        other = other.with_settings({"mesh.tolerance": 1e-3})  # a start needs no more
    found = settled_in(Stage.of(run, "start", other.to_toml(), other))
    duration, ages = found.summary.get("time", 0.0), found.summary.get("ages", {})
    return Start(found.state, origin_of(run.case, other.to_toml(), duration, ages))


def settled_in(stage: Stage, start: State | None = None) -> Outcome:
    """Return what a stage's case leads to. However often the study is resumed, it is found once."""

    def work() -> Checkpoint:
        outcome = Settling(stage, start, stage.kept()).outcome()
        return noted([outcome.state], summary=outcome.summary)

    found = cached(stage, work, finished="summary")
    return Outcome(found.progress.notes["summary"], found.states[0])


def one_state(run: Run, start: State | None = None, callbacks: Callbacks | None = None) -> Outcome:
    """Return what the case of a run with a folder leads to, going on from any checkpoint there."""
    settling = Settling.of(run, start, callbacks)
    return settling.with_warnings(settling.outcome())


class Settling:
    """Begins with the case's [initial] table, or with `start` in its place, or resumes."""

    def __init__(
        self,
        run: Run,
        start: State | None = None,
        resumed: Checkpoint | None = None,
        callbacks: Callbacks | None = None,
    ) -> None:
        notes = Notes.read(resumed.progress.notes if resumed else {})
        self._edits, refined = notes.user, run.with_coarsening(SCALE**-notes.mesh.refinements)
        self._resumed, self._mesh_sequence = resumed, MeshSequence(run)
        if resumed and notes.mesh.crowdings:
            refined = refined.with_ramps(resumed.states[0].level.ramps)
        background = functools.cache(lambda: background_of(run))
        self.integrator = Integrator(self._edits.applied_to(refined), start, background, callbacks)
        self._tried: list[str] = []
        self._has_stepped_back = False

    @staticmethod
    def of(run: Run, start: State | None = None, callbacks: Callbacks | None = None) -> "Settling":
        """Return one that goes on from the checkpoint in the run's folder, if there is one."""
        return Settling(run, start, stored(run, run.folder) if run.folder else None, callbacks)

    @property
    def _run(self) -> Run:
        """The run, with any settings that a user's code has updated."""
        return self.integrator.run

    def outcome(self) -> Outcome:
        """Find the regime on coarse meshes, then measure it on fine ones.

        Where the path matters, as it does to an end time or a user's code, there is no search.
        """
        case, resumed, failed = self._run.case, self._resumed, None
        if resumed and not case["study.end_time"] and "rungs" in resumed.progress.notes:
            refinement = Refinement(self._run, resumed)
            try:
                return self._refined(refinement)
            except SolveError as error:
                failed = refinement.first_mesh
                self._note(f"from the time integration on {failed}, {error}")
        is_one_path = case["study.end_time"] or self.integrator.callbacks or self._edits.edits
        if self._is_accurate(resumed) or is_one_path or not case["study.coarse_start"]:
            return self._accurately(*self.accurate_start())
        for termination in self._searches(failed):
            if termination.reason is not Reason.STEADY:
                return self._accurately(*self._after(termination))
            if self._shows_path:
                return self._along_path(termination)
            try:
                return self._refined(Refinement.after(self._run, termination))
            except SolveError as error:
                self._note(f"from the time integration on {termination.level}, {error}")
        least = self._least_above(self._search_levels()[-1], self._mesh_sequence.usual)
        level = Fit(self._run, least).level(expected(case))
        return self._accurately(level, at_time_0(least=least))

    @property
    def _shows_path(self) -> bool:
        """Whether the user has asked for the way to the final state, and not for that alone."""
        return self._run.case["study.kind"] == "transient" and not isinstance(self._run, Stage)

    def _along_path(self, search: Termination) -> Outcome:
        """Make the way to a steady state again on an accurate mesh. The search gives its errors."""
        run, least = self._run, max(self._mesh_sequence.usual, search.level.fineness)
        rough = run.team.first(lambda: run.series.columns(0))
        level = Fit(run, least).level(expected(run.case))
        outcome = self._accurately(level, at_time_0(least=least))
        history: Summary = {"accurate_from": 0.0}
        # Runs that were perturbed off an unstable state left it at different times.
        if level.refines(search.level) and "unstable_state" not in outcome.summary:
            own = run.team.first(lambda: run.series.columns(0))
            history["errors"] = history_errors([search.level, level], rough, own)
        return replace(outcome, summary=outcome.summary | {"history": history})

    @staticmethod
    def _is_accurate(saved: Checkpoint | None) -> bool:
        return bool(saved and not saved.progress.preliminary and not saved.progress.solved)

    def accurate_start(self) -> tuple[Discretisation, Checkpoint]:
        """Return where an accurate run begins that no search has come before."""
        resumed, least = self._resumed, self._mesh_sequence.usual
        if resumed and self._is_accurate(resumed):
            return resumed.states[0].level, resumed
        start = on_new_mesh(resumed, least=least) if resumed else at_time_0(least=least)
        return first_level(self._run), start

    def reported(self, termination: Termination) -> Outcome:
        """Return the outcome of a run that a user's code has stepped to its end."""
        return self.with_warnings(self._summarised(termination))

    def with_warnings(self, outcome: Outcome) -> Outcome:
        """Add to the outcome of the run that is reported what its errors and warnings lack."""
        run = self._run
        summary = with_property_errors(run, outcome.summary, outcome.state, tolerance_of(run))
        summary = with_pattern(run, summary, outcome.state)
        summary = with_brittle_caveats(run, summary, outcome.state)
        trace_final_state(run, summary["regime"], outcome.state)
        if "growth_rate" in summary and settings_of(run.case).domain.is_wedge:
            run.warn("Stable within the wedge's mirror symmetry only: the whole domain may not be.")
        is_open = not run.given_case["study.end_time"]
        if run.case["study.sensitivities"] and is_open and "growth_rate" not in summary:
            run.warn("There are no sensitivities, since the start does not lead to a steady state.")
        return Outcome(summary, outcome.state)

    def _search_levels(self) -> list[Discretisation]:
        run, first = self._run, self._mesh_sequence.for_searches()[0]
        if first.resolution and not run.case["mesh.coarsest"]:
            first = Fit(run, first.fineness, is_search=True).level(expected(run.case))
        return self._mesh_sequence.for_searches(first)

    def _searches(self, failed: Discretisation | None) -> Iterator[Termination]:
        """Yield searches from time 0 on ever finer meshes. Near a divide, two must agree."""
        levels, resumed, before = self._search_levels(), self._resumed, None
        reached, record = failed.fineness if failed else 0, None
        if resumed and resumed.progress.preliminary and not resumed.progress.solved:
            level = resumed.states[0].level
            levels = [level, *(each for each in levels if each.fineness > level.fineness)]
        else:
            resumed = None
        for level in levels:
            if level.fineness <= reached:
                continue
            search = CAREFUL_SEARCH if before else QUICK_SEARCH
            fresh = at_time_0(search, least=level.resolution and level.fineness, coarser=record)
            try:
                start = resumed if resumed and level == levels[0] else fresh
                termination = self.integrator.go_on(level, start)
            except SolveError as error:
                # One coarse mesh may overshoot a property's range, but a second is believed.
                if isinstance(error, UnfitStateError) and level != levels[0]:
                    raise
                self._note(f"in the time integration on {level}, {error}")
                continue
            reached, record = termination.level.fineness, self._record(termination)
            doubtful = (
                termination.lingered or termination.reason is Reason.PERIODIC or _is_faint(record)
            )
            # A resumed search knows of the one before it by its record alone.
            coarser = termination.notes.mesh.coarser or {}
            agrees = (
                _alike(before, termination)
                if before
                else coarser.get("regime") == termination.reason
            )
            finer = next((each for each in levels if each.fineness > reached), None)
            if not doubtful or not finer or agrees:
                yield termination
            elif self._run.is_costly(finer):
                doubt = _ALONE.format(termination.level, finer.resolution)
                yield replace(termination, doubt=doubt) if termination.lingered else termination
            before = termination

    def _record(self, search: Termination) -> Record | None:
        """Return what a finer run is to know of a search, while the series still holds its rows."""
        run, survived = self._run, search.notes.cycles.survived
        if not search.regime:
            return None
        return run.team.first(lambda: recorded(run, search)) | {"survived": survived}

    def _least_above(self, searched: Discretisation, least: float) -> float:
        """Return node spacings that are at least those of the next finer mesh, if there is one."""
        if least >= TooCoarse.near_enough * searched.fineness:
            return least
        finer = next(self._mesh_sequence.above(searched), None)
        return min(finer.fineness, RATIO * searched.fineness) if finer else searched.fineness

    def _after(self, search: Termination) -> tuple[Discretisation, Checkpoint]:
        """Return where the accurate run of a state that changes in time begins."""
        mesh_sequence, notes = self._mesh_sequence, search.notes
        case, is_irregular = self._run.case, search.reason is Reason.IRREGULAR
        has_crept = notes.regime.creeping
        least = mesh_sequence.irregular if is_irregular or has_crept else mesh_sequence.usual
        fit = Fit(self._run, least, is_lidded=notes.mesh.lidded)
        flow = Flow(*notes.steps.flow or expected(case))
        if is_irregular and fit.level(flow).fineness <= search.level.fineness:
            # The search's mesh will do. So will its samples, unless the user asked for more.
            saved = on_new_mesh(search.checkpoint, least=search.level.fineness, chaos=True)
            if case["time.loosen"] and not any(case[key] for key in _BEYOND_A_SEARCH):
                first_row = search.checkpoint.progress.first_row
                saved = replace(saved, progress=replace(saved.progress, first_row=first_row))
            return search.level, saved
        fit = replace(fit, least=self._least_above(search.level, least))
        coarser = self._record(search)
        return fit.level(flow), on_new_mesh(
            search.checkpoint, least=fit.least, coarser=coarser, chaos=is_irregular, crept=has_crept
        )

    def _accurately(
        self, level: Discretisation, start: Checkpoint, before: Evidence | None = None
    ) -> Outcome:
        try:
            termination = self.integrator.go_on(level, start)
            if termination.checkpoint.progress.solved:
                return self._refined(Refinement.after(self._run, termination))
        except UnfitStateError:
            raise
        except SolveError as error:
            mesh = Notes.read(start.progress.notes).mesh
            if mesh.refinements or mesh.crowdings:
                self._run.warn(f"A run on {level} failed, so a coarser one is reported: {error}.")
                return self._again_coarser(level, start)
            tried = "".join(f"\n  Tried before: {attempt}." for attempt in self._tried)
            raise SolveError(f"{error}. A finer mesh may help.{tried}") from None
        return self._summarised(termination, before)

    def _again_finer(self, termination: Termination, found: Evidence | None) -> Outcome:
        """Run with finer cells and steps: from time 0 or, with no end time, from the last state."""
        run, notes, count = self._run, termination.notes, termination.notes.mesh.refinements + 1
        self.integrator.run = run.with_coarsening(SCALE**-count)
        if run.case["study.end_time"]:
            return self._from_time_0(notes, count, notes.mesh.crowdings, found)
        start = on_new_mesh(
            termination.checkpoint,
            least=notes.mesh.least,
            coarser=self._record(termination),
            chaos=termination.reason is Reason.IRREGULAR,
            refined_by=1,
        )
        return self._accurately(finer_than(run, termination.level), start)

    def _again_coarser(self, failed: Discretisation, start: Checkpoint) -> Outcome:
        """Go back to the meshes that a run was refined from, and refine no more.

        The finer run has written over the files of the coarser, which is therefore made again.
        """
        run, notes, self._has_stepped_back = self._run, Notes.read(start.progress.notes), True
        run.say(f"  The run on {failed} failed, so the one before it is made again")
        if not (count := notes.mesh.refinements):
            self.integrator.run = run.with_ramps(())
            return self._from_time_0(notes, 0, 0)
        self.integrator.run = run.with_coarsening(SCALE ** (1 - count))
        if run.case["study.end_time"]:
            return self._from_time_0(notes, count - 1, notes.mesh.crowdings)
        start = on_new_mesh(start, least=notes.mesh.least, chaos=notes.regime.chaos, refined_by=-1)
        return self._accurately(scaled(run.with_coarsening(SCALE), failed), start)

    def _from_time_0(
        self, notes: Notes, refinements: int, crowdings: int, found: Evidence | None = None
    ) -> Outcome:
        least = self._mesh_sequence.usual
        start = at_time_0(
            least=least, origin=notes.origin, refinements=refinements, crowdings=crowdings
        )
        return self._accurately(first_level(self._run), start, found)

    def _crowding(self, termination: Termination) -> tuple[Ramp, ...]:
        """Return where a run is to crowd its cells, if it may be made again for a jump's sake."""
        run = self._run
        if isinstance(run, Stage) or not run.case["study.mesh_error"]:
            return ()
        if not is_affordable(run, termination, termination.level):
            return ()
        return crowding(self.integrator, termination, tolerance_of(run))

    def _summarised(self, termination: Termination, before: Evidence | None = None) -> Outcome:
        """Return the outcome of a run that ended on a solution of its time steps, or that of a
        finer one if its errors are too large. A user's code is never called for a second run."""
        run, notes, state = self._run, termination.notes, termination.checkpoint.states[0]
        stopped_at = self.integrator.stopped_at
        was_perturbed = notes.unstable.left or notes.cycles.cycles_left or notes.cycles.hastened
        if is_diverted := stopped_at is not None and was_perturbed:
            run.warn("The mesh's error is not known, since the run was perturbed on its way.")
        if notes.user.edits or is_diverted:  # a second mesh could not follow the same path
            run = run.with_case(overridden(run.case, "an edit", {"study.mesh_error": False}))
        may_repeat = not (self.integrator.callbacks or notes.user.edits or self._has_stepped_back)
        if may_repeat and (ramps := self._crowding(termination)):
            run.say("  A property jumps within the cells, so the run is made with more cells there")
            self.integrator.run = run.with_ramps(ramps)
            return self._from_time_0(notes, notes.mesh.refinements, notes.mesh.crowdings + 1)
        assessment = assessed(self.integrator.of(run), termination, before)
        if may_repeat and should_refine(run, assessment):
            run.say("  The error is above the tolerance, so the run is refined")
            return self._again_finer(termination, assessment.evidence)
        summary = unsteady_summary(run, assessment)
        if termination.spectrum and termination.numbers:
            summary = with_stability(run, summary, state, termination.spectrum, termination.numbers)
        summary |= _perturbations(run, notes) | notes.user.reported(run, is_solved=False)
        is_own = run.folder and not isinstance(run, Stage)
        if is_own and run.case["study.sensitivities"] and run.given_case["study.end_time"]:
            from fem_convect.final_states.final_sensitivities import final_sensitivities

            summary |= final_sensitivities(self.integrator, termination, summary)
        return Outcome(summary | ({} if stopped_at is None else {"stopped_at": stopped_at}), state)

    def _refined(self, refinement: Refinement) -> Outcome:
        outcome, run = refinement.outcome(), self._run
        if doubt := refinement.progress.notes.get("doubt"):
            run.warn(doubt)
        notes = Notes.read(refinement.progress.notes)
        more = _perturbations(run, notes, refinement.first_mesh) | notes.user.reported(run, True)
        more["history"] = {"accurate_from": None if refinement.progress.preliminary else 0.0}
        return replace(outcome, summary=outcome.summary | more)

    def _note(self, attempt: str) -> None:
        self._tried.append(attempt)
        self._run.say(f"  Starting again on a finer mesh: {attempt}")


def _perturbations(run: Run, notes: Notes, steady_on: Discretisation | None = None) -> Summary:
    """Say what the run was perturbed off, but for an oscillation that a finer mesh found dead."""
    if notes.cycles.cycles_left:
        run.warn(
            "The start leads to what seems an unstable cycle. "
            "The result is where a small perturbation of that cycle leads."
        )
    for left in notes.unstable.left:
        if steady_on and left["frequency"] and left["fineness"] < steady_on.fineness:
            continue
        rate = amount(run.case, "growth_rate", left["growth_rate"], 4)
        run.warn(
            f"The start leads to an unstable steady state (growth rate {rate}). "
            "The result is where a small perturbation along that state's fastest mode leads."
        )
        return {"unstable_state": {key: left[key] for key in ("growth_rate", "frequency")}}
    passed = None if steady_on else notes.unstable.passed
    return {"unstable_state": passed} if passed else {}


def _is_faint(record: Record | None) -> bool:
    """Whether an irregular flow swings so little that its mesh alone could be the cause."""
    if not record or record["regime"] != Reason.IRREGULAR:
        return False
    low, high = (record["numbers"][f"{end}.rms_velocity"] for end in ("minimum", "maximum"))
    return bool(high - low < FAINT * high)


def _alike(one: Termination, other: Termination) -> bool:
    if one.numbers and other.numbers:
        return not unlike(one.numbers, other.numbers, _ALIKE)
    return one.reason == other.reason
