"""The number of time steps that a cycle needs, found on the coarsest mesh and kept on others."""

from collections.abc import Callable
from typing import NamedTuple

from fem_convect.simulation.nearby_cycle import MORE_STEPS

# The part of a change from fewer steps that is left in the error. It takes the order for 3, to
# which that of 4 can fall in the flow, since the flow has no rate of its own.
_LEFT = 1 / (MORE_STEPS**3 - 1)
# The part of a tolerance that the time steps may use, and the most times that they are shortened.
_SHARE, _MOST = 0.25, 4


class StepCount[T](NamedTuple):
    """The time steps of the solution `chosen` err by `factor` times its difference from `other`."""

    chosen: T
    other: T
    factor: float


def enough_steps[T](
    first: T, again: Callable[[T], T | None], change: Callable[[T, T], float]
) -> StepCount[T] | None:
    """Solve `again` in more time steps, until the `change`, in tolerances, is small.

    `again` gives None when memory allows no more. So does this, if nothing could be compared.
    """
    found, old = None, first
    for _ in range(_MOST):
        if not (new := again(old)):
            break
        if (size := change(old, new)) * (1 + _LEFT) <= _SHARE:
            return StepCount(old, new, 1 + _LEFT)
        found, old = StepCount(new, old, _LEFT), new
        if size * _LEFT <= _SHARE:
            break
    return found
