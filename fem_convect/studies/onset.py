"""The first value of a parameter at which a steady state's stability changes."""

import itertools
import math

from fem_convect.continuation.cycles.hopf import criticality
from fem_convect.continuation.steady.bifurcations import Bifurcation, Locator
from fem_convect.continuation.steady.branch import Stretch, Tracer
from fem_convect.continuation.steady.mesh_check import Survey, surveys
from fem_convect.errors import SolveError
from fem_convect.model.state import State
from fem_convect.runs.run import Run, Summary
from fem_convect.solvers.continuation import Parameter

_LONGEST_STEP = 0.06
# With no range, the search goes this far by factors from the case's own value.
_FACTOR = 1e6


def study(run: Run) -> Summary:
    """The onset study."""
    tracer, failure = Tracer(run), ""
    first, last = run.case["study.range"] or (run.case[tracer.key], None)
    if not (start := tracer.start(first)):
        raise SolveError(f"the start does not become steady at {tracer.key} = {first:g}")
    if last is None:
        stretch = _toward_onset(tracer, start, first)
    else:
        stretch = Stretch(Parameter(first, last), _LONGEST_STEP, whole=False)
    for survey in surveys(tracer, start, stretch):
        if not survey.trace.crossings:
            raise SolveError(_why_none(tracer.key, survey))
        try:
            return _summary(
                tracer, survey, Locator(tracer, survey.trace, 0, "mode-1").bifurcation()
            )
        except SolveError as error:
            near = survey.trace.rows[-1][tracer.key]
            failure = f"stability changes near {near:.5g} on {survey.trace.level}, but {error}"
            run.say(f"  {failure}")
    raise SolveError(f"no onset was found: {failure}")


def _toward_onset(tracer: Tracer, start: State, first: float) -> Stretch:
    """The way in which the growth rate heads for zero."""
    probe = Stretch(Parameter(first, first * 1.02), 4.0, whole=False)
    rates = [row["growth_rate"] for row in tracer.trace(tracer.level, start, probe).rows]
    upward = len(rates) > 1 and rates[0] * (rates[-1] - rates[0]) < 0
    last = first * (_FACTOR if upward else 1 / _FACTOR)
    return Stretch(Parameter(first, last), 0.2 / math.log(_FACTOR), whole=False)


def _why_none(key: str, survey: Survey) -> str:
    trace, parameter = survey.trace, survey.trace.stretch.parameter
    if trace.problem:
        return f"no onset was found, because {trace.problem}"
    verdict = "stable" if trace.rows[0]["stable"] else "unstable"
    text = f"the state is {verdict} for all {key} from {parameter.first:g} to {parameter.last:g}"
    if survey.doubt:
        return f"on {trace.level} {text}. That is not confirmed: {survey.doubt}."
    return f"{text}, on {trace.level} and on the mesh beside it. Change study.range."


def _summary(tracer: Tracer, survey: Survey, found: Bifurcation) -> Summary:
    run, key, reported = tracer.run, tracer.key, found.summary
    birth = {}
    if found.crossing.frequency:
        birth["criticality"] = criticality(tracer, survey.trace.stretch, found)
    doubt = survey.doubt
    if found.error is None:
        doubt = f"only {survey.trace.level} has it, so it may be no more than that mesh's"
    elif not found.is_resolved:
        run.warn(f"Under-resolved: the onset may be out by {found.error:.1e}.")
    if doubt:
        run.warn(f"That this is the first onset is not confirmed: {doubt}.")
    # The table ends on the finest mesh, so it drops the coarse rows that reach as far.
    edge, backward = found.rows[0][key], reversed(survey.trace.rows[:-1])
    rows = itertools.dropwhile(lambda row: (row[key] - edge) * (found.value - edge) >= 0, backward)
    run.tabulate("onset.csv", [*list(rows)[::-1], *found.rows])
    return {
        "parameter": key,
        "critical_value": found.value,
        "errors": {} if found.error is None else {"critical_value": found.error},
        "confirmed": not doubt,
        **{name: reported[name] for name in ("kind", "frequency", "resolution", "mode")},
        **birth,
        "diagnostics": reported["diagnostics"],
    }
