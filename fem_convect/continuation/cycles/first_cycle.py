"""Where a cycle is first found: by a march, at a Hopf point, or where another cycle sheds it."""

import contextlib
import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import Case
from fem_convect.continuation.cycles.hopf import swing_at
from fem_convect.continuation.cycles.stored_cycle import Site
from fem_convect.continuation.steady.bifurcations import failure_on
from fem_convect.continuation.steady.crossings import Crossing
from fem_convect.diagnostics import regime
from fem_convect.errors import SolveError
from fem_convect.final_states.search import background_of
from fem_convect.model.model import Model
from fem_convect.runs.mesh_sequence import MeshSequence
from fem_convect.runs.run import Run
from fem_convect.runs.stages import Stage, noted
from fem_convect.simulation import nearby_cycle
from fem_convect.simulation.integration import QUICK_SEARCH
from fem_convect.simulation.integrator import Integrator, at_time_0
from fem_convect.simulation.mesh_choice import first_level
from fem_convect.simulation.termination import Reason, Termination
from fem_convect.solvers.continuation import Branch
from fem_convect.solvers.orbits.arcs import Arc, Point
from fem_convect.solvers.orbits.collocation import Tangent
from fem_convect.solvers.orbits.orbit import FEWEST_STEPS, TABLE, Orbit

# The meshes on which a march may look for a cycle.
_SEARCHES = 2
# The swings of an irregular flow in which it is to pass near a cycle, and the guesses to try.
_SWINGS, _GUESSES = 16, 3
# Over the swing: rounds that differ by less may be one cycle.
_NEARLY_ALIKE = 0.1


def from_march(run: Run, case: Case) -> Site:
    """The cycle that a case's start leads to, or one that its irregular flow passes near."""
    mesh_sequence, failure = MeshSequence(run), ""
    levels = (
        mesh_sequence.marching()[:_SEARCHES] if case["study.coarse_start"] else [first_level(run)]
    )
    value = run.case["study.range"] and case[run.case["study.parameter"]]
    for level in levels:
        stage = Stage.of(run, "march", repr((level, value)), case)
        kept = stage.kept()
        if kept and "site" in kept.progress.notes:
            return Site.from_notes(kept.progress.notes["site"], iter(kept.states))
        run.say(f"Marching on {level}, in search of a cycle")
        try:
            integrator = Integrator(
                stage, None, functools.cache(functools.partial(background_of, stage))
            )
            start = kept or at_time_0(QUICK_SEARCH, sought=True)
            site = _closed(stage, integrator.go_on(kept.states[0].level if kept else level, start))
        except SolveError as error:
            run.say(f"  {(failure := failure_on(level, error))}")
            continue
        stage.keep(noted(site.states, site=site.as_notes()))
        return site
    raise SolveError(f"no cycle was found: {failure}")


def _closed(stage: Stage, termination: Termination) -> Site:
    found, state = termination.regime, termination.checkpoint.states[0]
    if termination.reason not in (Reason.PERIODIC, Reason.IRREGULAR) or not found:
        raise SolveError(f"the start leads to a flow that is {termination.reason}")

    def swing() -> float:
        series = stage.series.columns(termination.checkpoint.progress.first_row)
        when = regime.peaks(series["time"], series["rms_velocity"])[0]
        return float(np.diff(when[-_SWINGS:]).mean())

    length = found.period or stage.team.first(swing)

    def guesses(model: Model, w: Floats, repeats: bool) -> Iterator[Orbit]:
        """A quick march may find that a flow repeats before it has settled."""
        if repeats:
            with contextlib.suppress(SolveError):
                yield nearby_cycle.one_round(stage, model, w, length)
        yield from nearby_cycle.returns(stage, model, w, length, _SWINGS)

    def task(model: Model) -> Site:
        w, arc, failure = (
            model.layout.vector(state),
            nearby_cycle.arc_of(stage, model),
            "never returns",
        )
        for guess in itertools.islice(guesses(model, w, bool(found.period)), _GUESSES):
            try:
                return Site.of(model, _one_round(arc, arc.corrected(guess, 0.0, None)[0]))
            except SolveError as error:
                failure = f"gives no guess that will do: {error}"
        raise SolveError(f"the {termination.reason} flow {failure}")

    return stage.on(termination.level, task, state)


def _one_round(arc: Arc, orbit: Orbit) -> Orbit:
    """Unlike steps can set two rounds of one cycle apart. One that truly doubled is unstable."""
    model = arc.problem.model
    if (single := orbit.shortest(model, _NEARLY_ALIKE)) is not orbit:
        with contextlib.suppress(SolveError):
            point = arc.solved(single)
            if point.multipliers and not point.multipliers.unstable:
                return point.orbit
    return orbit.shortest(model, nearby_cycle.ALIKE)


def at_hopf(branch: Branch, arc: Arc, hopf: Crossing) -> Point:
    """A Hopf point as a cycle with no swing, heading along its mode."""
    found, swing = swing_at(branch, hopf)
    lengths = np.full(FEWEST_STEPS, 2 * math.pi / found.frequency / FEWEST_STEPS)
    angles = 2 * math.pi / FEWEST_STEPS * (np.arange(FEWEST_STEPS)[:, None] + TABLE.sum(axis=1))
    change = (np.exp(1j * angles)[..., None] * swing.mode).real
    still = Orbit(lengths, branch.model.layout.vector(found.state) + 0 * change)
    return _born(arc, still, found.s, change)


def shed_by(arc: Arc, point: Point, mode: Floats, is_doubling: bool) -> Point:
    """The cycle at which the mode of a multiplier of 1 or −1 starts another branch."""
    if is_doubling:
        return _born(arc, point.orbit.twice(), point.s, np.concatenate([mode, -mode]))
    return _born(arc, point.orbit, point.s, mode)


def _born(arc: Arc, orbit: Orbit, s: float, change: Floats) -> Point:
    tangent = Tangent(change)
    return Point(orbit, s, tangent.times(1 / arc.size(orbit, tangent)), None, 0.0)
