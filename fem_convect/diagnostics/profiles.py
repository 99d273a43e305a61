"""Lateral averages, and the extremes at mid-depth."""

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.diagnostics.rheology import rheology, stiffness_at
from fem_convect.forms.unknowns import TEMPERATURE, VELOCITY
from fem_convect.mesh.geometry import Discretisation, block
from fem_convect.model.model import Model

_MAX_HEIGHTS = 201
_BESIDE = 1e-8


def _off_jumps(level: Discretisation, height: float) -> float:
    """Move each height that is on a jump just above it, so that all its points are on one side."""
    jumps = [*level.interfaces, *(seam.height for seam in level.seams)]
    jumps += [ramp[end] for ramp in level.ramps for end in (0, -1)]
    is_on = height < 1 and any(abs(height - jump) < _BESIDE / 2 for jump in jumps)
    return height + is_on * _BESIDE


def profiles(model: Model, w: Floats) -> dict[str, Floats]:
    """Return columns of means over each height, with heights closer together near the
    boundaries.
    """
    layout, geometry, comm = model.layout, model.geometry, model.comm
    found = rheology(model, w)
    may_jump, stiffness = "stiffness" in found, found.get("stiffness", 1.0)
    # A logarithm interpolates what varies by orders of magnitude within a cell.
    # The factor that may jump there is taken out, and put back at each point.
    extra = [
        np.log(found["viscosity"] / stiffness),
        found["strain_rate"] * stiffness,
        found["stress"],
    ]
    if may_jump:
        ends = (end(extra[0], axis=1, keepdims=True) for end in (np.min, np.max))
        extra += np.broadcast_arrays(extra[0], *ends)[1:]
    state = layout.state_of(np.concatenate([layout.table(w), np.stack(extra, axis=-1)], axis=-1))
    count = min(_MAX_HEIGHTS, max(41, 2 * (model.level.fineness // 2) + 1))
    even = np.linspace(0, 1, count)
    heights = np.round(even - 0.5 * np.sin(2 * np.pi * even) / (2 * np.pi), 12)
    rows, compositions = [], model.structure.makeup.compositions
    for height in heights:
        points, weights = geometry.section(model.level, _off_jumps(model.level, height))
        mine = block(len(points), comm.rank, comm.size)
        at = state.at(comm, points[mine]).T
        velocity, temperature = (at[layout.column(field)] for field in (VELOCITY, TEMPERATURE))
        logarithm, strain_rate, stress, *bounds = at[-len(extra) :]
        factor = stiffness_at(model, points[mine]) if may_jump else 1.0
        viscosity = factor * np.exp(logarithm.clip(*bounds) if bounds else logarithm)
        values = [temperature, viscosity, np.square(velocity).sum(0)]
        # An invariant has a kink where it is zero, which a polynomial overshoots.
        values += [strain_rate.clip(0) / factor, stress.clip(0)]
        values += [at[layout.column(field)] for field in compositions]
        rows.append(np.array(values) @ weights[mine] / weights.sum())
    means = model.total(np.array(rows)).T
    means[2] = np.sqrt(means[2])
    names = ["temperature", "viscosity", "rms_velocity", "strain_rate", "stress"]
    names += [field.name for field in compositions]
    return {"height": heights, **dict(zip(names, means, strict=True))}


def mid_depth_extremes(model: Model, w: Floats) -> dict[str, float]:
    """Return the extremes at mid-depth of Hüttig and Stemmer 2008, Table 2, sampled four times
    as finely as the mesh.
    """
    geometry, level, comm = model.geometry, model.level, model.comm
    points = geometry.section(geometry.level(4 * (level.resolution or 1), level.degree), 0.5)[0]
    points = points[block(len(points), comm.rank, comm.size)]
    values = model.layout.state(w).at(comm, points)
    fields = {
        "temperature": values[:, model.layout.column(TEMPERATURE)],
        "radial_velocity": (values[:, model.layout.column(VELOCITY)] * geometry.up(points)).sum(
            axis=1
        ),
    }
    extremes = {}
    for name, field in fields.items():
        extremes[f"min_mid_{name}"], extremes[f"max_mid_{name}"] = model.extremes(field)
    return extremes
