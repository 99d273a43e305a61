"""The latest solutions of a time integration, and the polynomials through them."""

import math
from dataclasses import dataclass

import numpy as np

from fem_convect.arrays import Floats

FIRST_STEP = 1e-6


@dataclass
class History:
    """The latest solutions and their times, newest first, and the next step's order and size."""

    times: list[float]
    values: list[Floats]
    order: int = 1
    step: float = FIRST_STEP

    def restart(self, time: float, w: Floats) -> None:
        """Forget all but this solution, as after a change that no polynomial could follow."""
        self.times, self.values, self.order, self.step = [time], [w], 1, FIRST_STEP

    def at(self, time: float, points: int | None = None) -> Floats:
        """Return the polynomial through the newest `points` solutions, at this time."""
        return self._combined(self.shares(time, points or self.order + 1))

    def lasting_miss(self, time: float, w: Floats, points: int) -> Floats:
        """Return how far `w` is from its extrapolation, less what alternates from step to step.

        With even steps it is the binomial mean of the last three such misses.
        """
        shares = np.zeros(points + 2)
        for count, weight in enumerate((1, -1, 0.25), start=points):
            shares[:count] += weight * np.array(self.shares(time, count))
        return w / 4 - self._combined(shares.tolist())

    def shares(self, time: float, points: int) -> list[float]:
        """Return the weights of the newest solutions in the polynomial through them."""
        times = self.times[:points]
        return [math.prod((time - b) / (a - b) for b in times if b != a) for a in times]

    def formula(self, time: float, order: int) -> tuple[float, Floats]:
        """Return the shift and offset for which ẇ = shift w + offset at this new time."""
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
