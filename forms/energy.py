"""Conservation of energy: one integrand for each term."""

import ufl
from ufl.core.expr import Expr

from .fields import Fluid, Unknowns


def _imbalance(fluid: Fluid, w: Unknowns, rate: Unknowns) -> Expr:
    advection = ufl.dot(w.velocity, ufl.grad(w.temperature))
    return rate.temperature + advection - fluid.internal_heating


def transport(fluid: Fluid, w: Unknowns, rate: Unknowns, test: Unknowns) -> Expr:
    """(∂T/∂t + u·∇T − H) s."""
    return _imbalance(fluid, w, rate) * test.temperature


def diffusion(w: Unknowns, test: Unknowns) -> Expr:
    """∇T·∇s."""
    return ufl.dot(ufl.grad(w.temperature), ufl.grad(test.temperature))


def streamline_upwinding(
    fluid: Fluid, w: Unknowns, rate: Unknowns, test: Unknowns, inverse_spacing: Expr
) -> Expr:
    """SUPG: τ (u·∇s)(∂T/∂t + u·∇T − ∇²T − H), which an exact solution makes zero.

    With h the spacing of the nodes along the flow and Pe = |u|h/2, τ = (h/2|u|)(1 − 1/Pe)² where
    Pe > 1, and 0 elsewhere. The square keeps τ differentiable for Newton's method.
    `inverse_spacing` maps a vector to its length in node spacings.
    """
    u = w.velocity
    crossing = ufl.dot(inverse_spacing, u)
    frequency = ufl.sqrt(ufl.dot(crossing, crossing) + 1e-10)  # |u|/h
    peclet = (ufl.dot(u, u) + 1e-20) / (2 * frequency)
    tau = (1 - 1 / ufl.max_value(peclet, 1)) ** 2 / (2 * frequency)
    strong = _imbalance(fluid, w, rate) - ufl.div(ufl.grad(w.temperature))
    return tau * strong * ufl.dot(u, ufl.grad(test.temperature))
