"""Brittle rock: Drucker and Prager's yield stress, its weakening, and the viscosity that it leaves.

Stresses are second invariants, √(τ : τ / 2). A strain rate is √(ε̇ : ε̇), as in a viscosity law.
"""

import math
from dataclasses import dataclass, replace

import ufl
from ufl.core.expr import Expr

# Keeps the derivative of a root finite at a corner that is not rounded.
_TINY = 1e-60


def drucker_prager(cohesion: Expr, angle: Expr, pressure: Expr, is_triaxial: bool = False) -> Expr:
    """τ_y = C cos φ + p sin φ, with φ in degrees. Rock in tension keeps its cohesion.

    This cone agrees with Mohr and Coulomb's criterion in plane strain. One that `is_triaxial`
    agrees with it in triaxial extension, and is 2√3 / (3 + sin φ) times as wide.
    """
    sine, cosine = ufl.sin(math.pi / 180 * angle), ufl.cos(math.pi / 180 * angle)
    stress = cohesion * cosine + ufl.max_value(pressure, 0) * sine
    return stress * 2 * 3**0.5 / (3 + sine) if is_triaxial else stress


def weakened(strain: Expr, first: Expr, last: Expr, fraction: Expr) -> Expr:
    """A factor that goes linearly from 1 to `fraction`, between two values of plastic strain."""
    part = ufl.max_value(0, ufl.min_value((strain - first) / (last - first), 1))
    return 1 + (fraction - 1) * part


def lesser(one: Expr, other: Expr, rounding: Expr | None) -> Expr:
    """The lesser of two viscosities. With a `rounding` of 1, their fluidities add."""
    if rounding is None:
        return ufl.min_value(one, other)
    ratio = one / other
    return 2 * one / (1 + ratio + ufl.sqrt((1 - ratio) ** 2 + 4 * rounding * ratio + _TINY))


@dataclass(frozen=True)
class Rheology:
    """How one kind of rock deforms at one strain rate: it creeps, and beyond a stress it yields.

    The `damper` is a viscosity in parallel with the yielding (Duretz et al. 2020). `least` and
    `most` bound the viscosity, and the plastic strain fades at the `healing_rate`. Newton's method
    sets a `rounding` of the corners while it is far from the root.
    """

    creep: Expr
    strain_rate: Expr
    yield_stress: Expr | None = None
    damper: Expr = 0.0
    is_smooth: bool = False
    least: Expr | None = None
    most: Expr | None = None
    healing_rate: Expr = 0.0
    rounding: Expr | None = None

    def yielded(self, creep: Expr, strain_rate: Expr) -> Expr:
        """Return what is left of a viscosity once the rock has yielded.

        A sharp yield leaves creep alone below the yield stress. Above it τ = τ_y + 2η_d ε̇_plastic.
        A smooth one adds the two fluidities, so that the stress only tends to τ_y + 2η_d ε̇.
        """
        if self.yield_stress is None:
            return creep
        plastic = self.damper + self.yield_stress / (2**0.5 * strain_rate)
        if self.is_smooth:
            return 1 / (1 / creep + 1 / plastic)
        return lesser(plastic / (1 + self.damper / creep), creep, self.rounding)

    def bounded(self, viscosity: Expr) -> Expr:
        """Return a viscosity that is cut off at the bounds."""
        if self.most is not None:
            viscosity = lesser(viscosity, self.most, self.rounding)
        return viscosity if self.least is None else ufl.max_value(viscosity, self.least)

    @property
    def viscosity(self) -> Expr:
        """The stress over twice the strain rate."""
        return self.bounded(self.yielded(self.creep, self.strain_rate))

    @property
    def plastic_rate(self) -> Expr:
        """The second invariant of the part of the strain rate that creep does not account for.

        It rises from zero without a jump as the rock begins to yield.
        """
        if self.yield_stress is None:
            return ufl.as_ufl(0.0)
        sharp = replace(self, rounding=None)  # which leaves exactly none in rock that only creeps
        creep = sharp.bounded(self.creep)
        return (creep - sharp.viscosity) / creep * self.strain_rate / 2**0.5
