"""Kinds of rock that share a point, and the means of their properties."""

import enum
import functools
import math
from collections.abc import Container, Sequence
from dataclasses import dataclass

import ufl
from ufl.core.expr import Expr

#: A share of the rock that is as good as none, and yet can be divided by.
TRACE = 1e-30
# Shares that differ by less are equal. Otherwise rounding would decide in a cell that is halved.
_TIE = 1e-9


class Mean(enum.StrEnum):
    """The ways to average the viscosities of rocks that lie side by side."""

    #: They bear one stress, as layers do that are sheared along their length.
    HARMONIC = "harmonic"
    GEOMETRIC = "geometric"
    #: They have one strain rate, as layers do that are stretched along their length.
    ARITHMETIC = "arithmetic"
    #: The rock with the greatest share stands for all.
    MAXIMUM = "maximum"


def clipped(share: Expr) -> Expr:
    """Return a share that is cut off at 0 and at 1."""
    return ufl.max_value(0, ufl.min_value(share, 1))


def visible(amounts: Sequence[Expr], nested: Container[tuple[int, int]] = ()) -> list[Expr]:
    """Return the share of each rock, where a later one displaces any that it overlaps.

    Half a cell of each of two rocks fills it, unless their positions are a `nested` pair: the
    second then lies within the first, as a crust does in its plate.
    """
    shares: dict[int, Expr] = {}
    for index, amount in reversed([*enumerate(amounts)]):
        if inner := [share for later, share in shares.items() if (index, later) in nested]:
            amount = ufl.max_value(amount - sum(inner), 0)
        room = ufl.max_value(1 - sum(shares.values()), 0)
        shares[index] = ufl.min_value(amount, room) if shares else amount
    return [*reversed(shares.values())]


def winners(shares: Sequence[Expr]) -> list[Expr]:
    """Return 1 for the greatest share, or for the last of several such, and 0 for the others."""
    ranks = [share + index * _TIE for index, share in enumerate(shares)]
    most = functools.partial(functools.reduce, ufl.max_value)
    return [
        ufl.conditional(ufl.gt(rank, most([*ranks[:index], *ranks[index + 1 :]])), 1.0, 0.0)
        for index, rank in enumerate(ranks)
    ]


@dataclass(frozen=True)
class Mixture:
    """Rocks with these `shares`, which sum to 1. The first is the background."""

    shares: Sequence[Expr]
    averaging: Mean

    @staticmethod
    def of(
        amounts: Sequence[Expr], averaging: Mean, nested: Container[tuple[int, int]] = ()
    ) -> "Mixture":
        """Return the mixture of some compositions with the background, which fills the rest."""
        if not amounts:
            return Mixture([1.0], averaging)
        shares = visible([clipped(each) for each in amounts], nested)
        return Mixture([ufl.max_value(1 - sum(shares), 0), *shares], averaging)

    @property
    def _weights(self) -> Sequence[Expr]:
        return winners(self.shares) if self.averaging is Mean.MAXIMUM else self.shares

    def mean(self, values: Sequence[Expr]) -> Expr:
        """Return the arithmetic mean of a value of each rock, such as its plastic strain rate."""
        if len(values) == 1:
            return values[0]
        return sum(share * value for share, value in zip(self._weights, values, strict=True))

    def viscosity(self, viscosities: Sequence[Expr]) -> Expr:
        """Return the mean of the rocks' viscosities that the case has chosen."""
        if len(viscosities) > 1 and self.averaging is Mean.HARMONIC:
            return 1 / self.mean([1 / each for each in viscosities])
        if len(viscosities) > 1 and self.averaging is Mean.GEOMETRIC:
            return ufl.exp(self.mean([ufl.ln(each) for each in viscosities]))
        return self.mean(viscosities)

    def by_weight(self, values: Sequence[Expr], viscosities: Sequence[Expr]) -> Expr:
        """Return the mean of a stress that each rock has beside its viscous one, τ = 2ηε̇ + σ.

        Rocks that bear one stress add their strain rates, and so count by their fluidities.
        """
        if len(values) == 1 or self.averaging is not Mean.HARMONIC:
            return self.mean(values)
        rates = [value / each for value, each in zip(values, viscosities, strict=True)]
        return self.viscosity(viscosities) * self.mean(rates)


def contrast_of(rocks: Sequence[tuple[Expr, Expr, bool]], averaging: Mean) -> Expr:
    """Return the factor that some rocks put on the strength of the rock that they lie in.

    Each has its share, its contrast, and whether it lies within an earlier one. It takes its share
    from the rock that no other has, so that two which touch leave none of that between them. Where
    they overlap, their contrasts multiply.
    """
    if not rocks:
        return 1.0
    if averaging is Mean.MAXIMUM:
        apart = Mixture.of([share for share, _, is_within in rocks if not is_within], averaging)
        factor = apart.viscosity([1.0, *(each for _, each, is_within in rocks if not is_within)])
        inner = (Mixture.of([s], averaging).viscosity([1.0, c]) for s, c, within in rocks if within)
        return math.prod(inner, start=factor)
    if averaging is Mean.GEOMETRIC:
        return ufl.exp(sum(share * ufl.ln(contrast) for share, contrast, _ in rocks))
    is_harmonic = averaging is Mean.HARMONIC
    (taken, first, _), *others = (
        (s, 1 / c if is_harmonic else c, within) for s, c, within in rocks
    )
    total = taken * first
    for share, value, is_within in others:
        shared = ufl.min_value(share, taken) if is_within else ufl.max_value(share + taken - 1, 0)
        total *= 1 + (value - 1) * shared / ufl.max_value(taken, TRACE)
        taken, total = taken + share - shared, total + (share - shared) * value
    return 1 / (1 - taken + total) if is_harmonic else 1 - taken + total
