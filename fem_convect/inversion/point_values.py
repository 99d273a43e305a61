"""The values of a field at any points, as a sparse matrix that can also be transposed."""

import numpy as np
import scipy  # which loads a subpackage on first use
from dolfinx import la

from fem_convect.arrays import Floats
from fem_convect.model.model import Model


class PointValues:
    """Reads fields on the temperature's nodes at the points `x`, which every rank gives alike."""

    def __init__(self, model: Model, x: Floats) -> None:
        self._model, layout, numbers = model, model.layout, model.grid.cell_numbers
        cells, local = model.geometry.locate(model.level, model.geometry.wrapped(x))
        mine, order = np.flatnonzero(np.isin(cells, numbers)), np.argsort(numbers)
        dofmap = layout.node_space.dofmap
        nodes = dofmap.list[order[np.searchsorted(numbers, cells[mine], sorter=order)]]
        shapes = np.asarray(layout.element.tabulate(0, np.ascontiguousarray(local[mine])))
        self._work = la.vector(dofmap.index_map)
        entries = shapes[0, :, :, 0].ravel(), (mine.repeat(nodes.shape[1]), nodes.ravel())
        self._matrix = scipy.sparse.csr_array(entries, shape=(len(x), len(self._work.array)))

    def __call__(self, nodal: Floats) -> Floats:
        """Return on every rank the values at all the points, from those at each rank's nodes."""
        self._work.array[: len(nodal)] = nodal
        self._work.scatter_forward()
        return np.asarray(self._model.summed(self._matrix @ self._work.array))

    def transposed(self, weights: Floats) -> Floats:
        """Return the gradient of the values' sum times these weights, by this rank's nodes."""
        self._work.array[:] = weights @ self._matrix
        self._work.scatter_reverse(la.InsertMode.add)
        return np.array(self._work.array[: len(self._model.layout.x)])
