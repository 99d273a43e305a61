"""The density contrasts across the top and the bottom, on which their topography depends."""

import numpy as np

from fem_convect.case import Case, settings_of
from fem_convect.case.effective_settings import dimension_of
from fem_convect.case.observed_geoid import observed_geoid
from fem_convect.errors import CaseError
from fem_convect.material.properties import density_at


def density_contrasts(case: Case) -> dict[str, float]:
    """By how much the density below each boundary exceeds that above it, over the density in Ra.

    The mantle has its reference density there. By default there is no ocean, and the core is
    twice as dense as the mantle above it.
    """
    physics = settings_of(case).physics
    bottom, top = density_at(case, np.array([0.0, 1.0])).tolist()
    return {
        "top": top - (physics.ocean_density or 0.0),
        "bottom": (physics.core_density or 2 * bottom) - bottom,
    }


def has_self_gravitation(case: Case) -> bool:
    """Whether the geoid and the topographies include it. A shell with [units] does by default."""
    settings = settings_of(case)
    if settings.physics.self_gravitation is not None:
        return settings.physics.self_gravitation
    return bool(settings.units.depth) and _is_round(case) and dimension_of(settings) == 3


def _is_round(case: Case) -> bool:
    return case["domain.shape"] in ("annulus", "shell") or case["domain.gravity"] == "radial"


def check_gravity(case: Case) -> None:
    """Raise CaseError if the settings of the geoid and the topographies cannot hold."""
    if case["physics.self_gravitation"] and not (case["units.depth"] and _is_round(case)):
        raise CaseError("physics.self_gravitation needs [units], and a shell or an annulus.")
    observed_geoid(case)
    contrasts, unit = density_contrasts(case), case["units.density"]
    for boundary, name, wanted, sign in (
        ("top", "ocean", "less", 1),
        ("bottom", "core", "more", -1),
    ):
        if (given := case[f"physics.{name}_density"]) and contrasts[boundary] <= 0:
            mantle = given + sign * contrasts[boundary]
            shown = f"{mantle * unit:.5g} kg/m3" if unit else f"{mantle:.5g}"
            raise CaseError(
                f"physics.{name}_density must be {wanted} than the mantle's density at the "
                f"{boundary}, "
                f"which is {shown}."
            )
