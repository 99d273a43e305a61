"""The free surface at time 0."""

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.errors import CaseError
from fem_convect.model.model import Model
from fem_convect.model.surface_checks import check_topography


def raise_surface(model: Model, w: Floats) -> None:
    """Give a solution the case's `initial.topography`, in place, and move the mesh to it."""
    if not model.surface:
        return
    if (given := model.case["initial.topography"]) is not None:
        top, heights = model.surface.mesh.top, np.zeros(len(model.layout.x))
        with model.at_rest():
            heights[top] = model.boundary_conditions.at(given, top, 0.0)
        if model.total(int(not np.isfinite(heights).all())):
            raise CaseError("initial.topography is not finite everywhere on the top.")
        model.surface.mesh.start(w, heights)
        check_topography(model, w, is_initial=True)
    model.follow(w)
