"""Formulas in case files. They are parsed into a tree and walked; nothing is run as code."""

import ast
import contextlib
import contextvars
import functools
import itertools
import math
import re
import warnings
import weakref
from collections.abc import Iterator, Mapping
from typing import Any, Protocol, cast

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case.files import suggestion

#: The names of where a point is in the layer, and of where it is at all.
LEVEL = ("height", "depth")
PLACE = ("x", "y", "z", "r", "theta", *LEVEL)
PLACE_AND_TIME = (*PLACE, "time")
#: Here exp stops rising, so that a switch such as (time > a) * exp((a - time) / w) is never 0 × ∞.
LARGEST_EXPONENT = 300.0
#: The most operations within one another. UFL's derivatives recurse through them all.
MAX_DEPTH = 40
# The terms of a sum or a product that are still taken one by one, in the order written.
_LONGEST_CHAIN = 16
_CHAINS = ((ast.Add, ast.Sub), (ast.Mult, ast.Div))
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

#: A name in the text of a formula. The exponent of a number, as in 1.e3, is none.
NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")

#: What each function and operator does, by name. A comparison gives 1 or 0. The entry "data" is
#: given a `DataFunction`, and then its arguments.
type Library = Mapping[str, Any]


class DataFunction(Protocol):
    """The values of a file of [data], as a function of some variables of place and time."""

    #: What the user calls it, what a formula does, and its arguments there.
    name: str
    function: str
    variables: tuple[str, ...]

    def __call__(self, *values: Any) -> Floats:
        """Return its values where its variables have these."""

    def knots(self, variable: str) -> Floats:
        """Return the values of a variable between which it is smooth."""

    def flaw(self, *values: Any) -> str:
        """Return why the file has no value at some of these points, or nothing."""


#: The data of every case that is still held, by `function`, which begins with the prefix.
DATA: weakref.WeakValueDictionary[str, DataFunction] = weakref.WeakValueDictionary()
DATA_PREFIX = "_data_"
TAKES_TYPICAL = contextvars.ContextVar("takes_typical", default=False)
_DATA_CALL = re.compile(rf"\b({DATA_PREFIX}(\w+)_[0-9a-f]+)\([^()]*\)")


def _real(function: Any) -> Any:
    return lambda *values: np.asarray(function(*values), dtype=float)


_EXACT = {name: _real(f) for name, f in [*_FUNCTIONS.items(), *_OPERATORS.values()]}
_EXACT["where"] = _real(np.where)  # which a formula writes as `a if condition else b`
NUMPY: Library = _EXACT | {"exp": lambda a: _EXACT["exp"](np.minimum(a, LARGEST_EXPONENT))}
NUMPY = {**NUMPY, "data": lambda data, *values: data(*values)}


class Filled(str):
    """A formula with the values of its parameters and its scales put in.

    `symbolic` still has their names.
    """

    symbolic: str


def filled(given: Any, numbers: Mapping[str, float]) -> Any:
    """Put named numbers into a formula. One with no variable left becomes a number."""
    if not isinstance(given, str) or not numbers.keys() & NAME.findall(given):
        return given
    given, names = (each.replace("\N{MINUS SIGN}", "-") for each in (given, symbolic(given)))
    text = Filled(NAME.sub(lambda m: f"({numbers[m[0]]!r})" if m[0] in numbers else m[0], given))
    text.symbolic = names
    return text if (number := constant(str(text))) is None else number


def symbolic[T](given: T) -> T:
    """Return a formula with the names of its parameters in it, and any other setting as it is."""
    return cast(T, given.symbolic) if isinstance(given, Filled) else given


def with_data(text: str, known: Mapping[str, DataFunction], is_initial: bool = False) -> str:
    """Return a formula with a call in place of each name of data. An initial one is at time 0."""

    def call(name: re.Match[str]) -> str:
        if (data := known.get(name[0])) is None:
            return name[0]
        variables = ("0" if is_initial and each == "time" else each for each in data.variables)
        return f"{data.function}({', '.join(variables)})"

    return NAME.sub(call, text)


@contextlib.contextmanager
def typical_data() -> Iterator[None]:
    """For a while, let data that have not been read take a typical value.

    The checks of a result's settings then need none of its files.
    """
    token = TAKES_TYPICAL.set(True)
    try:
        yield
    finally:
        TAKES_TYPICAL.reset(token)


def as_written(text: str) -> str:
    """Return a text with the user's name of some data in place of each call of them."""
    return _DATA_CALL.sub(r"\2", text)


def data_in(given: object) -> list[str]:
    """Return the functions of data that a setting calls."""
    return [call[1] for call in _DATA_CALL.finditer(given)] if isinstance(given, str) else []


