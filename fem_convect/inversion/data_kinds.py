"""The kinds of data that are fitted: what a model predicts of each, and the gradient of that.

With [units] all are compared in K, cm/yr and metres, since an unknown may change the scales.
"""

import functools
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fem_convect.adjoint.objective import DiagnosticTerm, Moment
from fem_convect.arrays import Floats
from fem_convect.case import Case
from fem_convect.case.files import suggestion
from fem_convect.diagnostics.gradients import Gradient
from fem_convect.diagnostics.net_rotation import net_rotations
from fem_convect.diagnostics.state_diagnostics import Diagnostics
from fem_convect.errors import CaseError
from fem_convect.inversion.point_values import PointValues
from fem_convect.inversion.relief import Relief
from fem_convect.inversion.surface_modes import SurfaceModes
from fem_convect.mesh.geometry import Geometry
from fem_convect.model.model import Model
from fem_convect.post.display_units import Units

TEMPERATURE, VELOCITY, RELIEFS = "final_temperature", "surface_velocity", ("geoid", "topography")
FIELDS = (TEMPERATURE, VELOCITY, *RELIEFS)


@functools.lru_cache(maxsize=16)
def units_of(case: Case) -> Units:
    """Return the units in which a case's numbers are compared with data."""
    return Units(tomllib.loads(case.to_toml()))


class Reading(Protocol):
    """How a model gives the numbers of one datum. Every rank has them all."""

    #: The places at which `shown` gives values.
    points: Floats

    def __call__(self, at: Moment) -> Floats:
        """Return the numbers."""

    def transposed(self, at: Moment, weights: Floats) -> Gradient:
        """Return the gradient of their sum times these weights."""

    def shown(self, numbers: Floats) -> dict[str, Floats]:
        """Return the values at the `points` that they stand for, by component."""


@dataclass(frozen=True)
class Datum:
    """What is observed at one time, and how to read the same from a model."""

    time: float
    reading: Reading
    observed: Floats


@dataclass(frozen=True)
class Observations:
    """All the data of one name. A residual counts in the misfit as its square over `scale`²."""

    name: str
    unit: str
    data: Sequence[Datum]
    #: The rms of the data, or that of a temperature field less its mean at each height.
    size: float
    scale: float
    #: The standard error of one datum, unless that must be judged from the residuals.
    noise: float | None
    #: For each number its weight, if they do not all count alike. Their mean square is 1.
    weights: Floats | float = 1.0

    @property
    def count(self) -> int:
        """How many numbers there are."""
        return sum(len(each.observed) for each in self.data)


class Temperatures:
    """The temperature at some points."""

    def __init__(self, model: Model, points: Floats) -> None:
        self.points, self.values = points, PointValues(model, points)

    def __call__(self, at: Moment) -> Floats:
        found = self.values(at.w[at.model.layout.temperature])
        return units_of(at.model.case).shown("temperature", found)

    def transposed(self, at: Moment, weights: Floats) -> Gradient:
        """Return the gradient of their sum times these weights."""
        found = Gradient(*np.zeros((2, len(at.w))))
        factor = units_of(at.model.case).unit("temperature").factor
        found.direct[at.model.layout.temperature] = factor * self.values.transposed(weights)
        return found

    def shown(self, numbers: Floats) -> dict[str, Floats]:
        """Return the numbers as they are."""
        return {"": numbers}


def tangents(geometry: Geometry, x: Floats) -> dict[str, Floats]:
    """Return the level directions at some points, by name."""
    d = geometry.dimension
    if geometry.inner_radius is None:
        return {
            name: np.tile(row, (len(x), 1))
            for name, row in zip("xy"[: d - 1], np.eye(d), strict=False)
        }
    angle = np.arctan2(x[:, 1], x[:, 0])
    east = np.column_stack([-np.sin(angle), np.cos(angle), 0 * angle])[:, :d]
    return {"east": east} | ({"north": np.cross(geometry.up(x), east)} if d == 3 else {})


