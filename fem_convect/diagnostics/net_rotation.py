"""The rigid rotation that is in the flow of a ring or a shell, as a whole and along its top."""

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.mesh.geometry import block
from fem_convect.model.model import Model


def net_rotations(model: Model, w: Floats) -> dict[str, float]:
    """Return the greatest speed that each rotation has at the top, if the domain can turn.

    The layer's has its angular momentum, and the top's fits its velocity by least squares.
    """
    geometry, layout, comm = model.geometry, model.layout, model.comm
    spins = [each for each in model.grid.motions if each.spin.any()]
    if geometry.inner_radius is None or not spins:
        return {}
    top, areas = geometry.section(model.level, 1.0)
    mine = block(len(top), comm.rank, comm.size)
    along_top = layout.state_of(layout.on_cells(w[layout.velocity])).at(comm, top[mine])
    samples = {
        "net_rotation": (layout.x, model.capacities, w[layout.velocity]),
        "surface_net_rotation": (top[mine], areas[mine], along_top),
    }
    found = {}
    for name, (x, weights, velocity) in samples.items():
        turns = np.array([each.velocity(x) for each in spins])
        inertia = model.total(np.einsum("apx,p,bpx->ab", turns, weights, turns))
        momenta = model.total(np.einsum("apx,p,px->a", turns, weights, velocity))
        rate = np.linalg.norm(np.linalg.solve(inertia, momenta))
        found[name] = float(rate * (geometry.inner_radius + 1))
    return found
