"""Conservation of momentum and mass: one integrand for each term."""

import ufl
from ufl.core.expr import Expr

from .fields import Fluid, Unknowns, stress


def viscous_force(viscosity: Expr, w: Unknowns, test: Unknowns) -> Expr:
    """τ : ∇v − p ∇·v."""
    v = test.velocity
    return ufl.inner(stress(viscosity, w.velocity), ufl.grad(v)) - w.pressure * ufl.div(v)


def buoyancy(fluid: Fluid, w: Unknowns, test: Unknowns) -> Expr:
    """−Ra (T − T_c) v·up.

    The conductive profile T_c is balanced by a hydrostatic pressure, which p leaves out, so that a
    conducting layer is at rest on any mesh.
    """
    anomaly = w.temperature - fluid.layer.conductive
    return -fluid.rayleigh * anomaly * ufl.dot(test.velocity, fluid.layer.up)


def inertia(fluid: Fluid, w: Unknowns, rate: Unknowns, test: Unknowns) -> Expr:
    """(∂u/∂t + u·∇u)·v / Pr (Morra et al. 2025, equation 2)."""
    acceleration = rate.velocity + ufl.dot(ufl.grad(w.velocity), w.velocity)
    return fluid.inverse_prandtl * ufl.dot(acceleration, test.velocity)


def continuity(w: Unknowns, test: Unknowns) -> Expr:
    """−q ∇·u."""
    return -test.pressure * ufl.div(w.velocity)
