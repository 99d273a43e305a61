"""From a case's settings to the material of forms/: what shapes the code, and the numbers."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl.core.expr import Expr

from fem_convect.arrays import Floats
from fem_convect.case import Case, custom_law, formula, settings_of
from fem_convect.case.boundary_conditions import boundaries_of, weak_amounts
from fem_convect.case.case import compositions_read, effective, terms_of
from fem_convect.case.initial_conditions import place_of as place_of
from fem_convect.case.user_terms import PLACE, UserTerm
from fem_convect.case.values import Profile
from fem_convect.forms import fields
from fem_convect.forms.material import Approximation, Composition, Material, Phase
from fem_convect.forms.regularisation import differentiable
from fem_convect.forms.unknowns import Field, composition
from fem_convect.forms.viscosity import LAWS, YIELDING, Law
from fem_convect.material import local_density
from fem_convect.material.depth_tables import DepthTable
from fem_convect.material.formula_lines import tabulated
from fem_convect.material.ramps import Ramp, ramps_in
from fem_convect.material.symbolic_terms import symbolic_terms
from fem_convect.material.user_functions import functions_text
from fem_convect.material.variables import PARAMETER, called, completed, scale_numbers

#: The `amount`, the `sharp` and the `reference` of each composition.
type Amounts = Sequence[tuple[Expr, Expr, Expr]]
#: The value of a tabulated property, given its name and the depth.
type Lookup = Callable[[str, Expr], Expr]
#: A number, a formula or a table.
type Given = float | str | Profile

# The parts of a run at which a heating that changes in time is examined for thin layers.
_TIMES = (0, 0.13, 0.37, 0.62, 1)


def _compared(condition: Any) -> Any:
    return lambda a, b: ufl.conditional(condition(a, b), 1.0, 0.0)


_UFL: formula.Library = {
    **{
        name: getattr(ufl, name)
        for name in ["sin", "cos", "tan", "sinh", "cosh", "sqrt", "erf", "atan2"]
    },
    "exp": lambda a: ufl.exp(ufl.min_value(a, formula.LARGEST_EXPONENT)),
    # UFL makes a cycle of abs(abs(x)).
    "abs": lambda a: a if isinstance(a, ufl.classes.Abs) else abs(a),
    # UFL's slope of tanh overflows far from zero.
    "tanh": lambda a: ufl.tanh(ufl.max_value(-20.0, ufl.min_value(a, 20.0))),
    **{"log": ufl.ln, "min": ufl.min_value, "max": ufl.max_value},
    **{"+": lambda a, b: a + b, "-": lambda a, b: a - b, "*": lambda a, b: a * b},
    **{"/": lambda a, b: a / b, "^": lambda a, b: ufl.as_ufl(a) ** b},
    **{"<": _compared(ufl.lt), "<=": _compared(ufl.le)},
    **{">": _compared(ufl.gt), ">=": _compared(ufl.ge)},
}


def values_of(given: Given, place: Mapping[str, Any]) -> Any:
    """Return a property at some points, as NumPy values. A table is interpolated linearly."""
    if isinstance(given, Profile):
        return np.interp(place["depth"], given.depth, given.values)
    values = formula.evaluate(given, place) if isinstance(given, str) else given
    return np.broadcast_to(values, np.shape(place["depth"]))


@functools.lru_cache(maxsize=256)  # sensitivities go back and forth among about so many cases
def law_of(case: Case) -> tuple[Law | str, dict[str, float]]:
    """The viscosity law or its formula, and its keyword arguments."""
    settings = settings_of(case)
    viscosity = settings.viscosity
    if law := custom_law(case):
        return law, viscosity.parameters
    if viscosity.law == "formula":
        if isinstance(viscosity.formula, str):
            return viscosity.formula, viscosity.parameters
        # A formula of [parameters] alone has become a number, which a study may vary.
        return "uniform", viscosity.parameters | {"uniform": float(viscosity.formula or 0)}
    names = {key.split(".")[1] for key in effective(case, ["viscosity"])} - {"law"}
    if viscosity.law in ("viscoplastic", "composite") and viscosity.yield_stress:
        names.add("yield_stress")  # which [units] may have set
    parameters = {name: getattr(viscosity, name) for name in sorted(names)}
    if viscosity.law == "composite":
        parameters["surface_temperature"] = settings.physics.surface_temperature
    return LAWS[viscosity.law], parameters


def properties_of(case: Case) -> dict[str, Given]:
    """Return the properties that [material] gives, and the amounts of weak boundary terms."""
    settings = settings_of(case)
    given = dict(settings.material) | weak_amounts(settings)
    return {name: value for name, value in given.items() if value is not None}


@functools.lru_cache(maxsize=16)
def _table(name: str, given: Profile) -> DepthTable:
    return DepthTable(name, np.array(given.depth), np.array(given.values))


class FormulaOfPlace(NamedTuple):
    """The setting `key` gives the property `name`. `numbers` fix all its variables but place."""

    key: str
    name: str
    text: str
    numbers: tuple[tuple[str, float], ...]

    def is_among(self, tables: Mapping[str, DepthTable]) -> bool:
        """Whether cells look it up, as one of these tables."""
        return self.key.removeprefix("material.") in tables


def term_formulas(case: Case, *kinds: str) -> list[tuple[UserTerm, str]]:
    """Return each component of the user's terms that read the place or the time, as a formula."""
    found = (
        each for each in symbolic_terms(case, *kinds) if each.term.reads(*PLACE, "mesh", "time")
    )
    return [(each.term, text) for each in found for text in each.formulas]


