"""The values of a discontinuous field on the other side of each facet, on any rank."""

import numpy as np

from fem_convect.arrays import Floats, Indices
from fem_convect.model.layout import Layout


def _partners(keys: Indices) -> Indices:
    """Return for each row the number of the other row that equals it, or −1 if there is none."""
    order, found = np.lexsort(keys.T), np.full(len(keys), -1)
    first = np.flatnonzero((keys[order[1:]] == keys[order[:-1]]).all(axis=1))
    found[order[first]], found[order[first + 1]] = order[first + 1], order[first]
    return found


class FacetNeighbours:
    """Pairs each node of each facet of this rank's cells with that node of the cell beyond.

    Two facets are one if they have the same nodes of the continuous space, so periodic sides meet
    too. A field is an array by component, by node and by cell. Its trace is by component, by facet
    and node of the facet, and by cell.
    """

    def __init__(self, layout: Layout) -> None:
        self._comm, dofmap = layout.comm, layout.node_space.dofmap
        #: The nodes of each facet of the reference cell.
        self.nodes = np.array(layout.element.entity_closure_dofs[layout.dimension - 1])
        numbers = dofmap.index_map.local_to_global(dofmap.list.ravel()).reshape(dofmap.list.shape)
        numbers = np.moveaxis(numbers[:, self.nodes], 0, -1)
        # A facet is known by the least and the greatest number of its nodes, and by their sum.
        marks = (each(numbers, axis=1, keepdims=True) for each in (np.min, np.max, np.sum))
        keys = np.stack(np.broadcast_arrays(numbers, *marks), axis=-1).reshape(-1, 4)
        partners = _partners(keys)
        alone = np.flatnonzero(partners < 0)
        every = self._comm.allgather(keys[alone])
        starts = np.cumsum([0, *map(len, every)])
        far = _partners(np.vstack(every))[starts[self._comm.rank] : starts[self._comm.rank + 1]]
        ranks = np.searchsorted(starts, far, side="right") - 1
        # Both ranks list what they exchange in the order of its keys.
        shared = (alone[ranks == rank] for rank in range(self._comm.size))
        self._shared = [each[np.lexsort(keys[each].T)] for each in shared]
        self._partners = np.where(partners < 0, np.arange(len(keys)), partners)

    def beyond(self, trace: Floats) -> Floats:
        """Return the trace from the other side of each facet. On a boundary it is the same."""
        own = trace.reshape(len(trace), len(self._partners))
        other = own.take(self._partners, axis=1)
        if self._comm.size > 1:
            received = self._comm.alltoall([own[:, places] for places in self._shared])
            for places, values in zip(self._shared, received, strict=True):
                other[:, places] = values
        return other.reshape(trace.shape)
