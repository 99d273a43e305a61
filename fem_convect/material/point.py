"""The material at a point of the mesh, as UFL in the solution there."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from ufl.core.expr import Expr

from fem_convect.case import Case, formula, state_variables
from fem_convect.case.brittle import PLASTIC_STRAIN
from fem_convect.case.initial_conditions import place_of as place_of
from fem_convect.forms import fields
from fem_convect.forms.compositions import Composition
from fem_convect.forms.material import Approximation, Expansion, Material, Phase
from fem_convect.forms.plasticity import Rheology
from fem_convect.forms.regularisation import differentiable
from fem_convect.forms.sticky_air import resistance
from fem_convect.forms.viscosity import YIELDING, Law
from fem_convect.material import laws, springs
from fem_convect.material.properties import Makeup, numbers_of
from fem_convect.material.rock import Rock
from fem_convect.material.ufl_formulas import UFL, blurred, held_data
from fem_convect.material.variables import PARAMETER, called, completed, of_flow

#: The `amount`, the `sharp` and the `reference` of each composition.
type Amounts = Sequence[tuple[Expr, Expr, Expr]]
#: The value of a tabulated property, given its name and the depth.
type Lookup = Callable[[str, Expr], Expr]


@dataclass(frozen=True)
class Point:
    """A point of the mesh, at which the properties of a `Makeup` are written as UFL."""

    makeup: Makeup
    x: Expr
    #: The inner radius of a round domain.
    inner: Expr | None
    numbers: Mapping[str, Expr]
    amounts: Amounts
    lookup: Lookup
    w: fields.Unknowns
    #: The values of the makeup's `looked_up`.
    looked_up: Mapping[str, Expr]
    #: The pressure of the reference state, and the mean of the pressure's unknown over the top.
    lithostatic: Expr = 0.0
    pressure_level: Expr = 0.0
    #: A factor on the user's sources of heat, by which the conductive state leaves them out.
    heating_share: Expr = 1.0
    #: The change of temperature from one node to the next in conduction.
    blur: Expr = 1.0
    #: Returns an expression of the solution with the same value, which is not differentiated.
    frozen: Callable[[Expr], Expr] = ufl.as_ufl

    @functools.cached_property
    def layer(self) -> fields.Layer:
        """Where the point is in the layer."""
        return fields.layer(self.x, self.inner)

    def _known(self, more: Mapping[str, Expr]) -> dict[str, Expr]:
        place = place_of([*self.x], self.layer.height, UFL) | {"time": self.numbers["time"]}
        return {**place, **held_data(self.looked_up), **more, **self._beneath(PARAMETER)}

    def formula(self, text: str, /, **more: Expr) -> Expr:
        """Return the UFL of a formula of place, time, the parameters and these other variables."""
        return ufl.as_ufl(formula.evaluate(text, self._known(more), UFL))

    def of_state(self, text: str, viscosity: Expr) -> Expr:
        """Return the UFL of a formula that may name any variable of the state, or its SI twin."""
        return differentiable(self.formula(text, **self.variables(self.w, viscosity)))

    def _setting(self, name: str, default: Any = None) -> Expr | str:
        """Return a setting as UFL, or as the text of its formula."""
        if name in self.makeup.tables:
            return self.lookup(name, self.layer.depth)
        return dict(self.makeup.varying).get(name, self.numbers.get(name, default))

    def given(self, name: str, default: Any = None) -> Expr:
        """Return one of `properties_of` as UFL, or the default if the case does not give it."""
        if name in self.makeup.of_state:
            return self._property(name)
        given = self._setting(name, default)
        return self.formula(given) if isinstance(given, str) else given

    def _source(self, name: str, viscosity: Expr) -> Expr:
        """Return a setting that may depend on the flow too, or 0 if the case does not give it."""
        if name not in self.makeup.of_state and not name.startswith("source."):
            return self.given(name, 0.0)
        given = self._setting(name, 0.0)
        return self.of_state(given, viscosity) if isinstance(given, str) else given

    @property
    def _density(self) -> Expr:
        if not self.makeup.approximation.is_compressible:
            return 1.0
        if self.makeup.equation:
            return self.looked_up["reference_density"]
        return self.given("density", ufl.exp(self.numbers["dissipation_number"] * self.layer.depth))

    def _pressures(self, w: fields.Unknowns) -> dict[str, Expr]:
        is_weighted = self.makeup.approximation is Approximation.ANELASTIC
        dynamic = (self._density if is_weighted else 1.0) * (w.pressure - self.pressure_level)
        return {"dynamic_pressure": dynamic, "pressure": self.lithostatic + dynamic}

    def _mixture(self, values: Iterable[Expr]) -> dict[str, Expr]:
        return {f.name: each for f, each in zip(self.makeup.compositions, values, strict=True)}

    @functools.cached_property
    def _rock(self) -> Rock:
        names, found = (*state_variables.PROPERTIES, "viscosity"), self.looked_up
        given = {name: found.get(name, self._setting(name, 1.0)) for name in names}
        given |= {} if self.makeup.equation else {"density": self._density}
        known = self._pressures(self.w) | self._mixture(each[0] for each in self.amounts)
        pressure = self.numbers.get("weight", 0.0) * found.get("load", self.layer.depth)
        equation, expansion = self.makeup.equation, self.numbers.get("expansion")
        rock = Rock(given, self._known(known), UFL, equation, pressure, expansion)
        return rock.at(self.w.temperature)

    def _property(self, name: str) -> Expr:
        """Return a property in the solution. Like a law's, two take the compositions sharp."""
        sharp = self._mixture(each[1] for each in self.amounts)
        rock = self._rock.at(**sharp) if name in ("conductivity", "viscosity") else self._rock
        if name == "conductivity" and formula.compares(rock.given[name], "T", "temperature"):
            # With a sharp jump, a quadrature point flips from side to side, and no state solves
            # the discrete equations. The blur shrinks with the mesh, as the other errors do.
            varied = ufl.variable(self.w.temperature)
            rock = replace(rock, library=blurred(varied, self.blur)).at(varied)
        return differentiable(ufl.as_ufl(rock.property(name)))

    def _expansion(self, rock: Rock) -> Expansion:
        equation = self.makeup.equation
        coefficient = 0.0 if equation and equation.expands else rock.property("expansivity")
        deficit = 0.0
        if equation:
            deficit = self.looked_up["reference_density"] - rock.property("density")
            deficit /= self.numbers["expansion"]
        return Expansion(*(differentiable(ufl.as_ufl(each)) for each in (coefficient, deficit)))

    def _expansions(
        self, reference: Expr, compositions: Sequence[Composition]
    ) -> tuple[Expansion, Expansion]:
        """Return the expansion in the solution, and that in the reference state."""
        if not {"density", "expansivity"} & {*self.makeup.of_state}:
            return (Expansion(self.given("expansivity", 1.0)),) * 2
        if "heat" in self.looked_up:  # a table is compared with its reference column alone
            return self._expansion(self._rock), Expansion(0.0)
        at_rest = self._rock.at(reference, **self._mixture(c.reference for c in compositions))
        return self._expansion(self._rock), self._expansion(at_rest.unloaded())

    def _heat(self) -> Expr:
        if "heat" in self.looked_up:
            return self.looked_up["heat"]
        if "heat_capacity" in self.makeup.of_state:
            return differentiable(self._rock.heat())
        return self.given("heat_capacity", 1.0) * self.w.temperature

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
        given["source"] = functools.partial(self._source, f"source.{index}")
        evolves = self.makeup.compositions[index].name in self.makeup.evolving
        if own := next((each for each in self.makeup.laws if each.position == index), None):
            given["law"] = functools.partial(self._rheology, own.law, f"law{index}.")
            given["inherits"] = own.inherits
        hosts = (i for i in range(index) if f"composition{index}.in.{i}" in self.makeup.overlapping)
        given["hosts"] = tuple(hosts)
        given["has_density"] = index in self.makeup.with_density
        return Composition(amount, sharp, reference, **given, overlaps=overlaps, evolves=evolves)

    def _surface_resistance(self, compositions: Sequence[Composition]) -> Expr | None:
        if not (self.makeup.air and self.w.compositions and "shift" in self.numbers):
            return None
        own = ((compositions[i].rayleigh, self.w.compositions[i]) for i in self.makeup.air)
        return sum(resistance(*each, self.layer.up, self.numbers["shift"]) for each in own)

    def _pressure(self, is_whole: bool) -> Expr:
        return self._pressures(self.w)["pressure"] if is_whole else self.lithostatic

    def _rheology(
        self,
        law: Law | str,
        prefix: str,
        temperature: Expr,
        strain_rate: Expr,
        factor: Expr,
        strength: Expr,
    ) -> Rheology:
        """Return how rock deforms by this law, the names of whose numbers have this prefix."""
        numbers = self._beneath(prefix)
        viscosity = self._law(law, numbers, temperature, strain_rate, factor, strength)
        strain = self._mixture(each[1] for each in self.amounts).get(PLASTIC_STRAIN, 0.0)
        return laws.rheology(viscosity, strain_rate, numbers, self._pressure, strain, strength)

    def _law(
        self,
        law: Law | str,
        numbers: Mapping[str, Expr],
        temperature: Expr,
        strain_rate: Expr,
        factor: Expr,
        strength: Expr,
    ) -> Expr:
        parameters = laws.arguments(law, numbers, self._pressure)
        sharp = self._mixture(each[1] for each in self.amounts)
        if isinstance(law, str):
            state = {"T": temperature, "temperature": temperature, "strain_rate": strain_rate}
            known = self._pressures(self.w) | sharp | parameters | state
            return factor * self.formula(law, **known)
        if law is self.makeup.law:
            parameters |= {name: sharp[name] for name in self.makeup.read}
        if "reference_pressure" in parameters and law in YIELDING:
            number = ufl.max_value(self.numbers["dissipation_number"], 1e-6)
            adiabatic = (ufl.exp(number * self.layer.depth) - 1) / number
            parameters["pressure"] = self.looked_up.get(
                "load", self.given("lithostatic", adiabatic)
            )
        if law in YIELDING:
            parameters |= {k: strength * v for k, v in parameters.items() if k.startswith("yield_")}
            return law(temperature, self.layer.depth, strain_rate, factor=factor, **parameters)
        return factor * law(temperature, self.layer.depth, strain_rate, **parameters)

    def variables(self, w: fields.Unknowns, viscosity: Expr) -> dict[str, Expr]:
        """Return every variable that a user's term or a formula may name, in this solution."""
        material = self.material()
        rocks = material.rheologies(w.temperature, material.creep_rate(w.temperature, w.velocity))
        state = {
            "plastic_strain_rate": material.mixture.mean([each.plastic_rate for each in rocks]),
            "healing_rate": material.mixture.mean([each.healing_rate for each in rocks]),
            "height": self.layer.height,
            "up": self.layer.up,
            "temperature": w.temperature,
            "velocity": w.velocity,
            **self._pressures(w),
            **of_flow(w.velocity, material.stress(viscosity, w.velocity), self.layer.up),
            "strain_rate": material.rate_magnitude(w.velocity),
            "viscosity": viscosity,
            "density": material.of_state.get("density", material.density),
            "heat_capacity": material.heat_capacity,
            "expansivity": material.expansivity,
            "conductivity": material.conductivity,
        }
        if spring := material.spring:
            stress = material.stress(viscosity, w.velocity)
            state["stress"] = ufl.sqrt(spring.squared(stress) / 2)
        state |= self._mixture(each[0] for each in self.amounts)
        state |= {n: self.formula(text) for term in self.makeup.terms for n, text in term.data}
        return completed(self.x, {name: ufl.as_ufl(v) for name, v in state.items()}, self.numbers)

    def _user_terms(self, kind: str, w: fields.Unknowns, viscosity: Expr) -> dict[str, Expr]:
        terms = [each for each in self.makeup.terms if each.kind == kind]
        variables = self.variables(w, viscosity) if terms else {}
        share = self.heating_share if kind == "heating" else 1
        return {t.name: share * differentiable(called(t, variables, self.numbers)) for t in terms}

    def material(self) -> Material:
        """Return all the properties of the rock at this point."""
        return self._elastic if self.w.further and self.makeup.is_elastic else self._material

    @functools.cached_property
    def _elastic(self) -> Material:
        given = self.given, self.w, self.looked_up, self.frozen
        return replace(self._material, spring=springs.spring(self._material, *given))

    @functools.cached_property
    def _material(self) -> Material:
        makeup, numbers, layer = self.makeup, self.numbers, self.layer
        compositions = tuple(map(self._composition, range(len(self.amounts))))
        reference = numbers["top"] + numbers["drop"] * layer.linear
        expansion, reference_expansion = self._expansions(reference, compositions)
        of_state = (name for name in state_variables.PROPERTIES if name in makeup.of_state)

        def heating(viscosity: Expr) -> Expr:
            uniform = self._per_mass("internal_heating", numbers["internal_heating"])
            added = self._per_mass("heating", self._source("heating", viscosity))
            added += sum(c.heating * c.amount for c in compositions)
            return numbers["decay"] * (uniform + added)

        return Material(
            layer=layer,
            approximation=makeup.approximation,
            heating_terms=makeup.heating_terms,
            rayleigh=numbers["rayleigh"],
            inverse_prandtl=numbers["inverse_prandtl"] if makeup.has_inertia else None,
            dissipation_number=numbers["dissipation_number"],
            surface_temperature=numbers["surface_temperature"],
            reference=reference,
            density=self._density,
            expansivity=self.given("expansivity", 1.0),
            conductivity=self.given("conductivity", 1.0),
            heat_capacity=self.given("heat_capacity", 1.0),
            heat=self._heat,
            heating=heating,
            expansion=expansion,
            reference_expansion=reference_expansion,
            stiffness=self.given("viscosity", 1.0),
            phases=tuple(Phase(**self._beneath(f"phase{i}.")) for i in range(makeup.phases)),
            compositions=compositions,
            law=functools.partial(self._rheology, makeup.law, "law."),
            averaging=makeup.averaging,
            of_state={name: self._property(name) for name in of_state},
            given=self.given,
            weightless_shear_number=numbers.get("shear_number"),
            surface_resistance=self._surface_resistance(compositions),
            formula=self.of_state,
            user_terms=self._user_terms,
        )


