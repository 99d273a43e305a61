"""The bifurcation diagram: steady branches from both ends of a range, and a periodic one."""

import math

from fem_convect.case.references import numbers_of
from fem_convect.diagnostics.numbers import unlike
from fem_convect.errors import SolveError
from fem_convect.following.critical import Bifurcation, Locator
from fem_convect.following.survey import Survey, surveys
from fem_convect.following.tracing import Stretch, Tracer
from fem_convect.model.state import State
from fem_convect.runs.run import Outcome, Run, Summary
from fem_convect.settling.settle import settled_in
from fem_convect.solvers.continuation import Parameter

_LONGEST_STEP = 0.04
_BISECTIONS = 2


def study(run: Run) -> Summary:
    """The branches study."""
    tracer, ends, is_confirmed = Tracer(run), run.case["study.range"], True
    rows: list[Summary] = []
    bifurcations: list[Summary] = []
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
    if not rows:
        raise SolveError(
            "no steady state was found at either end of study.range. " + " ".join(run.warnings)
        )
    summary = {"parameter": tracer.key, "bifurcations": bifurcations, "confirmed": is_confirmed}
    run.tabulate("branches.csv", rows)
    if run.case["study.cycle_from"] is not None:
        summary |= _periodic_branch(run, tracer, rows, bifurcations)
    return summary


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


def _periodic_branch(
    run: Run, tracer: Tracer, steady: list[Summary], crossings: list[Summary]
) -> Summary:
    """Step the periodic state each way, from its neighbour, and bisect where it is lost."""
    low, high = sorted(run.case["study.range"])
    stride, cycles = run.case["study.cycle_step"] or (high - low) / 20, {}
    mesh = {"mesh.resolution": tracer.level.resolution} if tracer.level.resolution else {}

    def settle(value: float, before: Outcome | None) -> Outcome | None:
        case = tracer.case_at(value).with_settings(mesh | {"study.coarse_start": before is None})
        outcome = settled_in(tracer.stage("cycle", value, case), before.state if before else None)
        run.say(f"  {tracer.key} = {value:.6g}: {outcome.summary['regime']}")
        if outcome.summary["regime"] != "periodic":
            return None
        if not outcome.summary["confirmed"]:
            run.warn(f"The stability of the cycle at {tracer.key} = {value:g} is not confirmed.")
        cycles[value] = {tracer.key: value, **numbers_of(outcome.summary)}
        return outcome

    origin = run.case["study.cycle_from"]
    run.say(f"Following the periodic state from {tracer.key} = {origin:g}")
    if not (first := settle(origin, None)):
        run.warn(f"The start does not become periodic at study.cycle_from = {origin:g}.")
        return {}
    edges = []
    for end in (low, high):
        held, outcome, lost, bisections = origin, first, None, 0
        while held != end and bisections < _BISECTIONS:
            if lost is None:
                value = round(min(high, max(low, held + math.copysign(stride, end - origin))), 12)
            else:
                value, bisections = round((held + lost) / 2, 12), bisections + 1
            if found := settle(value, outcome):
                held, outcome = value, found
            else:
                lost = value
        edges.append((held, lost))
    run.tabulate("cycles.csv", [cycles[value] for value in sorted(cycles)])
    (start, below), (stop, above) = edges
    overlaps = (
        [max(a, start), min(b, stop)] for a, b in _stable_ranges(tracer.key, steady, crossings)
    )
    return {
        "periodic_range": [start, stop],
        "periodic_lost_at": [below, above],
        "coexistence": [overlap for overlap in overlaps if overlap[0] < overlap[1]],
    }


def _stable_ranges(
    key: str, rows: list[Summary], crossings: list[Summary]
) -> list[tuple[float, float]]:
    """Each stretch of stable points, drawn out to the bifurcations that end it."""
    ranges: list[list[float]] = []
    for before, row in zip([None, *rows], rows, strict=False):
        joined = before is not None and before["branch"] == row["branch"]
        if row["stable"] and not (joined and before and before["stable"]):
            ranges.append([])
        if row["stable"]:
            ranges[-1].append(row[key])
        if joined and before and before["stable"] != row["stable"]:
            ends = [
                c["value"]
                for c in crossings
                if c["branch"] == row["branch"] and not c["unstable_modes"]
            ]
            middle = (before[key] + row[key]) / 2
            ranges[-1] += sorted(ends, key=lambda value: abs(value - middle))[:1]
    return [(min(values), max(values)) for values in ranges]