@functools.lru_cache(maxsize=64)
def _tree(formula: str) -> ast.expr:
    with warnings.catch_warnings(action="ignore"):  # Python's own, on text such as "1in"
        tree = ast.parse(" ".join(formula.replace("^", "**").split()), mode="eval")
    nodes: list[ast.AST] = [tree]
    while nodes:
        if isinstance(node := nodes.pop(), ast.BinOp):
            _balance(node)
        nodes += ast.iter_child_nodes(node)
    return tree.body


def _balance(node: ast.BinOp) -> None:
    """Regroup a long sum or product in pairs, since UFL recurses down each term of a chain."""
    if not (pair := next((each for each in _CHAINS if isinstance(node.op, each)), None)):
        return
    terms, rest = list[tuple[bool, ast.expr]](), cast(ast.expr, node)
    while isinstance(rest, ast.BinOp) and isinstance(rest.op, pair):
        terms.append((isinstance(rest.op, pair[1]), rest.right))
        rest = rest.left
    if len(terms) < _LONGEST_CHAIN:
        return
    terms = [(False, rest), *terms[::-1]]  # each with whether it is taken away, or divided by
    while len(terms) > 2:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        joined = [(i, cast(ast.expr, ast.BinOp(a, pair[i != j](), b))) for (i, a), (j, b) in pairs]
        terms = joined + terms[2 * len(joined) :]
    node.left, node.op, node.right = terms[0][1], pair[terms[1][0]](), terms[1][1]


def is_complete(text: str) -> bool:
    """Return whether a text has the grammar of a formula, whatever its names."""
    try:
        return not isinstance(_tree(text), ast.Tuple)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return False


def constant(formula: str, numbers: Mapping[str, float] | None = None) -> float | None:
    """Return the value of a formula that has no flaw, and no variables but these numbers."""
    try:
        check_limits(formula, numbers or {})
        return float(evaluate(formula, numbers or {}))
    except ValueError:
        return None


def check_limits(formula: str, numbers: Mapping[str, float]) -> None:
    """Raise ValueError if a formula is nested too deeply, or a constant part has no value."""
    if not is_complete(formula):
        raise ValueError("it is not a complete formula.")
    nodes: list[tuple[ast.AST, int]] = [(_tree(formula), 0)]
    while nodes:
        node, depth = nodes.pop()
        if depth > MAX_DEPTH:
            raise ValueError(f"it is too deeply nested, beyond about {MAX_DEPTH} operations.")
        nodes += ((child, depth + _operations(node)) for child in ast.iter_child_nodes(node))
    unknown = dict.fromkeys(variables_of(formula), math.nan)
    if math.isinf(evaluate(formula, unknown | dict(numbers), _FOLDING)):
        raise ValueError("a number in it is too large.")


def _operations(node: ast.AST) -> int:
    """Return how many operations deep a node is in UFL, with its bounds or in its derivative."""
    match node:
        case ast.Compare(ops=ops):
            return 1 + len(ops)
        case ast.BoolOp(values=values):
            return len(values) - 1
        case ast.BinOp(op=ast.Pow()) | ast.IfExp():
            return 2
        case ast.Call(ast.Name(id=name)):
            return {"tanh": 3, "exp": 2}.get(name, 1)
    return int(isinstance(node, ast.BinOp | ast.UnaryOp))


def _folded(name: str, *values: float) -> float:
    """Return an operation on constants, as UFL would simplify it. NaN stands for what varies."""
    if (name == "/" and values[1] == 0) or (name == "^" and values[0] == 0 and not values[1] >= 0):
        raise ValueError("it divides by zero." if name == "/" else "it raises 0 to a power.")
    if any(map(math.isinf, values)) or (name == "exp" and values[0] > LARGEST_EXPONENT):
        raise ValueError("a number in it is too large.")
    if name in "*/" and 0 in values:
        return 0.0
    if any(map(math.isnan, values)):
        return math.nan
    if not math.isfinite(value := float(_EXACT[name](*values))):
        shown = [f"{each:g}" for each in values]
        part = f"{name}({', '.join(shown)})" if name.isalpha() else f" {name} ".join(shown)
        raise ValueError(f"a part of it comes to {part}, which has no finite value.")
    return value


_FOLDING: Library = {name: functools.partial(_folded, name) for name in _EXACT} | {
    "data": lambda *_: math.nan
}


def operands(formula: str) -> Iterator[tuple[ast.expr, ast.expr, bool]]:
    """Yield the pairs that are added, subtracted, compared or divided, and whether they are
    divided.
    """
    for node in ast.walk(_tree(formula)):
        match node:
            case ast.BinOp(left, ast.Add() | ast.Sub() | ast.Div(), right):
                yield left, right, isinstance(node.op, ast.Div)
            case ast.Compare(left, _, others):
                yield from ((a, b, False) for a, b in itertools.pairwise([left, *others]))
            case ast.Call(ast.Name(id="min" | "max"), [left, right]):
                yield left, right, False


