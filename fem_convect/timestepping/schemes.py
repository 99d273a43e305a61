"""The ways to solve one time step: all unknowns together, or heat and flow in turn.

Work is counted in iterations of the flow, and never timed, so that a run can be repeated exactly.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from fem_convect.arrays import Floats
from fem_convect.case import settings_of
from fem_convect.case.heat_transfer import is_isothermal
from fem_convect.case.schema import Time
from fem_convect.errors import SolveError
from fem_convect.forms.unknowns import HEAT, Part
from fem_convect.model import null_spaces
from fem_convect.model.sources import without_value
from fem_convect.solvers.linear import System
from fem_convect.solvers.newton import newton
from fem_convect.timestepping.compositions import Carrier
from fem_convect.timestepping.history import History
from fem_convect.timestepping.transport import Transport

# The work of a step of temperature alone, and of an iteration on all the unknowns.
_HEAT, _COUPLED = 2.0, 2.4
# Above this tolerance, steps are long enough to need other settings where rock yields.
_LOOSE = 1e-5
# The gradient of temperature by which an error in the flow is weighed. It is several times the true
# one, since such errors are smooth, and so last where those of temperature diffuse away.
GRADIENT = 4.0
#: The part of a step's allowed error that its solves may leave.
UNSOLVED = 0.15
# Without inertia the flow matters only through the temperature that it carries.
_LEAST_WEIGHT = 0.02
# What an iterative solver leaves of the error of an extrapolated flow. The next extrapolation
# magnifies that about twentyfold.
_REDUCTION = 0.02
# A yielding flow is solved again if the work left over, as a part of its dissipation, is this many
# times its tolerance, and more than is harmless. A sound one leaves about its tolerance.
_UNBALANCED, _HARMLESS = 3.0, 1e-4
# A coupled step that needs more Krylov iterations than this in one solve is cheaper in parts.
# It doubles with each failure in a row, in case the length of the step is not the cause.
_MOST_ITERATIONS = 80
# The most corrections in a step for the compositions that have sources. A shorter one needs fewer.
_MOST_PASSES = 12


#: Each brings a field of a step's solution within its bounds, in place.
type Filters = Sequence[Callable[[Floats], Floats]]


class Memory(NamedTuple):
    """All that decides the coming steps: numbers, and the states at which matrices were made."""

    numbers: dict[str, float]
    states: list[Floats]


class Scheme(ABC):
    """Solves steps by Newton's method on `system`, whose matrix it keeps from step to step."""

    #: The orders that are worth using, once there is enough history.
    orders: range
    #: The error that the last step made in the sources of the compositions on particles.
    source_error = 0.0
    #: The factor on the errors that `time.tolerance` allows, on a mesh of another size.
    slack = 1.0

    def __init__(self, system: System, settings: Time, filters: Filters) -> None:
        self.system, self.model, self._filters = system, system.model, filters
        self._is_fixed, self._has_inertia = bool(settings.step), self.model.structure.inertia
        self.tolerance = settings.tolerance
        self._spent, self._fewest = 0, 0
        self._prepared_offset: Floats | None = None
        sources = settings_of(self.model.case).composition.sources
        #: The compositions that diffuse and have a source.
        self._sourced = Part.of(*(f for f in self.model.structure.diffusing if f.name in sources))

    def solve(self, history: History, time: float, allowed: float) -> Floats:
        """Return the solution at this time, to well within the error allowed."""
        try:
            w = self._solve(history, time, allowed)
        except SolveError:
            names = [field.name for field in self._sourced.fields]
            if names and (cause := without_value(self.model, history.at(time), time, names)):
                raise SolveError(cause) from None
            raise
        structure = self.model.structure
        is_closed = {"top"}.issuperset(structure.driven_boundaries)
        if self.model.surface and is_closed and not structure.makeup.approximation.is_compressible:
            self.model.surface.keep_volume(w, history.values[0])
        return w

    @abstractmethod
    def _solve(self, history: History, time: float, allowed: float) -> Floats: ...

    @property
    @abstractmethod
    def work(self) -> float:
        """The work of all the steps so far, in iterations of the flow."""

    @property
    @abstractmethod
    def _blend(self) -> float:
        """The share of Newton's matrix in its blend with Picard's: see `newton`."""

    def splitting_error(self, history: History, time: float, w: Floats, order: int) -> float:
        """Return what a step of this order loses by not solving for all the unknowns together."""
        return 0.0

    def stress_miss(self, order: int) -> float:
        """Return how far the stress of the step just solved is from its extrapolation of this
        order, over the error that it may have."""
        return 0.0

    def forget(self) -> None:
        """Make new matrices in the next step."""
        self.system.prepared_shift = None

    def _unsolved(self, allowed: float) -> float:
        """Return the error that a step's iterations may leave."""
        return 1e-9 if self._is_fixed else UNSOLVED * allowed

    def _guess(self, history: History, time: float) -> Floats:
        """A loosely solved flow is extrapolated along a line only. A higher order would magnify
        its errors into strain rates that make rigid rock yield."""
        layout, guess = self.model.layout, history.at(time)
        if self.model.equations.yields and self.tolerance > _LOOSE and not self._has_inertia:
            guess[layout.velocity] = history.at(time, 2)[layout.velocity]
            if self.model.equations.dual_stress:  # whose faint bands flicker from step to step
                for rows in (layout.velocity, layout.pressure):
                    guess[rows] = history.values[0][rows]
        if self.model.surface:  # no solve would correct the rounding of their extrapolation
            kept = self.model.surface.kept
            guess[kept] = history.values[0][kept]
        return layout.impose(null_spaces.levelled(self.model, guess))

    def _newton(self, guess: Floats, allowed: float, is_shifted: bool = True) -> Floats:
        """Solve with the matrix in hand, unless it has wasted its cost or its shift is far off."""
        system, patience, blend = self.system, self.system.solver.patience, self._blend
        ratio = system.shift / (system.prepared_shift or math.inf)
        low, high = (0.35, 2.5) if patience > 20 else (0.6, 1.6)  # a costly one is kept for longer
        suits = low < ratio < high if is_shifted else ratio > 0
        reuse, solves = suits and self._spent < patience, len(system.krylov_iterations)
        if reuse and system.can_refresh:
            system.refresh(guess, blend)
        is_exact = system.can_refresh and not self.model.equations.yields
        solve = functools.partial(
            newton,
            system,
            tolerance=self._unsolved(allowed),
            max_iterations=self.model.case["solver.max_iterations"],
            slow=0.6,
            blend=blend,
            contraction=system.reduction if is_exact else 0.5,
        )
        solution = solve(guess, reuse=reuse)
        if self.model.equations.yields and not self._is_balanced(solution.w, allowed):
            solution = solve(solution.w)
        extra = max(0, len(solution.corrections) - (4 if self._is_fixed else 2))
        if system.can_refresh and (counts := system.krylov_iterations[solves:]):
            self._fewest = counts[0] if solution.jacobians else min(self._fewest, counts[0])
            extra = counts[0] - self._fewest
        self._spent = 0 if solution.jacobians else self._spent + extra
        if solution.jacobians:
            self._prepared_offset = system.offset
        return solution.w

    def _is_balanced(self, w: Floats, allowed: float) -> bool:
        """Return whether the forces that are left over do next to no work.

        Old factors hold rock rigid that the guess has yielding. Its force cannot exceed the yield
        stress, so its corrections are tiny however wrong it is, and the next guess is worse.
        """
        model, system, rows = self.model, self.system, self.model.layout.velocity.ravel()
        power, totals = model.total(system.residual(w)[rows] @ w[rows]), model.integrals(w)
        inertia = system.shift / model.case["physics.prandtl"] * totals["speed_squared"]
        part = abs(power) / (totals["dissipation"] + inertia + 1e-300)
        speed = model.speed(w)
        error = part * system.velocity_weight * speed / (1 + speed)
        return bool(part < _HARMLESS or error < _UNBALANCED * self._unsolved(allowed))

    def memory(self) -> Memory:
        """Return what `recall` needs. Over −shift, the offset is a state with Dirichlet values."""
        shift, offset = self.system.prepared_shift, self._prepared_offset
        if not shift or offset is None:
            return Memory({"spent": self._spent, "shift": 0.0}, [])
        numbers = {"spent": self._spent, "shift": shift, "blend": self.system.prepared_blend}
        numbers["fewest_on_flow"] = self._fewest
        return Memory(numbers, [-offset / shift, self.system.prepared_at])

    def recall(self, numbers: Mapping[str, float], states: list[Floats]) -> None:
        """Take up a `memory`. Checkpoints before format 3 have the last state alone."""
        self._spent, system = int(numbers["spent"]), self.system
        if shift := numbers["shift"]:
            self._fewest = int(numbers.get("fewest_on_flow", 0))
            system.shift, system.offset = shift, -shift * states[-2:][0]
            self._prepared_offset = system.offset
            system.linearise(states[-1], numbers.get("blend", self._blend))


