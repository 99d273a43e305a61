"""Where a start leads: searches on coarse meshes, then an accurate march or Newton's method."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from fem_convect.case import load, settings_of
from fem_convect.convergence.time_dependent_errors import Record
from fem_convect.diagnostics.numbers import unlike
from fem_convect.errors import CaseError, SolveError
from fem_convect.final_states.steady_state import Refinement
from fem_convect.final_states.thin_layers import with_property_errors
from fem_convect.final_states.time_dependent import unsteady_summary
from fem_convect.mesh.geometry import Discretisation
from fem_convect.model.state import State
from fem_convect.output.checkpoint import Checkpoint, Progress
from fem_convect.runs.mesh_sequence import RATIO, MeshSequence
from fem_convect.runs.run import Outcome, Run, Summary
from fem_convect.runs.stages import Stage, noted, stored
from fem_convect.simulation.integration import CAREFUL_SEARCH, QUICK_SEARCH
from fem_convect.simulation.integrator import Integrator, at_time_0, on_new_mesh
from fem_convect.simulation.mesh_choice import Fit, Flow, expected, first_level
from fem_convect.simulation.origin import Start, origin_of
from fem_convect.simulation.series_summary import recorded
from fem_convect.simulation.stability_check import confirmed
from fem_convect.simulation.termination import Reason, Termination
from fem_convect.simulation.termination_criteria import FAINT

_BEYOND_A_SEARCH = ("time.step", "time.courant", "diagnostics.probes")
_ALONE = (
    "The state was reached on {} alone, by a path that a small error could have diverted. "
    "mesh.coarsest = {} checks that this start leads to it."
)


def background_of(run: Run) -> Start | None:
    """The state that `initial.start` names: read from a result folder, or solved for."""
    if (start := run.case["initial.start"]) is None:
        return None
    if Path(start).is_dir():
        if not (saved := stored(run, Path(start))):
            raise CaseError(f"initial.start: {start} holds no checkpoint.")
        ages = saved.progress.notes.get("origin", {}).get("ages", {})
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
    """What a stage's case leads to. However often the study is resumed, it is found once."""
    if (kept := stage.kept()) and "summary" in kept.progress.notes:
        return Outcome(kept.progress.notes["summary"], kept.states[0])
    outcome = Settling(stage, start, kept).outcome()
    stage.keep(noted([outcome.state], summary=outcome.summary))
    return outcome


def one_state(run: Run, start: State | None = None) -> Outcome:
    """The same for a run with a folder of its own, from that folder's checkpoint if it has one."""
    assert run.folder
    outcome = Settling(run, start, stored(run, run.folder)).outcome()
    outcome = Outcome(with_property_errors(run, outcome.summary, outcome.state), outcome.state)
    if "growth_rate" in outcome.summary and settings_of(run.case).domain.is_wedge:
        run.warn("Stable within the wedge's mirror symmetry only: the whole domain may not be.")
    if run.case["study.sensitivities"] and "growth_rate" not in outcome.summary:
        run.warn("There are no sensitivities, since the start does not lead to a steady state.")
    for name in MeshSequence(run).blurred_phases(outcome.state.level):
        run.warn(
            f"Under-resolved: phases.{name}.width is too sharp for {outcome.state.level}. "
            "Widen it, or raise the resolution."
        )
    return outcome


