"""One branch of steady states on one mesh, followed so that it can be resumed after any point."""

import contextlib
from dataclasses import dataclass, field, replace

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import Case
from fem_convect.case.case import overridden, single
from fem_convect.continuation.arclength import NEGLIGIBLE, Continuation, Step, StepControl
from fem_convect.continuation.parameter import Parameter
from fem_convect.continuation.steady import crossings
from fem_convect.continuation.steady.branch_starts import BranchStart, landmark
from fem_convect.continuation.steady.crossings import Crossing
from fem_convect.continuation.steady.problem import SteadyPoint, SteadyProblem
from fem_convect.diagnostics.brief import in_brief
from fem_convect.diagnostics.state_diagnostics import Diagnostics
from fem_convect.errors import RunawayError, SolveError
from fem_convect.final_states.search import background_of, settled_in
from fem_convect.initial_conditions.initial_state import initial_vector, resting
from fem_convect.mesh.geometry import Discretisation
from fem_convect.model.model import Model
from fem_convect.model.sizing import Task
from fem_convect.model.state import State
from fem_convect.output.checkpoint import Checkpoint
from fem_convect.post.amounts import amount, units_of
from fem_convect.runs.mesh_sequence import MeshSequence
from fem_convect.runs.run import Outcome, Run, Summary
from fem_convect.runs.stage_names import StoredForm
from fem_convect.runs.stages import Stage, noted
from fem_convect.runtime.interrupts import stop_if_asked
from fem_convect.solvers.stability import Spectrum

# A branch needs only a rough state to start from.
_ROUGH = {"mesh.tolerance": 0.01, "study.mesh_error": False}
# The fields of a `Branch` that its checkpoint holds, under these names.
_KEPT = ("rows", "places", "coverage", "departure", "junction", "has_merged", "beyond")
# How far past a turn, in s, a steady state shows that the turn is no fold, and how far from the
# turn that state may lie.
_PAST, _BESIDE = 2e-3, 0.02
# The change of state in one step, on a stretch where nothing is to be found.
_STRIDE = 0.02
# A growth rate that changes sign, and is no larger at either end of a step, may only touch zero.
_TOUCHING = 2e-3


@dataclass(frozen=True)
class Interval:
    """A parameter's range, and the longest step along it.

    A branch is followed over the `whole` of it, or else to the first change of stability.
    """

    parameter: Parameter
    longest: float
    whole: bool
    is_cautious: bool = False

    @property
    def control(self) -> StepControl:
        """The control of the steps. Cautious ones close in on each zero of a growth rate by halves.

        Where a symmetry is slightly broken, the branch turns sharply just short of that zero, and
        an ordinary step lands on the disconnected branch beyond.
        """
        if self.is_cautious:
            return StepControl(self.longest, overshoot=0.5, least_approach=1 / 128)
        return StepControl(self.longest)

    def stored_form(self) -> StoredForm:
        """Identify the interval in the name of a stage."""
        fields = {"parameter": self.parameter, "longest": self.longest, "whole": self.whole}
        return "Stretch", fields | ({"is_cautious": True} if self.is_cautious else {})


@dataclass
class Branch:
    """The rows of a branch's table, with the coordinate s of each, and the crossings between them.

    `failure` says why it stopped short, and `coverage` is the least frequency up to which its
    eigenvalues were searched. A branch that starts at a branch point has the name of its
    `BranchStart` as its `departure`. It may end at a known branch point, whose index is its
    `junction`, or merge into another branch at a pitchfork of that one. `last` is its last state,
    or after a merger a state of the other branch, whose `landmark` is `beyond`.
    """

    interval: Interval
    level: Discretisation
    rows: list[Summary] = field(default_factory=list)
    places: list[float] = field(default_factory=list)
    crossings: list[Crossing] = field(default_factory=list)
    failure: str = ""
    coverage: float = np.inf
    departure: str = ""
    junction: int | None = None
    has_merged: bool = False
    beyond: list[float] | None = None
    last: State | None = None

    @property
    def has_stopped(self) -> bool:
        """Whether it has found the one change of stability that it was followed for."""
        return bool(self.crossings) and not self.interval.whole

    def merge(self, beyond: Floats) -> None:
        """End on another branch, and drop a last row that has already turned back."""
        self.has_merged, self.beyond = True, beyond.tolist()
        if self.places[1:] and abs(self.places[-1] - beyond[0]) > abs(self.places[-2] - beyond[0]):
            del self.rows[-1], self.places[-1]


