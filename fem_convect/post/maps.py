"""Maps of a shell or an annulus, from the samples in maps.npz."""

import contextlib
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case.files import suggestion
from fem_convect.diagnostics.harmonics import Circle, Sphere, Surface
from fem_convect.errors import CaseError
from fem_convect.output.folder import MAPS, MAPS_VERSION

NAMES = (
    "temperature",
    "heat_flux_top",
    "heat_flux_bottom",
    "topography_top",
    "topography_bottom",
    "geoid",
)
# Quantity: its unit without [units], its unit with them, and how many of that make the SI unit.
_UNITS = {
    "temperature": ("ΔT", "K", 1),
    "heat_flux": ("k ΔT / D", "mW/m²", 1e3),
    "topography": ("α ΔT D", "m", 1),
    "geoid": ("2πG ρ α ΔT D² / g", "m", 1),
}


@dataclass(frozen=True, eq=False, repr=False)
class Map:
    """`values[latitude, longitude]` in a shell, and `values[longitude]` in an annulus.

    Angles are in degrees. `area` is the part of the surface that each value stands for.
    `spectrum` is what each of the harmonic `degrees` adds to the mean square of the values.
    """

    values: Floats
    unit: str
    longitude: Floats
    latitude: Floats | None
    area: Floats
    degrees: Floats
    spectrum: Floats

    def __repr__(self) -> str:
        return f"<Map from {self.values.min():.5g} to {self.values.max():.5g} {self.unit}>"


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, KeyError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise CaseError(f"{path} cannot be read: {error}.") from None


class Atlas:
    """All the maps of one state. It reads only the heights that it is asked for."""

    def __init__(self, path: Path, archive: zipfile.ZipFile) -> None:
        self._path, self._archive = path, archive
        if (version := self._read("format_version")) != MAPS_VERSION:
            raise CaseError(
                f"{path} has format_version {version}, and this release reads {MAPS_VERSION}. "
                "Upgrade fem-convect."
            )
        self._index, self._heights = self._read("index"), self._read("heights")
        self._degree = int(self._read("degree"))
        self._inner, self._rayleigh, self._period = (
            float(self._read(name)) for name in ("inner_radius", "rayleigh", "period")
        )
        count, is_shell = len(self._index), self._index.ndim == 2
        self.surface: Surface = Sphere(count) if is_shell else Circle(count, self._period)

    @staticmethod
    @contextlib.contextmanager
    def opened(folder: Path) -> Iterator["Atlas"]:
        """That of a result folder. It stays the same even if a run replaces the file."""
        if not (path := folder / MAPS).is_file():
            raise CaseError(
                f"{folder} has no {MAPS}. It is written with the fields of a shell, an annulus, or "
                "a mesh file that is a whole one. A result of an earlier release must be run again."
            )
        with _reading(path):
            archive = zipfile.ZipFile(path)
        with archive:
            yield Atlas(path, archive)

    def _read(self, name: str) -> Any:
        with _reading(self._path), self._archive.open(f"{name}.npy") as file:
            return np.lib.format.read_array(file)

    @property
    def has_buoyancy(self) -> bool:
        """Without it there is no stress from which to find topography."""
        return self._rayleigh > 0

    @property
    def has_geoid(self) -> bool:
        """Whether temperature alone gives the density."""
        return self.has_buoyancy and "no_geoid.npy" not in self._archive.namelist()

    def map(self, name: str, depth: float | None = None) -> Map:
        """One of NAMES."""
        self._check(name, depth)
        quantity = name.removesuffix("_top").removesuffix("_bottom")
        if depth is not None:
            values = self._temperature(1 - depth)
        elif quantity == "topography":
            values = self._topography(name.removeprefix("topography_"))
        else:
            values = self._geoid() if name == "geoid" else self._layer(name)
        unit, physical, factor = _UNITS[quantity]
        if f"scale_{quantity}.npy" in self._archive.namelist():
            values, unit = values * factor * self._read(f"scale_{quantity}"), physical
        surface = self.surface
        # Where a wedge's mirror images do not close into a ring, only the wedge is shown.
        part = slice(None if self._period == 360 else len(values) // 2)
        area = surface.area[part] / surface.area[part].sum()
        return Map(
            values[part],
            unit,
            surface.longitude[part],
            surface.latitude,
            area,
            surface.degrees,
            surface.power(values),
        )

    def _check(self, name: str, depth: float | None) -> None:
        if name not in NAMES:
            hint = suggestion(name, NAMES)
            raise CaseError(f"there is no map {name!r}. There are {', '.join(NAMES)}.{hint}")
        if name == "temperature" and (depth is None or not 0 <= depth <= 1):
            raise CaseError(
                f"temperature needs a depth from 0 (the top) to 1 (the bottom), not {depth}."
            )
        if name != "temperature" and depth is not None:
            raise CaseError(f"the map {name} takes no depth.")
        if name.startswith(("topography", "geoid")) and not self.has_buoyancy:
            raise CaseError(f"there is no {name} where physics.rayleigh is 0.")
        if name == "geoid" and not self.has_geoid:
            raise CaseError(f"the geoid cannot be found with {self._read('no_geoid')}.")

    def _layer(self, name: str) -> Floats:
        return np.asarray(self._read(name).astype(float)[self._index])

    def _cell(self, cell: int, heights: Floats) -> Floats:
        """Temperature at some heights, from the polynomial through one cell's nodes."""
        numbers = cell * self._degree + np.arange(self._degree + 1)
        nodes = self._heights[numbers]
        shapes = [
            np.prod([(heights - b) / (a - b) for b in nodes if b != a], axis=0) for a in nodes
        ]
        layers = [self._layer(f"temperature_{number}") for number in numbers]
        return np.tensordot(shapes, layers, axes=(0, 0))

    def _temperature(self, height: float) -> Floats:
        cell = int(np.searchsorted(self._heights[:: self._degree][1:-1], height))
        return np.asarray(self._cell(cell, np.array([height]))[0])

    def _topography(self, wall: str) -> Floats:
        lift = self._layer(f"lift_{wall}")
        return np.asarray((lift - np.vdot(lift, self.surface.area)) / self._rayleigh)

    def _geoid(self) -> Floats:
        """The sum over sheets of mass: each deflected wall, and the density at each height."""
        surface, edges = self.surface, self._heights[:: self._degree]

        def sheet(mass: Floats, height: float) -> Any:
            potential = surface.potential(self._inner + height, self._inner + 1)
            return surface.analyse(mass) * potential[:, None]

        total = sheet(self._topography("top"), 1) + sheet(self._topography("bottom"), 0)
        points, weights = np.polynomial.legendre.leggauss(self._degree + 2)
        for cell, (low, thickness) in enumerate(zip(edges, np.diff(edges), strict=False)):
            heights = low + thickness * (points + 1) / 2
            for values, height, weight in zip(
                self._cell(cell, heights), heights, weights, strict=True
            ):
                total -= sheet(values * weight * thickness / 2, height)
        # Degree 1 is a shift of the centre of mass, from which a geoid is measured.
        total[surface.degrees == 0] = 0
        if self._period == 360:
            total[1] = 0
        return surface.synthesise(total)
