"""The material models with several kinds of rock: multicomponent, viscoelastic, visco plastic."""

import functools
import math
from collections.abc import Callable
from typing import Any

from fem_convect.case.aspect.algebra import (
    STRAIN_RATE,
    Term,
    Value,
    call,
    clipped,
    compared,
    exp,
    plain,
    total,
    with_unit,
)
from fem_convect.case.aspect.draft import Draft
from fem_convect.case.aspect.fields import Fields
from fem_convect.case.aspect.phases import Transition, read_transitions
from fem_convect.case.aspect.rock import Law, Material, Properties, Rheology, State
from fem_convect.case.aspect.sections import Section
from fem_convect.case.brittle import PLASTIC_STRAIN
from fem_convect.case.scales import GAS_CONSTANT

_MEANS = {name: name for name in ("harmonic", "geometric", "arithmetic")}
_MEANS["maximum composition"] = "maximum"
#: The field that each mechanism of weakening reads.
_STRAINS = {
    "none": "",
    "default": "",
    "plastic weakening with plastic strain only": "plastic_strain",
    "plastic weakening with total strain only": "total_strain",
    "total strain": "total_strain",
}
#: What `visco plastic` can add that we lack: the default that leaves it out, and its name.
_LACKING = {
    "Include Peierls creep": ("false", "Peierls creep"),
    "Include Grain Boundary Sliding": ("false", "grain-boundary sliding"),
    "Friction mechanism": ("none", "a friction angle that varies with rate or place"),
    "Strain healing mechanism": ("no healing", "this healing of strain"),
    "Viscosity prefactor scheme": ("none", "prefactors that depend on a field"),
    "Yield mechanism": ("drucker", "this way of yielding"),
    "Angles of dilation": ("0", "dilation"),
    "Allow negative pressures in plasticity": ("false", "friction under tension"),
    "Use dominant phase for viscosity": ("false", "a viscosity by the phases of a table"),
    "Use temperature activated strain softening": (
        "false",
        "softening within a range of temperature",
    ),
    "Use finite strain tensor": ("false", "weakening by the finite strain tensor"),
    "Use viscous strain weakening": ("false", "weakening of creep by strain"),
    "Reaction progress mapping": ("", "reactions that follow a field"),
}
#: The words in the names of parameters that act only through one of those.
_OF_LACKING = (
    *("Peierls", "Grain boundary", "Dynamic ", "Friction function", "Strain healing", "fugacity"),
    *("Interface weakening", "Stress limiter", "refactor strain weakening", "Material file names"),
    *("Data directory", "Phase transition indicators", "Frank Kamenetskii", "temperature for"),
)
# No stress that the rock's weight drives comes near this, in Pa, which is ASPECT's usual cap.
_UNREACHED = 1e12


class _Rocks:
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


def _constant(rocks: _Rocks, expansivity: float, more: list[dict[str, Any]]) -> Material:
    def rheology(state: State) -> Rheology:
        return rocks.rheology([*map(Law, rocks.values(state, "Viscosities", 1e21, True), more)])

    return Material(functools.partial(rocks.properties, expansivity=expansivity), rheology)


def multicomponent(draft: Draft, fields: Fields, section: Section) -> Material:
    """Return rocks that each have a constant viscosity."""
    return _constant(rocks := _Rocks(draft, fields, section), 4e-5, [{}] * rocks.count)


def viscoelastic(draft: Draft, fields: Fields, section: Section) -> Material:
    """Return rocks that each have a constant viscosity and a shear modulus."""
    return _constant(rocks := _Rocks(draft, fields, section), 3.5e-5, rocks.elasticity())


def friction(draft: Draft, cohesion: float, angle: float) -> dict[str, Any]:
    """Return the keys of a yield stress. Any pressure on the surface adds to its cohesion."""
    cohesion += draft.surface_pressure * math.tan(math.radians(angle))
    keys: dict[str, Any] = {"cohesion": with_unit(cohesion, "Pa")}
    keys |= {"friction_angle": angle} if angle else {}
    return keys | ({"yield_cone": "triaxial"} if draft.geometry.dimension == 3 else {})


