"""The rock at a point: its density, expansivity, conductivity, heating, makeup and viscosity."""

import enum
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import ufl
from ufl.core.expr import Expr

from .fields import Layer, Unknowns
from .plasticity import Rheology

# Added under the strain rate's square root, which keeps every law differentiable at rest.
STRAIN_RATE_FLOOR = 1e-10
# Widths from a change of phase, beyond which its tanh is 1 to rounding error.
_FAR = 20.0
# A share of the rock that is as good as none, and yet can be divided by.
_TRACE = 1e-30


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


@dataclass(frozen=True)
class Composition:
    """One field of the [composition] table. Its weight and its heating go with `amount`, and its
    strength with `sharp`. Where particles carry it, those are two different means of them.

    `reference` depends on height alone, as the material's does.
    """

    amount: Expr
    sharp: Expr
    reference: Expr
    rayleigh: Expr
    heating: Expr = 0.0
    viscosity_contrast: Expr | None = None
    yield_contrast: Expr | None = None
    diffusivity: Expr | None = None
    entrainment_height: Expr | None = None
    #: The names of its contrasts that act within the rock of an earlier composition.
    overlaps: tuple[str, ...] = ()
    #: Takes the viscosity, and returns the rate at which it is made, if it diffuses.
    source: Callable[[Expr], Expr] = lambda _: 0.0
    #: Whether it has a source, so that it is no share of the rock, and may take any value.
    evolves: bool = False


def mixed(compositions: Sequence[Composition], name: str) -> Expr:
    """The factor that one contrast of all the compositions puts on the rock's strength.

    In a solution, or with a source, it is the contrast to the power of C. Other particles are
    rocks that lie side by side, and their harmonic mean lets a weak sheet slip though it is thinner
    than a cell. Each takes its share from the rock that no other has, so that two which touch leave
    none of that between them. Where they overlap, their contrasts multiply.
    """
    dissolved, taken, fluidity = [], None, 0.0
    for each in compositions:
        if (contrast := getattr(each, name)) is None:
            continue
        if each.diffusivity is not None or each.evolves:
            dissolved.append(ufl.exp(ufl.ln(contrast) * each.sharp))
            continue
        share = ufl.max_value(0, ufl.min_value(each.sharp, 1))
        if taken is None:
            taken, fluidity = share, share / contrast
            continue
        if name in each.overlaps:
            shared = ufl.min_value(share, taken)
        else:
            shared = ufl.max_value(share + taken - 1, 0)
        fluidity *= 1 + (1 / contrast - 1) * shared / ufl.max_value(taken, _TRACE)
        taken, fluidity = taken + share - shared, fluidity + (share - shared) / contrast
    return math.prod(dissolved, start=1.0 if taken is None else 1 / (1 - taken + fluidity))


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

    `law` takes the temperature, the strain rate, a factor on creep and one on the yield stress.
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
    law: Callable[[Expr, Expr, Expr, Expr], Rheology]
    #: The properties that depend on the state, by name. The density here is the rock's own.
    of_state: Mapping[str, Expr]
    #: Takes the name of any setting of [material], and returns its value, or None if it has none.
    given: Callable[[str], Expr | None]
    #: Takes a formula of the state and the viscosity, and returns the formula's value.
    formula: Callable[[str, Expr], Expr]
    user_terms: Callable[[str, Unknowns, Expr], dict[str, Expr]]

    @property
    def pressure_weight(self) -> Expr:
        """The pressure over its unknown.

        The anelastic force −∇p − Di p up is −ρ̄ ∇(p/ρ̄). With p/ρ̄ as the unknown, the matrix is
        symmetric, and a constant exerts no force.
        """
        return self.density if self.approximation is Approximation.ANELASTIC else 1.0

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
        """The deviatoric stress τ = 2ηε̇."""
        return 2 * viscosity * self.strain_rate(velocity)

    def rate_magnitude(self, velocity: Expr) -> Expr:
        """√(ε̇ : ε̇), the strain rate that a law is given (Tosi et al. 2015, equation 9)."""
        return ufl.sqrt(self.squared_rate(velocity) + STRAIN_RATE_FLOOR)

    def viscosity(self, temperature: Expr, velocity: Expr) -> Expr:
        """The viscosity of the rock at this temperature, in this flow."""
        return self.viscosity_at(temperature, self.rate_magnitude(velocity))

    def viscosity_at(self, temperature: Expr, strain_rate: Expr) -> Expr:
        """The viscosity of the rock at this temperature and magnitude of the strain rate."""
        return ufl.as_ufl(self.rheology(temperature, strain_rate).viscosity)

    def rheology(self, temperature: Expr, strain_rate: Expr) -> Rheology:
        """How the rock creeps and yields at this temperature and magnitude of the strain rate."""
        jumps = (
            ufl.exp(
                ufl.ln(phase.viscosity_contrast) * phase.fraction(temperature, self.layer.depth)
            )
            for phase in self.phases
            if phase.viscosity_contrast is not None
        )
        creep = math.prod(jumps, start=self.stiffness)
        creep *= mixed(self.compositions, "viscosity_contrast")
        strength = mixed(self.compositions, "yield_contrast")
        return self.law(temperature, strain_rate, creep, strength)

    @property
    def load(self) -> Expr:
        """The downward force of the compositions, ρ̄ Σ Rb C, less that of their references."""
        return self.density * sum(c.rayleigh * (c.amount - c.reference) for c in self.compositions)

    @property
    def reference_weight(self) -> Expr:
        """The downward force of the reference state, which the unknown pressure does not bear."""
        load = self.density * sum(c.rayleigh * c.reference for c in self.compositions)
        return load - self.rayleigh * self.reference_lightness

    @property
    def reference_lightness(self) -> Expr:
        """The `lightness` of the reference state."""
        return self.lightness(self.reference, self.reference_expansion)

    def lightness(self, temperature: Expr, expansion: Expansion | None = None) -> Expr:
        """The upward force over Ra at the solution's temperature: ρ̄ (α T − Σ b Γ) + deficit."""
        depth, (coefficient, deficit) = self.layer.depth, expansion or self.expansion
        dense = sum(phase.buoyancy * phase.fraction(temperature, depth) for phase in self.phases)
        return self.density * (coefficient * temperature - dense) + deficit