def variables_of(formula: str) -> list[str]:
    """Return the names in a formula, but for its functions and constants."""
    names = (node.id for node in ast.walk(_tree(formula)) if isinstance(node, ast.Name))
    return [name for name in dict.fromkeys(names) if name in PLACE or not is_taken(name)]


def evaluate(formula: str, variables: Mapping[str, Any], library: Library = NUMPY) -> Any:
    """Return the formula's value. Raises ValueError for anything but arithmetic on known names."""
    try:
        with np.errstate(all="ignore"):
            return _value(_tree(formula), {**_CONSTANTS, **variables}, library)
    except SyntaxError as error:
        if "too many nested" in error.msg:
            raise ValueError("it is too deeply nested.") from None
        if re.search(r"[\d)]\s*(km|[MG]yr|[MG]Pa)\b", formula):
            raise ValueError("within a formula, multiply by a unit, as in 660 * km.") from None
        raise ValueError("it is not a complete formula.") from None
    except (RecursionError, MemoryError, OverflowError):
        raise ValueError("it is too deeply nested, or a number in it is too large.") from None


def uses(given: object, *names: str) -> bool:
    """Return whether a setting is a formula with one of these names.

    It must be one that can be read.
    """
    return isinstance(given, str) and _has(_tree(given), names)


def compares(given: object, *names: str) -> bool:
    """Return whether a setting is a formula with a comparison: of one of these names, if any
    are given.
    """
    nodes = ast.walk(_tree(given)) if isinstance(given, str) else ()
    return any(isinstance(node, ast.Compare) and (not names or _has(node, names)) for node in nodes)


def fixed_comparisons(formula: str, numbers: Mapping[str, float]) -> list[str]:
    """Return a formula's comparisons that depend on place alone, once these numbers are put in."""
    text = str(filled(formula, numbers))
    return [
        ast.unparse(node)
        for node in ast.walk(_tree(text))
        if isinstance(node, ast.Compare)
        and all(is_taken(each.id) for each in ast.walk(node) if isinstance(each, ast.Name))
    ]


def is_taken(name: str) -> bool:
    """Return whether every formula knows a name."""
    return name in (*PLACE, *_CONSTANTS, *_FUNCTIONS) or name.startswith(DATA_PREFIX)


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
            known = [each for each in names if not each.startswith(DATA_PREFIX)]
            hint = suggestion(name, known) or f" Known names: {', '.join(known)}."
            raise ValueError(f'"{name}" is unknown.{hint}')
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return library[_OPERATORS[type(op)][0]](of(left), of(right))
        case ast.UnaryOp(ast.USub(), operand):
            return -of(operand)
        case ast.UnaryOp(ast.UAdd(), operand):
            return of(operand)
        case ast.UnaryOp(ast.Not(), operand):
            return library["-"](1.0, of(operand))
        case ast.BoolOp(op, values):
            joined = library["*" if isinstance(op, ast.And) else "max"]
            return functools.reduce(joined, map(of, values))
        case ast.IfExp(condition, taken, otherwise):
            return library["where"](of(condition), of(taken), of(otherwise))
        case ast.Compare(left, ops, others) if all(type(op) in _OPERATORS for op in ops):
            pairs = zip(ops, itertools.pairwise(map(of, [left, *others])), strict=True)
            return math.prod(library[_OPERATORS[type(op)][0]](*pair) for op, pair in pairs)
        case ast.Call(ast.Name(id=name), arguments, []) if name in _FUNCTIONS:
            if len(arguments) != (count := _FUNCTIONS[name].nin):
                raise ValueError(f"{name} takes {count} argument(s).")
            return library[name](*map(of, arguments))
        case ast.Call(ast.Name(id=name), arguments, []) if name in DATA:
            for each in arguments:
                if isinstance(each, ast.Name) and each.id not in names:
                    raise ValueError(f"{DATA[name].name} varies with {each.id}, and this cannot.")
            # The forms hold the values of data at their points, under the function's own name.
            return (
                names[name] if name in names else library["data"](DATA[name], *map(of, arguments))
            )
        case ast.Tuple():
            raise ValueError("write numbers with a decimal point and no commas.")
    raise ValueError(
        f"{as_written(ast.unparse(node))[:40]!r} is not allowed. Use + - * / ^ < >, and, or, not, "
        f"if, else, {', '.join(_FUNCTIONS)}."
    )