class SteadyContinuation:
    """Finds and follows the steady states of a run's case, as its `study.parameter` varies."""

    def __init__(self, run: Run) -> None:
        self.run, self.key, self.mesh_sequence = run, run.case["study.parameter"], MeshSequence(run)
        self._one = single(run.case, {})
        #: The coarsest mesh on which a branch is believed.
        self.level = self.mesh_sequence.fixed or self.mesh_sequence.for_searches()[:2][-1]
        self._settled: dict[float, Outcome | None] = {}

    def case_at(self, value: float) -> Case:
        """Return the case with the parameter at this value."""
        return overridden(self._one, "the study's values", {self.key: value})

    def shown(self, value: float, digits: int = 5) -> str:
        """Return a value of the parameter as text, with its unit if the case has [units]."""
        return amount(self.run.case, self.key, value, digits)

    def shown_error(self, error: float) -> str:
        """Return an error of the parameter as text, in the same unit."""
        return amount(self.run.case, f"errors.{self.key}", error, 2)

    def stage(self, kind: str, identity: object, case: Case | None = None) -> Stage:
        """Return the stage for the work that `identity` tells from all other work of its kind."""
        return Stage.of(self.run, kind, identity, case or self._one)

    def problem(self, model: Model, interval: Interval, every: bool = False) -> SteadyProblem:
        """Return the problem of a model's steady states over an interval."""
        return SteadyProblem(
            self.run.system(model, Task.EIGENVALUES), interval.parameter, self.case_at, every
        )

    def reached(self, value: float) -> Outcome | None:
        """Return roughly what the initial condition leads to, or None if it runs away."""
        if value not in self._settled:
            self.run.say(f"Finding the steady state at {self.key} = {self.shown(value, 6)}")
            rough = self.case_at(value).with_settings(_ROUGH)
            try:
                self._settled[value] = settled_in(self.stage("settle", value, rough))
            except RunawayError as error:
                self.run.say(f"  {error}")
                self._settled[value] = None
        return self._settled[value]

    def settled(self, value: float) -> Outcome | None:
        """Return the rough steady state that the initial condition leads to, if it leads to one."""
        outcome = self.reached(value)
        is_steady = outcome and outcome.summary["regime"] in ("steady", "travelling")
        return outcome if is_steady else None

    def start(self, value: float) -> State | None:
        """Return the state that `study.state` names at a value, or None if there is none."""
        if (kind := self.run.case["study.state"]) == "settled":
            return outcome.state if (outcome := self.settled(value)) else None
        stage = self.stage("start", value, self.case_at(value))
        background = background_of(stage) if kind == "initial" else None
        source = background.state if background else None

        def task(model: Model) -> State:
            w = initial_vector(model, source) if kind == "initial" else resting(model)
            return model.layout.state(w)

        return stage.on(self.level, task, source)

    def nearest(self, value: float) -> dict[str, float] | None:
        """Return the diagnostics of the steady state nearest to `start`, if one is found."""
        state, interval = self.start(value), Interval(Parameter(value, value), 0.0, whole=False)

        def task(model: Model) -> dict[str, float]:
            assert state
            guess = np.append(model.layout.vector(state), 0.0)
            return Diagnostics(model)(
                self.problem(model, interval).corrected(guess, None, True)[:-1]
            )

        with contextlib.suppress(SolveError):
            return self.run.on(self.level, task, state)
        return None

    def follow(
        self,
        level: Discretisation,
        start: State | BranchStart,
        interval: Interval,
        every: bool = False,
        clear: float = 0.0,
    ) -> Branch:
        """Follow a branch, and bracket where its stability changes, or else `every` crossing.

        Up to the coordinate `clear`, other meshes have shown that nothing happens. The steps
        there are limited by the change of the state alone.
        """
        name, state = (start.name, start.state) if isinstance(start, BranchStart) else ("", start)
        stage = self.stage("branch", (level, interval, every, *filter(None, [name])))
        kept = stage.kept()
        branch = _branch_in(kept, interval) if kept else Branch(interval, level, departure=name)
        if kept and (not kept.progress.notes["step"] or branch.has_stopped):
            return branch
        self.run.say(f"Following the branch on {level}")

        def task(model: Model) -> Branch:
            problem, diagnostics = self.problem(model, interval, every), Diagnostics(model)

            def add(point: SteadyPoint, step: Step[SteadyPoint] | None) -> None:
                """Add a point's row and the crossings before it, unless it is past the end."""
                if name:
                    problem.system.require_still(point.x[:-1])
                crossed = crossings.within(problem, step, every) if step else []
                row = self.row(problem, diagnostics, point.x, point.spectrum)
                if step and isinstance(start, BranchStart):
                    marks = landmark(branch.places[-1], branch.rows[-1]), landmark(point.x[-1], row)
                    branch.junction = start.met(step, marks, crossed)
                if step and branch.junction is not None:
                    steps.point, steps.step = step.start, 0.0
                elif step and (x := _beyond_turn(problem, step, crossed)) is not None:
                    branch.merge(landmark(x[-1], diagnostics(x[:-1])))
                    steps.point, steps.step = replace(step.start, x=x), 0.0
                else:
                    branch.crossings += crossed
                    branch.rows.append(row)
                    branch.places.append(float(point.x[-1]))
                    branch.coverage = min(branch.coverage, point.spectrum.coverage)
                stage.save(model.comm, saved := _checkpoint(model, branch, steps))
                branch.last = saved.states[0]

            control = interval.control
            try:
                if kept:
                    point, length = _point_in(kept, problem), kept.progress.notes["step"]
                    steps = Continuation(problem, control, point, length, len(branch.rows))
                else:
                    point = _first_point(problem, start)
                    steps = Continuation(problem, control, point, control.longest / 4)
                    add(point, None)
                while not branch.has_stopped and steps.step:
                    stop_if_asked(model.comm)
                    if (left := clear - steps.point.x[-1]) > NEGLIGIBLE:
                        steps.step = max(steps.step, _stride(problem, steps.point, left))
                    if step := next(steps, None):
                        add(step.end, step)
            except SolveError as error:
                branch.failure = str(error)
            return branch

        return self.run.on(level, task, state, kept.states[0] if kept else None)

    def row(
        self, problem: SteadyProblem, diagnostics: Diagnostics, x: Floats, spectrum: Spectrum
    ) -> Summary:
        """Log one steady state, and return its row of the table."""
        value, leading = problem.parameter.value(x[-1]), spectrum.leading
        problem.tune(x[-1])
        numbers = diagnostics(x[:-1])
        units = units_of(self.run.case).at({self.key: value})
        self.run.say(
            f"  {self.key} = {self.shown(value, 6)}: {in_brief(numbers, 6)}, "
            f"growth rate {amount(units, 'growth_rate', leading.real, 4)}"
        )
        return row_of(self.key, value, spectrum, numbers, problem.model.level)


