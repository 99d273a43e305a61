"""The neutral modes of a round domain, each lifted by a term of rank one.

A term v vᵀ w in the residual leaves a solution with v·w = 0 as it is, and moves that mode's
eigenvalue far to the left without moving the others (Wielandt's deflation).
"""

from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

from fem_convect.arrays import Floats, Indices
from fem_convect.model.model import Model

DECAY_RATE = 1e4
# A pattern that turning changes by less than this, in rms per radian, has no drift mode.
_LEAST_PATTERN = 3e-3


def _spins(model: Model) -> Iterator[Floats]:
    for i, j in model.grid.turning_planes:
        spin = np.zeros((model.geometry.dimension,) * 2)
        spin[i, j], spin[j, i] = 1, -1
        model.spin.value = spin
        yield spin


def rotation_rate(model: Model) -> float:
    """That at which a rotation's penalty stops it."""
    return float(DECAY_RATE * max(1, 1 / model.case["physics.prandtl"]))


def rigid_motions(model: Model) -> Floats:
    """The flow of each rotation that no wall resists."""
    spins = [*_spins(model)] if model.grid.is_frictionless else []
    motions = np.zeros((len(spins), model.layout.size))
    for motion, spin in zip(motions, spins, strict=True):
        motion[model.layout.velocity] = model.layout.x @ spin.T
    return motions


def rigid_rotations(model: Model) -> Floats:
    """One row v for each rotation that no wall resists. v·w is its angular momentum."""
    rows, still = [], np.zeros(model.layout.size)
    for spin in _spins(model) if model.grid.is_frictionless else ():
        row = model.assemble("rotation", still)
        row[model.layout.fixed] = 0
        inertia = model.total(np.vdot(row[model.layout.velocity], model.layout.x @ spin.T))
        rows.append(row * np.sqrt(rotation_rate(model) / inertia))
    return np.reshape(rows, (len(rows), model.layout.size))


def pattern_drifts(model: Model, w: Floats) -> Floats:
    """One row v for each way in which the pattern can turn. v·w says how far it has turned."""
    layout = model.layout
    if not model.grid.turning_planes:
        return np.zeros((0, layout.size))
    rows = np.array([model.assemble("drift", w) for _ in _spins(model)])
    rows[:, layout.fixed] = 0
    volume, nodes = model.integrals(w)["volume"], model.total(len(layout.x))
    squares, axes = np.linalg.eigh(model.total(rows @ rows.T) * nodes / volume**2)
    kept = squares > _LEAST_PATTERN**2
    scale = np.sqrt(DECAY_RATE / (squares[kept] * volume))
    return np.asarray((axes[:, kept] * scale).T @ rows)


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
