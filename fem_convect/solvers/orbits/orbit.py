"""One period of a flow, as the stages of implicit Runge-Kutta steps that close on themselves.

The method is the implicit half of Kennedy and Carpenter's ARK4(3)6L[2]SA (Appl. Numer. Math. 44,
2003), of order 4. It is L-stable, so long steps make no multiplier of their own grow. Those of the
time integration's BDF, above order 2, can.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.forms.unknowns import FLOW_WEIGHT
from fem_convect.model.model import Model

#: The number of the method's implicit stages, and the diagonal of its Butcher table.
STAGES, DIAGONAL = 5, 0.25
_ROWS = (
    (1 / 4,),
    (8611 / 62500, -1743 / 31250),
    (5012029 / 34652500, -654441 / 2922500, 174375 / 388108),
    (15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912),
    (82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211),
)
TABLE = np.array([[*row, DIAGONAL] + [0] * (STAGES - len(row)) for row in _ROWS])
_THIRD_ORDER = (
    *(4586570599 / 29645900160, 0, 178811875 / 945068544),
    *(814220225 / 1159782912, -3700637 / 11593932, 61727 / 225920),
)
_INVERSE = np.linalg.inv(TABLE[:, 1:])
#: With so many steps, a sine's period is true to 1e-4.
FEWEST_STEPS = 10
# The fewest nodes that a quintic passes through.
_LEAST_NODES = 6
# The most by which a step may be longer than the next.
_GRADING = 1.5


@dataclass(frozen=True)
class Orbit:
    """The `lengths` of a cycle's time steps, and the unknowns `values[step, stage]`.

    The last stage of a step is at its end.
    """

    lengths: Floats
    values: Floats

    @staticmethod
    def through(times: Floats, states: Floats, lengths: Floats | None = None) -> "Orbit":
        """Build the closed curve that is at `states` at `times`, the last of which is its period.

        Its steps end at those times, unless their lengths are given.
        """
        lengths = np.diff(times, prepend=0) if lengths is None else lengths
        places = (np.cumsum(lengths) - lengths)[:, None] + np.outer(lengths, TABLE.sum(axis=1))
        values = _spline(times, places.ravel()) @ states
        return Orbit(lengths, values.reshape(len(lengths), STAGES, -1))

    @property
    def period(self) -> float:
        """The sum of the lengths of the steps."""
        return float(self.lengths.sum())

    @property
    def times(self) -> Floats:
        """The times at which the steps end."""
        return np.cumsum(self.lengths)

    @property
    def states(self) -> Floats:
        """The states at the ends of the steps."""
        return self.values[:, -1]

    @functools.cached_property
    def rates(self) -> Floats:
        """ẇ at each stage. L-stability makes that of a step's end independent of its start's."""
        changes = self.values - np.roll(self.states, 1, axis=0)[:, None]
        rates = _INVERSE @ changes / self.lengths[:, None, None]
        starts = np.roll(rates[:, -1], 1, axis=0)
        return np.asarray(rates - (_INVERSE @ TABLE[:, 0])[:, None] * starts[:, None])

    def at(self, times: Floats) -> tuple[Floats, Floats]:
        """Interpolate w and ẇ at these times."""
        shares = _spline(self.times, times)
        return shares @ self.states, shares @ self.rates[:, -1]

    def on(self, lengths: Floats) -> "Orbit":
        """Interpolate the orbit onto steps in these proportions."""
        return Orbit.through(self.times, self.states, lengths * self.period / lengths.sum())

    def ending_at(self, step: int) -> "Orbit":
        """Shift the orbit's phase, so that time 0 is at the end of this step."""
        return Orbit(np.roll(self.lengths, -1 - step), np.roll(self.values, -1 - step, axis=0))

    def twice(self) -> "Orbit":
        """Return two periods of the orbit, as one of twice the period."""
        return Orbit(np.tile(self.lengths, 2), np.tile(self.values, (2, 1, 1)))

    def shortest(self, model: Model, tolerance: float) -> "Orbit":
        """Return one period, if the orbit is several that agree to this part of its amplitude."""
        for count in range((steps := len(self.lengths)) // _LEAST_NODES, 1, -1):
            if self.unlikeness(model, count) < tolerance:
                even = self.period / count * np.arange(1, steps + 1) / steps
                one = Orbit.through(even, self.at(even)[0])
                return one.on(one.divided(max(FEWEST_STEPS, 2 * steps // count)))
        return self

    def unlikeness(self, model: Model, count: int = 2) -> float:
        """Return how far the orbit is from `count` equal periods, as a part of its amplitude."""
        later = self.at(self.times + self.period / count)[0]
        apart = model.norm(later - self.states, self.weights(model)) / math.sqrt(len(later))
        return apart / self.amplitude(model)

    def weights(self, model: Model) -> Floats:
        """Return the weights of the norm of one of its states."""
        return model.weights(np.sqrt(np.square(self.states).mean(axis=0)), FLOW_WEIGHT)

    def amplitude(self, model: Model) -> float:
        """Return the rms distance of the states from their mean."""
        apart = (self.states - self.states.mean(axis=0)) * self.weights(model)
        return math.sqrt(model.total(np.vdot(apart, apart)) / len(self.lengths))

    def errors(self, model: Model) -> Floats:
        """Estimate the error of each step of a solved orbit, against the method of order 3."""
        shares = TABLE[-1] - _THIRD_ORDER
        misses = shares[1:] @ self.rates + shares[0] * np.roll(self.rates[:, -1], 1, axis=0)
        misses *= self.weights(model)
        return np.asarray(self.lengths * np.sqrt(model.total(np.square(misses).sum(axis=1))))

    def suited(self, model: Model, tolerance: float) -> Floats | None:
        """Return steps that err by this part of the amplitude, or None if its own nearly do."""
        allowed = tolerance * self.amplitude(model)
        wanted = self.lengths * (allowed / (self.errors(model) + 1e-300)) ** 0.25
        wanted = np.minimum(wanted, self.period / FEWEST_STEPS)
        for _ in wanted:
            beside = np.minimum(np.roll(wanted, 1), np.roll(wanted, -1))
            wanted = np.minimum(wanted, beside + (_GRADING - 1) * self.lengths)
        counts = self.lengths / wanted
        if counts.max() < 1.3 and 0.75 < counts.mean() < 1.1 and len(counts) >= FEWEST_STEPS:
            return None
        return self.divided(math.ceil(counts.sum() - 1e-6), counts)

    def divided(self, count: int, shares: Floats | None = None) -> Floats:
        """Return the lengths of so many steps, of which each old step holds its share.

        The shares are equal by default. The number is made even, so that the steps keep a symmetry
        between the orbit's two halves.
        """
        count += count % 2
        held = np.append(0, np.cumsum(np.ones(len(self.lengths)) if shares is None else shares))
        ends = np.interp(np.linspace(0, held[-1], count + 1), held, np.append(0, self.times))
        return np.asarray(np.diff(ends))

    def with_values(self, values: Floats) -> "Orbit":
        """Return an orbit with other values, or changes of them, in the same steps."""
        return replace(self, values=values.reshape(self.values.shape))


def _spline(times: Floats, places: Floats) -> Floats:
    """Return the share of the state at each time, in a periodic quintic at each place."""
    from scipy.interpolate import make_interp_spline

    units = np.eye(len(times))
    spline = make_interp_spline([0, *times], [units[-1], *units], 5, bc_type="periodic")
    return np.asarray(spline(places % times[-1]))