class Coupled(Scheme):
    """Solves for all the unknowns together. Its steps can be as long as accuracy allows."""

    orders = range(1, 6)
    _failures = 0

    @property
    def work(self) -> float:
        return _COUPLED * self.system.work

    @property
    def _blend(self) -> float:
        """From a long step's poor first guess, Newton's matrix overshoots where rock yields."""
        if self._is_fixed or not self.model.equations.yields:
            return 1.0
        return 0.5 if self.tolerance > _LOOSE else 0.95

    def _solve(self, history: History, time: float, allowed: float) -> Floats:
        self.system.shift, self.system.offset = history.formula(time, history.order)
        self.system.velocity_weight = 1.0 if self._has_inertia else _LEAST_WEIGHT
        if not self._is_fixed:
            self.system.reduction = _REDUCTION
            self.system.most_iterations = _MOST_ITERATIONS * 2**self._failures
        self._failures += 1
        w = self._newton(self._guess(history, time), allowed)
        self._failures = 0
        for bounded in self._filters:
            bounded(w)
        return w


class Split(Scheme):
    """Solves for temperature and compositions in the extrapolated flow, and then for the flow.

    A step is several times cheaper than a coupled one, but cannot outlast the time in which
    buoyancy acts back on temperature. A longer one is unstable, which shows in its error. That
    limit is what keeps order 5 from paying.
    """

    orders = range(3, 5)

    def __init__(
        self, system: System, settings: Time, filters: Filters, carrier: Carrier | None
    ) -> None:
        super().__init__(system.for_part("stokes"), settings, filters)
        alone = (f for f in self.model.structure.diffusing if f not in self._sourced.fields)
        parts = [*map(Part.of, alone), *[self._sourced] * bool(self._sourced.fields)]
        self._fields = {part: Transport(self.model, part) for part in parts}
        self._carrier, self._steps = carrier, 0
        self._is_isothermal = is_isothermal(settings_of(self.model.case))
        self._is_constant = self.model.has_fixed_flow_matrix and not self.model.structure.makeup.air

    @property
    def work(self) -> float:
        return self.system.work + _HEAT * self._steps * len(self._fields)

    @property
    def _blend(self) -> float:
        """Where nothing yields this only brings the line search, with which old factors last."""
        if self._is_fixed or not self.model.equations.viscosity_varies:
            return 1.0
        return 0.8 if self.tolerance > _LOOSE else 0.95

    def splitting_error(self, history: History, time: float, w: Floats, order: int) -> float:
        """The extrapolated flow's error carries temperature for the length of the step."""
        miss = self.model.speed(w - history.at(time, order))
        return GRADIENT * miss * (time - history.times[0])

    def forget(self) -> None:
        for transport in self._fields.values():
            transport.prepared_shift = 0.0
        if not self._is_constant:
            super().forget()

    def _solve(self, history: History, time: float, allowed: float) -> Floats:
        system, model, rows = self.system, self.model, self.model.layout.rows
        shift, offset = system.shift, system.offset = history.formula(time, history.order)
        if model.structure.makeup.air:  # which resists the last change of the flow: sticky_air.py
            velocity, model.numbers["shift"].value = model.layout.velocity, shift
            offset[velocity] = -shift * history.values[0][velocity]
        guess, w = self._guess(history, time), history.at(time, history.order)
        for field in model.structure.diffusing:
            w[rows[field]] = guess[rows[field]]
        if model.surface:
            w[model.surface.mesh.rows] = guess[model.surface.mesh.rows]
        if self._carrier:
            values = self._carrier.at(history, time, self.tolerance)
            w[model.layout.carried] = guess[model.layout.carried] = values
        reduction = 1e-8 if self._is_fixed else min(0.02, 100 * self.tolerance)
        linear = [each for part, each in self._fields.items() if part != self._sourced]
        if self._is_isothermal and not model.total(int(w[model.layout.temperature].any())):
            linear.remove(self._fields[HEAT])  # no heat has come in, not even by a user's edit
        if linear:
            residual = model.residual(w, rate := shift * w + offset, "heat_residual")
        for transport in linear:
            guess[transport.unknowns] += transport.correction(w, rate, residual, shift, reduction)
        if self._sourced.fields:
            self._react(w.copy(), guess, reduction, allowed)
        self._steps += 1
        for bounded in self._filters:
            bounded(guess)
        # Rock that a composition drives may be far slower than the unit of speed.
        speed = model.speed(w) + bool(model.structure.makeup.compositions)
        carried = GRADIENT * (time - history.times[0]) * speed
        system.velocity_weight = 1.0 if self._has_inertia else max(_LEAST_WEIGHT, carried)
        system.reduction = 1e-3 if self._is_fixed else _REDUCTION
        w = self._flow(guess, allowed)
        if self._carrier and self._carrier.reads_solution:
            return self._corrected(self._carrier, history, w, allowed)
        return w

    def _react(self, w: Floats, guess: Floats, reduction: float, allowed: float) -> None:
        """Solve in the flow of `w` for all that diffuse and have sources, and put them in `guess`.

        They are solved together, and to convergence, since their sources may be stiff.
        """
        model, system, transport = self.model, self.system, self._fields[self._sourced]
        for field in model.structure.diffusing:
            w[model.layout.rows[field]] = guess[model.layout.rows[field]]
        for _ in range(_MOST_PASSES):
            rate = system.rate(w)
            assert rate is not None
            residual = model.residual(w, rate, "heat_residual")
            if not math.isfinite(model.total(float(residual @ residual))):
                break
            change = transport.correction(w, rate, residual, system.shift, reduction)
            w[transport.unknowns] += change
            if model.norm(change, model.weights(w)[transport.unknowns]) < self._unsolved(allowed):
                guess[transport.unknowns] = w[transport.unknowns]
                return
        raise SolveError("the sources of the compositions that diffuse did not converge")

    def _corrected(self, carrier: Carrier, history: History, w: Floats, allowed: float) -> Floats:
        """Return a step's solution, with the particles' sources taken in the solved flow.

        A stiff source follows the flow at once, and the flow may follow it. No shorter step would
        close the gap between them, so the two are solved in turn until they agree.
        """
        for count in range(_MOST_PASSES):
            w[self.model.layout.carried], gap = carrier.corrected(history, w, self.tolerance)
            if not count:
                self.source_error = gap.lasting
            if gap.whole <= self.tolerance or self.source_error > self.tolerance:
                return w
            w = self._flow(w, allowed)
        raise SolveError("the particles' sources and the flow did not come to agree")

    def _flow(self, guess: Floats, allowed: float) -> Floats:
        """Return the guess with the flow that its temperature and compositions drive."""
        system, model = self.system, self.model
        if not self._is_constant:
            is_shifted = self._has_inertia or bool(model.surface or model.structure.makeup.air)
            return self._newton(guess, allowed, is_shifted)
        if system.prepared_shift is None:
            work = system.work
            system.linearise(guess)
            system.work = work  # made once, it has no bearing on which scheme is the cheaper
        if system.is_iterative:
            tolerance, most = self._unsolved(allowed), model.case["solver.max_iterations"]
            return newton(
                system, guess, tolerance, most, reuse=True, contraction=system.reduction
            ).w
        w = guess - system.solve(system.residual(guess))
        if not math.isfinite(model.speed(w)):
            raise SolveError("the flow is not finite")
        return w

    def memory(self) -> Memory:
        (numbers, states), prepared = super().memory(), []
        for prefix, each in self._prefixed():
            own = {"heat_shift": each.prepared_shift, "wasted": each.wasted, "fewest": each.fewest}
            own["is_diffusive"] = each.is_diffusive
            numbers |= {prefix + name: value for name, value in own.items()}
            prepared += [each.prepared_at] * bool(each.prepared_shift)
        return Memory(numbers, prepared + states[-1:])

    def _prefixed(self) -> list[tuple[str, Transport]]:
        """Return each field's transport, with the prefix of its numbers in a checkpoint."""
        return [("" if p == HEAT else f"{p.fields[0].name}.", t) for p, t in self._fields.items()]

    def recall(self, numbers: Mapping[str, float], states: list[Floats]) -> None:
        super().recall(numbers, states[-1:])
        prepared = iter(states)
        for prefix, each in self._prefixed():
            each.wasted, each.fewest = (
                int(numbers.get(prefix + n, 0)) for n in ("wasted", "fewest")
            )
            if numbers.get(f"{prefix}is_diffusive"):
                each.expect_diffusion()
            if shift := numbers.get(f"{prefix}heat_shift"):
                each.recall(next(prepared), shift)
