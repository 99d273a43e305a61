"""The error control of time steps: whether to accept one, and the order and size of the next.

A step's error is estimated from the distance between its solution and the extrapolation of the
earlier ones. It is held to the tolerance, and also to a small part of the step's own change, so
that a faint perturbation grows or dies at its true rate.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from fem_convect.arrays import Floats
from fem_convect.case import brittle, settings_of
from fem_convect.case.schema import Time
from fem_convect.forms.unknowns import Field
from fem_convect.model.model import Model
from fem_convect.timestepping.history import History
from fem_convect.timestepping.schemes import GRADIENT, Scheme

# A step that changes temperature by much more than this follows no faint perturbation.
_FAINT = 3e-4
# However little a step changes, it may err by this part of the tolerance, and by rounding error.
_LEAST_SHARE, _ROUNDING = 1e-4, 1e-11
# The part of what the filter cuts off that a step may always err by. A cut is no smooth function of
# the step, and at a state that stands still, truer steps would shrink without end.
_OF_CUT = 0.1
# A step may err by this many times what a solve in brittle rock leaves, as a part of its change.
# That error flickers from step to step, far more in the strain rate of a band than in the velocity,
# and no shorter step would lessen it.
_OF_UNSOLVED = 100.0
# In a step, particles may go astray by this many times √tolerance of their move, plus the least.
_ASTRAY, _LEAST_ASTRAY = 0.4, 1e-10
# Particles jolt elastic rock, as when a cell changes its kind and loses its stress. Its settling is
# no faint perturbation to be followed, so a step may always err by this part of the tolerance.
_OF_JOLTS = 0.01
# The least part of an extrapolated flow's error that is taken to last, where the rest flickers.
_ROUGHEST = 0.25
# What is left, after each step, of the memory of a longer one.
_FADING = 0.9
# A first step has no error estimate. It is accepted if it changes the solution by less than the
# first of these multiples of the tolerance, and is otherwise tried again for the second.
_FIRST_CHANGE, _FIRST_AIM = 10, 3
# The next step is this part of the longest that the estimate allows, so that few are rejected.
_SAFETY = 0.8
# A lower order, and a higher one, must promise steps that are this many times longer.
_TO_LOWER, _TO_RAISE = 1.05, 1.1
# A rejected step is shortened by a factor between these.
_SHORTENING = 0.2, 0.8
# Within these factors the step is left as it is, which keeps the Jacobian good.
_UNCHANGED = 0.92, 1.15
# By order, the most by which a step may grow. BDF is unstable if steps keep growing much faster.
_GROWTH = (4, 2, 1.6, 1.4, 1.3)
# A ripple is sought only where accuracy would not let the step grow by this factor.
_HELD_DOWN = 1.5
# The rough steps after which the order is lowered, and the most calm ones before it is raised.
_MOST_ROUGH, _LONGEST_DELAY = 15, 160
# The name in checkpoints of the delay of `_Ceiling`.
_DELAY = "probation"


class Decision(NamedTuple):
    """Whether a step is accepted, and the order and the size of the step to try next."""

    is_accepted: bool
    order: int
    step: float


@dataclass
class _Ceiling:
    """The highest order in use. Above order 2, BDF can excite an advected ripple that then holds
    the step down. Such a ripple shows as differences that stop falling with their order."""

    highest: int
    order: int
    rough_steps: int = 0
    calm_steps: int = 0
    #: Calm steps before a higher order is tried again.
    delay: int = 10

    def after_step(self, order: int, is_rough: bool) -> int:
        self.rough_steps = self.rough_steps + 1 if is_rough else max(0, self.rough_steps - 2)
        self.calm_steps += 1
        if self.rough_steps > _MOST_ROUGH:
            self.order, self.rough_steps, self.calm_steps = order - 1, 0, 0
            self.delay = min(2 * self.delay, _LONGEST_DELAY)
        elif self.calm_steps > self.delay:
            self.order, self.calm_steps = min(self.order + 1, self.highest), 0
        return self.order


class ErrorControl:
    """Decides on each step of one time integration, which may have particles."""

    def __init__(self, model: Model, settings: Time, has_particles: bool) -> None:
        self._model, self._settings, self._has_particles = model, settings, has_particles
        #: The tolerance of the coming steps, which the simulation may loosen.
        self.tolerance = settings.tolerance
        #: The factor on the errors that `time.tolerance` itself allows, on a mesh of another size.
        self.slack = 1.0
        #: The tolerance of each composition that diffuses, where the mesh leaves that less true.
        self.tolerances: dict[Field, float] = {}
        #: The error that the last step was allowed, to well within which the next one is solved.
        self.allowed = settings.tolerance * 1e-2
        #: The size of the change that the last step made.
        self.change = 0.0
        #: About the longest of the latest steps, where rock yields or is elastic.
        self.stride = 0.0
        # There the flow's iterations leave an error that no shorter step cures.
        self._has_leftovers = model.equations.yields or bool(model.springs)
        self._flicker = _OF_UNSOLVED * brittle.accepted_error(settings_of(model.case))
        self._ceiling = _Ceiling(settings.order, settings.order)
        self._since_change = 0
        # With particles: the part of the flow's error that lasts, and how far steps move them.
        self._smoothness, self._lately = 1.0, 0.0

    def decide(
        self, history: History, scheme: Scheme, time: float, w: Floats, wanted: float, cut: float
    ) -> Decision:
        """Decide on a step to the solution `w` at `time`, of which a filter cut off `cut`."""
        model, step = self._model, time - history.times[0]
        if len(history.times) == 1:  # no shorter step would shrink the moves before a fresh start
            self._lately = 0.0
        weights = model.weights(w, float(model.structure.inertia))
        for field, own in self.tolerances.items():
            weights[model.layout.rows[field]] *= min(1, self.tolerance / own)
        self.change = model.norm(w - history.values[0], weights)
        # Yielding and particles can jolt the flow. No shorter step would follow that to a part of
        # its own change, nor would its flow be any easier to solve for.
        move = max(GRADIENT * step * model.speed(w), self._lately) if self._has_particles else 0.0
        size = max(self.change * max(1, self.stride / step), move)
        self.allowed, for_splitting = self._allowed_errors(size, move, cut)
        if len(history.times) == 1:
            size = max(size, self.tolerance * scheme.stress_miss(0))
            if size < _FIRST_CHANGE * self.tolerance:
                return Decision(True, 1, 2 * step)
            return Decision(False, 1, step * _FIRST_AIM * self.tolerance / size)

        @functools.cache
        def miss(order: int) -> float:
            """Return how far the solution is from its extrapolation of this order."""
            own = model.norm(w - history.at(time, order + 1), weights) + 1e-300
            of_stress = scheme.stress_miss(order) / max(1, self.stride / step)
            return math.hypot(own, self.allowed * of_stress)

        def gain(order: int) -> float:
            """Return the factor by which a step of this order could have been longer."""
            shift = sum(1 / (time - old) for old in history.times[:order])
            error = miss(order) / (shift * (time - history.times[order]))
            splitting = scheme.splitting_error(history, time, w, order) / for_splitting
            errors = error / self.allowed, splitting, scheme.source_error / self.tolerance
            return float(math.hypot(*errors) ** (-1 / (order + 1)))

        own = gain(history.order)
        gains = self._gains(history, scheme.orders, own, gain, miss)
        best = max(gains, key=gains.__getitem__)
        factor = _SAFETY * gains[best]
        if not own >= 1:
            return Decision(False, best, step * min(_SHORTENING[1], max(_SHORTENING[0], factor)))
        if _UNCHANGED[0] < factor < _UNCHANGED[1]:
            return Decision(True, best, max(step, wanted))
        return Decision(True, best, step * min(factor, _GROWTH[best - 1]))

    def _allowed_errors(self, size: float, move: float, cut: float) -> tuple[float, float]:
        """Return the errors of truncation and of splitting that a step of this change may have."""
        tolerance, asked = self.tolerance, self._settings.tolerance
        least = max(_LEAST_SHARE * asked * self.slack, _ROUNDING, _OF_CUT * cut)
        faint = max(math.sqrt(asked) * self.slack, self._flicker) * size + least
        truncation = min(tolerance, faint + math.sqrt(tolerance) * size**2 / _FAINT)
        if self._has_particles and self._model.springs:
            truncation = max(truncation, _OF_JOLTS * tolerance)
        if self._has_leftovers:
            return truncation, tolerance / self._smoothness
        splitting = min(tolerance, faint + tolerance * (size / _FAINT) ** 2) / self._smoothness
        if self._has_particles:
            part = _ASTRAY * math.sqrt(tolerance) / self._smoothness**2
            truncation = min(truncation, part * size + _LEAST_ASTRAY)
            splitting = min(splitting, part * move + _LEAST_ASTRAY)
        return truncation, splitting

    def _gains(
        self,
        history: History,
        orders: range,
        own: float,
        gain: Callable[[int], float],
        miss: Callable[[int], float],
    ) -> dict[int, float]:
        """Return the orders that the next step may take, each with the gain that it promises."""
        order = history.order
        gains = {order: own}
        if order > orders[0]:
            gains[order - 1] = gain(order - 1) / _TO_LOWER
        if not (own >= 1 and len(history.times) > order + 1):
            return gains
        is_rough = order > max(2, orders[0]) and own < _HELD_DOWN
        is_rough = is_rough and miss(order + 1) > miss(order) / 2
        highest = max(self._ceiling.after_step(order, is_rough), orders[0])
        highest = min(highest, orders[-1], self._settings.order)
        if order > highest:
            del gains[order]
        elif order < min(orders[0], highest):
            return {order + 1: own}
        elif self._since_change >= order and order < highest:
            gains[order + 1] = gain(order + 1) / _TO_RAISE
        return gains

    def record(self, history: History, decision: Decision, time: float, w: Floats) -> None:
        """Take note of a decision, before the history takes in its order and its solution."""
        if decision.order != history.order or not decision.is_accepted:
            self._since_change = 0
        if not decision.is_accepted:
            return
        if self._has_particles:
            self._measure_flicker(history, time, w)
        if self._has_leftovers:
            self.stride = _FADING * max(self.stride, time - history.times[0])
        self._since_change += 1

    def _measure_flicker(self, history: History, time: float, w: Floats) -> None:
        """Particles make the flow flicker. What that costs one step, the next makes good."""
        speed = self._model.speed
        self._lately = _FADING * max(self._lately, GRADIENT * (time - history.times[0]) * speed(w))
        if self._since_change % 3 == 2 and len(history.times) >= 5:
            lasting = speed(history.lasting_miss(time, w, 3))
            part = lasting / (speed(w - history.at(time, 3)) + 1e-300)
            self._smoothness += (min(max(part, _ROUGHEST), 1) - self._smoothness) / 2

    def memory(self) -> dict[str, float]:
        """Return the numbers that a checkpoint keeps of the control's state."""
        numbers = {"since_change": self._since_change, "allowed": self.allowed}
        numbers |= {"tolerance": self.tolerance, "stride": self.stride, "slack": self.slack}
        numbers |= {f"tolerance.{field.name}": own for field, own in self.tolerances.items()}
        if self._has_particles:
            numbers |= {"smoothness": self._smoothness, "lately": self._lately}
        numbers |= dataclasses.asdict(self._ceiling)
        numbers[_DELAY] = numbers.pop("delay")
        return numbers

    def recall(self, numbers: Mapping[str, float]) -> None:
        """Take up the state that `memory` gave."""
        self._since_change, self.stride = int(numbers["since_change"]), numbers.get("stride", 0.0)
        if self._has_particles:
            self._smoothness, self._lately = numbers["smoothness"], numbers["lately"]
        self.slack = numbers.get("slack", 1.0)
        self.tolerance *= self.slack
        if self._settings.loosen:
            self.tolerance = max(self.tolerance, numbers.get("tolerance", 0))
            for field in self._model.structure.diffusing[1:]:
                self.tolerances[field] = numbers.get(f"tolerance.{field.name}", self.tolerance)
        self.allowed = min(numbers["allowed"], self.tolerance)
        if numbers["highest"] == self._settings.order:
            stored = {**numbers, "delay": numbers[_DELAY]}
            self._ceiling = _Ceiling(*(int(stored[f.name]) for f in dataclasses.fields(_Ceiling)))
