"""Following one branch of steady states on one level, in a way that can be resumed."""

from dataclasses import dataclass, field, replace

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import Case
from fem_convect.case.case import overridden, single
from fem_convect.continuation.steady import crossings
from fem_convect.continuation.steady.branch_starts import Departure, landmark
from fem_convect.continuation.steady.crossings import Crossing
from fem_convect.diagnostics.budget import telling_nusselt
from fem_convect.diagnostics.numbers import Diagnostics
from fem_convect.errors import SolveError
from fem_convect.final_states.search import background_of, settled_in
from fem_convect.initial_conditions.initial_state import initial_vector, resting
from fem_convect.mesh.geometry import Discretisation
from fem_convect.model.model import Model
from fem_convect.model.sizing import Task
from fem_convect.model.state import State
from fem_convect.output.checkpoint import Checkpoint
from fem_convect.runs.mesh_sequence import MeshSequence
from fem_convect.runs.run import Outcome, Run, Summary
from fem_convect.runs.stages import Stage, noted
from fem_convect.runtime.interrupts import stop_if_asked
from fem_convect.solvers.continuation import Branch, Parameter, Point
from fem_convect.solvers.stability import Spectrum

_MAX_POINTS = 400
_ROUGH = {"mesh.tolerance": 0.01, "study.mesh_error": False}
_KEPT = ("rows", "places", "coverage", "departure", "junction", "has_merged")


@dataclass(frozen=True)
class Stretch:
    """A range, and the longest step along it. Unless `whole`, it ends where stability changes."""

    parameter: Parameter
    longest: float
    whole: bool


@dataclass
class Trace:
    """The rows of a branch's table with the coordinate s of each, and the crossings between them.

    `problem` says why it stopped short, and `coverage` is the least of its eigenvalue searches.
    One that a bifurcation sheds has its `departure`'s name. It may end at a `junction` that the
    departure knows of, or merge into a branch that it does not.
    """

    stretch: Stretch
    level: Discretisation
    rows: list[Summary] = field(default_factory=list)
    places: list[float] = field(default_factory=list)
    crossings: list[Crossing] = field(default_factory=list)
    problem: str = ""
    coverage: float = np.inf
    departure: str = ""
    junction: int | None = None
    has_merged: bool = False


class Tracer:
    """Works on the case's `study.parameter`."""

    def __init__(self, run: Run) -> None:
        self.run, self.key, self.mesh_sequence = run, run.case["study.parameter"], MeshSequence(run)
        self._one = single(run.case, {})
        #: The first level on which a branch is believed.
        self.level = self.mesh_sequence.fixed or self.mesh_sequence.marching()[:2][-1]
        self._settled: dict[float, Outcome] = {}

    def case_at(self, value: float) -> Case:
        """The case of one state at this value."""
        return overridden(self._one, "the study's values", {self.key: value})

    def stage(self, kind: str, identity: object, case: Case | None = None) -> Stage:
        """The stage for the work that `identity` tells from all other work of its kind."""
        return Stage.of(self.run, kind, repr(identity), case or self._one)

    def branch(self, model: Model, stretch: Stretch) -> Branch:
        """The model's steady states along a stretch."""
        return Branch(self.run.system(model, Task.EIGENVALUES), stretch.parameter, self.case_at)

    def settled(self, value: float) -> Outcome | None:
        """The steady state that the start leads to at a value, roughly, if it leads to one."""
        if value not in self._settled:
            self.run.say(f"Settling at {self.key} = {value:g}")
            rough = self.case_at(value).with_settings(_ROUGH)
            self._settled[value] = settled_in(self.stage("settle", value, rough))
        outcome = self._settled[value]
        return outcome if outcome.summary["regime"] in ("steady", "travelling") else None

    def start(self, value: float) -> State | None:
        """The state that `study.state` names at a value, or None if the start never settles."""
        if (kind := self.run.case["study.state"]) == "settled":
            return outcome.state if (outcome := self.settled(value)) else None
        stage = self.stage("start", value, self.case_at(value))
        background = background_of(stage) if kind == "initial" else None
        source = background.state if background else None

        def task(model: Model) -> State:
            w = initial_vector(model, source) if kind == "initial" else resting(model)
            return model.layout.state(w)

        return stage.on(self.level, task, source)

    def trace(
        self, level: Discretisation, start: State | Departure, stretch: Stretch, every: bool = False
    ) -> Trace:
        """Follow a branch, and bracket where its stability changes, or `every` crossing."""
        name, state = (start.name, start.state) if isinstance(start, Departure) else ("", start)
        stage = self.stage("branch", (level, stretch, every, *filter(None, [name])))
        kept = stage.kept()
        trace = _trace_in(kept, stretch) if kept else Trace(stretch, level, departure=name)
        if kept and _is_over(trace, kept.progress.notes["step"]):
            return trace
        self.run.say(f"Following the branch on {level}")

        def task(model: Model) -> Trace:
            branch, diagnostics = self.branch(model, stretch), Diagnostics(model)
            here = _point_in(kept, branch) if kept else None
            try:
                while not (here and _is_over(trace, here.step)):
                    stop_if_asked(model.comm)
                    if len(trace.rows) == _MAX_POINTS:
                        raise SolveError(f"the branch stayed in range for {_MAX_POINTS} steps")
                    if before := here:
                        here = branch.after(before, stretch.longest, every)
                    elif isinstance(start, Departure):
                        here = start.first(branch, stretch.longest, every)
                    else:
                        here = branch.first(model.layout.vector(start), stretch.longest, every)
                    if name:
                        branch.system.require_still(here.x[:-1])
                    crossed = crossings.between(branch, before, here, every) if before else []
                    row = self.row(branch, diagnostics, here.x, here.spectrum)
                    if before and _has_joined(trace, start, (before, here), row, crossed):
                        here = replace(before, step=0.0)
                    else:
                        trace.crossings += crossed
                        trace.rows.append(row)
                        trace.places.append(float(here.x[-1]))
                        trace.coverage = min(trace.coverage, here.spectrum.coverage)
                    stage.save(model.comm, _checkpoint(model, trace, here))
            except SolveError as error:
                trace.problem = str(error)
            return trace

        return self.run.on(level, task, state, kept.states[0] if kept else None)

    def row(
        self, branch: Branch, diagnostics: Diagnostics, x: Floats, spectrum: Spectrum
    ) -> Summary:
        """The line of the table for one steady state."""
        value, leading = branch.parameter.value(x[-1]), spectrum.leading
        branch.tune(x[-1])
        numbers = diagnostics(x[:-1])
        self.run.say(
            f"  {self.key} = {value:.6g}: Nu = {numbers[telling_nusselt(numbers)]:.6g}, "
            f"growth rate {leading.real:.4g}"
        )
        further = {
            f"{name}_{i}": float(part)
            for i, eigenvalue in enumerate(spectrum.values[1:3], start=2)
            for name, part in (
                ("growth_rate", eigenvalue.real),
                ("frequency", abs(eigenvalue.imag)),
            )
        }
        stability = {"stable": int(leading.real < 0), "growth_rate": leading.real}
        stability |= {"frequency": leading.imag, **further}
        mesh = {"resolution": branch.model.level.resolution, "degree": branch.model.level.degree}
        return {self.key: value, **stability, **numbers, **mesh}


