"""The bifurcation diagram: steady branches from both ends of a range, and their cycles."""

import math

from fem_convect.continuation.cycles.diagram import with_cycles
from fem_convect.continuation.parameter import Parameter
from fem_convect.continuation.steady.branch import Interval, SteadyContinuation
from fem_convect.continuation.steady.diagram import SteadyDiagram
from fem_convect.diagnostics.state_diagnostics import STILL, unlike
from fem_convect.runs.run import Run, Summary

# The longest step along a branch, in the norm of continuation.
_LONGEST_STEP = 0.04
# The relative difference up to which a rough steady state is the end of a branch.
_SAME_STATE = 0.02


def study(run: Run) -> Summary:
    """Follow a steady branch from each end of the range, their side branches, and the cycles."""
    steady, ends = SteadyContinuation(run), run.case["study.range"]
    diagram = SteadyDiagram(steady)
    for first, last in (ends, ends[::-1]):
        if any(_is_reached(steady, each.rows[-1], first) for each in diagram.branches if each.rows):
            break
        interval = Interval(Parameter(first, last), _LONGEST_STEP, whole=True)
        if start := steady.start(first):
            diagram.follow(start, interval)
        else:
            run.warn(f"The flow does not become steady at {steady.key} = {first:g}.")
            diagram.skip(interval)
        if run.case["study.switch"]:
            diagram.switch()
    summary: Summary = {"parameter": steady.key, "bifurcations": diagram.bifurcations}
    summary["confirmed"] = diagram.is_confirmed
    if run.case["study.switch"]:
        summary["shed_branches"] = diagram.shed
    if rows := diagram.rows:
        run.tabulate("branches.csv", rows)
    return with_cycles(steady, summary, rows, diagram.located)


def _is_reached(steady: SteadyContinuation, row: Summary, value: float) -> bool:
    """Whether a branch ended on the state that another would start on."""
    state = steady.run.case["study.state"]
    if not math.isclose(row[steady.key], value, rel_tol=1e-9, abs_tol=1e-12):
        return False
    if state == "initial":
        return False
    if state == "conductive":
        # A branch that flows may have left that state at an imperfect bifurcation.
        other = None if row["rms_velocity"] < STILL else steady.nearest(value)
        return not (other and unlike(other, row, _SAME_STATE))
    found = steady.settled(value)
    return bool(
        row["stable"] and found and not unlike(found.summary["diagnostics"], row, _SAME_STATE)
    )
