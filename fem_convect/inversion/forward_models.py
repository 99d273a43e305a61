"""A steady state, an instantaneous flow and a run in time, as smooth functions of the unknowns."""

import math

import numpy as np

from fem_convect.adjoint.objective import Moment
from fem_convect.adjoint.timed_model import TimedModel
from fem_convect.arrays import Floats
from fem_convect.case import Case
from fem_convect.final_states.instantaneous_flow import initial_state
from fem_convect.inversion.unknowns import Unknowns
from fem_convect.model.model import Model
from fem_convect.model.sizing import Task
from fem_convect.model.state import State
from fem_convect.runs.run import Run
from fem_convect.simulation.instant_rate import instant_rate
from fem_convect.simulation.origin import Origin
from fem_convect.simulation.steady_state_detection import steady_state
from fem_convect.solvers.linear import System
from fem_convect.solvers.newton import newton
from fem_convect.timestepping.stepper import consistent

# The error that a solve may leave, and that which is taken for rounding if it will not fall.
_EXACT, _ROUNDING = 1e-10, 1e-7
# The longest change of the optimiser's variables that Newton's method is asked to bridge at once.
# Over a longer one it may land on another steady state.
_LONGEST = 0.35
# The relative change of a profile's value over which the adjoint takes a difference.
_NUDGE = 3e-7


def _polished(system: System, w: Floats) -> Floats:
    most = system.model.case["solver.max_iterations"]
    return newton(system, w, _EXACT, most, reuse=True, slow=0.6, rounding=_ROUNDING).w


class EvolvingModel(TimedModel):
    """A run in time that has derivatives by the values of a profile too."""

    def __init__(
        self, run: Run, model: Model, unknowns: Unknowns, source: State | None, origin: Origin
    ) -> None:
        super().__init__(run, model, source, origin.get("keeps_core", False))
        self._unknowns = unknowns
        #: The unknowns of the latest run, which its caller keeps up to date.
        self.x = np.zeros(len(unknowns.each))

    def nudge(self, key: str) -> tuple[Case, float]:
        """Return the case with a setting or a profile's value changed a little, and that change."""
        if key not in self._unknowns.layers:
            return super().nudge(key)
        values = self._unknowns.values(self.x)
        moved = self._unknowns.vector(values | {key: values[key] * (1 + _NUDGE)})
        return self._unknowns.case_at(moved), values[key] * _NUDGE


class SteadyModel:
    """Follows one branch of steady states, from the `state` that it has at the unknowns `x`."""

    def __init__(self, run: Run, model: Model, unknowns: Unknowns, state: State, x: Floats) -> None:
        self._run, self._model, self._unknowns = run, model, unknowns
        self._known = self._latest = x, model.layout.vector(state)
        #: The equations that were last solved.
        self.system = run.system(model, Task.NEWTON)

    def solve(self, x: Floats) -> Moment:
        """Return the state at these unknowns, and tune the model to them."""
        model, (start, w) = self._model, self._known
        count = max(1, math.ceil(np.abs(x - start).max() / _LONGEST))
        for along in np.linspace(start, x, count + 1)[1:]:
            model.retune(self._unknowns.case_at(along))
            self.system = self._run.system(model, Task.NEWTON)
            most = model.case["solver.max_iterations"]
            w = _polished(
                self.system, steady_state(self.system, model.layout.impose(w.copy()), most)
            )
        self._latest = x.copy(), w
        return Moment(model, 0.0, w)

    def accept(self) -> None:
        """Begin later solves from the latest. A rejected trial may have left the branch."""
        self._known = self._latest


class InstantModel:
    """Solves for the flow of the initial condition, on top of any `source`."""

    def __init__(
        self, run: Run, model: Model, unknowns: Unknowns, source: State | None, origin: Origin
    ) -> None:
        self._run, self._model, self._unknowns, self._start = run, model, unknowns, (source, origin)
        model.is_differentiated = True
        self._known: Floats | None = None
        self._latest: Floats | None = None

    def solve(self, x: Floats) -> Moment:
        """Return the flow at these unknowns, and tune the model to them."""
        model, layout = self._model, self._model.layout
        model.retune(self._unknowns.case_at(x))
        w, _ = initial_state(model, *self._start)
        if self._known is not None:
            free = np.setdiff1d(np.append(layout.velocity, layout.pressure), layout.fixed)
            w[free] = self._known[free]
        system = self._run.system(model, Task.NEWTON)
        w = consistent(system, w, stokes := system.for_part("stokes"))
        if not (model.structure.inertia or model.surface or model.springs):
            w = _polished(stokes, w)
        self._latest = w
        return Moment(model, 0.0, w, instant_rate(model, w))

    def accept(self) -> None:
        """Begin later solves from the latest."""
        self._known = self._latest
