"""The branches of cycles in a bifurcation diagram, and where those are stable."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from fem_convect.continuation.cycles import first_cycle
from fem_convect.continuation.cycles.bifurcations import Locator
from fem_convect.continuation.cycles.branch import (
    MERGING,
    SHEDDING,
    Beginning,
    CycleTracer,
    End,
    Trace,
    from_hopf,
    from_site,
)
from fem_convect.continuation.cycles.hopf import criticality
from fem_convect.continuation.cycles.stored_cycle import Site
from fem_convect.continuation.steady.bifurcations import Bifurcation
from fem_convect.continuation.steady.branch import Stretch, Tracer
from fem_convect.continuation.steady.crossings import Crossing, is_same_frequency
from fem_convect.errors import SolveError
from fem_convect.mesh.geometry import Discretisation
from fem_convect.model.model import Model
from fem_convect.model.state import State
from fem_convect.runs.run import Summary

# How many times in a row a branch that another sheds is followed: from one period up to four.
_GENERATIONS, _MOST_BRANCHES = 2, 12
# In s: how near a branch's end a bifurcation must be, to be that end.
_NEAR = 0.1
# In s: stable stretches this near are one, where one sheds the other.
_TOUCHING = 0.02


def with_cycles(
    tracer: Tracer, summary: Summary, rows: list[Summary], found: list[tuple[Stretch, Bifurcation]]
) -> Summary:
    """The summary of the steady branches, and what cycles add to it.

    `found` holds each of its bifurcations, in their order, with the stretch that it lies on.
    """
    run, hopfs = tracer.run, []
    for entry, (stretch, each) in zip(summary["bifurcations"], found, strict=True):
        if entry["kind"] == "hopf":
            entry["criticality"] = criticality(tracer, stretch, each)
            hopfs.append((entry, CycleTracer(tracer).own(each.crossing, stretch)))
    origin = run.case["study.cycle_from"]
    if origin is None and not rows:  # the start is steady at neither end
        origin = run.case["study.range"][0]
    if origin is None and not run.case["study.switch"]:
        return summary
    diagram = _Diagram(tracer, summary, max((row["branch"] for row in rows), default=0), hopfs)
    diagram.follow(origin)
    if not diagram.rows:
        if not rows:
            raise SolveError("no steady state or cycle was found. " + " ".join(run.warnings))
        return summary
    run.tabulate("cycle-branches.csv", sorted(diagram.rows, key=lambda row: row["branch"]))
    summary |= {"cycle_branches": sorted(diagram.branches, key=lambda each: each["branch"])}
    summary["confirmed"] = summary["confirmed"] and diagram.is_confirmed
    return summary | _where_stable(tracer, diagram, rows, summary["bifurcations"])


@dataclass
class _Half:
    """A branch in one direction from its first cycle, and the bifurcations before each row."""

    trace: Trace
    marks: dict[int, list[Summary]] = field(default_factory=dict)


class _Diagram:
    """Its branches are numbered after the `steady` ones, and add to the summary's bifurcations."""

    def __init__(
        self, tracer: Tracer, summary: Summary, steady: int, hopfs: list[tuple[Summary, Crossing]]
    ) -> None:
        self._cycles, self._run, self._key = CycleTracer(tracer), tracer.run, tracer.key
        self._bifurcations, self._numbers = summary["bifurcations"], itertools.count(steady + 1)
        self._hopfs, self._mesh_sequence = hopfs, tracer.mesh_sequence
        #: The bifurcations whose shed branch is done, and the number after which none is begun.
        self._met, self._last = list[Summary](), steady + _MOST_BRANCHES
        self.rows: list[Summary] = []
        self.branches: list[Summary] = []
        #: The stretches of stable cycles. Each end is a bifurcation, or only a `value`.
        self.stable: list[list[Summary]] = []
        self.is_confirmed = True

    def follow(self, origin: float | None) -> None:
        """From the cycle that a march finds at `origin`, and from each Hopf point not yet met."""
        run, level = self._run, self._mesh_sequence.fixed or self._mesh_sequence.marching()[0]
        if origin is not None:
            try:
                site = first_cycle.from_march(run, self._cycles.tracer.case_at(origin))
                level = self._mesh_sequence.fixed or site.states[0].level
                self._through(replace(site, s=self._cycles.place(origin)), level, 0)
            except SolveError as error:
                run.warn(f"At {self._key} = {origin:g}, {error}.")
        while self._hopfs:
            entry, hopf = self._hopfs.pop(0)
            if not hopf.index or run.case["study.switch"]:
                finer = [*self._mesh_sequence.above(level)][:1]  # a coarse mesh may lack the point
                self._from(entry, from_hopf(hopf), hopf.state, [level, *finer], 0)

    def _through(
        self, site: Site, level: Discretisation, generation: int, met: Sequence[float] = ()
    ) -> None:
        """A branch both ways from a cycle on it. Another has joined it at each s in `met`."""
        number, halves = next(self._numbers), list[_Half]()
        self._run.say(f"Following the cycles of branch {number} on {level}")
        for sign in (1, -1):
            trace = self._cycles.trace((number, sign), level, from_site(site, sign), site.states[0])
            halves.append(_Half(trace))
            if trace.end == End.CLOSES:
                break
        self._finish(number, halves, None, generation, met)

    def _from(
        self,
        origin: Summary,
        beginning: Beginning,
        needed: State,
        levels: list[Discretisation],
        generation: int,
    ) -> None:
        """The branch that a bifurcation sheds, on the first of these levels that has it."""
        number = next(self._numbers)
        self._run.say(f"Following cycles from the {origin['kind']} point at {origin['value']:.5g}")
        for level in levels:
            if (trace := self._cycles.trace(number, level, beginning, needed)).rows:
                break
        self._finish(number, [_Half(trace)], origin, generation, ())

    def _finish(
        self,
        number: int,
        halves: list[_Half],
        origin: Summary | None,
        generation: int,
        met: Sequence[float],
    ) -> None:
        """Locate its bifurcations, note its rows, and go on to the branches that it touches."""
        sheds = [each for half in halves for each in self._located(number, half)]
        for s in met if sheds else ():
            self._met.append(min(sheds, key=lambda shed: abs(shed[1].s - s))[0])
        joins = [h.trace.last for h in halves if h.trace.end == End.JOINS and h.trace.last]
        if joins and not origin and number < self._last:
            parent = self._one_round(joins[0])
            self._through(parent, halves[0].trace.level, generation, [each.s for each in joins])
        ends = [self._end(number, half.trace, origin) for half in halves]
        line = [*self._line(halves[0]), *filter(None, ends[:1])]
        if halves[1:]:
            line = [*filter(None, ends[1:]), *self._line(halves[1])[:0:-1], *line]
        self._note(number, [*filter(None, [origin]), *line])
        how = [f"is born at a {origin['kind']} point"] if origin else []
        how += [half.trace.end for half in halves[::-1]]
        both = origin or next(iter(ends[1:]), None), ends[0]
        meets = [self._bifurcations.index(each) if each else None for each in both]
        self.branches.append({"branch": number, "ends": how, "meets": meets})
        for entry, site in sheds:
            if not (entry["unstable_modes"] or entry in self._met) and generation < _GENERATIONS:
                beginning, state = from_site(site, is_born=True), site.states[0]
                self._from(entry, beginning, state, [state.level], generation + 1)

    def _one_round(self, site: Site) -> Site:
        def task(model: Model) -> Site:
            return Site.of(model, site.on(model)[0].shortest(model, 1.2 * MERGING), site.s)

        return self._run.on(site.states[0].level, task, site.states[0])

    def _located(self, number: int, half: _Half) -> list[tuple[Summary, Site]]:
        """Those of its bifurcations that shed a branch."""
        run, trace, sheds = self._run, half.trace, []
        for crossing in trace.crossings:
            mode = f"mode-{len(self._bifurcations) + 1}"
            point = (
                f"{crossing.kind} point near {self._cycles.parameter.value(crossing.site.s):.5g}"
            )
            try:
                found = Locator(self._cycles, trace, crossing, mode).bifurcation()
            except SolveError as error:
                run.warn(f"The {point} is left out, because {error}.")
                self.is_confirmed = self.is_confirmed and bool(crossing.index)
                continue
            point = f"{crossing.kind} point at {found.last.value:.5g}"
            if found.error is None:
                run.warn(f"Only {trace.level} has the {point}: it may not be real.")
                self.is_confirmed = self.is_confirmed and bool(crossing.index)
            elif not found.is_resolved:
                run.warn(f"Under-resolved: the {point} may be out by {found.error:.1e}.")
            self._bifurcations.append(entry := found.summary | {"branch": number})
            half.marks.setdefault(crossing.row, []).append(entry)
            sheds += [(entry, found.first.shed)] if found.first.shed else []
        return sheds

    def _end(self, number: int, trace: Trace, origin: Summary | None) -> Summary | None:
        """Say what is wrong with a trace, and return the bifurcation that it ends in, if known."""
        if trace.problem:
            at = f" beyond {trace.rows[-1][self._key]:.5g}" if trace.rows else ""
            self._run.warn(f"Branch {number}, of cycles, is incomplete{at}: {trace.problem}.")
            if trace.rows and trace.rows[-1]["stable"]:  # so the periodic range may be wider
                self.is_confirmed = False
        if not trace.is_complete:
            self._run.warn(f"On branch {number}, a multiplier that grows may have been missed.")
            self.is_confirmed = False
        if trace.end == End.JOINS and trace.last:
            return self._joined(number, trace.last, origin)
        for index, (hopf, _) in enumerate(self._hopfs if trace.end == End.HOPF else ()):
            is_near = abs(self._cycles.place(hopf["value"]) - trace.places[-1]) < _NEAR
            frequency = 2 * math.pi / trace.rows[-1]["period"]
            if is_near and is_same_frequency(hopf["frequency"], frequency):
                return self._hopfs.pop(index)[0]
        return None

    def _joined(self, number: int, last: Site, origin: Summary | None) -> Summary | None:
        """Where another branch sheds this one, which ends in this cycle."""
        periods = {"period-doubling": sum(last.lengths) / 2, "cycle-pitchfork": sum(last.lengths)}
        others = [
            each
            for each in self._bifurcations
            if each["kind"] in periods and each["branch"] != number and each is not origin
            if math.isclose(each["period"], periods[each["kind"]], rel_tol=0.2)
        ]
        value = self._cycles.parameter.value(last.s)
        found = min(others, key=lambda each: abs(each["value"] - value), default=None)
        self._met += [found] if found else []
        return found

    @staticmethod
    def _line(half: _Half) -> list[Summary]:
        """Its rows, with its bifurcations among them."""
        rows = enumerate(half.trace.rows)
        return [each for index, row in rows for each in (*half.marks.get(index, ()), row)]

    def _note(self, number: int, line: list[Summary]) -> None:
        """Keep its rows, and the ends of each stretch of stable ones."""
        self.rows += [{"branch": number, **each} for each in line if "kind" not in each]
        for is_stable, group in itertools.groupby(enumerate(line), lambda p: p[1].get("stable")):
            first, *_, last = 2 * [index for index, _ in group]
            if is_stable:
                beside = line[max(0, first - 1) : last + 2]
                ends = [each for each in beside if each.get("stable", True)]
                self.stable.append([ends[0], ends[-1]])


