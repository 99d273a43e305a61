"""Formulas in case files. They are parsed into a tree and walked; nothing is run as code."""

import ast
import functools
import itertools
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from fem_convect.case.files import suggestion

#: The names of where a point is in the layer, and of where it is at all.
LEVEL = ("height", "depth")
PLACE = ("x", "y", "z", "r", "theta", *LEVEL)
#: Here exp stops rising, so that a switch such as (time > a) * exp((a - time) / w) is never 0 × ∞.
LARGEST_EXPONENT = 300.0
_CONSTANTS = {"pi": math.pi, "e": math.e}
_FUNCTIONS: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: getattr(np, name) for name in ("exp", "log", "sqrt", "abs")},
    "erf": np.frompyfunc(math.erf, 1, 1),
    "min": np.minimum,
    "max": np.maximum,
    "atan2": np.arctan2,
}
_OPERATORS: dict[type, tuple[str, Any]] = {
    ast.Add: ("+", np.add),
    ast.Sub: ("-", np.subtract),
    ast.Mult: ("*", np.multiply),
    ast.Div: ("/", np.divide),
    ast.Pow: ("^", np.power),
    ast.Lt: ("<", np.less),
    ast.LtE: ("<=", np.less_equal),
    ast.Gt: (">", np.greater),
    ast.GtE: (">=", np.greater_equal),
}

#: What each function and operator does, by name. A comparison gives 1 or 0.
type Library = Mapping[str, Any]


def _real(function: Any) -> Any:
    return lambda *values: np.asarray(function(*values), dtype=float)


_EXACT = {name: _real(f) for name, f in [*_FUNCTIONS.items(), *_OPERATORS.values()]}
NUMPY: Library = _EXACT | {"exp": lambda a: _EXACT["exp"](np.minimum(a, LARGEST_EXPONENT))}


@functools.lru_cache(maxsize=64)
def _tree(formula: str) -> ast.expr:
    return ast.parse(" ".join(formula.replace("^", "**").split()), mode="eval").body


def evaluate(formula: str, variables: Mapping[str, Any], library: Library = NUMPY) -> Any:
    """The formula's value. Raises ValueError for anything but arithmetic on known names."""
    try:
        with np.errstate(all="ignore"):
            return _value(_tree(formula), {**_CONSTANTS, **variables}, library)
    except SyntaxError:
        raise ValueError("it is not a complete formula.") from None
    except (RecursionError, MemoryError, OverflowError):
        raise ValueError("it is too deeply nested, or a number in it is too large.") from None


def uses(given: object, *names: str) -> bool:
    """Whether a setting is a formula with one of these names. It must be one that can be read."""
    return isinstance(given, str) and _has(_tree(given), names)


def compares(given: object, *names: str) -> bool:
    """Whether a setting is a formula with a comparison: of one of these names, if any are given."""
    nodes = ast.walk(_tree(given)) if isinstance(given, str) else ()
    return any(isinstance(node, ast.Compare) and (not names or _has(node, names)) for node in nodes)


def fixed_comparisons(formula: str, numbers: Mapping[str, float]) -> list[str]:
    """Those of its comparisons that depend on place alone, once these numbers are put in."""
    text = re.sub(r"\b\w+", lambda m: f"({numbers[m[0]]})" if m[0] in numbers else m[0], formula)
    return [
        ast.unparse(node)
        for node in ast.walk(_tree(text))
        if isinstance(node, ast.Compare)
        and all(is_taken(each.id) for each in ast.walk(node) if isinstance(each, ast.Name))
    ]


def is_taken(name: str) -> bool:
    """Whether every formula knows a name."""
    return name in (*PLACE, *_CONSTANTS, *_FUNCTIONS)


def _has(tree: ast.AST, names: tuple[str, ...]) -> bool:
    return any(isinstance(node, ast.Name) and node.id in names for node in ast.walk(tree))


def _value(node: ast.expr, names: Mapping[str, Any], library: Library) -> Any:
    def of(child: ast.expr) -> Any:
        return _value(child, names, library)

    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            return float(number)
        case ast.Name(id=name) if name in names:
            return names[name]
        case ast.Name(id=name):
            hint = suggestion(name, names) or f" Known names: {', '.join(names)}."
            raise ValueError(f'"{name}" is unknown.{hint}')
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return library[_OPERATORS[type(op)][0]](of(left), of(right))
        case ast.UnaryOp(ast.USub(), operand):
            return -of(operand)
        case ast.UnaryOp(ast.UAdd(), operand):
            return of(operand)
        case ast.Compare(left, ops, others) if all(type(op) in _OPERATORS for op in ops):
            pairs = zip(ops, itertools.pairwise(map(of, [left, *others])), strict=True)
            return math.prod(library[_OPERATORS[type(op)][0]](*pair) for op, pair in pairs)
        case ast.Call(ast.Name(id=name), arguments, []) if name in _FUNCTIONS:
            if len(arguments) != (count := _FUNCTIONS[name].nin):
                raise ValueError(f"{name} takes {count} argument(s).")
            return library[name](*map(of, arguments))
        case ast.Tuple():
            raise ValueError("write numbers with a decimal point and no commas.")
    raise ValueError(
        f"{ast.unparse(node)[:40]!r} is not allowed. Use + - * / ^ < > and {', '.join(_FUNCTIONS)}."
    )
