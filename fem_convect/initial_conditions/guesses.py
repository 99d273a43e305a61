"""Rough patterns of convection, from which to look for steady states."""

import contextlib
import itertools
import math
from collections.abc import Iterator

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import settings_of
from fem_convect.case.initial_conditions import perturbation
from fem_convect.case.schema import Initial
from fem_convect.errors import CaseError
from fem_convect.initial_conditions.initial_state import resting
from fem_convect.model.model import Model

type Modes = tuple[tuple[int, ...], ...]

# Cells are tried whose widths, in depths, lie between these, and whose waves span so many nodes.
_NARROWEST, _WIDEST, _NODES = 0.24, 4.0, 6
# Patterns are counted over no more than so many depths, which bounds their list.
_LONGEST = 100
# The most patterns, by dimension, and the slices over which a field is averaged.
_MOST = {2: 6, 3: 8}
_SLICES = 16
# The rms of a pattern, as a part of the range of temperature.
_AMPLITUDE = 0.08


def _patterns(model: Model) -> Iterator[tuple[float, Modes]]:
    """Yield wavenumbers and patterns. Sums of two modes make squares, or a cube on a sphere."""
    geometry, d = model.geometry, model.geometry.dimension
    if (extent := geometry.unrolled(model.layout.x[:0])[1]) is not None:
        lengths = extent[: d - 1]
        counts = (
            range(max(2, math.ceil(min(length, _LONGEST) / _NARROWEST))) for length in lengths
        )
        for mode in itertools.product(*counts):
            yield math.pi * math.hypot(*(mode / lengths)), (mode,)
            if d == 3 and mode[0] and not mode[1]:
                across = max(1, round(mode[0] * lengths[1] / lengths[0]))
                yield math.pi * mode[0] / lengths[0], (mode, (0, across))
        return
    radius = (geometry.inner_radius or 0) + 0.5
    for n in range(1, math.ceil(math.pi * radius / _NARROWEST)):
        others = [((n, n - 1),), ((n, 0), (n, n))][n % 2 == 0]
        for modes in [((n,),)] if d == 2 else [others, ((n, 0),)]:
            yield n / radius, modes


def planforms(model: Model) -> list[Initial]:
    """List the patterns that suit the boundaries and the mesh, with the squarest cells first."""
    steepest, found = math.pi / _NARROWEST, []
    if model.level.resolution:
        steepest = min(steepest, 2 * math.pi * model.level.fineness / _NODES)
    fitting = [each for each in _patterns(model) if math.pi / _WIDEST <= each[0] <= steepest]
    for _, modes in sorted(fitting, key=lambda each: abs(math.log(each[0] / math.pi))):
        settings = {"modes": modes, "weights": None, "amplitude": 1.0, "noise": 0.0}
        with contextlib.suppress(CaseError):  # it lacks the symmetry of a wedge, or is not periodic
            case = model.case.with_settings({f"initial.{k}": v for k, v in settings.items()})
            found.append(settings_of(case).initial)
        if len(found) == _MOST[model.geometry.dimension]:
            break
    return found


def _layered(model: Model, w: Floats) -> Floats:
    """Return the state at rest, with the lateral means of what diffuses taken from `w`."""
    layered, masses = resting(model), model.capacities
    height = np.clip(model.geometry.height(model.layout.x), 0, 1)
    slices = np.minimum((height * _SLICES).astype(int), _SLICES - 1)

    def means(values: Floats) -> Floats:
        sums, sizes = (
            model.total(np.bincount(slices, v, _SLICES)) for v in (masses * values, masses)
        )
        return np.asarray(sums[sizes > 0] / sizes[sizes > 0])

    for rows in (model.layout.rows[field] for field in model.structure.diffusing):
        layered[rows] += np.interp(height, means(height), means((w - layered)[rows]))
    return model.layout.impose(layered)


def with_totals(model: Model, guess: Floats, w: Floats) -> Floats:
    """Give the guess, in place, as much as `w` has of each field with no Dirichlet condition."""
    masses = model.capacities
    for rows in (model.layout.rows[field] for field in model.boundary_conditions.floating):
        guess[rows] += model.total(masses @ (w - guess)[rows]) / model.total(masses.sum())
    return guess


def patterned(model: Model, w: Floats, planform: Initial, span: float) -> Floats:
    """Add a pattern to the layering of `w`, scaled by a range of temperature of either sign."""
    geometry, layout, w = model.geometry, model.layout, _layered(model, w)
    flat, extent = geometry.unrolled(layout.x)
    pattern = np.zeros(layout.size)
    pattern[layout.temperature] = perturbation(
        planform, flat, geometry.height(layout.x), extent, geometry.periods
    )
    w += _AMPLITUDE * span * pattern / (model.norm(pattern, model.weights(w, 0.0)) or 1)
    return layout.impose(w)
