"""A model's null spaces. Every solver asks here which there are, and none assumes one.

They are the level of the pressure in a closed domain, the rigid motions that nothing resists, the
drift of a pattern along a symmetry, and the level of a field that no boundary fixes.

A direct solver pins one pressure. Each other mode is lifted by a term v vᵀ w in the residual, which
leaves a solution with v·w = 0 as it is, and moves that mode's eigenvalue far to the left without
moving the others (Wielandt's deflation).
"""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from fem_convect.arrays import Floats, Indices
from fem_convect.model.model import Model

DECAY_RATE = 1e4
# A pattern that moving changes by less than this, in rms per radian or depth, has no drift mode.
_LEAST_PATTERN = 3e-3


def stopping_rate(model: Model) -> float:
    """Return the rate at which its penalty stops a rigid motion."""
    return float(DECAY_RATE * max(1, 1 / model.case["physics.prandtl"]))


def rigid_motions(model: Model) -> Floats:
    """Return the flow of each rigid motion that nothing resists."""
    flows = np.zeros((len(model.free_motions), model.layout.size))
    for flow, motion in zip(flows, model.free_motions, strict=True):
        flow[model.layout.velocity] = motion.velocity(model.layout.x)
    return flows


def rigid_momenta(model: Model) -> Floats:
    """Return a row v for each free rigid motion. v·w is the momentum or the angular momentum."""
    rows, still = rigid_motions(model), np.zeros(model.layout.size)
    for flow, motion in zip(rows, model.free_motions, strict=True):
        row = model.along("momentum", motion, still)
        flow[:] = row * np.sqrt(stopping_rate(model) / model.total(np.vdot(row, flow)))
    return rows


class Drifts(NamedTuple):
    """One row v for each way in which a pattern can move. v·w says how far it has moved.

    Each is a mixture of the model's `symmetries`, by its row of `shares`.
    """

    rows: Floats
    shares: Floats


def pattern_drifts(model: Model, w: Floats) -> Drifts:
    """Return the ways in which the pattern `w` can drift."""
    layout = model.layout
    if not model.symmetries:
        return Drifts(np.zeros((0, layout.size)), np.zeros((0, 0)))
    rows = np.array([model.along("drift", motion, w) for motion in model.symmetries])
    volume, nodes = model.integrals(w)["volume"], model.total(len(layout.x))
    squares, axes = np.linalg.eigh(model.total(rows @ rows.T) * nodes / volume**2)
    kept = squares > _LEAST_PATTERN**2
    shares = (axes[:, kept] * np.sqrt(DECAY_RATE / (squares[kept] * volume))).T
    return Drifts(np.asarray(shares @ rows), shares)


def levels(model: Model) -> Floats:
    """Return a row v for each field whose level is free. v·w is the heat, that field's mass, or
    the volume under a free surface.
    """
    rows = np.zeros((len(floating := model.boundary_conditions.floating), model.layout.size))
    for row, field in zip(rows, floating, strict=True):
        row[model.layout.rows[field]] = capacities = model.capacities
        row *= np.sqrt(DECAY_RATE / model.total(capacities.sum()))
    if model.surface and model.grid.everywhere(model.grid.top | ~model.grid.open):
        return np.vstack([rows, np.sqrt(DECAY_RATE) * model.surface.volume_row()])
    return rows


def has_pressure_level(model: Model) -> bool:
    """Whether no boundary condition sets the level of the pressure."""
    return not model.boundary_conditions.fixes_pressure_level


def pinned_pressure(model: Model) -> Indices:
    """The one unknown that a direct solver holds to remove that level, if this rank has it."""
    pressure, comm = model.boundary_conditions.level_rows, model.comm
    is_first = comm.rank == comm.allgather(len(pressure) > 0).index(True)
    return pressure[: int(is_first and has_pressure_level(model))]


def remove_pressure_level(model: Model, b: Floats) -> None:
    """Make a vector's rows of pressure sum to zero, in place, if the Jacobian has that null space.

    A right-hand side can then be solved for, and a solution loses no digits to its level.
    """
    if has_pressure_level(model) and not model.equations.feels_pressure:
        pressure = model.boundary_conditions.level_rows
        b[pressure] -= model.total(b[pressure].sum()) / model.total(len(pressure))


def levelled(model: Model, w: Floats) -> Floats:
    """Give a solution a mean pressure of 0, in place, unless a boundary sets that level.

    No solve corrects that level. Extrapolated from step to step, it would grow until it took
    the flow's digits.
    """
    if not has_pressure_level(model):
        return w
    pressure = w[rows := model.boundary_conditions.level_rows]
    if model.equations.feels_pressure:  # whose solves keep the mean over the top at 0
        w[rows] = pressure - model.total(model.pressure_reference.datum @ w)
        return w
    total, count = model.total(np.array([pressure.sum(), len(pressure)]))
    w[rows] = pressure - total / count
    return w


def pressure_level(model: Model) -> Floats:
    """Return the row v for which v·w is the mean pressure on the top, if the equations feel it.

    The rows of mass sum to zero, so its penalty makes that mean zero and changes nothing else.
    """
    if not model.equations.feels_pressure or not has_pressure_level(model):
        return np.zeros((0, model.layout.size))
    return np.array(model.pressure_reference.datum, ndmin=2)


def anchors(model: Model, rows: Floats) -> Indices:
    """Return one global unknown for each row, such that holding them all stops those modes."""
    rows, chosen = rows.copy(), []
    for index, row in enumerate(rows):
        local = int(np.argmax(np.abs(row))) if len(row) else 0
        owner = model.comm.allreduce((np.abs(row).max(initial=0), model.comm.rank), MPI.MAXLOC)[1]
        mine = (model.layout.first + local, rows[:, local]) if model.comm.rank == owner else None
        unknown, column = model.comm.bcast(mine, owner)
        chosen.append(unknown)
        rows[index + 1 :] -= np.outer(column[index + 1 :] / column[index], row)
    return np.array(chosen, dtype=np.int64)
