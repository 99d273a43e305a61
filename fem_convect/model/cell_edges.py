"""The edges of the cells, against which a speed becomes a Courant number."""

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.model.model import Model


def inverse_edges(model: Model) -> Floats:
    """Return for each cell the matrix that turns a row vector into multiples of the cell's
    edges.
    """
    geometry, d = model.grid.mesh.geometry, model.geometry.dimension
    ends = [1, 2, 3 if model.geometry.is_simplex else 4][:d]
    x = geometry.x[geometry.dofmaps[0]][..., :d]
    return np.asarray(np.linalg.inv(x[:, ends] - x[:, :1]), dtype=float)
