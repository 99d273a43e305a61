"""A user's functions that a run calls at set times."""

import math
import numbers
from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from fem_convect.case import Case, settings_of
from fem_convect.case.quantities import Converter
from fem_convect.errors import CaseError
from fem_convect.simulation.user_errors import UserError, meet

#: Times that differ by this part are one, as 3 × 0.1 and 0.3 are.
ROUNDING = 1e-12

type Time = float | str


@dataclass(frozen=True)
class Callback:
    """Has a run call `function(sim)`, where `sim` is its `Simulation`.

    It is called at time 0 and at exactly each multiple of `every`, and at exactly the times `at`.
    With neither, it is called after every step. A time is dimensionless, or is a text with a unit,
    such as "100 Myr". The function may read the run, edit it, or end it by `sim.stop()`.
    """

    function: Callable[[Any], object]
    every: Time | None = None
    _: KW_ONLY
    at: Time | Iterable[Time] | None = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise CaseError(f"Callback needs a function of the simulation, not {self.function!r}.")
        if isinstance(self.every, numbers.Real) and not 0 < self.every < math.inf:
            raise CaseError(f"a callback's `every` must be a time above 0, not {self.every!r}.")
        if isinstance(self.at, Iterable) and not isinstance(self.at, str):
            object.__setattr__(self, "at", tuple(self.at))


def time_of(case: Case, given: object, name: str, is_span: bool = False) -> float:
    """Return a time that may have a unit as a dimensionless number, or raise CaseError."""
    try:
        value = Converter(lambda: settings_of(case))("study.end_time", given)
    except ValueError as error:
        raise CaseError(f"{name} {error}") from None
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and 0 <= float(value) < math.inf):
        raise CaseError(f'{name} must be a time of 0 or more, as 0.1 or "50 Myr", not {given!r}.')
    if is_span:
        return float(value)
    if float(value) > (end := case["study.end_time"] or math.inf) * (1 + ROUNDING):
        raise CaseError(f"{name} is {float(value):g}, which is after study.end_time ({end:g}).")
    return min(float(value), end)


class _Times:
    """The dimensionless times of one callback."""

    def __init__(self, callback: Callback, case: Case) -> None:
        self.function, self.every, at = callback.function, 0.0, callback.at
        self.is_each_step = callback.every is None and at is None
        if callback.every is not None:
            self.every = time_of(case, callback.every, "a callback's `every`", is_span=True)
            if not self.every:
                raise CaseError("a callback's `every` must be a time above 0.")
        listed = at if isinstance(at, tuple) else [] if at is None else [at]
        self.at = sorted(time_of(case, each, "a callback's `at`") for each in listed)

    def after(self, time: float) -> float:
        """Return the first of them that is later than this time."""
        time *= 1 + ROUNDING
        regular = self.every * (math.floor(time / self.every) + 1) if self.every else math.inf
        return min(regular, next((each for each in self.at if each > time), math.inf))


class Callbacks:
    """The callbacks of one run. `face` makes the `Simulation` that they get of its integrator."""

    def __init__(self, callbacks: Iterable[Callback], case: Case, face: Callable[[Any], Any]):
        listed = list(callbacks) if isinstance(callbacks, Iterable) else None
        if listed is None or not all(isinstance(each, Callback) for each in listed):
            raise CaseError("callbacks must be a list, as in [Callback(function, every=0.01)].")
        self._times, self._face = [_Times(each, case) for each in listed], face
        #: Whether the user's code has asked for the run to end, and whether it is running now.
        self.is_stopped = self.is_calling = False

    def next_time(self, now: float, until: float) -> float:
        """Return the time beyond which the coming step must not go."""
        first = min((each.after(now) for each in self._times), default=math.inf)
        return first if first < until * (1 - ROUNDING) else until

    def call(self, integrator: object, since: float | None, now: float) -> None:
        """Call those that are due after the step from `since`, which is None at time 0."""
        for each in self._times:
            if since is None:
                is_due = bool(each.every) or 0 in each.at
            else:
                is_due = each.is_each_step or each.after(since) <= now * (1 + ROUNDING)
            if is_due:
                self._call(each.function, self._face(integrator))

    def _call(self, function: Callable[[Any], object], simulation: object) -> None:
        failure, self.is_calling = None, True
        try:
            function(simulation)
        except UserError:  # another rank's, which all know of by now
            raise
        except BaseException as error:
            failure = error
        finally:
            self.is_calling = False
        self.is_stopped = meet("the end of a callback", failure, self.is_stopped)

    def may_yet_edit(self, now: float, last_edit: float | None) -> bool:
        """Whether a verdict would be early: a set time is to come, or they are still editing."""
        if any(each.at and now < each.at[-1] for each in self._times):
            return True
        longest = max((each.every for each in self._times), default=0)
        return last_edit is not None and now <= last_edit + longest
