"""A faint perturbation of a time integration, stepped beside it by the linearised equations."""

import math

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.model import null_spaces
from fem_convect.solvers.newton import newton
from fem_convect.timestepping.history import History
from fem_convect.timestepping.stepper import Stepper

# The size at which the residual's difference is taken, and the relative error allowed in a step.
_FAINT, _TOLERANCE = 1e-6, 1e-4
# The part of its turn that a pattern in a round domain loses in each step.
_TURNING_BACK = 0.05


class Disturbance:
    """A perturbation that takes all the steps of `stepper`, which must be coupled ones.

    A shift in time, or a move of the whole pattern, neither grows nor dies. Both are taken out.
    """

    def __init__(self, stepper: Stepper, shape: Floats) -> None:
        self._stepper, self._system, self.model = stepper, stepper.system, stepper.model
        self._history = History(stepper.history.times[:1], [shape / self._size(shape)])
        self._rates: list[Floats] = []
        self._growth = 0.0
        # Where rock yields the flow needs a matrix that leans toward Picard's, and this Newton's.
        yields = self.model.equations.yields
        self._linear = self._system.for_part("all") if yields else self._system

    def at(self, time: float) -> tuple[float, Floats]:
        """Return the logarithm of its growth, and its shape of rms 1, within the last step."""
        size = self._size(shape := self._history.at(time))
        return self._growth + math.log(size), shape / size

    def advance(self) -> None:
        """Make one step of the flow, and the same step of the perturbation."""
        stepper, system, history = self._stepper, self._system, self._history
        stepper.advance()
        assert stepper.rate is not None
        assert system.offset is not None
        time, self._w = stepper.history.times[0], stepper.history.values[0]
        history.order, self._undisturbed = stepper.order_used, system.residual(self._w)
        system.offset = system.offset + _FAINT * history.formula(time, history.order)[1]
        guess = null_spaces.levelled(self.model, history.at(time))
        drifts = null_spaces.pattern_drifts(self.model, self._w).rows
        drifts = np.vstack([drifts, null_spaces.levels(self.model)])
        guess[self.model.layout.fixed] = 0  # no solve corrects these, so rounding would grow
        strength = _TURNING_BACK / (time - history.times[0]) / null_spaces.DECAY_RATE
        self._force = strength * self.model.total(drifts @ guess) @ drifts
        iterations = self.model.case["solver.max_iterations"]
        reuse = (
            self._linear is system or 0.5 < (self._linear.prepared_shift or 0) / system.shift < 2
        )
        shape = newton(self, guess, _TOLERANCE, iterations, reuse=reuse, slow=0.6).w
        kept = len(stepper.history.times)
        shapes, self._rates = [shape, *history.values][:kept], [stepper.rate, *self._rates][:kept]
        if len(self._rates) == kept:
            along = self._weighted(stepper.rate)
            products = self.model.total(np.array([self._weighted(shape), along]) @ along)
            lead = products[0] / (products[1] + 1e-300)
            shapes = [each - lead * rate for each, rate in zip(shapes, self._rates, strict=True)]
        size = self._size(shapes[0])
        history.times, history.values = stepper.history.times, [each / size for each in shapes]
        self._growth += math.log(size)

    def _weighted(self, shape: Floats) -> Floats:
        moving = float(self.model.structure.inertia)
        return shape * self.model.weights(self._stepper.history.values[0], moving)

    def _size(self, shape: Floats) -> float:
        return self.model.norm(self._weighted(shape), np.ones(1))

    def weights(self, shape: Floats) -> Floats:
        return self._system.weights(self._w)

    def residual(self, shape: Floats) -> Floats:
        change = self._system.residual(self._w + _FAINT * shape) - self._undisturbed
        return np.asarray(change / _FAINT + self._force)

    def linearise(self, shape: Floats, blend: float = 1.0) -> None:
        self._linear.shift, self._linear.offset = self._system.shift, self._system.offset
        self._linear.linearise(self._w, blend)

    def solve(self, b: Floats) -> Floats:
        return self._linear.solve(b)
