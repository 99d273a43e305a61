"""What is measured on a state: integrands, and the fields that are written out."""

import ufl
from ufl.core.expr import Expr

from .fields import Fluid, Unknowns, second_invariant, strain_rate, stress

VOLUME_INTEGRALS = ("volume", "temperature", "pressure", "speed_squared", "work", "dissipation")
WALL_INTEGRALS = ("top_area", "top_speed_squared", "bottom_area")
DERIVED_FIELDS = ("viscosity", "strain_rate", "stress", "vorticity")


def volume_integrands(fluid: Fluid, w: Unknowns) -> list[Expr]:
    """Those of Tosi et al. 2015, equations 12, 14, 19 and 20, as in VOLUME_INTEGRALS."""
    u, temperature = w.velocity, w.temperature
    dissipation = ufl.inner(stress(fluid.viscosity(temperature, u), u), strain_rate(u))
    work = temperature * ufl.dot(u, fluid.layer.up)
    return [ufl.as_ufl(1.0), temperature, w.pressure, ufl.dot(u, u), work, dissipation]


def derived_fields(fluid: Fluid, w: Unknowns) -> list[Expr]:
    """As in DERIVED_FIELDS. Vorticity is vertical in 3-D, and out of the plane in 2-D."""
    u, up = w.velocity, fluid.layer.up
    viscosity = fluid.viscosity(w.temperature, u)
    rate = second_invariant(strain_rate(u))
    vorticity = ufl.curl(u) if u.ufl_shape == (2,) else ufl.dot(ufl.curl(u), up)
    return [viscosity, rate, 2 * viscosity * rate, vorticity]