def typical_viscosity(
    case: Case,
    x: Sequence[float] = (0.5, 0.5, 0.5),
    inner_radius: float | None = None,
    temperature: float = 0.5,
    strain_rate: float = 1.0,
) -> float:
    """Return the viscosity by default in slow creep at T = 1/2 in mid-layer, or else infinity."""
    numbers = {name: ufl.as_ufl(value) for name, value in numbers_of(case).items()}
    makeup = Makeup.of(case)

    def lookup(name: str, depth: Expr) -> Expr:
        return ufl.as_ufl(float(makeup.tables[name](np.array(ufl.as_ufl(depth)(())))))

    try:
        none = [(ufl.as_ufl(0.0),) * 3] * len(makeup.compositions)
        w = fields.Unknowns(ufl.zero((len(x),)), ufl.as_ufl(0.0), ufl.as_ufl(temperature))
        found = {
            n: ufl.as_ufl(1.0) for n in makeup.looked_up if not n.startswith(formula.DATA_PREFIX)
        }
        point = Point(makeup, ufl.as_vector([*x]), inner_radius, numbers, none, lookup, w, found)
        depth = point.layer.depth
        found |= {"load": depth} if found else {}
        material = replace(point, lithostatic=numbers.get("weight", 0.0) * depth).material()
        return float(material.viscosity_at(w.temperature, ufl.as_ufl(strain_rate))(()))
    except (ArithmeticError, ValueError, TypeError):  # a user's law need not hold just there
        return math.inf
