"""From a case's settings to the material of forms/: what shapes the code, and the numbers."""

import functools
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import Case, custom_law, formula, settings_of, state_variables
from fem_convect.case.boundary_conditions import weak_amounts
from fem_convect.case.case import compositions_read, terms_of, unmixed_settings
from fem_convect.case.elasticity import CREEP_RATE
from fem_convect.case.heat_transfer import conducts
from fem_convect.case.initial_conditions import place_of as place_of
from fem_convect.case.mineral_table import COLUMNS
from fem_convect.case.own_laws import with_law
from fem_convect.case.own_materials import uniform_densities
from fem_convect.case.quantities import scale_names
from fem_convect.case.relevance import heating_terms
from fem_convect.case.units import expansion_of, scales_of
from fem_convect.case.user_terms import PLACE, UserTerm
from fem_convect.case.values import Profile
from fem_convect.forms.material import Approximation
from fem_convect.forms.mixture import TRACE, Mean
from fem_convect.forms.unknowns import Field, composition
from fem_convect.forms.viscosity import LAWS, Law
from fem_convect.material import local_density, springs
from fem_convect.material.depth_tables import DepthTable
from fem_convect.material.formula_lines import tabulated
from fem_convect.material.gravity import adiabatic_density
from fem_convect.material.laws import law_and_numbers
from fem_convect.material.ramps import Ramp, ramps_in
from fem_convect.material.reference_temperature import top_and_drop
from fem_convect.material.rock import EquationOfState
from fem_convect.material.rock_values import column_of, extra_density, weight_of
from fem_convect.material.symbolic_terms import symbolic_terms
from fem_convect.material.user_functions import functions_text
from fem_convect.material.variables import PARAMETER, scale_numbers

#: A number, a formula or a table.
type Given = float | str | Profile

# The parts of a run at which a heating that changes in time is examined for thin layers.
_TIMES = (0, 0.13, 0.37, 0.62, 1)
# No rock is lighter than the mantle by this part, and water is.
_AIRY = 0.4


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
    law, numbers = law_and_numbers(settings.viscosity, settings)
    return custom_law(case) or law, numbers


class RockLaw(NamedTuple):
    """The viscosity law or formula that a table gives, with its numbers.

    `key` is the table's. `composition` is the index of that which has it, unless it is [viscosity].
    """

    key: str
    law: Law | str
    numbers: dict[str, float]
    composition: int | None = None


@functools.lru_cache(maxsize=256)
def every_law(case: Case) -> tuple[RockLaw, ...]:
    """Return the law of the background, and then that of each composition with its own."""
    settings, found = settings_of(case), [RockLaw("viscosity", *law_of(case))]
    for index, (name, each) in enumerate(settings.composition.named.items()):
        if table := each.viscosity:
            law, numbers = law_and_numbers(table, with_law(settings, table))
            law = found[0].law if table.law == "custom" else law
            found.append(RockLaw(f"composition.{name}.viscosity", law, numbers, index))
    return tuple(found)


def properties_of(case: Case) -> dict[str, Given]:
    """Return the properties that [material] gives, and the amounts of weak boundary terms."""
    settings = settings_of(case)
    return settings.material.properties | weak_amounts(settings)


def _sources_of(case: Case) -> dict[str, Given]:
    """Return the source of each composition that diffuses, under a name such as `source.0`."""
    named = enumerate(settings_of(case).composition.named.values())
    return {f"source.{i}": c.source for i, c in named if c.diffusivity and c.source is not None}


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
    settings, found = settings_of(case), []
    own = settings.material.properties.items()
    given = [(f"material.{name}", name, state_variables.typical(text)) for name, text in own]
    for term, text in term_formulas(case, "heating", "force"):
        given.append((f"terms.{term.kind}.{term.name}", term.kind, text))
    for key, name, text in given:
        if formula.uses(text, *formula.PLACE):
            times = _TIMES if formula.uses(text, "time") else (0,)
            moments = ((("time", each * (settings.study.end_time or 0)),) for each in times)
            found += [FormulaOfPlace(key, name, text, each) for each in moments]
    for key, law, parameters, _ in every_law(case):
        if formula.uses(law, *formula.PLACE):
            state = {"T": 0.5, "temperature": 0.5, "strain_rate": 1.0}
            state |= dict.fromkeys(state_variables.PRESSURES, 0.0) | parameters
            state |= dict.fromkeys(settings.composition.named, 0.0)
            found.append(FormulaOfPlace(f"{key}.formula", "viscosity", str(law), (*state.items(),)))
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
    if state_variables.has_equation_of_state(settings):
        return column_of(case).at("density", 1 - heights)
    usual = adiabatic_density(settings)
    return values_of(settings.material.density or usual, {"height": heights, "depth": 1 - heights})


