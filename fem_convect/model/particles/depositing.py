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
    rock, however unevenly they lie.
    """

    def __init__(self, mesh: Cells) -> None:
        self._model, self._mesh, loads = mesh.model, mesh, mesh.loads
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
        if self._model.comm.size > 1:
            self._sums.scatter_reverse(la.InsertMode.add)
            self._sums.scatter_forward()
        return np.array(self._table)

    def _spread(self, sums: Floats, cells: Any = slice(None)) -> Floats:
        """For each node, the sums over all the nodes of those of these cells that it is in."""
        nodes = self._nodes[cells]
        totals = np.ones(nodes.shape[1]) @ sums.take(nodes, axis=0)
        for column, total in zip(self._table.T, totals.T, strict=True):
            column[:] = np.bincount(nodes.ravel(), total.repeat(nodes.shape[1]), len(column))
        return self._summed()

    def __call__(self, swarm: Swarm) -> Floats:
        """At this rank's nodes, with a column for each composition."""
        self._table[:] = 0
        self._mesh.call("deposit", len(swarm.x), swarm.x, swarm.cells, swarm.loads, self._table)
        sums = self._summed()
        is_thin = sums[:, 0] < self._least
        if self._model.total(len(thin := np.flatnonzero(is_thin))):
            cells = np.flatnonzero(is_thin.take(self._nodes)) // self._nodes.shape[1]
            wider = self._spread(sums, np.unique(cells))
            for _ in range(_WIDEST):
                if not self._model.total(int((wider[thin, 0] == 0).sum())):
                    break
                wider = np.where(wider[:, :1] > 0, wider, self._spread(sums + wider))
            lack = self._least[thin] - sums[thin, 0]
            sums[thin] += wider[thin] * (lack / wider[thin, 0])[:, None]
        return sums[: self._owned, 1:] / sums[: self._owned, :1]
