"""What is measured on a state: integrands, and the fields that are written out."""

import ufl
from ufl.core.expr import Expr

from . import energy, momentum
from .fields import Unknowns
from .material import Approximation, Material


class Sample:
    """The solution at a point, in UFL, from which a diagnostic's integrand is made."""

    dot, grad = staticmethod(ufl.dot), staticmethod(ufl.grad)

    def __init__(self, material: Material, w: Unknowns) -> None:
        self.material, self.up, self.depth = material, material.layer.up, material.layer.depth
        self.temperature, self.velocity = w.temperature, w.velocity
        self.viscosity = material.viscosity(w.temperature, w.velocity)


def volume_integrands(material: Material, w: Unknowns) -> dict[str, Expr]:
    """Return the integrands of volume, pressure and dissipation (Tosi et al. 2015, equation 20)."""
    u, temperature = w.velocity, w.temperature
    found = {
        "volume": ufl.as_ufl(1.0),
        "pressure": material.pressure_weight * w.pressure,
        "dissipation": material.dissipation(material.viscosity(temperature, u), u),
    }
    is_weighted = material.approximation is Approximation.ANELASTIC
    return found | ({"pressure_weight": material.pressure_weight} if is_weighted else {})


def budget_integrands(material: Material, w: Unknowns, rate: Unknowns) -> dict[str, Expr]:
    """Return the integrands of the layer's heat, and of its sources."""
    sources = energy.sources(material, material.viscosity(w.temperature, w.velocity), w, rate)
    return {"heat_content": material.density * material.heat(), **sources}


def hydrostatic_work(material: Material, w: Unknowns) -> Expr:
    """Return the power of the buoyancy of the reference state, which the unknown pressure leaves
    out.

    Where rock passes through the boundary, it does this work against the hydrostatic pressure.
    """
    return -material.reference_weight * ufl.dot(w.velocity, material.layer.up)


def composition_integrands(material: Material, w: Unknowns) -> dict[str, Expr]:
    """Return the integrands of each composition's mass, of its part above a height, and of
    their power in sinking.
    """
    found = {"sinking": -material.load * ufl.dot(w.velocity, material.layer.up)}
    for index, each in enumerate(material.compositions):
        found[f"mass{index}"] = mass = material.density * each.amount
        if each.entrainment_height is not None and each.diffusivity is not None:
            is_above = ufl.gt(material.layer.height, each.entrainment_height)
            found[f"above{index}"] = ufl.conditional(is_above, mass, 0.0)
    return found


def elastic_integrands(material: Material, w: Unknowns) -> dict[str, Expr]:
    """Return the integrands of the squared stress, of its energy, and of its work on the flow."""
    spring = material.spring
    assert spring
    return {
        "stress_squared": spring.squared(spring.stress) / 2,
        "elastic_energy": spring.energy,
        "strain_work": ufl.inner(spring.stress, ufl.grad(w.velocity)),
    }


def viscosity_kernel(material: Material, w: Unknowns, dual: Unknowns) -> Expr:
    """Return the terms of the equations that go with the viscosity, tested by an adjoint solution.

    Its number changes by the integral of this times δ ln η.
    """
    viscosity = material.viscosity(w.temperature, w.velocity)
    heating = energy.sources(material, viscosity, w, w).get("shear_heating", 0)
    return momentum.viscous_force(material, viscosity, w, dual) - heating * dual.temperature


def derived_fields(material: Material, w: Unknowns) -> dict[str, Expr]:
    """Return the derived fields that are written out.

    Vorticity is vertical in 3-D, and out of the plane in 2-D.
    """
    u, up = w.velocity, material.layer.up
    viscosity = material.viscosity(w.temperature, u)
    rate = ufl.sqrt(material.squared_rate(u) / 2)
    vorticity = ufl.curl(u) if u.ufl_shape == (2,) else ufl.dot(ufl.curl(u), up)
    stress = material.spring.invariant if material.spring else 2 * viscosity * rate
    found = {"viscosity": viscosity, "strain_rate": rate, "stress": stress}
    is_weighted = material.approximation is Approximation.ANELASTIC
    weight = {"pressure_weight": material.pressure_weight} if is_weighted else {}
    return found | {"vorticity": vorticity} | weight
