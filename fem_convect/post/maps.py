"""Maps of a shell or an annulus, from the samples in maps.npz."""

import contextlib
import functools
import math
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fem_convect.arrays import Complexes, Floats, Mask
from fem_convect.case.files import suggestion
from fem_convect.diagnostics.geoid import BOUNDARIES, UNSTABLE, Gravity, Planet
from fem_convect.diagnostics.harmonics import Circle, Sphere, Surface
from fem_convect.errors import CaseError
from fem_convect.output.folder import MAPS_VERSION
from fem_convect.output.names import MAPS
from fem_convect.post.map import Correlation, Map

NAMES = (
    "temperature",
    "heat_flux_top",
    "heat_flux_bottom",
    "topography_top",
    "topography_bottom",
    "geoid",
    "gravity_anomaly",
)
# Quantity: its unit without [units], its unit with them, and how many of that make the SI unit.
_UNITS = {
    "temperature": ("ΔT", "K", 1),
    "heat_flux": ("k ΔT / D", "mW/m²", 1e3),
    "topography": ("α ΔT D", "m", 1),
    "geoid": ("2πG ρ α ΔT D² / g", "m", 1),
    "gravity_anomaly": ("2πG ρ α ΔT D", "mGal", 1e5),
}


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, KeyError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise CaseError(f"{path} cannot be read: {error}.") from None


