"""Maxwell's viscoelasticity: a spring in series with the viscosity law, which is its dashpot.

    ε̇ = τ/2η + (Dτ/Dt − Wτ + τW)/2G,    W = (∇u − ∇uᵀ)/2

A time step writes the rate of stress as (τ − τ̂)/δ, where τ̂ is made of earlier stresses that the
flow has carried and turned. The new stress is then

    τ = a τ̂ + 2 (1 − a) η ε̇,    a = t_M/(t_M + δ),    t_M = η/G

Between steps δ is 0, so that every form has the stress that the solution itself holds.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import ufl
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

# Keeps a quotient or a root finite in rock that has no stress, or no spring, while δ is 0.
_TINY = 1e-100
# The least slope that is divided by, for a law whose stress does not rise with its strain rate.
_FLATTEST = 1e-14

#: The viscosity at a magnitude of the dashpot's strain rate.
type Law = Callable[[Expr], Expr]


def components(dimension: int) -> list[tuple[int, int]]:
    """Return the row and the column of each component of the stress that is kept."""
    return [*itertools.combinations_with_replacement(range(dimension), 2)]


def symmetric(values: Sequence[Expr], dimension: int) -> Expr:
    """Return the symmetric tensor that has these `components`."""
    known, axes = dict(zip(components(dimension), values, strict=True)), range(dimension)
    return ufl.as_tensor([[known[min(i, j), max(i, j)] for j in axes] for i in axes])


@dataclass(frozen=True)
class Spring:
    """The elasticity of the rock at a point, and what the rock remembers.

    The dashpot's strain rate e is the root of e (δ + t_M) = |δ ε̇ + τ̂/2G|, in which t_M may depend
    on e by any law. That root is found outside the forms, and is `creep_rate` here.
    """

    #: 1/G, which is 0 in rock that is not elastic.
    compliance: Expr
    #: δ, and τ̂ while that is not 0.
    step: Expr
    stress: Expr
    creep_rate: Expr
    #: The vector that a boundary remembers: see `boundary_terms.slip_force`.
    slip: Expr
    #: Returns an expression of the solution with the same value, which is not differentiated.
    frozen: Callable[[Expr], Expr]
    #: Whether the deviator has a part that is out of the model's plane.
    leaves_plane: bool

    def _span(self, viscosity: Expr) -> Expr:
        return self.step + viscosity * self.compliance + _TINY

    def memory(self, viscosity: Expr) -> Expr:
        """a, the part of the old stress that is left after the step."""
        return (viscosity * self.compliance + _TINY) / self._span(viscosity)

    def fading(self, viscosity: Expr) -> Expr:
        """1 − a, without the rounding error of that difference."""
        return self.step / self._span(viscosity)

    def softening(self, viscosity: Expr, stiffer: Expr) -> Expr:
        """(1 − a) η at one viscosity, over that at another."""
        return viscosity / stiffer * self._span(stiffer) / self._span(viscosity)

    def new_stress(self, viscosity: Expr, strain_rate: Expr) -> Expr:
        """τ = a τ̂ + 2 (1 − a) η ε̇."""
        gained = 2 * self.fading(viscosity) * viscosity * strain_rate
        return self.memory(viscosity) * self.stress + gained

    def squared(self, deviator: Expr) -> Expr:
        """The square of a deviator, with any part of it that is out of the plane."""
        return ufl.inner(deviator, deviator) + (ufl.tr(deviator) ** 2 if self.leaves_plane else 0)

    def wanted_rate(self, viscosity: Expr, strain_rate: Expr) -> Expr:
        """The magnitude of the dashpot's strain rate, if it has this viscosity."""
        strain = self.step * strain_rate + self.compliance / 2 * self.stress
        return ufl.sqrt(self.squared(strain) + _TINY) / self._span(viscosity)

    def slope(self, law: Law) -> Expr:
        """The derivative of ln (e (δ + t_M)) by ln e. It is 1 − a where the rock yields."""
        viscosity = law(rate := ufl.variable(self.creep_rate))
        exponent = 1 + expand_derivatives(rate * ufl.diff(viscosity, rate) / viscosity)
        return ufl.max_value(self.fading(viscosity) + self.memory(viscosity) * exponent, _FLATTEST)

    def dashpot_rate(self, law: Law, strain_rate: Expr) -> Expr:
        """Return `creep_rate`, with the derivative that the root has by the solution."""
        wanted = self.wanted_rate(law(self.creep_rate), strain_rate)
        change = (wanted - self.frozen(wanted)) / self.frozen(wanted * self.slope(law))
        return self.creep_rate * (1 + change)

    @property
    def invariant(self) -> Expr:
        """√(τ : τ / 2), the second invariant of the stress that the solution holds."""
        return ufl.sqrt(self.squared(self.stress) / 2)

    @property
    def energy(self) -> Expr:
        """τ : τ / 4G, the energy that it stores in a unit of volume."""
        return self.compliance / 4 * self.squared(self.stress)
