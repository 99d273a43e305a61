"""Collision and streaming, in place.

Each population is one flat array of the lattice, with a ring of ghost cells and room at both ends.
It streams by moving the place where that array begins, so a step reads and writes each value once.
"""

import numpy as np

from fem_convect.arrays import Floats, Indices
from fem_convect.other_methods.compilation import inlined, kernel, shared_range, unsigned

#: Rest, then opposite directions side by side. The nine of heat follow the nine of the flow.
DIRECTIONS = np.array(
    [(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1), (-1, 1), (1, -1)]
)
WEIGHTS = np.array([4 / 9, *[1 / 9] * 4, *[1 / 36] * 4])

type _Nine = tuple[int, int, int, int, int, int, int, int, int]


@inlined
def _nine(at: Indices, first: int, cell: int) -> _Nine:
    """Where a cell is, in each population of one distribution."""
    a, b, c = at[first] + cell, at[first + 1] + cell, at[first + 2] + cell
    d, e, f = at[first + 3] + cell, at[first + 4] + cell, at[first + 5] + cell
    return a, b, c, d, e, f, at[first + 6] + cell, at[first + 7] + cell, at[first + 8] + cell


@inlined
def _read(f: Floats, at: _Nine, i: int) -> tuple[float, ...]:
    u = unsigned
    a, b, c = f[u(at[0] + i)], f[u(at[1] + i)], f[u(at[2] + i)]
    d, e, g = f[u(at[3] + i)], f[u(at[4] + i)], f[u(at[5] + i)]
    return a, b, c, d, e, g, f[u(at[6] + i)], f[u(at[7] + i)], f[u(at[8] + i)]


@inlined
def _sum(old: tuple[float, ...]) -> float:
    return old[0] + (old[1] + old[2]) + (old[3] + old[4]) + (old[5] + old[6]) + (old[7] + old[8])


@inlined
def _write(f: Floats, ahead: int, behind: int, even: float, odd: float) -> None:
    """Two opposite populations, from their mean and half their difference."""
    f[unsigned(ahead)], f[unsigned(behind)] = even + odd, even - odd


@inlined
def _warm(f: Floats, at: _Nine, warmth: Floats, heating: float) -> float:
    """Fill a row's temperatures, and return their mean."""
    total = 0.0
    for i in range(len(warmth)):
        warmth[unsigned(i)] = value = _sum(_read(f, at, i)) + heating / 2
        total += value
    return total / len(warmth)


@inlined
def _collide_flow(f: Floats, at: _Nine, moments: Floats, rates: Floats, mean: float) -> None:
    """Collide the flow, with Guo's force. Each equilibrium is for a weight of 1, times its rate."""
    of_even, of_odd, gravity = rates[0], rates[1], rates[4]
    keep_even, keep_odd, square, line = (
        (1 - of_even) / 2,
        (1 - of_odd) / 2,
        4.5 * of_even,
        3 * of_odd,
    )
    warmth, across, upward = moments[0], moments[1], moments[2]
    for i in range(len(warmth)):
        old, force = _read(f, at, i), gravity * (warmth[unsigned(i)] - mean)
        along_x, along_z = old[1] - old[2], old[3] - old[4]
        rising, falling = old[5] - old[6], old[7] - old[8]
        across[unsigned(i)] = x = along_x + rising - falling
        upward[unsigned(i)] = z = along_z + rising + falling + force / 2
        pull, perturb = 9 * (1 - of_even / 2) * force, 3 * (1 - of_odd / 2) * force
        rest = of_even * (_sum(old) - 1.5 * (x * x + z * z)) - pull * z / 3
        f[unsigned(at[0] + i)] = 2 * keep_even * old[0] + 4 / 9 * rest
        even = keep_even * (old[1] + old[2]) + (rest + square * x * x) / 9
        _write(f, at[1] + i, at[2] + i, even, keep_odd * along_x + line * x / 9)
        even = keep_even * (old[3] + old[4]) + (rest + (square * z + pull) * z) / 9
        _write(f, at[3] + i, at[4] + i, even, keep_odd * along_z + (line * z + perturb) / 9)
        even = keep_even * (old[5] + old[6]) + (rest + (square * (z + x) + pull) * (z + x)) / 36
        _write(f, at[5] + i, at[6] + i, even, keep_odd * rising + (line * (z + x) + perturb) / 36)
        even = keep_even * (old[7] + old[8]) + (rest + (square * (z - x) + pull) * (z - x)) / 36
        _write(f, at[7] + i, at[8] + i, even, keep_odd * falling + (line * (z - x) + perturb) / 36)


@inlined
def _collide_heat(f: Floats, at: _Nine, moments: Floats, rates: Floats) -> None:
    """Collide the heat. A linear equilibrium leaves a steady state with no false diffusion."""
    of_even, of_odd, heating = rates[2], rates[3], rates[5]
    keep_even, keep_odd = (1 - of_even) / 2, (1 - of_odd) / 2
    warmth, across, upward = moments[0], moments[1], moments[2]
    for i in range(len(warmth)):
        old, own = _read(f, at, i), warmth[unsigned(i)]
        rest = (of_even * own + (1 - of_even / 2) * heating) / 9
        x, z = of_odd / 3 * own * across[unsigned(i)], of_odd / 3 * own * upward[unsigned(i)]
        f[unsigned(at[0] + i)] = 2 * keep_even * old[0] + 4 * rest
        even = keep_even * (old[1] + old[2]) + rest
        _write(f, at[1] + i, at[2] + i, even, keep_odd * (old[1] - old[2]) + x)
        even = keep_even * (old[3] + old[4]) + rest
        _write(f, at[3] + i, at[4] + i, even, keep_odd * (old[3] - old[4]) + z)
        even = keep_even * (old[5] + old[6]) + rest / 4
        _write(f, at[5] + i, at[6] + i, even, keep_odd * (old[5] - old[6]) + (z + x) / 4)
        even = keep_even * (old[7] + old[8]) + rest / 4
        _write(f, at[7] + i, at[8] + i, even, keep_odd * (old[7] - old[8]) + (z - x) / 4)


@kernel
def take_steps(
    f: Floats,
    at: Indices,
    moves: Indices,
    links: Indices,
    rules: Floats,
    rates: Floats,
    rows: int,
    columns: int,
    bands: int,
    steps: int,
) -> None:
    """`at` is where each population begins in `f`, and falls by `moves` in each step.

    Each of `links` is a ghost's population and cell, and those that it is reflected from. Its
    `rules` are a factor and a term.
    """
    u = unsigned
    buffers = np.empty((bands, 3, columns))
    for _ in range(steps):
        for band in shared_range(bands):
            moments = buffers[band]
            # Three loops along each row: the compiler will not vectorise one over 18 arrays.
            for row in range(rows * int(band) // bands, rows * (int(band) + 1) // bands):
                first = (row + 1) * (columns + 2) + 1
                mean = _warm(f, _nine(at, 9, first), moments[0], rates[5])
                _collide_flow(f, _nine(at, 0, first), moments, rates, mean)
                _collide_heat(f, _nine(at, 9, first), moments, rates)
        for n in range(len(links)):
            source = f[u(at[u(links[n, 2])] + links[n, 3])]
            f[u(at[u(links[n, 0])] + links[n, 1])] = rules[n, 0] * source + rules[n, 1]
        for k in range(18):
            at[k] -= moves[k]
