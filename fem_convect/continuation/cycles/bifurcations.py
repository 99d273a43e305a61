"""Locating a bifurcation of cycles on ever finer meshes and steps, until two agree."""

import contextlib
import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_convect.continuation.cycles.branch import SHEDDING, Crossing, CycleTracer, Trace, kind_of
from fem_convect.continuation.cycles.first_cycle import shed_by
from fem_convect.continuation.cycles.step_count import enough
from fem_convect.continuation.cycles.stored_cycle import Site, measured, series_of
from fem_convect.continuation.steady.bifurcations import failure_on
from fem_convect.convergence.error_estimates import error_factor
from fem_convect.diagnostics.numbers import Diagnostics
from fem_convect.errors import SolveError
from fem_convect.final_states.thin_layers import critical_error
from fem_convect.mesh.geometry import Discretisation
from fem_convect.model.model import Model
from fem_convect.output.xdmf import FieldWriter
from fem_convect.runs.run import Summary
from fem_convect.runs.stages import noted
from fem_convect.simulation.nearby_cycle import LENIENCE, MORE_STEPS, room
from fem_convect.solvers.orbits.arcs import Point

_MAX_REFINEMENTS = {2: 3, 3: 1}
# The last of the way to a crossing is extrapolated, once its multiplier's logarithm is this small.
_NEAR = 0.1


@dataclass(frozen=True)
class Located:
    """A crossing on one level. Its `value` is extrapolated, and so may be out by `doubt`.

    `shed` is where the branch that it sheds begins, if it sheds one.
    """

    crossing: Crossing
    level: Discretisation
    value: float
    doubt: float
    numbers: Summary
    shed: Site | None

    @property
    def steps(self) -> int:
        """Those of its cycle."""
        return len(self.crossing.site.lengths)


@dataclass(frozen=True)
class Bifurcation:
    """A crossing on the level of its trace, and on the finest."""

    first: Located
    last: Located
    error: float | None
    is_resolved: bool
    mode: str

    @property
    def summary(self) -> Summary:
        """What is reported of it. The frequency is the cycle's own."""
        last = self.last
        return {
            "kind": last.crossing.kind,
            "value": last.value,
            "frequency": 2 * math.pi / last.numbers["period"],
            "error": self.error,
            "resolution": last.level.resolution,
            "unstable_modes": last.crossing.index,
            "mode": f"{self.mode}.xdmf",
            **last.numbers,
        }


