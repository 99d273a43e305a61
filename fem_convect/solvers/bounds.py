"""Holding temperature within its bounds, at no cost in heat (Lenardic and Kaula 1993)."""

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.model.model import Model


class Filter:
    """Cuts off what overshoots, and spreads that heat over the rock that is far from both bounds.

    SUPG leaves overshoots beside fronts that are thinner than the mesh.
    """

    def __init__(self, model: Model, low: float, high: float) -> None:
        self._model, self._low, self._high, layout = model, low, high, model.layout
        still, warming = np.zeros(layout.size), np.zeros(layout.size)
        warming[layout.temperature] = 1
        self._volumes = (
            model.assemble("residual", still, warming) - model.assemble("residual", still)
        )[layout.temperature]
        self._free = ~np.isin(layout.temperature, layout.fixed)
        #: The most that the last call cut off any node of this rank.
        self.cut = 0.0

    def __call__(self, w: Floats) -> Floats:
        """In place."""
        model, rows = self._model, self._model.layout.temperature
        held = np.clip(w[rows], self._low, self._high)
        excess = w[rows] - held
        self.cut = float(np.abs(excess).max(initial=0))
        room = (held - self._low) * np.minimum(self._high - held, 1) * self._free
        heat, capacity = model.total(np.array([excess, room]) @ self._volumes)
        w[rows] = held + room * np.clip(heat / (capacity + 1e-300), -1, 1)
        return w
