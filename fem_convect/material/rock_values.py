"""A case's rock in NumPy: its values in any state, and its reference column."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from fem_convect.arrays import Floats, Mask
from fem_convect.case import Case, formula, settings_of
from fem_convect.case.mineral_table import COLUMNS, table_of
from fem_convect.case.quantities import QUANTITIES
from fem_convect.case.relevance import heating_terms
from fem_convect.case.schema import Settings
from fem_convect.case.units import expansion_of, scales_of
from fem_convect.case.values import Profile
from fem_convect.errors import CaseError
from fem_convect.material.gravity import adiabatic_density, gravity_at
from fem_convect.material.rock import EquationOfState, Rock

# The depths of the reference column, between which it is linear to about 1e-8.
_DEPTHS = np.linspace(0, 1, 4001)
# The change of the column at which its iterations end, and the most of them.
_SETTLED, _MOST_ITERATIONS = 1e-13, 300
# The change of temperature by which a slope is taken, to fourth order.
_STEP = 1e-3


def _slope(function: Callable[[Any], Any], at: Any) -> Any:
    near, far = (function(at + n * _STEP) - function(at - n * _STEP) for n in (1, 2))
    return (8 * near - far) / (12 * _STEP)


_NUMPY: formula.Library = {**formula.NUMPY, "slope": _slope}


class ScaledTable:
    """A case's `material.table`, in the model's units. A `load` is a pressure over ρ g D."""

    def __init__(self, settings: Settings) -> None:
        self.table, scales = table_of(settings), scales_of(settings)
        assert scales
        self._scales, self._is_held = scales, settings.material.beyond_table == "nearest"

    def state(self, load: Floats, temperature: Any) -> tuple[Floats, Floats]:
        """Return the pressure in Pa, and the absolute temperature."""
        scales = self._scales
        kelvin = (scales.surface or 0) + scales.temperature * np.asarray(temperature)
        return scales.pressure * load, kelvin

    def at(self, name: str, load: Floats, temperature: Any) -> tuple[Floats, Floats]:
        """Return a property, and its derivative by temperature."""
        is_extended, size = name == "density" and not self._is_held, QUANTITIES[name].scale
        value, slope = self.table.at(name, *self.state(load, temperature), is_extended)
        return value / size(self._scales), slope * self._scales.temperature / size(self._scales)

    def heat(self, load: Floats, temperature: Any) -> Floats:
        """Return ∫ c dT from T = 0."""
        high, low = (self.table.heat(*self.state(load, each)) for each in (temperature, 0.0))
        return (high - low) / (self._scales.heat_capacity * self._scales.temperature)

    def lacks(self, load: Floats, temperature: Any) -> Mask:
        """Return the states for which the table has no values."""
        return self.table.lacks(*self.state(load, temperature))


def weight_of(settings: Settings) -> float:
    """Return ρ g D in the unit of stress, Ra / αΔT. It is 0 if nothing gives the rock a weight."""
    expansion = expansion_of(settings)
    return settings.physics.rayleigh / expansion if expansion else 0.0


def rock_of(settings: Settings, known: Mapping[str, Any], load: Floats) -> Rock:
    """Return the rock in a state, under the reference state's `load`, a pressure over ρ g D."""
    properties = settings.material.properties
    if settings.physics.approximation.endswith("anelastic"):
        properties.setdefault("density", adiabatic_density(settings))
    given = {
        name: np.interp(known["depth"], each.depth, each.values)
        if isinstance(each, Profile)
        else each
        for name, each in properties.items()
    }
    if settings.material.table:
        table = ScaledTable(settings)
        given |= {name: table.at(name, load, known["T"])[0] for name in COLUMNS}
    equation, pressure = EquationOfState.of(settings), weight_of(settings) * load
    return Rock(given, known, _NUMPY, equation, pressure, expansion_of(settings))


class Column(NamedTuple):
    """Rock of no composition that bears its own weight, on an adiabat. `load` is ∫ ρ g dz."""

    depth: Floats
    load: Floats
    temperature: Floats
    density: Floats

    def at(self, name: str, depths: Any) -> Floats:
        """Return one of its fields at some depths."""
        return np.asarray(np.interp(depths, self.depth, getattr(self, name)))


def _integral(values: Floats) -> Floats:
    return np.append(0, np.cumsum((values[1:] + values[:-1]) / 2 * np.diff(_DEPTHS)))


@functools.lru_cache(maxsize=64)
def column_of(case: Case) -> Column:
    """Return the reference column of a case whose density depends on the state.

    Without adiabatic heating its temperature is uniform. Raises CaseError.
    """
    settings = settings_of(case)
    physics, walls = settings.physics, (settings.heat.top, settings.heat.bottom)
    anchor, start = 0, physics.potential_temperature
    if start is None:
        held = [each for each in walls if isinstance(each, float)]
        anchor, start = len(_DEPTHS) // 2, sum(held) / 2 if len(held) == 2 else 0.5
    number = (physics.dissipation_number or 0) * ("adiabatic" in heating_terms(settings))
    surface, uniform = physics.surface_temperature or 0, np.ones_like(_DEPTHS)
    known = {"depth": _DEPTHS, "height": 1 - _DEPTHS} | dict.fromkeys(settings.composition.named, 0)
    load, temperature, gravity = _DEPTHS, start * uniform, gravity_at(settings, 1 - _DEPTHS)
    for _ in range(_MOST_ITERATIONS):
        rock = rock_of(settings, known | {"T": temperature}, load).at(temperature).unloaded()
        density, before = rock.property("density") * uniform, (load, temperature)
        if not (np.isfinite(density) & (density > 0)).all():
            break
        load = _integral(density * gravity)
        if number:
            ratio = rock.property("expansivity") / rock.property("heat_capacity") * uniform
            rise = number * _integral(ratio * gravity)
            temperature = (start + surface) * np.exp(rise - rise[anchor]) - surface
        if np.allclose((load, temperature), before, rtol=_SETTLED, atol=_SETTLED):
            return Column(_DEPTHS, load, temperature, density)
    key = "material.table" if settings.material.table else "material.density"
    raise CaseError(
        f"{key} gives no column of rock with a finite density above 0 on the reference adiabat. "
        "Check its values, or give another physics.potential_temperature."
    )


def extra_density(case: Case, name: str) -> float:
    """Return the density that a composition adds at C = 1, half way down the reference column."""
    settings, column = settings_of(case), column_of(case)
    known = dict.fromkeys(settings.composition.named, 0.0) | {
        "depth": 0.5,
        "height": 0.5,
        name: 1.0,
    }
    rock = rock_of(settings, known, column.at("load", 0.5)).at(column.at("temperature", 0.5))
    extra = rock.unloaded().property("density") - column.at("density", 0.5)
    return float(extra) if np.isfinite(extra) else 0.0
