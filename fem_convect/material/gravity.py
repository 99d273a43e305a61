"""The strength of gravity by depth, over that in the Rayleigh number."""

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import formula
from fem_convect.case.schema import Settings
from fem_convect.case.values import Profile

# The depths at which the adiabat's density is tabulated. It is linear between them to about 1e-8.
_DEPTHS = np.linspace(0, 1, 2001)


def gravity_at(settings: Settings, heights: Floats) -> Floats:
    """Return `material.gravity` at some heights, or 1 if the case does not give it."""
    given = settings.material.gravity
    if isinstance(given, Profile):
        return np.asarray(np.interp(1 - heights, given.depth, given.values))
    place = {"height": heights, "depth": 1 - heights}
    values = formula.evaluate(given, place) if isinstance(given, str) else given or 1.0
    return np.broadcast_to(values, np.shape(heights))


def adiabatic_density(settings: Settings) -> str | Profile:
    """Return the default reference density, exp(Di ∫ g dz), as a formula or a table."""
    number = settings.physics.dissipation_number or 0.0
    if settings.material.gravity is None:
        return f"exp({number} * depth)"
    steps = gravity_at(settings, 1 - (_DEPTHS[1:] + _DEPTHS[:-1]) / 2) * np.diff(_DEPTHS)
    values = np.exp(number * np.append(0, np.cumsum(steps)))
    return Profile(depth=tuple(_DEPTHS.tolist()), values=tuple(values.tolist()))
