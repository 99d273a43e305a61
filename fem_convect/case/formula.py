"""Formulas in case files. They are parsed into a tree and walked; nothing is run as code."""

import ast
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fem_convect.case.files import suggestion

VARIABLES = ("x", "y", "z", "r", "theta", "height", "depth", "conductive")
_CONSTANTS = {"pi": math.pi, "e": math.e}
FUNCTIONS: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: getattr(np, name) for name in ("exp", "log", "sqrt", "abs")},
    "erf": np.frompyfunc(math.erf, 1, 1),
    "min": np.minimum,
    "max": np.maximum,
    "atan2": np.arctan2,
}
_OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}


def evaluate(formula: str, variables: Mapping[str, Any]) -> Any:
    """The formula's value. Raises ValueError for anything but arithmetic on known names."""
    try:
        tree = ast.parse(" ".join(formula.replace("^", "**").split()), mode="eval")
        with np.errstate(all="ignore"):
            return _value(tree.body, {**_CONSTANTS, **variables})
    except SyntaxError:
        raise ValueError("it is not a complete formula.") from None
    except (RecursionError, MemoryError, OverflowError):
        raise ValueError("it is too deeply nested, or a number in it is too large.") from None


def _value(node: ast.expr, names: Mapping[str, Any]) -> Any:
    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            return float(number)
        case ast.Name(id=name) if name in names:
            return names[name]
        case ast.Name(id=name):
            hint = suggestion(name, names) or f" Known names: {', '.join(names)}."
            raise ValueError(f'"{name}" is unknown.{hint}')
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_value(left, names), _value(right, names))
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_value(operand, names))
        case ast.Call(ast.Name(id=name), arguments, []) if name in FUNCTIONS:
            function = FUNCTIONS[name]
            if len(arguments) != function.nin:
                raise ValueError(f"{name} takes {function.nin} argument(s).")
            return np.asarray(function(*(_value(a, names) for a in arguments)), dtype=float)
        case ast.Tuple():
            raise ValueError("write numbers with a decimal point and no commas.")
    raise ValueError(
        f"{ast.unparse(node)[:40]!r} is not allowed. Use + - * / ^ and {', '.join(FUNCTIONS)}."
    )
