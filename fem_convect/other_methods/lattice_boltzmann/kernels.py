"""Collision and streaming, in place.

Each population is one flat array of the lattice, with a ring of ghost cells and room at both ends.
It streams by moving the place where that array begins, so a step reads and writes each value once.
"""

import numpy as np

from fem_convect.arrays import Floats, Indices
from fem_convect.other_methods.compiling import inlined, kernel, shared_range, unsigned

#: Rest, then opposite directions side by side. The nine of heat follow the nine of the flow.
DIRECTIONS = np.array(
    [(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1), (-1, 1), (1, -1)]
)
WEIGHTS = np.array([4 / 9, *[1 / 9] * 4, *[1 / 36] * 4])
# Cells that collide at once. Their results wait in a buffer that stays in the nearest cache, and
# whose constant stride shows the compiler that no two overlap.
_CHUNK = 128
_STRIDE = _CHUNK + 8


@inlined
def _pair(
    out: Floats,
    place: int,
    weight: float,
    along: float,
    pull: float,
    push: float,
    old: tuple[float, float, float, float],
    flow: tuple[float, float, float, float, float],
    heat: tuple[float, float, float, float],
) -> None:
    """Two opposite directions, whose sum and difference relax each at its own rate."""
    rest, square, line, keep_even, keep_odd = flow
    even = keep_even * (old[0] + old[1]) + weight * (rest + (square * along + 9 * pull) * along)
    odd = keep_odd * (old[0] - old[1]) + weight * (line * along + push)
    out[unsigned(place)], out[unsigned(place + _STRIDE)] = even + odd, even - odd
    still, moved, keep_even, keep_odd = heat
    even = keep_even * (old[2] + old[3]) + weight * still
    odd = keep_odd * (old[2] - old[3]) + weight * moved * along
    out[unsigned(place + 9 * _STRIDE)], out[unsigned(place + 10 * _STRIDE)] = even + odd, even - odd


@inlined
def _collide(
    f: Floats, at: Indices, first: int, count: int, out: Floats, rates: Floats, mean: float
) -> float:
    """Of `count` cells, into `out`. It returns the sum of their temperatures."""
    u, total = unsigned, 0.0
    flow_even, flow_odd, heat_even, heat_odd = rates[0], rates[1], rates[2], rates[3]
    gravity, heating = rates[4], rates[5]
    fe, fo, he, ho = (
        (1 - flow_even) / 2,
        (1 - flow_odd) / 2,
        (1 - heat_even) / 2,
        (1 - heat_odd) / 2,
    )
    a0, a1, a2, a3, a4, a5, a6, a7, a8 = (
        at[0],
        at[1],
        at[2],
        at[3],
        at[4],
        at[5],
        at[6],
        at[7],
        at[8],
    )
    b0, b1, b2, b3, b4 = at[9], at[10], at[11], at[12], at[13]
    b5, b6, b7, b8 = at[14], at[15], at[16], at[17]
    for i in range(count):
        c = first + i
        f0, f1, f2, f3, f4 = f[u(a0 + c)], f[u(a1 + c)], f[u(a2 + c)], f[u(a3 + c)], f[u(a4 + c)]
        f5, f6, f7, f8 = f[u(a5 + c)], f[u(a6 + c)], f[u(a7 + c)], f[u(a8 + c)]
        g0, g1, g2, g3, g4 = f[u(b0 + c)], f[u(b1 + c)], f[u(b2 + c)], f[u(b3 + c)], f[u(b4 + c)]
        g5, g6, g7, g8 = f[u(b5 + c)], f[u(b6 + c)], f[u(b7 + c)], f[u(b8 + c)]
        warmth = g0 + (g1 + g2) + (g3 + g4) + (g5 + g6) + (g7 + g8) + heating / 2
        density = f0 + (f1 + f2) + (f3 + f4) + (f5 + f6) + (f7 + f8)
        total += warmth
        force = gravity * (warmth - mean)
        x = (f1 - f2) + (f5 - f6) - (f7 - f8)
        z = (f3 - f4) + (f5 - f6) + (f7 - f8) + force / 2
        # Equilibria times their rates, with Guo's force and the heating, for a weight of 1.
        pull, push = (1 - flow_even / 2) * force, 3 * (1 - flow_odd / 2) * force
        rest = flow_even * (density - 1.5 * (x * x + z * z)) - 3 * pull * z
        square, line = 4.5 * flow_even, 3 * flow_odd
        still, moved = heat_even * warmth + (1 - heat_even / 2) * heating, 3 * heat_odd * warmth
        out[u(i)], out[u(9 * _STRIDE + i)] = 2 * fe * f0 + 4 / 9 * rest, 2 * he * g0 + 4 / 9 * still
        flow, heat = (rest, square, line, fe, fo), (still, moved, he, ho)
        _pair(out, 1 * _STRIDE + i, 1 / 9, x, 0.0, 0.0, (f1, f2, g1, g2), flow, heat)
        _pair(out, 3 * _STRIDE + i, 1 / 9, z, pull, push, (f3, f4, g3, g4), flow, heat)
        _pair(out, 5 * _STRIDE + i, 1 / 36, z + x, pull, push, (f5, f6, g5, g6), flow, heat)
        _pair(out, 7 * _STRIDE + i, 1 / 36, z - x, pull, push, (f7, f8, g7, g8), flow, heat)
    return total


@kernel
def take_steps(
    f: Floats,
    at: Indices,
    moves: Indices,
    links: Indices,
    rules: Floats,
    means: Floats,
    rates: Floats,
    columns: int,
    bands: int,
    steps: int,
) -> None:
    """`at` is where each population begins in `f`, and falls by `moves` in each step.

    Each of `links` is a ghost's population and cell, and those that it is reflected from. Its
    `rules` are a factor and a term. `means` are the temperatures of the rows, which lift nothing.
    """
    rows, u = len(means), unsigned
    buffers = np.empty((bands, 18 * _STRIDE))
    for _ in range(steps):
        for band in shared_range(bands):
            out = buffers[band]
            for row in range(rows * int(band) // bands, rows * (int(band) + 1) // bands):
                total = 0.0
                for column in range(0, columns, _CHUNK):
                    first, count = (
                        (row + 1) * (columns + 2) + 1 + column,
                        min(_CHUNK, columns - column),
                    )
                    total += _collide(f, at, first, count, out, rates, means[row])
                    for k in range(18):
                        home = at[k] + first
                        for i in range(count):
                            f[u(home + i)] = out[u(k * _STRIDE + i)]
                means[row] = total / columns
        for n in range(len(links)):
            source = f[u(at[u(links[n, 2])] + links[n, 3])]
            f[u(at[u(links[n, 0])] + links[n, 1])] = rules[n, 0] * source + rules[n, 1]
        for k in range(18):
            at[k] -= moves[k]
