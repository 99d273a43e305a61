"""A model's neutral modes, each lifted by a term of rank one.

They are the rigid motions that no wall resists, the drift of a pattern along a symmetry, and the
level of a field that no wall holds. A term v vᵀ w in the residual leaves a solution with
v·w = 0 as it is, and moves that mode's eigenvalue far to the left without moving the others
(Wielandt's deflation).
"""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from fem_convect.arrays import Floats, Indices
from fem_convect.mesh.grid import Motion
from fem_convect.model.model import Model

DECAY_RATE = 1e4
# A pattern that moving changes by less than this, in rms per radian or depth, has no drift mode.
_LEAST_PATTERN = 3e-3


def _unresisted(model: Model) -> list[Motion]:
    return model.grid.motions if model.grid.is_frictionless else []


def stopping_rate(model: Model) -> float:
    """That at which a rigid motion's penalty stops it."""
    return float(DECAY_RATE * max(1, 1 / model.case["physics.prandtl"]))


def rigid_motions(model: Model) -> Floats:
    """The flow of each that no wall resists."""
    flows = np.zeros((len(_unresisted(model)), model.layout.size))
    for flow, motion in zip(flows, _unresisted(model), strict=True):
        flow[model.layout.velocity] = motion.velocity(model.layout.x)
    return flows


def rigid_momenta(model: Model) -> Floats:
    """One row v for each of those. v·w is its momentum, or its angular momentum."""
    rows, still = rigid_motions(model), np.zeros(model.layout.size)
    for flow, motion in zip(rows, _unresisted(model), strict=True):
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
    """Those of the pattern `w`."""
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
    """One row v for each field that no wall holds. v·w is the heat, or that field's mass."""
    rows = np.zeros((len(floating := model.boundary_conditions.floating), model.layout.size))
    for row, field in zip(rows, floating, strict=True):
        row[model.layout.rows[field]] = capacities = model.capacities
        row *= np.sqrt(DECAY_RATE / model.total(capacities.sum()))
    return rows


def anchors(model: Model, rows: Floats) -> Indices:
    """One global unknown for each row, such that holding them all stops those modes."""
    rows, chosen = rows.copy(), []
    for index, row in enumerate(rows):
        local = int(np.argmax(np.abs(row))) if len(row) else 0
        owner = model.comm.allreduce((np.abs(row).max(initial=0), model.comm.rank), MPI.MAXLOC)[1]
        mine = (model.layout.first + local, rows[:, local]) if model.comm.rank == owner else None
        unknown, column = model.comm.bcast(mine, owner)
        chosen.append(unknown)
        rows[index + 1 :] -= np.outer(column[index + 1 :] / column[index], row)
    return np.array(chosen, dtype=np.int64)
