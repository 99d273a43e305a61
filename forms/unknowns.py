"""The table of fields. Layout, solvers, norms, probes, output and checkpoints all read it."""

import enum
from typing import NamedTuple


class Rate(enum.Enum):
    """When a field's equation has a time derivative."""

    ALWAYS = enum.auto()
    WITH_INERTIA = enum.auto()
    NEVER = enum.auto()
    #: It has no equation: particles give its values, which no solve changes.
    CARRIED = enum.auto()


class Weight(enum.Enum):
    """How a change of a field counts in a norm."""

    ABSOLUTE = enum.auto()
    #: Over the field's own rms, which can be anything.
    RELATIVE = enum.auto()
    NONE = enum.auto()


class Field(NamedTuple):
    """Its Lagrange element is `lower` degrees below the level's. `symbol` names it to PETSc.

    Fields are in the order of their `place` in a solution, and so in a checkpoint.
    """

    name: str
    symbol: str
    place: int
    is_vector: bool
    lower: int
    rate: Rate
    weight: Weight


VELOCITY = Field("velocity", "u", 0, True, 0, Rate.WITH_INERTIA, Weight.RELATIVE)
PRESSURE = Field("pressure", "p", 1, False, 1, Rate.NEVER, Weight.NONE)
TEMPERATURE = Field("temperature", "T", 2, False, 0, Rate.ALWAYS, Weight.ABSOLUTE)
#: Those of every model. Its compositions follow them.
FIELDS = (VELOCITY, PRESSURE, TEMPERATURE)


def composition(name: str, index: int, diffuses: bool) -> Field:
    """The field of a case's composition with this number."""
    kind = (Rate.ALWAYS, Weight.ABSOLUTE) if diffuses else (Rate.CARRIED, Weight.NONE)
    return Field(name, f"C{index}", len(FIELDS) + index, False, 0, *kind)


def column(field: Field, dimension: int) -> int | slice:
    """Where a field is among the components."""
    return slice(0, dimension) if field.is_vector else dimension - 1 + field.place


class Part(NamedTuple):
    """Some of the fields, in order. One that `is_linear` is the coarse level of multigrid."""

    fields: tuple[Field, ...]
    is_linear: bool = False

    @staticmethod
    def of(*fields: Field) -> "Part":
        """At the level's own degree."""
        return Part(fields)

    def owners(self, dimension: int) -> list[Field]:
        """The field of each of its components."""
        return [field for field in self.fields for _ in range(dimension if field.is_vector else 1)]

    def components(self, dimension: int) -> list[int]:
        """Those of a solution that it holds."""
        owners = enumerate(self.owners(dimension))
        return [i if field.is_vector else dimension - 1 + field.place for i, field in owners]


FLOW, HEAT = Part.of(VELOCITY, PRESSURE), Part.of(TEMPERATURE)
#: The weight of the flow in the distance between two states of a branch or a cycle.
FLOW_WEIGHT = 0.3
