"""A run to its end time on one mesh, as a function of its settings and its initial temperature."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fem_convect.adjoint.backward_sweep import BackwardSweep
from fem_convect.adjoint.objective import Moment, Term
from fem_convect.adjoint.recorded_steps import Record, RecordingStepper, Step
from fem_convect.adjoint.setting_slopes import SettingSlopes, stretch
from fem_convect.adjoint.trajectory import Trajectory
from fem_convect.arrays import Floats
from fem_convect.case import Case, settings_of
from fem_convect.case.adjoint_coverage import uncovered
from fem_convect.case.case import unmixed_settings
from fem_convect.case.consistency import is_continuable
from fem_convect.case.relevance import lookup
from fem_convect.case.time_features import INSTANT
from fem_convect.errors import CaseError, SolveError
from fem_convect.initial_conditions.initial_state import initial_vector
from fem_convect.material.properties import Makeup
from fem_convect.model.model import Model
from fem_convect.model.state import State
from fem_convect.model.variations import nudged
from fem_convect.runs.run import Run
from fem_convect.runtime import interrupts
from fem_convect.runtime.timing import timed
from fem_convect.timestepping.schedule import Schedule

# The part of the memory that the stored solutions may take.
_ROOM = 0.25
# A step has landed on a time if it is within this part of the run of it.
_LANDED = 1000 * INSTANT


@dataclass(frozen=True)
class Path:
    """One run forward: the value of each term, summed over its times, and the steps taken."""

    values: list[float]
    steps: list[Step]
    final: Moment

    @property
    def value(self) -> float:
        """The sum of the terms."""
        return math.fsum(self.values)


class Slopes(NamedTuple):
    """The derivatives of an objective by some settings, and by the initial temperature at each of
    this rank's nodes, which is zero where a boundary holds it."""

    settings: dict[str, float]
    temperature: Floats


class _Latest(NamedTuple):
    """What the adjoint needs of the latest run. `due` has for a step the terms that count there."""

    path: Path
    trajectory: Trajectory
    terms: Sequence[Term]
    due: dict[int, list[int]]
    temperature: Floats | None


