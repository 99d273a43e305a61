"""SI scales: the dimensionless settings that they imply, and results converted back."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from fem_convect.case.schema import Settings

YEAR = 365.25 * 86400
GRAVITATIONAL_CONSTANT = 6.673e-11  # as in Blankenbach et al. 1989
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


@dataclass(frozen=True)
class Scales:
    """What 1 stands for, in SI. `buoyancy` is the stress ρ g α ΔT D, which is Ra in the model."""

    depth: float
    density: float
    gravity: float
    temperature: float
    time: float
    heat_flux: float
    buoyancy: float

    @property
    def topography(self) -> float:
        """α ΔT D: the height of rock that the stress `buoyancy` holds up."""
        return self.buoyancy / (self.density * self.gravity)

    @property
    def geoid(self) -> float:
        """2πG ρ α ΔT D² / g: the geoid over a wave of that height, with a wavenumber of 1/D."""
        sheet = self.density * self.topography
        return 2 * math.pi * GRAVITATIONAL_CONSTANT * sheet * self.depth / self.gravity


def scales_of(settings: Settings) -> Scales | None:
    """The scales of a case, if it has any."""
    u = settings.units
    if not (u.depth and u.density and u.gravity and u.temperature_drop):
        return None
    assert u.thermal_diffusivity
    assert u.thermal_expansivity
    conductivity = u.density * u.heat_capacity * u.thermal_diffusivity
    return Scales(
        depth=u.depth,
        density=u.density,
        gravity=u.gravity,
        temperature=u.temperature_drop,
        time=u.depth * u.depth / u.thermal_diffusivity,
        heat_flux=conductivity * u.temperature_drop / u.depth,
        buoyancy=u.density * u.gravity * u.thermal_expansivity * u.temperature_drop * u.depth,
    )


def derived_settings(settings: Settings) -> dict[str, float]:
    """The dimensionless settings that [units] sets."""
    scales, units = scales_of(settings), settings.units
    if scales is None:
        return {}
    derived = {}
    rayleigh = settings.physics.rayleigh
    if units.viscosity is not None:
        rayleigh = derived["physics.rayleigh"] = scales.buoyancy * scales.time / units.viscosity
    if units.yield_stress is not None:
        derived["viscosity.yield_stress"] = units.yield_stress * rayleigh / scales.buoyancy
    if units.internal_heating is not None:
        production = units.internal_heating * scales.density * scales.depth
        derived["physics.internal_heating"] = production / scales.heat_flux
    return derived


def in_si(scales: Scales, numbers: Mapping[str, float]) -> dict[str, float]:
    """Those of the numbers that have a dimensional meaning, under names that give their unit."""
    speed = scales.depth / scales.time * 100 * YEAR
    myr = scales.time / (1e6 * YEAR)
    units = {
        "heat_flux_top": ("mW_per_m2", 1e3 * scales.heat_flux),
        "heat_flux_bottom": ("mW_per_m2", 1e3 * scales.heat_flux),
        "rms_velocity": ("cm_per_yr", speed),
        "surface_rms_velocity": ("cm_per_yr", speed),
        "surface_max_velocity": ("cm_per_yr", speed),
        "mean_temperature": ("K_above_surface", scales.temperature),
        "period": ("Myr", myr),
        "time": ("Myr", myr),
        "growth_rate": ("per_Myr", 1 / myr),
    }
    return {
        f"{name}_{unit}": numbers[name] * factor
        for name, (unit, factor) in units.items()
        if name in numbers
    }
