"""The table of fields. Layout, solvers, norms, probes, output and checkpoints all read it."""

import enum
from typing import NamedTuple


class Rate(enum.Enum):
    """When a field's equation has a time derivative."""

    ALWAYS = enum.auto()
    WITH_INERTIA = enum.auto()
    NEVER = enum.auto()


class Weight(enum.Enum):
    """How a change of a field counts in a norm."""

    ABSOLUTE = enum.auto()
    #: Over the field's own rms, which can be anything.
    RELATIVE = enum.auto()
    NONE = enum.auto()


class Field(NamedTuple):
    """Its Lagrange element is `lower` degrees below the level's. `symbol` names it to PETSc."""

    name: str
    symbol: str
    is_vector: bool
    lower: int
    rate: Rate
    weight: Weight


VELOCITY = Field("velocity", "u", True, 0, Rate.WITH_INERTIA, Weight.RELATIVE)
PRESSURE = Field("pressure", "p", False, 1, Rate.NEVER, Weight.NONE)
TEMPERATURE = Field("temperature", "T", False, 0, Rate.ALWAYS, Weight.ABSOLUTE)
#: In the order of their components in a solution, and so in a checkpoint.
FIELDS = (VELOCITY, PRESSURE, TEMPERATURE)


def owners(dimension: int) -> list[Field]:
    """The field of each component."""
    return [field for field in FIELDS for _ in range(dimension if field.is_vector else 1)]


def column(field: Field, dimension: int) -> int | slice:
    """Where a field is among the components."""
    first = owners(dimension).index(field)
    return slice(first, first + dimension) if field.is_vector else first


class Part(NamedTuple):
    """Some of the fields. One that `is_linear` is the coarse level of multigrid."""

    fields: tuple[Field, ...]
    is_linear: bool = False

    @staticmethod
    def of(*fields: Field) -> "Part":
        """At the level's own degree."""
        return Part(fields)

    def components(self, dimension: int) -> list[int]:
        """Those of a solution that it holds."""
        return [i for i, field in enumerate(owners(dimension)) if field in self.fields]


WHOLE, FLOW, HEAT = Part(FIELDS), Part.of(VELOCITY, PRESSURE), Part.of(TEMPERATURE)
