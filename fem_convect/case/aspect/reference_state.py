"""Gravity, and ASPECT's adiabatic conditions: the reference temperature, pressure and density."""

import functools
from dataclasses import dataclass

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case.aspect.algebra import DEPTH, Term, Value, exp, names_in, with_unit
from fem_convect.case.aspect.data_files import Profile, as_table
from fem_convect.case.aspect.draft import Draft
from fem_convect.case.aspect.expressions import function_in
from fem_convect.case.aspect.fields import Fields
from fem_convect.case.aspect.profiles import LEVELS, fitted, fitted_integral, integral
from fem_convect.case.aspect.rock import Material, Properties, State
from fem_convect.case.aspect.sections import Section

# The passes in which a column's density and its pressure come to agree.
_PASSES = 12


def read_gravity(draft: Draft) -> Value:
    """Return the strength of gravity by depth, and add it to the settings."""
    section, geometry = draft.root / "Gravity model", draft.geometry
    names = ("vertical", "radial constant", "radial linear", "ascii data", "function")
    name, table = section.choice("Model name", "", names, "gravity model"), None
    strength: Value
    if name == "ascii data":
        file = Profile(section / "Ascii data model", "gravity-model", "prem.txt")
        strength = fitted(*(table := file.rows("gravity", geometry.depth)))
    elif name == "radial linear":
        own = section / "Radial linear"
        top = own.number("Magnitude at surface", 9.8)
        strength = top + (own.number("Magnitude at bottom", 10.7) - top) / geometry.depth * DEPTH
    elif name == "function":
        strength = _vertical_part(draft, section)
    else:
        own = section / name.capitalize()
        strength = own.number("Magnitude", 1 if name == "vertical" else 9.81)
    values = draft.sampled(strength, geometry.column(LEVELS * geometry.depth))
    is_across = name == "vertical" if geometry.is_round else name.startswith("radial")
    is_across &= not geometry.is_refused
    if values.min() < 0 or (is_across and values.any() and name == section.text("Model name")):
        section.lack("Model name", "gravity that does not point down through the layer.")
    draft.is_weightless = not values.any()
    draft.settings["units.gravity"] = with_unit(float(values[0] or values.max()), "m/s2")
    if isinstance(strength, Term):
        draft.settings["material.gravity"] = (
            as_table(*table, "m/s2") if table else with_unit(strength, "m/s2")
        )
    return strength


def _vertical_part(draft: Draft, section: Section) -> Value:
    """Return the strength of a function's gravity, which must point down and vary by depth."""
    geometry, parts = draft.geometry, draft.function(section / "Function", draft.geometry.dimension)
    depths, up = LEVELS * geometry.depth, geometry.normal("top")
    down = [-draft.sampled(a * b, geometry.column(depths)) for a, b in zip(parts, up, strict=True)]
    strength = fitted(depths, np.sum(down, axis=0))
    gaps = [np.abs(draft.sampled(a + strength * b)).max() for a, b in zip(parts, up, strict=True)]
    if "time_si" in names_in(*parts) or max(gaps) > 1e-3 * np.abs(down).max():
        section.lack("Model name", "gravity that leans, or varies sideways or in time.")
    return strength


@dataclass(frozen=True)
class _Unknown:
    """The reference state while it is being computed, whose parts are variables."""

    own_weight: float
    temperature: Value = Term("reference_temperature")  # noqa: RUF009
    pressure: Value = Term("reference_pressure")  # noqa: RUF009
    density: Value = Term("reference_density")  # noqa: RUF009

    def weight(self, depth: float, is_mean: bool = False) -> float:
        return self.own_weight


