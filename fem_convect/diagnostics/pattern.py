"""The pattern of a flow: the horizontal mode that holds most of its kinetic energy.

The same model can settle into one cell or into several, so a result says which it is for.
"""

import math

import numpy as np
from mpi4py import MPI

from fem_convect.arrays import Floats
from fem_convect.case.schema import Domain
from fem_convect.diagnostics.harmonics import Sphere
from fem_convect.forms.unknowns import VELOCITY, column
from fem_convect.mesh.geometry import Geometry, block
from fem_convect.mesh.mirrors import folded
from fem_convect.mesh.shapes import Chunk
from fem_convect.model.state import State

# The vertical velocity is sampled at several heights, since one could lie in a lid or between two
# layers of cells.
_HEIGHTS = (0.25, 0.5, 0.75)
# By dimension: the samples along a length of one depth, and the most along an axis. They tell
# cells apart down to a fourth of the depth or less.
_DENSITY, _MOST_SAMPLES = {2: 32, 3: 12}, {2: 2048, 3: 96}
_LATITUDES = 32
# A flow has no pattern if it rises and sinks more slowly than this, in units of κ/D, or than this
# part of its speed.
_STILL = 1e-3
# Modes whose energies differ by less than this part are equal by symmetry, and the first is taken.
_EQUAL = 1e-2
# A mode with less than this share of the energy may be no more than the imprint of the mesh.
_PRESENT = 1e-4
# A ring with a gap of more than so many radians between its points is a wedge.
_GAP = 0.5


def energies(comm: MPI.Intracomm, state: State, domain: Domain) -> dict[str, float]:
    """Return the share of the kinetic energy in each pattern, by name. A flow at rest has none.

    A mode of wavenumber k that rises at the speed w flows sideways at about π w / k.
    """
    geometry = state.geometry
    if geometry.inner_radius is not None and geometry.dimension == 3 and domain.shape != "chunk":
        sphere, radius = Sphere(_LATITUDES), geometry.inner_radius + 0.5
        rising = _rising(comm, state, folded(domain, sphere.directions().reshape(-1, 3)))
        power = np.sum([sphere.power(each.reshape(sphere.area.shape)) for each in rising], axis=0)
        squares = sphere.degrees * (sphere.degrees + 1) / radius**2
        names = [f"degree {degree:.0f}" for degree in sphere.degrees]
    else:
        places, axes = _horizontal_grid(state)
        power, squares, half_waves = _of_waves(_rising(comm, state, places), axes)
        names = [_name(each) for each in half_waves]
    energy = power[1:] * (1 + math.pi**2 / squares[1:])
    if not energy.any():
        return {}
    return dict(zip(names[1:], (energy / energy.sum()).tolist(), strict=True))


def dominant(shares: dict[str, float]) -> str | None:
    """Return the name of the pattern that holds most of the energy."""
    most = max(shares.values(), default=0)
    return next((name for name, share in shares.items() if share >= (1 - _EQUAL) * most), None)


def wavelength(geometry: Geometry, shares: dict[str, float]) -> float | None:
    """Return the least move along a periodic 2-D box, or angle round a ring, that leaves a flow
    with these `energies` as it is."""
    if geometry.dimension != 2:
        return None
    waves = (count for count, share in enumerate(shares.values(), start=1) if share > _PRESENT)
    whole = _widths(geometry)[0] if geometry.inner_radius is None else 2 * math.pi
    return whole / math.gcd(*waves)


def _name(half_waves: tuple[int, ...]) -> str:
    if len(half_waves) > 1:
        return f"mode {list(half_waves)}"
    return f"{half_waves[0]} cell" + "s" * (half_waves[0] != 1)


