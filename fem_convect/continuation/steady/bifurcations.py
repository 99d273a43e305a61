"""Locating a bifurcation on ever finer meshes, until two agree."""

import contextlib
import itertools
from dataclasses import dataclass, replace

from fem_convect.continuation.steady.branch import Trace, Tracer
from fem_convect.continuation.steady.crossings import Crossing, is_same_frequency
from fem_convect.continuation.steady.mesh_check import is_near
from fem_convect.convergence.error_estimates import error_factor
from fem_convect.diagnostics.numbers import Diagnostics
from fem_convect.errors import SolveError
from fem_convect.final_states.thin_layers import critical_error
from fem_convect.mesh.geometry import Discretisation
from fem_convect.model.model import Model
from fem_convect.output.xdmf import FieldWriter
from fem_convect.runs.run import Summary
from fem_convect.runs.stages import noted
from fem_convect.solvers.continuation import Branch
from fem_convect.solvers.stability import least_stable

_MAX_REFINEMENTS = {2: 4, 3: 1}
# How far either side of an onset its table is checked, as a part of the step that found it.
_BRACKET = 0.1


def failure_on(level: Discretisation, error: SolveError) -> str:
    """Its message, which names the level once."""
    return str(error) if str(level) in str(error) else f"on {level} {error}"


@dataclass(frozen=True)
class Bifurcation:
    """A crossing on the last of its meshes. An onset has a row either side of it, on that mesh."""

    crossing: Crossing
    value: float
    error: float | None
    is_resolved: bool
    mode: str
    rows: list[Summary]

    @property
    def summary(self) -> Summary:
        """What is reported of it."""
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


class Locator:
    """Works on one crossing of a trace, and writes its mode under the name `mode`."""

    def __init__(self, tracer: Tracer, trace: Trace, number: int, mode: str) -> None:
        self._tracer, self._run, self._trace = tracer, tracer.run, trace
        self._stretch, self._number, self._mode = trace.stretch, number, mode

    def bifurcation(self) -> Bifurcation:
        """It raises SolveError if a finer mesh has no such crossing."""
        found = self._refined()
        state, value = found.crossing.state, found.value
        error = critical_error(self._run, state, value, found.error)
        is_close = (error or 0) <= self._run.case["mesh.tolerance"] * abs(value)
        return replace(found, error=error, is_resolved=found.is_resolved and is_close)

    def _refined(self) -> Bifurcation:
        mesh_sequence, level = self._tracer.mesh_sequence, self._trace.level
        most = 0 if mesh_sequence.fixed else _MAX_REFINEMENTS[self._run.geometry.dimension]
        finer = list(itertools.islice(mesh_sequence.above(level), most))
        found = first = self._on(level, self._trace.crossings[self._number], None, not finer)
        for level in finer:
            found = self._on(level, found.crossing, found, level == finer[-1])
            if found.is_resolved:
                break
        for other in [] if finer else mesh_sequence.beside(level):
            with contextlib.suppress(SolveError):
                twin = self._on(other, first.crossing, None, False).crossing
                if is_same_frequency(twin.frequency, first.crossing.frequency):
                    return self._compared(first.crossing, twin, first.rows)
        return found

    def _compared(self, new: Crossing, old: Crossing | None, rows: list[Summary]) -> Bifurcation:
        value, error, is_resolved = self._stretch.parameter.value(new.s), None, False
        if old:  # with a floor at the precision of the solvers
            change = abs(value - self._stretch.parameter.value(old.s))
            error = max(error_factor(new.state.level, old.state.level) * change, 1e-8 * abs(value))
            is_resolved = error <= self._run.case["mesh.tolerance"] * abs(value)
            is_resolved = is_resolved and is_same_frequency(new.frequency, old.frequency)
            new = new.judged_by(old)
        return Bifurcation(new, value, error, is_resolved, self._mode, rows)

    def _on(
        self, level: Discretisation, guess: Crossing, coarser: Bifurcation | None, is_last: bool
    ) -> Bifurcation:
        identity = self._trace.level, self._stretch, self._number, self._mode, level
        stage = self._tracer.stage("crossing", (*identity, *filter(None, [self._trace.departure])))
        before = coarser.crossing if coarser else None
        if kept := stage.kept():
            notes = kept.progress.notes
            crossing = Crossing(kept.states[0], kept.states[1], **notes["crossing"])
            return self._compared(crossing, before, notes["rows"])

        def task(model: Model) -> Bifurcation:
            branch, rows = self._tracer.branch(model, self._stretch), []
            crossing, spectrum = guess.located(branch)
            if not guess.known:
                self._require_same(guess, crossing, is_finer=bool(coarser))
            if is_last or self._compared(crossing, before, []).is_resolved:
                if self._run.folder:
                    mode = spectrum.modes[crossing.index]
                    FieldWriter(model, self._run.folder).single(self._mode, mode, is_mode=True)
                if self._run.case["study.kind"] == "onset":
                    self._run.write_state(model, model.layout.vector(crossing.state))
                    rows = self._either_side(branch, crossing)
            states = [crossing.state, crossing.ahead]
            stage.save(model.comm, noted(states, crossing=crossing.as_notes(), rows=rows))
            return self._compared(crossing, before, rows)

        try:
            found = self._run.on(level, task, guess.state)
        except SolveError as error:
            raise SolveError(failure_on(level, error)) from None
        self._run.say(f"{found.crossing.kind} on {level}: {self._tracer.key} = {found.value:.8g}")
        return found

    def _require_same(self, old: Crossing, new: Crossing, is_finer: bool) -> None:
        """Where stability changes, two modes that cross together may swap from mesh to mesh."""
        value = self._stretch.parameter.value(new.s)
        if not is_near(self._stretch, old.s, new.s):
            raise SolveError(f"the nearest crossing is far off, at {value:.5g}")
        if is_finer and not 0 <= new.s <= 1:
            raise SolveError(f"it lies outside the range, at {value:.8g}")
        if new.index and not is_same_frequency(old.frequency, new.frequency):
            raise SolveError("another mode crosses in its place")

    def _either_side(self, branch: Branch, crossing: Crossing) -> list[Summary]:
        (origin, direction), diagnostics, rows = (
            crossing.line(branch),
            Diagnostics(branch.model),
            [],
        )
        for side in (-_BRACKET, _BRACKET):
            x = branch.corrected(origin + side * direction, direction, persist=True)
            rows.append(
                self._tracer.row(branch, diagnostics, x, least_stable(branch.system, x[:-1]))
            )
        if not rows[0]["stable"] == self._trace.rows[0]["stable"] != rows[1]["stable"]:
            raise SolveError("stability does not change across it as it did along the branch")
        return rows