def row_of(
    key: str, value: float, spectrum: Spectrum, numbers: dict[str, float], level: Discretisation
) -> Summary:
    """Return a steady state's row of a table."""
    leading = spectrum.leading
    further = {
        f"{name}_{i}": float(part)
        for i, eigenvalue in enumerate(spectrum.values[1:3], start=2)
        for name, part in (("growth_rate", eigenvalue.real), ("frequency", abs(eigenvalue.imag)))
    }
    stability = {"stable": int(leading.real < 0), "growth_rate": leading.real}
    stability |= {"frequency": leading.imag, **further}
    mesh = {"resolution": level.resolution, "degree": level.degree}
    return {key: value, **stability, **numbers, **mesh}


def _stride(problem: SteadyProblem, point: SteadyPoint, way: float) -> float:
    """Return the length of a step that goes this way in s, or less if the state changes much."""
    change = problem.model.norm(point.tangent[:-1], problem.weights(point.x)[:-1])
    return float(min(way / (abs(point.tangent[-1]) + 1e-300), _STRIDE / (change + 1e-300)))


def _beyond_turn(
    problem: SteadyProblem, step: Step[SteadyPoint], crossed: list[Crossing]
) -> Floats | None:
    """Return a steady state just past the turn in a step, if that turn is not a fold.

    A branch turns with no eigenvalue crossing where it meets a pitchfork of another branch, and
    would go back as its own mirror image. The other branch goes on there.
    """
    a, b, length = step
    turns = a.tangent[-1] * b.tangent[-1] < 0 or any(each.turns for each in crossed)
    if not turns or any(max(map(abs, each.known)) > _TOUCHING for each in crossed):
        return None
    share = abs(a.tangent[-1]) / (abs(a.tangent[-1]) + abs(b.tangent[-1]))
    guess = a.x + share * (b.x - a.x)
    guess[-1] = a.x[-1] + a.tangent[-1] * share * length / 2 + np.copysign(_PAST, a.tangent[-1])
    with contextlib.suppress(SolveError):
        x = problem.corrected(guess, None, persist=True)
        if problem.model.norm(x - guess, problem.weights(x)) < _BESIDE:
            return x
    return None