def visco_plastic(draft: Draft, fields: Fields, section: Section) -> Material:
    """Return rocks that creep, yield, weaken and perhaps bend."""
    rocks = _Rocks(draft, fields, section, has_phases=True)
    for key, (default, what) in _LACKING.items():
        section.only(key, default, what)
    own = (
        name[-1]
        for name in (*section.account.file.entries, *section.account.file.sections)
        if name[:-1] == section.name
    )
    section.idle(*(key for key in own if any(word in key for word in _OF_LACKING)))
    section.numerical("Reference strain rate")
    weakening, elasticity = _weakening(rocks), rocks.elasticity()
    has_conductivity = section.flag("Define thermal conductivities")

    def properties(state: State) -> Properties:
        found = rocks.properties(state, 3.5e-5, 3.0)
        diffusivity = fields.mean(rocks.values(state, "Thermal diffusivities", 0.8e-6))
        return (
            found
            if has_conductivity
            else found._replace(conductivity=None, diffusivity=diffusivity)
        )

    def rheology(state: State) -> Rheology:
        creep = _Creep(rocks, state)
        yielding = _yielding(rocks, weakening, creep.stiffest)
        return rocks.rheology(
            [creep.law(i, yielding[i], elasticity[i]) for i in range(rocks.count)]
        )

    return Material(properties, rheology)


def _weakening(rocks: _Rocks) -> list[dict[str, Any]]:
    """Return the key by which each rock weakens, and give the fields of strain their sources."""
    section, fields, key = rocks.section, rocks.fields, "Strain weakening mechanism"
    name = _STRAINS[mechanism := section.choice(key, "default", _STRAINS, "weakening")]
    if section.flag("Use strain weakening"):
        name = "plastic_strain" if section.flag("Use plastic strain weakening") else "total_strain"
    section.idle("Use plastic strain weakening")
    ends = [
        rocks.numbers(f"{end} plasticity strain weakening intervals", i)
        for i, end in enumerate(("Start", "End"))
    ]
    left = [
        rocks.numbers(f"{each} strain weakening factors", 1) for each in ("Cohesion", "Friction")
    ]
    if mechanism == "total strain" or section.flag("Use strain weakening"):
        section.only("Prefactor strain weakening factors", "1", "weakening of creep by strain")
    if not name:
        return [{}] * rocks.count
    if not (strain := fields.named(name)):
        raise section.error(key, f"needs a compositional field named {name}.")
    if other := name != PLASTIC_STRAIN and fields.named(PLASTIC_STRAIN):
        other.ours = "idle_plastic_strain"
    strain.ours = PLASTIC_STRAIN
    # Where the rock yields, ASPECT counts all of its strain as plastic.
    plastic = STRAIN_RATE * compared(Term("plastic_strain_rate"), ">", 0.0)
    fields.table(strain)["source"] = with_unit(
        plastic if name == PLASTIC_STRAIN else STRAIN_RATE, "1/s"
    )
    if since_start := fields.named("noninitial_plastic_strain"):
        fields.table(since_start)["source"] = with_unit(plastic, "1/s")
    return [
        {"weakening": {"strain": [first, last], "cohesion": cohesion, "friction": angle}}
        if (cohesion, angle) != (1, 1)
        else {}
        for first, last, cohesion, angle in zip(*ends, *left, strict=True)
    ]


