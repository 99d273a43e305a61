"""A composition at the nodes: its initial condition, its mass and its bounds."""

from typing import NamedTuple

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import settings_of
from fem_convect.forms.unknowns import Field
from fem_convect.mesh.jumps import Formula
from fem_convect.model.model import Model
from fem_convect.particles.cells import Cells
from fem_convect.particles.deposit import Deposit
from fem_convect.particles.initial_particles import seeded


def formula_of(model: Model, field: Field) -> Formula:
    """Return the formula of a composition's initial condition."""
    return Formula(settings_of(model.case).composition.named[field.name].initial, model.geometry)


class Keeper(NamedTuple):
    """Keeps a composition's bounds and mass, on nodes that stand for these `masses` of rock."""

    model: Model
    masses: Floats
    low: float
    high: float

    def mass(self, values: Floats) -> float:
        """Return the mass of a composition with these nodal values."""
        return float(self.model.total(self.masses @ values))

    def kept(self, values: Floats, mass: float) -> Floats:
        """Clip the values to the bounds and restore this mass, where the rock is mixed."""
        values = values.clip(self.low, self.high)
        room = (values - self.low) * (self.high - values)
        has, most = self.model.total(np.array([self.masses @ values, self.masses @ room]))
        if most <= 0:
            return values
        limit = 1 / (self.high - self.low)
        return np.asarray(values + min(max((mass - has) / most, -limit), limit) * room)


def started(model: Model, field: Field) -> Floats:
    """Return a diffusing composition at time 0. One that jumps is integrated, to keep its mass."""
    if not (start := formula_of(model, field)).has_jumps:
        return start(model.layout.x)
    swarm = seeded(mesh := Cells(model, 2), [start])
    keeper = Keeper(model, model.capacities, *model.extremes(swarm.loads[:, 1] / swarm.loads[:, 0]))
    return keeper.kept(Deposit(mesh)(swarm)[:, 0], model.total(swarm.loads[:, 1].sum()))
