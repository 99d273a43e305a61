"""The material models that have one kind of rock, and the choice among them all."""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fem_convect.case.aspect import rock_mixtures, visco_plastic
from fem_convect.case.aspect.algebra import (
    DEPTH,
    TIME,
    Term,
    Value,
    call,
    clipped,
    compared,
    exp,
    names_in,
    total,
    with_unit,
)
from fem_convect.case.aspect.data_files import Profile
from fem_convect.case.aspect.draft import Draft
from fem_convect.case.aspect.expressions import function_in
from fem_convect.case.aspect.fields import Field, Fields
from fem_convect.case.aspect.phases import read_transitions
from fem_convect.case.aspect.profiles import fitted
from fem_convect.case.aspect.rock import Law, Material, Properties, Rheology, State
from fem_convect.case.aspect.sections import Section

# How many times a reaction that ASPECT completes in one step could be over within the whole run.
_REACTIONS = 1e4


def read_material(draft: Draft, fields: Fields) -> Material:
    """Return the material model."""
    return _chosen(draft, fields, draft.root / "Material model", "Model name", "")


def _chosen(draft: Draft, fields: Fields, chooser: Section, key: str, default: str) -> Material:
    models: dict[str, tuple[str, Callable[[Draft, Fields, Section], Material]]] = {
        "simple": ("Simple model", _simple),
        "simpler": ("Simpler model", _simpler),
        "composition reaction": ("Composition reaction model", _reaction),
        "latent heat": ("Latent heat", _latent_heat),
        "drucker prager": ("Drucker Prager", _drucker_prager),
        "nondimensional": ("Nondimensional model", _nondimensional),
        "simple compressible": ("Simple compressible model", _compressible),
        "ascii reference profile": ("Ascii reference profile", _from_profile),
        "melt global": ("Melt global", _without_melt),
        "multicomponent": ("Multicomponent", rock_mixtures.multicomponent),
        "viscoelastic": ("Viscoelastic", rock_mixtures.viscoelastic),
        "visco plastic": ("Visco Plastic", visco_plastic.visco_plastic),
    }
    if not default:
        models |= {"depth dependent": ("Depth dependent model", _by_depth)}
        models |= {"averaging": ("Averaging", _averaged)}
    is_elastic = (formulation := draft.root / "Formulation").flag("Enable elasticity")
    name, read = models[chosen := chooser.choice(key, default, models, "material model")]
    if chosen != chooser.text(key, default):  # it is refused, and any rock will do
        properties, rheology = Properties(3300.0, 0.0, 1250.0, 4.7), Rheology(Law(1e21))
        return Material(lambda _: properties, lambda _: rheology)
    if is_elastic and "visco" not in chosen and chosen not in ("depth dependent", "averaging"):
        formulation.lack("Enable elasticity", f'elasticity in the model "{chosen}".')
    return read(draft, fields, draft.root / "Material model" / name)


class _Constants:
    """The constants that the simple models share."""

    def __init__(self, section: Section, expansivity: float = 2e-5, conductivity: float = 4.7):
        self.density = section.number("Reference density", 3300, 0)
        self.temperature = section.number("Reference temperature", 293)
        self.expansivity = section.number("Thermal expansion coefficient", expansivity)
        self.heat_capacity = section.number("Reference specific heat", 1250, 0)
        self.conductivity = section.number("Thermal conductivity", conductivity, 0)

    def with_density(self, density: Value) -> Properties:
        return Properties(density, self.expansivity, self.heat_capacity, self.conductivity)

    def expanded(self, temperature: Value, reference: Value | None = None) -> Value:
        """Return the density at a temperature, over that at the reference."""
        reference = self.temperature if reference is None else reference
        return 1 - self.expansivity * (temperature - reference)

    def linear(self, state: State, more: Value = 0.0) -> Properties:
        return self.with_density(self.density * self.expanded(state.temperature) + more)


def _softening(
    exponent: float, temperature: Value, reference: Value, bounds: tuple[float, float]
) -> Value:
    """Return the factor that temperature puts on a viscosity. A bound of 0 is none."""
    if not exponent or reference == 0:
        return 1.0
    factor = exp(exponent * (1 - temperature / reference))
    for name, bound in zip(("max", "min"), bounds, strict=True):
        factor = call(name, factor, bound) if bound else factor
    return factor


def _powers(fields: Fields, viscosity: Value, contrasts: list[tuple[Field, float]]) -> Rheology:
    """Return a viscosity times each contrast to the power of its field."""
    contrasts = [(field, each) for field, each in contrasts if each != 1]
    if fields.are_shares([field for field, _ in contrasts]):
        return Rheology(Law(viscosity), contrasts=contrasts)
    return Rheology(
        Law(math.prod((each**field.value for field, each in contrasts), start=viscosity))
    )


