"""Terms on the boundaries, and the rigid motions that the boundaries allow."""

import ufl
from ufl.core.expr import Expr

from . import energy
from .fields import Unknowns, seen_from
from .material import Material


def _stiffness(material: Material, viscosity: Expr, w: Unknowns) -> Expr:
    """Return the viscosity of Nitsche's penalty, which is that of slow creep.

    One that fell as the rock yields would give the flow several solutions.
    """
    creep = material.viscosity_at(w.temperature, ufl.as_ufl(1.0))
    return viscosity if creep == viscosity else ufl.max_value(creep, viscosity)


def slip_force(material: Material, viscosity: Expr, w: Unknowns, part: Expr, speed: Expr) -> Expr:
    """Return what takes the place of η (u − speed) in Nitsche's method, in elastic rock.

    It is remembered as a stress is, or the boundary would give way a little in every step. `part`
    is the matrix that picks the directions in which the velocity is held at `speed`.
    """
    spring, stiffness = material.spring, _stiffness(material, viscosity, w)
    assert spring
    gained = material.step_viscosity(stiffness) * (w.velocity - speed)
    return ufl.dot(part, spring.memory(stiffness) * spring.slip + gained)


def held_elastically(
    material: Material,
    viscosity: Expr,
    w: Unknowns,
    test: Unknowns,
    normal: Expr,
    penalty: Expr,
    *held: Expr,
) -> Expr:
    """Return Nitsche's integrand for elastic rock, in place of `free_slip` or `no_sliding`.

    `held` is the matrix that picks the directions in which the velocity is given, and then that
    velocity.
    """
    assert material.spring
    force, v = slip_force(material, viscosity, w, *held), test.velocity
    share = material.spring.softening(viscosity, _stiffness(material, viscosity, w))
    return (
        -ufl.dot(ufl.dot(material.stress(viscosity, w.velocity), normal), ufl.dot(held[0], v))
        - 2 * share * ufl.dot(ufl.dot(material.strain_rate(v), normal), force)
        + penalty * ufl.dot(force, v)
    )


def free_slip(
    material: Material,
    viscosity: Expr,
    w: Unknowns,
    test: Unknowns,
    normal: Expr,
    penalty: Expr,
    speed: Expr = 0,
) -> Expr:
    """Return Nitsche's integrand for u·n = `speed` with no shear stress, which `pressing` and
    `outflow` go with.

    `normal` is the outward one of the true boundary, which keeps the full order on a sphere.
    """
    u, v, n = w.velocity, test.velocity, normal

    def normal_stress(velocity: Expr) -> Expr:
        return ufl.dot(n, ufl.dot(material.stress(viscosity, velocity), n))

    return (
        -normal_stress(u) * ufl.dot(v, n)
        - normal_stress(v) * (ufl.dot(u, n) - speed)
        + penalty * _stiffness(material, viscosity, w) * (ufl.dot(u, n) - speed) * ufl.dot(v, n)
    )


def no_sliding(
    material: Material, viscosity: Expr, w: Unknowns, test: Unknowns, normal: Expr, penalty: Expr
) -> Expr:
    """Return Nitsche's integrand for no flow along a boundary, with u·n left free."""
    u, v, n = w.velocity, test.velocity, normal

    def along(vector: Expr) -> Expr:
        return vector - ufl.dot(vector, n) * n

    def shear(velocity: Expr) -> Expr:
        return ufl.dot(material.stress(viscosity, velocity), n)

    return (
        -ufl.dot(shear(u), along(v))
        - ufl.dot(shear(v), along(u))
        + penalty * _stiffness(material, viscosity, w) * ufl.dot(along(u), v)
    )


def brought_in(material: Material, velocity: Expr, facet_normal: Expr, excess: Expr) -> Expr:
    """Return ρ̄ max(−u·n, 0) times the `excess` of a field outside over its value inside.

    With this flux, and the field's own advection, the rock that enters carries exactly the value
    outside, and nothing is conducted (Danckwerts's condition).
    """
    return ufl.max_value(-outflow(material, velocity, facet_normal), 0) * excess


def pressing(material: Material, w: Unknowns, test: Unknowns, facet_normal: Expr) -> Expr:
    """Return p v·n. With the mesh's own normal, a constant pressure exerts no force."""
    return material.pressure_weight * w.pressure * ufl.dot(test.velocity, facet_normal)


def outflow(material: Material, velocity: Expr, facet_normal: Expr) -> Expr:
    """Return the outward flux of mass, ρ̄ u·n."""
    return material.density * ufl.dot(velocity, facet_normal)


def heat_inflow(material: Material, w: Unknowns, facet_normal: Expr) -> Expr:
    """Return the inward flux of heat, k ∇T·n."""
    return material.conductivity * ufl.dot(ufl.grad(w.temperature), facet_normal)


def momentum_along(material: Material, motion: Expr, test: Unknowns) -> Expr:
    """Return the momentum along a rigid motion r, which is ρ̄ r·v."""
    return material.density * ufl.dot(motion, test.velocity)


def pattern_drift(material: Material, motion: Expr, w: Unknowns, test: Unknowns) -> Expr:
    """Return M ẇ for a pattern that drifts along a rigid motion, which is a neutral mode of a
    steady state.
    """
    rate = seen_from(motion, w)
    drift = sum(a * b for a, b in zip(rate.compositions, test.compositions, strict=True))
    if material.inverse_prandtl is not None:
        drift += material.inverse_prandtl * ufl.dot(rate.velocity, test.velocity)
    warming = energy.capacity(material, w) * rate.temperature * test.temperature
    return warming + material.density * drift