class ReferenceState:
    """The adiabatic conditions. Each is worked out only if the model needs it."""

    def __init__(self, draft: Draft, fields: Fields, material: Material, gravity: Value) -> None:
        self._draft, self._fields, self._material, self._gravity = draft, fields, material, gravity
        self._section = section = draft.root / "Adiabatic conditions model"
        self.depths = LEVELS * draft.geometry.depth
        self._places = draft.geometry.column(self.depths)
        self._top = draft.root.number("Adiabatic surface temperature", 0)
        self._given: list[Value] = []
        #: The depths and the densities, if a file gives them.
        self.rows: tuple[Floats, Floats] | None = None
        names = ("compute profile", "function", "ascii data")
        name = section.choice("Model name", names[0], names, "model of adiabatic conditions")
        if name == "function":
            own = section / "Function"
            self._given = function_in(own, [DEPTH], 0.0, 3, default="0; 0; 1", variables="depth")
        elif name == "ascii data":
            file = Profile(
                section / "Ascii data model", "../tests/adiabatic-conditions/ascii-data/test", ""
            )
            rows = [
                file.rows(t, draft.geometry.depth) for t in ("temperature", "pressure", "density")
            ]
            self._given, self.rows = [fitted(*each) for each in rows], rows[2]
        else:
            self._read_profile(section / "Compute profile")

    def _read_profile(self, section: Section) -> None:
        section.numerical("Number of points")
        section.only("Use surface condition function", "false", "an adiabat that changes in time")
        section.idle(
            "Surface condition function",
            "Function expression",
            "Function constants",
            "Variable names",
        )
        kinds, fields = ("initial composition", "function"), self._fields.all
        self._own_fields: dict[str, Floats] = {}
        if (
            section.choice("Composition reference profile", kinds[0], kinds, "profile")
            == "function"
            and fields
        ):
            values = function_in(section, [DEPTH], 0.0, len(fields))
            sampled = (self._draft.sampled(each, self._places) for each in values)
            self._own_fields = {each.ours: v for each, v in zip(fields, sampled, strict=True)}

    def _on_column(self, value: Value, **more: Floats) -> Floats:
        if self._fields.reads_data(value) and not self._own_fields:
            self._section.lack("Model name", "a reference column through compositions from a file.")
        return self._draft.sampled(value, self._fields.at(self._places) | self._own_fields | more)

    def _properties(self, weight: float = 1.0) -> Properties:
        unknown = _Unknown(weight)
        return self._material.properties(State(unknown.temperature, unknown.pressure, unknown))

    @functools.cached_property
    def temperature(self) -> Value:
        """The adiabat, which is constant unless there is adiabatic heating."""
        if self._given:
            return self._given[0]
        if "adiabatic heating" not in self._draft.heating_models or not self._top:
            return self._top
        rock = self._properties()
        rate = rock.expansivity * self._gravity / (rock.heat_capacity or np.inf)
        known = {"reference_temperature": self._top + 0 * LEVELS, "reference_pressure": 0 * LEVELS}
        return self._top * exp(fitted_integral(self.depths, self._on_column(rate, **known)))

    @functools.cached_property
    def densities(self) -> Floats:
        """The density at each of the `depths`."""
        if self._given:
            return self._draft.sampled(self._given[2], self._places)
        temperature, weights = self._draft.sampled(self.temperature, self._places), 0 * LEVELS
        for _ in range(_PASSES):
            pressure = self._draft.surface_pressure + integral(self.depths, weights)
            density = self._properties(float(weights.mean())).density
            found = self._on_column(
                density, reference_temperature=temperature, reference_pressure=pressure
            )
            weights = found * self._draft.sampled(self._gravity, self._places)
        return found

    @functools.cached_property
    def density(self) -> Value:
        """That of the rock on the adiabat."""
        return self._given[2] if self._given else fitted(self.depths, self.densities)

    @functools.cached_property
    def pressure(self) -> Value:
        """The weight of the rock above."""
        if self._given:
            return self._given[1]
        weights = self.densities * self._draft.sampled(self._gravity, self._places)
        return self._draft.surface_pressure + fitted_integral(self.depths, weights)

    def weight(self, depth: float, is_mean: bool = False) -> float:
        """Return the rise of the pressure with depth: at a depth, or in the mean down to it."""
        if is_mean and 0 < depth <= self.depths[-1]:
            pressures = self._draft.sampled(self.pressure, self._places)
            return float(np.interp(depth, self.depths, pressures)) / depth
        weights = self.densities * self._draft.sampled(self._gravity, self._places)
        return float(np.interp(depth, self.depths, weights))
