"""The `visco plastic` model: its yield stress, and the strains that weaken it."""

import math
from typing import Any

from fem_convect.case.aspect.algebra import (
    STRAIN_RATE,
    Term,
    Value,
    clipped,
    compared,
    with_unit,
)
from fem_convect.case.aspect.creep import Creep
from fem_convect.case.aspect.draft import Draft
from fem_convect.case.aspect.fields import Fields
from fem_convect.case.aspect.rock import Material, Properties, Rheology, State
from fem_convect.case.aspect.rock_mixtures import Rocks
from fem_convect.case.aspect.sections import Section, nearest
from fem_convect.case.brittle import PLASTIC_STRAIN

#: For each mechanism of weakening, the fields that weaken the yield stress and the creep.
_STRAINS = {
    "none": ("", ""),
    "default": ("", ""),
    "total strain": ("total_strain", "total_strain"),
    "plastic weakening with plastic strain only": ("plastic_strain", ""),
    "plastic weakening with total strain only": ("total_strain", ""),
    "viscous weakening with viscous strain only": ("", "viscous_strain"),
    "plastic weakening with plastic strain and viscous weakening with viscous strain": (
        "plastic_strain",
        "viscous_strain",
    ),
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
    "Reaction progress mapping": ("", "reactions that follow a field"),
}
#: The words in the names of parameters that act only through one of those.
_OF_LACKING = (
    *("Peierls", "Grain boundary", "Dynamic ", "Friction function", "Strain healing", "fugacity"),
    *("Interface weakening", "Stress limiter", "Material file names"),
    *("Data directory", "Phase transition indicators", "temperature for"),
)
# No stress that the rock's weight drives comes near this, in Pa, which is ASPECT's usual cap.
_UNREACHED = 1e12
# Rock that weakens and has no damper gets one that adds this part to its stress at a typical rate.
# Without one, rounding errors grow as fast as the steps allow, and ASPECT's long steps hide that.
_DAMPING = 2e-4


def visco_plastic(draft: Draft, fields: Fields, section: Section) -> Material:
    """Return rocks that creep, yield, weaken and perhaps bend."""
    rocks = Rocks(draft, fields, section, has_phases=True)
    _check_lacking(section)
    section.numerical("Reference strain rate")
    (brittle, viscous), elasticity = _strains(rocks), rocks.elasticity()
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
        creep = Creep(rocks, state, _softening(rocks, viscous))
        yielding = _yielding(rocks, _weakening(rocks, brittle), creep.stiffest)
        return rocks.rheology(
            [creep.law(i, yielding[i], elasticity[i]) for i in range(rocks.count)]
        )

    return Material(properties, rheology)


def friction(draft: Draft, cohesion: float, angle: float) -> dict[str, Any]:
    """Return the keys of a yield stress. Any pressure on the surface adds to its cohesion."""
    cohesion += draft.surface_pressure * math.tan(math.radians(angle))
    keys: dict[str, Any] = {"cohesion": with_unit(cohesion, "Pa")}
    keys |= {"friction_angle": angle} if angle else {}
    return keys | ({"yield_cone": "triaxial"} if draft.geometry.dimension == 3 else {})


def _check_lacking(section: Section) -> None:
    """Refuse what we lack, and pass over the parameters that would act only through it."""
    for key, (default, what) in _LACKING.items():
        section.only(key, default, what)
    is_exponential = section.text("Viscous flow law") == "frank kamenetskii"
    words, file = (
        (*_OF_LACKING, *["Frank Kamenetskii"] * (not is_exponential)),
        section.account.file,
    )
    for *within, key in (*file.entries, *file.sections):
        is_idle = tuple(within) == section.name and any(word in key for word in words)
        if is_idle and not nearest(key, _LACKING, 0.92):  # or it is a misspelt switch
            section.idle(key)


