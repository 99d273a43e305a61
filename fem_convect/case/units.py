"""SI scales: the dimensionless settings that they imply, and results converted back."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from fem_convect.case.schema import Settings

YEAR = 365.25 * 86400
GAS_CONSTANT = 8.314462618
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
    heat_capacity: float
    rayleigh: float
    #: The absolute temperature of T = 0, if the case gives it.
    surface: float | None = None

    @property
    def stress(self) -> float:
        """η₀ κ / D², the scale of stress. With Ra = 0 this raises ZeroDivisionError."""
        return self.buoyancy / self.rayleigh

    @property
    def pressure(self) -> float:
        """ρ g D, the lithostatic pressure at the bottom."""
        return self.density * self.gravity * self.depth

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
    """The dimensionless settings that [units] sets."""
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
    """A result's numbers in physical units, in a case with [units].

    A probe or a ratio is never converted by its name. In a round domain a pattern drifts by an
    angle, which is given as a speed along the top.
    """
    scales, domain, own = scales_of(settings), settings.domain, settings.diagnostics
    assert scales
    standard = {n: value for n, value in numbers.items() if n not in (*own.probes, *own.ratios)}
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
    """Those of the numbers that have a dimensional meaning, under names that give their unit."""
    speed = scales.depth / scales.time * 100 * YEAR
    myr = scales.time / (1e6 * YEAR)
    units = {
        **{
            name: ("mW_per_m2", 1e3 * scales.heat_flux)
            for name in numbers
            if name.startswith("heat_flux_")
        },
        "rms_velocity": ("cm_per_yr", speed),
        "surface_rms_velocity": ("cm_per_yr", speed),
        "surface_max_velocity": ("cm_per_yr", speed),
        "mean_temperature": ("K_above_surface", scales.temperature),
        **dict.fromkeys(
            ("temperature_top", "temperature_bottom", "core_temperature"),
            ("K_above_surface", scales.temperature),
        ),
        "heat_production": ("nW_per_m3", 1e9 * scales.heat_flux / scales.depth),
        "drift_speed": ("cm_per_yr", speed),
        "period": ("Myr", myr),
        "time": ("Myr", myr),
        "peak_time": ("Myr", myr),
        "peak_rms_velocity": ("cm_per_yr", speed),
        "growth_rate": ("per_Myr", 1 / myr),
    }
    found = {}
    for name, (unit, factor) in units.items():
        if name in numbers:
            found[f"{name}_{unit}"] = numbers[name] * factor
            if unit == "K_above_surface" and scales.surface is not None:
                found[f"{name}_K"] = numbers[name] * factor + scales.surface
    return found
