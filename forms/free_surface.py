"""A free surface of height h: the weight that it lays on the top, and how the flow moves it.

The unknown pressure leaves out that of the reference state, so a surface that is free of stress
bears on the top of the mesh as a load. The same terms serve a mesh that stays where it is (Kramer
et al. 2012), and one that has been lifted to the surface. Since h is solved for with the flow, no
step is too long for it.
"""

from typing import Any

import ufl
from ufl.core.expr import Expr

from . import momentum
from .fields import Unknowns
from .material import Material

# The diffusivity at an edge where rock enters, over its speed times the width of a cell.
_LEVELLING = 4.0
# It keeps a quotient finite away from that edge, where all else in it is zero.
_TINY = 1e-30


def reference_weight(material: Material, weight: Expr) -> Expr:
    """Return ρ g of the reference state, where `weight` is that of rock of unit density."""
    return weight * material.gravity * material.density + material.reference_weight


def own_weight(material: Material, weight: Expr, w: Unknowns) -> Expr:
    """Return ρ g of the rock itself, with its temperature and its compositions."""
    anomaly = momentum.buoyancy(material, w, w._replace(velocity=material.layer.up))
    return reference_weight(material, weight) + anomaly


def pressing(load: Expr, velocity: Expr, normal: Expr) -> Expr:
    """Return P v·n, for a pressure P on the top."""
    return load * ufl.dot(velocity, normal)


def level_gradient(field: Expr, up: Expr, normal: Expr) -> Expr:
    """Return the horizontal gradient of a field's values on the surface."""
    slope = ufl.grad(field)
    return slope - normal * ufl.dot(slope, up) / ufl.dot(normal, up)


def kinematic(rise: Expr, velocity: Expr, up: Expr, normal: Expr) -> Expr:
    """Return ḣ (n·up) − u·n. Its integral is the rate at which volume is made from nothing."""
    return rise * ufl.dot(normal, up) - ufl.dot(velocity, normal)


def erosion(diffusivity: Expr, height: Expr, test: Expr, up: Expr, normal: Expr) -> Expr:
    """Return κ ∇h·∇s for each unit of level area, which moves rock downhill and loses none."""
    slopes = (level_gradient(each, up, normal) for each in (height, test))
    return diffusivity * ufl.dot(*slopes) * ufl.dot(normal, up)


def level_inflow(
    edge: Expr, height: Expr, velocity: Expr, test: Expr, up: Expr, normal: Expr
) -> Expr:
    """Return the term by which rock that enters by a side is as high as the surface at that edge.

    The surface is advected, so it needs a condition there, or the entering rock would extrapolate
    its slope. `edge` falls from 1 on such a side to 0 one cell away. Within that cell the height
    diffuses across the side, which makes it level at the edge and loses no volume.
    """
    outward, slope, tested = (level_gradient(each, up, normal) for each in (edge, height, test))
    entering = edge * ufl.max_value(-ufl.dot(velocity, outward), 0)
    across = ufl.dot(outward, slope) * ufl.dot(outward, tested)
    return (
        _LEVELLING
        * entering
        * across
        / (ufl.dot(outward, outward) ** 2 + _TINY)
        * ufl.dot(normal, up)
    )


def mean_widening(height: Any, radius: Any, dimension: int) -> Any:
    """Return the volume of a column on a round top, over its height times the area of its foot."""
    return sum((1 + height / radius) ** power for power in range(dimension)) / dimension


def seen_from_rest(rate: Unknowns, w: Unknowns, mesh_velocity: Expr) -> Unknowns:
    """Return ∂w/∂t at a fixed place, given its rate at nodes that move: ẇ − u_mesh·∇w."""

    def fixed(change: Expr, field: Expr) -> Expr:
        return change - ufl.dot(ufl.grad(field), mesh_velocity)

    return rate._replace(
        velocity=fixed(rate.velocity, w.velocity),
        temperature=fixed(rate.temperature, w.temperature),
        compositions=tuple(map(fixed, rate.compositions, w.compositions)),
    )