def _heavier(fields: Fields, section: Section, count: int) -> Value:
    """Return the density that the first fields add. One that is negative counts as none."""
    key = "Density differential for compositional field"
    extras = [section.number(f"{key} {number + 1}", 0) for number in range(count)]
    return total(
        extra * (f.value if fields.lies_within(f, 0, math.inf) else call("max", f.value, 0.0))
        for f, extra in zip(fields.all, extras, strict=False)
    )


def _simple(draft: Draft, fields: Fields, section: Section) -> Material:
    rock, viscosity = _Constants(section), section.positive("Viscosity", 5e24)
    exponent = section.number("Thermal viscosity exponent", 0)
    least = section.number("Minimum thermal prefactor", 1e-2, 0)
    bounds = least, section.number("Maximum thermal prefactor", 1e2, 0)
    contrast = section.positive("Composition viscosity prefactor", 1)
    more = _heavier(fields, section, 1)

    def rheology(state: State) -> Rheology:
        factor = _softening(exponent, state.temperature, rock.temperature, bounds)
        return _powers(fields, viscosity * factor, [(each, contrast) for each in fields.all[:1]])

    return Material(functools.partial(rock.linear, more=more), rheology)


def _simpler(draft: Draft, fields: Fields, section: Section) -> Material:
    rheology = Rheology(Law(section.positive("Viscosity", 5e24)))
    return Material(_Constants(section).linear, lambda _: rheology)


def _reaction(draft: Draft, fields: Fields, section: Section) -> Material:
    rock, viscosity = _Constants(section), section.positive("Viscosity", 5e24)
    exponent, pair = section.number("Thermal viscosity exponent", 0), fields.all[:2]
    contrasts = [section.positive(f"Composition viscosity prefactor {n}", 1) for n in (1, 2)]
    powers = [(f, each ** (1 / len(pair))) for f, each in zip(pair, contrasts, strict=False)]
    span = (draft.root.number("End time", 1e9) - draft.start_time) * draft.year
    if (depth := section.number("Reaction depth", 0)) > 0 and pair and span > 0:
        section.remark(f"The reaction takes 1/{_REACTIONS:g} of the run, in place of one step.")
        rate = _REACTIONS / span * pair[0].value * compared(DEPTH, "<", depth)
        for field, source in zip(pair, (-rate, rate), strict=False):
            fields.table(field)["source"] = with_unit(source, "1/s")

    def rheology(state: State) -> Rheology:
        factor = _softening(exponent, state.temperature, rock.temperature, (1e-2, 1e2))
        return _powers(fields, viscosity * factor, powers)

    return Material(functools.partial(rock.linear, more=_heavier(fields, section, 2)), rheology)


def _drucker_prager(draft: Draft, fields: Fields, section: Section) -> Material:
    own = section / "Viscosity"
    own.numerical("Reference strain rate")
    section.idle("Reference viscosity")
    keys = visco_plastic.friction(
        draft, own.number("Cohesion", 2e7, 0), own.number("Angle of internal friction", 0, 0)
    )
    keys |= {
        "yielding": "smooth",
        "damper": with_unit(own.number("Minimum viscosity", 1e19, 0), "Pa s"),
    }
    rheology = Rheology(Law(own.positive("Maximum viscosity", 1e24), keys))
    return Material(_Constants(section).linear, lambda _: rheology)


def _nondimensional(draft: Draft, fields: Fields, section: Section) -> Material:
    section.only("Di", "0", "the compressible form of this model")
    section.idle("gamma", "Use TALA")
    density, rayleigh = section.positive("Reference density", 1), section.positive("Ra", 1e4)
    capacity = section.positive("Reference specific heat", 1)
    b, c = (section.number(f"Viscosity {each} prefactor", 0) for each in ("temperature", "depth"))

    def warmth(state: State) -> Value:
        return state.temperature - state.reference.temperature

    return Material(
        lambda state: Properties(density * (1 - warmth(state)), 1.0, capacity, 1.0),
        lambda state: Rheology(Law(exp(c * DEPTH - b * warmth(state)) / rayleigh)),
    )


def _compression(draft: Draft, state: State, compressibility: float) -> Value:
    return compressibility * (state.pressure - draft.root.number("Surface pressure", 0))


def _compressible(draft: Draft, fields: Fields, section: Section) -> Material:
    rock, rheology = _Constants(section), Rheology(Law(section.positive("Viscosity", 1e21)))
    compressibility = section.number("Reference compressibility", 4e-12, 0)

    def properties(state: State) -> Properties:
        density = rock.density * exp(_compression(draft, state, compressibility))
        return rock.with_density(
            density * rock.expanded(state.temperature, state.reference.temperature)
        )

    return Material(properties, lambda _: rheology, compressibility > 0)


