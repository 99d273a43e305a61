"""A user's term on no mesh, with a symbol for each variable, so that it can be questioned.

It gives the text by which two runs are told apart, the formulas in which jumps and pulses are
sought, and its values at any points in a made-up state.
"""

import functools
import hashlib
import re
import zlib
from collections.abc import Callable, Mapping
from typing import Any

import basix.ufl
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal

from fem_convect.arrays import Floats
from fem_convect.case import Case, formula, settings_of
from fem_convect.case.case import terms_of
from fem_convect.case.effective_settings import dimension_of
from fem_convect.case.initial_conditions import place_of
from fem_convect.case.state_variables import TYPICAL
from fem_convect.case.user_terms import UserTerm
from fem_convect.errors import CaseError
from fem_convect.material.variables import PARAMETER, called, completed, scale_numbers

_VECTORS = ("velocity", "up")
_SCALARS = ["height", "temperature", "pressure", "dynamic_pressure", "strain_rate", "viscosity"]
_SCALARS += ["density", "expansivity", "conductivity"]
# The characters of a formula that can be searched for thin layers and pulses in good time. Of a
# longer one, as a derivative can be, only functions and comparisons up to the second length are.
_LONGEST, _LONGEST_PART = 1500, 250
_INDEX = re.compile(r"\bi_(\{\d+\}|\d+)")
# Each operator's name in a formula, or else in NumPy or in SciPy's special functions.
_NAMES = {
    **{"Sum": "+", "Product": "*", "Division": "/", "Power": "^", "Ln": "log"},
    **{"LT": "<", "LE": "<=", "GT": ">", "GE": ">=", "EQ": "equal", "NE": "not_equal"},
    **{"MinValue": "min", "MaxValue": "max", "AndCondition": "*", "OrCondition": "max"},
    **{"NotCondition": "logical_not", "Conditional": "where"},
    **{"Asin": "arcsin", "Acos": "arccos", "Atan": "arctan"},
    **{"BesselJ": "jv", "BesselY": "yv", "BesselI": "iv", "BesselK": "kv"},
}

#: Gives the value of one component of a symbol, or of its derivative of some order.
type Leaf = Callable[[Expr, int, tuple[int, ...]], Any]


def _folded(scalar: Expr, leaf: Leaf, apply: Callable[..., Any]) -> Any:
    """Work out a scalar that has no free index. `apply` takes an operator's name and operands."""

    @functools.cache
    def value(node: Expr) -> Any:
        if isinstance(node, classes.ScalarValue | classes.Zero):
            return float(node)
        if isinstance(node, classes.Conj | classes.Real | classes.Variable):
            return value(node.ufl_operands[0])
        if isinstance(node, classes.Terminal):
            return leaf(node, 0, ())
        if isinstance(node, classes.Indexed):
            (symbol, component), order = node.ufl_operands, 0
            while isinstance(symbol, classes.Grad):
                symbol, order = symbol.ufl_operands[0], order + 1
            return leaf(symbol, order, tuple(map(int, component)))
        name = type(node).__name__
        return apply(_NAMES.get(name, name.lower()), *map(value, node.ufl_operands))

    return value(scalar)


def _computed(name: str, *operands: Any) -> Any:
    if name in formula.NUMPY:
        return formula.NUMPY[name](*operands)
    from scipy import special

    return np.asarray((getattr(np, name, None) or getattr(special, name))(*operands), dtype=float)


def _written(name: str, *operands: Any) -> str:
    """Write an operation in a formula. For a function that formulas lack, a sine keeps its pace."""
    first, last = operands[0], operands[-1]
    match name:
        case "+":
            return f"{first} + {last}"
        case "where":
            return f"({first}) * ({operands[1]}) + (1 - ({first})) * ({last})"
        case "logical_not":
            return f"1 - ({first})"
        case "arctan":
            return f"atan2({first}, 1)"
        case "equal" | "not_equal":
            return str(float(name != "equal"))
    if name not in formula.NUMPY:
        return f"sin({last})"
    if name[0].isalpha():
        return f"{name}({', '.join(map(str, operands))})"
    return f"(({first}) {name} ({last}))"


def formulas_of(scalars: list[Expr], leaf: Leaf) -> list[str]:
    """Return scalars with no free index as formulas, or if one is too long, their parts."""
    parts: dict[str, None] = {}

    def written(name: str, *operands: Any) -> str | None:
        if None in operands or len(text := _written(name, *operands)) > _LONGEST:
            return None
        if name not in ("+", "*", "/", "^", "sqrt") and len(text) <= _LONGEST_PART:
            parts[text] = None
        return text

    whole = [_folded(each, leaf, written) for each in scalars]
    return [*parts] if None in whole else [str(text) for text in whole]


