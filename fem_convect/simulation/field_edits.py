"""Changing a field or a setting in mid-run. An edit that is refused leaves the run as it was."""

import json
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import settings_of
from fem_convect.case.case import differences
from fem_convect.case.units import scales_of
from fem_convect.errors import CaseError
from fem_convect.forms.unknowns import TEMPERATURE, VELOCITY, Field
from fem_convect.mesh.shapes import geometry_of
from fem_convect.model.state import Particles, State
from fem_convect.output.checkpoint import Checkpoint
from fem_convect.simulation.fields import Fields
from fem_convect.simulation.integration import Integration
from fem_convect.simulation.integrator import Integrator
from fem_convect.simulation.notes import Notes
from fem_convect.simulation.remeshing import afresh

# The settings that may be updated. The others fix the mesh, the study, or the scales themselves.
_PHYSICAL = re.compile(
    r"(physics|viscosity|material|heat|boundaries|phases|composition|parameters)\."
    r"|units\.(viscosity|yield_stress|internal_heating)$"
)
# In a case with [units], a dimensionless temperature above this must have been meant in kelvin.
_KELVIN = 50.0
# A smaller change is the rounding of a formula that leaves a value alone, as a cap mostly does.
_ROUNDING = 1e-13


def set_field(integrator: Integrator, name: str, given: Any) -> None:
    """Give a field new values, but for those that a Dirichlet condition holds."""
    integration = integrator.integration
    model, old = integration.model, integration.w
    fields = Fields(model, old, integration.time)
    field = fields.unknown.get(fields.checked(name))
    follows = model.structure.further + (VELOCITY,) * (not model.structure.inertia)
    if not field or field.lower or field in follows:
        raise CaseError(
            f"{name} follows from the other fields, and cannot be set. Set the temperature or a "
            "composition, or update a setting."
        )
    rows, w = model.layout.rows[field], old.copy()
    w[rows] = _values(integration, fields, field, given)
    w[model.layout.held] = old[model.layout.held]
    is_changed = np.abs(w[rows] - old[rows]) > _ROUNDING * np.maximum(1, np.abs(old[rows]))
    is_sharp = field in model.structure.carried and isinstance(given, str)  # finer than the nodes
    if not model.total(int(is_changed.sum())) and not is_sharp:
        return
    integration.sample_profiles(integration.time, old)
    before, step = integrator.diagnostics, integration.history.step
    if field in (TEMPERATURE, VELOCITY):
        integration.restart(w)
        if field == TEMPERATURE:
            _widen_bounds(integration, w[rows][is_changed])
        integration.notes.user.add(f"set {name}", integration.time, integration.rows, step)
    else:
        saved = afresh(integration.checkpoint())
        state = replace(model.layout.state(w), particles=saved.states[0].particles)
        if field in model.structure.carried:
            state = replace(state, particles=_reloaded(integration, state, field, given))
        notes = _edited_notes(integration, saved, f"set {name}")
        notes.steps.masses.pop(name, None)
        notes.steps.kept.pop(name, None)
        integrator.take_up(integration := _rebuilt(integrator, state, saved, notes))
    integrator.diagnostics = integration.numbers = integration.measured()
    budget = integration.diagnostics.budget
    gained = budget.heat(integration.numbers) - budget.heat(before)
    integration.notes.user.heat_of_edits += gained / budget.capacity * bool(integration.rows)


def update_settings(integrator: Integrator, settings: Mapping[str, Any]) -> None:
    """Go on from the newest solution, in the model that these settings give."""
    integration, run = integrator.integration, integrator.run
    if not isinstance(settings, Mapping):
        raise CaseError('update needs settings by dotted key, as in {"physics.rayleigh": 2e5}.')
    case, level = run.case.with_settings(settings), integration.model.level
    for key in settings:
        if not _PHYSICAL.match(key):
            raise CaseError(f"{key} cannot change in mid-run: only the physics of a model can.")
    if not differences(run.case, case):
        return
    keys, size = ", ".join(settings), (level.resolution or 1, level.degree)
    old, new = run.geometry, geometry_of(case)
    if (old.identity, old.level(*size)) != (new.identity, new.level(*size)):
        raise CaseError(f"{keys} cannot change so in mid-run, since the mesh is made to fit that.")
    integration.sample_profiles(integration.time, integration.w)
    _widen_bounds(integration, integration.w[integration.model.layout.temperature])
    saved = afresh(integration.checkpoint())
    notes = _edited_notes(integration, saved, f"update {keys}")
    kept = {key: value for key, value in notes.user.updates.items() if key not in settings}
    notes.user.updates = kept | json.loads(json.dumps(dict(settings), default=_plain))
    notes.user.updated_row, notes.user.heat_of_edits = integration.rows, 0.0
    for key in settings:  # a new formula of time means what it says
        (notes.origin or {}).get("ages", {}).pop(key, None)
    updated = _rebuilt(integrator, saved.states[0], saved, notes)
    updated.numbers = updated.measured()
    if integration.rows and (others := set(updated.numbers) ^ set(integrator.diagnostics)):
        raise CaseError(
            f"{keys} cannot change so in mid-run, since the time series would gain or lose the "
            f"columns {', '.join(sorted(others))}. Begin with a value of the same kind."
        )
    del integration
    integrator.take_up(updated)
    integrator.diagnostics = updated.numbers


