"""The table of fields. Layout, solvers, norms, probes, output and checkpoints all read it."""

import enum
from typing import NamedTuple


class Rate(enum.Enum):
    """When a field's equation has a time derivative."""

    ALWAYS = enum.auto()
    WITH_INERTIA = enum.auto()
    NEVER = enum.auto()
    #: It has no equation: particles or the time steps give its values, which no solve changes.
    CARRIED = enum.auto()


class Weight(enum.Enum):
    """How a change of a field counts in a norm."""

    ABSOLUTE = enum.auto()
    #: Over the field's own rms, which can be anything.
    RELATIVE = enum.auto()
    NONE = enum.auto()


class Shape(enum.IntEnum):
    """The rank of a field's value."""

    SCALAR = 0
    VECTOR = 1
    #: It has all its components, row by row.
    TENSOR = 2


class Field(NamedTuple):
    """One unknown field, with its shape and its element. `symbol` names it to PETSc.

    Each of its components has a Lagrange element, `lower` degrees below that of the discretisation.
    `preceding` holds the shapes of the fields before it in a solution, and so in a checkpoint.
    """

    name: str
    symbol: str
    preceding: tuple[Shape, ...]
    shape: Shape
    lower: int
    rate: Rate
    weight: Weight
    is_continuous: bool = True

    @property
    def is_vector(self) -> bool:
        """Whether it has one component along each axis."""
        return self.shape is Shape.VECTOR

    def value_shape(self, dimension: int) -> tuple[int, ...]:
        """Return the shape of its value, as UFL gives shapes."""
        return (dimension,) * self.shape

    def components(self, dimension: int) -> range:
        """Return the positions of its components among those of a solution."""
        first = sum(dimension**shape for shape in self.preceding)
        return range(first, first + dimension**self.shape)


def after(field: Field) -> tuple[Shape, ...]:
    """Return the `preceding` of the field that follows this one."""
    return (*field.preceding, field.shape)


VELOCITY = Field("velocity", "u", (), Shape.VECTOR, 0, Rate.WITH_INERTIA, Weight.RELATIVE)
PRESSURE = Field("pressure", "p", after(VELOCITY), Shape.SCALAR, 1, Rate.NEVER, Weight.NONE)
TEMPERATURE = Field(
    "temperature", "T", after(PRESSURE), Shape.SCALAR, 0, Rate.ALWAYS, Weight.ABSOLUTE
)
#: The fields of every model. Its compositions follow them, and then any further scalars.
FIELDS = (VELOCITY, PRESSURE, TEMPERATURE)
#: The name of the further field that holds the height of a free surface.
TOPOGRAPHY = "topography"


def composition(name: str, index: int, diffuses: bool) -> Field:
    """Return the field of a case's composition with this number."""
    kind = (Rate.ALWAYS, Weight.ABSOLUTE) if diffuses else (Rate.CARRIED, Weight.NONE)
    preceding = after(FIELDS[-1]) + (Shape.SCALAR,) * index
    return Field(name, f"C{index}", preceding, Shape.SCALAR, 0, *kind)


def scalar_after(
    last: Field, name: str, rate: Rate, weight: Weight, is_continuous: bool = True
) -> Field:
    """Return a further scalar field, which follows `last` in a solution."""
    return Field(name, name, after(last), Shape.SCALAR, 0, rate, weight, is_continuous)


def column(field: Field, dimension: int) -> int | slice:
    """Return the index of a scalar field among the components, or the slice of any other."""
    own = field.components(dimension)
    return slice(own.start, own.stop) if field.shape else own.start


class Part(NamedTuple):
    """Some of the fields, in order. One that `is_linear` is the coarse level of multigrid."""

    fields: tuple[Field, ...]
    is_linear: bool = False

    @staticmethod
    def of(*fields: Field) -> "Part":
        """Return these fields, at the discretisation's own degree."""
        return Part(fields)

    def owners(self, dimension: int) -> list[Field]:
        """Return the field of each of its components."""
        return [field for field in self.fields for _ in field.components(dimension)]

    def components(self, dimension: int) -> list[int]:
        """Return the positions of its components among those of a solution."""
        return [index for field in self.fields for index in field.components(dimension)]


FLOW, HEAT = Part.of(VELOCITY, PRESSURE), Part.of(TEMPERATURE)
#: The weight of the flow in the distance between two states of a branch or a cycle.
FLOW_WEIGHT = 0.3