def _where_stable(
    tracer: Tracer, diagram: _Diagram, steady: list[Summary], bifurcations: list[Summary]
) -> Summary:
    """The range of stable cycles that holds `study.cycle_from`, or else the widest."""
    key, (low, high) = tracer.key, sorted(tracer.run.case["study.range"])

    def value(end: Summary) -> float:
        return float(min(high, max(low, end["value"] if "kind" in end else end[key])))

    ranges: list[list[Summary]] = []
    rising = (sorted(ends, key=value) for ends in diagram.stable)
    for first, last in sorted(rising, key=lambda ends: value(ends[0])):
        sheds = ranges and any(end.get("kind") in SHEDDING for end in (first, ranges[-1][1]))
        if ranges and value(first) <= value(ranges[-1][1]) + _TOUCHING * (high - low) * bool(sheds):
            ranges[-1][1] = max(ranges[-1][1], last, key=value)
        else:
            ranges.append([first, last])
    if not ranges:
        return {}
    origin = tracer.run.case["study.cycle_from"]

    def merit(ends: list[Summary]) -> tuple[bool, float]:
        start, stop = map(value, ends)
        return origin is not None and start <= origin <= stop, stop - start

    start, stop = map(value, ends := max(ranges, key=merit))
    held = [row for row in diagram.rows if row["stable"] and start <= row[key] <= stop]
    if held:
        tracer.run.tabulate("cycles.csv", sorted(held, key=lambda row: row[key]))
    overlaps = ([max(a, start), min(b, stop)] for a, b in _stable_ranges(key, steady, bifurcations))
    return {
        "periodic_range": [start, stop],
        "periodic_lost_at": [
            end["value"] + sign * (end["error"] or 0) if "kind" in end else None
            for sign, end in zip((-1, 1), ends, strict=True)
        ],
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