def _without_melt(draft: Draft, fields: Fields, section: Section) -> Material:
    """Return the solid of `melt global`. The transport of melt is refused elsewhere."""
    rock, viscosity = _Constants(section), section.positive("Reference shear viscosity", 5e20)
    density = section.positive("Reference solid density", 3000)
    exponent = section.number("Thermal viscosity exponent", 0)
    compressibility = section.number("Solid compressibility", 0, 0)
    change, depleted = section.number("Depletion density change", 0), fields.named("peridotite")
    section.idle(*_OF_MELT.split(", "))

    def reference(state: State) -> Value:
        is_adiabatic = "adiabatic heating" in draft.heating_models
        return state.reference.temperature if is_adiabatic else rock.temperature

    def properties(state: State) -> Properties:
        own = density + change * (depleted.value if depleted else 0.0)
        own *= rock.expanded(state.temperature, reference(state))
        return rock.with_density(own * exp(_compression(draft, state, compressibility)))

    def rheology(state: State) -> Rheology:
        factor = _softening(exponent, state.temperature, reference(state), (1e-4, 1e4))
        return Rheology(Law(viscosity * factor))

    return Material(properties, rheology)


_OF_MELT = (
    "Depletion solidus change, Exponential depletion strengthening factor, Surface solidus, "
    "Exponential melt weakening factor, Include melting and freezing, Melt compressibility, "
    "Maximum Depletion viscosity change, Melt bulk modulus derivative, Pressure solidus change, "
    "Melting time scale for operator splitting, Reference bulk viscosity, Reference melt density, "
    "Reference melt viscosity, Reference permeability, Thermal bulk viscosity exponent"
)


def _steps(section: Section, key: str, depths: list[float], values: list[float]) -> Value:
    """Return the formula that has the first value down to the first depth, and so on."""
    if len(values) != len(depths) + 1 or depths != sorted(depths):
        raise section.error(key, "must have a value for each layer, and their depths must rise.")
    jumps = zip(depths, np.diff(values).tolist(), strict=True)
    return values[0] + total(jump * compared(DEPTH, ">", depth) for depth, jump in jumps)


def _from_profile(draft: Draft, fields: Fields, section: Section) -> Material:
    file = Profile(section / "Ascii data model", "adiabatic-conditions/ascii-data", "")
    titles = ("density", "thermal_expansivity", "specific_heat", "compressibility")
    rows = [file.rows(title, draft.geometry.depth) for title in titles]
    density, expansivity, capacity, compressibility = (fitted(*each) for each in rows)
    conductivity, is_truncated = section.number("Thermal conductivity", 4), section.flag("Use TALA")
    depths = section.numbers("Transition depths", "1.5e5, 4.1e5, 6.6e5")
    factors = section.numbers(key := "Viscosity prefactors", "10, 0.1, 1, 10")
    viscosity = section.positive("Viscosity", 1e21) * _steps(section, key, depths, factors)
    exponent = section.number("Thermal viscosity exponent", 0)

    def properties(state: State) -> Properties:
        own = density * (1 - expansivity * (state.temperature - state.reference.temperature))
        if not is_truncated:
            own *= 1 + compressibility * (state.pressure - state.reference.pressure)
        return Properties(own, expansivity, capacity, conductivity)

    def rheology(state: State) -> Rheology:
        factor = _softening(exponent, state.temperature, state.reference.temperature, (1e-3, 1e3))
        return Rheology(Law(viscosity * factor))

    return Material(properties, rheology, True, dict(zip(titles[:3], rows, strict=False)))


