"""The temperature of the reference state, whose buoyancy a hydrostatic pressure bears."""

import math

from fem_convect.case.boundary_conditions import boundaries_of
from fem_convect.case.effective_settings import dimension_of
from fem_convect.case.schema import Settings


def top_and_drop(settings: Settings) -> tuple[float, float]:
    """Return the top's temperature and the drop across the layer, in conduction with no heating.

    They follow from a uniform temperature or flux on the top and the bottom. Any other gives 0.
    """
    boundaries = [boundaries_of(settings)[name] for name in ("top", "bottom")]
    top, bottom = (each.temperature for each in boundaries)
    if isinstance(top, float) and isinstance(bottom, float):
        return top, bottom - top
    from_above, from_below = (each.heat.weak_amounts.get("flux") for each in boundaries)
    conductivity, drop = settings.material.conductivity, 0.0
    conductivity = conductivity if conductivity and isinstance(conductivity, float) else 1.0
    if isinstance(from_below, float):
        drop = from_below / conductivity / _slope(settings, 0.0)
    elif isinstance(from_above, float):
        drop = -from_above / conductivity / _slope(settings, 1.0)
    if isinstance(top, float):
        return top, drop
    return bottom - drop if isinstance(bottom, float) and top is None else 0.0, drop


def _slope(settings: Settings, height: float) -> float:
    """Return how fast `forms.fields.linear_profile` falls with height."""
    domain, inner = settings.domain, None
    if domain.is_round:
        inner = domain.radius_ratio / (1 - domain.radius_ratio)
    elif domain.shape == "file":
        from fem_convect.case.meshfile import read_mesh

        inner = read_mesh(domain).inner_radius
    if inner is None:
        return 1.0
    if dimension_of(settings) == 2:
        return 1 / ((inner + height) * math.log(1 + 1 / inner))
    return inner * (inner + 1) / (inner + height) ** 2
