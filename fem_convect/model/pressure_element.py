"""The choice between a continuous pressure and one that may jump between cells."""

import numpy as np

from fem_convect.case import Case, settings_of
from fem_convect.case.relevance import COMPRESSIBLE, is_instantaneous
from fem_convect.case.schema.stress import ELASTIC
from fem_convect.errors import CaseError
from fem_convect.mesh.grid import Grid
from fem_convect.mesh.jumps import Formula, viscosity_jumps

# Points this far inside a cell's nodes, in parts of the way to its middle, tell if a jump cuts it.
_INSET = 1e-4


def is_discontinuous(case: Case, grid: Grid) -> bool:
    """Return whether the pressure is discontinuous on this mesh.

    That pays where viscosity jumps on faces alone, and makes worse spikes where it jumps in cells.
    In time the rock leaves the faces, so `auto` takes it only for an instantaneous flow, and for
    an elastic plate that stays in place. The pressure jumps under that by as much as its bending
    stress, which a seam's thin cells would take a good part of.
    """
    settings, geometry = settings_of(case), grid.geometry
    if settings.mesh.pressure == "discontinuous" and geometry.is_simplex:
        raise CaseError(
            'mesh.pressure is "discontinuous", which needs quadrilaterals or hexahedra.'
        )
    if settings.mesh.pressure != "auto":
        return settings.mesh.pressure == "discontinuous"
    # On curved cells it cannot balance the weight of level layers.
    if geometry.is_simplex or COMPRESSIBLE.holds(settings) or geometry.inner_radius is not None:
        return False
    # Thin cells hold the jumps at seams, and those of an earlier run have moved.
    is_first = is_instantaneous(settings) and not (grid.level.seams or settings.initial.start)
    if not (is_first or (ELASTIC.holds(settings) and not settings.composition.carried)):
        return False
    points = geometry.lagrange(4).points
    x = grid.in_cells(points + _INSET * (points.mean(axis=0) - points))
    formulas = [f for each in viscosity_jumps(case) if (f := Formula(each, geometry)).has_jumps]
    is_cut = any(np.ptp(each.sides(x), axis=1).any() for each in formulas)
    return bool(formulas) and not grid.mesh.comm.allreduce(int(is_cut))
