"""SI scales, and the dimensionless settings that they imply."""

from fem_convect.case.relevance import ADIABATIC
from fem_convect.case.scales import Scales
from fem_convect.case.schema import Settings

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
    if not (u.depth and u.density and u.temperature_drop) or u.gravity is None:
        return None
    if not (u.thermal_diffusivity and u.thermal_expansivity):
        return None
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
        expansion=u.thermal_expansivity * u.temperature_drop,
        given_viscosity=u.viscosity,
        surface=None if surface is None else surface * u.temperature_drop,
    )


def expansion_of(settings: Settings) -> float | None:
    """Return α ΔT, the part of the density that is lost over the scale of temperature."""
    scales = scales_of(settings)
    return scales.expansion if scales else settings.physics.thermal_expansion


def derived_settings(settings: Settings) -> dict[str, float]:
    """Return the dimensionless settings that [units] sets."""
    scales, units = scales_of(settings), settings.units
    if scales is None:
        return {}
    derived = {}
    if units.viscosity is not None:
        derived["physics.rayleigh"] = scales.rayleigh
    if units.yield_stress is not None:
        derived["viscosity.yield_stress"] = (
            units.yield_stress * scales.rayleigh / scales.buoyancy
            if scales.gravity
            else units.yield_stress / scales.stress
        )
    if units.internal_heating is not None:
        production = units.internal_heating * scales.density * scales.depth
        derived["physics.internal_heating"] = production / scales.heat_flux
    if ADIABATIC.holds(settings) and settings.physics.dissipation_number is None:
        lift = scales.buoyancy / (scales.density * scales.temperature)
        derived["physics.dissipation_number"] = lift / units.heat_capacity
    return derived