class TimedModel:
    """Runs `model` from its initial condition, on top of any `background`, and takes gradients.

    It stores about `room` solutions, and takes steps again where it needs more. Every rank of the
    model must make every call.
    """

    def __init__(
        self,
        run: Run,
        model: Model,
        background: State | None = None,
        keeps_core: bool = False,
        room: int | None = None,
    ) -> None:
        reason = uncovered(settings_of(model.case))
        further = [each.name for each in model.structure.further]
        further += ["sticky air"] * bool(model.structure.makeup.air)
        if further and not reason:
            reason = f"the adjoint of a run in time does not cover {further[0]}"
        if reason:
            raise CaseError(f"There is no gradient, since {reason}.")
        self._run, self.model, self._origin = run, model, (background, keeps_core)
        model.is_differentiated = True
        self._room = room or int(_ROOM * run.memory / (8 * model.layout.unknowns))
        self._stepper: RecordingStepper | None = None
        self._latest: _Latest | None = None
        self._stepped_case = self._first_case = model.case
        self._own_start: tuple[Case, Floats] | None = None

    def _start(self, temperature: Floats | None = None) -> Floats:
        """Return the initial condition of the model as it is tuned, and set the model to time 0."""
        model, layout = self.model, self.model.layout
        model.at_time(0.0)
        if not self._own_start or self._own_start[0] is not model.case:
            self._own_start = model.case, initial_vector(model, *self._origin)
        w = self._own_start[1].copy()
        model.at_time(0.0, model.boundary_conditions.core_temperature(w))
        if temperature is not None:
            w[layout.temperature] = temperature
        return layout.impose(w)

    def initial_temperature(self) -> Floats:
        """Return the temperature that the case gives this rank's nodes at time 0."""
        return self._start()[self.model.layout.temperature]

    def forward(
        self,
        terms: Sequence[Term],
        case: Case | None = None,
        temperature: Floats | None = None,
        steps: Sequence[Step] | None = None,
    ) -> Path:
        """Run to the end time, with the numbers of `case` and from this `temperature`, if given.

        With the `steps` of an earlier path, it takes those and solves them tightly, so that the
        terms are smooth functions of the inputs. If the case has another end time than the model
        first had, those steps and the terms' times are stretched to it.
        """
        model, self._latest = self.model, None
        if case and case is not model.case:
            if not Makeup.of(case).has_code_of(Makeup.of(model.case)):
                raise CaseError(
                    "These settings change the form of the model, and not only numbers."
                )
            model.retune(case)
        end, factor = model.case["study.end_time"] or 0.0, stretch(self._first_case, model.case)
        if steps and not math.isclose(steps[-1].time, end, rel_tol=_LANDED):
            steps = [step._replace(time=step.time * end / steps[-1].time) for step in steps]
        timed_terms = ((i, term.times) for i, term in enumerate(terms) if term.times is not None)
        stops = sorted((factor * float(t), i) for i, times in timed_terms for t in times)
        if outside := [t for t, _ in stops if not 0 <= t <= end * (1 + _LANDED)]:
            raise CaseError(f"The time {outside[0]:g} is not within the run, from 0 to {end:g}.")
        stepper = self._ready(self._start(temperature), is_exact=steps is not None)
        trajectory = Trajectory(stepper, self._room, 1 + bool(stepper.filter or stepper.limiters))
        values, due = [0.0] * len(terms), dict[int, list[int]]()
        always = [index for index, term in enumerate(terms) if term.times is None]
        records = self._chosen(stepper, stops, end) if steps is None else map(stepper.repeat, steps)
        for record in records:
            here, time = always * bool(record.step.order), record.step.time
            while stops and stops[0][0] <= time + _LANDED * end:
                if stops[0][0] < time - _LANDED * end:
                    raise CaseError(f"The steps that are given do not land on t = {stops[0][0]:g}.")
                here.append(stops.pop(0)[1])
            if here:
                due[len(trajectory.steps)], at = here, record.moment(model)
                for index in here:
                    values[index] += terms[index].value(at)
            trajectory.append(record)
            self._run.status(functools.partial(_status, "forward", time, end))
        path = Path(values, trajectory.steps, record.moment(model))
        self._latest = _Latest(path, trajectory, terms, due, temperature)
        return path

    def _ready(self, w: Floats, is_exact: bool) -> RecordingStepper:
        """Return a stepper at time 0. One of exact steps keeps its matrices from run to run."""
        model, stepper = self.model, self._stepper
        if not (stepper and stepper.is_exact and is_exact and self._stepped_case is model.case):
            self._stepper = stepper = None  # which frees its factors
            run = replace(self._run, case=model.case)
            self._stepper = stepper = RecordingStepper(run, model, w, is_exact)
            self._stepped_case = model.case
        stepper.begin(w)
        return stepper

    @staticmethod
    def _chosen(
        stepper: RecordingStepper, stops: list[tuple[float, int]], end: float
    ) -> Iterator[Record]:
        """Yield a run's own steps. They land on the `stops`, which the caller drops in turn."""
        yield stepper.next(0.0)
        while stepper.history.times[0] < end * (1 - _LANDED):
            yield stepper.next(min(end, stops[0][0]) if stops else end)

    def gradient(self, path: Path, keys: Sequence[str] = ()) -> Slopes:
        """Return the derivatives of the latest path's value, by these settings too."""
        return self._swept(path, keys, [0] * len(path.values))[0]

    def gradients(self, path: Path, keys: Sequence[str] = ()) -> list[Slopes]:
        """Return the derivatives of each of the latest path's terms, from one sweep backward."""
        return self._swept(path, keys, range(len(path.values)))

    def nudge(self, key: str) -> tuple[Case, float]:
        """Return the case with a setting changed a little, and that change.

        It raises CaseError if the run has no derivative by that setting.
        """
        model, case = self.model, self.model.case
        value = lookup(settings := unmixed_settings(case), key)
        if not isinstance(value, float) or not math.isfinite(value):
            raise CaseError(f"{key} has no derivative, since it does not hold one finite number.")
        is_smooth = key.startswith(("initial.", "study.end_time")) or is_continuable(settings, key)
        if not is_smooth or not (found := nudged(case, key, value)):
            raise CaseError(f"{key} has no derivative, since the model does not change smoothly.")
        if model.structure.evolves and len(breaks := self._breaks()):
            model.retune(found[0])
            moved = self._breaks() / stretch(case, found[0])
            model.retune(case)
            if len(moved) != len(breaks) or not np.allclose(moved, breaks, rtol=1e-10, atol=0):
                raise CaseError(f"{key} has no derivative, since it moves a jump in time.")
        return found

    def _breaks(self) -> Floats:
        """Return the times at which a formula jumps or kinks."""
        schedule, found, time = Schedule(self.model), list[float](), 0.0
        while math.isfinite(before := schedule.next_break(time)):
            found.append(time := schedule.beyond_break(before) or math.inf)
        return np.array(found)

    @timed("adjoint")
    def _swept(self, path: Path, keys: Sequence[str], rows: Sequence[int]) -> list[Slopes]:
        """Sweep backward. Each term belongs to the objective that `rows` gives it."""
        model, stepper, latest, count = self.model, self._stepper, self._latest, max(rows) + 1
        if not (stepper and latest and latest.path is path):
            raise ValueError("only the latest path has a gradient")
        start = functools.partial(self._start, latest.temperature)
        slopes = SettingSlopes(model, {key: self.nudge(key) for key in keys}, start, count)
        sweep, units = BackwardSweep(stepper, slopes, count), np.eye(count)

        def share(term: Term, row: int, at: Moment) -> Any:
            return units[row] * term.value(at.stretched(slopes.stretch))

        for done, record in enumerate(latest.trajectory.backward(), start=1):
            interrupts.stop_if_asked(model.comm)
            at, loads, shares = record.moment(model), np.zeros_like(sweep.seeds), []
            for index in latest.due.get(len(path.steps) - done, ()):
                term, row = latest.terms[index], rows[index]
                direct, on_boundaries = term.gradient(at)
                sweep.seeds[row] += direct
                loads[row] += on_boundaries
                shares.append(functools.partial(share, term, row, at))
            sweep.back(record, at, loads, shares)
            self._run.status(functools.partial(_status, "backward", at.time, path.final.time))
        by_settings, by_start = slopes.found(), sweep.seeds
        by_start[:, model.layout.fixed] = 0
        if model.total(int(not np.isfinite(by_start).all())):
            raise SolveError("the adjoint grew beyond all bounds")
        return [
            Slopes({key: float(each[row]) for key, each in by_settings.items()}, by_temperature)
            for row, by_temperature in enumerate(by_start[:, model.layout.temperature])
        ]


def _status(way: str, time: float, end: float) -> tuple[str, float | None]:
    part = time / (end or 1)
    return f"adjoint: {way}, at {part:.0%} of the end time", None
