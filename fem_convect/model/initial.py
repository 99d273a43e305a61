"""The state at time 0."""

import itertools

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import formula, settings_of
from fem_convect.errors import CaseError
from fem_convect.model.compositions import started
from fem_convect.model.conducting import conduction, dispersed
from fem_convect.model.geometry import Geometry
from fem_convect.model.material import place_of
from fem_convect.model.model import Model
from fem_convect.model.state import State

_NOISE_WAVES = 64
_NOISE_WAVENUMBER = 4.0


def initial_vector(model: Model, background: State | None) -> Floats:
    """The case's [initial] table, on top of the state that `initial.start` gave."""
    settings, geometry, layout = settings_of(model.case), model.geometry, model.layout
    initial, x = settings.initial, layout.x
    if background and (source := background.geometry).dimension != geometry.dimension:
        is_round = source.inner_radius is not None or geometry.inner_radius is not None
        if is_round or source.dimension > geometry.dimension:
            raise CaseError("initial.start is in another domain: its dimension differs.")
    w = layout.vector(background) if background else conduction(model)
    at_rest = w[layout.temperature]
    height = geometry.height(x)
    if initial.temperature is not None:
        w[layout.temperature] = formula.evaluate(
            initial.temperature, place_of(x.T, height) | {"conductive": at_rest}
        )
    elif (interior := initial.interior_temperature) is not None:
        edges = [0, initial.boundary_layer, 1 - initial.boundary_layer, 1]
        low, high = (_on_wall(model, name, interior) for name in ("bottom", "top"))
        shares = np.interp(height, edges, [1, 0, 0, 0]), np.interp(height, edges, [0, 0, 0, 1])
        w[layout.temperature] = (
            interior + (low - interior) * shares[0] + (high - interior) * shares[1]
        )
    perturbation = np.zeros(len(x))
    for mode, weight in zip(initial.modes, initial.weights or itertools.repeat(1), strict=False):
        perturbation += initial.amplitude * weight * _mode(geometry, x, mode)
    if initial.noise:
        perturbation += initial.noise * noise(initial.seed, x)
    w[layout.temperature] += perturbation * np.sin(np.pi * height)
    for field in model.structure.diffusing[1:]:
        if not (background and field.name in background.compositions):
            w[layout.rows[field]] = started(model, field)
    if model.total(int(not np.isfinite(layout.impose(w)).all())):
        raise CaseError("initial.temperature is not finite everywhere in the domain.")
    return w


def resting(model: Model) -> Floats:
    """The state with no flow. A composition that no wall holds has the mean of its start."""
    w, rows = conduction(model), model.layout.rows
    for field in model.structure.diffusing[1:]:
        if field in model.conditions.floating:
            masses = model.capacities
            w[rows[field]] = model.total(masses @ started(model, field)) / model.total(masses.sum())
        else:
            w[rows[field]] = dispersed(model, field)
    return w


def _on_wall(model: Model, name: str, default: float) -> Floats | float:
    """A wall's temperature, by its formula at every node, if it holds one."""
    held = model.conditions.walls[name].temperature
    return default if held is None else model.conditions.at(held, slice(None), 0.0)


def _mode(geometry: Geometry, x: Floats, mode: tuple[int, ...]) -> Floats:
    """Cosines across a box, or a real orthonormal harmonic: cos mφ for m ≥ 0, and sin for m < 0."""
    if geometry.inner_radius is None:
        return np.asarray(np.cos(np.pi * (x / geometry.extent())[:, : len(mode)] * mode).prod(1))
    longitude = np.arctan2(x[:, 1], x[:, 0])
    if geometry.dimension == 2:
        return np.asarray(np.cos(mode[0] * longitude))
    from scipy.special import sph_harm_y

    degree, order = mode
    colatitude = np.arccos(np.clip(geometry.up(x)[:, 2], -1, 1))
    harmonic = sph_harm_y(degree, abs(order), colatitude, longitude)
    factor = (-1) ** abs(order) * 2**0.5 if order else 1
    return np.asarray(factor * (harmonic.real if order >= 0 else harmonic.imag))


def noise(seed: int, x: Floats) -> Floats:
    """Random plane waves. As a function of position alone, it is the same on any mesh and ranks."""
    random = np.random.default_rng(seed)
    waves = random.normal(scale=_NOISE_WAVENUMBER, size=(_NOISE_WAVES, x.shape[1]))
    phases = random.uniform(0, 2 * np.pi, _NOISE_WAVES)
    total = sum(np.cos(x @ wave + phase) for wave, phase in zip(waves, phases, strict=True))
    return np.asarray(total * np.sqrt(2 / _NOISE_WAVES))
