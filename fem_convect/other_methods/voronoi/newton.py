"""Newton's method for one implicit step, or for a steady state."""

import math

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.other_methods.voronoi.equations import Balance, Equations, Rate, Tangent
from fem_convect.other_methods.voronoi.guides import weights_of
from fem_convect.other_methods.voronoi.linear import LinearSolver

#: The most that one iteration may change the temperature anywhere: the laws are exponential in it.
_LARGEST_CHANGE = 0.25
#: What each linear solve may leave of its residual.
_FORCING = 0.01
#: The first solve toward a steady state may leave less: its residual is a coarser grid's kinks.
_FIRST_FORCING = 1e-4


class Newton:
    """Newton's method, judged by its corrections, since the viscosity makes residuals unlike."""

    def __init__(self, equations: Equations, linear: LinearSolver) -> None:
        self.equations, self.linear, self.grid = equations, linear, equations.grid
        self._shares = self.grid.volume / self.grid.total(self.grid.volume.sum())
        #: How much a second correction was last seen to be of a first, and more as that ages.
        self._pace = 0.5

    def rms(self, w: Floats) -> tuple[float, float]:
        """The rms velocity and the rms temperature of a vector."""
        squares = self._shares @ np.square(w.reshape(-1, self.grid.width))
        sums = self.grid.comm.allreduce(squares)
        return math.sqrt(sums[:-2].sum()), math.sqrt(sums[-1])

    def __call__(
        self, guess: Floats, rate: Rate, tolerance: float, limit: int, is_near: bool = True
    ) -> Floats | None:
        """The solution, or None. Its error in temperature and relative velocity is `tolerance`."""
        with np.errstate(all="ignore"):
            return self._solve(guess.copy(), rate, tolerance, limit, is_near)

    def _solve(
        self, w: Floats, rate: Rate, tolerance: float, limit: int, is_near: bool
    ) -> Floats | None:
        grid, dual, before = self.grid, None, 0.0
        for count in range(limit):
            balance = Balance(self.equations, w, rate)
            residual, weights = balance.residual(), weights_of(balance)
            is_sound = np.isfinite(residual * weights).all() and (balance.viscosity > 0).all()
            if grid.total(not is_sound):
                return None
            if not (count or is_near):
                dual = np.zeros_like(balance.strain)
            tangent = Tangent(balance, dual)
            forcing = _FORCING if count or rate.factor else _FIRST_FORCING
            if (change := self.linear(tangent, residual, weights, forcing)) is None:
                return None
            largest = max(grid.comm.allgather(np.abs(change[grid.width - 1 :: grid.width]).max()))
            change *= _LARGEST_CHANGE / max(largest, _LARGEST_CHANGE)
            w, dual = w + change, tangent.next_dual(change)
            # Nothing holds the pressure's level, which would drift until rounding swamped the rest.
            pressure = w[grid.width - 2 :: grid.width]
            pressure -= grid.total(self._shares @ pressure)
            speed, heat = self.rms(change)
            size = max(speed / max(self.rms(w)[0], 1), heat)
            # What is left is the sum of the corrections to come, if they shrink as the last did.
            ratio = max(size / before, _FORCING) if before else min(1.3 * self._pace, 0.5)
            if count < 2:
                self._pace = ratio
            if size < tolerance / 100 or (ratio < 1 and size * ratio / (1 - ratio) < tolerance):
                return w
            before = size
        return None
