"""Viscosity laws.

A law is a function of temperature, depth (0 at the top, 1 at the bottom) and the magnitude of the
strain rate. Its keyword arguments are the keys of a case's [viscosity] table.
"""

from collections.abc import Callable

import ufl
from ufl.core.expr import Expr

type Law = Callable[..., Expr]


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
    **creep: Expr,
) -> Expr:
    """Harmonic mean of creep and yielding (Tosi et al. 2015, equations 6 and 8)."""
    linear = exponential(temperature, depth, strain_rate, **creep)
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


LAWS: dict[str, Law] = {
    law.__name__: law for law in (constant, exponential, viscoplastic, arrhenius)
}
