"""The scalar fields that a model has beyond velocity, pressure, temperature and compositions.

A state stores them by name, as it does compositions, and gives 0 for one that it lacks.
"""

from fem_convect.case.schema import Settings
from fem_convect.forms.unknowns import FIELDS, Field
from fem_convect.material.properties import Makeup


def further_fields(settings: Settings, makeup: Makeup, dimension: int) -> tuple[Field, ...]:
    """Return those fields, in their order. Each is made by `unknowns.scalar_after`."""
    found = [*FIELDS, *makeup.compositions]
    count = len(found)
    return tuple(found[count:])
