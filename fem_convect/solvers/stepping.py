"""Time stepping by backward differentiation formulas of variable order and step."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case.schema import Time
from fem_convect.errors import SolveError
from fem_convect.model.model import Model
from fem_convect.solvers.linear import System
from fem_convect.solvers.newton import newton

FIRST_STEP = 1e-6
_SHORTEST_STEP = 1e-14


@dataclass
class History:
    """The latest solutions and their times, newest first, and the next step's order and size."""

    times: list[float]
    values: list[Floats]
    order: int = 1
    step: float = FIRST_STEP

    def at(self, time: float, points: int | None = None) -> Floats:
        """The polynomial through the newest `points` solutions."""
        times = self.times[: points or self.order + 1]
        factors = [math.prod((time - b) / (a - b) for b in times if b != a) for a in times]
        return self._combined(factors)

    def formula(self, time: float, order: int) -> tuple[float, Floats]:
        """The shift and offset for which ẇ = shift w + offset at this new time."""
        times = self.times[:order]
        factors = [
            math.prod((time - b) / (a - b) for b in times if b != a) / (a - time) for a in times
        ]
        return -sum(factors), self._combined(factors)

    def _combined(self, factors: list[float]) -> Floats:
        total = factors[0] * self.values[0]
        for factor, value in zip(factors[1:], self.values[1:], strict=False):
            total += factor * value
        return total


def consistent(system: System, w: Floats) -> Floats:
    """The state with the flow that its temperature drives.

    With inertia the flow is part of the state, and is only made free of divergence on this mesh.
    """
    model = system.model
    if model.structure.inertia and not model.speed(w):
        return w
    stokes = system.for_part("stokes")
    if model.structure.inertia:
        stokes.shift = 1e9 * model.case["physics.prandtl"]
        stokes.offset = -stokes.shift * w
    solved = newton(stokes, w, 1e-8, 4 * model.case["solver.max_iterations"]).w
    if model.structure.inertia:
        solved[model.layout.pressure] = w[model.layout.pressure]
    return solved


def inverse_edges(model: Model) -> Floats:
    """For each cell, the matrix that turns a row vector into multiples of the cell's edges."""
    geometry, d = model.grid.mesh.geometry, model.geometry.dimension
    ends = [1, 2, 3 if model.geometry.is_simplex else 4][:d]
    x = geometry.x[geometry.dofmaps[0]][..., :d]
    return np.asarray(np.linalg.inv(x[:, ends] - x[:, :1]), dtype=float)


@dataclass
class _Ceiling:
    """The highest order in use. Above order 2, BDF can excite an advected ripple that then holds
    the step down. Such a ripple shows as differences that stop falling with their order."""

    highest: int
    order: int
    rough_steps: int = 0
    calm_steps: int = 0
    probation: int = 10

    def after_step(self, order: int, is_rough: bool) -> int:
        self.rough_steps = self.rough_steps + 1 if is_rough else max(0, self.rough_steps - 2)
        self.calm_steps += 1
        if self.rough_steps > 15:
            self.order, self.rough_steps, self.calm_steps = order - 1, 0, 0
            self.probation = min(2 * self.probation, 160)
        elif self.calm_steps > self.probation:
            self.order, self.calm_steps = min(self.order + 1, self.highest), 0
        return self.order


