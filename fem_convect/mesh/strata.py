"""The layers of cells of a 3-D mesh that has a face at every level jump of the rock.

Its resolution sets only the thickness of the ordinary layers. Each seam adds layers of its own, so
that the coarsest mesh holds as many jumps as the finest.
"""

import functools
import math

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.material.ramps import Ramp
from fem_convect.mesh.geometry import Seam

# With n cells across, the thin layer that holds a jump of pressure is the first over n² thick, and
# so its error falls at second order. It is at least the second over n, which bounds the cells'
# aspect, and at most the third of the layer that it is cut from.
_THIN, _LEAST_THIN, _MOST_SHARE = 0.1, 0.008, 0.3
# A stratum may have cells that are this much thicker than the resolution asks for.
_SLACK = 1.15
# A stratum that stayed one cell thick would hide its error from the finer meshes. So it has a cell
# for so many of the resolution's, unless those would be thinner than the second.
_FOR_EACH_CUT, _UNCUT = 8, 0.02
# Heights that are closer than this are one.
_SAME = 1e-6
# A ramp gets one layer for so many of the resolution's.
_FOR_EACH_PART = 4


def across_ramps(ramps: tuple[Ramp, ...], resolution: int) -> tuple[Seam, ...]:
    """Return seams with no thin layer, at the ends of each ramp and within it."""
    shares = np.linspace(0, 1, 1 + math.ceil(resolution / _FOR_EACH_PART))
    heights = (np.interp(shares, np.linspace(0, 1, len(ramp)), ramp) for ramp in ramps)
    return tuple(Seam(round(height, 9), 0) for each in heights for height in each.tolist())


def stratified(edges: Floats, seams: tuple[Seam, ...]) -> Floats:
    """Return heights that are about as dense as these `edges`, with the seams among them."""
    cells, bounds = len(edges) - 1, [0.0]
    for height in sorted(each.height for each in seams):
        bounds += [height] * (bounds[-1] + _SAME < height < 1 - _SAME)
    places = np.interp([*bounds, 1], edges, range(cells + 1))
    least = np.minimum(np.ceil(cells / _FOR_EACH_CUT), np.diff([*bounds, 1]) // _UNCUT)
    counts = np.maximum(np.ceil(np.diff(places) / _SLACK), least).astype(int)
    parts = map(functools.partial(np.linspace, endpoint=False), places, places[1:], counts)
    found = np.interp(np.concatenate([*parts, [cells]]), range(cells + 1), edges)
    thickness, beside = max(_THIN / cells, _LEAST_THIN) / cells, set()
    for height, side in (each for each in seams if each.side):
        at = int(np.abs(found - height).argmin())
        if 0 < at < len(found) - 1:
            room = _MOST_SHARE * abs(found[at + side] - found[at])
            beside.add(found[at] + side * min(thickness, room))
    return np.union1d(found, [*beside])
