"""From particles to the values at the nodes, and from those to what the equations take."""

import basix
import numpy as np
from dolfinx import la

from fem_convect.arrays import Floats
from fem_convect.model.cell_means import projection
from fem_convect.particles.cells import Cells
from fem_convect.particles.swarm import Swarm

# A node whose particles lack more than this part of its own rock borrows from those round it.
_LEEWAY = 0.2
_WIDEST = 200


class Deposit:
    """A node's value is the share of each composition in the particles round it.

    That is within the particles' bounds, changes continuously as they move, and is exact in uniform
    rock, however unevenly they lie. Where they weigh more or less than the node's own rock, the
    difference is put down to the heavier ones, whose sampling is the coarser.
    """

    def __init__(self, mesh: Cells) -> None:
        self._model, self.mesh, loads = mesh.model, mesh, 2 * mesh.loads
        dofmap = mesh.layout.node_space.dofmap
        self._nodes, self._owned = dofmap.list, dofmap.index_map.size_local
        self._sums = la.vector(dofmap.index_map, loads)
        self._table = self._sums.array.reshape(-1, loads)
        #: The mass of rock that each of this rank's nodes stands for: to particles, and to the
        #: equations. The two differ a little where cells are curved.
        self.masses, self.felt = np.zeros((2, self._owned))
        self._weigh()
        #: Round each node, ghosts too: what the last particles weighed, over what the rock does.
        self.crowding = np.ones(len(self._table))

    def _weigh(self) -> None:
        """Find the masses of the nodes in place, on the mesh as it is now."""
        mesh, self._weighed_on = self.mesh, self.mesh.layout.displacements
        masses = mesh.masses(pieces := mesh.pieces(1))
        self._table[:] = 0
        element = (structure := mesh.model.structure).means.basix_element
        places, weights = map(
            np.asarray, basix.make_quadrature(element.cell_type, 2 * structure.degree + 1)
        )
        moments = mesh.densities(places) * weights @ element.tabulate(0, places)[0, :, :, 0]
        felt = moments @ projection(structure, pieces).T
        for column, shares in enumerate((masses @ pieces.hats, felt)):
            self._table[:, column] = np.bincount(
                self._nodes.ravel(), shares.ravel(), len(self._table)
            )
        own = self._summed().copy()
        self.masses[:], self.felt[:] = own[: self._owned, :2].T
        self._round = self._spread(own)[:, 0].copy()

    def _summed(self) -> Floats:
        """Add to the table what other ranks have for its nodes, and return it."""
        if self._model.comm.size > 1:
            self._sums.scatter_reverse(la.InsertMode.add)
            self._sums.scatter_forward()
        return np.asarray(self._table)

    def _spread(self, sums: Floats) -> Floats:
        self._table[:] = 0
        self.mesh.call("spread", self.mesh.count, sums, self._table)
        return self._summed()

    def __call__(self, swarm: Swarm) -> Floats:
        """Return the values at this rank's nodes, with a column for each composition."""
        if self._weighed_on is not self.mesh.layout.displacements:
            self._weigh()
        self._table[:] = 0
        self.mesh.call("deposit", len(swarm.x), swarm.x, swarm.cells, swarm.loads, self._table)
        sums = self._summed().copy()
        wider = self._spread(sums)
        self.crowding = wider[:, 0] / self._round
        for _ in range(_WIDEST):
            if not self._model.total(int(wider[:, 0].min(initial=1) == 0)):
                break
            wider = np.where((known := wider.copy())[:, :1] > 0, known, self._spread(known))
        own, wider = sums[: self._owned].T, wider[: self._owned].T
        lack = self.masses - own[0]
        borrowed = (lack - _LEEWAY * self.masses).clip(0) / wider[0]
        heavy = own[1::2] + borrowed * wider[1::2]
        return np.asarray((own[2::2] + lack * heavy[1:] / heavy[0]) / self.masses).T