def _plain(value: Any) -> Any:
    """What a checkpoint holds for a value of NumPy's, or a path."""
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _values(integration: Integration, fields: Fields, field: Field, given: Any) -> Floats:
    """Return a field's new values at this rank's nodes. Any rank's fault is raised on all."""
    model, problem = integration.model, ""
    shape, values = model.layout.rows[field].shape, np.zeros(0)
    if isinstance(given, str):
        given = fields.at_nodes(given, _key_of(field))
    try:
        values = np.asarray(given)
        values = values.astype(float, casting="same_kind")
    except (TypeError, ValueError):
        problem = "needs an array of real numbers, one number or a formula"
    if not problem and values.shape not in (shape, shape[1:], ()):
        problem = (
            f"needs an array of shape {shape}, and not {values.shape}. Any step may change the "
            "mesh, so ask for `points` after the last one"
        )
    elif not problem and not np.isfinite(values).all():
        problem = "must be finite everywhere"
    elif not problem and field == TEMPERATURE and scales_of(settings_of(model.case)):
        problem = bool(np.abs(values).max(initial=0) > _KELVIN) * (
            "is dimensionless, but these values seem to be in kelvin. Subtract the surface's, and "
            'divide by scale("temperature"), or give a formula with its unit, as "T_si + 100 K"'
        )
    if problem := max(model.comm.allgather(problem)):
        raise CaseError(f"{field.name} {problem}.")
    return values


def _key_of(field: Field) -> str:
    """Return the setting whose units a field has."""
    is_composition = field not in (TEMPERATURE, VELOCITY)
    return f"composition.{field.name}.initial" if is_composition else "initial.temperature"


def _widen_bounds(integration: Integration, temperatures: Floats) -> None:
    """The maximum principle holds from the edited state, so nothing of that is an overshoot."""
    bounds, (low, high) = integration.bounds, integration.model.extremes(temperatures)
    bounds.low, bounds.high = min(bounds.low, low), max(bounds.high, high)


def _edited_notes(integration: Integration, saved: Checkpoint, what: str) -> Notes:
    notes = Notes.read(saved.progress.notes)
    notes.user.add(what, integration.time, integration.rows, integration.history.step)
    notes.steps.numbers, notes.steps.trial = {}, None  # there is no lost heat to restore
    return notes


def _rebuilt(integrator: Integrator, state: State, saved: Checkpoint, notes: Notes) -> Integration:
    edited = Checkpoint([state], replace(saved.progress, notes=notes.stored()))
    rebuilt = integrator.built(integrator.integration.model.comm, state.level, edited, state)
    rebuilt.edited_steps = integrator.integration.edited_steps
    return rebuilt


def _reloaded(integration: Integration, state: State, field: Field, given: Any) -> Particles:
    """Return the particles with new amounts of a composition.

    A formula is taken at each particle. Values at the nodes are interpolated, but only in the cells
    where they have changed, so that the other interfaces stay as sharp as they were.
    """
    assert state.particles
    model, (names, rows) = integration.model, state.particles
    d, rows = model.geometry.dimension, rows.copy()
    x, column = rows[:, :d], d + 1 + names.index(field.name)
    amounts = {name: rows[:, d + 1 + index] / rows[:, d] for index, name in enumerate(names)}
    if isinstance(given, str):
        fields = Fields(model, integration.w, integration.time)
        new = fields.at_particles(given, _key_of(field), x, amounts)
        if model.total(int(not np.isfinite(new).all())):
            raise CaseError(f"{field.name} must be finite everywhere.")
    else:
        old, index = model.layout.state(integration.w), model.layout.column(field)
        nodal = state.table[..., index]
        is_changed = np.abs(nodal - old.table[..., index]).max(axis=1) > _ROUNDING
        ends = nodal.min(axis=1), nodal.max(axis=1), is_changed
        columns = np.broadcast_arrays(nodal, *(each[:, None] for each in ends))
        value, low, high, mark = replace(state, table=np.stack(columns, -1)).at(model.comm, x).T
        new = np.where(mark > 0.5, np.minimum(np.maximum(value, low), high), amounts[field.name])
    rows[:, column] = new * rows[:, d]
    return Particles(names, rows)
