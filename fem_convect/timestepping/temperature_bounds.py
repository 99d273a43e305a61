"""The bounds of temperature, and holding it within them at no cost in heat."""

import functools
import math

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import formula, settings_of
from fem_convect.material.gravity import gravity_at
from fem_convect.material.properties import properties_of
from fem_convect.model.model import Model

# The least range of temperature that an overshoot is measured against.
_LEAST_RANGE = 0.05


def _sources(model: Model) -> tuple[bool, bool]:
    """Return whether a built-in source or a given flux takes heat out, and whether one adds it."""
    conditions, heating = model.boundary_conditions, model.case["physics.internal_heating"]
    given, amounts = properties_of(model.case), [np.zeros(0)]
    if "heating" in model.structure.makeup.of_state:  # which `_heating_range` bounds
        given, heating = given | {"heating": 0.0}, 0.0
    for name, amount in ({"heating": 0.0} | given).items():
        boundary = conditions.boundaries.get(name.partition(".")[2])
        if boundary and boundary.heat.fixes_level and not boundary.is_held:
            return True, True  # a flux that depends on the solution
        if name == "heating" or name.startswith("flux."):
            if formula.uses(amount, "time"):
                return True, True
            nodes = conditions.nodes.get(name.removeprefix("flux."), slice(None))
            amounts.append(conditions.at(amount, nodes, 0.0) + heating * (name == "heating"))
    low, high = model.extremes(np.concatenate(amounts))
    named = settings_of(model.case).composition.named.values()
    carried = [each.heating or 0 for each in named]
    carried += [-(each.heating or 0) for each in named if each.source is not None]  # C may be < 0
    low, high = min([low, *carried]), max([high, *carried])
    return low < 0, high > 0


def _heating_range(model: Model, temperature: float) -> tuple[float, float]:
    """Return bounds on the sources that read the state, wherever the rock has this temperature."""
    least, most = model.term_samples.heating_range(temperature)
    if "heating" not in model.structure.makeup.of_state:
        return least, most
    low, high = model.term_samples.formula_range(temperature)
    return least + low, most + high + model.case["physics.internal_heating"]


class Bounds:
    """The maximum principle: `low` and `high` are the initial and Dirichlet extremes so far."""

    def __init__(self, model: Model, low: float = math.inf, high: float = -math.inf) -> None:
        self.model, self.low, self.high = model, low, high
        self._held = np.isin(model.layout.held, model.layout.temperature)
        self._cools, self._warms = _sources(model)
        self._sources_at = functools.lru_cache(maxsize=1)(self._with_user_sources)
        self._widen()

    def _with_user_sources(self, low: float, high: float) -> tuple[bool, bool]:
        """Return whether anything cools the coldest rock, and whether it warms the hottest."""
        heating = functools.partial(_heating_range, self.model)
        return self._cools or heating(low)[0] < 0, self._warms or heating(high)[1] > 0

    def given(self) -> tuple[float, float]:
        """Return the least and the greatest temperature that the boundaries now give."""
        held = self.model.layout.prescribed[self._held]
        return self.model.extremes(np.append(held, self.model.outside.inflow_range()))

    def _widen(self) -> None:
        low, high = self.given()
        self.low, self.high = min(self.low, low), max(self.high, high)

    @property
    def limits(self) -> tuple[float, float]:
        """The bounds that temperature cannot leave. A source or a sink of heat lifts one."""
        model = self.model
        if model.layout.has_changing_boundaries or model.structure.weak.inlets:
            self._widen()
        if self.low > self.high:
            return -math.inf, math.inf
        cools, warms = self._sources_at(self.low, self.high)
        return self.loosened(-math.inf if cools else self.low, math.inf if warms else self.high)

    def loosened(self, low: float, high: float) -> tuple[float, float]:
        """Return the limits that shear, adiabatic and latent heating leave of these."""
        makeup, settings = self.model.structure.makeup, settings_of(self.model.case)
        if makeup.heating_terms in ((), ("shear",)):
            return low, math.inf if makeup.heating_terms else high
        # The coldest rock could rise through the whole layer. Shear heating has no bound.
        surface, phases = settings.physics.surface_temperature or 0, settings.phases.named.values()
        if makeup.equation or {"expansivity", "heat_capacity"} & {*settings.material.properties}:
            return min(low, -surface), math.inf
        drop = 1 + sum(abs(phase.clapeyron * phase.buoyancy) for phase in phases)
        drop *= gravity_at(settings, np.linspace(0, 1, 101)).max()
        cooled = math.exp(-(settings.physics.dissipation_number or 0) * drop)
        return (low + surface) * cooled - surface, math.inf

    def overshoot(self, w: Floats) -> float:
        """Return how far a solution is outside the limits, over its range of temperature."""
        low, high = self.limits
        least, most = self.model.extremes(w[self.model.layout.temperature])
        span = max(most, self.high) - (self.low if math.isfinite(low) else min(least, self.low))
        return max(0.0, low - least, most - high) / max(span, _LEAST_RANGE)

    def clip(self, w: Floats) -> Floats:
        """Cut the temperature of a solution off at the limits, in place."""
        rows = self.model.layout.temperature
        w[rows] = np.clip(w[rows], *self.limits)
        return w


class Filter:
    """Cuts off what overshoots, and spreads that heat over the rock that is far from both bounds
    (Lenardic and Kaula 1993). SUPG leaves overshoots beside fronts that are thinner than the mesh.
    """

    def __init__(self, bounds: Bounds) -> None:
        self._bounds, self._model, layout = bounds, bounds.model, bounds.model.layout
        self._volumes = self._model.capacities
        self._free = ~np.isin(layout.temperature, layout.fixed)
        #: The most that the last call cut off any node of this rank.
        self.cut = 0.0
        #: The rms of what it cut, over the nodes of every rank.
        self.rms = 0.0
        self._unfiltered = np.zeros(0)

    def __call__(self, w: Floats) -> Floats:
        """Bring a solution within the limits, in place, and keep its heat."""
        model, rows = self._model, self._model.layout.temperature
        self._unfiltered = w[rows]
        excess = self._unfiltered - self._bounds.clip(w)[rows]
        self.cut = float(np.abs(excess).max(initial=0))
        capacities = self._volumes
        if model.structure.makeup.capacity_varies or model.structure.moves_mesh:
            capacities = model.assemble("heat_capacity", w)[rows]
        sums = [excess @ capacities, excess @ excess, len(excess)]
        heat, squares, nodes = model.total(np.array(sums))
        self.rms = math.sqrt(squares / nodes)
        return self.spread(w, heat, capacities)

    def undone(self, w: Floats) -> Floats:
        """Return the last solution filtered, with the temperature that solved the step's equations.

        The heat that crossed the boundaries in the step is what that temperature left unbalanced.
        """
        before = w.copy()
        before[self._model.layout.temperature] = self._unfiltered
        return before

    def spread(self, w: Floats, heat: float, capacities: Floats | None = None) -> Floats:
        """Add this much heat to a solution that is within the bounds, in place, and keep it so.

        The nodes' `capacities` for heat are their masses by default.
        """
        held, (low, high) = w[self._model.layout.temperature], self._bounds.limits
        room = (held - low if math.isfinite(low) else 1) * np.minimum(high - held, 1) * self._free
        capacity = self._model.total(room @ (self._volumes if capacities is None else capacities))
        w[self._model.layout.temperature] += room * np.clip(heat / (capacity + 1e-300), -1, 1)
        return w
