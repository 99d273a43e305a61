"""How far the viscosity goes beyond its extremes at the nodes.

Meshes that share a node can all find their extreme on it, and so agree, though the true extreme
lies beside it. In rock that yields it can be a cusp, where the strain rate vanishes.
"""

import itertools
from typing import Any

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.assembly.point_values import Points, lowered
from fem_convect.errors import CaseError
from fem_convect.model.model import Model

# The cells with the most extreme nodes that are searched, and how often each search is narrowed.
_CELLS, _ROUNDS = 16, 4
_SIGNS = {"min_viscosity": -1, "max_viscosity": 1}


def beyond_nodes(model: Model, w: Floats) -> dict[str, float]:
    """Return by how much the least and the greatest viscosity are passed between the nodes."""
    if not model.equations.viscosity_varies:
        return {}
    viscosity, nodal = lowered(model.expression("viscosity")), model.derived(w)["viscosity"]
    try:
        return {name: _gap(model, sign * viscosity, sign * nodal) for name, sign in _SIGNS.items()}
    except CaseError:  # a user's law has an operator that cannot be read at a point
        return {}


def _gap(model: Model, expression: Any, nodal: Floats) -> float:
    """Return the greatest value of an expression, less that at the nodes of this rank's cells.

    In each cell, a small lattice of points closes in on the best of them, from the best node.
    """
    cells = nodal.max(axis=1).argsort()[-_CELLS:]
    best, element = nodal[cells].max(axis=1), model.layout.element
    centres, reach = element.points[nodal[cells].argmax(axis=1)], 1 / element.degree
    lattice = np.array([*itertools.product(np.linspace(-1, 1, 7), repeat=centres.shape[1])])
    for _ in range(_ROUNDS):
        places = (centres[:, None] + reach * lattice).clip(0, 1)
        if model.geometry.is_simplex:
            places /= np.maximum(1, places.sum(axis=-1, keepdims=True))
        flat = places.reshape(-1, lattice.shape[1])
        values = Points(model.grid.mesh, cells.repeat(len(lattice)), flat).values({"": expression})
        found = np.nan_to_num(values[""], nan=-np.inf).reshape(places.shape[:2])
        centres, reach = places[np.arange(len(cells)), found.argmax(axis=1)], reach / 3
        best = np.maximum(best, found.max(axis=1))
    anywhere, at_nodes = model.greatest(best.max(initial=-np.inf), nodal.max(initial=-np.inf))
    return float(anywhere - at_nodes)
