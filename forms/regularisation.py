"""Keeps the derivative of an expression finite where the base of a root or a power is zero."""

import ufl
from ufl.classes import Power, ScalarValue, Sqrt
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

# Added to each such base. It is far below rounding error, and no power of it overflows.
_FLOOR = 1e-30


class _Floors(MultiFunction):  # type: ignore[misc]
    expr = MultiFunction.reuse_if_untouched

    def sqrt(self, _: Sqrt, base: Expr) -> Expr:
        return ufl.sqrt(base + _FLOOR)

    def power(self, _: Power, base: Expr, exponent: Expr) -> Expr:
        is_whole = isinstance(exponent, ScalarValue) and float(exponent).is_integer()
        return (base if is_whole else base + _FLOOR) ** exponent


def differentiable(expression: Expr) -> Expr:
    """Return the expression in a form that Newton's method can linearise about a layer at rest.

    The drag |u| u has the derivative zero there, which UFL would find as 0/0.
    """
    return map_expr_dag(_Floors(), expression)