def _rising(comm: MPI.Intracomm, state: State, places: Floats) -> Floats:
    """Return the upward velocity at each height, over horizontal positions or directions."""
    geometry = state.geometry
    if geometry.inner_radius is None:
        x = np.vstack([np.insert(places, places.shape[1], h, axis=1) for h in _HEIGHTS])
    else:
        x = np.vstack([places * (geometry.inner_radius + height) for height in _HEIGHTS])
    mine = state.at(comm, x[block(len(x), comm.rank, comm.size)])
    velocity = np.vstack(comm.allgather(mine[:, column(VELOCITY, geometry.dimension)]))
    rising = (velocity * geometry.up(x)).sum(axis=1).reshape(len(_HEIGHTS), -1)
    is_moving = rising.std(axis=1).max() > _STILL * max(1, np.abs(velocity).max())
    return np.asarray(rising * is_moving)


def _widths(geometry: Geometry) -> list[float]:
    """Return a flat layer's horizontal sizes. Between periodic sides, that is the period."""
    periods = np.abs(geometry.periods).max(axis=0, initial=0)
    return [*np.where(periods > 0, periods, geometry.extent())[:-1].tolist()]


def _even(geometry: Geometry, length: float) -> Floats:
    """Return evenly spread places between 0 and 1, for an axis of this length."""
    density = _DENSITY[geometry.dimension]
    count = min(max(density, 2 * round(density * length / 2)), _MOST_SAMPLES[geometry.dimension])
    return (np.arange(count) + 0.5) / count


def _horizontal_grid(state: State) -> tuple[Floats, list[tuple[int, float, bool]]]:
    """Return a regular grid, and for each axis its count, its length and whether it is periodic."""
    geometry = state.geometry
    if geometry.inner_radius is None:
        lengths = _widths(geometry)
        lines = [length * _even(geometry, length) for length in lengths]
        grid = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(lines))
        joined = geometry.periods.any(axis=0).tolist()
        return grid, [*zip(map(len, lines), lengths, joined, strict=False)]
    if isinstance(geometry, Chunk):
        lengths = geometry.unrolled(np.zeros((0, geometry.dimension)))[1][:-1].tolist()
        lines = [_even(geometry, length) for length in lengths]
        grid = np.stack(np.meshgrid(*lines, [0.5], indexing="ij"), axis=-1)
        x = geometry.position(np.zeros(1, int), grid.reshape(-1, geometry.dimension))
        return geometry.up(x), [(len(a), b, False) for a, b in zip(lines, lengths, strict=True)]
    x = geometry.section(state.level, 0.5)[0]
    angles = np.sort(np.arctan2(x[:, 1], x[:, 0]))
    gaps = np.diff(angles, prepend=angles[-1] - 2 * math.pi)
    is_ring = bool(gaps.max() < _GAP)
    first, span = (0, 2 * math.pi) if is_ring else (angles[gaps.argmax()], 2 * math.pi - gaps.max())
    length = span * (geometry.inner_radius + 0.5)
    angles = first + span * _even(geometry, span * round(geometry.inner_radius + 1))
    return np.column_stack([np.cos(angles), np.sin(angles)]), [(len(angles), length, is_ring)]


def _of_waves(
    rising: Floats, axes: list[tuple[int, float, bool]]
) -> tuple[Floats, Floats, list[tuple[int, ...]]]:
    """Return the power, the squared wavenumber and the half waves of each mode, the mean first.

    Between walls the values are mirrored, which makes their Fourier series one of cosines.
    """
    values, along = rising.reshape(-1, *(count for count, _, _ in axes)), []
    for axis, (_, _, is_periodic) in enumerate(axes, start=1):
        if not is_periodic:
            values = np.concatenate([values, np.flip(values, axis)], axis)
        count = values.shape[axis]
        along.append(np.abs(np.fft.fftfreq(count, 1 / count)).round() * (1 + is_periodic))
    power = np.square(np.abs(np.fft.fftn(values, axes=range(1, values.ndim)))).sum(axis=0)
    every = np.stack(np.meshgrid(*along, indexing="ij"), axis=-1).reshape(-1, len(axes))
    modes, index = np.unique(every.astype(int), axis=0, return_inverse=True)
    squares = np.square(math.pi * modes / [length for _, length, _ in axes]).sum(axis=1)
    summed = np.bincount(index.ravel(), power.ravel()).astype(float)
    return summed, squares, [*map(tuple, modes.tolist())]
