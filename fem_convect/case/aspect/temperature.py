"""The initial temperature, and the thermal boundary conditions."""

import functools
import math
from collections.abc import Callable

import numpy as np

from fem_convect.case.aspect import data_files
from fem_convect.case.aspect.algebra import (
    DEPTH,
    Term,
    Value,
    call,
    compared,
    cos,
    erfc,
    exp,
    sin,
    sqrt,
    total,
    where,
)
from fem_convect.case.aspect.draft import Draft
from fem_convect.case.aspect.expressions import function_in
from fem_convect.case.aspect.fields import Fields
from fem_convect.case.aspect.profiles import fitted
from fem_convect.case.aspect.reference_state import ReferenceState
from fem_convect.case.aspect.rock import Material, State
from fem_convect.case.aspect.sections import Section

# The share of the depth below which a start may be colder than its adiabat.
_ADIABATIC_PART = 0.174
_FIXED = "Fixed temperature boundary indicators"


class Temperatures:
    """A model's `initial` temperature, those that its boundaries hold, and their inward flux."""

    def __init__(
        self,
        draft: Draft,
        fields: Fields,
        material: Material,
        reference: ReferenceState,
        is_real: bool,
    ) -> None:
        self._draft, self._fields, self._material = draft, fields, material
        self._reference, self._has_real_density = reference, is_real
        self._is_adiabatic = "adiabatic heating" in draft.heating_models
        self._walls = walls = draft.root / "Boundary temperature model"
        self._fixed = draft.geometry.walls_in(walls, _FIXED)
        self._models = walls.items(draft.list_key(walls))
        if self._fixed and not self._models:
            raise walls.error(_FIXED, "needs a model, in `List of model names`.")
        self.holds_outflow = walls.flag("Allow fixed temperature on outflow boundaries", True)
        self.initial = self._initial()
        self.held = {wall: self._held(wall) for wall in self._fixed}
        self.fluxes = self._fluxes()
        #: The difference of the extremes that the boundaries' models declare.
        self.declared_drop = -float(np.subtract(*self._declared(self._fixed))) if self._fixed else 0
        if not self._fixed:
            draft.root.idle("Boundary temperature model")

    def _constants(self, name: str) -> dict[str, float]:
        """Return the temperature of each boundary in one of the models that have constant ones."""
        geometry, section = self._draft.geometry, self._walls / name.capitalize()
        if name == "box":
            return {
                w: section.number(f"{w.title()} temperature", w == "left") for w in geometry.walls
            }
        if name == "spherical constant":
            inner = section.number("Inner temperature", 6000)
            return {"bottom": inner, "top": section.number("Outer temperature", 0)}
        pairs = section.pairs(key := "Boundary indicator to temperature mappings")
        return {geometry.wall(section, key, wall): section.as_number(key, v) for wall, v in pairs}

    def _declared(self, fixed: list[str]) -> tuple[float, float]:
        """Return the least and the greatest temperature that the boundaries' models declare."""
        found = list[float]()
        for name in self._models:
            if name in ("function", "initial temperature"):
                section = self._walls / name.capitalize()
                found.append(
                    section.number("Minimal temperature", 273 if name == "function" else 0)
                )
                found.append(section.number("Maximal temperature", 3773))
            elif name in ("box", "spherical constant", "constant"):
                own = self._constants(name)
                found += [own[w] for w in own if name != "box" or w in fixed or not fixed]
        return min(found, default=0), max(found, default=0)

    def _held(self, wall: str) -> Value:
        draft, section = self._draft, self._walls

        def constant(name: str) -> list[Value]:
            if wall not in (own := self._constants(name)):
                raise section.error(
                    _FIXED, f'has {wall}, for which the model "{name}" has no value.'
                )
            return [own[wall]]

        models: dict[str, Callable[[], list[Value]]] = {
            **{
                n: functools.partial(constant, n) for n in ("box", "spherical constant", "constant")
            },
            "function": lambda: draft.function(section / "Function"),
            "initial temperature": lambda: [self.initial],
            "ascii data": lambda: data_files.grid(draft, section, "temperature", wall=wall),
        }
        value = draft.combined(section, models, "boundary temperature", 1)[0]
        return draft.settled(value, wall)

    def _fluxes(self) -> dict[str, Value]:
        draft, section = self._draft, self._draft.root / "Boundary heat flux model"
        cooled = draft.root / "Boundary convective heating model"
        cooled.only("Convective heating boundary indicators", "", "Newton's law of cooling")
        draft.root.idle(cooled.name[0])
        if not (walls := draft.geometry.walls_in(section, "Fixed heat flux boundary indicators")):
            draft.root.idle(section.name[0])
            return {}
        section.choice("Model name", "function", ["function"], "boundary heat flux")
        return {wall: -draft.function(section / "Function")[0] for wall in walls}

    def _initial(self) -> Value:
        draft, section = self._draft, self._draft.root / "Initial temperature model"
        own: dict[str, Callable[[], Value]] = {
            "function": lambda: draft.function(section / "Function", is_initial=True)[0],
            "adiabatic": lambda: self._adiabatic(section / "Adiabatic"),
            "harmonic perturbation": lambda: self._harmonic(section / "Harmonic perturbation"),
            "spherical hexagonal perturbation": lambda: self._hexagonal(section),
            "perturbed box": self._perturbed_box,
            "S40RTS perturbation": lambda: self._tomography(section / "S40RTS perturbation"),
            "ascii data": lambda: data_files.grid(draft, section, "temperature")[0],
            "ascii profile": lambda: self._profile(section / "Ascii profile"),
        }
        if not section.items(key := draft.list_key(section)):
            raise section.error(key, "must name an initial temperature, such as function.")
        models = {
            name: functools.partial(lambda read: [read()], read) for name, read in own.items()
        }
        return draft.combined(section, models, "initial temperature", 1)[0]

    def _profile(self, section: Section) -> Value:
        file = data_files.Profile(
            section, "initial-temperature/ascii-profile/tests", "simple_test.txt"
        )
        return fitted(*file.rows("temperature", self._draft.geometry.depth))

    def _perturbed_box(self) -> Value:
        geometry = self._draft.geometry
        axes = zip(geometry.position, geometry.ranges, strict=True)
        return 1 + math.prod((sin(math.pi * (x - a) / (b - a)) for x, (a, b) in axes), start=0.1)

    def _hexagonal(self, models: Section) -> Value:
        section, geometry = models / "Spherical hexagonal perturbation", self._draft.geometry
        (x, y, *z), s = geometry.position, DEPTH / geometry.depth
        turn = math.radians(90 + 2 * section.number("Rotation offset", -45))
        wave = sin(section.whole("Angular mode", 6) * call("atan2", x, y) + turn)
        for each in z:
            wave *= call("max", cos(math.pi * each / geometry.ranges[-1][1]), 0.0)
        least, most = self._declared([])
        return least + (most - least) * (s + 0.2 * s * (1 - s) * wave)

    def _harmonic(self, section: Section) -> Value:
        geometry, background = self._draft.geometry, section.number("Reference temperature", 1600)
        one = section.whole("Lateral wave number one", 3, -10_000)
        two = section.whole("Lateral wave number two", 2, -10_000)
        (low, high), (_, longitude, *colatitude) = geometry.ranges[0], geometry.spherical
        if not geometry.is_round:
            axes = zip((one, two), geometry.position[:-1], geometry.ranges, strict=False)
            across = math.prod(sin(n * math.pi * x / (b - a)) for n, x, (a, b) in axes)
        elif colatitude and geometry.kind != "chunk":
            if not 0 <= two <= one <= 24:
                raise section.error("Lateral wave number one", "must be from the second one to 24.")
            across = _legendre(one, two, geometry.position[2] / Term("r_si")) * cos(
                two * Term("theta")
            )
        else:
            start = math.radians(low) * (geometry.kind == "chunk")
            across = sin(one * (longitude - start) * math.pi / math.radians(high - low))
        down = sin(
            section.whole("Vertical wave number", 1, -10_000) * math.pi * DEPTH / geometry.depth
        )
        perturbation = section.number("Magnitude", 1) * down * across
        return (self._reference.temperature if self._is_adiabatic else background) + perturbation

    def _tomography(self, section: Section) -> Value:
        background: Value = section.number("Reference temperature", 1600)
        if self._material.is_compressible:
            background = self._reference.temperature
        scaling: Value = section.number("Vs to density scaling", 0.25)
        methods, name = ("constant", "file"), "Ascii data vs to density model"
        if section.choice("Vs to density scaling method", "constant", methods, "method") == "file":
            file = data_files.Profile(
                section / name, "initial-temperature/S40RTS", "vs_to_density_Steinberger.txt"
            )
            scaling = fitted(*file.rows("vs_to_density", self._draft.geometry.depth))
        else:
            section.idle(name)
        key = "Thermal expansion coefficient in initial temperature scaling"
        expansivity: Value = section.positive(key, 2e-5)
        if section.flag(key := "Use thermal expansion coefficient from material model"):
            state = State(background, self._reference.pressure, self._reference)
            expansivity = self._by_depth(self._material.properties(state).expansivity, section)
        anomaly = -scaling / expansivity * data_files.tomography(self._draft, section)
        below = section.number("Remove temperature heterogeneity down to specified depth", -1)
        return background + (anomaly if below < 0 else compared(DEPTH, ">", below) * anomaly)

    def _by_depth(self, value: Value, section: Section, given: list[Value] | None = None) -> Value:
        """Return a property with these compositions, or else with none, as a formula of depth."""
        draft, depths = self._draft, self._reference.depths
        places = draft.geometry.column(depths)
        own = [draft.sampled(each, places) for each in given or [0.0] * len(self._fields.all)]
        by_name = {each.name: values for each, values in zip(self._fields.all, own, strict=True)}
        places |= {each.ours: by_name[each.name] for each in self._fields.carried}
        return fitted(depths, draft.sampled(value, places))

    def _diffusivity(self, section: Section) -> Value:
        reference, count = self._reference, len(self._fields.all)
        rock = self._material.properties(
            State(reference.temperature, reference.pressure, reference)
        )
        density = rock.density if self._has_real_density else reference.density
        own = (
            rock.diffusivity
            if rock.conductivity is None
            else rock.conductivity / (density * rock.heat_capacity)
        )
        given = function_in(section / "Function", [DEPTH], 0.0, count) if count else None
        return self._by_depth(own, section, given)

    def _age(self, section: Section) -> Value:
        """Return the age of the top boundary layer, in seconds."""
        draft, age = self._draft, section.number("Age top boundary layer", 0, 0)
        kind = section.choice(
            "Top boundary layer age model", "constant", ("constant", "function"), "age"
        )
        if kind == "function":
            return draft.year * draft.function(section / "Age function", is_initial=True)[0]
        section.idle("Age function", "Data directory", "Data file name", "Scale factor")
        return draft.year * age

    def _adiabatic(self, section: Section) -> Value:
        draft, geometry = self._draft, self._draft.geometry
        ends = draft.sampled(
            self._reference.temperature, geometry.column(np.array([0, geometry.depth]))
        )
        top, bottom = float(ends[0]), float(ends[-1 if self._is_adiabatic else 0])
        least, most = self._declared(self._fixed) if self._models else (top, bottom)
        age, deep_age = (
            self._age(section),
            draft.year * section.number("Age bottom boundary layer", 0, 0),
        )
        deficit, thickness = (
            section.number("Subadiabaticity", 0),
            section.positive("Lithosphere thickness", 125e3),
        )
        models = ("half-space cooling", "plate cooling")
        is_plate = section.choice("Cooling model", models[0], models, "cooling model") == models[1]
        if not (diffusivity := self._diffusivity(section) if age or deep_age else 1.0):
            raise section.error("Age top boundary layer", "needs a conductivity above 0.")
        if not (age or deep_age) or not self._fields.all:
            section.idle("Function")
        cooling: Value = 0.0
        warming: Value = 0.0
        if is_plate:
            decay, s = -diffusivity * math.pi**2 * age / thickness**2, DEPTH / thickness
            waves = total(exp(n * n * decay) * sin(n * math.pi * s) / n for n in range(1, 11))
            cooling = where(
                compared(s, "<=", 1.0), (least - top) * (1 - s - 2 / math.pi * waves), 0.0
            )
        elif age:
            layer = (least - top) * erfc(DEPTH / (2 * sqrt(diffusivity * age)))
            cooling = where(compared(age, ">", 0.0), layer, 0.0)
        if deep_age and not is_plate:
            height = geometry.depth - DEPTH
            warming = (most - bottom + deficit) * erfc(height / (2 * sqrt(diffusivity * deep_age)))
        below = (DEPTH / geometry.depth - _ADIABATIC_PART) / (1 - _ADIABATIC_PART)
        warming -= deficit * call("max", below, 0.0) ** 2
        section.only("Position", "center", "a perturbation elsewhere")
        amplitude, radius = section.number("Amplitude", 0), section.number("Radius", 0)
        if amplitude > 0 and radius > 0:
            gaps = (
                a - b for a, b in zip(geometry.position, geometry.middle_of_bottom, strict=True)
            )
            is_inside = compared(sqrt(total(each**2 for each in gaps)), "<", radius)
            warming = where(is_inside, call("max", warming, amplitude), warming)
        return (self._reference.temperature if self._is_adiabatic else top) + cooling + warming


def _legendre(degree: int, order: int, cosine: Value) -> Value:
    """Return the orthonormal associated Legendre function, with Condon and Shortley's phase."""
    ratio = math.factorial(degree - order) / math.factorial(degree + order)
    size = (-1) ** order * math.sqrt((2 * degree + 1) / (4 * math.pi) * ratio)
    slope = np.polynomial.Legendre.basis(degree).deriv(order).convert(kind=np.polynomial.Polynomial)
    series = total(float(size * each) * cosine**power for power, each in enumerate(slope.coef))
    return series * call("max", 1 - cosine**2, 0.0) ** (order / 2)
