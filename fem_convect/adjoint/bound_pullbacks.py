"""The adjoints of the filter on temperature and of the limiters on compositions.

Each clips a field to its limits, and spreads what was lost over the rock that is far from both. It
is differentiated with the nodes that were clipped held the same.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fem_convect.adjoint.recorded_steps import Record, RecordingStepper
from fem_convect.adjoint.setting_slopes import SettingSlopes, Share
from fem_convect.adjoint.step_pullbacks import StepPullbacks
from fem_convect.arrays import Floats
from fem_convect.forms.unknowns import Field
from fem_convect.model.model import Model
from fem_convect.timestepping.compositions import Limiter


class _Spreading(NamedTuple):
    """The map to c + share·room, where c is clipped, and the share restores the amount `kept`.

    The room is (c − low) min(high − c, widest) at the `free` nodes, and the share at most `most`.
    """

    limits: tuple[float, float]
    masses: Floats
    kept: float
    free: Any
    widest: float
    most: float


class _Pulled(NamedTuple):
    """The gradients by the values, by the two limits, by the masses and by the amount kept."""

    values: Floats
    limits: Floats
    masses: Floats
    kept: Floats


def _pulled(model: Model, by: _Spreading, values: Floats, seeds: Floats) -> _Pulled:
    (low, high), clipped = by.limits, values.clip(*by.limits)
    above = clipped - low if math.isfinite(low) else 1.0
    below = np.minimum(high - clipped, by.widest)
    room = above * below * by.free
    has, capacity = model.total(np.array([clipped @ by.masses, room @ by.masses]))
    share = (by.kept - has) / capacity if capacity > 0 else 0.0
    is_restored = capacity > 0 and abs(share) < by.most
    by_kept = model.total(seeds @ room) * (1 / capacity if is_restored else 0.0)
    share = min(max(share, -by.most), by.most)
    net = seeds - np.outer(by_kept, by.masses)
    by_above = share * net * below * by.free * math.isfinite(low)
    by_below = share * net * above * by.free * (high - clipped < by.widest)
    by_clipped, is_low, is_high = net + by_above - by_below, values < low, values > high
    by_limits = by_clipped @ is_low - by_above.sum(1), by_clipped @ is_high + by_below.sum(1)
    return _Pulled(
        by_clipped * ~(is_low | is_high),
        model.total(np.column_stack(by_limits)),
        -np.outer(by_kept, clipped + share * room),
        by_kept,
    )


class BoundPullbacks:
    """Takes gradients back through the filter and the limiters of a stepper."""

    def __init__(
        self, stepper: RecordingStepper, pullbacks: StepPullbacks, slopes: SettingSlopes
    ) -> None:
        self._model, self._bounds, self._stepper = stepper.model, stepper.bounds, stepper
        self._pullbacks, self._slopes = pullbacks, slopes
        layout = self._model.layout
        self._free = ~np.isin(layout.temperature, layout.fixed)

    def back(self, record: Record, seeds: Floats, by_extremes: Floats) -> list[Share]:
        """Turn gradients by the filtered solution into those by the unfiltered one, in place, and
        add to those by the extremes of temperature."""
        if record.unfiltered is None:
            return []
        fields = (f for f in self._model.structure.diffusing if f.name in self._stepper.limiters)
        shares = [self._limiter(field, record.unfiltered, seeds) for field in fields]
        if self._stepper.filter:
            shares.append(self._filter(record, record.unfiltered, seeds, by_extremes))
        return shares

    def _masses(self) -> Floats:
        return self._slopes.once("masses", lambda: self._model.capacities)

    def _filter(self, record: Record, solved: Floats, seeds: Floats, by_extremes: Floats) -> Share:
        model, rows = self._model, self._model.layout.temperature
        values, varies = solved[rows], model.structure.makeup.capacity_varies
        (clipped := solved.copy())[rows] = values.clip(*record.limits)

        def capacities() -> Floats:
            return model.assemble("heat_capacity", clipped)[rows] if varies else self._masses()

        masses = capacities()
        by = _Spreading(record.limits, masses, model.total(values @ masses), self._free, 1.0, 1.0)
        pulled = _pulled(model, by, values, seeds[:, rows])
        by_masses, by_limits = pulled.masses + np.outer(pulled.kept, values), pulled.limits
        seeds[:, rows] = pulled.values + np.outer(pulled.kept, masses)
        for seed, by_mass, by_limit in (
            zip(seeds, by_masses, by_limits, strict=True) if varies else ()
        ):
            (dual := np.zeros(len(seed)))[rows] = by_mass
            gradient = self._pullbacks.of(model.equations.heat_capacity, clipped, dual)
            cuts = np.array([values < record.limits[0], values > record.limits[1]])
            by_limit += model.total(cuts @ gradient[rows])
            gradient[rows] *= ~cuts.any(axis=0)
            seed += gradient
        is_finite = np.isfinite(record.limits)

        def limits(change: float = 0.0) -> Floats:
            ends = np.where(is_finite, np.add(record.extremes, change), record.limits)
            return np.where(is_finite, self._bounds.loosened(*ends), 0.0)

        by_extremes += by_limits * (limits(1e-6) - limits()) / 1e-6
        return lambda: model.total(by_masses @ capacities()) + by_limits @ limits()

    def _limiter(self, field: Field, solved: Floats, seeds: Floats) -> Share:
        model, rows = self._model, self._model.layout.rows[field]

        def numbers() -> Floats:
            """Return the limits and the mass, which come of the initial condition."""
            each = self._slopes.once(
                field.name, lambda: Limiter(model, field, self._slopes.start(), {})
            )
            return np.array([each._keeper.low, each._keeper.high, each.mass or 0.0])

        low, high, mass = numbers()
        is_kept = self._stepper.limiters[field.name].mass is not None and high > low
        by = _Spreading((low, high), self._masses(), mass, is_kept, math.inf, 1 / (high - low or 1))
        pulled = _pulled(model, by, solved[rows], seeds[:, rows])
        seeds[:, rows], by_numbers = pulled.values, np.column_stack([pulled.limits, pulled.kept])
        return lambda: model.total(pulled.masses @ self._masses()) + by_numbers @ numbers()
