"""Viscosity laws.

A law is a function of temperature, depth (0 at the top, 1 at the bottom) and the magnitude of the
strain rate. Its keyword arguments are the keys of a case's [viscosity] table.
"""

from collections.abc import Callable

import ufl
from ufl.core.expr import Expr

type Law = Callable[..., Expr]

# The least absolute temperature that a law is given, however far a solution overshoots.
_COLDEST = 1e-3
# Keeps the viscosity of the coldest rock, and its derivative, from overflowing.
_LEAST_FLUIDITY = 1e-30


def constant(temperature: Expr, depth: Expr, strain_rate: Expr) -> Expr:
    """η = 1."""
    return ufl.as_ufl(1.0)


def exponential(
    temperature: Expr,
    depth: Expr,
    strain_rate: Expr,
    *,
    temperature_contrast: Expr,
    depth_contrast: Expr,
    reference_temperature: Expr,
) -> Expr:
    """The Frank-Kamenetskii law (Tosi et al. 2015, equation 7)."""
    return ufl.exp(
        ufl.ln(temperature_contrast) * (reference_temperature - temperature)
        + ufl.ln(depth_contrast) * depth
    )


def viscoplastic(
    temperature: Expr,
    depth: Expr,
    strain_rate: Expr,
    *,
    yield_stress: Expr,
    plastic_floor: Expr,
    factor: Expr = 1.0,
    **contrasts: Expr,
) -> Expr:
    """Harmonic mean of creep and yielding (Tosi et al. 2015, equations 6 and 8)."""
    linear = factor * exponential(temperature, depth, strain_rate, **contrasts)
    plastic = plastic_floor + yield_stress / strain_rate
    return 2 / (1 / linear + 1 / plastic)


def arrhenius(
    temperature: Expr,
    depth: Expr,
    strain_rate: Expr,
    *,
    temperature_contrast: Expr,
    depth_contrast: Expr,
    reference_temperature: Expr,
    temperature_offset: Expr | None = None,
) -> Expr:
    """exp(Q/(T + G) − Q/(T₀ + G)), with Q set by the contrast (Busse et al. 1994, section 2.4).

    Without an offset G it takes the paper's, 15/ln(contrast) − 1/2. The law is written in c = 1/G,
    which stays finite at a contrast of 1.
    """
    r = ufl.ln(temperature_contrast)
    c = r / (15 - r / 2) if temperature_offset is None else 1 / temperature_offset
    t, t0 = temperature, reference_temperature
    activation = r * (1 + c) * (t0 - t) / ((1 + c * t) * (1 + c * t0))
    return ufl.exp(activation + ufl.ln(depth_contrast) * depth)


def composite(
    temperature: Expr,
    depth: Expr,
    strain_rate: Expr,
    *,
    surface_temperature: Expr,
    reference_temperature: Expr,
    reference_depth: Expr,
    diffusion_viscosity: Expr,
    activation_energy: Expr,
    activation_volume: Expr,
    min_viscosity: Expr,
    max_viscosity: Expr,
    transition_stress: Expr | None = None,
    stress_exponent: Expr | None = None,
    dislocation_energy: Expr | None = None,
    dislocation_volume: Expr | None = None,
    yield_stress: Expr | None = None,
    yield_gradient: Expr = 0.0,
    factor: Expr = 1.0,
    pressure: Expr | None = None,
    reference_pressure: Expr | None = None,
) -> Expr:
    """Diffusion creep, dislocation creep and yielding, whose fluidities add, within smooth bounds.

    Each is taken at the whole strain rate. Stresses are second invariants. The lithostatic
    pressure is in units of ρ g D, so that in rock of uniform density it is the depth.
    """
    if pressure is None:
        pressure, reference_pressure = depth, reference_depth
    shear = 2**0.5 * strain_rate  # twice the second invariant
    absolute = ufl.max_value(temperature + surface_temperature, _COLDEST)

    def softening(energy: Expr, volume: Expr) -> Expr:
        reference = reference_temperature + surface_temperature
        there = (energy + volume * reference_pressure) / reference
        return there - (energy + volume * pressure) / absolute

    flow = ufl.exp(softening(activation_energy, activation_volume)) / diffusion_viscosity
    if transition_stress is not None:
        assert stress_exponent is not None
        energy = activation_energy if dislocation_energy is None else dislocation_energy
        volume = activation_volume if dislocation_volume is None else dislocation_volume
        thinning = (stress_exponent - 1) * ufl.ln(shear / transition_stress)
        flow += ufl.exp((softening(energy, volume) + thinning) / stress_exponent)
    fluidity = flow / factor + 1 / (max_viscosity - min_viscosity)
    if yield_stress is not None:
        fluidity += shear / (yield_stress + yield_gradient * ufl.max_value(depth, 0))
    return min_viscosity + 1 / fluidity


def creep(
    temperature: Expr,
    depth: Expr,
    strain_rate: Expr,
    *,
    surface_temperature: Expr,
    pressure: Expr,
    diffusion_log_rate: Expr | None = None,
    diffusion_energy: Expr = 0.0,
    diffusion_volume: Expr = 0.0,
    dislocation_log_rate: Expr | None = None,
    dislocation_energy: Expr = 0.0,
    dislocation_volume: Expr = 0.0,
    stress_exponent: Expr = 1.0,
    least_rate: Expr = 0.0,
) -> Expr:
    """Diffusion and dislocation creep, each with ε̇ = A τⁿ exp(−(E + pV)/T) in second invariants.

    So η = ½ A^(−1/n) ε̇^(1/n − 1) exp((E + pV)/nT). Each is taken at the whole strain rate, and
    their fluidities add. A `log_rate` is ln A.
    """
    absolute = ufl.max_value(temperature + surface_temperature, _COLDEST)
    pressure, fluidity = ufl.max_value(pressure, 0), _LEAST_FLUIDITY
    if diffusion_log_rate is not None:
        barrier = (diffusion_energy + diffusion_volume * pressure) / absolute
        fluidity += 2 * ufl.exp(diffusion_log_rate - barrier)
    if dislocation_log_rate is not None:
        barrier = (dislocation_energy + dislocation_volume * pressure) / absolute
        thinning = (stress_exponent - 1) * ufl.ln(ufl.max_value(strain_rate / 2**0.5, least_rate))
        fluidity += 2 * ufl.exp((dislocation_log_rate - barrier + thinning) / stress_exponent)
    return 1 / fluidity


LAWS: dict[str, Law] = {
    law.__name__: law for law in (constant, exponential, viscoplastic, arrhenius, composite, creep)
}
#: These take a `factor` on their creep, which leaves their yielding and their bounds alone.
YIELDING = (viscoplastic, composite)
