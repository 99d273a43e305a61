"""Following one branch of steady states, and locating its bifurcations on finer meshes."""

import contextlib
import functools
import itertools
from dataclasses import dataclass, field

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import Case
from fem_convect.case.case import overridden, single
from fem_convect.diagnostics.numbers import Gauge
from fem_convect.errors import SolveError
from fem_convect.interrupts import stop_if_asked
from fem_convect.model.geometry import Level
from fem_convect.model.initial import conduction, initial_vector
from fem_convect.model.model import Model
from fem_convect.model.state import State
from fem_convect.output.xdmf import FieldWriter
from fem_convect.solvers.continuation import Branch, Parameter, Point
from fem_convect.solvers.stability import Spectrum
from fem_convect.studies.ladder import Ladder
from fem_convect.studies.run import Outcome, Run, Summary
from fem_convect.studies.settle import Settling, background_of

_MAX_REFINEMENTS = {2: 4, 3: 1}


@dataclass(frozen=True)
class Crossing:
    """Eigenvalue `index` on the imaginary axis, and the way along the branch, on one level."""

    kind: str
    index: int
    parameter: Parameter
    s: float
    frequency: float
    state: State
    ahead: State
    s_ahead: float
    slope: float
    numbers: dict[str, float]

    @property
    def value(self) -> float:
        """The parameter's value."""
        return self.parameter.value(self.s)


@dataclass
class Trace:
    """The rows of a branch's table, its crossings, and why it stopped short, if it did."""

    rows: list[Summary] = field(default_factory=list)
    crossings: list[Crossing] = field(default_factory=list)
    problem: str = ""