class Velocities:
    """The level components of the velocity at some points of the top, one after the other."""

    def __init__(self, model: Model, points: Floats) -> None:
        self.points, self._values = points, PointValues(model, points)
        self._tangents = tangents(model.geometry, points)

    def of_vectors(self, vectors: Floats) -> Floats:
        """Return those components of a vector at each point."""
        return np.concatenate([(vectors * each).sum(axis=1) for each in self._tangents.values()])

    def __call__(self, at: Moment) -> Floats:
        vectors = np.column_stack([self._values(each) for each in at.w[at.model.layout.velocity].T])
        return units_of(at.model.case).shown("velocity", self.of_vectors(vectors))

    def transposed(self, at: Moment, weights: Floats) -> Gradient:
        """Return the gradient of their sum times these weights."""
        found = Gradient(*np.zeros((2, len(at.w))))
        weights = (
            weights.reshape(-1, len(self.points)) * units_of(at.model.case).unit("velocity").factor
        )
        vectors = np.einsum("cp,cpa->ap", weights, np.array([*self._tangents.values()]))
        for rows, each in zip(at.model.layout.velocity.T, vectors, strict=True):
            found.direct[rows] = self._values.transposed(each)
        return found

    def shown(self, numbers: Floats) -> dict[str, Floats]:
        """Return the numbers by component."""
        return dict(zip(self._tangents, numbers.reshape(-1, len(self.points)), strict=True))


class Waves:
    """The geoid or the topography in a band of modes, as values at some points determine it.

    Its numbers are along directions that are orthonormal over those points. So an independent error
    at each point gives each number an independent error of that size. `areas` weigh the points.
    """

    def __init__(
        self, name: str, model: Model, modes: SurfaceModes, points: Floats, areas: Floats | None
    ) -> None:
        self.points, self._relief, self._in_band = points, Relief(name, model, modes), modes.in_band
        self._roots = np.ones(len(points)) if areas is None else np.sqrt(areas / areas.mean())
        values = modes.at(modes.lateral(points))
        weighted = values * self._roots[:, None]
        if np.linalg.matrix_rank(weighted, rtol=1e-3) < values.shape[1]:
            raise CaseError(
                f"the {len(points)} points of the observed {name} do not determine every wave up "
                f"to degree {modes.band[1]}. Lower inversion.degrees."
            )
        basis, triangle = np.linalg.qr(weighted)
        self._basis, self._values = basis[:, modes.in_band], values[:, modes.in_band]
        self._triangle = triangle[np.ix_(modes.in_band, modes.in_band)]

    def of_values(self, values: Floats) -> Floats:
        """Return the numbers of a map that has these values at the points."""
        return np.asarray((values * self._roots) @ self._basis)

    def of_amplitudes(self, amplitudes: Floats) -> Floats:
        """Return the numbers of a map whose modes have these amplitudes."""
        return np.asarray(self._triangle @ amplitudes)

    def __call__(self, at: Moment) -> Floats:
        return self.of_amplitudes(self._relief(at))

    def transposed(self, at: Moment, weights: Floats) -> Gradient:
        """Return the gradient of their sum times these weights."""
        return self._relief.transposed(at, weights @ self._triangle)

    def shown(self, numbers: Floats) -> dict[str, Floats]:
        """Return the map within the band."""
        return {"": self._values @ np.linalg.solve(self._triangle, numbers)}


class Diagnostic:
    """One diagnostic. Only those of a `DiagnosticTerm` have a gradient."""

    def __init__(self, name: str, model: Model) -> None:
        self.points, self._name, self._term = np.zeros((1, 0)), name, DiagnosticTerm(name, None)
        known = self._term.numbers(Moment(model, 0.0, np.zeros(model.layout.size)))
        self._every = None if name in known else Diagnostics(model)

    @property
    def has_gradient(self) -> bool:
        """Whether the adjoint covers it."""
        return self._every is None

    def __call__(self, at: Moment) -> Floats:
        if self._every:
            numbers = self._every(at.w, at.rate, heat_loads=at.loads())
            numbers |= net_rotations(at.model, at.w)
        else:
            numbers = self._term.numbers(at)
        if self._name not in numbers:
            hint = suggestion(self._name, [*FIELDS, *numbers])
            raise CaseError(f"{self._name!r} cannot be fitted: the model has no such number.{hint}")
        return units_of(at.model.case).shown(self._name, [numbers[self._name]])

    def transposed(self, at: Moment, weights: Floats) -> Gradient:
        """Return its gradient times the one weight."""
        factor = weights[0] * units_of(at.model.case).unit(self._name).factor
        return Gradient(*(factor * each for each in self._term.gradient(at)))

    def shown(self, numbers: Floats) -> dict[str, Floats]:
        """Return the number as it is."""
        return {"": numbers}
