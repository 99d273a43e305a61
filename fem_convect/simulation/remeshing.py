"""When a run turns to SUPG stabilisation, or moves to another mesh."""

import math
from dataclasses import asdict, replace

from mpi4py import MPI

from fem_convect.mesh.geometry import Discretisation
from fem_convect.output.checkpoint import Checkpoint
from fem_convect.simulation.integration import Integration
from fem_convect.simulation.mesh_choice import Fit
from fem_convect.simulation.termination import Reason, Termination

#: Overshoots of temperature, as parts of its range: worth a warning, and beyond trusting.
NOTICEABLE, RUINOUS = 2e-3, 0.1
# A mesh is too coarse if this part of the heat flow leaks, once so many steps on it have let the
# running mean of the leak settle.
_LEAK, _PATIENCE = 0.04, 300
_STEPS_BETWEEN_FITS = 10


def _fit(integration: Integration) -> Fit | None:
    mesh, is_search = integration.notes.mesh, integration.progress.preliminary
    return Fit(integration.run, mesh.least, is_search, mesh.lidded) if mesh.least else None


def noted_overshoot(integration: Integration) -> float:
    """Return how far the latest step left the bounds of temperature, and keep the worst so far."""
    if integration.filter:
        excess = float(integration.model.comm.allreduce(integration.filter.cut, MPI.MAX))
    else:
        excess = integration.bounds.overshoot(integration.w)
    if excess > integration.progress.overshoot:
        integration.progress = replace(integration.progress, overshoot=excess)
        integration.notes.steps.cut = bool(integration.filter)
    return excess


def better_level(integration: Integration, overshoot: float) -> Discretisation | None:
    """Return the discretisation to move to after a step, if any: SUPG once temperature overshoots,
    or a mesh that suits the flow better."""
    level, progress = integration.model.level, integration.progress
    if integration.time >= integration.end:
        return None
    is_quick = progress.preliminary and not integration.notes.regime.chaos
    if overshoot > (RUINOUS if is_quick else NOTICEABLE):
        if integration.run.case["mesh.stabilisation"] == "auto" and not level.stabilised:
            return replace(level, stabilised=True)
        if progress.preliminary and overshoot > RUINOUS and (finer := finer_level(integration)):
            return finer
    if integration.steps % _STEPS_BETWEEN_FITS or not (fit := _fit(integration)):
        return None
    leaks = abs(integration.flow.leak) > _LEAK and progress.rows > integration.begun + _PATIENCE
    return (finer_level(integration) if leaks else None) or fit.better(level, integration.flow)


def finer_level(integration: Integration, least: float = 0) -> Discretisation | None:
    """Return the next finer mesh, or one with `least` node spacings. No later one is coarser."""
    level, fit = integration.model.level, _fit(integration)
    if not (fit := fit and fit.finer(level, integration.flow, least)):
        return None
    integration.notes.mesh.least, integration.notes.mesh.lidded = fit.least, fit.is_lidded
    return replace(fit.level(integration.flow), stabilised=level.stabilised)


def afresh(saved: Checkpoint) -> Checkpoint:
    """Return a checkpoint's newest state alone, from which the steps start afresh."""
    old = saved.progress
    progress = replace(old, times=old.times[:1], order=1, step=None, stepper=None)
    return Checkpoint(saved.states[:1], progress)


def moved(integration: Integration, level: Discretisation) -> Termination:
    """End the integration on this mesh. On another, an open-ended run seeks its regime anew."""
    mesh, progress = integration.notes.mesh, integration.progress
    mesh.outran, mesh.moving_to = progress.preliminary, asdict(level)
    if progress.overshoot < 2 * NOTICEABLE:  # caught as it began, and cut back before it is used
        progress = replace(progress, overshoot=0.0)
    if level != replace(integration.model.level, stabilised=level.stabilised):
        mesh.moves += bool(progress.snapshots)
        if math.isinf(integration.end):
            progress = replace(progress, first_row=progress.rows, overshoot=0.0)
    integration.progress = progress
    integration.run.save(integration.model.comm, saved := afresh(integration.checkpoint()))
    return Termination(Reason.MOVED, saved)
