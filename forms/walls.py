"""Free slip on walls that are curved or oblique, and the rotations that such walls allow."""

import ufl
from ufl.core.expr import Expr

from .fields import Fluid, Unknowns, stress


def free_slip(
    viscosity: Expr, w: Unknowns, test: Unknowns, normal: Expr, facet_normal: Expr, penalty: Expr
) -> Expr:
    """Nitsche's integrand for u·n = 0 with no shear stress.

    `normal` is the outward one of the true wall, which keeps the full order on a sphere. The
    pressure takes the mesh's own `facet_normal`, so that a constant one exerts no force.
    """
    u, v, n = w.velocity, test.velocity, normal

    def normal_stress(velocity: Expr) -> Expr:
        return ufl.dot(n, ufl.dot(stress(viscosity, velocity), n))

    return (
        w.pressure * ufl.dot(v, facet_normal)
        - normal_stress(u) * ufl.dot(v, n)
        - normal_stress(v) * ufl.dot(u, n)
        + penalty * viscosity * ufl.dot(u, n) * ufl.dot(v, n)
    )


def no_inflow(w: Unknowns, test: Unknowns, facet_normal: Expr) -> Expr:
    """q u·n, which goes with `free_slip` in the equation of continuity."""
    return test.pressure * ufl.dot(w.velocity, facet_normal)


def angular_momentum(rotation: Expr, test: Unknowns) -> Expr:
    """r·v, for a rigid rotation r."""
    return ufl.dot(rotation, test.velocity)


def pattern_drift(fluid: Fluid, rotation: Expr, w: Unknowns, test: Unknowns) -> Expr:
    """M ẇ for a pattern that turns with the rigid rotation r: a neutral mode of a steady state."""
    drift = ufl.dot(rotation, ufl.grad(w.temperature)) * test.temperature
    if fluid.inverse_prandtl is not None:
        u = w.velocity
        turning = ufl.dot(ufl.grad(u), rotation) - ufl.dot(ufl.grad(rotation), u)
        drift += fluid.inverse_prandtl * ufl.dot(turning, test.velocity)
    return drift
