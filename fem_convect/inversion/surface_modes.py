"""The waves along the top in which geoid and topography are fitted.

They are sines and cosines in a box and a ring, and spherical harmonics in a shell. Each has a mean
square of 1, and only those are kept that the domain's sides allow.
"""

import itertools
import math

import numpy as np
import scipy  # which loads a subpackage on first use

from fem_convect.arrays import Floats
from fem_convect.case import settings_of
from fem_convect.case.values import PERIODIC
from fem_convect.diagnostics.layers import has_maps
from fem_convect.errors import CaseError
from fem_convect.mesh.layered import Layered
from fem_convect.mesh.mirrors import folded
from fem_convect.model.model import Model

# By default the highest degree is at most this, by dimension, and has so many nodes to a wave.
_HIGHEST, _NODES_PER_WAVE = {2: 16, 3: 12}, 6


def spiral(count: int) -> Floats:
    """Return directions that cover a sphere evenly."""
    z, angle = 1 - (2 * np.arange(count) + 1) / count, np.arange(count) * math.pi * (3 - 5**0.5)
    return np.column_stack(
        [np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z]
    )


class SurfaceModes:
    """The modes of a model's top, in rising order from the mean up to the highest of `band`.

    With no band, it takes the degrees that the mesh resolves well.
    """

    def __init__(self, model: Model, band: tuple[int, int] | None) -> None:
        geometry, settings = model.geometry, settings_of(model.case)
        self._geometry, self._domain, d = geometry, settings.domain, geometry.dimension
        self.is_round = geometry.inner_radius is not None
        if not (has_maps(model) if self.is_round else isinstance(geometry, Layered)):
            raise CaseError("geoid and topography can be fitted in a box, an annulus or a shell.")
        self._is_sphere = self.is_round and d == 3
        nodes = model.total(len(model.layout.top))
        if self._is_sphere:
            share = model.integrals(np.zeros(model.layout.size))["top_area"] / self.radius**2
            around = 2 * math.pi * math.sqrt(nodes / share)
        elif self.is_round:
            around = nodes * 360 / self._domain.wedge
        else:
            around = 2 * nodes ** (1 / (d - 1))
        least = 1 + self.is_round
        low, high = band or (least, max(least, min(_HIGHEST[d], int(around / _NODES_PER_WAVE))))
        if high > around / 2:
            raise CaseError(
                f"the mesh ({model.level}) cannot hold degree {high}. Lower inversion.degrees, or "
                "raise mesh.resolution."
            )
        if self._is_sphere:
            self._mixtures = [self._symmetric(degree) for degree in range(high + 1)]
            #: The degree of each mode, which in a box is its half waves across.
            self.degrees = np.repeat(np.arange(high + 1.0), [m.shape[1] for m in self._mixtures])
        else:
            if self.is_round:
                lengths = np.radians([self._domain.wedge])
                joined = [self._domain.wedge == 360 or settings.boundaries.sides == PERIODIC]
            else:
                assert isinstance(geometry, Layered)
                lengths = geometry.extent()[:-1]
                joined = [axis in geometry.periodic for axis in range(d - 1)]
            self._add_waves(lengths, joined, high)
        self.band = max(low, least), high
        #: Which of the modes are fitted.
        self.in_band = self.degrees >= self.band[0] - 1e-9
        if not self.in_band.any():
            raise CaseError(
                f"the domain has no wave of degree {low} to {high}. Set inversion.degrees."
            )

    @property
    def radius(self) -> float:
        """The radius of the top of a round domain."""
        return 1 + (self._geometry.inner_radius or 0)

    def _add_waves(self, lengths: Floats, joined: list[bool], high: int) -> None:
        """List products of one cosine along each axis, by their half waves and their phases."""
        along = [
            [(n, phase) for n in range(0, 2 * high + 1, 1 + is_joined)
             for phase in (0, math.pi / 2)[: 1 + (is_joined and n > 0)]]
            for is_joined in joined
        ]  # fmt: skip
        halves, phases = np.moveaxis(np.array([*itertools.product(*along)], dtype=float), -1, 0)
        waves = math.pi * halves / lengths
        degrees = np.linalg.norm(waves if self.is_round else halves, axis=1)
        kept = np.argsort(degrees, kind="stable")[: np.count_nonzero(degrees <= high + 1e-9)]
        self._waves, self._phases, self.degrees = waves[kept], phases[kept], degrees[kept]

    @property
    def wavenumbers(self) -> Floats:
        """The radians in one depth of each mode of a box."""
        return np.asarray(np.linalg.norm(self._waves, axis=1))

    def _symmetric(self, degree: int) -> Floats:
        """Return the sums of one degree's harmonics that have the domain's mirror symmetries."""
        points = spiral(20 * degree + 20)
        gaps = _harmonics(degree, points) - _harmonics(degree, folded(self._domain, points))
        sizes, vectors = np.linalg.eigh(gaps.T @ gaps)
        return np.asarray(vectors[:, sizes < 1e-8])

    def lateral(self, x: Floats) -> Floats:
        """Return what the modes read of some points, which is the same all along a vertical."""
        return self._geometry.up(x) if self.is_round else x[:, :-1]

    def at(self, lateral: Floats) -> Floats:
        """Return the values of the modes, with a row for each point."""
        if self._is_sphere:
            return np.hstack([_harmonics(n, lateral) @ m for n, m in enumerate(self._mixtures)])
        if self.is_round:
            lateral = np.arctan2(lateral[:, 1:], lateral[:, :1])
        factors = np.cos(lateral[:, None] * self._waves - self._phases)
        return np.asarray((factors * np.where(self._waves > 0, 2**0.5, 1)).prod(axis=2))

    def even_points(self) -> Floats:
        """Return points of the top that resolve every mode, and stand for equal areas."""
        if self._is_sphere:
            points = spiral(60 * (self.band[1] + 1) ** 2)
            is_inside = (folded(self._domain, points) == points).all(axis=1)
            return np.asarray(self.radius * points[is_inside])
        count = 256 if self._geometry.dimension == 2 else 4 * self.band[1] + 8
        line = (np.arange(count) + 0.5) / count
        if self.is_round:
            angle = np.radians(line * self._domain.wedge)
            return np.asarray(self.radius * np.column_stack([np.cos(angle), np.sin(angle)]))
        lines = [line] * (self._geometry.dimension - 1) + [np.ones(1)]
        return np.asarray(np.array([*itertools.product(*lines)]) * self._geometry.extent())


def _harmonics(degree: int, directions: Floats) -> Floats:
    """Return the real harmonics of one degree, with a row for each direction."""
    orders = np.arange(degree + 1)
    colatitude = np.arccos(directions[:, 2:].clip(-1, 1))
    turns = orders * np.arctan2(directions[:, 1:2], directions[:, :1])
    sizes = np.reshape(scipy.special.sph_legendre_p(degree, orders, colatitude), turns.shape)
    sizes = sizes * np.sqrt(4 * math.pi * np.where(orders, 2, 1))
    return np.hstack([sizes * np.cos(turns), (sizes * np.sin(turns))[:, 1:]])
