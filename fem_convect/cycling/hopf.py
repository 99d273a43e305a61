"""Whether the cycles of a Hopf point are born where its mode grows, or where it dies."""

import contextlib
import math

import numpy as np

from fem_convect.cycling.starts import at_hopf
from fem_convect.errors import SolveError
from fem_convect.following.critical import Bifurcation
from fem_convect.following.tracing import Stretch, Tracer
from fem_convect.marching.closing import arc_of, room
from fem_convect.model.geometry import Level
from fem_convect.model.model import Model
from fem_convect.runs.stages import noted
from fem_convect.solvers.orbits.collocation import moved
from fem_convect.solvers.orbits.orbit import FEWEST_STEPS

# The swings at which it is judged. The lesser is for cycles that are soon far from sines.
_SWINGS = (1e-3, 2e-4)
# Over the swing: the error that Newton's method may leave.
_TRUE = 1e-5
# The most on which it is judged, from the coarsest up.
_MESHES = 3


def criticality(tracer: Tracer, stretch: Stretch, hopf: Bifurcation) -> str | None:
    """Supercritical or subcritical, as two meshes in a row have it. Otherwise it warns."""
    ladder, found, why = tracer.ladder, [""], "there is no second mesh"
    levels = ladder.marching()[:_MESHES]
    for level in [*levels, *ladder.beside(levels[-1])][:_MESHES]:
        try:
            found.append(_on(tracer, stretch, hopf, level))
        except SolveError as error:
            why = str(error)
            continue
        if found[-1] == found[-2]:
            return found[-1]
        why = "the meshes differ on it" if found[-2] else why
    tracer.run.warn(
        f"Whether the Hopf point at {hopf.value:.5g} is subcritical is not known: {why}."
    )
    return None


def _on(tracer: Tracer, stretch: Stretch, hopf: Bifurcation, level: Level) -> str:
    """The way that the parameter moves as a faint cycle grows, against that of the growth rate."""
    run, stage = tracer.run, tracer.stage("hopf", (hopf.mode, level))
    if kept := stage.kept():
        return str(kept.progress.notes["kind"])
    if room(run, level) < FEWEST_STEPS:
        raise SolveError(f"on {level} a cycle needs too much memory")

    def task(model: Model) -> str:
        branch = tracer.branch(model, stretch)
        arc = arc_of(run, model, branch.tune)
        born, crossing = at_hopf(branch, arc, hopf.crossing)
        for swing in _SWINGS:
            with contextlib.suppress(SolveError):
                guess = moved(born.orbit, born.tangent.times(swing))
                orbit, s = arc.problem.corrected(guess, born.s, born.tangent, tolerance=_TRUE)
                larger = moved(orbit, born.tangent.times(swing))
                bend = arc.problem.corrected(larger, s, born.tangent, tolerance=_TRUE)[1] - s
                if not math.isclose(2 * math.pi / orbit.period, crossing.frequency, rel_tol=0.25):
                    break
                growing = crossing.slope * (crossing.s_ahead - crossing.s)
                kind = "supercritical" if np.sign(bend) == np.sign(growing) else "subcritical"
                stage.save(model.comm, noted([model.layout.state(orbit.states[0])], kind=kind))
                return kind
        raise SolveError(f"on {level} its first cycles were not found")

    return run.on(level, task, hopf.crossing.state)