class Settling:
    """Starts from the case's [initial] table, or from `start` in its place, or resumes."""

    def __init__(self, run: Run, start: State | None = None, resumed: Checkpoint | None = None):
        self._run, self._resumed, self._mesh_sequence = run, resumed, MeshSequence(run)
        self._integrator = Integrator(run, start, functools.cache(lambda: background_of(run)))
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
            least: float = self._mesh_sequence.usual
            start = on_new_mesh(resumed, least=least) if resumed else at_time_0(least=least)
            return self._accurately(first_level(self._run), start)
        for termination in self._searches(failed):
            if termination.reason is not Reason.STEADY:
                return self._accurately(*self._after(termination))
            try:
                return self._refined(Refinement.after(self._run, termination))
            except SolveError as error:
                self._note(f"from the march on {termination.level}, {error}")
        least = self._least_above(self._search_levels()[-1], self._mesh_sequence.usual)
        level = Fit(self._run, least).level(expected(case))
        return self._accurately(level, at_time_0(least=least))

    def _search_levels(self) -> list[Discretisation]:
        run, first = self._run, self._mesh_sequence.marching()[0]
        if first.resolution and not run.case["mesh.coarsest"]:
            first = Fit(run, first.fineness, is_search=True).level(expected(run.case))
        return self._mesh_sequence.marching(first)

    def _searches(self, failed: Discretisation | None) -> Iterator[Termination]:
        """Marches from the start on ever finer meshes. Near a divide, two in a row must agree."""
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
            notes = {"least": level.resolution and level.fineness, "coarser": record}
            try:
                start = resumed if resumed and level == levels[0] else at_time_0(search, **notes)
                termination = self._integrator.go_on(level, start)
            except SolveError as error:
                self._note(f"in the march on {level}, {error}")
                continue
            reached, record = termination.level.fineness, self._record(termination)
            doubtful = (
                termination.lingered or termination.reason is Reason.PERIODIC or _is_faint(record)
            )
            # A resumed search knows of the one before it by its record alone.
            coarser = termination.checkpoint.progress.notes.get("coarser") or {}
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
        """What a finer march is to know of a search, while the series still holds its rows."""
        run, notes = self._run, search.checkpoint.progress.notes
        if not search.regime:
            return None
        return run.team.first(lambda: recorded(run, search)) | {"survived": notes.get("survived")}

    def _least_above(self, searched: Discretisation, least: float) -> float:
        """Node spacings that are at least a rung above a level, where there is one."""
        if least >= 1.15 * searched.fineness:
            return least
        finer = next(self._mesh_sequence.above(searched), None)
        return min(finer.fineness, RATIO * searched.fineness) if finer else searched.fineness

    def _after(self, search: Termination) -> tuple[Discretisation, Checkpoint]:
        """Where the accurate march of a state that changes in time begins."""
        mesh_sequence, notes = self._mesh_sequence, search.checkpoint.progress.notes
        case, is_irregular = self._run.case, search.reason is Reason.IRREGULAR
        has_crept = notes.get("creeping", False)
        least = mesh_sequence.irregular if is_irregular or has_crept else mesh_sequence.usual
        fit = Fit(self._run, least, is_lidded=notes.get("lidded", False))
        flow = Flow(*notes.get("flow") or expected(case))
        if is_irregular and fit.level(flow).fineness <= search.level.fineness:
            # The search's mesh will do. So will its samples, unless the user asked for more.
            saved = on_new_mesh(search.checkpoint, least=search.level.fineness, chaos=True)
            if case["time.loosen"] and not any(case[key] for key in _BEYOND_A_SEARCH):
                first_row = search.checkpoint.progress.first_row
                saved = replace(saved, progress=replace(saved.progress, first_row=first_row))
            return search.level, saved
        fit = replace(fit, least=self._least_above(search.level, least))
        handed_on = {"least": fit.least, "coarser": self._record(search), "chaos": is_irregular}
        return fit.level(flow), on_new_mesh(search.checkpoint, None, crept=has_crept, **handed_on)

    def _accurately(self, level: Discretisation, start: Checkpoint) -> Outcome:
        try:
            termination = self._integrator.go_on(level, start)
            if termination.checkpoint.progress.solved:
                return self._refined(Refinement.after(self._run, termination))
        except SolveError as error:
            tried = "".join(f"\n  Tried before: {attempt}." for attempt in self._tried)
            raise SolveError(f"{error}. A finer mesh may help.{tried}") from None
        run, state = self._run, termination.checkpoint.states[0]
        summary = unsteady_summary(self._integrator, termination)
        if termination.spectrum and termination.numbers:
            spectra = {state.level: termination.spectrum}
            summary["confirmed"] = confirmed(run, spectra, state, termination.numbers)
        return Outcome(summary | _pushes(run, termination.checkpoint.progress), state)

    def _refined(self, refinement: Refinement) -> Outcome:
        outcome = refinement.outcome()
        if doubt := refinement.progress.notes.get("doubt"):
            self._run.warn(doubt)
        pushes = _pushes(self._run, refinement.progress, refinement.marched)
        return replace(outcome, summary=outcome.summary | pushes)

    def _note(self, attempt: str) -> None:
        self._tried.append(attempt)
        self._run.say(f"  Starting again on a finer mesh: {attempt}")


def _pushes(run: Run, progress: Progress, steady_on: Discretisation | None = None) -> Summary:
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


def _is_faint(record: Record | None) -> bool:
    """Whether an irregular flow swings so little that its mesh alone could be the cause."""
    if not record or record["regime"] != Reason.IRREGULAR:
        return False
    low, high = (record["numbers"][f"{end}.rms_velocity"] for end in ("minimum", "maximum"))
    return bool(high - low < FAINT * high)


def _alike(one: Termination, other: Termination) -> bool:
    if one.numbers and other.numbers:
        return not unlike(one.numbers, other.numbers, 0.05)
    return one.reason == other.reason
