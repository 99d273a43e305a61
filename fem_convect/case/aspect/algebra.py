"""Arithmetic on formulas in SI, which builds their text and leaves out whatever is constant."""

import functools
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import formula

# How tightly each kind of operation binds.
_CHOICE, _OR, _AND, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(9)
_LEVELS = {"+": _SUM, "-": _SUM, "*": _PRODUCT, "/": _PRODUCT, "^": _POWER}
# Far more characters than a setting may have. It stops a formula that doubles with each function.
_LONGEST = 100_000

type Value = float | Term


@dataclass(frozen=True)
class Term:
    """The text of a formula that varies, and how tightly its last operation binds."""

    text: str
    level: int = _ATOM
    __array_ufunc__ = None  # so that NumPy's numbers leave the arithmetic to this class

    def __post_init__(self) -> None:
        if len(self.text) > _LONGEST:
            raise ValueError(f"it comes to a formula of more than {_LONGEST} characters")

    def __add__(self, other: Value) -> Value:
        return operation("+", self, other)

    def __radd__(self, other: Value) -> Value:
        return operation("+", other, self)

    def __sub__(self, other: Value) -> Value:
        return operation("-", self, other)

    def __rsub__(self, other: Value) -> Value:
        return operation("-", other, self)

    def __mul__(self, other: Value) -> Value:
        return operation("*", self, other)

    def __rmul__(self, other: Value) -> Value:
        return operation("*", other, self)

    def __truediv__(self, other: Value) -> Value:
        return operation("/", self, other)

    def __rtruediv__(self, other: Value) -> Value:
        return operation("/", other, self)

    def __pow__(self, other: Value) -> Value:
        return operation("^", self, other)

    def __rpow__(self, other: Value) -> Value:
        return operation("^", other, self)

    def __neg__(self) -> Value:
        return Term(f"-{_within(self, _POWER)}", _SIGN)


DEPTH, TIME, TEMPERATURE = Term("depth_si"), Term("time_si"), Term("T_si")
PRESSURE = Term("pressure_si")
#: The second invariant of the strain rate, which is what ASPECT's laws take.
STRAIN_RATE = Term("strain_rate_si / sqrt(2)", _PRODUCT)


def written(value: Value) -> str:
    """Return the text of a formula, or of a number as a person would write it."""
    if isinstance(value, Term):
        return value.text
    if not math.isfinite(value):
        raise ValueError("a part of it has no finite value")
    plain, short = f"{value + 0.0:.12g}", np.format_float_scientific(value, 11, trim="-")
    plain, short = (re.sub(r"\.?e\+?(-?)0*(?=\d)", r"e\1", each) for each in (plain, short))
    return short if len(short) + 1 < len(plain) else plain


def rounded(value: float) -> float:
    """Return a number without the last digits, which arithmetic has spoilt."""
    return float(written(value))


def with_unit(value: Value, unit: str) -> str:
    """Return a setting's value in a unit."""
    return f"({value.text}) {unit}" if isinstance(value, Term) else f"{written(value)} {unit}"


def plain(value: Value) -> float | str:
    """Return the value of a setting that has no unit."""
    return value.text if isinstance(value, Term) else rounded(value)


def _within(value: Value, level: int) -> str:
    own = value.level if isinstance(value, Term) else _SIGN if value < 0 else _ATOM
    text = "pi" if value == math.pi else written(value)
    return text if own >= level else f"({text})"


def _folded(name: str, values: Iterable[Value]) -> float:
    with np.errstate(all="ignore"):
        return float(formula.NUMPY[name](*values))


