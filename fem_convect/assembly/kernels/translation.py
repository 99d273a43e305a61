"""From a UFL integrand to a graph, whose inputs are derivatives on the reference cell."""

import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from ufl import classes as c
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives

from fem_convect.assembly.kernels.axes import Component
from fem_convect.assembly.kernels.graph import Graph, Node, Stage, slope

_CODE = {
    c.LT: "(V)({0} < {1})",
    c.LE: "(V)({0} <= {1})",
    c.GT: "(V)({0} > {1})",
    c.GE: "(V)({0} >= {1})",
    c.EQ: "(V)({0} == {1})",
    c.NE: "(V)({0} != {1})",
    c.AndCondition: "(V)((M){0} & (M){1})",
    c.OrCondition: "(V)((M){0} | (M){1})",
    c.NotCondition: "(V)~(M){0}",
    c.MinValue: "CHOOSE({0} < {1}, {0}, {1})",
    c.MaxValue: "CHOOSE({0} > {1}, {0}, {1})",
    c.Abs: "EACH(fabs, {0})",
    c.Exp: "exponential({0})",
    c.Ln: "EACH(log, {0})",
    c.Atan2: "EACH2(atan2, {0}, {1})",
}


class Source(NamedTuple):
    """A function in a kernel: the cell's shape, a coefficient, or the test or trial function."""

    name: str
    components: list[Component]
    stage: Stage


class Slot(NamedTuple):
    """One derivative of one component of a source, with its order along each reference axis."""

    source: str
    component: int
    orders: tuple[int, ...]

    @property
    def name(self) -> str:
        """The name of its array in C."""
        return f"{self.source}_{self.component}_{''.join(map(str, self.orders))}"


