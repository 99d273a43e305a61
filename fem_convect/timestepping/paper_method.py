"""The steps of `solver.method = "paper"`."""

from fem_convect.arrays import Floats
from fem_convect.case.schema import Time
from fem_convect.solvers.linear import System
from fem_convect.solvers.newton import newton
from fem_convect.timestepping.error_control import Decision
from fem_convect.timestepping.history import History
from fem_convect.timestepping.stepper import Stepper


class PaperStepper(Stepper):
    """The FEniCS entry of Tosi et al. 2015: Stokes by Newton's method, then backward Euler."""

    _LONGEST_STEP = 1e-3

    def __init__(self, system: System, history: History, settings: Time) -> None:
        super().__init__(system, history, settings.model_copy(update={"scheme": "coupled"}))
        self._parts = [system.for_part("stokes"), system.for_part("energy")]

    def _solve(self, time: float) -> Floats:
        w, formula = self.history.values[0], self.history.formula(time, 1)
        for system in (self.system, *self._parts):
            system.shift, system.offset = formula
        for part in self._parts:
            w = newton(part, w, 1e-7, self.model.case["solver.max_iterations"]).w
        return w

    def _decide(self, time: float, w: Floats, wanted: float) -> Decision:
        return Decision(True, 1, min(2 * (time - self.history.times[0]), self._LONGEST_STEP))
