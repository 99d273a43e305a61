"""The C of a form's kernels: a loop over batches of cells, round a loop over their points."""

import collections
import enum
import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import ufl

from fem_convect.assembly.kernels.axes import Chain, Component, Rule, components
from fem_convect.assembly.kernels.graph import PRODUCT, Node, Stage, beneath, multipliers
from fem_convect.assembly.kernels.sweeps import Sweeps
from fem_convect.assembly.kernels.translation import Slot, Source, Translation

LANES = 4
_HEAD = """#include <math.h>
#include <string.h>
typedef double V __attribute__((vector_size(32)));
typedef double Unaligned __attribute__((vector_size(32), aligned(8)));
typedef long long M __attribute__((vector_size(32)));
#define SPREAD(a) ((V){a, a, a, a})
#define EACH(f, a) ((V){f(a[0]), f(a[1]), f(a[2]), f(a[3])})
#define EACH2(f, a, b) ((V){f(a[0], b[0]), f(a[1], b[1]), f(a[2], b[2]), f(a[3], b[3])})
#define CHOOSE(c, a, b) ((V)(((M)(c) & (M)(a)) | (~(M)(c) & (M)(b))))
#define ENTRY(s, l, i) ((long)s##_map[cell[l] * s##_width + s##_order[i]])
#define GATHER(s, i, stride, shift) ((V){ \\
  s[stride * ENTRY(s, 0, i) + shift], s[stride * ENTRY(s, 1, i) + shift], \\
  s[stride * ENTRY(s, 2, i) + shift], s[stride * ENTRY(s, 3, i) + shift]})
#define CORNER(i, axis) GATHER(x, i, 3, axis)
/* libm's takes one value at a time. Here x = k ln 2 + r, and Taylor's series gives exp r. */
static inline V exponential(V x) {
  x = CHOOSE(x < -1400, SPREAD(-1400), CHOOSE(x > 1400, SPREAD(1400), x));
  const V k = (x * M_LOG2E + 0x1.8p52) - 0x1.8p52, half = k / 2 + (0x1.8p52 + 1023);
  const V r = (x - k * 0x1.62e42feep-1) - k * 0x1.a39ef35793c76p-33;
  const V rest = k - (half - (0x1.8p52 + 1023)) + (0x1.8p52 + 1023);
  V even = SPREAD(1), odd = SPREAD(1);
  #pragma GCC unroll 6
  for (int n = 12; n; n -= 2) {
    even = 1 + even * (r * r * (1.0 / (n * (n - 1))));
    odd = 1 + odd * (r * r * (1.0 / (n * (n + 1))));
  }
  return (even + r * odd) * (V)((M)half << 52) * (V)((M)rest << 52);
}"""
_SIGNATURE = (
    "(long count, long first, const int *restrict cells, double *restrict test, "
    "const double *restrict trial, Unaligned *restrict kept, void *const *given)"
)


class Kind(enum.StrEnum):
    """What a library's functions make of a form. Each adds to the array `test`."""

    VECTOR = enum.auto()
    #: Each cell's matrix.
    MATRICES = enum.auto()
    #: On a boundary, `beside` also gives what joins each component of a node to the next.
    DIAGONAL = enum.auto()
    #: `keep` stores the coefficients at the points, and `product` applies them to `trial`.
    PRODUCT = enum.auto()
    #: The factors of a constant test function, at each cell's nodes.
    VALUES = enum.auto()


def region_of(integral: ufl.Integral) -> int:
    """The number of an integral's boundary, or 0 for an integral over the cells."""
    return 0 if integral.integral_type() == "cell" else int(integral.subdomain_id())


