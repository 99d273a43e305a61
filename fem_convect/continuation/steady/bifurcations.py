"""A bifurcation of steady states, located on ever finer meshes until two agree."""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

from fem_convect.continuation.steady.branch import Branch, Interval, SteadyContinuation
from fem_convect.continuation.steady.crossings import Crossing, is_same_frequency
from fem_convect.continuation.steady.mesh_check import is_near
from fem_convect.continuation.steady.problem import SteadyProblem
from fem_convect.convergence.refinement import Solutions, refine
from fem_convect.diagnostics.state_diagnostics import Diagnostics
from fem_convect.errors import SolveError
from fem_convect.final_states.thin_layers import critical_error
from fem_convect.mesh.geometry import Discretisation
from fem_convect.model.model import Model
from fem_convect.output.checkpoint import Checkpoint
from fem_convect.output.xdmf import FieldWriter
from fem_convect.runs.run import Summary
from fem_convect.runs.stages import cached, noted
from fem_convect.solvers.stability import least_stable

# By dimension: the most meshes, beyond the branch's own, on which a bifurcation is located.
_MAX_REFINEMENTS = {2: 4, 3: 1}
#: By dimension: with fewer node spacings across, a mesh may agree with the next by chance. An error
#: that comes from such a mesh is checked against a finer one too.
TELLING = {2: 24, 3: 8}
# The relative precision of the solvers, below which no error is stated.
_PRECISION = 1e-8
# How far either side of an onset its table is checked, as a part of the step that found it.
_BRACKET = 0.1


@contextlib.contextmanager
def naming(level: Discretisation) -> Iterator[None]:
    """Make the message of a SolveError name the mesh on which it was raised, once."""
    try:
        yield
    except SolveError as error:
        raise SolveError(
            str(error) if str(level) in str(error) else f"on {level} {error}"
        ) from None


@dataclass(frozen=True)
class Bifurcation:
    """A crossing on the finest of its meshes, with the parameter's value and its error.

    `mode` names the file of its eigenmode. An onset has `rows` either side of it, on that mesh.
    """

    crossing: Crossing
    value: float
    error: float | None
    is_resolved: bool
    mode: str
    rows: list[Summary]

    @property
    def summary(self) -> Summary:
        """The bifurcation's entry in the summary."""
        return {
            "kind": self.crossing.kind,
            "value": self.value,
            "frequency": self.crossing.frequency,
            "error": self.error,
            "resolution": self.crossing.state.level.resolution,
            "unstable_modes": self.crossing.index,
            "mode": f"{self.mode}.xdmf",
            "diagnostics": self.crossing.numbers,
        }


