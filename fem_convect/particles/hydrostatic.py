"""The weight of level layers, which a hydrostatic pressure bears exactly.

A mesh gives that weight with errors from cell to cell, unless its cells lie in straight rows. No
pressure can balance those, so they would stir layers that should rest, and swamp a faint ripple.
The level part of the initial condition is therefore put on particles and on the mesh just as the
composition is, with the same errors, and is taken off the buoyancy. In the continuous equations
that changes the pressure alone, which is given its part back.
"""

from collections.abc import Callable

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import formula, settings_of
from fem_convect.forms.material import Approximation
from fem_convect.forms.unknowns import PRESSURE, Part
from fem_convect.material.properties import density_at, weights_of
from fem_convect.mesh.jumps import Formula
from fem_convect.model.model import Model
from fem_convect.particles.deposit import Deposit
from fem_convect.particles.initial_particles import seeded
from fem_convect.particles.swarm import Swarm

_COLUMNS, _HEIGHTS = 64, np.linspace(0, 1, 2001)
_MIDDLES = (_HEIGHTS[1:] + _HEIGHTS[:-1]) / 2
# Once layers have moved by about this part of a cell, their errors are no longer the same.
_MOVED = 0.5


class _Column(Formula):
    """A formula that has everywhere the values which it has in its most typical column."""

    def __init__(self, given: float | str, model: Model) -> None:
        super().__init__(given, geometry := model.geometry)
        x = geometry.section(model.level, 0.5)[0]
        x = x[(np.arange(_COLUMNS) * (5**0.5 - 1) / 2 % 1 * len(x)).astype(int)]
        above = _MIDDLES[:, None, None] - 0.5
        profiles = np.nan_to_num(super().__call__(x + above * geometry.up(x)))
        typical = np.abs(profiles.T - np.median(profiles, axis=1)).sum(axis=1).argmin()
        self._middle, self._up = x[typical], geometry.up(x)[typical]
        #: The values at the heights `_MIDDLES`.
        self.profile = profiles[:, typical]

    def __call__(self, x: Floats, library: formula.Library = formula.NUMPY) -> Floats:
        above = self._geometry.height(x)[..., None] - 0.5
        return np.nan_to_num(super().__call__(self._middle + above * self._up, library))


class _Layers:
    """The level layers of one composition: their `amounts` at the nodes of each of this rank's
    cells, their `means` as the equations take them, and their `pressure` at each local unknown."""

    def __init__(self, model: Model, index: int, amounts: Floats, pressure: Floats) -> None:
        self.index, self.pressure, self._comm = index, pressure, model.comm
        assert model.averaging
        self.means = model.averaging.weights(index, amounts)
        contrasts = np.ptp(amounts, axis=1)
        cells = np.flatnonzero(contrasts)
        self._unknowns = model.layout.dofs(Part.of(model.structure.carried[index]))[cells]
        self._amounts, self._weights = amounts[cells], contrasts[cells] ** 2
        self._scale = _MOVED**2 * amounts.shape[1] * model.total(self._weights @ self._weights)

    def share(self, local: Floats) -> float:
        """Return 1 if a solution has these layers in their place, and 0 if they have left it."""
        changes = np.square(local.take(self._unknowns) - self._amounts).sum(axis=1)
        moved = self._comm.allreduce(self._weights @ changes) / (self._scale or 1)
        return float(np.exp(-(moved**2)))


class Hydrostatic:
    """Takes the level layers of the carried compositions out of each solution that a model loads.

    Layers that have moved away are not taken out, or their errors would stir the rock for good.
    """

    def __init__(self, deposit: Deposit, on_nodes: Callable[[Swarm], Floats]) -> None:
        """`on_nodes` gives the nodal values of a swarm, as it does in each step."""
        model, self._layers = deposit.mesh.model, list[_Layers]()
        assert model.averaging
        self._averaging, named = model.averaging, settings_of(model.case).composition.named
        rayleighs = dict(zip(named, weights_of(model.case), strict=True))
        names = [field.name for field in model.structure.carried]
        columns = [_Column(named[name].initial, model) for name in names]
        profiles, room = [each.profile for each in columns], np.ones(len(_MIDDLES))
        displacing = [[*named][index] for index in model.structure.makeup.with_density]
        for index in reversed([names.index(name) for name in displacing if name in names]):
            profiles[index] = np.minimum(profiles[index], room)
            room = room - profiles[index]
        weights = [rayleighs[name] * each for name, each in zip(names, profiles, strict=True)]
        formulas = [Formula(named[name].initial, model.geometry) for name in names]
        self._outside = model.outside.source
        if not (np.ptp(weights, axis=1).any() or self._outside):
            return
        # A rock that displaces another's weight is part of the layers, even if it has none itself.
        is_layer = [
            name in displacing and bool(c.profile.any())
            for name, c in zip(names, columns, strict=True)
        ]
        swarm = seeded(deposit.mesh, columns, crowded_by=formulas)
        amounts = model.layout.on_cells(on_nodes(swarm))
        for index in np.flatnonzero(np.logical_or(np.ptp(weights, axis=1), is_layer)).tolist():
            number = f"composition{[*named].index(names[index])}.rayleigh"
            pressure = _pressure(model, weights[index], number in model.structure.makeup.per_volume)
            self._layers.append(_Layers(model, index, amounts[..., index], pressure))
        if self._outside:  # whose columns must have the same errors too
            means = {layers.index: layers.means for layers in self._layers}
            self._outside.take_particles(on_nodes(seeded(deposit.mesh, formulas)), means)

    def __call__(self, local: Floats) -> None:
        """Change a solution with its ghosts in place, and set the references to suit."""
        shares = [layers.share(local) for layers in self._layers]
        if self._outside:
            self._outside.follow(shares)
        for layers, share in zip(self._layers, shares, strict=True):
            self._averaging.set_reference(layers.index, share * layers.means)
            local -= share * layers.pressure


def _pressure(model: Model, profile: Floats, is_per_volume: bool) -> Floats:
    """Return the local solution whose pressure bears a profile of Rb C."""
    layout, geometry = model.layout, model.geometry
    is_over_density = model.structure.makeup.approximation is Approximation.ANELASTIC  # its unknown
    profile = profile * density_at(model.case, _MIDDLES) ** (1 - is_per_volume - is_over_density)
    overburden = np.append(np.cumsum((profile * np.diff(_HEIGHTS))[::-1])[::-1], 0)
    field, w = layout.subspace(Part.of(PRESSURE)), np.zeros(layout.size)
    x = field.space.tabulate_dof_coordinates()[: len(field.unknowns), : geometry.dimension]
    w[field.unknowns] = np.interp(geometry.height(x), _HEIGHTS, overburden)
    return layout.local(w).copy()