class SymbolicTerm:
    """One of the user's terms of a case, with that case's numbers."""

    def __init__(self, term: UserTerm, case: Case) -> None:
        self.term, settings = term, settings_of(case)
        self._dimension = d = dimension_of(settings)
        cell = "triangle" if d == 2 else "tetrahedron"

        def element(shape: tuple[int, ...]) -> Any:
            return basix.ufl.element("P", cell, 3, shape=shape or None)

        # The counts are fixed, since UFL orders the terms of a sum by them.
        mesh = ufl.Mesh(element((d,)), ufl_id=0)
        shapes = dict.fromkeys(_VECTORS, (d,)) | dict.fromkeys(_SCALARS, ())
        shapes |= dict.fromkeys(sorted(settings.composition.named), ()) | {"heat_capacity": ()}
        self._data = dict(term.data)
        shapes |= dict.fromkeys(self._data, ())
        fields = {
            name: ufl.Coefficient(ufl.FunctionSpace(mesh, element(shape)), count)
            for count, (name, shape) in enumerate(shapes.items())
        }
        self._numbers = {
            PARAMETER + n: settings.parameters.named[n] for n in sorted(term.parameters)
        }
        self._numbers |= {"time": 0.0, "rayleigh": settings.physics.rayleigh} | scale_numbers(
            settings
        )
        self._numbers["surface_temperature"] = settings.physics.surface_temperature or 0.0
        constants = {name: ufl.Constant(mesh, count=i) for i, name in enumerate(self._numbers)}
        x = ufl.SpatialCoordinate(mesh)
        self._names = {each: name for name, each in (fields | constants | {"position": x}).items()}
        self._value = called(term, completed(x, fields, constants), constants)
        for each in traverse_unique_terminals(self._value):
            is_foreign = isinstance(each, classes.FormArgument | classes.Constant)
            is_foreign |= isinstance(each, classes.GeometricQuantity) and each._domain != mesh
            if is_foreign and each not in self._names:
                raise CaseError(
                    f"{term} uses a {type(each).__name__} of another mesh, but a study changes "
                    "its meshes. Build it from its own arguments, of which `mesh` may be one."
                )

    @property
    def text(self) -> str:
        """The term's name and a digest of its formula, which are the same in every process."""
        indices: dict[str, int] = {}
        numbers: dict[Expr, int] = {}
        digest = hashlib.sha256()
        for node in unique_post_traversal(self._value):
            own = [numbers[each] for each in node.ufl_operands] or self._names.get(node, str(node))
            line = _INDEX.sub(lambda i: f"i{indices.setdefault(i[0], len(indices))}", str(own))
            digest.update(f"{type(node).__name__} {line};".encode())
            numbers[node] = len(numbers)
        return f"{self.term}: {digest.hexdigest()[:16]}"

    @functools.cached_property
    def _components(self) -> list[Expr]:
        value = self._value
        parts = [value[i] for i in range(self._dimension)] if value.ufl_shape else [value]
        return [expand_indices(expand_derivatives(part)) for part in parts]

    @functools.cached_property
    def formulas(self) -> list[str]:
        """Each component as a formula of place and time in a typical state, or else its parts."""

        def leaf(symbol: Expr, order: int, component: tuple[int, ...]) -> Any:
            name = "" if order else self._names.get(symbol, "")
            if name == "position":
                return "xyz"[component[0]]
            if name in self._data:
                return self._data[name]
            return name if name in ("height", "time") else self._numbers.get(name, TYPICAL)

        return formulas_of(self._components, leaf)

    def values(self, given: Mapping[str, Any], turn: Floats | None = None) -> Floats:
        """Return a row of components for each of the points `given["position"]`.

        A field or a derivative that is not `given` is random, and the same in every call. `turn` is
        a matrix that rotates or reflects all of the state, though not the positions.
        """
        count = len(given["position"])
        if self._data:
            place = place_of(given["position"].T, given["height"]) | {
                "time": given.get("time", 0.0)
            }
            given = {
                **given,
                **{n: formula.evaluate(text, place) for n, text in self._data.items()},
            }

        @functools.cache
        def tensor(symbol: Expr, order: int) -> Any:
            name = self._names.get(symbol, type(symbol).__name__) + "'" * order
            shape = (count, *symbol.ufl_shape, *[self._dimension] * order)
            if name in given or name in self._numbers:
                found = np.broadcast_to(given.get(name, self._numbers.get(name)), shape)
            else:
                random = np.random.default_rng(zlib.crc32(name.encode()))
                found = random.uniform(-(len(shape) > 1), 1, shape)
                if name.startswith(("velocity", "strain_rate")):  # a threshold may be at any speed
                    found = (found.T * 10 ** random.uniform(-1, 4, count)).T
            if turn is None or name == "position":
                return found
            for _ in shape[1:]:
                found = np.tensordot(found, turn, (1, 1))
            return found

        def leaf(symbol: Expr, order: int, component: tuple[int, ...]) -> Any:
            return tensor(symbol, order)[:, *component]

        with np.errstate(all="ignore"):
            parts = [_folded(part, leaf, _computed) for part in self._components]
        return np.column_stack([np.broadcast_to(part, count) for part in parts])


def symbolic_terms(case: Case, *kinds: str) -> list[SymbolicTerm]:
    """Return the user's terms of these kinds, or of every kind."""
    return [SymbolicTerm(each, case) for each in terms_of(case) if not kinds or each.kind in kinds]
