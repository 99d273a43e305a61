"""One case on one Voronoi grid, as the driver sees it."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_convect.arrays import Floats
from fem_convect.case import Case, settings_of
from fem_convect.errors import SolveError
from fem_convect.other_methods.domain import initial_temperature
from fem_convect.other_methods.method import Fields, Solver
from fem_convect.other_methods.voronoi.domain import Domain
from fem_convect.other_methods.voronoi.equations import Balance, Equations, Rate
from fem_convect.other_methods.voronoi.grid import Grid
from fem_convect.other_methods.voronoi.linear import LinearSolver
from fem_convect.other_methods.voronoi.measuring import fields_of, numbers_of
from fem_convect.other_methods.voronoi.newton import Newton
from fem_convect.other_methods.voronoi.stepping import NOISE, Stepper

#: The rate of a step so short that only a flow without inertia can change in it.
_FROZEN = 1e16
#: The largest ratio of resolutions across which Newton's method is trusted to keep to one state.
_LEAP = 2.3
#: The most that the rms temperature may then move.
_STRAY = 0.05
#: The error wanted in a steady state, and in one that only leads to a finer grid's.
_SOLVED, _ON_THE_WAY = 1e-7, 1e-3
#: The iterations after which time steps must find the steady state instead.
_PATIENCE = 20
#: The lengths of the steps that relax a guess, over the time in which the flow crosses the layer.
_RELAXING = (0.1, 0.4, 1.6)
#: A slower flow than this, in units of κ/D, has died.
_STILL = 1e-3
#: A temperature has blown up at so many times its initial and boundary values, plus the heating.
_RUNAWAY = 3.0


class Voronoi(Solver):
    """Collocated finite volumes, after Hüttig and Stemmer 2008."""

    def __init__(self, case: Case, resolution: int, comm: MPI.Intracomm) -> None:
        self._case, self._settings = case, settings_of(case)
        settings = self._settings
        self.grid = grid = Grid(Domain(settings), settings.mesh, resolution, comm)
        self.points, self.unknowns = grid.x, len(grid.nodes) * grid.width
        self.equations = Equations(settings, grid)
        self._newton = Newton(self.equations, LinearSolver(grid, settings))
        self._stepper = Stepper(settings, self._newton)
        self._known: Balance | None = None
        #: Of a steady state that was solved for: the resolution whose time steps reached it.
        self._seen_stable: list[float] = []
        self._hottest = 0.0

    @property
    def balance(self) -> Balance:
        """The balances of momentum, mass and heat in the present state."""
        w = self._stepper.levels[0]
        if self._known is None or self._known.w is not w:
            self._known = Balance(self.equations, w, Rate(0.0, w))
        return self._known

    def start(self, temperature: Floats) -> None:
        w = np.zeros((len(temperature), self.grid.width))
        w[:, -1] = temperature
        self._begin(w.ravel())

    def temperature(self) -> Floats:
        return self._stepper.levels[0][self.grid.width - 1 :: self.grid.width].copy()

    def temperature_along(self, motion: Floats) -> Floats:
        grid, half = self.grid, motion / (2 * self.grid.resolution)
        w = grid.whole(self._stepper.levels[0])
        return (grid.sample(w, self.points + half) - grid.sample(w, self.points - half))[:, -1]

    def perturb(self, change: Floats) -> None:
        w = self._stepper.levels[0].copy()
        w[self.grid.width - 1 :: self.grid.width] += change
        self._begin(w)

    def _begin(self, w: Floats) -> None:
        limit = self._settings.solver.max_iterations
        if not self.equations.inertia:
            found = self._newton(w, Rate(_FROZEN, w), NOISE, limit, is_near=False)
            if found is None:
                raise SolveError(
                    "The flow of the starting temperature did not converge. Check that the "
                    "viscosity is positive and finite, or raise solver.max_iterations."
                )
            w = found
            self._newton.linear.forget()
        self._stepper.begin(w, self.time)

    def adopt(self, coarser: Solver, is_steady: bool) -> bool:
        """Begin from another grid's state. Newton's method solves for a steady one again."""
        assert isinstance(coarser, Voronoi)
        numbers = coarser.measure()
        if is_steady and numbers["rms_velocity"] < _STILL:  # this grid may yet convect
            self.start(initial_temperature(self._case, self.points))
        elif is_steady and self._refine(coarser, _SOLVED):
            self._seen_stable = [coarser.grid.resolution]
            self.time = self._stepper.times[0] = coarser.time
        else:
            self._begin(self._sampled(coarser))
        return bool(self._seen_stable)

    def _sampled(self, other: "Voronoi") -> Floats:
        values = other.grid.sample(other.grid.whole(other.balance.w), self.points)
        values[:, :-2] = np.matvec(self.grid.along, values[:, :-2])
        return values.ravel()

    def _refine(self, coarser: "Voronoi", tolerance: float) -> bool:
        if self.grid.resolution <= _LEAP * coarser.grid.resolution:
            return self._settle_near(self._sampled(coarser), tolerance)
        between = Voronoi(self._case, round(self.grid.resolution / 2), self.grid.comm)
        is_found = between._refine(coarser, _ON_THE_WAY)
        guess = self._sampled(between) if is_found else None
        between.close()
        return guess is not None and self._settle_near(guess, tolerance)

    def _settle_near(self, guess: Floats, tolerance: float) -> bool:
        """If Newton's method strays, a few long implicit steps bring the guess closer first."""
        if self.settle(guess, tolerance, _STRAY):
            return True
        speed, relaxed = max(self._newton.rms(guess)[0], 1), guess
        for transits in _RELAXING:
            rate = Rate(speed / transits, relaxed)
            if (w := self._newton(relaxed, rate, _ON_THE_WAY, _PATIENCE, is_near=False)) is None:
                return False
            relaxed = w
            self._newton.linear.forget()
        reach = _STRAY - self._newton.rms(relaxed - guess)[1]
        return self.settle(relaxed, tolerance, reach)

    def settle(self, guess: Floats, tolerance: float = _SOLVED, reach: float = math.inf) -> bool:
        """Take the steady state near a guess, if there is one within reach in rms temperature."""
        limit = min(self._settings.solver.max_iterations, _PATIENCE)
        w = self._newton(guess, Rate(0.0, guess), tolerance, limit, is_near=False)
        self._newton.linear.forget()
        if w is None or self._newton.rms(w - guess)[1] > reach:
            return False
        self._stepper.begin(w, self.time)
        return True

    def advance_trial(self, until: float, is_paired: bool) -> None:
        self.advance(until, is_trial=True, is_paired=is_paired)

    def follow(self, until: float) -> None:
        if self._stepper.step_to(until):
            self.time, self.steps = until, self.steps + 1
        while self.time < until:
            self.advance_trial(until, is_paired=True)

    def advance(self, until: float, is_trial: bool = False, is_paired: bool = False) -> None:
        grid, crossing, self._seen_stable = self.grid, math.inf, []
        if self._settings.time.courant:
            fastest = np.abs(self.balance.flow / (grid.area * grid.distance)).max()
            crossing = 1 / max(*grid.comm.allgather(float(fastest)), 1e-300)
        heating = abs(self._settings.physics.internal_heating)
        self._hottest = self._hottest or max(self._extreme_temperature(), 1) + heating
        self._stepper.advance(until, crossing, is_trial, is_paired)
        self.time, self.steps = self._stepper.times[0], self.steps + 1
        if self._extreme_temperature() > _RUNAWAY * self._hottest:
            raise SolveError(
                f"The temperature ran away at time {self.time:.6g}, with {grid.resolution} cells "
                "across the depth. Raise mesh.resolution or mesh.coarsest."
            )

    def _extreme_temperature(self) -> float:
        return float(max(self.grid.comm.allgather(np.abs(self.temperature()).max())))

    def measure(self) -> dict[str, float]:
        return numbers_of(self.balance)

    def fields(self) -> Fields:
        return fields_of(self.balance, self._settings)

    def state(self) -> dict[str, Floats]:
        stepper = self._stepper
        return {
            "levels": np.array([self.grid.whole(w) for w in stepper.levels]),
            "times": np.array(stepper.times),
            "step": np.array([stepper.step]),
            "seen_stable": np.array(self._seen_stable),
        }

    def restore(self, state: Mapping[str, Floats]) -> None:
        stepper, grid = self._stepper, self.grid
        stepper.levels = [w.reshape(-1, grid.width)[grid.own].flatten() for w in state["levels"]]
        stepper.times, stepper.step = state["times"].tolist(), float(state["step"][0])
        self._seen_stable = state["seen_stable"].tolist()

    def details(self) -> dict[str, Any]:
        linear, marched = self._newton.linear, [*self._seen_stable, self.grid.resolution][0]
        return {
            "points": self._settings.mesh.points,
            "nodes": len(self.grid.nodes),
            "marched_resolution": int(marched),
            "time_tolerance": self._stepper.tolerance,
            "linear_solver": "mumps" if linear.is_direct else "fieldsplit",
        }

    def close(self) -> None:
        self._newton.linear.close()
        self.grid.close()
