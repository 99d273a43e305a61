"""The time steps of a run that a user's code edits after every one of them."""

import math
from dataclasses import dataclass

from fem_convect.arrays import Floats
from fem_convect.timestepping.stepper import Stepper


@dataclass
class EditedSteps:
    """Such a run is a splitting of first order, whose steps have no history to estimate errors by.

    Each edit also leaves a kink that diffuses within an instant. The usual control would follow
    that anew in every step, and never get on. So these steps are of backward Euler, and are held to
    a small change of the solution and of its rate, whose squares go as their error.
    """

    #: The rms change of the solution in a step, over the root of the tolerance, and the most.
    change: float = 3.0
    most_change: float = 0.01
    #: The same for the relative change of its rate. A growth rate errs by half of that.
    turn: float = 20.0
    most_turn: float = 0.1
    #: The most by which a step is longer or shorter than the last. The rate beside a kink depends
    #: on the step, so a sudden change of that would look like one of the flow.
    stretch: float = 1.25
    _rate: Floats | None = None

    def advance(self, stepper: Stepper, until: float) -> None:
        """Make one step, of the size that the history asks for, and choose the next."""
        history, model, tolerance = stepper.history, stepper.model, stepper.tolerance
        since, first, wanted = history.times[0], history.values[0], history.step
        most = min(self.change * math.sqrt(tolerance), self.most_change)
        stepper.tolerance = most / 5  # a step with no history is refused at ten times this change
        try:
            stepper.advance(until)
        finally:
            stepper.tolerance = tolerance
        step, weights = (
            history.times[0] - since,
            model.weights(first, float(model.structure.inertia)),
        )
        rate = (history.values[0] - first) / step
        size = model.norm(rate, weights) + 1e-300
        longest = most / size
        if self._rate is not None:
            turn = min(self.turn * math.sqrt(tolerance), self.most_turn)
            bend = model.norm(rate - self._rate, weights) / size + 1e-300
            longest = min(longest, max(step * turn / bend, step / self.stretch))
        self._rate, history.step = rate, min(longest, self.stretch * wanted)