class Translation:
    """The translation of one region's integrands into a graph.

    `terminals` gives each function's source, and the name in C of each constant's values.
    Cells that are `aligned` are boxes along the axes, each known from two corners.
    """

    def __init__(
        self, shape: Source, terminals: Mapping[Any, Source | str], is_aligned: bool
    ) -> None:
        self.graph, self._terminals, self._known = Graph(), terminals, dict[Any, Node]()
        self.slots: dict[Node, Slot] = {}
        self.sources = {s.name: s for s in (shape, *terminals.values()) if isinstance(s, Source)}
        self._axes = axes = range(len(shape.components))
        graph, units = self.graph, np.eye(len(axes), dtype=int).tolist()
        if is_aligned:
            low, high = (
                [graph.input(f"CORNER({corner}, {axis})", Stage.CELL) for axis in axes]
                for corner in (0, 2 ** len(axes) - 1)
            )
            sides = [b - a for a, b in zip(low, high, strict=True)]
            places = [graph.input(f"SPREAD(places[{axis}][q])", Stage.RULE) for axis in axes]
            self._x: list[Node] = [low[axis] + sides[axis] * places[axis] for axis in axes]
            self._inverse: list[list[Node]] = [
                [graph.inverse(sides[r]) * units[r][x] for x in axes] for r in axes
            ]
            self._volume = math.prod(sides, start=graph.one)
        else:
            self._x = [self._slot(shape, axis, (0,) * len(axes)) for axis in axes]
            jacobian = [[self._slot(shape, x, tuple(unit)) for unit in units] for x in axes]
            cofactors = [[_cofactor(jacobian, x, r) for x in axes] for r in axes]
            determinant = self._dot([row[0] for row in jacobian], cofactors[0])
            self._inverse = [[v * graph.inverse(determinant) for v in row] for row in cofactors]
            self._volume = graph.applied(_CODE[c.Abs], determinant)

    def _dot(self, a: list[Node], b: list[Node]) -> Node:
        return sum((x * y for x, y in zip(a, b, strict=True)), self.graph.zero)

    @functools.cached_property
    def _steepness(self) -> Node:
        """The length of the gradient of the last reference coordinate, which is 0 on a facet."""
        return self.graph.applied("EACH(sqrt, {0})", self._dot(*self._inverse[-1:] * 2))

    def weight(self, on_facet: bool) -> Node:
        """The volume or the area that a point stands for."""
        size = self._volume * self._steepness if on_facet else self._volume
        return size * self.graph.input("SPREAD(weights[q])", Stage.RULE)

    def integrand(self, expression: c.Expr) -> Node:
        """Translate a scalar expression, in which UFL first takes the derivatives."""
        self._known, plain = {}, apply_derivatives(apply_algebra_lowering(expression))
        return self._scalar(plain, (), {})

    def _slot(self, source: Source, component: int, orders: tuple[int, ...]) -> Node:
        if max(orders) >= len(source.components[component].nodes):
            return self.graph.zero
        slot = Slot(source.name, component, orders)
        self.slots[node := self.graph.input(f"{slot.name}[q]", source.stage)] = slot
        return node

    def _along(self, axis: int, node: Node) -> Node:
        if not (slot := self.slots.get(node)):
            return self.graph.zero
        orders = tuple(order + (other == axis) for other, order in enumerate(slot.orders))
        return self._slot(self.sources[slot.source], slot.component, orders)

    def _scalar(self, e: Any, at: tuple[int, ...], indices: Mapping[int, int]) -> Node:
        """One component of an expression, with these values of its free indices."""
        key = (id(e), at, *(indices[index] for index in e.ufl_free_indices))
        if key not in self._known:
            self._known[key] = (self._operator if e.ufl_operands else self._terminal)(
                e, at, indices
            )
        return self._known[key]

    def _terminal(self, e: Any, at: tuple[int, ...], indices: Mapping[int, int]) -> Node:
        graph = self.graph
        match e:
            case c.Zero():
                return graph.zero
            case c.ScalarValue():
                return graph.node(float(e))
            case c.Identity():
                return graph.node(at[0] == at[1])
            case c.SpatialCoordinate():
                return self._x[at[0]]
            case c.JacobianInverse():
                return self._inverse[at[0]][at[1]]
            case c.FacetNormal():
                return self._inverse[-1][at[0]] * graph.inverse(self._steepness) * -1
        source, flat = self._terminals[e], [*np.ndindex(e.ufl_shape)].index(at)
        if isinstance(source, str):
            return graph.input(f"SPREAD({source}[{flat}])", Stage.CALL)
        return self._slot(source, flat, (0,) * len(self._axes))

    def _operator(self, e: Any, at: tuple[int, ...], indices: Mapping[int, int]) -> Node:
        graph, (first, *others) = self.graph, e.ufl_operands
        match e:
            case c.Indexed():
                at = tuple(
                    int(i) if isinstance(i, c.FixedIndex) else indices[i.count()] for i in others[0]
                )
                return self._scalar(first, at, indices)
            case c.ComponentTensor():
                bound = {i.count(): value for i, value in zip(others[0], at, strict=True)}
                return self._scalar(first, (), {**indices, **bound})
            case c.IndexSum():
                values = ({**indices, e.index().count(): i} for i in range(e.dimension()))
                return sum((self._scalar(first, at, each) for each in values), graph.zero)
            case c.ListTensor():
                return self._scalar(e.ufl_operands[at[0]], at[1:], indices)
            case c.Variable() | c.Conj() | c.Real():
                return self._scalar(first, at, indices)
            case c.Grad():
                value = self._scalar(first, at[:-1], indices)
                slopes = [slope(value, functools.partial(self._along, r)) for r in self._axes]
                return self._dot(slopes, [row[at[-1]] for row in self._inverse])
        parts = [self._scalar(o, at[: len(o.ufl_shape)], indices) for o in e.ufl_operands]
        match e:
            case c.Sum():
                return parts[0] + parts[1]
            case c.Product():
                return parts[0] * parts[1]
            case c.Division():
                return parts[0] * graph.inverse(parts[1])
            case c.Power():
                return graph.power(*parts)
            case c.Conditional():
                return graph.choice(*parts)
        assert type(e) in _CODE or isinstance(e, c.MathFunction), type(e)
        return graph.applied(_CODE.get(type(e), f"EACH({type(e).__name__.lower()}, {{0}})"), *parts)


def _cofactor(matrix: list[list[Node]], row: int, column: int) -> Node:
    if len(matrix) == 2:
        return matrix[1 - row][1 - column] * (1 if row == column else -1)
    a, b, c_, d = (
        matrix[(row + i) % 3][(column + j) % 3] for i, j in itertools.product((1, 2), (1, 2))
    )
    return a * d - b * c_