def _latent_heat(draft: Draft, fields: Fields, section: Section) -> Material:
    rock, viscosity = _Constants(section, 4e-5, 2.38), section.positive("Viscosity", 5e24)
    exponent = section.number("Thermal viscosity exponent", 0)
    compressibility = section.number("Compressibility", 5.124e-12, 0)
    least, most = (
        section.number("Minimum viscosity", 1e19),
        section.number("Maximum viscosity", 1e24),
    )
    contrast = section.positive("Composition viscosity prefactor", 1)
    first: Value = fields.all[0].value if fields.all else 0.0
    more = section.number("Density differential for compositional field 1", 0) * first
    names = ["background", *(each.name for each in fields.rocks)]
    by_rock = read_transitions(section, names)
    changes = [each for own in by_rock for each in own]
    jumps = section.numbers(key := "Phase transition density jumps")
    owners = section.numbers("Corresponding phase for density jump")
    if not len(changes) == len(jumps) == len(owners):
        raise section.error(key, "and the corresponding phases must have a value for each change.")
    extents = [
        {0: 1 - first, 1: first}.get(int(each), 0.0) if fields.all else 1.0 for each in owners
    ]
    factors = fields.by_rock(section, key := "Viscosity prefactors", 1)
    if fields.all and any(each != 1 for own in factors for each in own):
        section.lack(key, "prefactors by phase in a model with compositional fields.")
    is_heated = "latent heat" in draft.heating_models and bool(changes)
    is_plain = all(each.is_by_depth and each.width for each in changes) and not fields.all
    if is_heated and not is_plain:
        what = "latent heat of a change that is sharp, is set by pressure, or depends on a field."
        section.lack("Phase transition depths", what)
    if changes:
        section.remark("Each change of phase takes the reference density at its own depth.")

    def shares(state: State) -> tuple[list[float], list[Value]]:
        weights = [state.reference.weight(each.place, not is_heated) for each in changes]
        return weights, [each.share(state, w) for each, w in zip(changes, weights, strict=True)]

    def properties(state: State) -> Properties:
        weights, deep = shares(state)
        added = total(a * b * c for a, b, c in zip(jumps, extents, deep, strict=True))
        expanded = rock.expanded(state.temperature, state.reference.temperature)
        density = rock.density * (1 + _compression(draft, state, compressibility)) + more + added
        if (draft.root / "Formulation").text("Formulation") == "Boussinesq approximation":
            found = rock.with_density(rock.density * expanded + more + added)
        else:
            found = rock.with_density(density * expanded)
        if not (is_plain and all(weights)):
            return found
        tables = (each.table(a, b) for each, a, b in zip(changes, jumps, weights, strict=True))
        return found._replace(phases=tuple(tables), of_phases=added)

    def rheology(state: State) -> Rheology:
        is_adiabatic = "adiabatic heating" in draft.heating_models
        reference = state.reference.temperature if is_adiabatic else rock.temperature
        found = viscosity * _softening(exponent, state.temperature, reference, (1e-2, 1e2))
        own = factors[0]
        ratios = (lower / upper for upper, lower in itertools.pairwise(own))
        deep = (ratio**share for ratio, share in zip(ratios, shares(state)[1], strict=False))
        return Rheology(
            Law(clipped(math.prod(deep, start=found * own[0] * contrast**first), least, most))
        )

    return Material(properties, rheology, compressibility > 0)


def _averaged(draft: Draft, fields: Fields, section: Section) -> Material:
    section.numerical("Averaging operation", "Bell shape limit")
    return _chosen(draft, fields, section, "Base model", "simple")


def _by_depth(draft: Draft, fields: Fields, section: Section) -> Material:
    base = _chosen(draft, fields, section, "Base model", "simple")
    section.idle("Depth list", "Viscosity list", "Data directory", "Scale factor")
    section.idle(
        name := section.spelling("Data file name", "Viscosity depth file"), "Reference viscosity"
    )

    def function() -> Value:
        own = section / "Viscosity depth function"
        found = function_in(own, [DEPTH], draft.time, default="1e21")[0]
        if TIME.text in names_in(found):
            own.lack("Function expression", "a viscosity that is a function of time.")
        return function_in(own, [DEPTH], 0.0, default="1e21")[0]

    def listed() -> Value:
        depths, values = section.numbers("Depth list"), section.numbers("Viscosity list")
        return _steps(section, "Viscosity list", depths[:-1], values)

    def from_file() -> Value:
        file = Profile(section, "material-model/rheology", "ascii_depth_profile.txt", name)
        return fitted(*file.rows("viscosity", draft.geometry.depth))

    methods = {"None": None, "Function": function, "List": listed, "File": from_file}
    method = methods[section.choice("Depth dependence method", "None", methods, "method")]
    if method is not function:
        section.idle("Viscosity depth function")
    if not method:
        return base
    if not section.has("Reference viscosity"):
        raise section.error("Reference viscosity", "must be given.")
    factor = method() / section.positive("Reference viscosity", 1)

    def scaled(law: Law) -> Law:
        if law.keys and (isinstance(factor, Term) or factor != 1):
            section.lack("Base model", "a factor by depth on a law that creeps or yields.")
        return law._replace(viscosity=law.viscosity * factor)

    def rheology(state: State) -> Rheology:
        own = base.rheology(state)
        rocks = [(field, scaled(law)) for field, law in own.rocks]
        return replace(own, background=scaled(own.background), rocks=rocks)

    return replace(base, rheology=rheology)
