"""Keeping the particles as dense as the rock that they stand for.

The flow is free of divergence only on the scale of the mesh. Over many overturns, that would let a
layer's particles swell or shrink by a tenth of its volume. So they are moved, all alike, from where
they crowd toward where they are few. That goes with the strain, so rigid rock is left alone.
"""

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.forms.unknowns import Part
from fem_convect.particles.deposit import Deposit
from fem_convect.particles.swarm import Swarm, shift_polynomials

# Crowding diffuses by this many squares of a cell's edge for each unit of strain, up to the most.
_DIFFUSION, _MOST_STRAIN = 0.2, 2.0
# A cell across which the share of sticky air changes by more than this holds its surface.
_CUT = 0.3


class Evening:
    """Moves the particles of one `Deposit` away from where they crowd."""

    def __init__(self, deposit: Deposit) -> None:
        self._deposit, mesh = deposit, deposit.mesh
        places = mesh.layout.element.points
        middle = places.mean(axis=0, keepdims=True)
        self._slopes, self._edges = np.linalg.pinv(places - middle).T, mesh.jacobians(middle)[:, 0]
        self._is_inside = ~mesh.layout.nodes_on(np.ones(len(mesh.model.grid.facets), dtype=bool))

    def __call__(self, swarm: Swarm, w: Floats, span: float) -> Swarm:
        """Even out the swarm last deposited, after a span of time in flows like that of `w`."""
        mesh, layout = swarm.mesh, swarm.mesh.layout
        strain = (span * mesh.model.derived(w)["strain_rate"].mean(axis=1)).clip(max=_MOST_STRAIN)
        slopes = self._deposit.crowding[layout.node_space.dofmap.list] @ self._slopes
        moves = np.einsum("c,ca,cax->cx", -_DIFFUSION * strain, slopes, self._edges)
        on_nodes = layout.on_nodes(moves[:, None].repeat(layout.element.dim, axis=1))
        for index in mesh.model.structure.makeup.air:  # whose surface a move would jolt
            air = layout.local(w)[
                layout.dofs(Part.of(mesh.model.structure.makeup.compositions[index]))
            ]
            is_cut = np.ptp(air, axis=1)[:, None, None] > np.full((air.shape[1], 1), _CUT)
            on_nodes *= layout.on_nodes(is_cut.astype(float)) == 0
        (shift := np.zeros(layout.size))[layout.velocity] = on_nodes * self._is_inside[:, None]
        shift_polynomials(mesh, shift, (flows := mesh.flows(3))[0])
        flows[1:] = flows[0]
        return swarm.moved(lambda times: flows, 0.0, 1.0, 1)
