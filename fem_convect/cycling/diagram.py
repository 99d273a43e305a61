"""The periodic branches of a bifurcation diagram."""

import math

from fem_convect.case.references import numbers_of
from fem_convect.following.critical import Bifurcation
from fem_convect.following.tracing import Stretch, Tracer
from fem_convect.runs.run import Outcome, Summary
from fem_convect.settling.settle import settled_in

_BISECTIONS = 2


def with_cycles(
    tracer: Tracer, summary: Summary, rows: list[Summary], found: list[tuple[Stretch, Bifurcation]]
) -> Summary:
    """The summary of the steady branches, and what cycles add to it.

    `found` holds each of its bifurcations, in their order, with the stretch that it lies on.
    """
    if tracer.run.case["study.cycle_from"] is None:
        return summary
    return summary | _periodic_branch(tracer, rows, summary["bifurcations"])


def _periodic_branch(tracer: Tracer, steady: list[Summary], crossings: list[Summary]) -> Summary:
    """Step the periodic state each way, from its neighbour, and bisect where it is lost."""
    run = tracer.run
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