class Stepper:
    """Advances a history. The error of a step is held to the tolerance, and to a small part of
    the step's own change, so that a faint disturbance grows or dies at its true rate."""

    def __init__(self, system: System, history: History, settings: Time) -> None:
        self.system, self.history, self.settings = system, history, settings
        self.model = system.model
        #: ẇ at the newest time, once a step has been made, and that step's order.
        self.rate: Floats | None = None
        self.order_used = 0
        self._moving = float(self.model.structure.inertia)
        # From the poor first guess of a long step, Newton's matrix overshoots where rock yields.
        self._blend, self._is_loose = 1.0, False
        if self.model.case["viscosity.law"] in ("viscoplastic", "custom") and not settings.step:
            self._is_loose = settings.tolerance > 1e-5
            self._blend = 0.5 if self._is_loose else 0.95
        self._ceiling = _Ceiling(settings.order, settings.order)
        self._spent = self._since_change = 0
        self._allowed = settings.tolerance * 1e-2

    def memory(self) -> tuple[dict[str, float], Floats]:
        """All else that decides the coming steps, and where the Jacobian in hand was taken."""
        numbers = {
            "spent": self._spent,
            "since_change": self._since_change,
            "allowed": self._allowed,
            "shift": self.system.prepared_shift or 0.0,
            **dataclasses.asdict(self._ceiling),
        }
        return numbers, self.system.prepared_at if numbers["shift"] else self.history.values[0]

    def recall(self, numbers: Mapping[str, float], jacobian_at: Floats) -> None:
        """Take up a `memory`, so that a resumed run makes the steps of an unbroken one."""
        self._spent, self._since_change = int(numbers["spent"]), int(numbers["since_change"])
        self._allowed = min(numbers["allowed"], self.settings.tolerance)
        if numbers["highest"] == self.settings.order:
            self._ceiling = _Ceiling(*(int(numbers[f.name]) for f in dataclasses.fields(_Ceiling)))
        if numbers["shift"]:
            self.system.shift = numbers["shift"]
            self.system.linearise(jacobian_at, self._blend)

    def advance(self, end: float = math.inf) -> None:
        """Make one step, not beyond `end`."""
        history, failure = self.history, "the error stayed too large"
        now = history.times[0]
        wanted = self.settings.step or min(history.step, self._courant_limit())
        while wanted > _SHORTEST_STEP * max(1, now):
            left = end - now
            step = wanted if self.settings.step or left > 2 * wanted else left / 2
            time = end if left <= wanted * (1 + 1e-6) else now + step
            try:
                w = self._solve(time)
            except SolveError as error:
                if self.settings.step:
                    raise SolveError(f"{error}, at t = {now:.6g}. Shorten time.step") from None
                wanted, failure, self.system.prepared_shift = (time - now) / 4, str(error), None
                continue
            accepted, order, wanted = self._judge(time, w, time - now, wanted)
            if order != history.order or not accepted:
                self._since_change = 0
            self.order_used, history.order, history.step = history.order, order, wanted
            if accepted:
                self.rate = self.system.rate(w)
                history.times = [time, *history.times[: self.settings.order + 1]]
                history.values = [w, *history.values[: self.settings.order + 1]]
                self._since_change += 1
                return
        raise SolveError(f"the time step shrank to nothing at t = {now:.6g}, because {failure}")

    def _guess(self, time: float) -> Floats:
        """A loosely solved flow is extrapolated along a line only. A higher order would magnify
        its errors into strain rates that make rigid rock yield."""
        layout, guess = self.model.layout, self.history.at(time)
        if self._is_loose and not self._moving:
            guess[layout.velocity] = self.history.at(time, 2)[layout.velocity]
        return layout.impose(guess)

    def _solve(self, time: float) -> Floats:
        system, history, fixed = self.system, self.history, bool(self.settings.step)
        system.shift, system.offset = history.formula(time, history.order)
        # Without inertia the flow matters only through the temperature that it carries.
        system.velocity_weight = self._moving or 0.02
        reuse = 0.6 < system.shift / (system.prepared_shift or math.inf) < 1.6
        if self.system.solver.patience > 20:  # a costly factorisation is kept for longer
            reuse = 0.35 < system.shift / (system.prepared_shift or math.inf) < 2.5
        reuse = reuse and self._spent < system.solver.patience
        solution = newton(
            system,
            self._guess(time),
            1e-9 if fixed else 0.15 * self._allowed,
            self.model.case["solver.max_iterations"],
            reuse=reuse,
            slow=0.6,
            blend=self._blend,
        )
        extra = max(0, len(solution.corrections) - (4 if fixed else 2))
        self._spent = 0 if solution.jacobians else self._spent + extra
        return solution.w

    def _judge(self, time: float, w: Floats, step: float, wanted: float) -> tuple[bool, int, float]:
        """Whether to accept a step, and the order and the size of the next."""
        history, model, order = self.history, self.model, self.history.order
        if self.settings.step:
            return True, self.settings.order, self.settings.step
        tolerance, weights = self.settings.tolerance, model.weights(w, self._moving)
        change = model.norm(w - history.values[0], weights)
        floor = max(1e-4 * tolerance, 1e-11)
        self._allowed = min(tolerance, math.sqrt(tolerance) * change + floor)
        if len(history.times) == 1:  # nothing to extrapolate from, so the change must be small
            accepted = change < 10 * tolerance
            return accepted, 1, 2 * step if accepted else step * 3 * tolerance / change

        @functools.cache
        def surprise(k: int) -> float:
            """How far the solution is from its extrapolation of order k."""
            return model.norm(w - history.at(time, k + 1), weights) + 1e-300

        def gain(k: int) -> float:
            """By how much a step of order k could have been longer."""
            shift = sum(1 / (time - old) for old in history.times[:k])
            error = surprise(k) / (shift * (time - history.times[k]))
            return float((self._allowed / error) ** (1 / (k + 1)))

        gains = {order: gain(order)}
        accepted = gains[order] >= 1
        if order > 1:
            gains[order - 1] = gain(order - 1) / 1.05
        if accepted and len(history.times) > order + 1:
            is_rough = (
                order > 2 and gains[order] < 1.5 and surprise(order + 1) > surprise(order) / 2
            )
            if order > self._ceiling.after_step(order, is_rough):
                del gains[order]
            elif self._since_change >= order and order < self._ceiling.order:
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
        velocity = self.model.layout.table(self.history.values[0])[..., :-2]
        crossings = np.linalg.norm(velocity @ self._inverse_edges, axis=-1).max(initial=1e-300)
        fastest = max(self.model.comm.allgather(crossings)) * self.model.level.degree
        return float(self.settings.courant / fastest)

    @functools.cached_property
    def _inverse_edges(self) -> Floats:
        return inverse_edges(self.model)


class SplitStepper(Stepper):
    """The FEniCS entry of Tosi et al. 2015: Stokes by Newton's method, then backward Euler."""

    _LONGEST_STEP = 1e-3

    def __init__(self, system: System, history: History, settings: Time) -> None:
        super().__init__(system, history, settings)
        self._parts = [system.for_part("stokes"), system.for_part("energy")]

    def _solve(self, time: float) -> Floats:
        w, formula = self.history.values[0], self.history.formula(time, 1)
        for system in (self.system, *self._parts):
            system.shift, system.offset = formula
        for part in self._parts:
            w = newton(part, w, 1e-7, self.model.case["solver.max_iterations"]).w
        return w

    def _judge(self, time: float, w: Floats, step: float, wanted: float) -> tuple[bool, int, float]:
        return True, 1, min(2 * step, self._LONGEST_STEP)
