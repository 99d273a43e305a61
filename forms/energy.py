"""Conservation of energy: one integrand for each term."""

from collections.abc import Iterator

import ufl
from ufl.core.expr import Expr

from .fields import Unknowns
from .material import Material, Phase

#: The sign of each source of heat.
SOURCES = {"heat_production": 1, "shear_heating": 1, "adiabatic_cooling": -1, "latent_heating": 1}
#: The same for the budget of the heat ∫ ρ̄ ∫ c dT, which has one more term if c varies.
BUDGET = SOURCES | {"capacity_heating": 1}


def _warming(w: Unknowns, rate: Unknowns) -> Expr:
    return rate.temperature + ufl.dot(w.velocity, ufl.grad(w.temperature))


def _latent_heats(material: Material, w: Unknowns) -> Iterator[tuple[Phase, Expr]]:
    """Yield each change of phase, with the heat that it releases for each unit of depth."""
    for phase in material.phases if "latent" in material.heating_terms else ():
        share = phase.fraction(w.temperature, material.layer.depth)
        # By Clausius and Clapeyron.
        entropy = material.dissipation_number * material.gravity * phase.clapeyron * phase.buoyancy
        heat = material.density * (w.temperature + material.surface_temperature) * entropy
        yield phase, heat * 2 * share * (1 - share) / phase.width


def sources(material: Material, viscosity: Expr, w: Unknowns, rate: Unknowns) -> dict[str, Expr]:
    """The sources of heat that the material has, by their names in SOURCES, per unit volume."""
    density, number = material.density, material.dissipation_number
    added = material.user_terms("heating", w, viscosity).values()
    found = {"heat_production": sum(added, density * material.heating(viscosity))}
    if not material.heating_terms:
        return found
    absolute = w.temperature + material.surface_temperature
    rising = ufl.dot(w.velocity, material.layer.up)
    if "shear" in material.heating_terms:
        dissipation = material.dissipation(viscosity, w.velocity)
        found["shear_heating"] = material.shear_number * dissipation
    if "adiabatic" in material.heating_terms:
        weight = density * material.gravity
        found["adiabatic_cooling"] = number * weight * material.expansivity * rising * absolute
    for phase, heat in _latent_heats(material, w):
        released = -heat * (rising + phase.clapeyron * _warming(w, rate))
        found["latent_heating"] = found.get("latent_heating", 0) + released
    return found


def imbalance(material: Material, viscosity: Expr, w: Unknowns, rate: Unknowns) -> Expr:
    """ρ̄ c (∂T/∂t + u·∇T), less the sources."""
    gain = sum(SOURCES[name] * each for name, each in sources(material, viscosity, w, rate).items())
    return material.density * material.heat_capacity * _warming(w, rate) - gain


def capacity(material: Material, w: Unknowns) -> Expr:
    """The factor of ∂T/∂t in the `imbalance`: ρ̄ c, and the latent heat of a degree."""
    latent = sum(phase.clapeyron * heat for phase, heat in _latent_heats(material, w))
    return material.density * material.heat_capacity + latent


def capacity_heating(material: Material, w: Unknowns, rate: Unknowns, heat_rate: Expr) -> Expr:
    """ρ̄ (DH/Dt − c DT/Dt), where H = ∫ c dT has the time derivative `heat_rate`.

    It is the heat that rock gains at one temperature, as its capacity changes along its path.
    """
    change = heat_rate + ufl.dot(w.velocity, ufl.grad(material.heat()))
    return material.density * (change - material.heat_capacity * _warming(w, rate))


def conservation(material: Material, w: Unknowns, smooth: Expr) -> Expr:
    """c (T − T*) ∇·ρ̄u, with which advection conserves heat exactly.

    The flow's divergence is zero only against the space of pressure. T* is T in that space, so the
    term is of higher order than the elements' error, and spares a uniform temperature.
    """
    leak = ufl.div(material.density * w.velocity)
    return material.heat_capacity * (w.temperature - smooth) * leak


def diffusion(material: Material, temperature: Expr, test: Expr) -> Expr:
    """k ∇T·∇s."""
    return material.conductivity * ufl.dot(ufl.grad(temperature), ufl.grad(test))