def formulas_of_place(case: Case) -> list[FormulaOfPlace]:
    """Return the properties, sources and forces that depend on place.

    A viscosity law is taken for slow creep at T = 1/2, and a source or a force at a few times.
    """
    settings, (law, parameters) = settings_of(case), law_of(case)
    found = []
    given = [(f"material.{name}", name, text) for name, text in settings.material]
    for term, text in term_formulas(case, "heating", "force"):
        given.append((f"terms.{term.kind}.{term.name}", term.kind, text))
    for key, name, text in given:
        if formula.uses(text, *formula.PLACE):
            times = _TIMES if formula.uses(text, "time") else (0,)
            moments = ((("time", each * (settings.study.end_time or 0)),) for each in times)
            found += [FormulaOfPlace(key, name, text, each) for each in moments]
    if formula.uses(law, *formula.PLACE):
        state = {"T": 0.5, "temperature": 0.5, "strain_rate": 1.0} | parameters
        state |= dict.fromkeys(settings.composition.named, 0.0)
        found.append(FormulaOfPlace("viscosity.formula", "viscosity", str(law), (*state.items(),)))
    return found


@functools.lru_cache(maxsize=256)
def ramps_between(
    given: FormulaOfPlace, bottom: tuple[float, ...], top: tuple[float, ...]
) -> list[Ramp]:
    """The ramps of a formula in the column between two points."""

    def place(depth: Floats) -> dict[str, Any]:
        x = [high + depth * (low - high) for low, high in zip(bottom, top, strict=True)]
        return place_of(x, 1 - depth) | dict(given.numbers)

    return ramps_in(tabulated(given.name, given.text, place))


@functools.lru_cache(maxsize=64)
def _steep_table(name: str, text: str, upward: str) -> DepthTable | None:
    """A formula as a table, if it is of depth alone and has a ramp that quadrature may miss."""
    if {*formula.variables_of(text)} - {*formula.LEVEL, upward}:  # a parameter too may change
        return None
    table = tabulated(name, text, lambda d: {"depth": d, "height": 1 - d, upward: 1 - d})
    return table if ramps_in(table) else None


def rayleigh_of(case: Case) -> float:
    """Return the Rayleigh number on the layer's depth, whatever length the case bases it on."""
    settings = settings_of(case)
    physics, size = settings.physics, settings.domain.size
    return physics.rayleigh * (
        (size[-1] / size[0]) ** 3 if physics.rayleigh_length == "width" else 1
    )


def density_at(case: Case, heights: Any) -> Any:
    """Return the reference density ρ̄ at some heights."""
    settings = settings_of(case)
    if not Approximation(settings.physics.approximation).is_compressible:
        return np.ones_like(heights)
    usual = f"exp({settings.physics.dissipation_number} * depth)"
    return values_of(settings.material.density or usual, {"height": heights, "depth": 1 - heights})