def source_of(form: ufl.Form, kind: Kind, is_aligned: bool, same: Mapping[Any, Any]) -> str:
    """Write the C of a form that `suits_kernels`, with one function for each region.

    `same` names coefficients that hold another's values.
    `given` points to each constant's values, then to the values, the dofmap and its arrangement for
    the cells' shape and for each coefficient, and last to those of the arguments, with no values.
    """
    shape = components(form.ufl_domain().ufl_coordinate_element(), stride=3)
    terminals: dict[Any, Any] = {each: f"c{i}" for i, each in enumerate(form.constants())}
    names = [*terminals.values()]
    head = [f"const double *{name} = given[{i}];" for i, name in enumerate(names)]
    sources = [Source("x", shape, Stage.SHAPE)]
    roles = [("test", Stage.TEST), ("trial", Stage.TRIAL)]
    functions = [(each, (f"w{i}", Stage.FIELD)) for i, each in enumerate(form.coefficients())]
    for function, (name, stage) in [*functions, *zip(form.arguments(), roles, strict=False)]:
        sources.append(Source(name, components(function.ufl_element()), stage))
        terminals[function] = sources[-1]
    terminals |= {each: terminals[other] for each, other in same.items()}
    for at, (name, parts, stage) in zip(itertools.count(len(names), 3), sources, strict=False):
        width = parts[-1].offset + len(parts[-1].nodes) ** len(shape)
        head += [f"const double *{name} = given[{at}];"] * (stage < Stage.TRIAL)
        head.append(f"const int *{name}_map = given[{at + 1}], *{name}_order = given[{at + 2}];")
        head.append(f"const long {name}_width = {width};")

    sweeps, texts = Sweeps(len(shape), is_inlined=kind is Kind.PRODUCT), []
    for region in sorted({region_of(integral) for integral in form.integrals()}):
        integrals = [each for each in form.integrals() if region_of(each) == region]
        translation = Translation(sources[0], terminals, is_aligned and not region)
        terms = [translation.integrand(each.integrand()) for each in integrals]
        integrand = sum(terms, translation.graph.zero)
        rule = Rule.gauss(len(shape), integrals[0].metadata()["quadrature_degree"], bool(region))
        if kind is Kind.VALUES:
            nodes = max((c.nodes for c in sources[1].components), key=len)
            rule = Rule((nodes,) * len(shape), rule.weights)
        else:
            integrand *= translation.weight(bool(region))
        texts += getattr(_Writer(translation, rule, sweeps, head, integrand), kind)(region)
    return "\n".join([_HEAD, *sweeps.functions, *texts, ""])


def _by[K, T](key: Callable[[T], K], items: Iterable[T]) -> dict[K, list[T]]:
    groups = collections.defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return groups


def _list(values: Any) -> str:
    return str(np.asarray(values).tolist()).replace("[", "{").replace("]", "}")


