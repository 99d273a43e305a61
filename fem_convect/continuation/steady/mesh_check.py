"""Tracing a branch on ever finer meshes, until two agree on where it is stable."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

from fem_convect.continuation.steady.branch import Stretch, Trace, Tracer
from fem_convect.continuation.steady.branch_starts import Departure
from fem_convect.continuation.steady.crossings import Crossing, is_same_frequency
from fem_convect.mesh.geometry import Discretisation
from fem_convect.model.state import State
from fem_convect.runs.run import Summary

# The unknowns, by dimension, beyond which a branch is not traced again.
_LIMIT = {2: 60_000, 3: 25_000}


class Survey(NamedTuple):
    """A trace, and why no other mesh bears it out, if none does."""

    trace: Trace
    doubt: str


def surveys(tracer: Tracer, start: State | Departure, stretch: Stretch) -> Iterator[Survey]:
    """Each trace that a coarser one bears out, and the finest in any case. Take the first."""
    run, mesh_sequence = tracer.run, tracer.mesh_sequence

    def is_small(level: Discretisation) -> bool:
        is_few = run.geometry.unknowns(level) <= _LIMIT[run.geometry.dimension]
        return is_few and run.is_direct(level)

    def checked(trace: Trace, others: Iterator[Trace]) -> Survey:
        doubt = f"the branch was followed on {trace.level} alone"
        for other in others:
            if not (doubt := _difference(trace, other)):
                break
        is_settled = run.case["study.state"] == "settled" and not trace.departure
        if is_settled and trace.rows and not trace.rows[0]["stable"]:
            doubt = f"on {trace.level} the state that the start settles to is unstable"
        if not doubt and math.isfinite(trace.coverage):
            doubt = f"the search covered angular frequencies up to {trace.coverage:.4g} only"
        return Survey(trace, doubt)

    levels = [tracer.level]
    if mesh_sequence.fixed:
        others = [
            o for o in mesh_sequence.beside(mesh_sequence.fixed) if o.fineness < levels[0].fineness
        ]
        others += [
            o for o in mesh_sequence.beside(mesh_sequence.fixed) if o not in others and is_small(o)
        ]
    else:
        others = [level for level in mesh_sequence.marching()[:1] if level != tracer.level]
        levels += itertools.takewhile(is_small, mesh_sequence.above(tracer.level))
    witnesses: Iterator[Trace] = (tracer.trace(other, start, stretch) for other in others)
    for level in levels:
        survey = checked(tracer.trace(level, start, stretch, every=stretch.whole), witnesses)
        if survey.doubt and level != levels[-1]:
            run.say(f"  Going to a finer mesh, since {survey.doubt}")
        else:
            yield survey
        witnesses = iter([survey.trace])


def is_near(stretch: Stretch, s: float, other: float) -> bool:
    """Whether two meshes could put one crossing at these two places."""
    values = stretch.parameter.value(s), stretch.parameter.value(other)
    return abs(s - other) <= 2 * stretch.longest or math.isclose(*values, rel_tol=0.03)


def _difference(trace: Trace, other: Trace) -> str:
    """The first thing about stability on which two traces differ, or nothing."""
    stretch, both = trace.stretch, f"{other.level} and {trace.level}"
    for each in (trace, other):
        if not each.rows:
            return f"on {each.level} {each.problem}"
    if trace.rows[0]["stable"] != other.rows[0]["stable"]:
        return f"{both} differ on the stability at {stretch.parameter.value(trace.places[0]):.6g}"
    for pair in itertools.zip_longest(_changes(trace), _changes(other)):
        if not (all(pair) and _is_same(stretch, *pair)):
            value = stretch.parameter.value(min(_place(each) for each in pair if each))
            return f"{both} differ on a change of stability near {value:.5g}"
    for index, row in _closest_calls(trace):
        rows = zip(other.places, other.rows, strict=True)
        s, twin = min(rows, key=lambda pair: _distance(trace.places[index], row, *pair))
        value = stretch.parameter.value(trace.places[index])
        if other.problem and not is_near(stretch, s, trace.places[index]):
            return f"on {other.level} {other.problem}"
        if abs(row["growth_rate"] - twin["growth_rate"]) >= abs(row["growth_rate"]):
            return f"between {both} the growth rate at {value:.5g} moves by more than its size"
    is_cut_short = trace.problem and not other.problem and trace.rows[-1]["stable"]
    return f"on {trace.level} {trace.problem}" if is_cut_short else ""


def _changes(trace: Trace) -> list[Crossing]:
    return [crossing for crossing in trace.crossings if crossing.index == 0]


def _place(crossing: Crossing) -> float:
    return crossing.s - (crossing.s_ahead - crossing.s) * crossing.known[0] / crossing.slope


def _is_same(stretch: Stretch, one: Crossing, other: Crossing) -> bool:
    is_alike = is_same_frequency(one.frequency, other.frequency)
    return is_alike and is_near(stretch, _place(one), _place(other))


def _closest_calls(trace: Trace) -> Iterator[tuple[int, Summary]]:
    """The rows at which the growth rate comes nearest to zero, and does not cross it."""
    rates = [row["growth_rate"] for row in trace.rows]
    is_joined = trace.has_merged or trace.junction is not None
    for index, (row, rate) in enumerate(zip(trace.rows, rates, strict=True)):
        if (trace.departure and not index) or (is_joined and row is trace.rows[-1]):
            continue  # it is zero at a branch point
        is_closest = all(rate * (r - rate) >= 0 for r in rates[max(0, index - 1) : index + 2])
        if is_closest and (row["stable"] or not trace.stretch.whole):
            yield index, row


def _distance(s: float, row: Summary, other_s: float, other: Summary) -> float:
    """Along the branch, which may pass one value of the parameter several times."""
    speeds = row["rms_velocity"] + 1, other["rms_velocity"] + 1
    return abs(s - other_s) + abs(math.log(speeds[0] / speeds[1]))