def load_at(case: Case, depths: Any) -> Floats:
    """Return ∫ ρ g dz down to some depths, which is the lithostatic pressure over ρ g D."""
    if state_variables.has_equation_of_state(settings_of(case)):
        return column_of(case).at("load", depths)
    column = local_density.lithostatic(settings_of(case), functools.partial(density_at, case))
    return np.asarray(np.interp(depths, *column))


def weights_of(case: Case) -> list[float]:
    """Return the compositional Rayleigh number, Rb, of each composition.

    It includes what a formula for the density gives it at C = 1, in mid-layer.
    """
    settings, weights = settings_of(case), _own_weights(case)
    for index, name in enumerate(settings.composition.named):
        if name in state_variables.read_by(settings, settings.material.density):
            extra = extra_density(case, name) / float(density_at(case, np.array(0.5)))
            weights[index] += weight_of(settings) * extra
    return weights


def _own_weights(case: Case) -> list[float]:
    named, scale = settings_of(case).composition.named, case["physics.rayleigh"]
    on_depth = rayleigh_of(case) / scale if scale else 1.0
    jumps = {name: each.buoyancy or 0.0 for name, each in named.items()}
    for name, density in uniform_densities(unmixed_settings(case)).items():
        top = float(density_at(case, np.array(1.0)))
        jumps[name] = (density / top - 1) / (expansion_of(settings_of(case)) or 1)
    return [on_depth * (each.rayleigh or scale * jumps[name]) for name, each in named.items()]


def _sticky_air(case: Case) -> tuple[int, ...]:
    """Return the positions of the compositions on particles that are as light as air or water."""
    settings = settings_of(case)
    if not (weight := weight_of(settings)) or math.isfinite(settings.physics.prandtl):
        return ()
    pairs = enumerate(zip(settings.composition.named.values(), _own_weights(case), strict=True))
    return tuple(i for i, (c, own) in pairs if own < -_AIRY * weight and not c.diffusivity)


def _composition_numbers(case: Case) -> dict[str, float]:
    numbers, named = dict[str, float](), settings_of(case).composition.named
    for index, (each, rayleigh) in enumerate(zip(named.values(), _own_weights(case), strict=True)):
        given = dict(each) | {"rayleigh": rayleigh, "initial": None, "buoyancy": None}
        given |= dict.fromkeys(("source", "inflow", "viscosity", "material"))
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
    physics, (top, drop) = settings.physics, top_and_drop(settings)
    numbers = {
        "rayleigh": rayleigh_of(case),
        "inverse_prandtl": 1 / physics.prandtl,
        "internal_heating": physics.internal_heating,
        "dissipation_number": physics.dissipation_number or 0.0,
        "surface_temperature": physics.surface_temperature or 0.0,
        "top": top,
        "drop": drop,
        "decay": 1.0,
        "time": 0.0,
    }
    numbers |= {PARAMETER + name: value for name, value in settings.parameters.named.items()}
    numbers |= scale_numbers(settings)
    numbers |= {PARAMETER + name: value for name, value in scale_names(settings).items()}
    if expansion := expansion_of(settings):
        numbers |= {"expansion": expansion, "weight": weight_of(settings)}
    numbers |= {f"law.{name}": value for name, value in law_of(case)[1].items()}
    given = properties_of(case) | _sources_of(case) | springs.amounts(settings)
    numbers |= {name: value for name, value in given.items() if isinstance(value, float)}
    if (scales := scales_of(settings)) and not scales.gravity:
        heat = scales.density * scales.heat_capacity * scales.temperature
        numbers["shear_number"] = scales.stress / heat
    numbers |= {} if conducts(settings) else {"conductivity": TRACE}  # upwinding divides by it
    for index, phase in enumerate(settings.phases.named.values()):
        numbers |= {f"phase{index}.{name}": value for name, value in phase if value is not None}
    local = local_density.numbers(settings, functools.partial(density_at, case))
    for own in every_law(case)[1:]:
        numbers |= {f"law{own.composition}.{name}": value for name, value in own.numbers.items()}
    return numbers | local | _composition_numbers(case)


