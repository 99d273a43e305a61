"""The solver that takes a rough guess to a cycle, in time steps that suit it."""

from dataclasses import dataclass, replace

from fem_convect.arrays import Floats
from fem_convect.solvers.orbits.collocation import Collocation, Tangent
from fem_convect.solvers.orbits.floquet import Multipliers, multipliers
from fem_convect.solvers.orbits.orbit import Orbit

# The error that Newton's method leaves, over that allowed in one time step.
_NEWTON_SHARE = 0.1
# A cycle that was given a number of steps is solved again only if it needs so many times more.
_FAR_MORE = 1.3


@dataclass(frozen=True)
class CyclePoint:
    """A cycle at the coordinate `s` of a parameter, and the unit tangent of its branch.

    The cycle at which a branch is born has no `multipliers`.
    """

    orbit: Orbit
    s: float
    tangent: Tangent
    multipliers: Multipliers | None


@dataclass(frozen=True)
class CycleSolver:
    """Solves for cycles whose time steps each err by `accuracy`, as a part of the amplitude."""

    problem: Collocation
    accuracy: float

    def at(self, orbit: Orbit, s: float, direction: Tangent | None) -> CyclePoint:
        """Add a solved cycle's multipliers, and its tangent along `direction` or to larger s."""
        self.problem.settle_on(orbit, s, direction)
        found = multipliers(self.problem)
        return CyclePoint(orbit, s, self.problem.tangent(), found)

    def corrected(
        self, guess: Orbit, s: float, direction: Tangent | None, is_rough: bool = True
    ) -> tuple[Orbit, float]:
        """Return the cycle near a guess, in the same time steps, and its coordinate."""
        tolerance = _NEWTON_SHARE * self.accuracy
        return self.problem.corrected(guess, s, direction, tolerance=tolerance, is_rough=is_rough)

    def solved(
        self, guess: Orbit, s: float = 0.0, direction: Tangent | None = None, count: int = 0
    ) -> CyclePoint:
        """Return the point near a rough guess, in at least `count` time steps that suit it."""
        lengths = guess.divided(count) if count > len(guess.lengths) else None
        for _ in range(2):
            if lengths is not None:
                direction = direction and resampled(guess, direction, lengths)
                guess = guess.on(lengths)
            guess, s = self.corrected(guess, s, direction)
            lengths = guess.suited(self.problem.model, self.accuracy)
            if lengths is None or len(lengths) < _FAR_MORE * count:
                break
        return self.at(guess, s, direction)

    def size(self, orbit: Orbit, change: Tangent) -> float:
        """Return the length of a change of an orbit, in the norm of continuation."""
        return self.problem.model.norm(change.flat, self.problem.weights_of(orbit))


def resampled(orbit: Orbit, tangent: Tangent, lengths: Floats) -> Tangent:
    """Interpolate a tangent of an orbit onto other time steps."""
    return replace(tangent, values=orbit.with_values(tangent.values).on(lengths).values)
