"""Scales for a model in SI that has no drop of temperature, or no temperature at all.

The equations need six scales, but no result in SI depends on which. Those that a model lacks get
stand-ins, and the defaults that would give them an effect are switched off.
"""

import contextlib
import math
from collections.abc import Mapping
from typing import Any

from fem_convect.case.layers import Merged
from fem_convect.case.quantities import kind_of, parted
from fem_convect.case.schema import Units
from fem_convect.case.values import INSULATING

_DROP, _EXPANSIVITY = "units.temperature_drop", "units.thermal_expansivity"
_DIFFUSIVITY, _SURFACE = "units.thermal_diffusivity", "physics.surface_temperature"
_GRAVITY, _DENSITY = "units.gravity", "units.density"
# Those of rock, in K, m²/s, kg/m³ and 1/K.
_USUAL_DROP, _USUAL_DIFFUSIVITY, _USUAL_DENSITY, _USUAL_EXPANSIVITY = 1000.0, 1e-6, 3300.0, 3e-5
# How the keys begin that may set rock in motion with no help from temperature.
_MECHANICAL = ("composition.", "initial.topography", "terms.force", "stress.")
# How the keys begin that give a model a temperature.
_THERMAL = (
    *("heat.", "physics.internal_heating", "units.internal_heating", "material.heating"),
    *("initial.temperature", "initial.interior_temperature", "physics.approximation"),
    *("physics.shear_heating", "physics.adiabatic_heating", "material.table", "terms.heating"),
)
# The quantities whose plain numbers change their meaning with each scale.
_RESTING_ON = {
    _DROP: "temperature surface perturbation flux heating slope energy volume jump",
    _EXPANSIVITY: "expansivity jump",
    _DENSITY: "density",
    _DIFFUSIVITY: "time speed rate stress gradient diffusivity conductivity flux heating",
}


def _in_si(key: str, given: Any) -> float | None:
    """Return a number that has a unit, or that is in [units], in SI."""
    with contextlib.suppress(ValueError, TypeError):  # a flaw is reported with its setting
        amount, unit = parted(key, given)
        if unit:
            return float(amount) * unit.size + unit.zero * (not key.startswith("units."))
        if key.startswith("units.") and not isinstance(amount, bool):
            return float(amount)
    return None


def stand_ins(merged: Merged) -> dict[str, Any]:
    """Return the scales that a case may leave out or set to 0, with the defaults that follow."""
    values, found = merged.values, dict[str, Any]()
    if not any(key.startswith("units.") for key in values):
        return found
    size = values.get("domain.size")
    if "units.depth" not in values and isinstance(size, list | tuple) and size:
        found |= {"units.depth": depth} if (depth := _in_si("domain.size", size[-1])) else {}
    si = {f"units.{name}": values.get(f"units.{name}") for name in Units.model_fields} | found
    si = {key: _in_si(key, value) for key, value in si.items()}
    tables = [each for each in values.values() if isinstance(each, dict)]
    is_thermal = any(key.startswith(_THERMAL) for key in values)
    is_thermal |= any(map(_is_heated, tables)) or bool(si[_DROP])
    is_weightless = si[_GRAVITY] == 0
    is_driven = is_weightless or any(key.startswith(_MECHANICAL) for key in values)
    is_driven |= any(_may_drive(v) for key, v in values.items() if key.startswith("boundaries."))
    # A drop that is left out of a model in which nothing would then happen has been forgotten.
    is_meant = is_thermal or (is_driven and not si[_EXPANSIVITY])
    lacks_drop = si[_DROP] == 0 or (_DROP not in values and is_meant)
    lacks_buoyancy = si[_EXPANSIVITY] == 0 or (_EXPANSIVITY not in values and not is_thermal)
    lacks_buoyancy |= is_weightless and _EXPANSIVITY not in values
    is_insulator = is_thermal and si[_DIFFUSIVITY] == 0
    if not (lacks_drop or si[_EXPANSIVITY] == 0 or is_weightless or is_insulator):
        return found
    if "units.viscosity" not in values:
        key = next(key for key in (_DROP, _EXPANSIVITY, *values) if key in si and key in values)
        if is_weightless or is_insulator:
            raise merged.error(
                _GRAVITY if is_weightless else _DIFFUSIVITY,
                "is 0, so there is no Rayleigh number. Give units.viscosity.",
            )
        raise merged.error(
            key,
            "needs units.viscosity in a model with no drop of temperature or no expansivity, "
            f"which has no Rayleigh number. Otherwise give {_DROP} and the other scales too.",
        )
    if is_weightless:  # under which no layer forms, and no perturbation grows
        found |= {"initial.amplitude": 0.0, "mesh.grading": 0.0}
    if not is_thermal:
        found |= {"initial.amplitude": 0.0, "mesh.grading": 0.0}  # no boundary layers form
        if is_weightless and _DENSITY not in values:
            found[_DENSITY] = si[_DENSITY] = _USUAL_DENSITY
        if not si[_DIFFUSIVITY]:
            found[_DIFFUSIVITY] = si[_DIFFUSIVITY] = _USUAL_DIFFUSIVITY
    if lacks_drop:
        found[_DROP] = si[_DROP] = _drop(values, si)
        found["heat.bottom"] = 0.0
        if _in_si("heat.top", values.get("heat.top")):
            found[_SURFACE] = values["heat.top"]
    if is_insulator:
        found |= {_DIFFUSIVITY: _USUAL_DIFFUSIVITY, "material.conductivity": 0.0}
        found |= {"heat.top": INSULATING, "heat.bottom": INSULATING, "mesh.grading": 0.0}
        found["initial.amplitude"], si[_DIFFUSIVITY] = 0.0, _USUAL_DIFFUSIVITY
    if lacks_buoyancy:
        found[_EXPANSIVITY] = _USUAL_EXPANSIVITY if is_weightless else _expansivity(si)
        found["material.expansivity"] = 0.0
    return {key: value for key, value in found.items() if key in si or key not in values}


