"""When a march turns to SUPG, or moves to another mesh."""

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
# A mesh is too coarse if this part of the heat flow leaks, after so many steps on it.
_LEAK, _PATIENCE = 0.04, 300
_STEPS_BETWEEN_FITS = 10


def _fit(integration: Integration) -> Fit | None:
    least, is_lidded = integration.notes.get("least"), integration.notes.get("lidded", False)
    return (
        Fit(integration.run, least, integration.progress.preliminary, is_lidded) if least else None
    )


def better_level(integration: Integration) -> Discretisation | None:
    """After a step: SUPG, once temperature overshoots, or a mesh that suits the flow better."""
    model, level, progress = integration.model, integration.model.level, integration.progress
    if integration.filter:
        excess = model.comm.allreduce(integration.filter.cut, MPI.MAX)
    else:
        excess = integration.bounds.overshoot(integration.w)
    if excess > progress.overshoot:
        integration.progress = replace(progress, overshoot=excess)
        integration.note(cut=bool(integration.filter))
    if integration.time >= integration.end:
        return None
    is_rough = progress.preliminary and not integration.notes.get("chaos")
    if excess > (RUINOUS if is_rough else NOTICEABLE):
        if integration.run.case["mesh.stabilisation"] == "auto" and not level.stabilised:
            return replace(level, stabilised=True)
        if progress.preliminary and excess > RUINOUS and (finer := finer_level(integration)):
            return finer
    if integration.steps % _STEPS_BETWEEN_FITS or not (fit := _fit(integration)):
        return None
    leaks = abs(integration.flow.leak) > _LEAK and progress.rows > integration.begun + _PATIENCE
    return (finer_level(integration) if leaks else None) or fit.better(level, integration.flow)


def finer_level(integration: Integration, least: float = 0) -> Discretisation | None:
    """A rung up, or so many node spacings, below which the mesh will then not go."""
    level, fit = integration.model.level, _fit(integration)
    if not (fit := fit and fit.finer(level, integration.flow, least)):
        return None
    integration.note(least=fit.least, lidded=fit.is_lidded)
    return replace(fit.level(integration.flow), stabilised=level.stabilised)


def moved(integration: Integration, level: Discretisation) -> Termination:
    """The steps start afresh. So does an open-ended march's verdict, if the mesh is another."""
    saved = integration.checkpoint()
    progress = replace(saved.progress, times=[integration.time], order=1, step=None, stepper=None)
    progress.notes.update(outran=progress.preliminary, moving_to=asdict(level))
    if progress.overshoot < 2 * NOTICEABLE:  # caught as it began, and cut back before it is used
        progress = replace(progress, overshoot=0.0)
    if level != replace(integration.model.level, stabilised=level.stabilised):
        progress.notes["moves"] = progress.notes.get("moves", 0) + bool(progress.snapshots)
        if math.isinf(integration.end):
            progress = replace(progress, first_row=progress.rows, overshoot=0.0)
    saved = Checkpoint(saved.states[:1], progress)
    integration.run.save(integration.model.comm, saved)
    return Termination(Reason.MOVED, saved)
