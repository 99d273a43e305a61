"""The compositions at a point: what they do to the rock's strength, and which of them weigh."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import ufl
from ufl.core.expr import Expr

from .mixture import TRACE, Mean, Mixture, clipped, contrast_of, visible
from .plasticity import Rheology

#: Takes the temperature, the strain rate, a factor on creep and one on the yield stress.
type RockLaw = Callable[[Expr, Expr, Expr, Expr], Rheology]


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
    #: Its own law, and whether the material's `stiffness` acts on that.
    law: RockLaw | None = None
    inherits: bool = False
    #: Whether its `rayleigh` comes of a whole density, which displaces that of an earlier one.
    has_density: bool = False
    #: The positions of the earlier compositions that it lies within.
    hosts: tuple[int, ...] = ()

    @property
    def is_rock(self) -> bool:
        """Whether it lies beside other rock, and is not dissolved in it."""
        return self.diffusivity is None and not self.evolves


def mixed(compositions: Sequence[Composition], name: str, averaging: Mean) -> Expr:
    """The factor that one contrast of some compositions puts on the rock's strength.

    In a solution, or with a source, it is the contrast to the power of C. Other particles are
    rocks that lie side by side, and are averaged.
    """
    given = [(each, c) for each in compositions if (c := getattr(each, name)) is not None]
    dissolved = (ufl.exp(ufl.ln(c) * each.sharp) for each, c in given if not each.is_rock)
    rocks = [(clipped(each.sharp), c, name in each.overlaps) for each, c in given if each.is_rock]
    return math.prod(dissolved, start=contrast_of(rocks, averaging))


def _nested(compositions: Sequence[Composition], some: Sequence[int]) -> list[tuple[int, int]]:
    """Return the pairs of places in `some` whose second composition lies within the first."""
    pairs = itertools.combinations(enumerate(some), 2)
    return [(a, b) for (a, outer), (b, inner) in pairs if outer in compositions[inner].hosts]


def mixture_of(compositions: Sequence[Composition], averaging: Mean) -> Mixture:
    """Return the mixture of the background with the compositions that have their own laws."""
    own = [index for index, each in enumerate(compositions) if each.law]
    amounts = [compositions[index].sharp for index in own]
    return Mixture.of(amounts, averaging, _nested(compositions, own))


def contrasts(
    compositions: Sequence[Composition], averaging: Mean, in_background: bool
) -> tuple[Expr, Expr]:
    """Return the factors that the compositions with no law put on creep and on yielding.

    Such a rock lies in the background as far as that has room, and otherwise within the others.
    """
    plain = [each for each in compositions if not each.law]
    room = mixture_of(compositions, averaging).shares[0]

    def part(share: Expr) -> Expr:
        if in_background:
            return share / ufl.max_value(room, TRACE)
        return (share - room) / ufl.max_value(1 - room, TRACE)

    if len(plain) < len(compositions):
        plain = [replace(c, sharp=part(c.sharp)) if c.is_rock else c for c in plain]
    return mixed(plain, "viscosity_contrast", averaging), mixed(plain, "yield_contrast", averaging)


def weighty(compositions: Sequence[Composition], amounts: Sequence[Expr]) -> list[Expr]:
    """Return the amounts that have weight. Of two with their own densities, the later wins."""
    own = [index for index, each in enumerate(compositions) if each.has_density]
    seen = visible([amounts[index] for index in own], _nested(compositions, own))
    shares = dict(zip(own, seen, strict=True))
    return [shares.get(index, amount) for index, amount in enumerate(amounts)]