def locate_bifurcation(
    steady: SteadyContinuation, branch: Branch, number: int, mode: str
) -> Bifurcation:
    """Locate one crossing of a branch on finer meshes, and write its mode under the name `mode`.

    It raises SolveError if a finer mesh has no such crossing.
    """
    run, meshes, interval = steady.run, steady.mesh_sequence, branch.interval
    most = 0 if meshes.fixed else _MAX_REFINEMENTS[run.geometry.dimension]
    finer = list(itertools.islice(meshes.above(branch.level), most))
    finest = [branch.level, *finer][-1]

    def reported(found: Solutions[Discretisation, Bifurcation]) -> Bifurcation:
        new, old = found.last, found.previous
        change = found.error(lambda each: each.value, is_critical=True)
        if not old or change is None:
            return new
        error = max(change, _PRECISION * abs(new.value))
        is_resolved = error <= run.case["mesh.tolerance"] * abs(new.value) and _is_one_mode(found)
        crossing = new.crossing.judged_by(old.crossing)
        return replace(new, crossing=crossing, error=error, is_resolved=is_resolved)

    def alone(crossing: Crossing, rows: list[Summary]) -> Bifurcation:
        return Bifurcation(crossing, interval.parameter.value(crossing.s), None, False, mode, rows)

    def solve(level: Discretisation, known: Solutions[Discretisation, Bifurcation]) -> Bifurcation:
        guess = known.last.crossing if known else branch.crossings[number]

        def task(model: Model) -> Checkpoint:
            problem, rows = steady.problem(model, interval), []
            crossing, spectrum = guess.located(problem)
            if known:
                _require_same(interval, guess, crossing, is_finer=level in finer)
            so_far = reported(known.then(level, alone(crossing, [])))
            if level == finest or (level in finer and so_far.is_resolved):
                if run.folder:
                    shape = spectrum.modes[crossing.index]
                    FieldWriter(model, run.folder).single(mode, shape, is_mode=True)
                if run.case["study.kind"] == "onset":
                    run.write_state(model, model.layout.vector(crossing.state))
                    rows = _either_side(steady, problem, branch, crossing)
            return noted([crossing.state, crossing.ahead], crossing=crossing.as_notes(), rows=rows)

        def work() -> Checkpoint:
            with naming(level):
                return run.on(level, task, guess.state)

        identity = branch.level, interval, number, mode, level, *filter(None, [branch.departure])
        saved = cached(steady.stage("crossing", identity), work)
        (state, ahead), notes = saved.states, saved.progress.notes
        found = alone(Crossing(state, ahead, **notes["crossing"]), notes["rows"])
        run.say(f"{found.crossing.kind} on {level}: {steady.key} = {found.value:.8g}")
        return found

    compared: list[Bifurcation] = []

    def is_telling(pair: Solutions[Discretisation, Bifurcation]) -> bool:
        if not _is_one_mode(pair):
            return False
        compared.append(reported(pair))
        return pair.meshes[0].fineness >= TELLING[run.geometry.dimension]

    first = solve(branch.level, Solutions())
    found = refine(
        Solutions.of(branch.level, first),
        solve,
        finer=finer,
        is_converged=lambda found: reported(found).is_resolved,
        beside=meshes.beside(branch.level),
        is_comparable=is_telling,
    )
    best = reported(found) if finer else max(compared, key=lambda b: b.error or 0, default=first)
    error = critical_error(run, best.crossing.state, best.value, best.error)
    is_close = (error or 0) <= run.case["mesh.tolerance"] * abs(best.value)
    return replace(best, error=error, is_resolved=best.is_resolved and is_close)


def _is_one_mode(found: Solutions[Discretisation, Bifurcation]) -> bool:
    """Whether the last two meshes agree on the frequency of the mode that crosses."""
    other = found.previous or found.last
    return is_same_frequency(found.last.crossing.frequency, other.crossing.frequency)


def _require_same(interval: Interval, old: Crossing, new: Crossing, is_finer: bool) -> None:
    """Raise SolveError unless another mesh has found the same bifurcation.

    Where stability changes, two modes that cross together may swap from mesh to mesh.
    """
    value = interval.parameter.value(new.s)
    if not is_near(interval, old.s, new.s):
        raise SolveError(f"the nearest crossing is far off, at {value:.5g}")
    if is_finer and not 0 <= new.s <= 1:
        raise SolveError(f"it lies outside the range, at {value:.8g}")
    if new.index and not is_same_frequency(old.frequency, new.frequency):
        raise SolveError("another mode crosses in its place")


def _either_side(
    steady: SteadyContinuation, problem: SteadyProblem, branch: Branch, crossing: Crossing
) -> list[Summary]:
    """Return a row on each side of an onset, and check that stability changes between them."""
    origin, direction = crossing.line(problem)
    diagnostics, rows = Diagnostics(problem.model), []
    for side in (-_BRACKET, _BRACKET):
        x = problem.corrected(origin + side * direction, direction, persist=True)
        rows.append(steady.row(problem, diagnostics, x, least_stable(problem.system, x[:-1])))
    if not rows[0]["stable"] == branch.rows[0]["stable"] != rows[1]["stable"]:
        raise SolveError("stability does not change across it as it did along the branch")
    return rows
