"""From particles to the values at the nodes, and from those to what the equations take."""

from typing import Any

import numpy as np
from dolfinx import la

from fem_convect.arrays import Floats
from fem_convect.model.particles.cells import Cells
from fem_convect.model.particles.swarm import Swarm

# A node whose particles weigh less than this part of its own rock borrows from those round it.
_THIN = 0.2
_WIDEST = 200


class Deposit:
    """A node's value is the share of each composition in the particles round it.

    That is within the particles' bounds, changes continuously as they move, and is exact in uniform
    rock, however unevenly they lie. Where they weigh more or less than the node's own rock, the
    difference is put down to the heavier ones, whose sampling is the coarser.
    """

    def __init__(self, mesh: Cells) -> None:
        self._model, self._mesh, loads = mesh.model, mesh, 2 * mesh.loads
        dofmap = mesh.layout.node_space.dofmap
        self._nodes, self._owned = dofmap.list, dofmap.index_map.size_local
        self._sums = la.vector(dofmap.index_map, loads)
        self._table = self._sums.array.reshape(-1, loads)
        shares = mesh.masses(pieces := mesh.pieces(1)) @ pieces.hats
        self._table[:, 0] = np.bincount(self._nodes.ravel(), shares.ravel(), len(self._table))
        self._least = _THIN * self._summed()[:, 0]
        #: The mass of the rock that each of this rank's nodes stands for.
        self.masses: Floats = self._least[: self._owned] / _THIN

    def _summed(self) -> Floats:
        """The table, with what other ranks add to it."""
        if self._model.comm.size > 1:
            self._sums.scatter_reverse(la.InsertMode.add)
            self._sums.scatter_forward()
        return np.asarray(self._table)

    def _spread(self, sums: Floats, cells: Any = slice(None)) -> Floats:
        """For each node, the sums over all the nodes of those of these cells that it is in."""
        nodes = self._nodes[cells]
        totals = sums.take(nodes, axis=0).sum(axis=1, keepdims=True)
        self._table[:] = 0
        np.add.at(self._table, nodes, totals)
        return self._summed()

    def __call__(self, swarm: Swarm) -> Floats:
        """At this rank's nodes, with a column for each composition."""
        self._table[:] = 0
        self._mesh.call("deposit", len(swarm.x), swarm.x, swarm.cells, swarm.loads, self._table)
        sums = self._summed().copy()
        is_thin = sums[:, 0] < self._least
        if self._model.total(len(thin := np.flatnonzero(is_thin))):
            cells = np.flatnonzero(is_thin.take(self._nodes)) // self._nodes.shape[1]
            wider = self._spread(sums, np.unique(cells))[thin]
            reached = sums
            for _ in range(_WIDEST):
                if not self._model.total(int((is_empty := wider[:, 0] == 0).sum())):
                    break
                reached = np.where(reached[:, :1] > 0, reached, self._spread(reached))
                wider[is_empty] = reached[thin[is_empty]]
            sums[thin] += wider * ((self._least[thin] - sums[thin, 0]) / wider[:, 0])[:, None]
        sums = sums[: self._owned].T
        lack = (self.masses - sums[0]) / sums[1]
        return np.asarray((sums[2::2] + lack * sums[3::2]) / self.masses).T
