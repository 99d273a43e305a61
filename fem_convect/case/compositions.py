"""Checks of the compositions."""

import re

from fem_convect.case import formula, own_materials, sources, state_variables
from fem_convect.case.boundary_conditions import fixes_temperature_level
from fem_convect.case.brittle import laws_of
from fem_convect.case.layers import Merged
from fem_convect.case.relevance import is_instantaneous
from fem_convect.case.schema import OF_LAW, Composition, Settings, Viscosity

# The names of the other fields and of the mesh in a result, and of a law's other arguments.
_TAKEN = (
    *("velocity", "pressure", "viscosity", "stress", "rms_velocity", "points", "cells", "time"),
    "speed",  # its drift of mass would take the name of a pattern's drift_speed
)


def check(settings: Settings, merged: Merged) -> None:
    """Raise CaseError for the first thing that is wrong."""
    laws = settings.viscosity, *settings.composition.laws.values()
    taken = (*_TAKEN, *OF_LAW, *(name for law in laws for name in law.parameters))
    for name, each in settings.composition.named.items():
        key = f"composition.{name}"
        if not re.fullmatch(r"[A-Za-z][\w-]*", name, re.ASCII):
            raise merged.error(key, "needs a name of ASCII letters and digits, the first a letter.")
        if name in taken or formula.is_taken(name):
            raise merged.error(key, "has a name that is taken. Choose another.")
        _effects(settings, merged, key, each)
        if each.source is not None and not name.isidentifier():
            raise merged.error(key, "has a source, so its name must be one that a formula can use.")
        if not each.diffusivity:
            _carried(settings, merged, key, each)
        elif settings.solver.method == "paper":
            raise merged.error(key, "is given, but the paper's method has no composition.")
    own_materials.check(settings, merged)


def check_sources(settings: Settings, merged: Merged) -> None:
    """Raise CaseError for a source that cannot be run, once its formula is known to be readable."""
    named = settings.composition.named
    for name, source in settings.composition.sources.items():
        key, read = f"composition.{name}.source", formula.variables_of(str(source))
        components = [each for each in read if each not in state_variables.of_flow(settings)]
        if components and named[name].diffusivity:
            raise merged.error(
                key,
                f"names {components[0]}, which only a composition on particles may. One that "
                "diffuses joins the study of symmetries, so it takes invariants, such as stress.",
            )
    is_brief = settings.study.end_time or is_instantaneous(settings)
    if not is_brief and (free := sources.unanchored(settings)):
        raise merged.error(
            f"composition.{free[0]}.source",
            f"does not fix the level of {' or '.join(free)}, and neither does a boundary, so there "
            f"is no one steady state. Give composition.{free[0]}.top, a decay, or study.end_time.",
        )


def _effects(settings: Settings, merged: Merged, key: str, each: Composition) -> None:
    laws = [each.viscosity] if each.viscosity else [law for _, law in laws_of(settings)]
    if each.rayleigh is not None and each.buoyancy is not None:
        raise merged.error(key, 'has both rayleigh and buoyancy. Set one of them to "none".')
    if each.buoyancy and not settings.physics.rayleigh and settings.units.gravity != 0:
        raise merged.error(f"{key}.buoyancy", f"is over Ra, which is 0. Give {key}.rayleigh.")
    if each.yield_contrast is not None and not any(map(_yields, laws)):
        raise merged.error(f"{key}.yield_contrast", "would be ignored: there is no yield stress.")
    if (
        each.heating is not None
        and not fixes_temperature_level(settings)
        and not (settings.study.end_time or is_instantaneous(settings))
    ):
        raise merged.error(
            f"{key}.heating", "needs a boundary with a fixed temperature, or study.end_time."
        )


def _yields(law: Viscosity) -> bool:
    is_plastic = law.law == "viscoplastic" or (law.law == "composite" and bool(law.yield_stress))
    return is_plastic or law.cohesion is not None


def _carried(settings: Settings, merged: Merged, key: str, each: Composition) -> None:
    for boundary in ("top", "bottom"):
        if getattr(each, boundary) is not None:
            raise merged.error(f"{key}.{boundary}", f"would be ignored without {key}.diffusivity.")
    if not (settings.study.end_time or is_instantaneous(settings)):
        raise merged.error(
            key,
            "does not diffuse, so it is stirred for ever, and has no steady state, stability or "
            f"branches. Give {key}.diffusivity, or make the study transient, with study.end_time.",
        )
    if settings.solver.method == "paper" or settings.time.scheme == "coupled":
        other = "solver.method" if settings.solver.method == "paper" else "time.scheme"
        raise merged.error(other, f"cannot move the particles of {key}, which need split steps.")
