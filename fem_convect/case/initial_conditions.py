"""The initial condition in a case's [initial] table, as a function of place for any method."""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import formula
from fem_convect.case.schema import Initial

_NOISE_WAVES = 64
_NOISE_WAVENUMBER = 4.0


def place_of(x: Any, height: Any, library: formula.Library = formula.NUMPY) -> dict[str, Any]:
    """Return the variables of a formula, from the coordinates one by one."""
    return dict(zip("xyz", x, strict=False)) | {
        "r": library["sqrt"](sum(each * each for each in x)),
        "theta": library["atan2"](x[1], x[0]),
        "height": height,
        "depth": 1 - height,
    }


def layered(initial: Initial, height: Floats, low: Floats | float, high: Floats | float) -> Floats:
    """Return an isothermal interior, between boundary layers that end at these two temperatures."""
    interior, thickness = initial.interior_temperature or 0.0, initial.boundary_layer
    edges = [0, thickness, 1 - thickness, 1]
    shares = np.interp(height, edges, [1, 0, 0, 0]), np.interp(height, edges, [0, 0, 0, 1])
    return np.asarray(interior + (low - interior) * shares[0] + (high - interior) * shares[1])


def perturbation(
    initial: Initial,
    x: Floats,
    height: Floats,
    extent: Floats | None,
    periods: Iterable[Floats] = (),
) -> Floats:
    """Return the modes and the noise. `extent` is the size of a box, or None for a round domain.

    Each of the `periods` is a move along an axis that takes one periodic side to the other.
    """
    total, periods = np.zeros(len(x)), [*periods]
    for period in periods:  # a mesh whose sides lean is wider than its period
        extent = np.where(period, period, 0 if extent is None else extent)
    for mode, weight in zip(initial.modes, initial.weights or itertools.repeat(1), strict=False):
        total += initial.amplitude * weight * _mode(x, mode, extent)
    if initial.noise:
        total += initial.noise * noise(initial.seed, x, periods)
    return np.asarray(total * np.sin(np.pi * height))


def _mode(x: Floats, mode: tuple[int, ...], extent: Floats | None) -> Floats:
    """Return cosines across a box, or a real orthonormal harmonic: cos mφ for m ≥ 0, and sin
    for m < 0.
    """
    if extent is not None:
        return np.asarray(np.cos(np.pi * (x / extent)[:, : len(mode)] * mode).prod(1))
    longitude = np.arctan2(x[:, 1], x[:, 0])
    if x.shape[1] == 2:
        return np.asarray(np.cos(mode[0] * longitude))
    from scipy.special import sph_harm_y

    degree, order = mode
    radius = np.maximum(np.linalg.norm(x, axis=1), 1e-300)
    colatitude = np.arccos(np.clip(x[:, 2] / radius, -1, 1))
    harmonic = sph_harm_y(degree, abs(order), colatitude, longitude)
    factor = (-1) ** abs(order) * 2**0.5 if order else 1
    return np.asarray(factor * (harmonic.real if order >= 0 else harmonic.imag))


def noise(seed: int, x: Floats, periods: Iterable[Floats] = ()) -> Floats:
    """Return a sum of random plane waves, each with a whole number of crests in each period.

    As a function of position alone, it is the same on any mesh and ranks.
    """
    random = np.random.default_rng(seed)
    waves = random.normal(scale=_NOISE_WAVENUMBER, size=(_NOISE_WAVES, x.shape[1]))
    for period in periods:
        axis, longest = int(period.argmax()), 2 * np.pi / period.max()
        crests = np.rint(waves[:, axis] / longest)
        crests[axis::4] += crests[axis::4] == 0  # or nothing would vary along a short period
        waves[:, axis] = longest * crests
    phases = random.uniform(0, 2 * np.pi, _NOISE_WAVES)
    total = sum(np.cos(x @ wave + phase) for wave, phase in zip(waves, phases, strict=True))
    return np.asarray(total * np.sqrt(2 / _NOISE_WAVES))
