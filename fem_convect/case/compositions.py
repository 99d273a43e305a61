"""Checks of the compositions."""

import re

from fem_convect.case import formula
from fem_convect.case.boundary_conditions import fixes_temperature_level
from fem_convect.case.layers import Merged
from fem_convect.case.schema import OF_LAW, Composition, Settings

# The names of the other fields and of the mesh in a result, and of a law's other arguments.
_TAKEN = (
    *("velocity", "pressure", "viscosity", "stress", "rms_velocity", "points", "cells", "time"),
    "speed",  # its drift of mass would take the name of a pattern's drift_speed
)


def check(settings: Settings, merged: Merged) -> None:
    """Raise CaseError for the first thing that is wrong."""
    taken = (*_TAKEN, *OF_LAW, *settings.viscosity.parameters)
    for name, each in settings.composition.named.items():
        key = f"composition.{name}"
        if not re.fullmatch(r"[A-Za-z][\w-]*", name, re.ASCII):
            raise merged.error(key, "needs a name of ASCII letters and digits, the first a letter.")
        if name in taken or formula.is_taken(name):
            raise merged.error(key, "has a name that is taken. Choose another.")
        _effects(settings, merged, key, each)
        if not each.diffusivity:
            _carried(settings, merged, key, each)
        elif settings.solver.method == "paper":
            raise merged.error(key, "is given, but the paper's method has no composition.")


def _effects(settings: Settings, merged: Merged, key: str, each: Composition) -> None:
    law = settings.viscosity
    if each.rayleigh is not None and each.buoyancy is not None:
        raise merged.error(key, 'has both rayleigh and buoyancy. Set one of them to "none".')
    if each.buoyancy and not settings.physics.rayleigh:
        raise merged.error(f"{key}.buoyancy", f"is over Ra, which is 0. Give {key}.rayleigh.")
    yields = law.law == "viscoplastic" or (law.law == "composite" and law.yield_stress)
    if each.yield_contrast is not None and not yields:
        raise merged.error(f"{key}.yield_contrast", "would be ignored: there is no yield stress.")
    if (
        each.heating is not None
        and not fixes_temperature_level(settings)
        and not settings.study.end_time
    ):
        raise merged.error(
            f"{key}.heating", "needs a boundary with a fixed temperature, or study.end_time."
        )


def _carried(settings: Settings, merged: Merged, key: str, each: Composition) -> None:
    for boundary in ("top", "bottom"):
        if getattr(each, boundary) is not None:
            raise merged.error(f"{key}.{boundary}", f"would be ignored without {key}.diffusivity.")
    if not settings.study.end_time:
        raise merged.error(
            key,
            "does not diffuse, so it is stirred for ever, and has no steady state, stability or "
            f"branches. Give {key}.diffusivity, or make the study transient, with study.end_time.",
        )
    if settings.solver.method == "paper" or settings.time.scheme == "coupled":
        other = "solver.method" if settings.solver.method == "paper" else "time.scheme"
        raise merged.error(other, f"cannot move the particles of {key}, which need split steps.")
