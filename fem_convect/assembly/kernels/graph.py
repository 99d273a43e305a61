"""Scalar expressions as a graph, in which equal parts are one node and zeros drop out."""

import collections
import enum
from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass
from typing import Any


class Stage(enum.IntEnum):
    """How often a value changes, and so where it is computed."""

    LITERAL = enum.auto()
    CALL = enum.auto()
    CELL = enum.auto()
    #: From point to point: with the quadrature rule alone, with a curved cell, or with a field.
    RULE = enum.auto()
    SHAPE = enum.auto()
    FIELD = enum.auto()
    TRIAL = enum.auto()
    TEST = enum.auto()


@dataclass(frozen=True, eq=False)
class Node:
    """One scalar value, whose `code` is C with a place {0}, {1}, ... for each operand."""

    graph: "Graph"
    code: str
    operands: tuple["Node", ...]
    stage: Stage
    number: int

    def __add__(self, other: Any) -> "Node":
        return self.graph.sum(self, self.graph.node(other))

    def __mul__(self, other: Any) -> "Node":
        return self.graph.product(self, self.graph.node(other))

    def __sub__(self, other: "Node") -> "Node":
        return self + other * -1

    __radd__, __rmul__ = __add__, __mul__

    def __bool__(self) -> bool:
        return self is not self.graph.zero


SUM, PRODUCT, INVERSE, CHOICE = "{0} + {1}", "{0} * {1}", "1 / {0}", "CHOOSE({0}, {1}, {2})"


class Graph:
    """The maker of nodes.

    A factor that is the same in a whole call is kept outermost, and factors that vary from point
    to point are joined, so that few of them need to be stored.
    """

    def __init__(self) -> None:
        self._nodes: dict[tuple[Any, ...], Node] = {}
        self._values: dict[Node, float] = {}
        self.zero, self.one = self.node(0), self.node(1)

    def input(self, code: str, stage: Stage) -> Node:
        """A value that the kernel provides."""
        return self._made(code, (), stage)

    def node(self, value: "Node | float") -> Node:
        """A number as a node."""
        if isinstance(value, Node):
            return value
        text = repr(value + 0.0).replace("inf", "INFINITY").replace("nan", "NAN")
        self._values[node := self.input(f"SPREAD({text})", Stage.LITERAL)] = value + 0.0
        return node

    def applied(self, code: str, *operands: Node) -> Node:
        """The node of an operation that is given as C, and is not simplified."""
        return self._made(code, operands, max(Stage.CALL, *(each.stage for each in operands)))

    def _made(self, code: str, operands: tuple[Node, ...], stage: Stage) -> Node:
        if (key := (code, *operands)) not in self._nodes:
            self._nodes[key] = Node(self, code, operands, stage, len(self._nodes))
        return self._nodes[key]

    def _factors(self, node: Node) -> tuple[Node, Node]:
        """The part that is the same in a whole call, and the rest."""
        if node.stage <= Stage.CALL:
            return node, self.one
        if node.code == PRODUCT and node.operands[0].stage <= Stage.CALL:
            return node.operands[0], node.operands[1]
        return self.one, node

    def sum(self, a: Node, b: Node) -> Node:
        """The node of a + b."""
        if not (a and b):
            return a or b
        if a in self._values and b in self._values:
            return self.node(self._values[a] + self._values[b])
        (first, rest), (second, other) = self._factors(a), self._factors(b)
        if rest is other is not self.one:
            return (first + second) * rest
        if first is second and self.one not in (first, rest, other):
            return first * (rest + other)
        return self.applied(SUM, *sorted((a, b), key=_order))

    def product(self, a: Node, b: Node) -> Node:
        """The node of a b."""
        (first, rest), (second, other) = self._factors(a), self._factors(b)
        return self._times(self._times(first, second), self._times(rest, other))

    def _times(self, a: Node, b: Node) -> Node:
        a, b = sorted((a, b), key=_order)
        if a in self._values and b in self._values:
            return self.node(self._values[a] * self._values[b])
        if not a or a is self.one:
            return a and b
        is_joined = b.stage >= Stage.TRIAL and b.code == PRODUCT
        if is_joined and a.stage == b.operands[0].stage == Stage.FIELD:
            return self._times(a * b.operands[0], b.operands[1])
        return self.applied(PRODUCT, a, b)

    def inverse(self, a: Node) -> Node:
        """The node of 1 / a."""
        return self.node(1 / self._values[a]) if self._values.get(a) else self.applied(INVERSE, a)

    def power(self, base: Node, exponent: Node) -> Node:
        """The node of a power. Small whole powers are products."""
        if (value := self._values.get(exponent)) not in range(-8, 9):
            return self.applied("EACH2(pow, {0}, {1})", base, exponent)
        assert value is not None
        factor, result = base if value > 0 else self.inverse(base), self.one
        for _ in range(int(abs(value))):
            result *= factor
        return result

    def choice(self, condition: Node, a: Node, b: Node) -> Node:
        """The node that is a where the condition holds, and b elsewhere."""
        return a if a is b else self.applied(CHOICE, condition, a, b)


def _order(node: Node) -> tuple[int, int]:
    return node.stage, node.number


def beneath(results: Iterable[Node], known: Container[Node] = ()) -> list[Node]:
    """These nodes and all that they need, each after its operands, but for those of the `known`."""
    found: dict[Node, None] = {}
    todo = [(node, False) for node in reversed([*results])]
    while todo:
        node, is_ready = todo.pop()
        if is_ready or node in known:
            found[node] = None
        elif node not in found:
            todo += [(node, True), *((each, False) for each in reversed(node.operands))]
    return [*found]


def slope(node: Node, of_input: Callable[[Node], Node]) -> Node:
    """The derivative of a rational expression, given those of its inputs."""
    slopes: dict[Node, Node] = {}
    for each in beneath([node]):
        parts = [slopes[operand] for operand in each.operands]
        if not parts:
            slopes[each] = of_input(each)
        elif each.code == PRODUCT:
            slopes[each] = parts[0] * each.operands[1] + parts[1] * each.operands[0]
        else:
            assert each.code in (SUM, INVERSE) or not any(parts)
            total = sum(parts[1:], parts[0])
            slopes[each] = total * each * each * -1 if each.code == INVERSE else total
    return slopes[node]


def multipliers(node: Node, stage: Stage) -> dict[Node, Node]:
    """For an expression that is linear in the inputs of one stage, the factor of each.

    They are found in reverse, which for all of them costs about as much as the expression itself.
    """
    graph, found = node.graph, {}
    factors = collections.defaultdict(lambda: graph.zero, {node: graph.one})
    for each in reversed(beneath([node])):
        if each.stage != stage or not (factor := factors[each]):
            continue
        if not (operands := each.operands):
            found[each] = factor
        elif each.code == SUM:
            for operand in operands:
                factors[operand] += factor
        elif each.code == PRODUCT:
            factors[operands[1]] += factor * operands[0]
        else:
            assert each.code == CHOICE
            # The choice comes last, since a branch may be NaN where it is not taken, as √T is.
            branches = [multipliers(branch, stage) for branch in operands[1:]]
            for variable in branches[0] | branches[1]:
                either = (branch.get(variable, graph.zero) for branch in branches)
                factors[variable] += factor * graph.choice(operands[0], *either)
    return found
