"""Whether the mesh, or else the linearisation, can follow a free surface."""

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import settings_of
from fem_convect.case.free_surface import free_surface_of
from fem_convect.case.positions import shown
from fem_convect.case.scales import YEAR
from fem_convect.case.units import scales_of
from fem_convect.errors import CaseError, UnfitStateError
from fem_convect.model.model import Model

# The height, in depths, and the slope up to which a surface is linearised unasked. What that leaves
# out is of the order of the slope, and of the height over the thickness of the boundary layer.
_SMALL_HEIGHT, _SMALL_SLOPE = 0.01, 0.1
# A cell that keeps less than this part of its thickness is about to turn inside out.
_THINNEST = 0.02
# A surface that is steeper than this, at 83°, is about to overhang.
_STEEPEST = 8.0


def check_topography(model: Model, w: Floats, is_initial: bool = False) -> None:
    """Raise an error on every rank if the model cannot represent a solution's surface."""
    if not (surface := model.surface):
        return
    thickness, slopes = surface.mesh.distortion(w)
    sizes = -thickness, slopes, np.abs(w[surface.rows])
    squeeze, slope, height = model.greatest(*(each.max(initial=-1) for each in sizes))
    subject = "initial.topography" if is_initial else "the free surface"
    error = CaseError if is_initial else UnfitStateError
    if not model.structure.moves_mesh:
        condition = free_surface_of(settings_of(model.case))
        is_unasked = condition and condition.surface == "free"
        if is_unasked and (height > _SMALL_HEIGHT or slope > _SMALL_SLOPE):
            raise CaseError(
                f"{subject} reaches a height of {height:.3g} depths and a slope of {slope:.3g}. "
                f"This study linearises it, which holds up to {_SMALL_HEIGHT} and {_SMALL_SLOPE}. "
                'Let the mesh move, by boundaries.top = { surface = "moving" } or an end time, '
                'or else accept the error by { surface = "linearised" }.'
            )
    elif squeeze > -_THINNEST:
        floor, advice = "the bottom", ""
        if surface.mesh.anchor:
            floor = f"depth {1 - surface.mesh.anchor:.4g}, where a property of the rock jumps"
            advice = " Give that layer as a composition, which moves with the rock."
        raise error(
            f"{subject} sinks almost to {floor}, so the mesh would turn inside out "
            f"{_where(model, w, -thickness)}.{advice}"
        )
    elif slope > _STEEPEST:
        raise error(
            f"{subject} is about to overhang, which would turn the mesh inside out: its slope is "
            f"{slope:.3g} {_where(model, w, slopes)}. "
            + (
                "Make it smoother."
                if is_initial
                else 'Erode it, by boundaries.top = { surface = "free", diffusivity = ... }.'
            )
        )


def _where(model: Model, w: Floats, values: Floats) -> str:
    """Return where and when some values at the nodes of each cell are greatest."""
    model.follow(w)
    places, own = model.layout.on_cells(model.layout.x), (-np.inf, "")
    if values.size:
        node = np.unravel_index(values.argmax(), values.shape)
        own = float(values[node]), shown(places[node])
    found = f"near {max(model.comm.allgather(own))[1]}, in units of the depth"
    if time := float(model.numbers["time"].value):
        found += f", at t = {time:.6g}"
        if scales := scales_of(settings_of(model.case)):
            found += f" ({time * scales.time / YEAR / 1e6:.6g} Myr)"
    return found
