"""One case on one Voronoi grid, as the driver sees it."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_convect.arrays import Floats
from fem_convect.case import Case, settings_of
from fem_convect.errors import SolveError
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
#: The first step after a steady state.
_AT_EASE = 0.05


class Voronoi(Solver):
    """Collocated finite volumes, after Hüttig and Stemmer 2008."""

    def __init__(self, case: Case, resolution: int, comm: MPI.Intracomm) -> None:
        self._case, self._settings = case, settings_of(case)
        settings = self._settings
        self.grid = grid = Grid(Domain(settings), settings.mesh, resolution, comm)
        self.points, self.unknowns = grid.x, len(grid.nodes) * grid.width
        self.equations = Equations(settings, grid)
        self._newton = Newton(self.equations, LinearSolver(grid, settings.solver.linear))
        self._stepper = Stepper(settings, self._newton)
        self._known: Balance | None = None

    @property
    def balance(self) -> Balance:
        """Of the present state."""
        w = self._stepper.levels[0]
        if self._known is None or self._known.w is not w:
            self._known = Balance(self.equations, w, Rate(0.0, w))
        return self._known

    def start(self, temperature: Floats) -> None:
        w = np.zeros((len(temperature), self.grid.width))
        w[:, -1] = temperature
        self._begin(w.ravel())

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

    def adopt(self, coarser: Solver, is_steady: bool) -> None:
        """Starts from another grid's state. Newton's method solves for a steady one again."""
        assert isinstance(coarser, Voronoi)
        low, high = coarser.grid.resolution, self.grid.resolution
        if is_steady and high > _LEAP * low:
            between = Voronoi(self._case, round(high / 2), self.grid.comm)
            try:
                between.adopt(coarser, is_steady)
                return self.adopt(between, is_steady)
            finally:
                between.close()
        values = coarser.grid.sample(coarser.balance.w, self.points)
        values[:, :-2] = np.matvec(self.grid.along, values[:, :-2])
        if not (is_steady and self.settle(values.ravel(), _STRAY)):
            self._begin(values.ravel())
        return None

    def settle(self, guess: Floats, reach: float = math.inf) -> bool:
        """Takes the steady state near a guess, if there is one within reach in rms temperature."""
        limit = min(self._settings.solver.max_iterations, 20)
        w = self._newton(guess, Rate(0.0, guess), NOISE, limit, is_near=False)
        if w is None or self._newton.rms(w - guess)[1] > reach:
            return False
        self._stepper.begin(w, self.time, _AT_EASE)
        return True

    def advance(self, until: float) -> None:
        grid, crossing = self.grid, math.inf
        if self._settings.time.courant:
            fastest = np.abs(self.balance.flow / (grid.area * grid.distance)).max()
            crossing = 1 / max(*grid.comm.allgather(float(fastest)), 1e-300)
        self._stepper.advance(until, crossing)
        self.time, self.steps = self._stepper.times[0], self.steps + 1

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
        }

    def restore(self, state: Mapping[str, Floats]) -> None:
        stepper, grid = self._stepper, self.grid
        stepper.levels = [w.reshape(-1, grid.width)[grid.own].flatten() for w in state["levels"]]
        stepper.times, stepper.step = state["times"].tolist(), float(state["step"][0])

    def details(self) -> dict[str, Any]:
        linear = self._newton.linear
        return {
            "points": self._settings.mesh.points,
            "nodes": len(self.grid.nodes),
            "time_tolerance": self._stepper.tolerance,
            "linear_solver": "mumps" if linear.is_direct else "fieldsplit",
        }

    def close(self) -> None:
        self._newton.linear.close()
        self.grid.close()
