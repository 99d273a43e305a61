"""The unknowns, and where a point is in the layer."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, NamedTuple

import ufl
from ufl.core.expr import Expr

from .unknowns import FIELDS, Field


class Unknowns(NamedTuple):
    """The parts of w = (u, p, T, C…), of its rate of change, or of a test function.

    The `further` ones, such as the height of a free surface, are scalars that go by name.
    """

    velocity: Expr
    pressure: Expr
    temperature: Expr
    compositions: tuple[Expr, ...] = ()
    further: Mapping[str, Expr] = MappingProxyType({})

    @property
    def each(self) -> tuple[Expr, ...]:
        """All the fields, in the order of a solution."""
        return (*self[:3], *self.compositions, *self.further.values())

    def holding(self, values: Sequence[Expr]) -> "Unknowns":
        """Return the same fields with other values, which are given in the order of `each`."""
        end = 3 + len(self.compositions)
        further = dict(zip(self.further, values[end:], strict=True))
        return Unknowns(values[0], values[1], values[2], tuple(values[3:end]), further)

    def less(self, other: "Unknowns") -> "Unknowns":
        """Return the difference from other unknowns, field by field."""
        return self.holding([a - b for a, b in zip(self.each, other.each, strict=True)])


def value_of(field: Field, w: Expr, dimension: int) -> Expr:
    """Return one field of a function in the mixed space, in the shape that the field declares."""
    parts = [w[index] for index in field.components(dimension)]
    for _ in field.value_shape(dimension):
        parts = [ufl.as_tensor(list(row)) for row in itertools.batched(parts, dimension)]
    return parts[0]


def split(w: Expr, dimension: int, further: Sequence[Field] = ()) -> Unknowns:
    """Name the fields of a function in the mixed space, whose last ones are `further`."""
    velocity, pressure, temperature = (value_of(field, w, dimension) for field in FIELDS)
    rest = range(FIELDS[-1].components(dimension).stop, len(w) - len(further))
    named = {field.name: value_of(field, w, dimension) for field in further}
    return Unknowns(velocity, pressure, temperature, tuple(w[index] for index in rest), named)


def seen_from(motion: Expr, w: Unknowns) -> Unknowns:
    """Return ẇ, for an observer who moves rigidly past a pattern that stands still."""
    u, _, *scalars = w.each
    turning = ufl.dot(ufl.grad(u), motion) - ufl.dot(ufl.grad(motion), u)
    return w.holding([turning, ufl.as_ufl(0.0), *(ufl.dot(motion, ufl.grad(f)) for f in scalars)])


@dataclass(frozen=True)
class Layer:
    """Where a point is in the layer, whose depth is 1. For `linear`, see `linear_profile`."""

    up: Expr
    height: Expr
    linear: Expr

    @property
    def depth(self) -> Expr:
        """The depth, which is 0 at the top and 1 at the bottom."""
        return 1 - self.height


def linear_profile(height: Any, inner: Any, dimension: int, ln: Callable[[Any], Any]) -> Any:
    """Return the solution of ∇²T = 0 that is 1 at the bottom and 0 on top, in UFL or NumPy."""
    if inner is None:
        return 1 - height
    if dimension == 2:
        return ln((inner + height) / (inner + 1)) / ln(inner / (inner + 1))
    return inner * (1 - height) / (inner + height)


def layer(x: Expr, inner: Expr | None) -> Layer:
    """Return the layer at x.

    Gravity is toward the origin if there is an inner radius, and down the last axis if not.
    """
    (dimension,) = x.ufl_shape
    if inner is None:
        up, height = ufl.unit_vector(dimension - 1, dimension), x[dimension - 1]
    else:
        radius = ufl.sqrt(ufl.dot(x, x))
        up, height = x / radius, radius - inner
    return Layer(up, height, linear_profile(height, inner, dimension, ufl.ln))
