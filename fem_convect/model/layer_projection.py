"""The initial temperature at the nodes, with its true weight in each layer of cells."""

import numpy as np
from numpy.polynomial import legendre

from fem_convect.arrays import Floats
from fem_convect.case import formula, settings_of
from fem_convect.case.initial_conditions import place_of
from fem_convect.case.relevance import is_instantaneous
from fem_convect.material.depth_tables import gauss
from fem_convect.mesh.layered import Layered
from fem_convect.model.model import Model

# A node is on the face between two layers if it is within this height of it.
_ON = 1e-9
# The heights at which a layer is sampled, beyond the degree of the elements.
_MORE_POINTS = 4


def jumps_at_levels(text: str | None) -> bool:
    """Return whether a formula compares only the height, so that seams can hold its jumps."""
    return not formula.compares(text, "conductive", *{*formula.PLACE} - {*formula.LEVEL, "r"})


def at_nodes(model: Model, text: str, conductive: Floats) -> Floats:
    """Return the formula of the initial temperature at this rank's nodes.

    An instantaneous flow rests on its weight alone, which the values at the nodes misjudge if it
    jumps at a seam, or holds data with detail between them. It is then projected along the height,
    on to each layer's polynomials, and two layers share a node by their thicknesses.
    """
    geometry, x, degree = model.geometry, model.layout.x, model.level.degree
    height = geometry.height(x)

    def at(heights: Floats) -> Floats:
        place = place_of((x + (heights - height)[:, None] * geometry.up(x)).T, heights)
        return np.broadcast_to(formula.evaluate(text, place | {"conductive": conductive}), len(x))

    is_detailed = bool(model.level.seams) if formula.compares(text) else formula.DATA_PREFIX in text
    is_projected = (
        is_detailed and jumps_at_levels(text) and is_instantaneous(settings_of(model.case))
    )
    if not (is_projected and isinstance(geometry, Layered)):
        return at(height)
    edges = geometry.edges(model.level)[-1]
    points, weights = gauss(degree + _MORE_POINTS)
    moments = legendre.legvander(2 * points - 1, degree) * (2 * np.arange(degree + 1) + 1)
    total, thicknesses = np.zeros(len(x)), np.zeros(len(x))
    for side in (-_ON, _ON):
        layer = np.searchsorted(edges[1:-1], height + side)
        low, thickness = edges[layer], np.diff(edges)[layer]
        shares = (
            legendre.legvander(2 * (height - low) / thickness - 1, degree) @ moments.T * weights
        )
        for point, share in zip(points, shares.T, strict=True):
            total += thickness * share * at(low + point * thickness)
        thicknesses += thickness
    return total / thicknesses