class OwnLaw(NamedTuple):
    """The law of the composition at this position, and whether it takes `material.viscosity`."""

    position: int
    law: Law | str
    inherits: bool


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
    #: The contrasts and the rocks that lie within an earlier composition. Only a mesh can tell.
    overlapping: tuple[str, ...] = ()
    #: The user's own sources, forces and diagnostics.
    terms: tuple[UserTerm, ...] = ()
    #: The formulas of the user's functions, which may read globals that have changed since last.
    text: str = ""
    #: Which of shear, adiabatic and latent heating are on.
    heating_terms: tuple[str, ...] = ()
    equation: EquationOfState | None = None
    #: The names of the compositions that have a source.
    evolving: tuple[str, ...] = ()
    laws: tuple[OwnLaw, ...] = ()
    averaging: Mean = Mean.HARMONIC
    #: The positions of the compositions whose weight comes of a density of their own.
    with_density: tuple[int, ...] = ()
    #: The positions of those that are sticky air.
    air: tuple[int, ...] = ()

    @staticmethod
    def of(case: Case) -> "Makeup":
        """Return the makeup of a case's material."""
        settings = settings_of(case)
        pressure = local_density.tables(settings, functools.partial(density_at, case))
        own = properties_of(case) | _sources_of(case) | springs.amounts(settings)
        given = (own | pressure).items()
        named, law = settings.composition.named.items(), law_of(case)[0]
        tables = settings.composition.laws.values()
        densities = uniform_densities(unmixed_settings(case))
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
            heating_terms=heating_terms(settings),
            equation=EquationOfState.of(settings),
            evolving=tuple(settings.composition.sources),
            laws=tuple(
                OwnLaw(each.composition or 0, formula.symbolic(each.law), table.inherits)
                for each, table in zip(every_law(case)[1:], tables, strict=True)
            ),
            air=_sticky_air(case),
            averaging=Mean(settings.viscosity.averaging),
            with_density=tuple(i for i, (name, _) in enumerate(named) if name in densities),
        )

    @property
    def _is_tabulated(self) -> bool:
        return bool(self.equation and self.equation.is_tabulated)

    @property
    def looked_up(self) -> tuple[str, ...]:
        """What is read from the reference column, a table and [data]: see model/lookups.py."""
        column = ("load", "reference_density") if self.equation else ()
        table = (*COLUMNS, *(f"{name}_slope" for name in COLUMNS), "heat")
        data = tuple(name + part for name in self.data for part in ("", "_low", "_high"))
        return column + table * self._is_tabulated + data + (CREEP_RATE,) * self.is_elastic

    @functools.cached_property
    def data(self) -> tuple[str, ...]:
        """The functions of [data] that any of its formulas call."""
        return tuple(dict.fromkeys(formula.data_in(repr(self))))

    @property
    def is_elastic(self) -> bool:
        """Whether any rock has a shear modulus."""
        return springs.STEP in self.numbers

    @property
    def mixes_viscosity(self) -> bool:
        """Whether any composition changes the viscosity."""
        names, factor = (f.name for f in self.compositions), dict(self.varying).get("viscosity")
        has_contrast = any(re.fullmatch(r"composition\d+\.\w+_contrast", n) for n in self.numbers)
        return bool(self.laws or self.read or has_contrast or formula.uses(factor, *names))

    @property
    def capacity_varies(self) -> bool:
        """Whether the heat capacity changes with the place or with the state."""
        return self._is_tabulated or "heat_capacity" in dict(self.varying)

    @functools.cached_property
    def of_state(self) -> tuple[str, ...]:
        """The settings of [material] that are formulas of the state, or come from its table."""
        own = {*state_variables.QUANTITY_OF, *(field.name for field in self.compositions)}
        own -= {name.removeprefix(PARAMETER) for name in self.numbers if PARAMETER in name}
        found = [name for name, given in self.varying if formula.uses(given, *own)]
        found += ["expansivity"] * bool(self.equation and self.equation.gives_expansivity)
        return (*(name for name in found if "." not in name), *[*COLUMNS] * self._is_tabulated)

    @functools.cached_property
    def tables(self) -> dict[str, DepthTable]:
        """The properties that cells look up by depth."""
        found = {
            name: _table(name, v) if isinstance(v, Profile) else _steep_table(name, v, self.upward)
            for name, v in self.varying
            if "." not in name  # which would be an amount on a boundary
        }
        return {name: table for name, table in found.items() if table}

    def has_code_of(self, other: "Makeup") -> bool:
        """Return whether the two are the same, but for the rows of a table of viscosity."""

        def blank(makeup: Makeup) -> Makeup:
            rows = (
                (name, "" if name == "viscosity" and isinstance(given, Profile) else given)
                for name, given in makeup.varying
            )
            return replace(makeup, varying=tuple(rows))

        return blank(self) == blank(other)

    def holding(self, index: int) -> list[str]:
        """Return the boundaries that have a Dirichlet condition on this composition."""
        return [
            boundary
            for boundary in ("bottom", "top")
            if f"composition{index}.{boundary}" in self.numbers
        ]
