"""Conservation of energy: one integrand for each term."""

import ufl
from ufl.core.expr import Expr

from .fields import Unknowns
from .material import Material

#: The sign of each source of heat.
SOURCES = {"heat_production": 1, "shear_heating": 1, "adiabatic_cooling": -1, "latent_heating": 1}


def _warming(w: Unknowns, rate: Unknowns) -> Expr:
    return rate.temperature + ufl.dot(w.velocity, ufl.grad(w.temperature))


def sources(material: Material, viscosity: Expr, w: Unknowns, rate: Unknowns) -> dict[str, Expr]:
    """The sources of heat that the material has, by their names in SOURCES, per unit volume."""
    density, number = material.density, material.dissipation_number
    added = material.user_terms("heating", w, viscosity).values()
    found = {"heat_production": sum(added, density * material.heating)}
    if not material.approximation.is_adiabatic:
        return found
    absolute = w.temperature + material.surface_temperature
    rising = ufl.dot(w.velocity, material.layer.up)
    dissipation = 2 * viscosity * material.squared_rate(w.velocity)
    found["shear_heating"] = number / material.rayleigh * dissipation
    found["adiabatic_cooling"] = number * density * material.expansivity * rising * absolute
    for phase in material.phases:
        share = phase.fraction(w.temperature, material.layer.depth)
        crossing = -(rising + phase.clapeyron * _warming(w, rate)) / phase.width
        entropy = number * phase.clapeyron * phase.buoyancy  # by Clausius and Clapeyron
        released = density * absolute * entropy * 2 * share * (1 - share) * crossing
        found["latent_heating"] = found.get("latent_heating", 0) + released
    return found


def imbalance(material: Material, viscosity: Expr, w: Unknowns, rate: Unknowns) -> Expr:
    """ρ̄ (∂T/∂t + u·∇T), less the sources."""
    gain = sum(SOURCES[name] * each for name, each in sources(material, viscosity, w, rate).items())
    return material.density * _warming(w, rate) - gain


def conservation(material: Material, w: Unknowns, smooth: Expr) -> Expr:
    """(T − T*) ∇·ρ̄u, with which advection conserves heat exactly.

    The flow's divergence is zero only against the space of pressure. T* is T in that space, so the
    term is of higher order than the elements' error, and spares a uniform temperature.
    """
    return (w.temperature - smooth) * ufl.div(material.density * w.velocity)


def diffusion(material: Material, temperature: Expr, test: Expr) -> Expr:
    """k ∇T·∇s."""
    return material.conductivity * ufl.dot(ufl.grad(temperature), ufl.grad(test))
