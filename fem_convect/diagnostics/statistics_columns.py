"""The columns of the `statistics` file, in ASPECT's order and with its titles, units and signs.

A flow is outward, and is a total. In 2-D, totals are for each metre along the third axis.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import settings_of
from fem_convect.case.boundary_conditions import PAIRS
from fem_convect.case.measurements import dimensionless
from fem_convect.case.unit_parser import GREGORIAN_YEAR
from fem_convect.case.units import scales_of
from fem_convect.diagnostics.quadratures import Quadrature, over_boundary, over_volume
from fem_convect.model.model import Model
from fem_convect.model.sampler import Sampler

type Cells = Iterator[tuple[str, float | int | str]]

_NO_FILE = '""'
_DISSIPATION = "stress_si^2 / viscosity_si"


class Columns:
    """Measures the solutions of one model for the postprocessors of `diagnostics.statistics`."""

    def __init__(self, model: Model) -> None:
        settings = settings_of(model.case)
        table, scales = settings.diagnostics.statistics, scales_of(settings)
        assert table
        assert scales
        self._model, self._table, self._scales = model, table, scales
        self._year = GREGORIAN_YEAR if table.years else 1.0
        self._speed_unit = "m/year" if table.years else "m/s"
        self._density = table.density or "density_si"
        self._heat_density = table.heat_density or self._density
        self._samplers: dict[str, tuple[str, Sampler]] = {}
        self._rules: dict[str | None, Quadrature] = {}
        self._w, self._numbers = np.zeros(0), dict[str, float]()

    def __call__(self, w: Floats, numbers: dict[str, float]) -> dict[str, float | int | str]:
        """Return the columns of a solution that has these diagnostics."""
        self._w, self._numbers = w, numbers
        self._model.load(w)
        if "max_topography" in numbers:  # the mesh may have moved
            self._rules = {}
        groups: dict[str, Callable[[], Cells]] = {
            "boundary pressures": self._boundary_pressures,
            "composition statistics": self._compositions,
            "domain volume statistics": self._volume,
            "heat flux densities": self._heat_fluxes,
            "heat flux statistics": self._heat_flows,
            "heating statistics": self._heating,
            "mass flux statistics": self._mass_flows,
            "material statistics": self._material,
            "particles": self._particles,
            "pressure statistics": self._pressure,
            "temperature statistics": self._temperature,
            "topography": self._topography,
            "velocity boundary statistics": self._boundary_speeds,
            "velocity statistics": self._velocity,
            "viscous dissipation statistics": self._dissipation,
            "visualization": lambda: iter([("Visualization file name", _NO_FILE)]),
        }
        wanted = [self._sizes, *(groups[name] for name in self._table.postprocessors)]
        return dict(cell for group in wanted for cell in group())

    def _rule(self, wall: str | None) -> Quadrature:
        if wall not in self._rules:
            model = self._model
            self._rules[wall] = over_boundary(model, wall) if wall else over_volume(model)
        return self._rules[wall]

    def _values(self, text: str, wall: str | None = None) -> Floats:
        """Return a formula in SI at the points of a boundary, or of the volume."""
        if text not in self._samplers:
            spelt = dimensionless(settings_of(self._model.case), text)
            self._samplers[text] = spelt, Sampler(self._model, [spelt])
            self._model.load(self._w)  # with the level of its pressure, if that is now wanted
        spelt, sampler = self._samplers[text]
        return sampler(self._rule(wall).points, {text: spelt})[text]

    def _total(self, values: Floats | float, wall: str | None = None) -> float:
        size = self._scales.depth ** (self._model.geometry.dimension - bool(wall))
        return size * float(self._model.total((self._rule(wall).weights * values).sum()))

    def _mean(self, values: Floats, wall: str | None = None) -> float:
        return self._total(values, wall) / (self._total(1.0, wall) or math.nan)

    def _walls(self, word: str = "indicator") -> Iterator[tuple[str, str]]:
        """Yield each boundary's title, and our name for it."""
        for number, (name, ours) in enumerate(self._table.boundaries.items()):
            yield f'boundary with {word} {number} ("{name}")', ours

    def _outflow(self, text: str, wall: str) -> float:
        """Return the flow out through a boundary of something that each m³ of rock holds."""
        normals, axes = self._rule(wall).normals, "xyz"[: self._model.geometry.dimension]
        assert normals is not None
        velocity = np.transpose([self._values(f"velocity_{axis}_si", wall) for axis in axes])
        return self._total(self._values(text, wall) * (velocity * normals).sum(axis=1), wall)

    def _sizes(self) -> Cells:
        """Yield the sizes of the problem. The counts of iterations only keep their places."""
        model, fields = self._model, len(self._table.fields)
        layout = model.layout
        nodes, pressures = (int(model.total(len(a))) for a in (layout.x, layout.pressure))
        yield "Number of mesh cells", int(model.geometry.cell_count(model.level))
        yield "Number of Stokes degrees of freedom", model.geometry.dimension * nodes + pressures
        yield "Number of temperature degrees of freedom", nodes
        if fields:
            yield "Number of degrees of freedom for all compositions", fields * nodes
        if self._table.iterated:
            yield "Number of nonlinear iterations", 0
        numbered = enumerate(self._table.fields, start=1)
        solvers = {name: f"composition solver {number}" for number, name in numbered}
        solvers = {"temperature": "temperature solver", **solvers, "Stokes": "Stokes solver"}
        for name in (name for name in solvers if name not in self._table.unsolved):
            yield f"Iterations for {solvers[name]}", 0
        for block in ("Velocity", "Schur complement") * ("Stokes" not in self._table.unsolved):
            yield f"{block} iterations in Stokes preconditioner", 0

    def _velocity(self) -> Cells:
        model, factor = self._model, self._scales.depth / self._scales.time * self._year
        fastest = model.extremes(np.linalg.norm(self._w[model.layout.velocity], axis=1))[1]
        yield f"RMS velocity ({self._speed_unit})", factor * self._numbers["rms_velocity"]
        yield f"Max. velocity ({self._speed_unit})", factor * fastest

    def _boundary_speeds(self) -> Cells:
        for title, wall in self._walls():
            speeds, tail = self._year * self._values("speed_si", wall), f"({self._speed_unit})"
            least, most = self._model.extremes(speeds)
            yield f"Maximum velocity magnitude on {title} {tail}", most
            yield f"Minimum velocity magnitude on {title} {tail}", least
            yield f"RMS velocity on {title} {tail}", math.sqrt(self._mean(speeds**2, wall))

    def _temperature(self) -> Cells:
        layout = self._model.layout  # one solve leaves out what the boundaries hold
        least, most = self._model.extremes(layout.impose(self._w.copy())[layout.temperature])
        mean, scales = self._numbers["mean_temperature"], self._scales
        for word, value in (("Minimal", least), ("Average", mean), ("Maximal", most)):
            yield f"{word} temperature (K)", (scales.surface or 0) + scales.temperature * value
        if drop := self._table.temperature_drop:
            above = scales.temperature * (mean - least)
            yield "Average nondimensional temperature (K)", above / drop

    def _heat_flow(self, wall: str) -> float:
        """Return the heat that leaves by a boundary: by conduction, and with the rock."""
        own = wall if f"heat_flux_{wall}" in self._numbers else "sides"
        sign = -1 if own in dict(PAIRS) else 1  # ours enters by the first of each pair
        flux = sign * self._scales.heat_flux * self._numbers.get(f"heat_flux_{own}", 0.0)
        flow = self._total(flux, wall)
        if capacity := self._table.heat_capacity:
            flow += self._outflow(f"({self._heat_density}) * ({capacity}) * T_si", wall)
        return flow + 0.0

    def _heat_flows(self) -> Cells:
        for title, wall in self._walls():
            yield f"Outward heat flux through {title} (W)", self._heat_flow(wall)

    def _heat_fluxes(self) -> Cells:
        unit = "W/m" + "^2" * (self._model.geometry.dimension == 3)
        for title, wall in self._walls("id"):
            flux = self._heat_flow(wall) / (self._total(1.0, wall) or 1)
            yield f"Outward heat flux density for {title} ({unit})", flux

    def _mass_flows(self) -> Cells:
        for title, wall in self._walls():
            unit = "kg/yr" if self._table.years else "kg/s"
            flow = self._year * self._outflow(self._density, wall)
            yield f"Outward mass flux through {title} ({unit})", flow

    def _compositions(self) -> Cells:
        for name, text in self._table.fields.items():
            least, most = self._model.extremes(values := self._values(text))
            yield f"Minimal value for composition {name}", least
            yield f"Maximal value for composition {name}", most
            yield f"Global mass for composition {name}", self._total(values)

    def _pressure_shift(self) -> float:
        if not self._table.pressure_mean:
            return 0.0
        where, mean = self._table.pressure_mean
        wall = "top" if where == "top" else None
        return mean - self._mean(self._values("pressure_si", wall), wall)

    def _pressure(self) -> Cells:
        shift, inside = self._pressure_shift(), self._values("pressure_si")
        on_walls = (self._values("pressure_si", wall) for wall in self._model.grid.present)
        least, most = self._model.extremes(np.concatenate([inside, *on_walls]))
        for word, value in (("Minimal", least), ("Average", self._mean(inside)), ("Maximal", most)):
            yield f"{word} pressure (Pa)", value + shift

    def _boundary_pressures(self) -> Cells:
        for wall in ("top", "bottom"):
            mean = self._mean(self._values("pressure_si", wall), wall)
            yield f"Pressure at {wall} (Pa)", mean + self._pressure_shift()

    def _material(self) -> Cells:
        density = self._values(self._density)
        yield "Average density (kg/m^3)", self._mean(density)
        yield "Average viscosity (Pa s)", self._mean(self._values("viscosity_si"))
        yield "Total mass (kg)", self._total(density)

    def _heating(self) -> Cells:
        for name, text in self._table.heating.items():
            power, mass = (self._total(self._values(each)) for each in (text, self._heat_density))
            yield f"Average {name} rate (W/kg)", power / mass
            yield f"Total {name} rate (W)", power

    def _dissipation(self) -> Cells:
        title = f"Viscous dissipation ({'W' if self._model.geometry.dimension == 3 else 'W/m'})"
        power = self._values(_DISSIPATION)
        for name, text in self._table.fields.items():
            inside = self._values(text) >= 0.5
            yield f"{title} for composition {name}", self._total(power * inside)
        yield title, self._total(power)

    def _topography(self) -> Cells:
        for end in ("Minimum", "Maximum"):
            height = self._numbers.get(f"{end[:3].lower()}_topography", 0.0)
            yield f"{end} topography (m)", self._scales.depth * height

    def _volume(self) -> Cells:
        yield f"Model domain volume (m^{self._model.geometry.dimension})", self._total(1.0)

    def _particles(self) -> Cells:
        yield "Number of advected particles", self._model.case["tracers.count"] or 0
        yield "Particle file name", _NO_FILE
