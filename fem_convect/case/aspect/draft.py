"""What every part of a translation works with: the geometry, the clock, and the settings so far."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case.aspect import algebra
from fem_convect.case.aspect.algebra import DEPTH, TIME, Value, call, cos, sin, with_unit
from fem_convect.case.aspect.expressions import function_in
from fem_convect.case.aspect.geometry import Places, read_geometry
from fem_convect.case.aspect.sections import Section
from fem_convect.case.unit_parser import GREGORIAN_YEAR

_YEAR = GREGORIAN_YEAR, "Gregorian yr"
_OPERATORS: dict[str, Callable[[Value, Value], Value]] = {
    "add": lambda a, b: a + b,
    "subtract": lambda a, b: a - b,
    "minimum": functools.partial(call, "min"),
    "maximum": functools.partial(call, "max"),
}


class Draft:
    """A model that is being translated. Each part of the translation adds to its `settings`."""

    def __init__(self, root: Section) -> None:
        self.root, self.geometry = root, read_geometry(root)
        key = root.spelling(
            "Use years instead of seconds", "Use years in output instead of seconds"
        )
        self.has_years = root.flag(key, True)
        #: The file's unit of time, in seconds and by name.
        self.year, self.time_unit = _YEAR if self.has_years else (1.0, "s")
        self.start_time = root.number("Start time", 0)
        refinement = root / "Mesh refinement"
        #: How often ASPECT halves all its cells, and how often some of them besides.
        self.refinements = (
            refinement.whole("Initial global refinement", 2, most=20),
            refinement.whole("Initial adaptive refinement", 0, most=20),
        )
        self.settings: dict[str, Any] = dict(self.geometry.settings)
        #: The least and the greatest value of each name that a formula reads from a file.
        self.data_ranges: dict[str, tuple[float, float]] = {}
        #: The greatest speed that a boundary is given, in m/s.
        self.driven_speed = 0.0
        #: Whether gravity, or else the density, is 0.
        self.is_weightless = False
        level, pressure = (
            root.text("Pressure normalization", "surface"),
            root.number("Surface pressure", 0),
        )
        #: The mean pressure on the top, which ours leaves out.
        self.surface_pressure = pressure if level == "surface" else 0.0
        self.heating_models = (root / "Heating model").items(self.list_key(root / "Heating model"))

    @property
    def time(self) -> Value:
        """ASPECT's time, in the file's unit."""
        return TIME / self.year + self.start_time

    @property
    def typical_strain_rate(self) -> float:
        """That which the boundaries drive, or else a mantle's."""
        return self.driven_speed / self.geometry.depth or 1e-15

    def duration(self, value: float) -> str:
        """Return a setting of a time that is in the file's unit."""
        return with_unit(value, self.time_unit)

    def speed(self, value: Value) -> float | str:
        """Return a setting of a speed that is in the file's unit."""
        return with_unit(value, f"m/{self.time_unit}") if value else 0

    def function(
        self,
        section: Section,
        count: int = 1,
        *,
        is_initial: bool = False,
        system: Section | None = None,
    ) -> list[Value]:
        """Return a function of place and time, in the coordinates that it or `system` chooses."""
        geometry = self.geometry
        systems: dict[str, list[Value]] = {
            "cartesian": geometry.position,
            "spherical": geometry.spherical,
            "depth": [DEPTH, *[0.0] * (geometry.dimension - 1)],
        }
        name = (system or section).choice("Coordinate system", "cartesian", systems, "system")
        noise = functools.partial(self._noise, section)
        return function_in(
            section, systems[name], 0.0 if is_initial else self.time, count, noise=noise
        )

    def vector(self, section: Section, system: Section | None = None) -> list[Value]:
        """Return a function that has a component along each axis."""
        parts = self.function(section, self.geometry.dimension, system=system)
        is_local = (system or section).flag("Use spherical unit vectors")
        return self.geometry.from_spherical(parts) if is_local else parts

    def _noise(self, section: Section, seed: float) -> Value:
        """Return a fixed field that is spread evenly from 0 to 1, and varies from cell to cell."""
        section.remark("rand() is one fixed field of noise, as fine as ASPECT's cells.")
        geometry, random = self.geometry, np.random.default_rng(int(abs(seed)) % 2**32)
        size = min(geometry.cell_sizes(geometry.ranges[-1][1])) / 2 ** sum(self.refinements)
        waves = random.normal(size=(3, geometry.dimension + 1)).round(2).tolist()
        axes = [*(each / size for each in geometry.position), math.pi]
        phase = 3 * algebra.total(
            sin(algebra.total(k * x for k, x in zip(wave, axes, strict=True))) for wave in waves
        )
        return 0.5 + call("atan2", sin(phase), call("abs", cos(phase))) / math.pi

    @staticmethod
    def list_key(section: Section) -> str:
        """Return the parameter that lists a section's models, by its present or its older name."""
        is_old = section.text("Model name") not in ("", "unspecified")
        return (
            "Model name"
            if not section.text("List of model names") and is_old
            else "List of model names"
        )

    def combined(
        self,
        section: Section,
        models: Mapping[str, Callable[[], list[Value]]],
        what: str,
        count: int,
    ) -> list[Value]:
        """Return what the models that a section lists come to, joined by its operators."""
        names, key = section.items(self.list_key(section)), "List of model operators"
        signs = section.for_each(key, section.items(key, "add"), len(names)) if names else []
        section.idle(key)
        found: list[Value] = [0.0] * count
        for name, sign in zip(names, signs, strict=True):
            is_known = section.is_among(self.list_key(section), name, models, what)
            if is_known and section.is_among(key, sign, _OPERATORS, "operator"):
                found = [*map(_OPERATORS[sign], found, models[name]())]
        return found

    def settled(self, value: Value, wall: str) -> Value:
        """Return a formula, or the number that it comes to all over a boundary."""
        if self.has_data(value) or TIME.text in algebra.names_in(value):
            return value
        values = self.sampled(value, self.geometry.on(wall))
        return float(values[0]) if np.ptp(values) == 0 else value

    def has_data(self, *values: Value) -> bool:
        """Return whether any of some formulas reads a file."""
        return bool(algebra.names_in(*values) & self.data_ranges.keys())

    def sampled(self, value: Value, places: Places | None = None) -> Floats:
        """Return a formula at some points, by default all over the domain.

        The values of a file are not read here. Random ones from its range stand in for them.
        """
        places = places or self.geometry.inside
        size = np.shape(places[DEPTH.text])
        for index, (name, (low, high)) in enumerate(self.data_ranges.items()):
            places = places | {name: np.random.default_rng(index).uniform(low, high, size)}
        return algebra.sampled(value, places)
