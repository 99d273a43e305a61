"""What an inversion settles before its first iteration: its unknowns, mesh and first state."""

from dataclasses import dataclass, replace

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import Case
from fem_convect.case.case import overridden
from fem_convect.errors import CaseError
from fem_convect.final_states.search import background_of, settled_in
from fem_convect.inversion.observed_result import observed_level
from fem_convect.inversion.unknowns import Unknowns
from fem_convect.mesh.geometry import Discretisation
from fem_convect.mesh.shapes import geometry_of
from fem_convect.model.state import State
from fem_convect.runs.mesh_sequence import RATIO, MeshSequence
from fem_convect.runs.run import Run
from fem_convect.runs.stages import Stage
from fem_convect.simulation.mesh_choice import first_level
from fem_convect.simulation.origin import Origin, continued


@dataclass(frozen=True)
class Preparation:
    """The inversion `case`, and the `run` of its model at the first guess."""

    case: Case
    run: Run
    unknowns: Unknowns
    level: Discretisation
    #: The background of the initial condition, or a steady state at the unknowns `settled_at`.
    state: State | None
    settled_at: Floats
    origin: Origin

    def refitted(self, case: Case) -> Discretisation:
        """Return the mesh with the thin cells that other settings need, as at a viscosity jump."""
        level = self.level
        if self.unknowns.has_field or not level.resolution:
            return level
        other = geometry_of(case).level(level.resolution, level.degree)
        return replace(level, seams=other.seams, ramps=other.ramps)


def prepared(run: Run) -> Preparation:
    """Return the preparation of an inversion. The whole team calls this, between tasks."""
    case, unknowns, origin = run.case, Unknowns(run.case), Origin()
    forward, observed, state, settled = (
        run.with_case(unknowns.case),
        observed_level(case),
        None,
        None,
    )
    if case["study.each"] == "steady":
        run.say("Finding the steady state of the first guess")
        first = unknowns.case
        if observed and observed.resolution and MeshSequence(forward).is_auto:
            first = overridden(first, "the inversion", {"mesh.resolution": observed.resolution})
        found = settled_in(Stage.of(run, "first-guess", "", first))
        if (regime := found.summary["regime"]) not in ("steady", "travelling"):
            raise CaseError(
                f"the model is {regime} at the first guess, so it has no steady state to fit. Give "
                "another first guess, or study.end_time."
            )
        state, settled = found.state, found.state.level
    elif start := background_of(forward):
        state, origin = start.state, start.origin
        unknowns.case = continued(unknowns.case, origin)
        forward = run.with_case(unknowns.case)
    level = _level(forward, observed, settled)
    return Preparation(case, forward, unknowns, level, state, np.zeros(len(unknowns.each)), origin)


def _level(
    run: Run, observed: Discretisation | None, settled: Discretisation | None
) -> Discretisation:
    """Return the one mesh of the inversion: the user's, or else as fine as the observed result's,
    or else one that suits the first guess."""
    sequence = MeshSequence(run)
    if fixed := sequence.fixed:
        is_alike = observed and observed.cells == fixed.cells and run.case["study.end_time"]
        return replace(fixed, stabilised=observed.stabilised) if observed and is_alike else fixed
    if observed and observed.resolution:
        level = sequence.level(observed.resolution, observed.degree)
        if run.case["study.end_time"]:
            return replace(level, stabilised=observed.stabilised, grading=observed.grading)
        return level
    if run.case["study.end_time"]:
        return first_level(run)
    return settled or sequence.level(RATIO * sequence.for_searches()[0].cells[-1])
