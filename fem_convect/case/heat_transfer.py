"""Models that have no heat in them, and models whose heat is carried but not conducted."""

from fem_convect.case.boundary_conditions import every_boundary, heating_compositions, key_of
from fem_convect.case.layers import Merged
from fem_convect.case.relevance import heating_terms, is_instantaneous
from fem_convect.case.schema import Settings


def conducts(settings: Settings) -> bool:
    """Return whether the rock conducts heat."""
    return settings.material.conductivity != 0


def is_isothermal(settings: Settings) -> bool:
    """Return whether a model is purely mechanical: its temperature starts at 0, and stays there."""
    initial, material = settings.initial, settings.material
    amounts = (each for boundary in every_boundary(settings).values() for each in boundary.amounts)
    causes = (
        *(initial.start, initial.temperature, initial.interior_temperature),
        *(initial.amplitude, initial.noise, settings.heat.outside),
        *(settings.physics.internal_heating, material.heating, settings.terms.heating),
        *(heating_terms(settings), heating_compositions(settings)),
        *(amount for table, amount, _ in amounts if table == "heat"),
    )
    return material.expansivity == 0 and not any(causes)


def has_nusselt_numbers(settings: Settings) -> bool:
    """Return whether there is a conductive heat flow, with which the true one can be compared."""
    return conducts(settings) and not is_isothermal(settings)


def check(settings: Settings, merged: Merged) -> None:
    """Raise CaseError for what cannot be asked of rock that conducts no heat."""
    if conducts(settings):
        return
    if not (settings.study.end_time or is_instantaneous(settings)):
        raise merged.error(
            "material.conductivity",
            "is 0, as it is where units.thermal_diffusivity is, so no state is steady. Make the "
            "study transient, with study.end_time.",
        )
    for name, boundary in every_boundary(settings).items():
        if boundary.capacity or any(part.weak_amounts.get("flux") for part in boundary.heat.parts):
            raise merged.error(
                key_of(settings, "heat", name), "has a flux of heat, but the rock conducts none."
            )
