"""The rock at a point: its density, expansivity, conductivity, heating, makeup and viscosity."""

import enum
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import ufl
from ufl.core.expr import Expr

from .fields import Layer, Unknowns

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
    def is_adiabatic(self) -> bool:
        """Whether the dissipation number counts."""
        return self is not Approximation.BOUSSINESQ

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


def mixed(compositions: Sequence[Composition], name: str) -> Expr:
    """The factor that one contrast of all the compositions puts on the rock's strength.

    In a solution it is the contrast to the power of C. Particles are rocks that lie side by side,
    and their harmonic mean lets a weak sheet slip though it is thinner than a cell. Each takes its
    share from the rock that no other has, so that two which touch leave none of that between them.
    Where they overlap, their contrasts multiply.
    """
    dissolved, taken, fluidity = [], None, 0.0
    for each in compositions:
        if (contrast := getattr(each, name)) is None:
            continue
        if each.diffusivity is not None:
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


@dataclass(frozen=True)
class Material:
    """The properties of the rock at a point. `inverse_prandtl` is None where there is no inertia.

    `law` takes the temperature, the strain rate, a factor on creep and one on the yield stress.
    `reference` is a temperature that depends on height alone, so that a hydrostatic pressure
    balances its buoyancy. `user_terms` takes a kind of term ("heating", "force" or "diagnostic"),
    the solution and the viscosity, and returns the user's terms of that kind by name.
    """

    layer: Layer
    approximation: Approximation
    rayleigh: Expr
    inverse_prandtl: Expr | None
    dissipation_number: Expr
    surface_temperature: Expr
    reference: Expr
    density: Expr
    expansivity: Expr
    conductivity: Expr
    heating: Expr
    stiffness: Expr
    phases: tuple[Phase, ...]
    compositions: tuple[Composition, ...]
    law: Callable[[Expr, Expr, Expr, Expr], Expr]
    #: Takes the name of any setting of [material], and returns its value, or None if it has none.
    given: Callable[[str], Expr | None]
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
        return ufl.as_ufl(self.law(temperature, strain_rate, creep, strength))

    @property
    def load(self) -> Expr:
        """The downward force of the compositions, ρ̄ Σ Rb C, less that of their references."""
        return self.density * sum(c.rayleigh * (c.amount - c.reference) for c in self.compositions)

    @property
    def reference_weight(self) -> Expr:
        """The downward force of the reference state, which the unknown pressure does not bear."""
        load = self.density * sum(c.rayleigh * c.reference for c in self.compositions)
        return load - self.rayleigh * self.lightness(self.reference)

    def lightness(self, temperature: Expr) -> Expr:
        """The upward force over Ra: ρ̄ (α T − Σ b Γ)."""
        depth = self.layer.depth
        dense = sum(phase.buoyancy * phase.fraction(temperature, depth) for phase in self.phases)
        return self.density * (self.expansivity * temperature - dense)
