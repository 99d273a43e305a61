"""The times on which steps must land, and how long they may be, as formulas of time demand."""

import bisect
import math
from typing import NamedTuple

import numpy as np

from fem_convect.arrays import Floats, Mask
from fem_convect.case import formula, settings_of
from fem_convect.case.boundary_conditions import inflows, key_of
from fem_convect.case.initial_conditions import place_of
from fem_convect.case.state_variables import typical
from fem_convect.case.time_features import Features, features, telling_points
from fem_convect.errors import CaseError
from fem_convect.material.properties import term_formulas
from fem_convect.model.model import Model

# The points of each rank at which a formula is examined.
_POINTS = 8
# Away from a narrow feature, steps may lengthen by this part of their distance from it. They so
# follow its tails, and approach it gradually enough for a high order.
_LENGTHENING = 0.15
# The fewest steps from one break to the next.
_STEPS_BETWEEN_BREAKS = 10
# A step with no history is of first order, and so is this many times shorter.
_FIRST = 100


class _Formula(NamedTuple):
    """A setting, the nodes at which it applies, and whether it is a Dirichlet condition."""

    key: str
    given: object
    nodes: Mask | slice = slice(None)
    is_held: bool = False


def _formulas(model: Model) -> list[_Formula]:
    """Return every setting and term of the model that depends on time."""
    settings, conditions = settings_of(model.case), model.boundary_conditions
    properties = settings.material.properties.items()
    found = [_Formula(f"material.{name}", typical(given)) for name, given in properties]
    for name, source in settings.composition.sources.items():
        found.append(_Formula(f"composition.{name}.source", typical(source)))
    for name, inflow in inflows(settings).items():
        nodes = model.layout.nodes_on(conditions.passable)
        found.append(_Formula(f"composition.{name}.inflow", inflow, nodes))
    for term, text in term_formulas(model.case, "heating", "force"):
        found.append(_Formula(str(term), text))
    for life in np.atleast_1d(settings.physics.half_life or []):
        found.append(_Formula("physics.half_life", f"0.5 ^ (time / {life})"))
    for name, boundary in conditions.boundaries.items():
        for table, amount, is_held in boundary.amounts:
            key = key_of(settings, table, name)
            found.append(_Formula(key, amount, conditions.nodes[name], is_held))
    for region, nodes in zip(settings.boundaries.interior or (), conditions.regions, strict=True):
        found += [_Formula("boundaries.interior", each, nodes, True) for each in region.held]
    return [each for each in found if formula.uses(each.given, "time")]


def _features(model: Model, each: _Formula) -> Features:
    """Find the features of a formula. Every rank examines the same points, and so agrees."""
    text, x, end = str(each.given), model.layout.x[each.nodes], model.case["study.end_time"]

    def place(x: Floats) -> dict[str, Floats]:
        return place_of(x.T, model.geometry.height(x))

    def few(x: Floats) -> Floats:
        return x[telling_points(text, place(x), end, _POINTS)] if len(x) else x

    if not formula.uses(text, *formula.PLACE):
        x = np.ones((1, x.shape[1]))
    elif each.is_held and formula.compares(text, "time"):  # each node may jump at its own time
        x = np.vstack(model.comm.allgather(x))
    else:
        x = few(np.vstack(model.comm.allgather(few(x))))
    try:
        return features(text, place(x), end)
    except ValueError as error:
        raise CaseError(f"{each.key} {error}") from None


class Schedule:
    """The breaks and the narrow features of all of a model's formulas of time.

    A break is a jump or a kink. A step ends on it, and the steps start afresh an instant later.
    """

    def __init__(self, model: Model) -> None:
        self._end = model.case["study.end_time"] or math.inf
        found = [_features(model, each) for each in _formulas(model)]
        breaks = _merged(np.vstack([np.zeros((0, 2)), *(each.breaks for each in found)]))
        #: The time of each break that the run passes, and that at which the steps start again.
        self._before, self._after = breaks[breaks[:, 1] < self._end].T
        spans = np.vstack([np.zeros((0, 3)), *(each.spans for each in found)])
        self._starts, self._stops, self._steps = spans.T

    def outruns(self, step: float) -> bool:
        """Return whether steps of this fixed length would miss or smear anything."""
        return bool(self._before.any() or step > 2 * self._steps.min(initial=math.inf))

    def _passed(self, time: float) -> int:
        return bisect.bisect_right(self._after, time)

    def next_break(self, time: float) -> float:
        """Return the time of the first break that has not been passed."""
        passed = self._passed(time)
        return float(self._before[passed]) if passed < len(self._before) else math.inf

    def beyond_break(self, time: float) -> float | None:
        """Return the time at which to start again, if a break has been reached."""
        return float(self._after[self._passed(time)]) if self.next_break(time) <= time else None

    def longest_step(self, time: float, is_first: bool) -> float:
        """Return the longest step from this time that follows every formula."""
        longest = math.inf
        if len(self._steps):
            distances = np.maximum(np.maximum(self._starts - time, time - self._stops), 0)
            longest = (self._steps + _LENGTHENING * distances).min()
        if passed := self._passed(time):
            between = min(self.next_break(time), self._end) - self._after[passed - 1]
            longest = min(longest, between / _STEPS_BETWEEN_BREAKS)
        return float(longest / (_FIRST if is_first else 1))


def _merged(breaks: Floats) -> Floats:
    """Return the breaks in order, with those that overlap made one."""
    if not len(breaks):
        return breaks
    before, after = breaks[np.argsort(breaks[:, 0])].T
    after = np.maximum.accumulate(after)
    is_first = np.append(True, before[1:] > after[:-1])
    return np.column_stack([before[is_first], after[np.append(is_first[1:], True)]])
