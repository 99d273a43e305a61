"""Tells a model of tectonics from one of convection, whose lid and pattern a result names."""

from fem_convect.case.boundary_conditions import boundaries_of
from fem_convect.case.heat_transfer import is_isothermal
from fem_convect.case.schema import Settings


def is_tectonic(settings: Settings) -> bool:
    """Return whether a model has no convection of its own to be named.

    That is so if it has no heat, or if rock is driven through its boundaries at a given speed.
    """
    flows = (flow for each in boundaries_of(settings).values() for flow in each.flow.parts)
    is_driven = any(flow.admits_rock and flow.fixes_normal for flow in flows)
    return is_driven or bool(settings.boundaries.interior) or is_isothermal(settings)