class Atlas:
    """All the maps of one state. It reads only the heights that it is asked for."""

    def __init__(self, path: Path, archive: zipfile.ZipFile, si: bool = True) -> None:
        self._path, self._archive, self._si = path, archive, si
        if (version := self._read("format_version")) not in range(1, MAPS_VERSION + 1):
            raise CaseError(
                f"{path} has format_version {version}, and this release reads up to "
                f"{MAPS_VERSION}. Upgrade fem-convect."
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
    def opened(folder: Path, si: bool = True) -> Iterator["Atlas"]:
        """Open a result folder's maps. They stay the same even if a run replaces the file."""
        if not (path := folder / MAPS).is_file():
            raise CaseError(
                f"{folder} has no {MAPS}. It is written with the fields of a shell, an annulus, or "
                "a mesh file that is a whole one. A result of an earlier release must be run again."
            )
        with _reading(path):
            archive = zipfile.ZipFile(path)
        with archive:
            yield Atlas(path, archive, si)

    def _read(self, name: str) -> Any:
        with _reading(self._path), self._archive.open(f"{name}.npy") as file:
            return np.lib.format.read_array(file)

    def _holds(self, name: str) -> bool:
        return f"{name}.npy" in self._archive.namelist()

    @property
    def has_self_gravitation(self) -> bool:
        """Whether the geoid and the topographies include self-gravitation."""
        return self._holds("reference_density")

    def lack(self, name: str) -> str:
        """Why this state has no such map, or nothing if it has one."""
        if not name.startswith(("topography", "geoid", "gravity")):
            return ""
        if not self._rayleigh:
            return f"there is no {name} where physics.rayleigh is 0."
        if not name.startswith("topography") and self._holds("no_geoid"):
            return (
                f"an earlier release stored no geoid with {self._read('no_geoid')}. Run the case "
                "again."
            )
        if not self._gravity.is_stable:
            return f"there is no {name} with self-gravitation: {UNSTABLE}"
        return ""

    def map(
        self, name: str, depth: float | None = None, degrees: Sequence[int] | None = None
    ) -> Map:
        """The map with one of the NAMES, or its part in a range of degrees.

        Only that of temperature takes a depth.
        """
        self._check(name, depth)
        quantity = name.removesuffix("_top").removesuffix("_bottom")
        (unit, physical, factor), size = _UNITS[quantity], 1.0
        if self._si and self._holds(f"scale_{quantity}"):
            unit, size = physical, factor * float(self._read(f"scale_{quantity}"))
        values, errors = size * self._values(name, depth), self._errors(name, depth)
        return self._map(name, values, unit, None if errors is None else size * errors, degrees)

    def observed_map(self, degrees: Sequence[int]) -> Map:
        """The observed geoid on the same grid, in a range of degrees."""
        given = self.observed_geoid
        assert given is not None
        count = len(self.surface.degrees)
        cosines, sines = np.pad(given, [(0, 0), (0, count), (0, count)])[:, :count, :count]
        waves = (cosines - 1j * sines) / self.surface.from_meridian(
            np.full((1, 1), (4 * np.pi) ** 0.5 + 0j)
        )
        return self._map("geoid", self.surface.synthesise(waves), "m", None, degrees)

    def _map(
        self,
        name: str,
        values: Floats,
        unit: str,
        errors: Floats | None,
        degrees: Sequence[int] | None,
    ) -> Map:
        surface = self.surface
        waves, kept = surface.analyse(values), _within(surface.degrees, degrees)
        if degrees is not None:
            values = surface.synthesise(waves := waves * kept[:, None])
        # Where a wedge's mirror images do not close into a ring, only the wedge is shown.
        part = slice(None if self._period == 360 else len(values) // 2)
        return Map(
            values[part],
            unit,
            surface.longitude[part],
            surface.latitude,
            surface.area[part] / surface.area[part].sum(),
            surface.degrees,
            np.square(np.abs(waves)).sum(axis=1),
            None if errors is None else errors * kept,
            name,
            _surface=surface,
            _waves=waves,
        )

    @property
    def observed_geoid(self) -> Floats | None:
        """The harmonics of the case's `diagnostics.observed_geoid`, in metres, if it has one."""
        return np.array(self._read("observed_geoid")) if self._holds("observed_geoid") else None

    def geoid_correlation(self) -> Correlation | None:
        """The correlation of the geoid with the observed one, if there are both."""
        if self.observed_geoid is not None and not self.lack("geoid"):
            with contextlib.suppress(CaseError):  # as where the model has no anomaly
                return self.map("geoid").correlation(self.observed_geoid)
        return None

    def _values(self, name: str, depth: float | None) -> Floats:
        if depth is not None:
            return self._temperature(1 - depth)
        if name.startswith("topography"):
            return self._topography(BOUNDARIES.index(name.removeprefix("topography_")))
        if name == "gravity_anomaly":
            return self.surface.synthesise(self._gravity.anomaly(self._geoids[-1]))
        return self.surface.synthesise(self._geoids[-1]) if name == "geoid" else self._layer(name)

    def _errors(self, name: str, depth: float | None) -> Floats | None:
        """Temperature takes the greater error of the two stored depths that it lies between."""
        if not self._holds(f"error_{name}"):
            return None
        errors: Floats = self._read(f"error_{name}")
        if depth is None:
            return errors
        place = depth * (len(errors) - 1)
        return np.asarray(np.maximum(errors[math.floor(place)], errors[math.ceil(place)]))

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
        if lack := self.lack(name):
            raise CaseError(lack)

    def _layer(self, name: str) -> Floats:
        return np.asarray(self._read(name).astype(float)[self._index])

    def _cell(self, field: str, cell: int, heights: Floats) -> Floats:
        """A field at some heights, from the polynomial through one cell's nodes."""
        numbers = cell * self._degree + np.arange(self._degree + 1)
        nodes = self._heights[numbers]
        shapes = [
            np.prod([(heights - b) / (a - b) for b in nodes if b != a], axis=0) for a in nodes
        ]
        layers = [self._layer(f"{field}_{number}") for number in numbers]
        return np.tensordot(shapes, layers, axes=(0, 0))

    def _temperature(self, height: float) -> Floats:
        cell = int(np.searchsorted(self._heights[:: self._degree][1:-1], height))
        return np.asarray(self._cell("temperature", cell, np.array([height]))[0])

    @functools.cached_property
    def _planet(self) -> Planet:
        """Version 1 of the file gives both boundaries a contrast of 1."""

        def stored(name: str, default: Any) -> Any:
            return self._read(name) if self._holds(name) else default

        return Planet(
            self._inner,
            np.array([stored(f"contrast_{name}", 1.0) for name in BOUNDARIES]),
            stored("gravity", np.ones(2)),
            stored("reference_density", np.ones(2)),
            self.has_self_gravitation
            and float(self._read("scale_geoid") / self._read("scale_topography")),
        )

    def _boundary_mass(self, side: int) -> Floats:
        """The mass that the normal stress holds up on one of the BOUNDARIES."""
        lift, gravity = self._layer(f"lift_{BOUNDARIES[side]}"), self._planet.gravity[-side]
        return np.asarray((lift - np.vdot(lift, self.surface.area)) / (self._rayleigh * gravity))

    def _topography(self, side: int) -> Floats:
        """A boundary's height above its equipotential, which self-gravitation also lifts."""
        height = self._boundary_mass(side) / self._planet.contrasts[side]
        if self.has_self_gravitation:
            height += self._planet.attraction * self.surface.synthesise(self._geoids[side])
        return np.asarray(height)

    @functools.cached_property
    def _gravity(self) -> Gravity:
        return Gravity(self.surface, self._planet)

    @functools.cached_property
    def _geoids(self) -> Complexes:
        return self._gravity.geoids(self._sheets())

    def _sheets(self) -> Iterator[tuple[float, Floats]]:
        """The height and the mass of each deflected boundary, and of each layer of anomaly."""
        yield from ((side, self._boundary_mass(side)) for side in (0, 1))
        # Version 1 of the file has a geoid only where the anomaly is that of temperature alone.
        field, sign = ("density", 1) if self._holds("density_0") else ("temperature", -1)
        edges = self._heights[:: self._degree]
        points, weights = np.polynomial.legendre.leggauss(self._degree + 2)
        for cell, (low, thickness) in enumerate(zip(edges, np.diff(edges), strict=False)):
            heights = low + thickness * (points + 1) / 2
            layers = zip(heights, weights, self._cell(field, cell, heights), strict=True)
            for height, weight, values in layers:
                yield height, sign * values * weight * thickness / 2


def _within(degrees: Floats, ends: Sequence[int] | None) -> Mask:
    """Return which degrees lie in a range, which is all of them if none is given."""
    if ends is None:
        return np.ones(len(degrees), dtype=bool)
    if np.shape(ends) != (2,) or not 0 <= ends[0] <= ends[1]:
        raise CaseError(f"degrees must be the lowest and the highest, as (2, 12), not {ends!r}.")
    return np.asarray((ends[0] <= degrees) & (degrees <= ends[1]))
