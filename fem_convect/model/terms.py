"""The list of the terms of the weak form, built-in and the user's alike.

The boundary conditions add theirs in `weak_conditions.py`. `Equations` sums the list, and finds
from it what a solver may assume.
"""

from collections.abc import Iterator
from dataclasses import replace

from ufl.core.expr import Expr

from fem_convect.forms import energy, momentum, transport
from fem_convect.forms.fields import Unknowns
from fem_convect.forms.material import Material
from fem_convect.forms.sticky_air import surface_inertia
from fem_convect.forms.terms import Term
from fem_convect.forms.unknowns import PRESSURE, TEMPERATURE, VELOCITY
from fem_convect.model.structure import Structure


def flow_terms(
    material: Material, viscosity: Expr, w: Unknowns, rate: Unknowns, test: Unknowns
) -> Iterator[Term]:
    """Yield the terms of the conservation of momentum and of mass."""
    yield Term("pressure", VELOCITY, momentum.pressure_force(material, w, test))
    yield Term("buoyancy", VELOCITY, momentum.buoyancy(material, w, test))
    yield Term("viscosity", VELOCITY, momentum.viscous_force(material, viscosity, w, test))
    if (resistance := material.surface_resistance) is not None:
        held = surface_inertia(resistance, rate.velocity, test.velocity, material.layer.up)
        yield Term("sticky air", VELOCITY, held)
    if material.inverse_prandtl is not None:
        yield Term("inertia", VELOCITY, momentum.inertia(material, w, rate, test))
    for name, force in momentum.body_forces(material, viscosity, w).items():
        yield Term(name, VELOCITY, momentum.body_force(force, test))
    yield Term("continuity", PRESSURE, momentum.continuity(material, w, test))


def transport_terms(
    structure: Structure,
    material: Material,
    viscosity: Expr,
    w: Unknowns,
    rate: Unknowns,
    test: Unknowns,
    inverse_spacing: Expr,
    smooth: Expr | None,
) -> Iterator[Term]:
    """Yield the terms of the conservation of heat, and of each composition that diffuses.

    `smooth` is the temperature in the space of pressure, if advection is to conserve heat exactly.
    """
    imbalance, s = energy.imbalance(material, viscosity, w, rate), test.temperature
    yield Term("advection and sources", TEMPERATURE, imbalance * s)
    yield Term("diffusion", TEMPERATURE, energy.diffusion(material, w.temperature, s))
    if smooth is not None:
        yield Term("conservation", TEMPERATURE, energy.conservation(material, w, smooth) * s)
    if structure.stabilised:
        upwinding = transport.streamline_upwinding(
            replace(material, density=material.density * material.heat_capacity),
            material.conductivity,
            w.velocity,
            w.temperature,
            imbalance,
            s,
            inverse_spacing,
        )
        yield Term("stabilisation", TEMPERATURE, upwinding)
    for index, field in enumerate(structure.makeup.compositions):
        if (diffusivity := material.compositions[index].diffusivity) is not None:
            own = w.compositions[index], rate.compositions[index], test.compositions[index]
            source = material.compositions[index].source(viscosity)
            mixing = transport.mixing(
                material, diffusivity, w.velocity, *own, inverse_spacing, source
            )
            yield Term("mixing", field, mixing)