def weights_of(case: Case) -> list[float]:
    """Return the compositional Rayleigh number, Rb, of each composition."""
    named, scale = settings_of(case).composition.named, case["physics.rayleigh"]
    on_depth = rayleigh_of(case) / scale if scale else 1.0
    return [on_depth * (c.rayleigh or scale * (c.buoyancy or 0.0)) for c in named.values()]


def _composition_numbers(case: Case) -> dict[str, float]:
    numbers, named = dict[str, float](), settings_of(case).composition.named
    for index, (each, rayleigh) in enumerate(zip(named.values(), weights_of(case), strict=True)):
        given = dict(each) | {"rayleigh": rayleigh, "initial": None, "buoyancy": None}
        if not each.diffusivity:  # no study varies it in one model, so a flat law can be seen to be
            given = {k: v for k, v in given.items() if not (k.endswith("contrast") and v == 1)}
            del given["diffusivity"]
        numbers |= {f"composition{index}.{k}": v for k, v in given.items() if v is not None}
    return numbers


def decay(case: Case, time: float) -> float:
    """Return the fraction of the radiogenic heating that is left at this time."""
    physics = settings_of(case).physics
    if not physics.half_life:
        return 1.0
    left = 0.5 ** (time / np.atleast_1d(physics.half_life))
    return float(np.average(left, weights=physics.heating_shares))


def numbers_of(case: Case) -> dict[str, float]:
    """The value of each Constant of the material, at time 0."""
    settings = settings_of(case)
    physics, boundaries = settings.physics, boundaries_of(settings)
    top, bottom = boundaries["top"].temperature, boundaries["bottom"].temperature
    numbers = {
        "rayleigh": rayleigh_of(case),
        "inverse_prandtl": 1 / physics.prandtl,
        "internal_heating": physics.internal_heating,
        "dissipation_number": physics.dissipation_number or 0.0,
        "surface_temperature": physics.surface_temperature or 0.0,
        "top": top if isinstance(top, float) else 0.0,
        "drop": bottom - top if isinstance(top, float) and isinstance(bottom, float) else 0.0,
        "decay": 1.0,
        "time": 0.0,
    }
    numbers |= {PARAMETER + name: value for name, value in settings.parameters.named.items()}
    numbers |= scale_numbers(settings)
    numbers |= {f"law.{name}": value for name, value in law_of(case)[1].items()}
    numbers |= {name: v for name, v in properties_of(case).items() if isinstance(v, float)}
    for index, phase in enumerate(settings.phases.named.values()):
        numbers |= {f"phase{index}.{name}": value for name, value in phase if value is not None}
    local = local_density.numbers(settings, functools.partial(density_at, case))
    return numbers | local | _composition_numbers(case)


@dataclass(frozen=True)
class Makeup:
    """All of a material that changes the generated code. The rest are its `numbers`."""

    approximation: Approximation
    has_inertia: bool
    law: Law | str
    numbers: tuple[str, ...]
    varying: tuple[tuple[str, str | Profile], ...]
    phases: int
    compositions: tuple[Field, ...]
    #: The names of the compositions that the law itself reads.
    read: tuple[str, ...]
    #: A name by which formulas know the height.
    upward: str
    #: The heatings and weights that are for each unit of volume, and not of mass.
    per_volume: tuple[str, ...] = ()
    #: The contrasts that act within the rock of an earlier composition. Only a mesh can find them.
    overlapping: tuple[str, ...] = ()
    #: The user's own sources, forces and diagnostics.
    terms: tuple[UserTerm, ...] = ()
    #: The formulas of the user's functions, which may read globals that have changed since last.
    text: str = ""

    @staticmethod
    def of(case: Case) -> "Makeup":
        """Return the makeup of a case's material."""
        settings = settings_of(case)
        pressure = local_density.tables(settings, functools.partial(density_at, case))
        given = (properties_of(case) | pressure).items()
        named, law = settings.composition.named.items(), law_of(case)[0]
        return Makeup(
            Approximation(settings.physics.approximation),
            math.isfinite(settings.physics.prandtl),
            formula.symbolic(law),
            tuple(numbers_of(case)),
            tuple((name, formula.symbolic(v)) for name, v in given if not isinstance(v, float)),
            len(settings.phases.named),
            tuple(composition(name, i, bool(c.diffusivity)) for i, (name, c) in enumerate(named)),
            () if law in LAWS.values() else tuple(compositions_read(law, settings)),
            "xyz"[len(settings.domain.size) - 1] if settings.domain.shape == "box" else "height",
            local_density.per_volume(settings),
            terms=terms_of(case),
            text=functions_text(case),
        )

    @functools.cached_property
    def tables(self) -> dict[str, DepthTable]:
        """The properties that cells look up by depth."""
        found = {
            name: _table(name, v) if isinstance(v, Profile) else _steep_table(name, v, self.upward)
            for name, v in self.varying
            if "." not in name  # which would be an amount on a boundary
        }
        return {name: table for name, table in found.items() if table}

    def holding(self, index: int) -> list[str]:
        """Return the boundaries that have a Dirichlet condition on this composition."""
        return [
            boundary
            for boundary in ("bottom", "top")
            if f"composition{index}.{boundary}" in self.numbers
        ]

    def at(
        self,
        x: Expr,
        inner: Expr | None,
        numbers: Mapping[str, Expr],
        amounts: "Amounts",
        lookup: "Lookup",
    ) -> "Point":
        """Return its expressions at a point, given its numbers, its compositions and its tables."""
        return Point(self, x, fields.layer(x, inner), numbers, amounts, lookup)


