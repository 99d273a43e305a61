"""Grids on a sphere and on a circle, and the harmonics of values on them."""

import functools
from abc import ABC, abstractmethod

import numpy as np

from fem_convect.arrays import Complexes, Floats


class Surface(ABC):
    """A grid on a round surface.

    Its longitudes, in degrees, are evenly spaced, and start and end half a step from 0.
    Coefficients have the degree as their first axis, and their squares sum to the mean square.
    """

    longitude: Floats
    latitude: Floats | None = None
    #: The part of the whole that each point stands for.
    area: Floats
    degrees: Floats

    @abstractmethod
    def directions(self) -> Floats:
        """Return the unit vector to each point."""

    @abstractmethod
    def analyse(self, values: Floats) -> Complexes:
        """Return the coefficients of values on the grid."""

    @abstractmethod
    def synthesise(self, coefficients: Complexes) -> Floats:
        """Return the values on the grid that have these coefficients."""

    @abstractmethod
    def potential(self, sheet: Floats, at: Floats) -> Floats:
        """Return the potential at the radii `at` of sheets of mass at the radii `sheet`, over 2πG
        σ.

        The degree is its first axis, and the two arrays broadcast to the others.
        """

    @abstractmethod
    def at(self, coefficients: Complexes, longitude: Floats, latitude: Floats) -> Floats:
        """Return the values that have these coefficients, at some points."""

    @property
    @abstractmethod
    def orders(self) -> Floats:
        """The waves in 360° of longitude, in an array that broadcasts with the coefficients."""

    def from_meridian(self, coefficients: Complexes) -> Complexes:
        """Return coefficients with their phases at longitude 0, and not at the grid's first."""
        return np.asarray(coefficients * np.exp(-1j * self.orders * np.radians(self.longitude[0])))

    def _along(self, waves: Complexes, longitude: Floats) -> Floats:
        """Return the sum of one wave for each order, at some longitudes."""
        orders = self.orders.ravel()
        phases = np.outer(np.radians(longitude - self.longitude[0]), orders)
        return np.asarray((np.exp(1j * phases) @ (waves * np.where(orders, 2**0.5, 1))).real)

    def power(self, values: Floats) -> Floats:
        """Return what each degree adds to the mean square."""
        return np.asarray(np.square(np.abs(self.analyse(values))).sum(axis=1))


class Sphere(Surface):
    """A grid on a sphere, with Gauss's latitudes from south to north, and twice as many
    longitudes.
    """

    def __init__(self, latitudes: int) -> None:
        sines, self._weights = np.polynomial.legendre.leggauss(latitudes)
        self._colatitude = np.arccos(sines)
        self.latitude = np.degrees(np.arcsin(sines))
        self.longitude = (np.arange(2 * latitudes) + 0.5) * 180 / latitudes
        self.area = np.outer(self._weights, np.full(2 * latitudes, 0.25 / latitudes))
        self.degrees = np.arange(latitudes, dtype=float)

    def directions(self) -> Floats:
        theta, phi = np.meshgrid(self._colatitude, np.radians(self.longitude), indexing="ij")
        across = np.sin(theta)
        return np.stack([across * np.cos(phi), across * np.sin(phi), np.cos(theta)], axis=-1)

    @functools.cached_property
    def _legendre(self) -> Floats:
        """The Legendre functions by order, degree and latitude, each with a mean square of 1."""
        from scipy.special import sph_legendre_p_all

        n = len(self.degrees)
        table = np.empty((n, n, n))
        for row, theta in enumerate(self._colatitude):
            table[..., row] = sph_legendre_p_all(n - 1, n - 1, theta)[0, :, :n].T
        table *= np.sqrt(4 * np.pi)
        return table

    def analyse(self, values: Floats) -> Complexes:
        waves = (_waves(values) * self._weights[:, None] / 2).T
        return _each_times(self._legendre, waves).T

    def synthesise(self, coefficients: Complexes) -> Floats:
        return _values(_each_times(self._legendre.transpose(0, 2, 1), coefficients.T).T)

    @property
    def orders(self) -> Floats:
        return self.degrees[None]

    def at(self, coefficients: Complexes, longitude: Floats, latitude: Floats) -> Floats:
        from scipy.special import sph_legendre_p_all

        values, n = np.empty(len(longitude)), len(self.degrees)
        for north in np.unique(latitude):
            table = sph_legendre_p_all(n - 1, n - 1, np.radians(90 - north))[0, :, :n]
            waves = np.sqrt(4 * np.pi) * (table * coefficients).sum(axis=0)
            values[latitude == north] = self._along(waves, longitude[latitude == north])
        return values

    def potential(self, sheet: Floats, at: Floats) -> Floats:
        decay = _decay(sheet, at, self.degrees) * sheet**2 / np.maximum(sheet, at)
        return np.asarray((decay.T * 2 / (2 * self.degrees + 1)).T)


class Circle(Surface):
    """A grid on a circle, with an even number of points over `period` degrees, after which the
    values repeat.

    Its degrees are Fourier orders: waves in 360°. Masses are uniform along the axis.
    """

    def __init__(self, count: int, period: float) -> None:
        self.longitude = (np.arange(count) + 0.5) * period / count
        self.area = np.full(count, 1 / count)
        self.degrees = np.arange(count // 2) * 360 / period

    def directions(self) -> Floats:
        angle = np.radians(self.longitude)
        return np.column_stack([np.cos(angle), np.sin(angle)])

    def analyse(self, values: Floats) -> Complexes:
        return _waves(values)[:, None]

    def synthesise(self, coefficients: Complexes) -> Floats:
        return _values(coefficients[:, 0])

    @property
    def orders(self) -> Floats:
        return self.degrees[:, None]

    def at(self, coefficients: Complexes, longitude: Floats, latitude: Floats) -> Floats:
        return self._along(coefficients[:, 0], longitude)

    def potential(self, sheet: Floats, at: Floats) -> Floats:
        orders = np.where(self.degrees > 0, self.degrees, np.inf)
        return np.asarray(((_decay(sheet, at, self.degrees) * sheet).T / orders).T)


def _decay(sheet: Floats, at: Floats, degrees: Floats) -> Floats:
    """Return the lesser radius over the greater, to the power of each degree."""
    ratio = np.minimum(sheet, at) / np.maximum(sheet, at)
    return np.moveaxis(np.power.outer(ratio, degrees), -1, 0)


def _waves(values: Floats) -> Complexes:
    """Return the rms amplitude and phase of each wave along the last axis, but for the shortest."""
    waves = np.fft.rfft(values, norm="forward")[..., :-1]
    waves[..., 1:] *= np.sqrt(2)
    return waves


def _values(waves: Complexes) -> Floats:
    halved = np.concatenate([waves[..., :1], waves[..., 1:] / np.sqrt(2)], axis=-1)
    return np.fft.irfft(halved, 2 * waves.shape[-1], norm="forward")


def _each_times(matrices: Floats, vectors: Complexes) -> Complexes:
    """Multiply by real matrices.

    Real and imaginary parts go apart, or NumPy would make a complex copy of the matrices.
    """
    parts = matrices @ np.stack([vectors.real, vectors.imag], axis=-1)
    return np.asarray(parts[..., 0] + 1j * parts[..., 1])
