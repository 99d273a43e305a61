"""What the functions and the operators of a formula are in UFL."""

from collections.abc import Callable, Mapping
from typing import Any

import ufl
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from fem_convect.case import formula


def _slope(function: Callable[[Expr], Expr], at: Expr) -> Expr:
    return ufl.diff(ufl.as_ufl(function(variable := ufl.variable(at))), variable)


def _compared(condition: Any) -> Any:
    return lambda a, b: ufl.conditional(condition(a, b), 1.0, 0.0)


def _data(data: formula.DataFunction, *place: Any) -> Expr:
    """Return data at a point whose coordinates are numbers. On a mesh, see `held_data`."""
    return ufl.as_ufl(float(data(*(ufl.as_ufl(each)(()) for each in place))))


def held_data(looked_up: Mapping[str, Expr]) -> dict[str, Expr]:
    """Return the values of each function of data that the cells hold: see model/lookups.py."""
    return {
        name: ufl.max_value(looked_up[low], ufl.min_value(value, looked_up[f"{name}_high"]))
        for name, value in looked_up.items()
        if (low := f"{name}_low") in looked_up
    }


UFL: formula.Library = {
    **{
        name: getattr(ufl, name)
        for name in ["sin", "cos", "tan", "sinh", "cosh", "sqrt", "erf", "atan2"]
    },
    "exp": lambda a: ufl.exp(ufl.min_value(a, formula.LARGEST_EXPONENT)),
    # UFL makes a cycle of abs(abs(x)).
    "abs": lambda a: a if isinstance(a, ufl.classes.Abs) else abs(a),
    # UFL's slope of tanh overflows far from zero.
    "tanh": lambda a: ufl.tanh(ufl.max_value(-20.0, ufl.min_value(a, 20.0))),
    **{"log": ufl.ln, "min": ufl.min_value, "max": ufl.max_value},
    **{"+": lambda a, b: a + b, "-": lambda a, b: a - b, "*": lambda a, b: a * b},
    **{"/": lambda a, b: a / b, "^": lambda a, b: ufl.as_ufl(a) ** b},
    **{"<": _compared(ufl.lt), "<=": _compared(ufl.le)},
    **{">": _compared(ufl.gt), ">=": _compared(ufl.ge)},
    "where": lambda condition, a, b: ufl.conditional(ufl.ne(condition, 0), a, b),
    "slope": _slope,
    "data": _data,
}


def blurred(temperature: Expr, width: Expr) -> formula.Library:
    """Return the library in which a comparison of this temperature is a step of that half-width.

    The step is symmetric, so it keeps the integral over temperature of whatever it multiplies.
    """

    def compared(name: str, sign: int) -> Any:
        def step(a: Any, b: Any) -> Expr:
            excess = sign * ufl.as_ufl(a - b)
            slope = expand_derivatives(ufl.diff(excess, temperature)) if excess.ufl_operands else 0
            if slope == 0:
                return UFL[name](a, b)
            part = excess / (width * ufl.sqrt(slope**2))
            part = ufl.max_value(-1.0, ufl.min_value(part, 1.0))
            return (2 + 3 * part - part**3) / 4

        return step

    signs = {"<": -1, "<=": -1, ">": 1, ">=": 1}
    steps = {name: compared(name, sign) for name, sign in signs.items()}
    return {**UFL, **steps, "where": lambda share, a, b: share * a + (1 - share) * b}
