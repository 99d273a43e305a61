"""The scalar fields that a model has beyond velocity, pressure, temperature and compositions.

A state stores them by name, as it does compositions, and gives 0 for one that it lacks.
"""

from fem_convect.case.free_surface import free_surface_of
from fem_convect.case.schema import Settings
from fem_convect.forms.unknowns import FIELDS, TOPOGRAPHY, Field, Rate, Weight, scalar_after
from fem_convect.material.properties import Makeup
from fem_convect.material.springs import remembered


def further_fields(settings: Settings, makeup: Makeup, dimension: int) -> tuple[Field, ...]:
    """Return those fields, in their order. Each is made by `unknowns.scalar_after`."""
    found = [*FIELDS, *makeup.compositions]
    count = len(found)
    if free_surface_of(settings):
        found.append(scalar_after(found[-1], TOPOGRAPHY, Rate.ALWAYS, Weight.ABSOLUTE))
    for name in remembered(settings, dimension) if makeup.is_elastic else ():
        found.append(scalar_after(found[-1], name, Rate.CARRIED, Weight.NONE, is_continuous=False))
    return tuple(found[count:])
