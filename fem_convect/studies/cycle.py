"""A periodic state by Newton's method, stable or not, with its Floquet multipliers."""

from dataclasses import replace

from fem_convect.case.case import single
from fem_convect.cycling.refining import refined
from fem_convect.cycling.sites import Site
from fem_convect.cycling.starts import from_march
from fem_convect.cycling.tracing import CycleTracer, End, from_hopf
from fem_convect.errors import SolveError
from fem_convect.following.tracing import Stretch, Tracer
from fem_convect.runs.run import Run, Summary

_LONGEST_STEP = 0.06


def study(run: Run) -> Summary:
    """Find the cycle on a coarse mesh, and then measure it on fine ones."""
    tracer = Tracer(run)
    if run.case["study.range"]:
        return refined(run, _from_hopf_point(tracer))
    return refined(run, from_march(run, single(run.case, {})))


def _from_hopf_point(tracer: Tracer) -> Site:
    """The first cycle at the case's own value, on the branch from where stability changes."""
    run, key, cycles = tracer.run, tracer.key, CycleTracer(tracer)
    first, level = cycles.parameter.first, tracer.ladder.fixed or tracer.ladder.marching()[0]
    if not (start := tracer.start(first)):
        raise SolveError(f"the start does not become steady at {key} = {first:g}")
    steady = tracer.trace(level, start, Stretch(cycles.parameter, _LONGEST_STEP, whole=False))
    if not steady.crossings or steady.crossings[0].kind != "hopf":
        met = f"it meets a {steady.crossings[0].kind} point" if steady.crossings else steady.problem
        raise SolveError(
            f"on {level} the steady state has no Hopf point in study.range: "
            f"{met or 'its stability does not change'}"
        )
    crossing = steady.crossings[0]
    near = cycles.parameter.value((crossing.s + crossing.s_ahead) / 2)
    run.say(f"Following the cycles from the Hopf point near {near:.5g}")
    target = cycles.place(run.case[key])
    trace = cycles.trace("hopf", level, from_hopf(crossing), crossing.state, target)
    if trace.end != End.TARGET or not trace.last:
        raise SolveError(
            f"the branch of cycles from the Hopf point near {near:.5g} {trace.end} before "
            f"it reaches {key} = {run.case[key]:g}" + f": {trace.problem}" * bool(trace.problem)
        )
    return replace(trace.last, s=0.0)
