"""A periodic state by Newton's method, stable or not, with its Floquet multipliers."""

from dataclasses import replace

from fem_convect.case.case import single
from fem_convect.continuation.cycles.branch import CycleTracer, End, from_hopf, from_site
from fem_convect.continuation.cycles.converged_cycle import refined
from fem_convect.continuation.cycles.first_cycle import from_march
from fem_convect.continuation.cycles.stored_cycle import Site
from fem_convect.continuation.steady.branch import Stretch, Tracer
from fem_convect.continuation.steady.crossings import Crossing
from fem_convect.errors import SolveError
from fem_convect.mesh.geometry import Discretisation
from fem_convect.model.state import State
from fem_convect.runs.run import Run, Summary

_LONGEST_STEP = 0.06


def study(run: Run) -> Summary:
    """Find the cycle on a coarse mesh, and then measure it on fine ones."""
    if run.case["study.range"]:
        return refined(run, _along_the_range(CycleTracer(Tracer(run))))
    return refined(run, from_march(run, single(run.case, {})))


def _along_the_range(cycles: CycleTracer) -> Site:
    """The first cycle at the case's own value, on the branch that the first end leads to."""
    tracer, run, first = cycles.tracer, cycles.run, cycles.parameter.first
    level, own = (
        tracer.mesh_sequence.fixed or tracer.mesh_sequence.marching()[0],
        run.case[tracer.key],
    )
    if start := tracer.start(first):
        hopf = _first_hopf_point(cycles, level, start)
        beginning, needed = from_hopf(hopf), hopf.state
        origin = f"the Hopf point near {cycles.parameter.value((hopf.s + hopf.s_ahead) / 2):.5g}"
    else:
        site = from_march(run, tracer.case_at(first))
        if own == first:
            return site
        beginning, needed, origin = from_site(site), site.states[0], f"{tracer.key} = {first:g}"
        level = tracer.mesh_sequence.fixed or needed.level
    run.say(f"Following the cycles from {origin}")
    trace = cycles.trace("sought", level, beginning, needed, cycles.place(own))
    if trace.end != End.TARGET or not trace.last:
        raise SolveError(
            f"the branch of cycles from {origin} {trace.end} before it reaches "
            f"{tracer.key} = {own:g}" + f": {trace.problem}" * bool(trace.problem)
        )
    return replace(trace.last, s=0.0)


def _first_hopf_point(cycles: CycleTracer, level: Discretisation, start: State) -> Crossing:
    steady = cycles.tracer.trace(level, start, Stretch(cycles.parameter, _LONGEST_STEP, False))
    if steady.crossings and steady.crossings[0].kind == "hopf":
        return steady.crossings[0]
    met = f"it meets a {steady.crossings[0].kind} point" if steady.crossings else steady.problem
    raise SolveError(
        f"on {level} the steady state has no Hopf point in study.range: "
        f"{met or 'its stability does not change'}"
    )
