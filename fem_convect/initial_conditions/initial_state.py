"""The initial condition: the state at time 0."""

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import settings_of
from fem_convect.case.initial_conditions import perturbation
from fem_convect.errors import CaseError
from fem_convect.initial_conditions.compositions import started
from fem_convect.initial_conditions.stress import impose_initial_stress
from fem_convect.initial_conditions.topography import raise_surface
from fem_convect.model.conduction import conduction, dispersed
from fem_convect.model.model import Model
from fem_convect.model.state import State
from fem_convect.model.surroundings import background_temperature


def initial_vector(model: Model, background: State | None, keeps_core: bool = False) -> Floats:
    """Apply the case's [initial] table, on top of the state that `initial.start` gave.

    With `keeps_core`, the core has the temperature that it had in that state.
    """
    settings, geometry, layout = settings_of(model.case), model.geometry, model.layout
    initial, x = settings.initial, layout.x
    if background and (source := background.geometry).dimension != geometry.dimension:
        is_round = source.inner_radius is not None or geometry.inner_radius is not None
        if is_round or source.dimension > geometry.dimension:
            raise CaseError("initial.start is in another domain: its dimension differs.")
    w = layout.vector(background) if background else conduction(model)
    if keeps_core:
        model.at_time(0.0, model.boundary_conditions.core_temperature(w))
    # A formula is of the true place. Boundary layers and the perturbation follow a free surface.
    with model.at_rest():
        if initial.temperature is None:
            w[layout.temperature] = background_temperature(model, w[layout.temperature])
        flat, extent = geometry.unrolled(x)
        added = perturbation(initial, flat, geometry.height(x), extent, geometry.periods)
    raise_surface(model, w)
    if initial.temperature is not None:
        w[layout.temperature] = background_temperature(model, w[layout.temperature])
    w[layout.temperature] += added
    for field in model.structure.diffusing[1:]:
        if not (background and field.name in background.compositions):
            w[layout.rows[field]] = started(model, field)
    if settings.stress.initial:
        impose_initial_stress(model, w)
    if model.total(int(not np.isfinite(layout.impose(w)).all())):
        raise CaseError("initial.temperature is not finite everywhere in the domain.")
    return w


def resting(model: Model) -> Floats:
    """Return the state with no flow. A composition that no boundary holds has its initial mean.

    For one with a source that is only a first guess, which Newton's method must correct.
    """
    w, rows = conduction(model), model.layout.rows
    for field in model.structure.diffusing[1:]:
        each = settings_of(model.case).composition.named[field.name]
        if each.top is each.bottom is None:
            masses = model.capacities
            w[rows[field]] = model.total(masses @ started(model, field)) / model.total(masses.sum())
        else:
            w[rows[field]] = dispersed(model, field)
    return w
