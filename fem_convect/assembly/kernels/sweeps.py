"""C that applies chains of tables to a cell's values, one axis at a time (sum factorisation)."""

import math
from collections.abc import Mapping

from fem_convect.assembly.kernels.axes import Chain, Table


class Sweeps:
    """The writer of the lines that apply chains. Chains that start alike share that work."""

    def __init__(self, dimension: int, is_inlined: bool) -> None:
        # Inlined, a kernel is a little faster, and takes twice as long to compile.
        self._kind = "static inline" if is_inlined else "static __attribute__((noinline))"
        self._dimension, self._names = dimension, dict[str, str]()

    @property
    def functions(self) -> list[str]:
        """The definitions of the C functions that the lines call."""
        return [
            f"{self._kind} void {name}(const V *restrict a, V *restrict b) {{\n{body}\n}}"
            for body, name in self._names.items()
        ]

    def forward(self, nodal: str, nodes: int, wanted: Mapping[Chain, str]) -> list[str]:
        """Lines that fill the arrays wanted from `nodal`, which has `nodes` along each axis."""
        names, lines = self._arrays(nodal, nodes, wanted)
        for chain in sorted(names, key=len)[1:]:
            sweep = self._sweep(self._shape(nodes, chain[:-1]), *chain[-1], "=")
            lines.append(f"{sweep}({names[chain[:-1]]}, {names[chain]});")
        if () in wanted:
            lines.append(f"memcpy({wanted[()]}, {nodal}, sizeof {nodal});")
        return ["{", *lines, "}"]

    def backward(self, nodal: str, nodes: int, given: Mapping[Chain, str]) -> list[str]:
        """Lines that apply the transpose of `forward`. They use up the arrays given."""
        names, lines = self._arrays(nodal, nodes, given)
        filled = set(given)
        if () in given:
            lines.append(f"memcpy({nodal}, {given[()]}, sizeof {nodal});")
        for chain in sorted(names, key=len)[:0:-1]:
            (axis, table), sign = chain[-1], "+=" if chain[:-1] in filled else "="
            sweep = self._sweep(self._shape(nodes, chain), axis, (*zip(*table, strict=True),), sign)
            lines.append(f"{sweep}({names[chain]}, {names[chain[:-1]]});")
            filled.add(chain[:-1])
        return ["{", *lines, "}"]

    def _arrays(
        self, nodal: str, nodes: int, ends: Mapping[Chain, str]
    ) -> tuple[dict[Chain, str], list[str]]:
        names, lines = {**ends, (): nodal}, []
        for start in (chain[:length] for chain in ends for length in range(len(chain))):
            if start not in names:
                names[start] = f"s{len(names)}"
                lines.append(f"V {names[start]}[{math.prod(self._shape(nodes, start))}];")
        return names, lines

    def _shape(self, nodes: int, chain: Chain) -> list[int]:
        sizes = {axis: len(table) for axis, table in chain}
        return [sizes.get(axis, nodes) for axis in range(self._dimension)]

    def _sweep(self, shape: list[int], axis: int, table: Table, sign: str) -> str:
        outer, inner, count = math.prod(shape[:axis]), math.prod(shape[axis + 1 :]), shape[axis]
        lines = ["#pragma GCC unroll 3", f"for (int i = 0; i < {outer}; i++)"]
        lines += ["#pragma GCC unroll 3", f"for (int j = 0; j < {inner}; j++) {{"]
        lines += [f"const V a{k} = a[(i * {count} + {k}) * {inner} + j];" for k in range(count)]
        for k, row in enumerate(table):
            terms = " + ".join(f"{value!r} * a{m}" for m, value in enumerate(row) if value)
            target = f"b[(i * {len(table)} + {k}) * {inner} + j]"
            start = f"{target} + " * (sign == "+=")
            lines.append(f"{target} = {start}{terms or 'SPREAD(0)'};")
        return self._names.setdefault("\n".join([*lines, "}"]), f"sweep{len(self._names)}")
