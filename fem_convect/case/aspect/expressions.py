"""ASPECT's function expressions, which are muParser's, as formulas. Nothing is run as code."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import lark

from fem_convect.case.aspect import algebra
from fem_convect.case.aspect.algebra import Term, Value, call, compared, cos, sin, sqrt, where
from fem_convect.case.aspect.sections import Section, nearest

_EXPRESSION = r"""
    ?choice: any | any "?" choice ":" choice
    ?any: all | any OR all
    ?all: comparison | all AND comparison
    ?comparison: sum | comparison RELATION sum
    ?sum: product | sum SIGN product -> operation
    ?product: signed | product FACTOR signed -> operation
    ?signed: power | SIGN signed
    ?power: atom | atom POWER signed -> operation
    ?atom: NUMBER -> number
         | NAME -> variable
         | NAME "(" (choice ("," choice)*)? ")" -> function
         | "(" choice ")"
    OR: "||" | "|"
    AND: "&&" | "&"
    RELATION: "<=" | ">=" | "==" | "!=" | "<" | ">"
    SIGN: "+" | "-"
    FACTOR: "*" | "/"
    POWER: "^"
    NUMBER: /([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?/
    NAME: /[A-Za-z_][A-Za-z_0-9]*/
    %ignore " "
"""
_KEY, _LONGEST = "Function expression", 20_000
# So much above a whole number, rounding cannot put it below itself.
_HAIR = 1e-9
_PI = {"pi": math.pi, "Pi": math.pi}
_AS_OURS = "sin cos tan sinh cosh tanh exp log sqrt abs erf"


def _is_not_zero(value: Value) -> Value:
    return value if algebra.is_truth(value) else compared(value, "!=", 0.0)


def _rounds_to_true(value: Value) -> Value:
    return value if algebra.is_truth(value) else compared(call("abs", value), ">=", 0.5)


def _sign(value: Value) -> Value:
    return compared(value, ">", 0.0) - compared(value, "<", 0.0)


def _floor(value: Value) -> Value:
    """Return the whole number below, by a saw-tooth wave, since formulas have no such function."""
    if not isinstance(value, Term):
        return value // 1
    angle = 2 * math.pi * (raised := value + _HAIR) - math.pi
    return raised - 0.5 - call("atan2", sin(angle), cos(angle)) / (2 * math.pi)


#: Each function with its number of arguments, or with None if it takes one or more.
_FUNCTIONS: dict[str, tuple[int | None, Callable[..., Value]]] = {
    **{name: (1, functools.partial(call, name)) for name in _AS_OURS.split()},
    "erfc": (1, algebra.erfc),
    "asin": (1, lambda a: call("atan2", a, sqrt(1 - a * a))),
    "acos": (1, lambda a: call("atan2", sqrt(1 - a * a), a)),
    "atan": (1, lambda a: call("atan2", a, 1.0)),
    "asinh": (1, lambda a: _sign(a) * call("log", call("abs", a) + sqrt(a * a + 1))),
    "acosh": (1, lambda a: call("log", a + sqrt(a * a - 1))),
    "atanh": (1, lambda a: (call("log", 1 + a) - call("log", 1 - a)) / 2),
    "floor": (1, _floor),
    "ceil": (1, lambda a: -_floor(-a)),
    "if": (3, lambda truth, a, b: where(_rounds_to_true(truth), a, b)),
    "atan2": (2, functools.partial(call, "atan2")),
    "pow": (2, functools.partial(algebra.operation, "^")),
    "cot": (1, lambda a: algebra.operation("/", 1.0, call("tan", a))),
    "sec": (1, lambda a: algebra.operation("/", 1.0, cos(a))),
    "csc": (1, lambda a: algebra.operation("/", 1.0, sin(a))),
    "ln": (1, functools.partial(call, "log")),
    "log2": (1, lambda a: call("log", a) / math.log(2)),
    "log10": (1, lambda a: call("log", a) / math.log(10)),
    "sign": (1, _sign),
    "rint": (1, lambda a: _floor(a + 0.5)),
    "int": (1, lambda a: _sign(a) * _floor(call("abs", a) + 0.5)),
    "min": (None, lambda *values: functools.reduce(functools.partial(call, "min"), values)),
    "max": (None, lambda *values: functools.reduce(functools.partial(call, "max"), values)),
    "sum": (None, lambda *values: algebra.total(values)),
    "avg": (None, lambda *values: algebra.total(values) / len(values)),
}

#: Takes a seed, and returns a field of random numbers between 0 and 1.
type Noise = Callable[[float], Value]


@functools.cache
def _parser() -> lark.Lark:
    return lark.Lark(_EXPRESSION, start="choice", parser="lalr")


@lark.v_args(inline=True)
class _Formula(lark.visitors.Transformer_NonRecursive[Any, Any]):
    """Turns the tree of an expression into a formula. Each method stands for a rule."""

    def __init__(self, names: Mapping[str, Value], noise: Noise | None) -> None:
        super().__init__()
        self._names, self._noise = names, noise

    def choice(self, truth: Value, a: Value, b: Value) -> Value:
        return where(_is_not_zero(truth), a, b)

    def any(self, a: Value, sign: str, b: Value) -> Value:
        return algebra.either(*map(_is_not_zero if sign == "||" else _rounds_to_true, (a, b)))

    def all(self, a: Value, sign: str, b: Value) -> Value:
        return algebra.both(*map(_is_not_zero if sign == "&&" else _rounds_to_true, (a, b)))

    def comparison(self, a: Value, sign: str, b: Value) -> Value:
        return compared(a, str(sign), b)

    def operation(self, a: Value, sign: str, b: Value) -> Value:
        return algebra.operation(str(sign), a, b)

    def signed(self, sign: str, a: Value) -> Value:
        return -a if sign == "-" else a

    def number(self, text: str) -> Value:
        return float(text)

    def variable(self, name: str) -> Value:
        if name not in self._names:
            hint = nearest(name, self._names, 0.6)
            raise ValueError(f'"{name[:40]}" is no variable and no constant.{hint}')
        return self._names[name]

    def function(self, name: str, *arguments: Value) -> Value:
        if self._noise and (name, len(arguments)) in (("rand", 0), ("rand_seed", 1)):
            return self._noise(sum(each for each in arguments if isinstance(each, float)))
        if name not in _FUNCTIONS:
            raise ValueError(f'"{name[:40]}" is no function.{nearest(name, _FUNCTIONS, 0.6)}')
        count, function = _FUNCTIONS[name]
        if len(arguments) != (count or max(1, len(arguments))):
            raise ValueError(f"{name} takes {count or 'one or more'} argument(s).")
        return function(*arguments)


def translated(text: str, names: Mapping[str, Value], noise: Noise | None = None) -> Value:
    """Return one expression as a formula, given what its names stand for. Raises ValueError."""
    if len(text) > _LONGEST:
        raise ValueError(f"it has more than {_LONGEST} characters.")
    try:
        value: Value = _Formula(names, noise).transform(_parser().parse(text))
    except lark.UnexpectedInput as error:
        is_short = isinstance(error, lark.UnexpectedToken) and error.token.type == "$END"
        rest = text[error.pos_in_stream or 0 :][:30]
        raise ValueError("it ends too soon." if is_short else f"it fails at {rest!r}.") from None
    except lark.exceptions.VisitError as error:
        raise error.orig_exc from None
    algebra.written(value)  # which refuses a number that is not finite
    return value


def function_in(
    section: Section,
    coordinates: Sequence[Value],
    time: Value,
    count: int = 1,
    *,
    noise: Noise | None = None,
    default: str = "",
    variables: str = "",
) -> list[Value]:
    """Return the components of the function that a section describes.

    Its variables stand for the coordinates and then for time, in that order, whatever their names.
    """
    listed = section.items("Variable names", variables or ",".join("xyz"[: len(coordinates)] + "t"))
    if len(listed) - len(coordinates) not in (0, 1):
        problem = f"must have {len(coordinates)} names, or one more for time."
        raise section.error("Variable names", problem)
    names: dict[str, Value] = {}
    for each in section.items("Function constants"):
        name, _, number = each.partition("=")
        names[name.strip()] = section.as_number("Function constants", number)
    names |= _PI | dict(zip(listed, [*coordinates, time], strict=False))
    texts = section.text(_KEY, default or ";".join("0" * count)).removesuffix(";").split(";")
    if len(texts) != count:
        raise section.error(_KEY, f"has {len(texts)} part(s) between `;`, but needs {count}.")
    try:
        return [translated(text.strip(), names, noise) for text in texts]
    except ValueError as error:
        problem = str(error) + "." * (not str(error).endswith((".", "?")))
        raise section.error(_KEY, f"cannot be read: {problem}") from None