def operation(sign: str, a: Value, b: Value) -> Value:
    """Return a sum, a difference, a product, a quotient or a power."""
    if not isinstance(a, Term) and not isinstance(b, Term):
        return _folded(sign, (a, b))
    if (sign in "+-" and b == 0) or (sign in "*/^" and b == 1):
        return a
    if (sign == "+" and a == 0) or (sign == "*" and a == 1):
        return b
    if (sign in "*/" and a == 0) or (sign == "*" and b == 0) or (sign == "-" and a == b):
        return 0.0
    if sign == "^" and (b == 0 or a == 1):
        return 1.0
    if (sign == "-" and a == 0) or (sign == "*" and a == -1):
        return -b
    if sign in "+-" and not isinstance(b, Term) and b < 0:
        sign, b = "+-"[sign == "+"], -b
    elif sign in "+-" and isinstance(b, Term) and b.text[0] == "-" and b.level >= _PRODUCT:
        sign, b = "+-"[sign == "+"], Term(b.text[1:], _PRODUCT)
    level = _LEVELS[sign]
    if sign == "^":
        return Term(f"{_within(a, _ATOM)}^{_within(b, _ATOM)}", level)
    return Term(f"{_within(a, level)} {sign} {_within(b, level + (sign in '-/'))}", level)


def call(name: str, *arguments: Value) -> Value:
    """Return one of the functions that a formula may use."""
    if not any(isinstance(each, Term) for each in arguments):
        return _folded(name, arguments)
    return Term(f"{name}({', '.join(map(written, arguments))})")


exp, sqrt, sin, cos = (functools.partial(call, name) for name in ("exp", "sqrt", "sin", "cos"))


def erfc(value: Value) -> Value:
    """Return the complementary error function."""
    return 1 - call("erf", value)


def clipped(value: Value, least: Value, most: Value) -> Value:
    """Return a value that is cut off at two bounds."""
    return least if least == most else call("min", call("max", value, least), most)


def total(values: Iterable[Value]) -> Value:
    """Return a sum."""
    found: Value = 0.0
    for each in values:
        found = found + each
    return found


def leading_factor(value: Value) -> tuple[float, str] | None:
    """Return the number that a product begins with, and the text of the rest."""
    is_product = isinstance(value, Term) and value.level == _PRODUCT
    found = re.fullmatch(r"(\d[\d.]*(?:e-?\d+)?) \* (.*)", written(value)) if is_product else None
    return (float(found[1]), found[2]) if found else None


def is_truth(value: Value) -> bool:
    """Return whether a formula varies, and is only ever 0 or 1."""
    return isinstance(value, Term) and value.level in (_OR, _AND, _COMPARISON)


def compared(a: Value, sign: str, b: Value) -> Value:
    """Return 1 where a comparison holds, and 0 elsewhere."""
    if sign == "==":
        return both(compared(a, "<=", b), compared(a, ">=", b))
    if sign == "!=":
        return either(compared(a, "<", b), compared(a, ">", b))
    if not isinstance(a, Term) and not isinstance(b, Term):
        return _folded(sign, (a, b))
    return Term(f"{_within(a, _SUM)} {sign} {_within(b, _SUM)}", _COMPARISON)


def both(a: Value, b: Value) -> Value:
    """Return 1 where two truths hold."""
    if not isinstance(a, Term) or not isinstance(b, Term):
        return a * b
    return Term(f"{_within(a, _AND)} and {_within(b, _AND)}", _AND)


def either(a: Value, b: Value) -> Value:
    """Return 1 where at least one of two truths holds."""
    if not isinstance(a, Term):
        return a or b
    if not isinstance(b, Term):
        return b or a
    return Term(f"{_within(a, _OR)} or {_within(b, _OR)}", _OR)


def where(truth: Value, a: Value, b: Value) -> Value:
    """Return `a` where a truth holds, and `b` elsewhere. The one not taken need have no value."""
    if not isinstance(truth, Term) or a == b:
        return a if truth else b
    if isinstance(a, Term) or isinstance(b, Term):
        return Term(f"{_within(a, _OR)} if {_within(truth, _OR)} else {written(b)}", _CHOICE)
    return b + (a - b) * truth


def names_in(*values: Value) -> set[str]:
    """Return the names that some formulas use."""
    texts = (each.text for each in values if isinstance(each, Term))
    return {name for text in texts for name in formula.NAME.findall(text)}


def sampled(value: Value, variables: Mapping[str, Any]) -> Floats:
    """Return a formula's values at some points, of which the variables hold at least the depths."""
    found = formula.evaluate(value.text, variables) if isinstance(value, Term) else value
    return np.full(np.shape(variables[DEPTH.text]), found, dtype=float)
