"""Checks of brittle rock and of creep by prefactors, and the field of plastic strain."""

from collections.abc import Iterator
from typing import Any

from fem_convect.case.layers import Merged
from fem_convect.case.relevance import is_instantaneous
from fem_convect.case.schema import Settings, Viscosity
from fem_convect.case.schema.stress import ELASTIC
from fem_convect.case.units import expansion_of, scales_of

#: The composition that weakening reads.
PLASTIC_STRAIN = "plastic_strain"
#: The variables of a formula by which it grows and fades.
RATES = ("plastic_strain_rate", "healing_rate")
_KEY = f"composition.{PLASTIC_STRAIN}"
_SOURCE = f"plastic_strain_rate - healing_rate * {PLASTIC_STRAIN}"
# A mesh errs by more than this in any flow that has faults. With no damper, the iterations crawl
# below it.
_OF_HISTORY = 3e-3


def laws_of(settings: Settings) -> Iterator[tuple[str, Viscosity]]:
    """Yield the case's table of viscosity and that of each composition, with its dotted key."""
    yield "viscosity", settings.viscosity
    for name, each in settings.composition.named.items():
        if table := each.viscosity:
            yield f"composition.{name}.viscosity", table


def brittle_laws(settings: Settings) -> dict[str, Viscosity]:
    """Return the tables of viscosity that have Drucker and Prager's yield stress."""
    return {key: table for key, table in laws_of(settings) if table.cohesion is not None}


def feels_pressure(settings: Settings) -> bool:
    """Return whether any rock's friction feels the whole pressure."""
    return any(map(_feels_pressure, brittle_laws(settings).values()))


def _feels_pressure(table: Viscosity) -> bool:
    return bool(table.friction_angle) and table.yield_pressure == "whole"


def accepted_error(settings: Settings) -> float:
    """Return the relative error of velocity and stress at which a solve in brittle rock may stop.

    The steps of a history would ask for far more where the temperature hardly changes, and for more
    still each time that they fail and are shortened. Elastic rock is solved as its steps ask.
    """
    if not brittle_laws(settings) or ELASTIC.holds(settings):
        return 0.0
    of_history = max(_OF_HISTORY, settings.time.tolerance) if settings.study.end_time else 0.0
    return settings.solver.yield_tolerance or of_history


def with_plastic_strain(values: dict[str, Any]) -> dict[str, Any]:
    """Return these dotted settings with the composition of plastic strain, if a law needs it.

    Brittle rock that does not weaken carries it only if the case names it.
    """
    own = (each.get("viscosity") for each in values.values() if isinstance(each, dict))
    tables = [{key: values.get(f"viscosity.{key}") for key in ("weakening", "cohesion")}, *own]
    wanted = "cohesion" if _KEY in values else "weakening"
    given = values.get(_KEY, {})
    if not any(isinstance(each, dict) and each.get(wanted) is not None for each in tables):
        return values
    return (
        values | {_KEY: {"source": _SOURCE, "inflow": 0.0} | given}
        if isinstance(given, dict)
        else values
    )


def undamped(settings: Settings) -> list[str]:
    """Return a warning for each rock in which a shear band would have no width of its own."""
    found = []
    for key, table in brittle_laws(settings).items():
        left = table.weakening
        softens = left and (left.cohesion < 1 or (left.friction < 1 and table.friction_angle))
        if not table.damper and (softens or _feels_pressure(table)):
            found.append(
                f"With no {key}.damper, a shear band is as thin as the mesh allows. Where one has "
                "formed, its width, its strain and the least viscosity do not converge, and its "
                "dip and place may not, whatever their errors say."
            )
    return found


def doubts(settings: Settings) -> Iterator[str]:
    """Yield the warnings of a study that has no one state in which to look for a shear band."""
    if settings.study.kind in ("onset", "branches", "cycle", "regimes"):
        yield from undamped(settings)
        if tolerance := settings.solver.yield_tolerance:
            yield (
                f"The flow in brittle rock was solved only to {tolerance:g} of itself, as "
                "solver.yield_tolerance allows. The errors leave that out."
            )


def check(settings: Settings, merged: Merged) -> None:
    """Raise CaseError for the first thing that is wrong."""
    for key, table in laws_of(settings):
        check_law(table, key, settings, merged)
    if settings.solver.yield_tolerance and ELASTIC.holds(settings):
        raise merged.error(
            "solver.yield_tolerance",
            "would be ignored: elastic rock is solved as truly as time.tolerance asks.",
        )
    for name in RATES if brittle_laws(settings) else ():
        for table_name in ("parameters", "composition"):
            if (key := f"{table_name}.{name}") in merged.values:
                raise merged.error(key, "has a name that brittle rock takes. Choose another.")


def check_law(table: Viscosity, key: str, settings: Settings, merged: Merged) -> None:
    """Raise CaseError for the first thing that is wrong in the table of viscosity at this key."""
    if table.law == "creep":
        _check_creep(table, key, settings, merged)
    if table.law != "composite" and (table.min_viscosity or 0) > (table.max_viscosity or 1e300):
        raise merged.error(f"{key}.min_viscosity", "must not be above max_viscosity.")
    if table.cohesion is None:
        return
    weakening = table.weakening
    least = table.cohesion * (weakening.cohesion if weakening else 1)
    if not (least or table.damper or (table.min_viscosity and table.law != "composite")):
        raise merged.error(
            f"{key}.weakening" if table.cohesion else f"{key}.cohesion",
            "leaves no cohesion, so rock under no pressure would have no viscosity. Give "
            f"{key}.damper too.",
        )
    if table.friction_angle and settings.physics.rayleigh and not expansion_of(settings):
        raise merged.error(
            f"{key}.friction_angle",
            "needs the weight of the rock, which a Rayleigh number alone does not give. Give "
            "[units], or α ΔT as physics.thermal_expansion.",
        )
    strain = settings.composition.named.get(PLASTIC_STRAIN)
    is_brief = settings.study.end_time or is_instantaneous(settings)
    if weakening and strain and not (is_brief or (strain.diffusivity and weakening.healing_time)):
        raise merged.error(
            f"{key}.weakening",
            "has a steady state only if the strain heals and diffuses. Give study.end_time, or "
            f"else healing_time and {_KEY}.diffusivity.",
        )


def _check_creep(table: Viscosity, key: str, settings: Settings, merged: Merged) -> None:
    if scales_of(settings) is None or not (settings.physics.rayleigh or settings.units.viscosity):
        raise merged.error(
            f"{key}.law", 'is "creep", whose prefactors are in SI, so it needs [units].'
        )
    if not (table.diffusion_prefactor or table.dislocation_prefactor):
        raise merged.error(
            f"{key}.law", 'is "creep", which needs diffusion_prefactor or dislocation_prefactor.'
        )
    if table.diffusion_prefactor and table.grain_size_exponent and table.grain_size is None:
        raise merged.error(
            f"{key}.diffusion_prefactor",
            'needs grain_size, as in "1 mm", or else grain_size_exponent = 0.',
        )
    energies = table.activation_energy, table.dislocation_energy
    volumes = table.activation_volume, table.dislocation_volume
    if any((*energies, *volumes)) and settings.physics.surface_temperature is None:
        raise merged.error(
            f"{key}.law",
            'is "creep", with an activation energy or volume, so it needs '
            'physics.surface_temperature, as in "273 K".',
        )
