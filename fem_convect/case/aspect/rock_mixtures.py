"""The material models with several kinds of rock, and the means of their properties."""

import functools
import math
from typing import Any

from fem_convect.case.aspect.algebra import (
    Value,
    exp,
    total,
    with_unit,
)
from fem_convect.case.aspect.draft import Draft
from fem_convect.case.aspect.fields import Fields
from fem_convect.case.aspect.phases import Transition, read_transitions
from fem_convect.case.aspect.rock import Law, Material, Properties, Rheology, State
from fem_convect.case.aspect.sections import Section

_MEANS = {name: name for name in ("harmonic", "geometric", "arithmetic")}
_MEANS["maximum composition"] = "maximum"


class Rocks:
    """Reads the properties of the background and of each rock, which may change with its phase."""

    def __init__(self, draft: Draft, fields: Fields, section: Section, has_phases: bool = False):
        self.draft, self.fields, self.section = draft, fields, section
        names = ["background", *(each.name for each in fields.rocks)]
        self.count = len(names)
        self._changes: list[list[Transition]] = [[] for _ in names]
        if has_phases:
            self._changes = read_transitions(section, names)
        self.averaging = _MEANS[
            section.choice("Viscosity averaging scheme", "harmonic", _MEANS, "mean")
        ]
        section.idle("Reference viscosity")

    def values(self, state: State, key: str, default: float, in_logs: bool = False) -> list[Value]:
        """Return a property of each rock. Phases are averaged, perhaps in their logarithms."""
        found = list[Value]()
        for own, changes in zip(
            self.fields.by_rock(self.section, key, default), self._changes, strict=True
        ):
            if len(own) not in (1, len(changes) + 1):
                raise self.section.error(key, "must have a value for each phase of each rock.")
            if in_logs and min(own) <= 0:
                raise self.section.error(key, "must be above 0.")
            if len(set(own)) == 1:
                found.append(own[0])
                continue
            self.section.remark(
                "Each change of phase takes the reference density at its own depth."
            )
            own = [*map(math.log, own)] if in_logs else own
            shares = (each.share(state, state.reference.weight(each.place)) for each in changes)
            steps = zip(own, own[1:], shares, strict=False)
            value = own[0] + total((lower - upper) * share for upper, lower, share in steps)
            found.append(exp(value) if in_logs else value)
        return found

    def numbers(self, key: str, default: float) -> list[float]:
        """Return a property of each rock that must be the same in all its phases."""
        found = self.fields.by_rock(self.section, key, default)
        if any(len(set(each)) > 1 for each in found):
            self.section.lack(key, "values of this that differ from phase to phase.")
        return [each[0] for each in found]

    def properties(self, state: State, expansivity: float, conductivity: float = 4.7) -> Properties:
        """Return the mean properties."""
        section, mean = self.section, self.fields.mean
        reference: Value = section.number("Reference temperature", 293)
        if "adiabatic heating" in self.draft.heating_models:
            reference = state.reference.temperature
        densities = self.values(state, "Densities", 3300)
        expansivities = self.values(state, "Thermal expansivities", expansivity)
        capacities = self.values(state, section.spelling("Heat capacities", "Specific heats"), 1250)
        if len(set(expansivities)) == 1:
            density = mean(densities) * (1 - expansivities[0] * (state.temperature - reference))
        else:
            slopes = [a * b for a, b in zip(densities, expansivities, strict=True)]
            density = mean(densities) - mean(slopes) * (state.temperature - reference)
        conductivities = self.values(state, "Thermal conductivities", conductivity)
        return Properties(density, mean(expansivities), mean(capacities), mean(conductivities))

    def rheology(self, laws: list[Law]) -> Rheology:
        """Return the rheology of the rocks that have these laws."""
        background, *own = laws
        if all(each == background for each in own):
            return Rheology(background)
        pairs = zip(self.fields.shares, own, strict=True)
        return Rheology(background, [p for p in pairs if p[1] != background], [], self.averaging)

    def elasticity(self) -> list[dict[str, Any]]:
        """Return the key that makes each rock elastic, if the model is."""
        section, formulation = self.section, self.draft.root / "Formulation"
        steps = (
            "Use fixed elastic time step",
            "Fixed elastic time step",
            "Stabilization time scale factor",
        )
        section.numerical(*steps, "Use stress averaging")
        section.idle("Elastic shear moduli", "Elastic damper viscosity")
        if not (section.flag("Include viscoelasticity") | formulation.flag("Enable elasticity")):
            return [{}] * self.count
        section.only("Elastic damper viscosity", "0", "a damper beside the elastic spring")
        if self.draft.root.number("End time", math.inf) <= self.draft.start_time:
            formulation.lack(
                "Enable elasticity", "one solve of elastic rock, with no time to flow."
            )
        return [
            {"shear_modulus": with_unit(each, "Pa")}
            for each in self.numbers("Elastic shear moduli", 75e9)
        ]


def _constant(rocks: Rocks, expansivity: float, more: list[dict[str, Any]]) -> Material:
    def rheology(state: State) -> Rheology:
        return rocks.rheology([*map(Law, rocks.values(state, "Viscosities", 1e21, True), more)])

    return Material(functools.partial(rocks.properties, expansivity=expansivity), rheology)


def multicomponent(draft: Draft, fields: Fields, section: Section) -> Material:
    """Return rocks that each have a constant viscosity."""
    return _constant(rocks := Rocks(draft, fields, section), 4e-5, [{}] * rocks.count)


def viscoelastic(draft: Draft, fields: Fields, section: Section) -> Material:
    """Return rocks that each have a constant viscosity and a shear modulus."""
    return _constant(rocks := Rocks(draft, fields, section), 3.5e-5, rocks.elasticity())
