"""The plane of a study's two parameters, and pieces of work on it that are each done once."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import Case
from fem_convect.case.case import overridden, single
from fem_convect.continuation.regimes.sheet import Place, Sheet, place_of
from fem_convect.continuation.steady.branch import Stretch, Trace, Tracer
from fem_convect.diagnostics.regions import Axis
from fem_convect.errors import SolveError
from fem_convect.mesh.geometry import Discretisation
from fem_convect.model.model import Model
from fem_convect.model.sizing import Task
from fem_convect.model.state import State
from fem_convect.output.checkpoint import Checkpoint
from fem_convect.runs.run import Run
from fem_convect.runs.stages import Stage, noted
from fem_convect.solvers.continuation import Parameter

_LONGEST_STEP = 0.06


class Plane:
    """Its models are built for the middle of both ranges, and retuned."""

    def __init__(self, run: Run) -> None:
        self.axes = [_axis(run.case, "study."), _axis(run.case, "study.second_")]
        self.run = replace(run, case=overridden(run.case, "the study", self.values((0.5, 0.5))))
        self._one, tracer = single(self.run.case, {}), Tracer(self.run)
        #: The meshes, and that on which curves are followed.
        self.mesh_sequence, self.level = tracer.mesh_sequence, tracer.level
        #: What could not be done, or was not borne out.
        self.doubts: list[str] = []

    def values(self, place: Place) -> dict[str, float]:
        """Both settings, by their dotted keys."""
        return {axis.key: axis.value(s) for axis, s in zip(self.axes, place, strict=True)}

    def named(self, place: Place) -> str:
        """The same, for a message."""
        return ", ".join(f"{key} = {value:.6g}" for key, value in self.values(place).items())

    def case_at(self, place: Place) -> Case:
        """The case of one state."""
        return overridden(self._one, "the study's values", self.values(place))

    def once(
        self,
        kind: str,
        identity: object,
        level: Discretisation,
        task: Callable[[Sheet], Checkpoint],
        *needed: State,
    ) -> Checkpoint:
        """What a task gives, or its SolveError. A resumed study gets either without the work."""
        stage = Stage.of(self.run, kind, repr((identity, level)), self._one)

        def work(model: Model) -> Checkpoint:
            saved = task(Sheet(self.run.system(model, Task.EIGENVALUES), self.case_at))
            saved = replace(
                saved, states=saved.states or [model.layout.state(np.zeros(model.layout.size))]
            )
            stage.save(model.comm, saved)
            return saved

        if not (kept := stage.kept()):
            try:
                kept = self.run.on(level, work, *needed)
            except SolveError as error:
                stage.keep(kept := noted([needed[0]], problem=str(error)))
        if problem := kept.progress.notes.get("problem"):
            raise SolveError(problem)
        return kept


def _axis(case: Case, prefix: str) -> Axis:
    first, last = case[f"{prefix}range"]
    return Axis(case[f"{prefix}parameter"], first, last, Parameter(first, last).is_logarithmic)


def state_of(sheet: Sheet, x: Floats) -> State:
    """The state, less its place."""
    sheet.tune(place_of(x))
    return sheet.model.layout.state(x[:-2])


def vector_of(sheet: Sheet, state: State, place: Place) -> Floats:
    """The inverse of that, on any level."""
    sheet.tune(place)
    return np.append(sheet.model.layout.vector(state), place)


class Line(Tracer):
    """The branch of a steady state along a straight line, with the part of the way as parameter."""

    def __init__(self, plane: Plane, ends: tuple[Place, Place], name: str) -> None:
        super().__init__(replace(plane.run, quiet=True))
        self.key, self._plane, self.ends, self.name = "part of the way", plane, ends, name

    def place(self, part: float) -> Place:
        """That so far along the line."""
        first, last = np.array(self.ends)
        return place_of(first + part * (last - first))

    def case_at(self, value: float) -> Case:
        return self._plane.case_at(self.place(value))

    def stage(self, kind: str, identity: object, case: Case | None = None) -> Stage:
        return super().stage(kind, (self.name, identity), case)

    def traced(self, start: State, whole: bool) -> Trace:
        """To its end if `whole`, or else to the first change of stability."""
        first, last = map(self._plane.named, self.ends)
        self._plane.run.say(f"Looking for a change of stability from {first} to {last}")
        return self.trace(self.level, start, Stretch(Parameter(0, 1), _LONGEST_STEP, whole))
