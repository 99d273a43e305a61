"""Time stepping by backward differentiation formulas of variable order and step."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case.schema import Time
from fem_convect.errors import SolveError
from fem_convect.forms.unknowns import VELOCITY
from fem_convect.model import null_spaces
from fem_convect.model.cell_edges import inverse_edges
from fem_convect.model.state_checks import explain_stall
from fem_convect.solvers.linear import System
from fem_convect.solvers.newton import newton
from fem_convect.timestepping.compositions import Carrier
from fem_convect.timestepping.cooling_core import Core
from fem_convect.timestepping.elastic_steps import Elastic, elastic_response
from fem_convect.timestepping.error_control import Decision, ErrorControl
from fem_convect.timestepping.history import History
from fem_convect.timestepping.schedule import Schedule
from fem_convect.timestepping.scheme_choice import LONGEST_WAIT, Chooser
from fem_convect.timestepping.schemes import (
    UNSOLVED,
    Coupled,
    Filters,
    Memory,
    Scheme,
    Split,
)
from fem_convect.timestepping.temperature_bounds import Filter

# The shortest step, as a part of the run so far, or of the whole run, or of a diffusion time.
_SHORTEST_STEP = 1e-14
# A step of order 3 that accuracy limits changes temperature by about 0.1 tolerance^(1/4). A split
# step that changes it by less than this factor may be held back by its stability.
_CALM = 0.01
# The work of measuring a step's solution.
_MEASURING = 1.0
#: With fewer unknowns a run is quick anyway. It keeps its tolerance, and starts with coupled
#: steps, since it may end before split ones have repaid the compiling of their forms.
SMALL = 6_000
# The work for which it keeps to them. Most that settle have by then, and split steps would jitter
# round their steady state and put off its detection.
_SETTLING = 8_000.0
# The fewest steps to the end time, so that the series can be read between its rows: where the model
# itself changes, and with particles.
_LEAST_STEPS, _LEAST_ROWS = 200, 50
# A step with this shift is too short for any free surface to move.
_INSTANT_SHIFT = 1e20


def consistent(
    system: System, w: Floats, stokes: System | None = None, tolerance: float = 1e-8
) -> Floats:
    """Return the state with the flow that its temperature drives.

    With inertia the flow is part of the state, and is only made free of divergence on this mesh.
    Split steps pass their own `stokes`, so that a constant matrix is factorised once.
    """
    model = system.model
    if model.structure.inertia and not model.speed(w):
        return w
    stokes = stokes or system.for_part("stokes")
    if model.springs and not model.structure.inertia:
        return elastic_response(stokes, w)
    if model.structure.inertia:
        stokes.shift = 1e9 * model.case["physics.prandtl"]
        stokes.offset = -stokes.shift * w
    elif model.surface:
        stokes.shift, stokes.offset = _INSTANT_SHIFT, -_INSTANT_SHIFT * w
    most = 4 * model.case["solver.max_iterations"]
    solved = newton(stokes, null_spaces.levelled(model, w.copy()), tolerance, most).w
    if model.structure.makeup.compositions:  # the flow may be no faster than that tolerance
        solved = newton(stokes, solved, tolerance, most, reuse=True).w
    if model.structure.inertia:
        solved[model.layout.pressure] = w[model.layout.pressure]
    if model.surface:
        solved[model.surface.rows] = w[model.surface.rows]
    return solved


class Stepper:
    """Advances a history by one step at a time, of the size that its `ErrorControl` allows."""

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
        self._control = ErrorControl(self.model, settings, bool(carrier))
        #: The tolerance of each composition that diffuses, which the simulation may loosen.
        self.tolerances = self._control.tolerances
        self._filter = next((each for each in filters if isinstance(each, Filter)), None)
        self._stretch = 1.0
        self._schemes: dict[bool, Scheme] = {}
        self._core = (
            Core(self.model)
            if self.model.boundary_conditions.boundaries["bottom"].capacity
            else None
        )
        must_split = bool(carrier or self.model.springs)
        is_free = settings.scheme == "auto" and not settings.step and not must_split
        self._may_choose = is_free and settings.order > 2
        is_large = self.model.layout.unknowns > SMALL
        is_split = must_split or settings.scheme == "split"
        waited = 0.0 if is_large else -_SETTLING
        self._chooser = Chooser(is_large if self._may_choose else is_split, waited=waited)

    @property
    def tolerance(self) -> float:
        """The tolerance of the coming steps, which the simulation may loosen."""
        return self._control.tolerance

    @tolerance.setter
    def tolerance(self, value: float) -> None:
        self._control.tolerance = value

    def scale_errors(self, slack: float, stretch: float) -> None:
        """Let the coming steps have `slack` times the error that `time.tolerance` allows, and
        `stretch` times any length that is set without regard to their error."""
        self._stretch = stretch
        self._control.slack, self.tolerance = slack, slack * self.settings.tolerance

    @property
    def is_split(self) -> bool:
        """Whether the next step takes heat and flow in turn."""
        return self._chooser.is_split

    @property
    def scheme(self) -> Scheme:
        """The scheme of the next step."""
        if (is_split := self.is_split) not in self._schemes:
            given = self.system, self.settings, self._filters
            split = Elastic if self.model.springs else Split
            self._schemes[is_split] = split(*given, self._carrier) if is_split else Coupled(*given)
        self._schemes[is_split].tolerance = self.tolerance
        self._schemes[is_split].slack = self._control.slack
        return self._schemes[is_split]

    def follow(self, is_split: bool) -> None:
        """Take the kind of step that another run took, if that is left to choose."""
        if self._may_choose:
            if is_split != self.is_split:
                self.scheme.forget()
            self._chooser = Chooser(is_split, waited=-LONGEST_WAIT)

    def prefer_coupled(self) -> bool:
        """Turn from split steps to coupled ones for a long while, if that is left to choose."""
        if not (self._may_choose and self.is_split):
            return False
        self.scheme.forget()
        self._chooser = Chooser(is_split=False, waited=-LONGEST_WAIT)
        return True

    def memory(self) -> Memory:
        """Return all that decides the coming steps, other than the history."""
        numbers, states = self.scheme.memory()
        numbers |= self._control.memory() | dataclasses.asdict(self._chooser)
        if self._carrier:
            numbers["carried"] = self._carrier.steps
        return Memory(numbers, states)

    def recall(self, numbers: Mapping[str, float], states: list[Floats]) -> None:
        """Take up a `memory`, so that a resumed run makes the steps of an unbroken one."""
        self._control.recall(numbers)
        if self._carrier:
            self._carrier.steps = int(numbers["carried"])
        if self._may_choose:
            names = (field.name for field in dataclasses.fields(Chooser))
            kept: dict[str, Any] = {name: numbers[name] for name in names if name in numbers}
            self._chooser = Chooser(**{"is_split": False} | kept)
        if self.is_split == numbers.get("is_split", False):
            self.scheme.recall(numbers, states)

    def cross_break(self) -> bool:
        """If a formula or a term jumps or kinks here, start afresh beyond that, and say so."""
        history, model = self.history, self.model
        if (time := self._schedule.beyond_break(history.times[0])) is None:
            return False
        w = history.values[0]
        model.at_time(time, model.boundary_conditions.core_temperature(w))
        beyond = model.layout.impose(w.copy())
        is_forced = model.layout.has_changing_boundaries or model.equations.body_forces
        if is_forced or model.surface or model.springs:
            beyond = self.made_consistent(beyond)
        history.restart(time, beyond)
        self.scheme.forget()
        return True

    def made_consistent(self, w: Floats) -> Floats:
        """Return the state with the flow that belongs to it."""
        return consistent(self.system, w, self.scheme.system if self.is_split else None)

    def advance(self, end: float = math.inf) -> None:
        """Make one step, not beyond `end` or a break."""
        history, scheme, failure = self.history, self.scheme, "the error stayed too large"
        now, work = history.times[0], scheme.work
        history.order = min(history.order, scheme.orders[-1])
        if is_first := len(history.times) == 1:  # as after a perturbation, which may be faint
            self._control.stride = 0.0
        shortest = _SHORTEST_STEP * max(now, min(1, end))
        end = min(end, self._schedule.next_break(now))
        longest = min(self._longest, max(self._schedule.longest_step(now, is_first), 2 * shortest))
        longest = self._stretch * min(longest, self._courant_limit())
        wanted = self.settings.step or min(history.step, longest)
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
                self._control.allowed = (
                    self.tolerance
                )  # or ever shorter steps would ask for ever more
                scheme.forget()
                continue
            decision = self._decide(time, w, wanted)
            self._control.record(history, decision, time, w)
            self.order_used, history.order = history.order, decision.order
            history.step = wanted = decision.step
            if decision.is_accepted:
                if self._carrier:
                    self._carrier.accept(w, time - now)
                self.rate = scheme.system.rate(w)
                self.heat_loads = self._heat_loads(w) if self._filter else None
                history.times = [time, *history.times[: scheme.orders[-1] + 1]]
                history.values = [w, *history.values][: len(history.times)]
                self._choose(time - now, scheme.work - work)
                return
        explain_stall(self.model, history.values[0], self.rate, now)
        raise SolveError(f"the time step shrank to nothing at t = {now:.6g}, because {failure}")

    def _heat_loads(self, w: Floats) -> Floats:
        """Return the heat that the step just solved took in at each node on a boundary."""
        solved = self._filter.undone(w) if self._filter else w
        return self.model.on_boundaries(solved, self.scheme.system.rate(solved))

    def _solve(self, time: float) -> Floats:
        solve = functools.partial(self.scheme.solve, self.history, time, self._control.allowed)
        if self.model.structure.moves_mesh:  # where the boundary conditions are evaluated
            self.model.follow(self.history.at(time))
        if self._core:
            allowed = UNSOLVED * self._control.allowed
            return self._core.step(self.history, time, allowed, solve, self._heat_loads)
        self.model.at_time(time)
        return solve()

    def _choose(self, step: float, work: float) -> None:
        if not self._may_choose:
            return
        scheme, calm = self.scheme, _CALM * self.tolerance**0.25
        if longest := self._chooser.after_step(step, work + _MEASURING, self._control.change, calm):
            scheme.forget()
            self.history.step = longest

    def _decide(self, time: float, w: Floats, wanted: float) -> Decision:
        if self.settings.step:
            return Decision(True, self.settings.order, self.settings.step)
        cut = self._filter.rms if self._filter else 0.0
        return self._control.decide(self.history, self.scheme, time, w, wanted, cut)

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
        with self.model.at_rest():
            return inverse_edges(self.model)
