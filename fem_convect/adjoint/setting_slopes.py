"""The derivatives by the settings, summed over the steps of a backward sweep.

Each part of a step leaves a function of the model: its dual times its residual, say, at a fixed
solution. The differences of those functions between two cases go the whole way from a setting to
the model, and so cover units, boundary values and lengths, as for a steady state. A setting
that changes the end time, as a length does if that is in years, stretches every step alike.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fem_convect.adjoint.step_pullbacks import Stage, StepPullbacks
from fem_convect.arrays import Floats
from fem_convect.case import Case, settings_of
from fem_convect.material.properties import numbers_of
from fem_convect.model.model import Model
from fem_convect.solvers.linear import System

# The steps that wait for one change of the model's settings, which costs as much as a few do.
_BATCH = 12

#: A function of the model as it is tuned, with a value for each row of the sweep, on every rank.
type Share = Callable[[], Any]


def stretch(old: Case, new: Case) -> float:
    """Return the ratio of the end times of two cases."""
    return float((new["study.end_time"] or 1.0) / (old["study.end_time"] or 1.0))


class _Waiting(NamedTuple):
    time: float
    core: float | None
    shares: Sequence[Share]
    mixing: Floats


class SettingSlopes:
    """Sums `count` derivatives by each setting. `nudges` has its moved case, and the change.

    `start` gives the initial condition of the model as it is tuned, and may change its time.
    """

    def __init__(
        self,
        model: Model,
        nudges: Mapping[str, tuple[Case, float]],
        start: Callable[[], Floats],
        count: int,
    ) -> None:
        self._model, self._nudges, self._case = model, nudges, model.case
        self._sums = {key: np.zeros(count) for key in nudges}
        self._waiting: list[_Waiting] = []
        self._known: dict[tuple[Case, str], Any] = {}
        #: Gives that initial condition, and leaves the model as it is.
        self.start = functools.partial(self.once, "start", start)
        self.start()

    @property
    def stretch(self) -> float:
        """The factor by which the model's present case lengthens the steps."""
        return stretch(self._case, self._model.case)

    def once[T](self, name: str, make: Callable[[], T]) -> T:
        """Return something that depends on the model's present case alone."""
        if (key := (self._model.case, name)) not in self._known:
            self._known[key] = make()
        known: T = self._known[key]
        return known

    def of_stage(self, pullbacks: StepPullbacks, stage: Stage, duals: Floats) -> Share:
        """Return the share dual·R, with the terms that lift the neutral modes of a flow."""
        model, felt = self._model, self._felt(stage.name)

        def paired() -> Any:
            rate = stage.rate  # whose two parts nearly cancel, so it is scaled whole
            moved = stage._replace(shift=0.0, offset=None if rate is None else rate / self.stretch)
            return model.total(duals @ pullbacks.residual(moved))

        unmoved = functools.cache(paired) if felt else lambda: np.zeros(len(duals))

        def share() -> Any:
            found = paired() if model.case in felt else unmoved()
            if stage.name == "heat_residual":
                return found
            penalties = self.once("penalties", lambda: System(model).penalties)
            return found + model.total(duals @ penalties.T) @ model.total(penalties @ stage.w)

        return share

    def _felt(self, name: str) -> set[Case]:
        """Return the moved cases that may change a residual. The heat's does not feel Ra, say."""

        def cases() -> set[Case]:
            model, e = self._model, self._model.equations
            form, moved = getattr(e, name), {case for case, _ in self._nudges.values()}
            # Such a model sets some of the form's terminals anew in each step.
            is_changing = model.structure.evolves or model.structure.weak.moving or e.feels_pressure
            if is_changing or {*form.coefficients()} - {e.w, e.lagged, e.rate, e.smooth, e.tables}:
                return moved
            read = [key for key, number in e.numbers.items() if number in form.constants()]

            def inputs(case: Case) -> list[object]:
                numbers = numbers_of(case)
                whole = settings_of(case).domain, case["study.end_time"]
                table = (
                    settings_of(case).material.viscosity if "viscosity" in model.tables else None
                )
                return [*whole, table, *map(numbers.get, read)]

            return {case for case in moved if inputs(case) != inputs(self._case)}

        return self.once(name, cases)

    def add(self, time: float, core: float | None, shares: Sequence[Share], mixing: Floats) -> None:
        """Take in the shares of one step, whose rows the matrix `mixing` turns into the sums'."""
        if self._nudges:
            self._waiting.append(_Waiting(time, core, shares, mixing))
        if len(self._waiting) == _BATCH:
            self._take_differences()

    def found(self) -> dict[str, Floats]:
        """Return the sums."""
        self._take_differences()
        return self._sums

    def _values(self) -> list[list[Any]]:
        self.start()
        values = []
        for time, core, shares, _ in self._waiting:
            self._model.at_time(self.stretch * time, core)
            values.append([share() for share in shares])
        return values

    def _take_differences(self) -> None:
        if not self._waiting:
            return
        model, unmoved = self._model, self._values()
        try:
            for key, (case, change) in self._nudges.items():
                model.retune(case)
                for step, new, old in zip(self._waiting, self._values(), unmoved, strict=True):
                    gains = np.subtract(new, old).sum(axis=0)
                    self._sums[key] += step.mixing @ gains / change
        finally:
            model.retune(self._case)
            self._waiting = []