class _Writer:
    """The writer of one region's functions. It has one method for each `Kind`."""

    def __init__(
        self, translation: Translation, rule: Rule, sweeps: Sweeps, head: list[str], integrand: Node
    ) -> None:
        self._slots, self._sources = translation.slots, translation.sources
        self._rule, self._sweeps, self._head = rule, sweeps, head
        self._count = math.prod(map(len, rule.points))
        self._tested = self._factors(integrand, Stage.TEST)

    def _factors(self, node: Node, stage: Stage) -> dict[Slot, Node]:
        return dict(sorted((self._slots[k], v) for k, v in multipliers(node, stage).items()))

    def _component(self, slot: Slot) -> Component:
        return self._sources[slot.source].components[slot.component]

    def _size(self, slot: Slot) -> int:
        return int(len(self._component(slot).nodes) ** len(self._rule.points))

    def _chains(self, slots: Iterable[Slot]) -> dict[Chain, str]:
        return {self._rule.chain(self._component(s).nodes, s.orders): s.name for s in slots}

    def _arrays(self, names: Iterable[str]) -> list[str]:
        return [f"V {name}[{self._count}];" for name in names]

    def _evaluated(self, slots: list[Slot]) -> list[str]:
        """Fill the arrays of these slots. The components of a node are gathered together."""
        lines = self._arrays(slot.name for slot in slots)
        for (source, offset), run in _by(
            lambda s: (s.source, self._component(s).offset), slots
        ).items():
            parts, size = _by(self._component, run), self._size(run[0])
            lines += ["{", *(f"V n{part.shift}[{size}];" for part in parts)]
            lines.append(f"for (int i = 0; i < {size}; i++) {{")
            lines += [
                f"n{p.shift}[i] = GATHER({source}, {offset} + i, {p.stride}, {p.shift});"
                for p in parts
            ]
            lines.append("}")
            for p, wanted in parts.items():
                lines += self._sweeps.forward(f"n{p.shift}", len(p.nodes), self._chains(wanted))
            lines.append("}")
        return lines

    def _added(self, chains: Mapping[Slot, Mapping[Chain, str]], place: str) -> list[str]:
        """Sum the arrays against each component's shape functions, and add that to `test`."""
        lines = []
        for run in _by(lambda slot: self._component(slot).offset, chains).values():
            size, parts = self._size(run[0]), [self._component(slot) for slot in run]
            lines += ["{", *(f"V n{part.shift}[{size}];" for part in parts)]
            for slot, part in zip(run, parts, strict=True):
                lines += self._sweeps.backward(f"n{part.shift}", len(part.nodes), chains[slot])
            entry = place.format(f"{parts[0].offset} + i", stride=parts[0].stride)
            lines.append(f"for (int l = 0; l < lanes; l++) for (int i = 0; i < {size}; i++) {{")
            lines.append(f"double *to = test + {entry};")
            lines += [f"to[{p.shift}] += ((double *)n{p.shift})[{LANES} * i + l];" for p in parts]
            lines.append("}}")
        return lines

    def _integrated(self, slots: Iterable[Slot], place: str) -> list[str]:
        groups = _by(lambda slot: slot.component, slots).values()
        return self._added({group[0]: self._chains(group) for group in groups}, place)

    def _function(
        self,
        name: str,
        results: Mapping[str, Node],
        arrays: Iterable[str] = (),
        after: Iterable[str] = (),
        kept: Mapping[Node, str] = {},
    ) -> list[str]:
        """At each point, assign the `results`. The nodes that are `kept` are read, not computed."""
        nodes = beneath(results.values(), kept)
        steps: dict[Stage, list[str]] = collections.defaultdict(list)
        for node in nodes:
            code = kept.get(node) or node.code.format(*(f"t{o.number}" for o in node.operands))
            steps[min(max(node.stage, Stage.CALL), Stage.RULE)] += [
                f"const V t{node.number} = {code};"
            ]
        slots = sorted(self._slots[n] for n in nodes if n in self._slots and n not in kept)
        points = np.array([*itertools.product(*self._rule.points)]).T
        weights = np.prod([*itertools.product(*self._rule.weights)], axis=1)
        return [
            f"void {name}{_SIGNATURE} {{",
            *self._head,
            f"static const double places[][{self._count}] = {_list(points)};",
            f"static const double weights[] = {_list(weights)};",
            *steps[Stage.CALL],
            f"for (long batch = 0; {LANES} * batch < count; batch++) {{",
            f"const long left = count - {LANES} * batch, lanes = left < {LANES} ? left : {LANES};",
            f"long cell[{LANES}];",
            f"for (int l = 0; l < {LANES}; l++)",
            f"cell[l] = cells[{LANES} * batch + l * (l < lanes)];",
            *steps[Stage.CELL],
            *self._evaluated(slots),
            *self._arrays(arrays),
            f"for (int q = 0; q < {self._count}; q++) {{",
            *steps[Stage.RULE],
            *(f"{target} = t{node.number};" for target, node in results.items()),
            "}",
            *after,
            "}}",
        ]

    def _load(self, name: str, kept: Mapping[Node, str]) -> list[str]:
        results = {f"{slot.name}[q]": node for slot, node in self._tested.items()}
        after = self._integrated(self._tested, "{stride} * ENTRY(test, l, {})")
        return self._function(name, results, [slot.name for slot in self._tested], after, kept)

    def vector(self, region: int) -> list[str]:
        return self._load(f"vector{region}", {})

    def product(self, region: int) -> list[str]:
        """Write `keep`, which stores what a field or a curved cell gives, and `product`."""
        needed: dict[Node, None] = {}
        for node in beneath(self._tested.values()):
            for operand in node.operands if node.stage == Stage.TRIAL else ():
                while operand.code == PRODUCT and operand.operands[0].stage <= Stage.RULE:
                    operand = operand.operands[1]
                if operand.stage in (Stage.SHAPE, Stage.FIELD):
                    needed[operand] = None
        start = f"(batch * {self._count} + q) * {len(needed)}"
        kept = {node: f"kept[{start} + {index}]" for index, node in enumerate(needed)}
        return [
            f"const long kept_in_cell{region} = {self._count * len(needed)};",
            *self._function(f"keep{region}", {code: node for node, code in kept.items()}),
            *self._load(f"product{region}", kept),
        ]

    def _pairs(self) -> dict[tuple[Slot, Slot], Node]:
        return {
            (test, trial): factor
            for test, node in self._tested.items()
            for trial, factor in self._factors(node, Stage.TRIAL).items()
        }

    def diagonal(self, region: int) -> list[str]:
        beside = self._band(f"beside{region}", 1) if region else []
        return self._band(f"diagonal{region}", 0) + beside

    def _band(self, name: str, offset: int) -> list[str]:
        sums: dict[tuple[Slot, Chain], Node] = {}
        count = self._sources["test"].components[0].stride
        for (test, trial), node in self._pairs().items():
            if trial.component == ((test.component + 1) % count if offset else test.component):
                nodes, value = self._component(test).nodes, test._replace(orders=())
                key = value, self._rule.chain_of_products(nodes, test.orders, trial.orders)
                sums[key] = node + sums.get(key, 0)
        chains: dict[Slot, dict[Chain, str]] = collections.defaultdict(dict)
        for index, (slot, chain) in enumerate(sums):
            chains[slot][chain] = f"g{index}"
        results = {f"g{index}[q]": node for index, node in enumerate(sums.values())}
        after = self._added(chains, "{stride} * ENTRY(test, l, {})")
        return self._function(name, results, [r[:-3] for r in results], after)

    def matrices(self, region: int) -> list[str]:
        """Write the cells' matrices: for each test function, a vector of the trial space."""
        pairs, after = self._pairs(), []
        sizes = (f"{s}_width * {self._sources[s].components[0].stride}" for s in ("test", "trial"))
        height, width = sizes
        for group in _by(lambda pair: pair[0].component, pairs).values():
            tests, trials = (sorted(set(slots)) for slots in zip(*group, strict=True))
            part, size = self._component(tests[0]), self._size(tests[0])
            after += [f"for (int m = 0; m < {size}; m++) {{", f"V unit[{size}];"]
            after.append(f"for (int i = 0; i < {size}; i++) unit[i] = SPREAD(i == m);")
            after += self._arrays(slot.name for slot in (*tests, *trials))
            after += self._sweeps.forward("unit", len(part.nodes), self._chains(tests))
            after.append(f"for (int q = 0; q < {self._count}; q++) {{")
            for trial in trials:
                terms = (f"g{pairs[p].number}[q] * {p[0].name}[q]" for p in group if p[1] == trial)
                after.append(f"{trial.name}[q] = {' + '.join(terms)};")
            row = f"{part.stride} * test_order[{part.offset} + m] + {part.shift}"
            start = f"((cell[l] - first) * {height} + {row}) * {width}"
            after += ["}", *self._integrated(trials, start + " + {stride} * trial_order[{}]"), "}"]
        results = {f"g{node.number}[q]": node for node in pairs.values()}
        return self._function(f"matrices{region}", results, [r[:-3] for r in results], after)

    def values(self, region: int) -> list[str]:
        """Write the values by cell, then by component, then by node in the order of the axes."""
        names, count = [slot.name for slot in self._tested], self._count
        width = len(self._sources["test"].components)
        after = [f"for (int l = 0; l < lanes; l++) for (int q = 0; q < {count}; q++) {{"]
        after += [
            f"test[(cell[l] * {width} + {slot.component}) * {count} + q] += {slot.name}[q][l];"
            for slot in self._tested
        ]
        results = {f"{slot.name}[q]": node for slot, node in self._tested.items()}
        return self._function(f"values{region}", results, names, [*after, "}"])
