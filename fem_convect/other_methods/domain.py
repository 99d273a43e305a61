"""Heights, conduction and the initial condition in a box, an annulus or a shell."""

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import Case, formula, settings_of
from fem_convect.case.boundary_conditions import periodic_axes
from fem_convect.case.initial_conditions import layered, noise, perturbation, place_of
from fem_convect.diagnostics.budget import Budget


def _inner_radius(case: Case) -> float:
    ratio: float = case["domain.radius_ratio"]
    return ratio / (1 - ratio)


def height_of(case: Case, x: Floats) -> Floats:
    """The height of each point, from 0 at the bottom to 1 at the top."""
    is_box = case["domain.shape"] == "box"
    return x[:, -1] if is_box else np.linalg.norm(x, axis=1) - _inner_radius(case)


def conductive(case: Case, height: Floats) -> Floats:
    """The temperature of a layer at rest, with no heating."""
    if case["domain.shape"] == "box":
        return 1 - height
    inner = _inner_radius(case)
    radius, outer = inner + height, inner + 1
    if case["domain.shape"] == "annulus":
        return np.asarray(np.log(radius / outer) / np.log(inner / outer))
    return inner * (outer / radius - 1)


def initial_temperature(case: Case, x: Floats) -> Floats:
    """The temperature that the case's [initial] table gives at these points."""
    initial, height = settings_of(case).initial, height_of(case, x)
    background = conductive(case, height)
    if initial.temperature is not None:
        names = place_of(x.T, height) | {"conductive": background}
        background = formula.evaluate(initial.temperature, names)
    elif initial.interior_temperature is not None:
        background = layered(initial, height, 1.0, 0.0)
    extent = _size(case) if case["domain.shape"] == "box" else None
    return background + perturbation(initial, x, height, extent, _periods(case))


def random_perturbation(case: Case, x: Floats) -> Floats:
    """A smooth perturbation of about unit size and no symmetry, zero at the top and the bottom."""
    return np.asarray(noise(1, x, _periods(case)) * np.sin(np.pi * height_of(case, x)))


def drifts(case: Case, x: Floats) -> list[Floats]:
    """The velocity at these points of each rigid motion that takes the domain into itself."""
    shape, wedge = case["domain.shape"], case["domain.wedge"]
    if shape == "box":
        return [0 * x + period / period.max() for period in _periods(case)]
    if shape == "annulus":
        return [x[:, ::-1] * [-1, 1] / (_inner_radius(case) + 1)] * (wedge == 360)
    can_tilt = wedge >= 180 and not case["domain.hemisphere"]
    is_free = np.array([can_tilt and wedge == 360, can_tilt, wedge == 360])
    axes = np.eye(3)[is_free & (not case["domain.symmetry"])]
    return [np.cross(axis, x) / (_inner_radius(case) + 1) for axis in axes]


def _size(case: Case) -> Floats:
    return np.asarray(np.array(case["domain.size"]) / case["domain.size"][-1])


def _periods(case: Case) -> Floats:
    """The moves that take each periodic side to its opposite."""
    return np.diag(_size(case))[[*periodic_axes(settings_of(case))]]


def budget_of(case: Case) -> Budget:
    """The layer's heat budget. Its capacity is its volume over the heat that conduction carries."""
    inner, shape = _inner_radius(case), case["domain.shape"]
    capacity = {
        "box": 1.0,
        "annulus": (inner + 0.5) * float(np.log(1 + 1 / inner)),
        "shell": 1 + 1 / (3 * inner * (inner + 1)),
    }[shape]
    return Budget(capacity * case["physics.internal_heating"], capacity)
