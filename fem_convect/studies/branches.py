"""The bifurcation diagram: steady branches from both ends of a range, and a periodic one."""

import math

from fem_convect.cycling.diagram import with_cycles
from fem_convect.diagnostics.numbers import unlike
from fem_convect.errors import SolveError
from fem_convect.following.critical import Bifurcation, Locator
from fem_convect.following.survey import Survey, surveys
from fem_convect.following.tracing import Stretch, Tracer
from fem_convect.model.state import State
from fem_convect.runs.run import Run, Summary
from fem_convect.solvers.continuation import Parameter

_LONGEST_STEP = 0.04


def study(run: Run) -> Summary:
    """The branches study."""
    tracer, ends, is_confirmed = Tracer(run), run.case["study.range"], True
    rows: list[Summary] = []
    bifurcations: list[Summary] = []
    located: list[tuple[Stretch, Bifurcation]] = []
    for number, (first, last) in enumerate((ends, ends[::-1]), start=1):
        if rows and _is_reached(run, tracer, rows[-1], first):
            break
        if not (start := tracer.start(first)):
            run.warn(f"The start does not become steady at {tracer.key} = {first:g}.")
            continue
        stretch = Stretch(Parameter(first, last), _LONGEST_STEP, whole=True)
        (trace, doubt), found = _mapped(tracer, start, stretch, len(bifurcations))
        if trace.problem:
            run.warn(f"Branch {number} is incomplete: {trace.problem}.")
        if doubt:
            run.warn(f"Where branch {number} is stable is not confirmed: {doubt}.")
        is_confirmed = is_confirmed and not doubt
        rows += [{"branch": number, **row} for row in trace.rows]
        bifurcations += [{**each.summary, "branch": number} for each in found]
        located += [(stretch, each) for each in found]
    if not rows and run.case["study.cycle_from"] is None:
        raise SolveError(
            "no steady state was found at either end of study.range. " + " ".join(run.warnings)
        )
    summary = {"parameter": tracer.key, "bifurcations": bifurcations, "confirmed": is_confirmed}
    if rows:
        run.tabulate("branches.csv", rows)
    return with_cycles(tracer, summary, rows, located)


def _mapped(
    tracer: Tracer, start: State, stretch: Stretch, modes: int
) -> tuple[Survey, list[Bifurcation]]:
    """The coarsest trace whose changes of stability all hold on finer meshes, or the finest."""
    for trace, doubt in surveys(tracer, start, stretch):
        found: list[Bifurcation] = []
        warnings, lost = [], ""
        for number, crossing in enumerate(trace.crossings):
            near = stretch.parameter.value((crossing.s + crossing.s_ahead) / 2)
            point = f"{crossing.kind} point near {near:.5g} on {trace.level}"
            try:
                mode = f"mode-{modes + len(found) + 1}"
                found.append(each := Locator(tracer, trace, number, mode).bifurcation())
            except SolveError as error:
                warnings.append(f"The {point} is left out, because {error}.")
                lost = lost if crossing.index else f"its {point} is left out"
                continue
            point = f"{each.crossing.kind} point at {each.value:.5g}"
            if each.error is None:
                warnings.append(f"Only {trace.level} has the {point}: it may not be real.")
            elif not each.is_resolved:
                size = f"the last two meshes differ by {each.error:.1e}"
                warnings.append(f"Under-resolved: {size} in the {point}.")
        survey = Survey(trace, doubt or lost)
        if not lost:
            break
    for text in warnings:
        tracer.run.warn(text)
    return survey, found


def _is_reached(run: Run, tracer: Tracer, row: Summary, value: float) -> bool:
    """Whether the first branch ended on the state that a second would start on."""
    if not math.isclose(row[tracer.key], value, rel_tol=1e-9, abs_tol=1e-12):
        return False
    if run.case["study.state"] != "settled":
        return bool(run.case["study.state"] == "conductive")
    found = tracer.settled(value)
    return bool(row["stable"] and found and not unlike(found.summary["diagnostics"], row, 0.02))
