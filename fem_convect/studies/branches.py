"""The bifurcation diagram: steady branches from both ends of a range, and a periodic one."""

import math

from fem_convect.continuation.cycles.diagram import with_cycles
from fem_convect.continuation.steady.branch import Stretch, Tracer
from fem_convect.continuation.steady.diagram import Tree
from fem_convect.diagnostics.numbers import unlike
from fem_convect.runs.run import Run, Summary
from fem_convect.solvers.continuation import Parameter

_LONGEST_STEP = 0.04


def study(run: Run) -> Summary:
    """The branches study."""
    tracer, ends = Tracer(run), run.case["study.range"]
    tree = Tree(tracer)
    for first, last in (ends, ends[::-1]):
        if any(_is_reached(tracer, each.rows[-1], first) for each in tree.traces if each.rows):
            break
        stretch = Stretch(Parameter(first, last), _LONGEST_STEP, whole=True)
        if start := tracer.start(first):
            tree.follow(start, stretch)
        else:
            run.warn(f"The start does not become steady at {tracer.key} = {first:g}.")
            tree.skip(stretch)
        if run.case["study.switch"]:
            tree.switch()
    summary: Summary = {"parameter": tracer.key, "bifurcations": tree.bifurcations}
    summary["confirmed"] = tree.is_confirmed
    if run.case["study.switch"]:
        summary["shed_branches"] = tree.shed
    if rows := tree.rows:
        run.tabulate("branches.csv", rows)
    return with_cycles(tracer, summary, rows, tree.located)


def _is_reached(tracer: Tracer, row: Summary, value: float) -> bool:
    """Whether a branch ended on the state that another would start on."""
    state = tracer.run.case["study.state"]
    if not math.isclose(row[tracer.key], value, rel_tol=1e-9, abs_tol=1e-12):
        return False
    if state != "settled":
        return bool(state == "conductive")
    found = tracer.settled(value)
    return bool(row["stable"] and found and not unlike(found.summary["diagnostics"], row, 0.02))