def _first_point(problem: SteadyProblem, start: State | BranchStart) -> SteadyPoint:
    if not isinstance(start, BranchStart):
        return problem.first_point(np.append(problem.model.layout.vector(start), 0.0))
    point = problem.first_point(*problem.line(start.state, start.s, start.ahead, start.s_ahead))
    if not -NEGLIGIBLE < point.x[-1] < 1 + NEGLIGIBLE:
        raise SolveError("it begins outside the range")
    return point


def _checkpoint(model: Model, branch: Branch, steps: Continuation[SteadyPoint]) -> Checkpoint:
    """Store the latest point, one unit along its tangent, and the two states of each crossing."""
    here = steps.point
    states = [model.layout.state(x[:-1]) for x in (here.x, here.x + here.tangent)]
    states += [state for each in branch.crossings for state in (each.state, each.ahead)]
    return noted(
        states,
        trace={name: getattr(branch, name) for name in _KEPT},
        crossings=[each.as_notes() for each in branch.crossings],
        spectrum=here.spectrum.as_notes(),
        heading=float(here.tangent[-1]),
        step=steps.step,
    )


def _branch_in(kept: Checkpoint, interval: Interval) -> Branch:
    notes, states = kept.progress.notes, kept.states
    parts = zip(states[2::2], states[3::2], notes["crossings"], strict=True)
    found = [Crossing(state, ahead, **rest) for state, ahead, rest in parts]
    return Branch(interval, states[0].level, crossings=found, last=states[0], **notes["trace"])


def _point_in(kept: Checkpoint, problem: SteadyProblem) -> SteadyPoint:
    notes = kept.progress.notes
    problem.tune(s := notes["trace"]["places"][-1])
    w, ahead = map(problem.model.layout.vector, kept.states[:2])
    x, spectrum = np.append(w, s), Spectrum.from_notes(notes["spectrum"])
    if spectrum.unstable:  # the next step compares their modes, which are not stored
        spectrum = problem.spectrum(x, spectrum.unstable)
    return SteadyPoint(x, np.append(ahead - w, notes["heading"]), spectrum)
