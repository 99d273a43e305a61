"""When a march turns to SUPG, or moves to another mesh."""

import math
from dataclasses import asdict, replace

from mpi4py import MPI

from fem_convect.mesh.geometry import Level
from fem_convect.output.checkpoint import Checkpoint
from fem_convect.simulation.integration import Course
from fem_convect.simulation.mesh_choice import Fit
from fem_convect.simulation.termination import Ending, Reason

#: Overshoots of temperature, as parts of its range: worth a warning, and beyond trusting.
NOTICEABLE, RUINOUS = 2e-3, 0.1
# A mesh is too coarse if this part of the heat flow leaks, after so many steps on it.
_LEAK, _PATIENCE = 0.04, 300
_STEPS_BETWEEN_FITS = 10


def _fit(course: Course) -> Fit | None:
    least, is_lidded = course.notes.get("least"), course.notes.get("lidded", False)
    return Fit(course.run, least, course.progress.preliminary, is_lidded) if least else None


def better_level(course: Course) -> Level | None:
    """After a step: SUPG, once temperature overshoots, or a mesh that suits the flow better."""
    model, level, progress = course.model, course.model.level, course.progress
    if course.filter:
        excess = model.comm.allreduce(course.filter.cut, MPI.MAX)
    else:
        excess = course.bounds.overshoot(course.w)
    if excess > progress.overshoot:
        course.progress = replace(progress, overshoot=excess)
        course.note(cut=bool(course.filter))
    if course.time >= course.end:
        return None
    is_rough = progress.preliminary and not course.notes.get("chaos")
    if excess > (RUINOUS if is_rough else NOTICEABLE):
        if course.run.case["mesh.stabilisation"] == "auto" and not level.stabilised:
            return replace(level, stabilised=True)
        if progress.preliminary and excess > RUINOUS and (finer := finer_level(course)):
            return finer
    if course.steps % _STEPS_BETWEEN_FITS or not (fit := _fit(course)):
        return None
    leaks = abs(course.flow.leak) > _LEAK and progress.rows > course.begun + _PATIENCE
    return (finer_level(course) if leaks else None) or fit.better(level, course.flow)


def finer_level(course: Course, least: float = 0) -> Level | None:
    """A rung up, or so many node spacings, below which the mesh will then not go."""
    level, fit = course.model.level, _fit(course)
    if not (fit := fit and fit.finer(level, course.flow, least)):
        return None
    course.note(least=fit.least, lidded=fit.is_lidded)
    return replace(fit.level(course.flow), stabilised=level.stabilised)


def moved(course: Course, level: Level) -> Ending:
    """The steps start afresh. So does an open-ended march's verdict, if the mesh is another."""
    saved = course.checkpoint()
    progress = replace(saved.progress, times=[course.time], order=1, step=None, stepper=None)
    progress.notes.update(outran=progress.preliminary, moving_to=asdict(level))
    if progress.overshoot < 2 * NOTICEABLE:  # caught as it began, and cut back before it is used
        progress = replace(progress, overshoot=0.0)
    if level != replace(course.model.level, stabilised=level.stabilised):
        progress.notes["moves"] = progress.notes.get("moves", 0) + bool(progress.snapshots)
        if math.isinf(course.end):
            progress = replace(progress, first_row=progress.rows, overshoot=0.0)
    saved = Checkpoint(saved.states[:1], progress)
    course.run.save(course.model.comm, saved)
    return Ending(Reason.MOVED, saved)