def _is_heated(table: Mapping[str, Any]) -> bool:
    """Return whether a table, or one within it, gives a heating."""
    inner = (each for each in table.values() if isinstance(each, dict))
    return "heating" in table or any(map(_is_heated, inner))


def _may_drive(condition: Any) -> bool:
    """Return whether a boundary condition can move the rock, or let it move."""
    return str(condition).lower() not in ("free-slip", "no-slip", "periodic")


def _drop(values: Mapping[str, Any], si: Mapping[str, float | None]) -> float:
    """Return the drop between the boundaries, or else a round one that the sources can reach."""
    top = _in_si("heat.top", values.get("heat.top", values.get(_SURFACE)))
    bottom = _in_si("heat.bottom", values.get("heat.bottom"))
    if top and bottom and top != bottom:
        return abs(bottom - top)
    depth, density, diffusivity = si["units.depth"], si[_DENSITY], si[_DIFFUSIVITY]
    if not (depth and density and diffusivity):
        return _USUAL_DROP
    flows = [0.0]
    for key in ("units.internal_heating", "physics.internal_heating", "material.heating"):
        if heating := _in_si(key, values.get(key)):
            unit = parted(key, values[key])[1]
            flows.append(heating * depth * (1 if unit and unit.measures("W/m3") else density))
    for key, given in values.items():
        if key.startswith("heat.") and isinstance(given, dict):
            flows.append(_in_si(f"{key}.flux", given.get("flux")) or 0.0)
    capacity = si["units.heat_capacity"] or Units.model_fields["heat_capacity"].default
    rise = max(map(abs, flows)) * depth / (density * capacity * diffusivity)
    return float(10 ** math.floor(math.log10(rise))) if 0 < rise < _USUAL_DROP else _USUAL_DROP


def _expansivity(si: Mapping[str, float | None]) -> float:
    """Return the α that makes Ra 1, so that a composition's buoyancy is its own Rayleigh number."""
    keys = ("units.depth",) * 3 + (_DENSITY, _GRAVITY, _DROP)
    weight = math.prod(si[key] or 1 for key in keys)
    return (si["units.viscosity"] or 1) * (si[_DIFFUSIVITY] or 1) / (weight or 1)


def take(merged: Merged, found: Mapping[str, Any]) -> None:
    """Give the merged values these stand-ins, as defaults, where they have none or a scale of 0."""
    for key, value in found.items():
        if key not in merged.values or (key in _RESTING_ON and not _in_si(key, merged.values[key])):
            merged.values[key], merged.origin[key] = value, -1


def lacking_scale(found: Mapping[str, Any], key: str) -> str:
    """Return the stand-in on which the meaning of a plain number for this setting would rest."""
    kind = "diffusivity" if key.endswith(".rayleigh") else kind_of(key)  # which Rb is over
    return next((n for n, each in _RESTING_ON.items() if n in found and kind in each.split()), "")
