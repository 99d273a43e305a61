"""The rock at a point: its density, expansivity, conductivity, heating, makeup and viscosity."""

import enum
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import ufl
from ufl.core.expr import Expr

from .compositions import Composition, RockLaw, contrasts, mixture_of, weighty
from .elasticity import Spring
from .fields import Layer, Unknowns
from .mixture import Mean, Mixture
from .plasticity import Rheology

# Added under the strain rate's square root, which keeps every law differentiable at rest.
STRAIN_RATE_FLOOR = 1e-10
# Widths from a change of phase, beyond which its tanh is 1 to rounding error.
_FAR = 20.0


def floored(rate: Expr) -> Expr:
    """Return the magnitude of a strain rate as a law is given it."""
    return ufl.sqrt(rate**2 + STRAIN_RATE_FLOOR)


class Approximation(enum.StrEnum):
    """The approximations of King et al. 2010. Each adds terms to the one before it."""

    BOUSSINESQ = "boussinesq"
    #: Adiabatic, shear and latent heating.
    EXTENDED = "extended"
    #: A density that rises with depth.
    TRUNCATED = "truncated-anelastic"
    #: The buoyancy of pressure.
    ANELASTIC = "anelastic"

    @property
    def is_compressible(self) -> bool:
        """Whether the flow has a divergence."""
        return self in (Approximation.TRUNCATED, Approximation.ANELASTIC)


@dataclass(frozen=True)
class Phase:
    """A change of phase. See the [phases] table of a case."""

    depth: Expr
    temperature: Expr
    clapeyron: Expr
    buoyancy: Expr
    width: Expr
    viscosity_contrast: Expr | None = None

    def fraction(self, temperature: Expr, depth: Expr) -> Expr:
        """Γ = ½ [1 + tanh(beyond / width)], the deep phase's share."""
        beyond = depth - self.depth - self.clapeyron * (temperature - self.temperature)
        widths = ufl.max_value(-_FAR, ufl.min_value(beyond / self.width, _FAR))
        return 1 / (1 + ufl.exp(-2 * widths))


class Expansion(NamedTuple):
    """The rock is lighter than its reference column by ρ̄ `coefficient` T + `deficit`, over α ΔT.

    Only a density that depends on the state has a deficit. If that depends on temperature, the
    coefficient is 0, and otherwise it is the expansivity.
    """

    coefficient: Expr
    deficit: Expr = 0.0


