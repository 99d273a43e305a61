"""One map of a shell or an annulus: its values, its harmonics, and its likeness to another."""

import os
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fem_convect.arrays import Complexes, Floats
from fem_convect.diagnostics.harmonics import Surface
from fem_convect.errors import CaseError

# A degree with less than this part of a field's mean square holds only rounding error.
_ROUNDING = 1e-14


class Correlation(NamedTuple):
    """The correlation of two fields in each of some `degrees`, and over all of those together."""

    degrees: Floats
    by_degree: Floats
    total: float


@dataclass(frozen=True, eq=False, repr=False)
class Map:
    """A map: `values[latitude, longitude]` in a shell, and `values[longitude]` in an annulus.

    Angles are in degrees. `area` is the part of the surface that each value stands for.
    `spectrum` is what each of the harmonic `degrees` adds to the mean square of the values, and
    `errors` is the rms of the mesh's error in each, if other meshes have told of it.
    """

    values: Floats
    unit: str
    longitude: Floats
    latitude: Floats | None
    area: Floats
    degrees: Floats
    spectrum: Floats
    errors: Floats | None
    name: str
    _surface: Surface = field(kw_only=True)
    _waves: Complexes = field(kw_only=True)

    def __repr__(self) -> str:
        error = "" if self.error is None else f", with an rms error of {self.error:.2g}"
        return f"<Map from {self.values.min():.5g} to {self.values.max():.5g} {self.unit}{error}>"

    @property
    def rms(self) -> float:
        """The root of the mean square."""
        return float(np.sqrt(np.vdot(self.area, np.square(self.values))))

    @property
    def error(self) -> float | None:
        """The rms of the error, which also bounds the error of `rms`."""
        return None if self.errors is None else float(np.linalg.norm(self.errors))

    @property
    def harmonics(self) -> Floats:
        """The coefficients of the cosines and of the sines, by degree and order.

        The harmonics are orthonormal, with the sign (−1)^m. A ring has one order for each degree.
        """
        waves = self._surface.from_meridian(self._waves)
        whole = 2 * np.pi if self.latitude is None else 4 * np.pi
        return np.asarray(np.sqrt(whole) * np.array([waves.real, -waves.imag]))

    def at(self, *, longitude: ArrayLike, latitude: ArrayLike = 0.0) -> Floats:
        """Return the values at any points, from the harmonics. The two arrays broadcast."""
        east, north = np.broadcast_arrays(np.asarray(longitude, float), np.asarray(latitude, float))
        if not (np.abs(north) <= 90).all():
            raise CaseError("a latitude must be from −90 to 90 degrees.")
        return self._surface.at(self._waves, east.ravel(), north.ravel()).reshape(east.shape)

    def correlation(self, other: Any) -> Correlation:
        """Return the correlation with another field, in the degrees from 2 that both have.

        The other is a map, a data set of a case, or an array like `harmonics`.
        """
        own, given = self.harmonics, getattr(other, "harmonics", other)
        theirs = np.asarray(given(len(self.degrees) - 1) if callable(given) else given)
        is_alike = theirs.ndim == 3 and (theirs.shape[2] == 1) == (self.latitude is None)
        if not is_alike or len(theirs) != 2:
            raise CaseError(
                "a map is correlated with one of the same shape, a data set, or coefficients by "
                "[cosine or sine, degree, order]."
            )
        count = min(own.shape[1], theirs.shape[1])
        own, theirs = own[:, :count, :count], theirs[:, :count, :count]
        both, first, second = (
            np.einsum("klm,klm->l", a, b) for a, b in ((own, theirs), (own, own), (theirs, theirs))
        )
        kept = (self.degrees[:count] > 1) & (first > 0) & (second > _ROUNDING * second.sum())
        if not kept.any():
            raise CaseError("the two fields share no degree above 1.")
        both, first, second = both[kept], first[kept], second[kept]
        total = float(both.sum() / np.sqrt(first.sum() * second.sum()))
        return Correlation(self.degrees[:count][kept], both / np.sqrt(first * second), total)

    def plot(
        self, ax: Any = None, *, coastlines: str | os.PathLike[str] | None = None, **options: Any
    ) -> Any:
        """Draw it on your axes, which may have a projection, or else on new ones, and return them.

        `coastlines` names a file of lines. Other keywords go to Matplotlib.
        """
        from fem_convect.post.map_plot import Drawn, plot_map

        drawn = Drawn(self.name, self.values, self.unit, self.longitude, self.latitude, self.error)
        return plot_map(drawn, ax, coastlines, options)