def _yielding(
    rocks: _Rocks, weakening: list[dict[str, Any]], stiffest: list[float]
) -> list[dict[str, Any]]:
    """Return the keys of each rock's yield stress. One that no stress can reach has none."""
    draft, section, found = rocks.draft, rocks.section, []
    section.only("Prefactors for yield stress", "1", "a factor on the yield stress")
    damper = section.number("Plastic damper viscosity", 0, 0) * section.flag("Use plastic damper")
    shared: dict[str, Any] = {"damper": with_unit(damper, "Pa s")} if damper else {}
    is_lithostatic = section.flag("Use adiabatic pressure in plasticity")
    columns = {
        "Cohesions": 1e20,
        "Angles of internal friction": 0,
        "Maximum yield stress": _UNREACHED,
    }
    rows = zip(
        *(rocks.numbers(*each) for each in columns.items()), weakening, stiffest, strict=True
    )
    for cohesion, angle, cap, weak, viscosity in rows:
        # Driven boundaries can give any stress, if the rock is stiff enough.
        reach = max(_UNREACHED, 100 * viscosity * draft.driven_speed / draft.geometry.depth)
        if min(cohesion, cap) >= reach:
            found.append({})
        elif cohesion >= 1e3 * cap:
            found.append({"cohesion": with_unit(cap, "Pa")} | shared)
        else:
            keys = friction(draft, cohesion, angle) | shared | weak
            keys |= {"yield_pressure": "lithostatic"} if is_lithostatic and angle else {}
            found.append(
                keys | ({"max_yield_stress": with_unit(cap, "Pa")} if cap < _UNREACHED else {})
            )
    return found