class Locator:
    """Works on one crossing of a trace, and writes its mode under the name `mode`."""

    def __init__(self, cycles: CycleTracer, trace: Trace, crossing: Crossing, mode: str) -> None:
        self._cycles, self._run, self._trace = cycles, cycles.run, trace
        self._crossing, self._mode = crossing, mode
        self._tolerance = LENIENCE * self._run.case["mesh.tolerance"]

    def bifurcation(self) -> Bifurcation:
        """It raises SolveError if a finer mesh has no such crossing."""
        found = self._refined()
        state, value = found.last.crossing.site.states[0], found.last.value
        error = critical_error(self._run, state, value, found.error)
        is_close = (error or 0) <= self._tolerance * abs(value)
        return replace(found, error=error, is_resolved=found.is_resolved and is_close)

    def _refined(self) -> Bifurcation:
        mesh_sequence, level = self._cycles.tracer.mesh_sequence, self._trace.level
        most = None if mesh_sequence.fixed else _MAX_REFINEMENTS[self._run.geometry.dimension]
        finer = list(itertools.islice(mesh_sequence.above(level), most))
        first = self._on(level, self._crossing)
        steps = enough(first, self._in_more_steps, self._change)
        if not steps:
            return Bifurcation(first, first, None, False, self._mode)
        of_steps = steps.factor * abs(steps.chosen.value - steps.other.value)
        found = Bifurcation(first, steps.chosen, None, False, self._mode)

        def compared(new: Located, old: Located) -> Bifurcation:
            of_mesh = error_factor(new.level, old.level) * abs(new.value - old.value)
            error = of_mesh + new.doubt + of_steps
            is_resolved = error <= self._tolerance * abs(new.value)
            return Bifurcation(first, new, error, is_resolved, self._mode)

        for level in finer:
            if room(self._run, level) < found.last.steps:
                break
            found = compared(self._on(level, found.last.crossing, found.last.steps), found.last)
            # Two meshes that are too coarse for a march can agree by chance.
            if (
                found.is_resolved
                and not mesh_sequence.fixed
                and level.fineness >= mesh_sequence.usual
            ):
                break
        for other in [] if finer else mesh_sequence.beside(level):
            with contextlib.suppress(SolveError):
                last = found.last
                return compared(last, self._on(other, last.crossing, last.steps, is_reported=False))
        return found

    def _in_more_steps(self, old: Located) -> Located | None:
        count = round(MORE_STEPS * old.steps)
        fits = count <= room(self._run, old.level)
        return self._on(old.level, old.crossing, count) if fits else None

    def _change(self, old: Located, new: Located) -> float:
        return abs(new.value - old.value) / float(self._tolerance * abs(new.value) + 1e-300)

    def _on(
        self, level: Discretisation, guess: Crossing, count: int = 0, is_reported: bool = True
    ) -> Located:
        cycles, parameter = self._cycles, self._cycles.parameter
        # The mode's name alone will not do: a crossing that is left out passes it to the next.
        own = self._crossing.row, self._crossing.index, self._crossing.site.s
        identity = self._trace.level, own, self._mode, level, count
        stage = cycles.tracer.stage("cycle-crossing", identity)
        if kept := stage.kept():
            notes, states = kept.progress.notes, iter(kept.states)
            site = Site.from_notes(notes["site"], states)
            shed = notes["shed"] and Site.from_notes(notes["shed"], states)
            crossing = replace(guess, site=site, slope=notes["slope"])
            value, doubt, numbers = notes["found"]
            return Located(crossing, level, value, doubt, numbers, shed)

        def ahead(point: Point, left: float) -> tuple[float, float]:
            """The value there, and at the crossing."""
            move = point.tangent.s * left / (2 if guess.kind == "cycle-fold" else 1)
            return parameter.value(point.s), parameter.value(point.s + move)

        def is_close(point: Point, left: float) -> bool:
            assert point.multipliers
            here, there = ahead(point, left)
            is_near = abs(math.log(abs(point.multipliers.values[guess.index]))) < _NEAR
            return is_near and abs(there - here) < self._tolerance * abs(there) / 4

        def task(model: Model) -> Located:
            branch, arc = cycles.solvers(model)
            branch.tune(guess.site.s)
            orbit, direction = guess.site.on(model)
            point = arc.solved(orbit, guess.site.s, direction, count)
            point, left, slope = arc.crossing(
                replace(point, step=guess.step), guess.index, guess.slope, is_close
            )
            assert point.multipliers
            multiplier = point.multipliers.values[guess.index]
            if kind_of(multiplier) != guess.kind.replace("fold", "pitchfork"):
                raise SolveError("another multiplier crosses in its place")
            branch.tune(point.s)
            numbers: dict[str, Any] = measured(series_of(Diagnostics(model), point.orbit))
            mode = arc.problem.rounds.after(point.multipliers.starts[guess.index])[0]
            if is_reported and self._run.folder:
                size = max(np.abs(model.extremes(mode[-1, -1, model.layout.temperature])))
                writer = FieldWriter(model, self._run.folder)
                writer.single(self._mode, mode[-1, -1] / (size or 1), is_mode=True)
            site, shed = Site.of(model, point.orbit, point.s, point.tangent), None
            if not count and guess.kind in SHEDDING:
                born = shed_by(arc, point, mode, guess.kind == "period-doubling")
                shed = Site.of(model, born.orbit, born.s, born.tangent)
            here, there = ahead(point, left)
            found = there, abs(there - here) / 2, numbers
            states = site.states + (shed.states if shed else [])
            notes = {"site": site.as_notes(), "shed": shed and shed.as_notes()}
            stage.save(model.comm, noted(states, **notes, slope=slope, found=found))
            return Located(replace(guess, site=site, slope=slope), level, *found, shed)

        try:
            located = self._run.on(level, task, guess.site.states[0])
        except SolveError as error:
            raise SolveError(failure_on(level, error)) from None
        self._run.say(f"{guess.kind} on {level}: {cycles.tracer.key} = {located.value:.7g}")
        return located