def _strains(rocks: Rocks) -> tuple[str, str]:
    """Return the fields that weaken yielding and creep, and give each strain its source."""
    section, fields, key = rocks.section, rocks.fields, "Strain weakening mechanism"
    brittle, viscous = _STRAINS[section.choice(key, "default", _STRAINS, "weakening")]
    older = [section.flag(f"Use {each}strain weakening") for each in ("", "plastic ", "viscous ")]
    if older[0]:
        brittle, viscous = "plastic_strain" * older[1], "viscous_strain" * older[2]
        brittle, viscous = (brittle, viscous) if any(older[1:]) else _STRAINS["total strain"]
    # Where the rock yields, ASPECT counts all of its strain as plastic.
    yields = compared(Term("plastic_strain_rate"), ">", 0.0)
    shares = {"total_strain": 1.0, "plastic_strain": yields, "viscous_strain": 1 - yields}
    if idle := brittle != PLASTIC_STRAIN and fields.named(PLASTIC_STRAIN):
        idle.ours = "idle_plastic_strain"
    for name in filter(None, (brittle, viscous)):
        if not (strain := fields.named(name)):
            raise section.error(key, f"needs a compositional field named {name}.")
        strain.ours = PLASTIC_STRAIN if name == brittle else strain.ours
        fields.table(strain)["source"] = with_unit(shares[name] * STRAIN_RATE, "1/s")
    if since_start := (brittle or viscous) and fields.named("noninitial_plastic_strain"):
        fields.table(since_start)["source"] = with_unit(yields * STRAIN_RATE, "1/s")
    return brittle, viscous


def _intervals(rocks: Rocks, kind: str) -> list[tuple[float, float]]:
    """Return the strains at which each rock begins to weaken, and has done so."""
    keys = (f"{end} {kind} strain weakening intervals" for end in ("Start", "End"))
    first, last = (rocks.numbers(key, default) for default, key in enumerate(keys))
    return [*zip(first, last, strict=True)]


def _weakening(rocks: Rocks, strain: str) -> list[dict[str, Any]]:
    """Return the key by which each rock's yield stress weakens."""
    left = (
        rocks.numbers(f"{each} strain weakening factors", 1) for each in ("Cohesion", "Friction")
    )
    return [
        {"weakening": {"strain": [*ends], "cohesion": cohesion, "friction": angle}}
        if strain and (cohesion, angle) != (1, 1)
        else {}
        for ends, cohesion, angle in zip(_intervals(rocks, "plasticity"), *left, strict=True)
    ]


def _softening(rocks: Rocks, strain: str) -> list[Value]:
    """Return the factor on each rock's creep: a constant one, and that of its strain."""
    left = rocks.numbers("Prefactor strain weakening factors", 1)
    factors, field = rocks.numbers("Constant viscosity prefactors", 1), rocks.fields.named(strain)
    found = list[Value]()
    for (first, last), end, factor in zip(
        _intervals(rocks, "prefactor"), left, factors, strict=True
    ):
        part = clipped((field.value - first) / (last - first), 0.0, 1.0) if field else 0.0
        found.append(factor * (1 - (1 - end) * part))
    return found


def _yielding(
    rocks: Rocks, weakening: list[dict[str, Any]], stiffest: list[float]
) -> list[dict[str, Any]]:
    """Return the keys of each rock's yield stress. One that no stress can reach has none."""
    draft, section, found = rocks.draft, rocks.section, list[dict[str, Any]]()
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
            if weak and not damper:
                section.remark(f"Rock that weakens has a damper, for {_DAMPING:.2%} more stress.")
                rate = draft.typical_strain_rate
                keys["damper"] = with_unit(float(f"{_DAMPING * cohesion / (2 * rate):.1g}"), "Pa s")
            keys |= {"yield_pressure": "lithostatic"} if is_lithostatic and angle else {}
            found.append(
                keys | ({"max_yield_stress": with_unit(cap, "Pa")} if cap < _UNREACHED else {})
            )
    return found