class _Creep:
    """The creep of each rock, by the keys of our own law where those can say it."""

    def __init__(self, rocks: _Rocks, state: State) -> None:
        self._rocks, self._state, section = rocks, state, rocks.section
        read = functools.partial(rocks.values, state)
        laws = (
            "composite",
            "diffusion",
            "dislocation",
            "minimum diffusion dislocation",
            "frank kamenetskii",
        )
        self._law = section.choice("Viscous flow law", "composite", laws, "flow law")
        section.only(
            "Stress exponents for diffusion creep", "1", "diffusion creep that is nonlinear"
        )
        self._grain, self._factors = (
            section.positive("Grain size", 1e-3),
            rocks.numbers("Constant viscosity prefactors", 1),
        )
        self._floor = section.number("Minimum strain rate", 1e-20, 0)
        self._is_lithostatic = section.flag("Use adiabatic pressure in creep viscosity")
        self._gradient = section.number("Adiabat temperature gradient for viscosity", 0)
        self._least, self._most = (
            read("Minimum viscosity", 1e17, True),
            read("Maximum viscosity", 1e28, True),
        )
        #: For each mechanism and each rock: the prefactor, the exponent, the energy and the volume.
        self._mechanisms: dict[str, list[tuple[Value, ...]]] = {}
        for name, exponent, usual in (
            ("diffusion", "Grain size", (1.5e-15, 3, 375e3, 6e-6)),
            ("dislocation", "Stress", (1.1e-16, 3.5, 530e3, 1.4e-5)),
        ):
            words = (
                "Prefactors",
                f"{exponent} exponents",
                "Activation energies",
                "Activation volumes",
            )
            keys = [f"{word} for {name} creep" for word in words]
            section.idle(*keys)
            if name in self._law or self._law == "composite":
                columns = (read(key, v, key == keys[0]) for key, v in zip(keys, usual, strict=True))
                self._mechanisms[name] = [*zip(*columns, strict=True)]
        pairs = ((self._formula(i), self._most[i]) for i in range(rocks.count))
        #: The greatest viscosity that each rock can have.
        self.stiffest = [
            min((v for v in pair if not isinstance(v, Term)), default=math.inf) for pair in pairs
        ]

    def _formula(self, index: int) -> Value:
        """Return the viscosity of one rock's creep, before it is clipped."""
        state = self._state
        pressure = state.reference.pressure if self._is_lithostatic else state.pressure
        if not self._mechanisms:
            return self._factors[index] * self._exponential(index, pressure)
        heat = GAS_CONSTANT * (state.temperature + self._gradient * state.pressure)
        found = list[Value]()
        for name, rows in self._mechanisms.items():
            prefactor, exponent, energy, volume = rows[index]
            barrier = energy + pressure * volume
            barrier = barrier and clipped(barrier / heat if heat else math.inf, -_HIGHEST, _HIGHEST)
            if name == "diffusion":
                found.append(0.5 / prefactor * self._grain**exponent * exp(barrier))
            else:
                rate = call("max", STRAIN_RATE, self._floor) ** (1 / exponent - 1)
                found.append(0.5 * prefactor ** (-1 / exponent) * rate * exp(barrier / exponent))
        join: Callable[[Value, Value], Value] = functools.partial(call, "min")
        if self._law == "composite":
            return self._factors[index] / total(1 / each for each in found)
        return self._factors[index] * functools.reduce(join, found)

    def _exponential(self, index: int, pressure: Value) -> Value:
        """Return the viscosity of Frank-Kamenetskii's law."""
        draft, state = self._rocks.draft, self._state
        usual = {
            "Prefactors": 1e21,
            "Viscosity ratios": 15,
            "Pressure prefactors": 0,
            "Reference temperatures": draft.root.number("Adiabatic surface temperature", 0),
            "Reference pressures": draft.root.number("Surface pressure", 0),
        }
        rows = (self._rocks.numbers(f"{key} for Frank Kamenetskii", v) for key, v in usual.items())
        prefactor, ratio, stiffening, temperature, level = (each[index] for each in rows)
        if not temperature:
            raise draft.root.error("Adiabatic surface temperature", "must be above 0 for this law.")
        exponent = ratio / 2 * (1 - state.temperature / temperature)
        if stiffening:
            exponent += (
                stiffening * (pressure - level) / (state.reference.weight(0) * draft.geometry.depth)
            )
        return prefactor * exp(exponent)

    def law(self, index: int, yielding: dict[str, Any], elasticity: dict[str, Any]) -> Law:
        """Return the law of one rock, given its keys of yielding and of elasticity."""
        creep, least, most = self._formula(index), self._least[index], self._most[index]
        numbers = [v for rows in self._mechanisms.values() for v in rows[index]] + [least, most]
        is_ours = self._law in ("composite", "diffusion", "dislocation") and not self._gradient
        is_ours = (
            is_ours and isinstance(creep, Term) and not any(isinstance(v, Term) for v in numbers)
        )
        bounded = clipped(creep, least, most)
        if not (is_ours or yielding):
            return Law(bounded, elasticity)
        if isinstance(least, Term) or isinstance(most, Term):
            self._rocks.section.lack("Maximum viscosity", "bounds by phase, in rock that yields.")
        keys = {"min_viscosity": with_unit(least, "Pa s"), "max_viscosity": with_unit(most, "Pa s")}
        keys = keys | {"min_strain_rate": with_unit(self._floor, "1/s")} | yielding | elasticity
        return Law(bounded, self._keys(index) | keys) if is_ours else Law(creep, keys)

    def _keys(self, index: int) -> dict[str, Any]:
        keys: dict[str, Any] = {"law": "creep"}
        factor, has_volume = self._factors[index], False
        for name, rows in self._mechanisms.items():
            prefactor, exponent, energy, volume = rows[index]
            own = "activation" if name == "diffusion" else name
            if name == "dislocation":
                keys["dislocation_prefactor"] = plain(prefactor / factor**exponent)
                keys["stress_exponent"] = exponent
            else:
                keys["diffusion_prefactor"] = plain(prefactor / factor)
                keys |= {"grain_size": self._grain, "grain_size_exponent": exponent}
            energy += volume * self._rocks.draft.surface_pressure
            keys[f"{own}_energy"] = with_unit(energy, "J/mol")
            # Our law feels a volume through the weight of the rock.
            keys[f"{own}_volume"] = with_unit(volume, "m3/mol") if volume else 0
            has_volume |= bool(volume)
        return keys | (
            {"creep_pressure": "whole"} if has_volume and not self._is_lithostatic else {}
        )


# The greatest exponent of a barrier, far beyond which every viscosity is at its bound.
_HIGHEST = 290.0