@dataclass(frozen=True)
class Material:
    """The properties of the rock at a point. `inverse_prandtl` is None where there is no inertia.

    `law` is that of the background, which is the rock that no composition with a law fills.
    `reference` is a temperature that depends on height alone, so that a hydrostatic pressure
    balances its buoyancy. `user_terms` takes a kind of term ("heating", "force" or "diagnostic"),
    the solution and the viscosity, and returns the user's terms of that kind by name.

    The properties are those in the solution. `density` is ρ̄, which depends on depth alone.
    """

    layer: Layer
    approximation: Approximation
    #: Which of "shear", "adiabatic" and "latent" heating it has.
    heating_terms: tuple[str, ...]
    rayleigh: Expr
    inverse_prandtl: Expr | None
    dissipation_number: Expr
    surface_temperature: Expr
    reference: Expr
    density: Expr
    expansivity: Expr
    conductivity: Expr
    heat_capacity: Expr
    #: Returns ∫ c dT from T = 0, the heat in a unit of mass.
    heat: Callable[[], Expr]
    #: Takes the viscosity, and returns the heat that a unit of mass produces.
    heating: Callable[[Expr], Expr]
    #: What makes the rock light in the solution, and in the reference state.
    expansion: Expansion
    reference_expansion: Expansion
    stiffness: Expr
    phases: tuple[Phase, ...]
    compositions: tuple[Composition, ...]
    law: RockLaw
    averaging: Mean
    #: The properties that depend on the state, by name. The density here is the rock's own.
    of_state: Mapping[str, Expr]
    #: Takes the name of any setting of [material], and returns its value, or None if it has none.
    given: Callable[[str], Expr | None]
    #: Takes a formula of the state and the viscosity, and returns the formula's value.
    formula: Callable[[str, Expr], Expr]
    user_terms: Callable[[str, Unknowns, Expr], dict[str, Expr]]
    #: What stands for Di/Ra where there is no gravity, so that both are 0.
    weightless_shear_number: Expr | None = None
    #: How the surface under sticky air resists a change of its speed: see sticky_air.py.
    surface_resistance: Expr | None = None
    #: The elasticity, if any rock has it. The viscosity is then that of Maxwell's dashpot.
    spring: Spring | None = None

    @property
    def pressure_weight(self) -> Expr:
        """The pressure over its unknown.

        The anelastic force −∇p − Di p up is −ρ̄ ∇(p/ρ̄). With p/ρ̄ as the unknown, the matrix is
        symmetric, and a constant exerts no force.
        """
        return self.density if self.approximation is Approximation.ANELASTIC else 1.0

    @property
    def shear_number(self) -> Expr:
        """Di/Ra, which turns the dissipation into a source of heat."""
        own = self.weightless_shear_number
        return self.dissipation_number / self.rayleigh if own is None else own

    def strain_rate(self, velocity: Expr) -> Expr:
        """The deviator ε̇ = (∇u + ∇uᵀ)/2 − (∇·u) I/3."""
        rate = ufl.sym(ufl.grad(velocity))
        if not self.approximation.is_compressible:
            return rate
        return rate - ufl.div(velocity) / 3 * ufl.Identity(len(velocity))

    def squared_rate(self, velocity: Expr) -> Expr:
        """ε̇ : ε̇, with the part of the deviator that is out of a plane model's plane."""
        return ufl.inner(self.strain_rate(velocity), ufl.sym(ufl.grad(velocity)))

    def stress(self, viscosity: Expr, velocity: Expr) -> Expr:
        """The deviatoric stress: τ = 2ηε̇, unless the rock is elastic."""
        if self.spring:
            return self.spring.new_stress(viscosity, self.strain_rate(velocity))
        return 2 * viscosity * self.strain_rate(velocity)

    def step_viscosity(self, viscosity: Expr) -> Expr:
        """The viscosity that the flow meets in one time step, which a spring lessens."""
        return self.spring.fading(viscosity) * viscosity if self.spring else viscosity

    def dissipation(self, viscosity: Expr, velocity: Expr) -> Expr:
        """τ : τ / 2η, the power that becomes heat."""
        if self.spring:
            return self.spring.squared(self.stress(viscosity, velocity)) / (2 * viscosity)
        return 2 * viscosity * self.squared_rate(velocity)

    def rate_magnitude(self, velocity: Expr) -> Expr:
        """√(ε̇ : ε̇), the strain rate that a law is given (Tosi et al. 2015, equation 9)."""
        return ufl.sqrt(self.squared_rate(velocity) + STRAIN_RATE_FLOOR)

    def viscosity(self, temperature: Expr, velocity: Expr) -> Expr:
        """The viscosity of the rock at this temperature, in this flow."""
        return self.viscosity_at(temperature, self.creep_rate(temperature, velocity))

    def creep_rate(self, temperature: Expr, velocity: Expr) -> Expr:
        """The `rate_magnitude` of creep and yielding, without any elastic strain."""
        if not self.spring:
            return self.rate_magnitude(velocity)
        law = self.dashpot(temperature)
        return floored(self.spring.dashpot_rate(law, self.strain_rate(velocity)))

    def dashpot(self, temperature: Expr) -> Callable[[Expr], Expr]:
        """The viscosity at this temperature, as a function of the rate of creep and yielding."""
        return lambda rate: self.viscosity_at(temperature, floored(rate))

    def viscosity_at(self, temperature: Expr, strain_rate: Expr) -> Expr:
        """The viscosity of the rock at this temperature and magnitude of the strain rate."""
        each = [rock.viscosity for rock in self.rheologies(temperature, strain_rate)]
        return ufl.as_ufl(self.mixture.viscosity(each))

    @property
    def mixture(self) -> Mixture:
        """The background and the compositions that have their own laws, as in `rheologies`."""
        return mixture_of(self.compositions, self.averaging)

    def rheologies(self, temperature: Expr, strain_rate: Expr) -> list[Rheology]:
        """How the background creeps and yields, and then each composition that has its own law."""
        jumps = [
            ufl.exp(
                ufl.ln(phase.viscosity_contrast) * phase.fraction(temperature, self.layer.depth)
            )
            for phase in self.phases
            if phase.viscosity_contrast is not None
        ]
        creep, strength = contrasts(self.compositions, self.averaging, in_background=True)
        creep = math.prod(jumps, start=self.stiffness) * creep
        found = [self.law(temperature, strain_rate, creep, strength)]
        for each in self.compositions:
            if each.law:
                creep, strength = contrasts(self.compositions, self.averaging, in_background=False)
                creep *= math.prod(jumps, start=self.stiffness if each.inherits else 1.0)
                creep *= 1.0 if each.viscosity_contrast is None else each.viscosity_contrast
                strength *= 1.0 if each.yield_contrast is None else each.yield_contrast
                found.append(each.law(temperature, strain_rate, creep, strength))
        return found

    @property
    def gravity(self) -> Expr:
        """The strength of gravity, over that in Ra. Every weight has this factor."""
        return 1.0 if (given := self.given("gravity")) is None else given

    @property
    def load(self) -> Expr:
        """The downward force of the compositions, ρ̄ Σ Rb C, less that of their references."""
        amounts = weighty(self.compositions, [each.amount for each in self.compositions])
        references = weighty(self.compositions, [each.reference for each in self.compositions])
        parts = zip(self.compositions, amounts, references, strict=True)
        load = sum(c.rayleigh * (amount - level) for c, amount, level in parts)
        return self.gravity * self.density * load

    @property
    def reference_weight(self) -> Expr:
        """The downward force of the reference state, which the unknown pressure does not bear."""
        references = weighty(self.compositions, [each.reference for each in self.compositions])
        parts = zip(self.compositions, references, strict=True)
        load = self.density * sum(c.rayleigh * level for c, level in parts)
        return self.gravity * load - self.rayleigh * self.reference_lightness

    @property
    def reference_lightness(self) -> Expr:
        """The `lightness` of the reference state."""
        return self.lightness(self.reference, self.reference_expansion)

    def lightness(self, temperature: Expr, expansion: Expansion | None = None) -> Expr:
        """The upward force over Ra at the solution's temperature: ρ̄ (α T − Σ b Γ) + deficit."""
        depth, (coefficient, deficit) = self.layer.depth, expansion or self.expansion
        dense = sum(phase.buoyancy * phase.fraction(temperature, depth) for phase in self.phases)
        return self.gravity * (self.density * (coefficient * temperature - dense) + deficit)
