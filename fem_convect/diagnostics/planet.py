"""The `Planet` that a case describes."""

import numpy as np

from fem_convect.case import Case, settings_of
from fem_convect.case.units import scales_of
from fem_convect.diagnostics.geoid import BOUNDARIES, Planet
from fem_convect.material.contrasts import density_contrasts, has_self_gravitation
from fem_convect.material.gravity import gravity_at
from fem_convect.material.properties import density_at

# For self-gravitation, the reference density rises in so many steps. On the Earth, more of them
# change the geoid by under 1e-4.
_DENSITY_STEPS = 64


def planet_of(case: Case, inner: float) -> Planet:
    """Return the reference state of a round layer whose bottom has this radius."""
    settings, heights = settings_of(case), np.linspace(0, 1, _DENSITY_STEPS + 1)
    scales, contrasts = scales_of(settings), density_contrasts(case)
    return Planet(
        inner,
        np.array([contrasts[name] for name in BOUNDARIES]),
        gravity_at(settings, heights),
        density_at(case, heights),
        scales.geoid / scales.topography if scales and has_self_gravitation(case) else 0.0,
    )
