"""The loads from which dynamic topography and the geoid are found: one integrand for each."""

import ufl
from ufl.core.expr import Expr

from . import momentum
from .fields import Unknowns
from .material import Approximation, Material


def excess_weight(material: Material, w: Unknowns, test: Expr) -> Expr:
    """Return the downward force of the density anomaly, times a scalar test function s.

    It is the momentum equation's own force, since a geoid is the small difference between the
    pull of that density and the pull of the boundaries that it deflects.

    In the anelastic approximation, pressure adds −(p/ρ̄) ∇ρ̄·up. That is integrated by parts, so
    that a jump of ρ̄ counts as the sheet of mass that it is, and `boundary_terms.pressing` makes up
    the difference on the boundary.
    """
    upward = w._replace(velocity=test * material.layer.up)
    weight = momentum.buoyancy(material, w, upward)
    if material.approximation is Approximation.ANELASTIC:
        weight += momentum.pressure_force(material, w, upward)
        weight += material.pressure_weight * w.pressure * ufl.div(upward.velocity)
    return weight


def upward_shear(material: Material, w: Unknowns, facet_normal: Expr) -> Expr:
    """Return up·τ·n, the traction with which a side that does not slip holds the rock up."""
    stress = material.stress(material.viscosity(w.temperature, w.velocity), w.velocity)
    return ufl.dot(material.layer.up, ufl.dot(stress, facet_normal))