class Tracer:
    """Works on the case's `study.parameter`."""

    def __init__(self, run: Run) -> None:
        self._run, self.key, self._ladder = run, run.case["study.parameter"], Ladder(run)
        self._one = single(run.case, {})
        marching = self._ladder.marching()
        self.level = self._ladder.fixed or marching[min(1, len(marching) - 1)]
        self._modes = itertools.count(1)
        self._settled: dict[float, Outcome] = {}

    def case_at(self, value: float) -> Case:
        """The case of one state at this value."""
        return overridden(self._one, "the study's values", {self.key: value})

    def branch(self, model: Model, first: float, last: float) -> Branch:
        """The model's steady states between two values."""
        return Branch(self._run.system(model), Parameter(first, last), self.case_at)

    def settled(self, value: float) -> Outcome | None:
        """The steady state that the start leads to at a value, roughly, if it leads to one."""
        if value not in self._settled:
            self._run.say(f"Settling at {self.key} = {value:g}")
            rough = self.case_at(value).with_settings({"mesh.tolerance": 0.01})
            self._settled[value] = Settling(self._run.inner(rough)).outcome()
        outcome = self._settled[value]
        return outcome if outcome.summary["regime"] == "steady" else None

    def start(self, value: float) -> State | None:
        """The state that `study.state` names at a value, or None if the start never settles."""
        run, kind = self._run.inner(self.case_at(value)), self._run.case["study.state"]
        if kind == "settled":
            return outcome.state if (outcome := self.settled(value)) else None
        background = background_of(run) if kind == "initial" else None

        def task(model: Model) -> State:
            w = initial_vector(model, background) if kind == "initial" else conduction(model)
            return model.layout.state(w)

        return run.on(self.level, task, background)

    def trace(self, start: State, first: float, last: float, longest: float, every: bool) -> Trace:
        """Follow a branch. Unless `every` crossing is wanted, stop where stability changes."""

        def task(model: Model) -> Trace:
            branch, trace, gauge = self.branch(model, first, last), Trace(), Gauge(model)
            before: Point | None = None
            try:
                for point in branch.follow(model.layout.vector(start), longest, every):
                    stop_if_asked(model.comm)
                    trace.rows.append(self._row(branch, gauge, point))
                    if before:
                        locate = functools.partial(self._located, branch, gauge, before, point)
                        trace.crossings += map(locate, _crossed(before, point, every))
                    if trace.crossings and not every:
                        break
                    before = point
            except SolveError as error:
                trace.problem = str(error)
            return trace

        return self._run.on(self.level, task, start)

    def _row(self, branch: Branch, gauge: Gauge, point: Point) -> Summary:
        value, leading = branch.parameter.value(point.x[-1]), point.spectrum.leading
        branch.tune(point.x[-1])
        numbers = gauge(point.x[:-1])
        self._run.say(
            f"  {self.key} = {value:.6g}: Nu = {numbers['nusselt_top']:.6g}, "
            f"growth rate {leading.real:.4g}"
        )
        further = {
            f"{name}_{i}": float(part)
            for i, eigenvalue in enumerate(point.spectrum.values[1:3], start=2)
            for name, part in (
                ("growth_rate", eigenvalue.real),
                ("frequency", abs(eigenvalue.imag)),
            )
        }
        stability = {"stable": int(leading.real < 0), "growth_rate": leading.real}
        return {self.key: value, **stability, "frequency": leading.imag, **further, **numbers}

    def _located(self, branch: Branch, gauge: Gauge, a: Point, b: Point, index: int) -> Crossing:
        def real_part(point: Point) -> float:
            values = point.spectrum.values
            return float(values[min(index, len(values) - 1)].real)

        direction = b.x - a.x
        known = [(0.0, real_part(a)), (1.0, real_part(b))]
        x, spectrum, slope = branch.crossing(a.x, direction, index, known, 1.0)
        kind = "fold" if a.tangent[-1] * b.tangent[-1] < 0 else "pitchfork"
        return _crossing(branch, gauge, kind, index, x, direction, spectrum, slope)

    def refined(self, crossing: Crossing) -> Summary:
        """Locate a crossing again on other meshes, and save its mode from the best."""
        ladder, run, name = self._ladder, self._run, f"mode-{next(self._modes)}"
        levels: list[Level] = [self.level]
        if not ladder.fixed:
            finer = itertools.islice(
                ladder.above(self.level), _MAX_REFINEMENTS[run.geometry.dimension]
            )
            levels = list(finer) or levels
        found = [crossing]
        if levels == [self.level]:
            found = []
            for other in ladder.beside(self.level):
                with contextlib.suppress(SolveError):
                    found = [self._again(crossing, other, None)]
                    break
        for level in levels:
            found.append(crossing := self._again(crossing, level, name))
            error = None
            if found[1:]:  # with a floor at the precision of the solvers
                error = max(abs(crossing.value - found[-2].value), 1e-8 * abs(crossing.value))
            run.say(f"{crossing.kind} on {level}: {self.key} = {crossing.value:.8g}")
            if error is not None and error <= run.case["mesh.tolerance"] * abs(crossing.value):
                break
        return {
            "kind": crossing.kind,
            "value": crossing.value,
            "frequency": crossing.frequency,
            "error": error,
            "resolution": level.resolution,
            "unstable_modes": crossing.index,
            "mode": f"{name}.xdmf",
            "diagnostics": crossing.numbers,
        }

    def _again(self, old: Crossing, level: Level, name: str | None) -> Crossing:
        return self._run.on(level, functools.partial(self._relocate, old, name), old.state)

    def _relocate(self, old: Crossing, name: str | None, model: Model) -> Crossing:
        branch = self.branch(model, old.parameter.first, old.parameter.last)
        branch.tune(old.s)
        origin = np.append(model.layout.vector(old.state), old.s)
        direction = np.append(model.layout.vector(old.ahead), old.s_ahead) - origin
        x, spectrum, slope = branch.crossing(origin, direction, old.index, [], old.slope)
        new = _crossing(branch, Gauge(model), old.kind, old.index, x, direction, spectrum, slope)
        if name and self._run.folder:
            FieldWriter(model, self._run.folder).single(
                name, spectrum.modes[old.index], is_mode=True
            )
            if self._run.case["study.kind"] == "onset":
                self._run.write_state(model, x[:-1])
        return new


def _crossing(
    branch: Branch,
    gauge: Gauge,
    real_kind: str,
    index: int,
    x: Floats,
    direction: Floats,
    spectrum: Spectrum,
    slope: float,
) -> Crossing:
    branch.tune(x[-1])
    frequency, layout, ahead = (
        abs(float(spectrum.values[index].imag)),
        branch.model.layout,
        x + direction,
    )
    is_hopf = frequency > 1e-3
    return Crossing(
        kind="hopf" if is_hopf else real_kind,
        index=index,
        parameter=branch.parameter,
        s=float(x[-1]),
        frequency=frequency if is_hopf else 0.0,
        state=layout.state(x[:-1]),
        ahead=layout.state(ahead[:-1]),
        s_ahead=float(ahead[-1]),
        slope=slope,
        numbers=gauge(x[:-1]),
    )


def _crossed(a: Point, b: Point, every: bool) -> list[int]:
    """The places, by falling real part, of the eigenvalues that changed sign: one of each pair."""
    fewer, more = sorted((a.spectrum, b.spectrum), key=lambda spectrum: spectrum.unstable)
    if not every:
        return [0] if fewer.unstable == 0 < more.unstable else []
    values = more.values
    return [
        i
        for i in range(fewer.unstable, more.unstable)
        if i == fewer.unstable or abs(values[i].real - values[i - 1].real) > 1e-4 * abs(values[i])
    ]
