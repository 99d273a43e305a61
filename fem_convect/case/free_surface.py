"""The settings of a free surface: whether its mesh moves, and the checks that need no mesh."""

from typing import Any

from fem_convect.case.boundary_conditions import every_boundary, key_of
from fem_convect.case.boundary_types import FreeSurface, Inflow
from fem_convect.case.layers import Merged
from fem_convect.case.relevance import FOLLOWED, is_instantaneous
from fem_convect.case.schema import Settings
from fem_convect.case.units import expansion_of

_KEY = "boundaries.top"


def free_surface_of(settings: Settings) -> FreeSurface | None:
    """Return the top's condition, if that is a free surface."""
    top = every_boundary(settings)["top"].flow
    return top if isinstance(top, FreeSurface) else None


def moves_mesh(settings: Settings) -> bool:
    """Return whether the mesh follows a free surface.

    By default it does wherever the result is a history or an instant. A state that lasts is found
    with the linearised surface, whose Jacobian is exact.
    """
    if not (surface := free_surface_of(settings)):
        return False
    if surface.surface == "free":
        return bool(settings.study.end_time) or is_instantaneous(settings)
    return surface.surface == "moving"


def surface_entry(settings: Settings) -> dict[str, str]:
    """Return what a summary says of how a free surface was modelled."""
    if not free_surface_of(settings):
        return {}
    return {"free_surface": "moving" if moves_mesh(settings) else "linearised"}


def for_driven_steps(settings: Settings) -> dict[str, Any]:
    """Return any setting that the mesh needs, to move in steps that a user's code drives."""
    surface = free_surface_of(settings)
    if not surface or surface.surface != "free" or moves_mesh(settings):
        return {}
    return {_KEY: surface.model_dump(exclude_none=True) | {"surface": "moving"}}


def check(settings: Settings, merged: Merged) -> None:
    """Raise CaseError for a free surface that cannot be modelled."""
    for name, boundary in every_boundary(settings).items():
        if name != "top" and isinstance(boundary.flow, FreeSurface):
            key = key_of(settings, "boundaries", name)
            raise merged.error(
                key, 'cannot be a free surface: only the top can. Try "stress-free".'
            )
    if not (surface := free_surface_of(settings)):
        return
    if settings.domain.shape == "file":
        raise merged.error(
            _KEY, "is a free surface, which needs columns of cells. A mesh file has none."
        )
    if not expansion_of(settings):
        raise merged.error(
            _KEY,
            "is a free surface, which the rock's weight pulls level. That needs [units], or α ΔT "
            "as physics.thermal_expansion.",
        )
    if any(isinstance(part, Inflow) for part in every_boundary(settings)["top"].heat.parts):
        raise merged.error(
            "heat.top", "is an inflow, but the top is a free surface. Give it a temperature."
        )
    if settings.solver.method == "paper":
        raise merged.error("solver.method", "is the paper's, which has no free surface.")
    if moves_mesh(settings):
        if FOLLOWED.holds(settings) or settings.study.sensitivities:
            raise merged.error(
                _KEY,
                "moves the mesh, but onsets, branches, cycles and sensitivities need the exact "
                'Jacobian of the linearised surface. Write "free-surface".',
            )
    elif settings.composition.carried:
        raise merged.error(
            _KEY,
            "leaves the mesh where it is, so particles would pass through its top. Write "
            '"free-surface", and give study.end_time.'
            if surface.surface == "linearised"
            else "is a free surface over particles, which needs study.end_time.",
        )
