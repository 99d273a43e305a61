"""A core that cools by the heat that it gives up: C dT/dt = −(the mean flux through the bottom).

Its temperature is the bottom's, so the solution itself holds it, for the steps and the checkpoints.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.errors import SolveError
from fem_convect.model.model import Model
from fem_convect.timestepping.history import History

# A correction above this is worth another solve. One below it would not show in the heat flux.
_NOTICEABLE = 1e-6
_MOST_SOLVES = 12


class Core:
    """The core's temperature, which is stepped by the same backward differences as the layer."""

    def __init__(self, model: Model) -> None:
        self._model = model

    @functools.cached_property
    def _area(self) -> float:
        return self._model.integrals(np.zeros(self._model.layout.size))["bottom_area"]

    def step(
        self,
        history: History,
        time: float,
        allowed: float,
        solve: Callable[[], Floats],
        heat_loads: Callable[[Floats], Floats],
    ) -> Floats:
        """Return the layer's step, by `solve`, over a core whose own equation holds too."""
        model, conditions = self._model, self._model.boundary_conditions
        capacity, (shift, offset) = (
            conditions.boundaries["bottom"].capacity,
            history.formula(time, history.order),
        )
        core, earlier = (conditions.core_temperature(w) for w in (history.at(time), offset))
        assert capacity is not None
        assert core is not None
        assert earlier is not None
        # The layer answers a sudden change as a half-space does. Later solves give the true slope.
        slope, last = capacity * shift + math.sqrt(shift), (core, 0.0)
        for _ in range(_MOST_SOLVES):
            model.at_time(time, core)
            w = solve()
            flow = model.total(heat_loads(w)[model.layout.bottom].sum())
            excess = capacity * (shift * core + earlier) + flow / self._area
            if core != last[0]:
                slope = max(capacity * shift, (excess - last[1]) / (core - last[0]))
            last, core = (core, excess), core - excess / slope
            if abs(core - last[0]) < min(allowed, _NOTICEABLE):
                model.at_time(time, core)
                return model.layout.impose(w)
        raise SolveError("the core's temperature did not converge")
