"""Time stepping by backward differentiation formulas of variable order and step."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case.schema import Time
from fem_convect.errors import SolveError
from fem_convect.forms.unknowns import VELOCITY, Field
from fem_convect.model.cell_edges import inverse_edges
from fem_convect.solvers.linear import System
from fem_convect.solvers.newton import newton
from fem_convect.timestepping.compositions import Carrier
from fem_convect.timestepping.cooling_core import Core
from fem_convect.timestepping.history import History
from fem_convect.timestepping.schedule import Schedule
from fem_convect.timestepping.scheme_choice import LONGEST_WAIT, Chooser
from fem_convect.timestepping.schemes import (
    GRADIENT,
    UNSOLVED,
    Coupled,
    Filters,
    Memory,
    Scheme,
    Split,
)
from fem_convect.timestepping.temperature_bounds import Filter

# As a part of the run's length so far, or of the whole run, or of a diffusion time.
_SHORTEST_STEP = 1e-14
# A step that changes temperature by much more than this follows no faint disturbance.
_FAINT = 3e-4
# The part of what the filter cuts off that a step may always err by. A cut is no smooth function of
# the step, and at a state that stands still, truer steps would shrink without end.
_OF_CUT = 0.1
# A step of order 3 that accuracy limits changes temperature by about 0.1 tolerance^(1/4). A split
# step that changes it by less than this factor may be held back by its stability.
_CALM = 0.01
# The work of measuring a step's solution.
_MEASURING = 1.0
#: With fewer unknowns a march is quick anyway. It keeps its tolerance, and starts with coupled
#: steps, since it may end before split ones have repaid the compiling of their forms.
SMALL = 6_000
# The work for which it keeps to them. Most that settle have by then, and split steps would jitter
# round their steady state and put off the arrival.
_SETTLING = 8_000.0
# The fewest steps to the end time, so that the series can be read between its rows: where the model
# itself changes, and with particles.
_LEAST_STEPS, _LEAST_ROWS = 200, 50
# In a step, particles may go astray by this many times √tolerance of their move, plus the least.
_ASTRAY, _LEAST_ASTRAY = 0.4, 1e-10
# The least part of an extrapolated flow's error that is taken to last, where the rest flickers.
_ROUGHEST = 0.25
# What is left, after each step, of the memory of a longer one.
_FADING = 0.9
# What checkpoints call the delay of `_Ceiling`.
_DELAY = "probation"


def consistent(system: System, w: Floats, stokes: System | None = None) -> Floats:
    """The state with the flow that its temperature drives.

    With inertia the flow is part of the state, and is only made free of divergence on this mesh.
    Split steps pass their own `stokes`, so that a constant matrix is factorised once.
    """
    model = system.model
    if model.structure.inertia and not model.speed(w):
        return w
    stokes = stokes or system.for_part("stokes")
    if model.structure.inertia:
        stokes.shift = 1e9 * model.case["physics.prandtl"]
        stokes.offset = -stokes.shift * w
    most = 4 * model.case["solver.max_iterations"]
    solved = newton(stokes, model.levelled(w.copy()), 1e-8, most).w
    if model.structure.makeup.compositions:  # the flow may be no faster than that tolerance
        solved = newton(stokes, solved, 1e-8, most, reuse=True).w
    if model.structure.inertia:
        solved[model.layout.pressure] = w[model.layout.pressure]
    return solved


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
        if self.rough_steps > 15:
            self.order, self.rough_steps, self.calm_steps = order - 1, 0, 0
            self.delay = min(2 * self.delay, 160)
        elif self.calm_steps > self.delay:
            self.order, self.calm_steps = min(self.order + 1, self.highest), 0
        return self.order


class Stepper:
    """Advances a history. The error of a step is held to the tolerance, and to a small part of
    the step's own change, so that a faint disturbance grows or dies at its true rate."""

    def __init__(
        self,
        system: System,
        history: History,
        settings: Time,
        filters: Filters = (),
        carrier: Carrier | None = None,
    ) -> None:
        self.model, self._filters, self._carrier = system.model, filters, carrier
        self._schedule = Schedule(self.model)
        end = self.model.case["study.end_time"] if self.model.structure.never_settles else math.inf
        self._longest = end / (_LEAST_STEPS if self.model.structure.evolves else _LEAST_ROWS)
        if settings.step and self._schedule.outruns(settings.step):
            self._longest = min(self._longest, settings.step)
            settings = settings.model_copy(update={"step": None, "order": max(Coupled.orders)})
        self.system, self.history, self.settings = system, history, settings
        history.order = min(history.order, settings.order)
        #: ẇ at the newest time, once a step has been made, and that step's order.
        self.rate: Floats | None = None
        self.order_used = 0
        #: The residual on the boundaries in that step, if a filter has since changed its solution.
        self.heat_loads: Floats | None = None
        #: That of the coming steps, which the march may loosen.
        self.tolerance = settings.tolerance
        #: The same for each composition that diffuses, where the mesh leaves that less true.
        self.tolerances: dict[Field, float] = {}
        self._filter = next((each for each in filters if isinstance(each, Filter)), None)
        self._moving = float(self.model.structure.inertia)
        self._ceiling = _Ceiling(settings.order, settings.order)
        self._since_change, self._change = 0, 0.0
        #: With particles: the part of the flow's error that lasts, and how far steps move them.
        self._smoothness, self._lately = 1.0, 0.0
        #: About the longest of the latest steps, where rock yields.
        self._stride = 0.0
        self._allowed = settings.tolerance * 1e-2
        self._schemes: dict[bool, Scheme] = {}
        self._core = (
            Core(self.model)
            if self.model.boundary_conditions.boundaries["bottom"].capacity
            else None
        )
        is_free = settings.scheme == "auto" and not settings.step and not carrier
        self._may_choose = is_free and settings.order > 2
        is_large = self.model.layout.unknowns > SMALL
        is_split = bool(carrier) or settings.scheme == "split"
        waited = 0.0 if is_large else -_SETTLING
        self._chooser = Chooser(is_large if self._may_choose else is_split, waited=waited)

    @property
    def is_split(self) -> bool:
        """Whether the next step takes heat and flow in turn."""
        return self._chooser.is_split

    @property
    def scheme(self) -> Scheme:
        """That of the next step."""
        if (is_split := self.is_split) not in self._schemes:
            given = self.system, self.settings, self._filters
            self._schemes[is_split] = Split(*given, self._carrier) if is_split else Coupled(*given)
        self._schemes[is_split].tolerance = self.tolerance
        return self._schemes[is_split]

    def prefer_coupled(self) -> bool:
        """Turn from split steps to coupled ones for a long while, if that is left to choose."""
        if not (self._may_choose and self.is_split):
            return False
        self.scheme.forget()
        self._chooser = Chooser(is_split=False, waited=-LONGEST_WAIT)
        return True

    def memory(self) -> Memory:
        """All else that decides the coming steps."""
        numbers, states = self.scheme.memory()
        numbers |= {"since_change": self._since_change, "allowed": self._allowed}
        numbers |= {"tolerance": self.tolerance, "stride": self._stride}
        numbers |= {f"tolerance.{field.name}": own for field, own in self.tolerances.items()}
        if self._carrier:
            numbers |= {"smoothness": self._smoothness, "lately": self._lately}
            numbers["carried"] = self._carrier.steps
        numbers |= dataclasses.asdict(self._ceiling) | dataclasses.asdict(self._chooser)
        numbers[_DELAY] = numbers.pop("delay")
        return Memory(numbers, states)

    def recall(self, numbers: Mapping[str, float], states: list[Floats]) -> None:
        """Take up a `memory`, so that a resumed run makes the steps of an unbroken one."""
        self._since_change, self._stride = int(numbers["since_change"]), numbers.get("stride", 0.0)
        if self._carrier:
            self._smoothness, self._lately = numbers["smoothness"], numbers["lately"]
            self._carrier.steps = int(numbers["carried"])
        if self.settings.loosen:
            self.tolerance = max(self.tolerance, numbers.get("tolerance", 0))
            for field in self.model.structure.diffusing[1:]:
                self.tolerances[field] = numbers.get(f"tolerance.{field.name}", self.tolerance)
        self._allowed = min(numbers["allowed"], self.tolerance)
        if numbers["highest"] == self.settings.order:
            stored = {**numbers, "delay": numbers[_DELAY]}
            self._ceiling = _Ceiling(*(int(stored[f.name]) for f in dataclasses.fields(_Ceiling)))
        if self._may_choose:
            names = (field.name for field in dataclasses.fields(Chooser))
            kept: dict[str, Any] = {name: numbers[name] for name in names if name in numbers}
            self._chooser = Chooser(**{"is_split": False} | kept)
        if self.is_split == numbers.get("is_split", False):
            self.scheme.recall(numbers, states)

    def cross_break(self) -> bool:
        """If a formula of time jumps or kinks here, start afresh beyond that, and say so."""
        history, model = self.history, self.model
        if (time := self._schedule.beyond_break(history.times[0])) is None:
            return False
        w = history.values[0]
        model.at_time(time, model.boundary_conditions.core_temperature(w))
        beyond = model.layout.impose(w.copy())
        if model.layout.has_changing_boundaries or model.case["terms.force"]:
            beyond = self.made_consistent(beyond)
        history.restart(time, beyond)
        self.scheme.forget()
        return True

    def made_consistent(self, w: Floats) -> Floats:
        """The state with the flow that belongs to it."""
        return consistent(self.system, w, self.scheme.system if self.is_split else None)

    def advance(self, end: float = math.inf) -> None:
        """Make one step, not beyond `end` or a break."""
        history, scheme, failure = self.history, self.scheme, "the error stayed too large"
        now, work = history.times[0], scheme.work
        history.order = min(history.order, scheme.orders[-1])
        if is_first := len(history.times) == 1:  # as after a push, which may be faint
            self._stride = 0.0
        shortest = _SHORTEST_STEP * max(now, min(1, end))
        end = min(end, self._schedule.next_break(now))
        longest = min(self._longest, max(self._schedule.longest_step(now, is_first), 2 * shortest))
        wanted = self.settings.step or min(history.step, self._courant_limit(), longest)
        while wanted > shortest:
            left = end - now
            step = wanted if self.settings.step or left > 2 * wanted else left / 2
            time = end if left <= wanted * (1 + 1e-6) else now + step
            try:
                w = self._solve(time)
            except SolveError as error:
                if self.settings.step:
                    raise SolveError(f"{error}, at t = {now:.6g}. Shorten time.step") from None
                wanted, failure = (time - now) / 4, str(error)
                self._allowed = self.tolerance  # or ever shorter steps would ask for ever more
                scheme.forget()
                continue
            accepted, order, wanted = self._judge(time, w, time - now, wanted)
            if order != history.order or not accepted:
                self._since_change = 0
            self.order_used, history.order, history.step = history.order, order, wanted
            if accepted:
                if self._carrier:
                    self._carrier.accept(w, time - now)
                    self._gauge_flicker(time, w)
                if self.model.equations.yields:
                    self._stride = _FADING * max(self._stride, time - now)
                self.rate = scheme.system.rate(w)
                self.heat_loads = self._heat_loads(w) if self._filter else None
                history.times = [time, *history.times[: scheme.orders[-1] + 1]]
                history.values = [w, *history.values][: len(history.times)]
                self._since_change += 1
                self._choose(time - now, scheme.work - work)
                return
        raise SolveError(f"the time step shrank to nothing at t = {now:.6g}, because {failure}")

    def _heat_loads(self, w: Floats) -> Floats:
        """The heat that the step just solved took in at each node on a boundary."""
        solved = self._filter.undone(w) if self._filter else w
        return self.model.on_boundaries(solved, self.scheme.system.rate(solved))

    def _gauge_flicker(self, time: float, w: Floats) -> None:
        """Particles make the flow flicker. What that costs one step, the next makes good."""
        history, speed = self.history, self.model.speed
        self._lately = _FADING * max(self._lately, GRADIENT * (time - history.times[0]) * speed(w))
        if self._since_change % 3 == 2 and len(history.times) >= 5:
            part = speed(history.lasting_miss(time, w, 3)) / (
                speed(w - history.at(time, 3)) + 1e-300
            )
            self._smoothness += (min(max(part, _ROUGHEST), 1) - self._smoothness) / 2

    def _solve(self, time: float) -> Floats:
        solve = functools.partial(self.scheme.solve, self.history, time, self._allowed)
        if self._core:
            allowed = UNSOLVED * self._allowed
            return self._core.step(self.history, time, allowed, solve, self._heat_loads)
        self.model.at_time(time)
        return solve()

    def _choose(self, step: float, work: float) -> None:
        if not self._may_choose:
            return
        scheme, calm = self.scheme, _CALM * self.tolerance**0.25
        if longest := self._chooser.after_step(step, work + _MEASURING, self._change, calm):
            scheme.forget()
            self.history.step = longest

    def _judge(self, time: float, w: Floats, step: float, wanted: float) -> tuple[bool, int, float]:
        """Whether to accept a step, and the order and the size of the next."""
        history, model, order, scheme = self.history, self.model, self.history.order, self.scheme
        if self.settings.step:
            return True, self.settings.order, self.settings.step
        tolerance, weights = self.tolerance, model.weights(w, self._moving)
        for field, own in self.tolerances.items():
            weights[model.layout.rows[field]] *= min(1, tolerance / own)
        self._change = change = model.norm(w - history.values[0], weights)
        # Yielding and particles can jolt the flow. No shorter step would follow that to a part of
        # its own change, nor would its flow be any easier to solve for.
        size = change * max(1, self._stride / step)
        move = max(GRADIENT * step * model.speed(w), self._lately) if self._carrier else 0.0
        size = max(size, move)
        asked = self.settings.tolerance
        cut = self._filter.rms if self._filter else 0.0
        faint = math.sqrt(asked) * size + max(1e-4 * asked, 1e-11, _OF_CUT * cut)
        self._allowed = min(tolerance, faint + math.sqrt(tolerance) * size**2 / _FAINT)
        for_splitting = min(tolerance, faint + tolerance * (size / _FAINT) ** 2) / self._smoothness
        if model.equations.yields:  # the flow's iterations leave an error that no step would cure
            for_splitting = tolerance / self._smoothness
        elif self._carrier:
            part = _ASTRAY * math.sqrt(tolerance) / self._smoothness**2
            self._allowed = min(self._allowed, part * size + _LEAST_ASTRAY)
            for_splitting = min(for_splitting, part * move + _LEAST_ASTRAY)
        if len(history.times) == 1:  # nothing to extrapolate from, so the change must be small
            accepted = size < 10 * tolerance
            return accepted, 1, 2 * step if accepted else step * 3 * tolerance / size

        @functools.cache
        def prediction_error(k: int) -> float:
            """How far the solution is from its extrapolation of order k."""
            return model.norm(w - history.at(time, k + 1), weights) + 1e-300

        def gain(k: int) -> float:
            """By how much a step of order k could have been longer."""
            shift = sum(1 / (time - old) for old in history.times[:k])
            error = prediction_error(k) / (shift * (time - history.times[k]))
            splitting = scheme.splitting_error(history, time, w, k) / for_splitting
            return float(math.hypot(error / self._allowed, splitting) ** (-1 / (k + 1)))

        gains, orders = {order: gain(order)}, scheme.orders
        accepted = gains[order] >= 1
        if order > orders[0]:
            gains[order - 1] = gain(order - 1) / 1.05
        if accepted and len(history.times) > order + 1:
            is_rough = order > max(2, orders[0]) and gains[order] < 1.5
            is_rough = is_rough and prediction_error(order + 1) > prediction_error(order) / 2
            highest = max(self._ceiling.after_step(order, is_rough), orders[0])
            highest = min(highest, orders[-1], self.settings.order)
            if order > highest:
                del gains[order]
            elif order < min(orders[0], highest):
                gains = {order + 1: gains[order]}
            elif self._since_change >= order and order < highest:
                gains[order + 1] = gain(order + 1) / 1.1
        best = max(gains, key=gains.__getitem__)
        factor = 0.8 * gains[best]
        if not accepted:
            return False, best, step * min(0.8, max(0.2, factor))
        if 0.92 < factor < 1.15:  # an unchanged step keeps the Jacobian good
            return True, best, max(step, wanted)
        return True, best, step * min(factor, (4, 2, 1.6, 1.4, 1.3)[best - 1])

    def _courant_limit(self) -> float:
        if self.settings.courant is None:
            return math.inf
        velocity = self.model.layout.table(self.history.values[0])[
            ..., self.model.layout.column(VELOCITY)
        ]
        crossings = np.linalg.norm(velocity @ self._inverse_edges, axis=-1).max(initial=1e-300)
        fastest = max(self.model.comm.allgather(crossings)) * self.model.level.degree
        return float(self.settings.courant / fastest)

    @functools.cached_property
    def _inverse_edges(self) -> Floats:
        return inverse_edges(self.model)
