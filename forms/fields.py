"""The unknowns, and the physical quantities that follow from them at a point."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import ufl
from ufl.core.expr import Expr

from .viscosity import Law

# Added under the strain rate's square root, which keeps every law differentiable at rest.
STRAIN_RATE_FLOOR = 1e-10


class Unknowns(NamedTuple):
    """The parts of w = (u, p, T), of its rate of change, or of a test function."""

    velocity: Expr
    pressure: Expr
    temperature: Expr


def split(w: Expr) -> Unknowns:
    """Name the components of a function in the mixed space."""
    dimension = w.ufl_shape[0] - 2
    return Unknowns(ufl.as_vector([w[i] for i in range(dimension)]), w[dimension], w[dimension + 1])


@dataclass(frozen=True)
class Layer:
    """Where a point is in the layer, whose depth is 1."""

    up: Expr
    height: Expr
    conductive: Expr


def flat_layer(x: Expr) -> Layer:
    """Gravity along the last axis, with the bottom at 0."""
    last = x.ufl_shape[0] - 1
    return Layer(ufl.unit_vector(last, last + 1), x[last], 1 - x[last])


def round_layer(x: Expr, inner: Expr) -> Layer:
    """Gravity toward the origin, between the radii `inner` and `inner + 1`."""
    r, outer = ufl.sqrt(ufl.dot(x, x)), inner + 1
    if x.ufl_shape == (2,):
        return Layer(x / r, r - inner, ufl.ln(r / outer) / ufl.ln(inner / outer))
    return Layer(x / r, r - inner, inner * (outer / r - 1))


@dataclass(frozen=True)
class Fluid:
    """The layer and its physical numbers. `inverse_prandtl` is None where there is no inertia."""

    layer: Layer
    rayleigh: Expr
    inverse_prandtl: Expr | None
    internal_heating: Expr
    law: Law
    law_parameters: Mapping[str, Expr]

    def viscosity(self, temperature: Expr, velocity: Expr) -> Expr:
        """The law, given √(ε̇ : ε̇) as the strain rate (Tosi et al. 2015, equation 9)."""
        rate = strain_rate(velocity)
        magnitude = ufl.sqrt(ufl.inner(rate, rate) + STRAIN_RATE_FLOOR)
        depth = 1 - self.layer.height
        return ufl.as_ufl(self.law(temperature, depth, magnitude, **self.law_parameters))


def strain_rate(velocity: Expr) -> Expr:
    """ε̇ = (∇u + ∇uᵀ)/2."""
    return ufl.sym(ufl.grad(velocity))


def stress(viscosity: Expr, velocity: Expr) -> Expr:
    """The deviatoric stress τ = 2ηε̇."""
    return 2 * viscosity * strain_rate(velocity)


def second_invariant(tensor: Expr) -> Expr:
    """√(A : A / 2)."""
    return ufl.sqrt(ufl.inner(tensor, tensor) / 2)