@dataclass(frozen=True)
class Point:
    """A point of the mesh, at which the properties of a `Makeup` are written as UFL."""

    makeup: Makeup
    x: Expr
    layer: fields.Layer
    numbers: Mapping[str, Expr]
    amounts: Amounts
    lookup: Lookup
    #: The pressure of the reference state, and the mean of the pressure's unknown over the top.
    lithostatic: Expr = 0.0
    pressure_level: Expr = 0.0
    #: A factor on the user's sources of heat, by which the conductive state leaves them out.
    heating_share: Expr = 1.0

    def formula(self, text: str, /, **more: Expr) -> Expr:
        """Return the UFL of a formula of place, time, the parameters and these other variables."""
        place = place_of([*self.x], self.layer.height, _UFL) | {"time": self.numbers["time"]}
        return ufl.as_ufl(formula.evaluate(text, place | more | self._beneath(PARAMETER), _UFL))

    def given(self, name: str, default: Any = None) -> Expr:
        """Return one of `properties_of` as UFL, or the default if the case does not give it."""
        if name in self.makeup.tables:
            return self.lookup(name, self.layer.depth)
        given = dict(self.makeup.varying).get(name)
        return self.formula(given) if isinstance(given, str) else self.numbers.get(name, default)

    @property
    def _density(self) -> Expr:
        adiabatic = ufl.exp(self.numbers["dissipation_number"] * self.layer.depth)
        is_compressible = self.makeup.approximation.is_compressible
        return self.given("density", adiabatic) if is_compressible else 1.0

    def _per_mass(self, name: str, value: Expr) -> Expr:
        return value / self._density if name in self.makeup.per_volume else value

    def _beneath(self, prefix: str) -> dict[str, Expr]:
        names = (name for name in self.numbers if name.startswith(prefix))
        return {name.removeprefix(prefix): self.numbers[name] for name in names}

    def _composition(self, index: int) -> Composition:
        given = self._beneath(f"composition{index}.")
        given = {k: self._per_mass(f"composition{index}.{k}", v) for k, v in given.items()}
        top, bottom = given.pop("top", None), given.pop("bottom", None)
        is_between = top is not None and bottom is not None
        amount, sharp, level = self.amounts[index]
        reference = top + (bottom - top) * self.layer.linear if is_between else level
        overlaps = tuple(k for k in given if f"composition{index}.{k}" in self.makeup.overlapping)
        return Composition(amount, sharp, reference, **given, overlaps=overlaps)

    def _law(self, temperature: Expr, strain_rate: Expr, factor: Expr, strength: Expr) -> Expr:
        law, parameters = self.makeup.law, self._beneath("law.")
        for field, (_, sharp, _) in zip(self.makeup.compositions, self.amounts, strict=True):
            parameters |= {field.name: sharp} if field.name in self.makeup.read else {}
        if isinstance(law, str):
            state = {"T": temperature, "temperature": temperature, "strain_rate": strain_rate}
            return factor * self.formula(law, **parameters | state)
        if "reference_pressure" in parameters and law in YIELDING:
            number = ufl.max_value(self.numbers["dissipation_number"], 1e-6)
            adiabatic = (ufl.exp(number * self.layer.depth) - 1) / number
            parameters["pressure"] = self.given("lithostatic", adiabatic)
        if law in YIELDING:
            parameters |= {k: strength * v for k, v in parameters.items() if k.startswith("yield_")}
            return law(temperature, self.layer.depth, strain_rate, factor=factor, **parameters)
        return factor * law(temperature, self.layer.depth, strain_rate, **parameters)

    def variables(self, w: fields.Unknowns, viscosity: Expr) -> dict[str, Expr]:
        """Return every variable that a user's term may name, in this solution."""
        material = self.material()
        dynamic = material.pressure_weight * (w.pressure - self.pressure_level)
        state = {
            "height": self.layer.height,
            "up": self.layer.up,
            "temperature": w.temperature,
            "velocity": w.velocity,
            "dynamic_pressure": dynamic,
            "pressure": self.lithostatic + dynamic,
            "strain_rate": material.rate_magnitude(w.velocity),
            "viscosity": viscosity,
            "density": material.density,
            "expansivity": material.expansivity,
            "conductivity": material.conductivity,
        }
        state |= {f.name: c[0] for f, c in zip(self.makeup.compositions, self.amounts, strict=True)}
        return completed(self.x, {name: ufl.as_ufl(v) for name, v in state.items()}, self.numbers)

    def _user_terms(self, kind: str, w: fields.Unknowns, viscosity: Expr) -> dict[str, Expr]:
        terms = [each for each in self.makeup.terms if each.kind == kind]
        variables = self.variables(w, viscosity) if terms else {}
        share = self.heating_share if kind == "heating" else 1
        return {t.name: share * differentiable(called(t, variables, self.numbers)) for t in terms}

    def material(self) -> Material:
        """Return all the properties of the rock at this point."""
        makeup, numbers, layer = self.makeup, self.numbers, self.layer
        compositions = tuple(map(self._composition, range(len(self.amounts))))
        uniform = self._per_mass("internal_heating", numbers["internal_heating"])
        heating = self._per_mass("heating", self.given("heating", 0.0))
        heating += sum(c.heating * c.amount for c in compositions)
        return Material(
            layer=layer,
            approximation=makeup.approximation,
            rayleigh=numbers["rayleigh"],
            inverse_prandtl=numbers["inverse_prandtl"] if makeup.has_inertia else None,
            dissipation_number=numbers["dissipation_number"],
            surface_temperature=numbers["surface_temperature"],
            reference=numbers["top"] + numbers["drop"] * layer.linear,
            density=self._density,
            expansivity=self.given("expansivity", 1.0),
            conductivity=self.given("conductivity", 1.0),
            heating=numbers["decay"] * (uniform + heating),
            stiffness=self.given("viscosity", 1.0),
            phases=tuple(Phase(**self._beneath(f"phase{i}.")) for i in range(makeup.phases)),
            compositions=compositions,
            law=self._law,
            given=self.given,
            user_terms=self._user_terms,
        )


def typical_viscosity(
    case: Case, x: Sequence[float] = (0.5, 0.5, 0.5), inner_radius: float | None = None
) -> float:
    """Return the viscosity in slow creep at T = 1/2, by default in mid-layer, or else infinity."""
    numbers = {name: ufl.as_ufl(value) for name, value in numbers_of(case).items()}
    makeup = Makeup.of(case)

    def lookup(name: str, depth: Expr) -> Expr:
        return ufl.as_ufl(float(makeup.tables[name](np.array(ufl.as_ufl(depth)(())))))

    try:
        none = [(ufl.as_ufl(0.0),) * 3] * len(makeup.compositions)
        material = makeup.at(ufl.as_vector([*x]), inner_radius, numbers, none, lookup).material()
        return float(material.viscosity_at(ufl.as_ufl(0.5), ufl.as_ufl(1.0))(()))
    except (ArithmeticError, ValueError, TypeError):  # a user's law need not hold just there
        return math.inf
