"""One term of the weak form. The residual is the sum of a list of these."""

from typing import NamedTuple

from ufl.core.expr import Expr

from .unknowns import Field


class Term(NamedTuple):
    """An integrand in the equation of `field`, which already holds that field's test function.

    It is integrated over the boundary region with the number `region`, or else over the volume.
    """

    name: str
    field: Field
    integrand: Expr
    region: int | None = None