def _has_joined(
    trace: Trace,
    start: State | Departure,
    step: tuple[Point, Point],
    row: Summary,
    crossed: list[Crossing],
) -> bool:
    """Whether a shed branch ends with this step, which it notes. Beyond a pitchfork it would turn
    back with no eigenvalue crossing, as its own mirror image."""
    if not isinstance(start, Departure):
        return False
    marks = landmark(trace.places[-1], trace.rows[-1]), landmark(step[1].x[-1], row)
    trace.junction = start.met(step, marks, crossed)
    turns = bool(step[0].tangent[-1] * step[1].tangent[-1] < 0)
    trace.has_merged = trace.junction is None and turns and not crossed
    return trace.has_merged or trace.junction is not None


def _is_over(trace: Trace, step: float) -> bool:
    return bool(not step or (trace.crossings and not trace.stretch.whole))


def _checkpoint(model: Model, trace: Trace, here: Point) -> Checkpoint:
    """The latest point, one unit along its tangent, and then the two states of each crossing."""
    states = [model.layout.state(x[:-1]) for x in (here.x, here.x + here.tangent)]
    states += [state for each in trace.crossings for state in (each.state, each.ahead)]
    return noted(
        states,
        trace={name: getattr(trace, name) for name in _KEPT},
        crossings=[each.as_notes() for each in trace.crossings],
        spectrum=here.spectrum.as_notes(),
        heading=float(here.tangent[-1]),
        step=here.step,
    )


def _trace_in(kept: Checkpoint, stretch: Stretch) -> Trace:
    notes, states = kept.progress.notes, kept.states
    parts = zip(states[2::2], states[3::2], notes["crossings"], strict=True)
    found = [Crossing(state, ahead, **rest) for state, ahead, rest in parts]
    return Trace(stretch, states[0].level, crossings=found, **notes["trace"])


def _point_in(kept: Checkpoint, branch: Branch) -> Point:
    notes = kept.progress.notes
    branch.tune(s := notes["trace"]["places"][-1])
    w, ahead = map(branch.model.layout.vector, kept.states[:2])
    tangent, spectrum = np.append(ahead - w, notes["heading"]), notes["spectrum"]
    return Point(np.append(w, s), tangent, Spectrum.from_notes(spectrum), notes["step"])
