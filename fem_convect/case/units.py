"""SI scales: the dimensionless settings that they imply, and results converted back."""

import re
from collections.abc import Mapping

from fem_convect.case.scales import Scales
from fem_convect.case.schema import Settings
from fem_convect.case.standard_diagnostics import DIAGNOSTICS, TEMPERATURE

SCALE_KEYS = tuple(
    f"units.{key}"
    for key in (
        "depth",
        "density",
        "gravity",
        "temperature_drop",
        "thermal_expansivity",
        "thermal_diffusivity",
    )
)


def scales_of(settings: Settings) -> Scales | None:
    """Return the scales of a case, if it has any."""
    u = settings.units
    if not (u.depth and u.density and u.gravity and u.temperature_drop):
        return None
    assert u.thermal_diffusivity
    assert u.thermal_expansivity
    surface = settings.physics.surface_temperature
    conductivity = u.density * u.heat_capacity * u.thermal_diffusivity
    buoyancy = u.density * u.gravity * u.thermal_expansivity * u.temperature_drop * u.depth
    time = u.depth * u.depth / u.thermal_diffusivity
    return Scales(
        depth=u.depth,
        density=u.density,
        gravity=u.gravity,
        temperature=u.temperature_drop,
        time=time,
        heat_flux=conductivity * u.temperature_drop / u.depth,
        buoyancy=buoyancy,
        heat_capacity=u.heat_capacity,
        rayleigh=buoyancy * time / u.viscosity if u.viscosity else settings.physics.rayleigh,
        surface=None if surface is None else surface * u.temperature_drop,
    )


def derived_settings(settings: Settings) -> dict[str, float]:
    """Return the dimensionless settings that [units] sets."""
    scales, units = scales_of(settings), settings.units
    if scales is None:
        return {}
    derived = {}
    if units.viscosity is not None:
        derived["physics.rayleigh"] = scales.rayleigh
    if units.yield_stress is not None:
        derived["viscosity.yield_stress"] = units.yield_stress * scales.rayleigh / scales.buoyancy
    if units.internal_heating is not None:
        production = units.internal_heating * scales.density * scales.depth
        derived["physics.internal_heating"] = production / scales.heat_flux
    if (
        settings.physics.approximation != "boussinesq"
        and settings.physics.dissipation_number is None
    ):
        lift = scales.buoyancy / (scales.density * scales.temperature)
        derived["physics.dissipation_number"] = lift / units.heat_capacity
    return derived


def dimensional(settings: Settings, numbers: Mapping[str, float]) -> dict[str, float]:
    """Return a result's numbers in physical units, in a case with [units].

    A user's diagnostic is never converted by its name. In a round domain a pattern drifts by an
    angle, which is given as a speed along the top.
    """
    scales, domain, own = scales_of(settings), settings.domain, settings.diagnostics
    assert scales
    users = (*own.probes, *own.ratios, *settings.terms.diagnostic)
    standard = {name: value for name, value in numbers.items() if name not in users}
    if "drift_speed" in standard and domain.shape in ("annulus", "shell"):
        standard["drift_speed"] /= 1 - domain.radius_ratio
    elif "drift_speed" in standard and domain.shape == "file" and domain.gravity == "radial":
        from fem_convect.case.meshfile import read_mesh

        standard["drift_speed"] *= 1 + (read_mesh(domain).inner_radius or 0)
    heights = [
        name for name, probe in own.probes.items() if probe.quantity in ("topography", "geoid")
    ]
    return _in_si(scales, standard) | {f"{n}_m": numbers[n] for n in heights if n in numbers}


def _in_si(scales: Scales, numbers: Mapping[str, float]) -> dict[str, float]:
    """Return those of the numbers that have a unit, under names that end in that unit."""
    found = {}
    for row in DIAGNOSTICS:
        for name in (name for name in numbers if re.fullmatch(row.name, name)):
            if row.unit:
                found[f"{name}_{row.unit.suffix}"] = value = numbers[name] * row.unit.factor(scales)
                if row.unit is TEMPERATURE and scales.surface is not None:
                    found[f"{name}_K"] = value + scales.surface
    return found
