"""The level of the pressure, which is a null space of the equations in a closed domain.

Every solver asks here whether there is one, and none assumes it.
"""

from fem_convect.arrays import Floats, Indices
from fem_convect.model.model import Model


def has_pressure_level(model: Model) -> bool:
    """Whether no boundary condition sets the level of the pressure."""
    return not model.boundary_conditions.fixes_pressure_level


def pinned_pressure(model: Model) -> Indices:
    """The one unknown that a direct solver holds to remove that level, if this rank has it."""
    pressure, comm = model.layout.pressure, model.comm
    is_first = comm.rank == comm.allgather(len(pressure) > 0).index(True)
    return pressure[: int(is_first and has_pressure_level(model))]


def remove_pressure_level(model: Model, b: Floats) -> None:
    """Make a vector's rows of pressure sum to zero, in place, if the Jacobian has that null space.

    A right-hand side can then be solved for, and a solution loses no digits to its level.
    """
    if has_pressure_level(model) and not model.equations.feels_pressure:
        pressure = model.layout.pressure
        b[pressure] -= model.total(b[pressure].sum()) / model.total(len(pressure))
