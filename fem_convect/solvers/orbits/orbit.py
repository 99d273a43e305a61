"""One period of a flow, as the stages of implicit Runge-Kutta steps that close on themselves.

The method is the implicit half of Kennedy and Carpenter's ARK4(3)6L[2]SA (Appl. Numer. Math. 44,
2003), of order 4. It is L-stable, so long steps make no multiplier of their own grow. Those of a
march's BDF, above order 2, can.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.forms.unknowns import FLOW_WEIGHT
from fem_convect.model.model import Model

#: Its implicit stages, and the diagonal of its table. Their first column is the step's start.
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
#: With these, a sine's period is true to 1e-4.
FEWEST_STEPS = 10
# The fewest that a quintic passes through.
_LEAST_NODES = 6
# The most by which a step may be longer than the next.
_GRADING = 1.5


@dataclass(frozen=True)
class Orbit:
    """`values[step, stage]` are vectors of the model's unknowns. A last stage ends its step."""

    lengths: Floats
    values: Floats

    @staticmethod
    def through(times: Floats, states: Floats, lengths: Floats | None = None) -> "Orbit":
        """The closed curve that is at `states` at `times`, the last of which is its period.

        Its steps end at those times, unless they are given.
        """
        lengths = np.diff(times, prepend=0) if lengths is None else lengths
        places = (np.cumsum(lengths) - lengths)[:, None] + np.outer(lengths, TABLE.sum(axis=1))
        values = _spline(times, places.ravel()) @ states
        return Orbit(lengths, values.reshape(len(lengths), STAGES, -1))

    @property
    def period(self) -> float:
        """The sum of its steps."""
        return float(self.lengths.sum())

    @property
    def times(self) -> Floats:
        """At which the steps end."""
        return np.cumsum(self.lengths)

    @property
    def states(self) -> Floats:
        """Those at its `times`."""
        return self.values[:, -1]

    @functools.cached_property
    def rates(self) -> Floats:
        """ẇ at each stage. L-stability makes that of a step's end independent of its start's."""
        changes = self.values - np.roll(self.states, 1, axis=0)[:, None]
        rates = _INVERSE @ changes / self.lengths[:, None, None]
        starts = np.roll(rates[:, -1], 1, axis=0)
        return np.asarray(rates - (_INVERSE @ TABLE[:, 0])[:, None] * starts[:, None])

    def at(self, times: Floats) -> tuple[Floats, Floats]:
        """w and ẇ at these times."""
        shares = _spline(self.times, times)
        return shares @ self.states, shares @ self.rates[:, -1]

    def on(self, lengths: Floats) -> "Orbit":
        """The same curve in other steps."""
        return Orbit.through(self.times, self.states, lengths * self.period / lengths.sum())

    def ending_at(self, step: int) -> "Orbit":
        """The same, with time 0 at the end of this step."""
        return Orbit(np.roll(self.lengths, -1 - step), np.roll(self.values, -1 - step, axis=0))

    def twice(self) -> "Orbit":
        """Two rounds of it."""
        return Orbit(np.tile(self.lengths, 2), np.tile(self.values, (2, 1, 1)))

    def shortest(self, model: Model, tolerance: float) -> "Orbit":
        """One round of it, if it is several that are alike to this part of its swing."""
        for count in range((steps := len(self.lengths)) // _LEAST_NODES, 1, -1):
            if self.unlikeness(model, count) < tolerance:
                even = self.period / count * np.arange(1, steps + 1) / steps
                one = Orbit.through(even, self.at(even)[0])
                return one.on(one.divided(max(FEWEST_STEPS, 2 * steps // count)))
        return self

    def unlikeness(self, model: Model, count: int = 2) -> float:
        """Over its swing: how far it is from being so many rounds of one cycle."""
        later = self.at(self.times + self.period / count)[0]
        apart = model.norm(later - self.states, self.weights(model)) / math.sqrt(len(later))
        return apart / self.swing(model)

    def weights(self, model: Model) -> Floats:
        """Those of a norm of one state."""
        return model.weights(np.sqrt(np.square(self.states).mean(axis=0)), FLOW_WEIGHT)

    def swing(self, model: Model) -> float:
        return self.amplitude(model)

    def amplitude(self, model: Model) -> float:
        """The rms distance of its states from their mean."""
        apart = (self.states - self.states.mean(axis=0)) * self.weights(model)
        return math.sqrt(model.total(np.vdot(apart, apart)) / len(self.lengths))

    def errors(self, model: Model) -> Floats:
        """Of each step of a solved orbit, against the method of order 3."""
        shares = TABLE[-1] - _THIRD_ORDER
        misses = shares[1:] @ self.rates + shares[0] * np.roll(self.rates[:, -1], 1, axis=0)
        misses *= self.weights(model)
        return np.asarray(self.lengths * np.sqrt(model.total(np.square(misses).sum(axis=1))))

    def suited(self, model: Model, tolerance: float) -> Floats | None:
        """Steps that would each err by this part of its swing, or None if its own nearly do."""
        allowed = tolerance * self.swing(model)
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
        """So many steps, of which each of its own holds its share: by default, an equal one.

        Their number is made even, so that they keep a symmetry between its two halves.
        """
        count += count % 2
        held = np.append(0, np.cumsum(np.ones(len(self.lengths)) if shares is None else shares))
        ends = np.interp(np.linspace(0, held[-1], count + 1), held, np.append(0, self.times))
        return np.asarray(np.diff(ends))

    def with_values(self, values: Floats) -> "Orbit":
        """Other values, or changes of them, in the same steps."""
        return replace(self, values=values.reshape(self.values.shape))


def _spline(times: Floats, places: Floats) -> Floats:
    """The share of the state at each time, in a periodic quintic at each place."""
    from scipy.interpolate import make_interp_spline

    units = np.eye(len(times))
    spline = make_interp_spline([0, *times], [units[-1], *units], 5, bc_type="periodic")
    return np.asarray(spline(places % times[-1]))
