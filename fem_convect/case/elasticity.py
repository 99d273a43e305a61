"""Checks of elastic rock, and the names of what it remembers."""

from fem_convect.case.boundary_conditions import every_boundary
from fem_convect.case.brittle import laws_of
from fem_convect.case.effective_settings import dimension_of
from fem_convect.case.layers import Merged
from fem_convect.case.relevance import is_instantaneous
from fem_convect.case.schema import Settings

#: The fields that hold the strain rate of the dashpot, and what Nitsche's method remembers.
CREEP_RATE, SLIP = "creep_rate", "remembered_slip"


def check(settings: Settings, merged: Merged) -> None:
    """Raise CaseError for the first thing that is wrong."""
    for name, law in laws_of(settings):
        if isinstance(law.shear_modulus, float) and law.shear_modulus <= 0:
            raise merged.error(f"{name}.shear_modulus", 'must be above 0, or else "none".')
    key = next((f"{k}.shear_modulus" for k, law in laws_of(settings) if law.shear_modulus), None)
    if not key:
        return
    if is_instantaneous(settings) or not settings.study.end_time:
        raise merged.error(
            key,
            "makes the stress depend on the history of the rock, which only time steps follow. "
            'Make the study "transient", with study.end_time. The first row of its time series is '
            "the instant elastic response.",
        )
    if settings.solver.method == "paper" or settings.time.scheme == "coupled":
        other = "solver.method" if settings.solver.method == "paper" else "time.scheme"
        raise merged.error(other, f"cannot carry the stress of {key}, which needs split steps.")
    for name, table in settings.stress:
        given = [axes for axes, value in table or () if value is not None]
        if dimension_of(settings) == 2 and (solid := [axes for axes in given if "z" in axes]):
            raise merged.error(
                f"stress.{name}", f"has {solid[0]}, but the axes of a plane model are x and y."
            )
    if settings.stress.inflow and not any(
        b.is_permeable for b in every_boundary(settings).values()
    ):
        raise merged.error("stress.inflow", "would be ignored: no boundary lets rock in.")
    for name in settings.composition.named:
        if name == CREEP_RATE or name.startswith(("stress_", SLIP)):
            raise merged.error(f"composition.{name}", "has a name that elastic rock takes.")
