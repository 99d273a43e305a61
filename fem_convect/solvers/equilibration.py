"""Scales for the unknowns that bring a matrix of the flow near 1, given cell by cell."""

import numpy as np
from dolfinx import la

from fem_convect.arrays import Floats, Indices
from fem_convect.model.layout import Layout


def _summed(layout: Layout, unknowns: Indices, values: Floats) -> Floats:
    sums = la.vector(layout.index_map)
    sums.array[:] = np.bincount(unknowns.ravel(), values.ravel(), len(sums.array))
    sums.scatter_reverse(la.InsertMode.add)
    sums.scatter_forward()
    return np.array(sums.array)


def scales(layout: Layout, unknowns: Indices, matrices: Floats) -> Floats:
    """Return a local vector by which to multiply the rows and the columns.

    The diagonal then is 1, and so is that of the pressure's Schur complement.
    """
    is_pressure = np.zeros(layout.size)
    is_pressure[layout.pressure] = 1
    is_pressure = layout.local(is_pressure) > 0
    diagonal = np.abs(_summed(layout, unknowns, matrices.diagonal(axis1=1, axis2=2)))
    inverse = np.divide(1, diagonal, np.zeros_like(diagonal), where=(diagonal > 0) & ~is_pressure)
    schur = _summed(
        layout, unknowns, np.einsum("cij,cij,cj->ci", matrices, matrices, inverse[unknowns])
    )
    sizes = np.where(is_pressure, schur, diagonal)
    return np.asarray(np.where(sizes > 0, sizes, 1) ** -0.5)
