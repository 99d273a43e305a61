"""The geoid of a solution in an annulus or a shell, at any points of its top."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy  # which loads a subpackage on first use

from fem_convect.arrays import Floats
from fem_convect.diagnostics.geoid import BOUNDARIES, UNSTABLE, Gravity, Planet
from fem_convect.diagnostics.harmonics import Circle, Sphere, Surface
from fem_convect.diagnostics.layers import Layers
from fem_convect.diagnostics.planet import planet_of
from fem_convect.errors import CaseError
from fem_convect.model.model import Model


def round_geoid(model: Model, w: Floats, rate: Floats | None) -> Callable[[Floats], Floats]:
    """Return the function that gives the geoid above points, in units of 2πG ρ α ΔT D² / g."""
    layers = Layers(model, w, rate)
    count, is_shell = len(layers.index), model.geometry.dimension == 3
    surface: Surface = Sphere(count) if is_shell else Circle(count, layers.period)
    planet = planet_of(model.case, layers.inner)
    if not (gravity := Gravity(surface, planet)).is_stable:
        raise CaseError(f"there is no topography with self-gravitation: {UNSTABLE}")
    values = surface.synthesise(gravity.geoids(_sheets(model, layers, planet))[-1])

    def at(x: Floats) -> Floats:
        longitude = np.degrees(np.arctan2(x[:, 1], x[:, 0])) % 360
        if surface.latitude is None:
            return np.asarray(np.interp(longitude, surface.longitude, values, period=layers.period))
        grid = np.radians(90 - surface.latitude[::-1]), np.radians(surface.longitude)
        spline = scipy.interpolate.RectSphereBivariateSpline(*grid, values[::-1])
        turned = np.radians((longitude - surface.longitude[0]) % 360 + surface.longitude[0])
        return np.asarray(spline.ev(np.arccos(model.geometry.up(x)[:, 2]), turned))

    return at


def _sheets(model: Model, layers: Layers, planet: Planet) -> Iterator[tuple[float, Floats]]:
    """Yield the height and the mass of each deflected boundary, and of each layer of nodes."""
    degree, heights = model.level.degree, layers.heights
    thicknesses = np.zeros(len(heights))
    for first in range(0, len(heights) - 1, degree):  # Lobatto's rule in each layer of cells
        own = heights[first : first + degree + 1]
        shapes = np.polynomial.legendre.legval(
            2 * (own - own[0]) / np.ptp(own) - 1, np.eye(degree + 1)[-1]
        )
        thicknesses[first : first + degree + 1] += np.ptp(own) / (degree * (degree + 1) * shapes**2)
    for name, mine in layers.samples():
        kind, _, where = name.rpartition("_")
        if kind in ("lift", "density"):
            values = np.concatenate(model.comm.allgather(mine))[layers.index]
            if kind == "lift":
                side = BOUNDARIES.index(where)
                yield side, values / (model.rayleigh * planet.gravity[-side])
            else:
                yield heights[int(where)], values * thicknesses[int(where)]
