"""The steady branches of a diagram so far, with their bifurcations and the branches those shed."""

import itertools
from dataclasses import dataclass, field

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.continuation.steady.bifurcations import Bifurcation, Locator
from fem_convect.continuation.steady.branch import Stretch, Trace, Tracer
from fem_convect.continuation.steady.branch_points import switched
from fem_convect.continuation.steady.branch_starts import BLUR, Departure, beside, landmark
from fem_convect.continuation.steady.mesh_check import Survey, surveys
from fem_convect.errors import SolveError
from fem_convect.model.state import State
from fem_convect.runs.run import Summary

_BRANCH_POINTS = ("pitchfork", "transcritical")
# Each branch can shed several more, so there has to be an end.
_MOST_BRANCHES = 12
# How far a branch may bend away from a step along it, in parts of that step.
_BEND = 0.1


@dataclass
class Tree:
    """Branches are numbered from 1. `located` holds the `bifurcations`, each with its stretch."""

    tracer: Tracer
    traces: list[Trace] = field(default_factory=list)
    bifurcations: list[Summary] = field(default_factory=list)
    located: list[tuple[Stretch, Bifurcation]] = field(default_factory=list)
    shed: list[Summary] = field(default_factory=list)
    is_confirmed: bool = True
    _switched: int = 0

    @property
    def rows(self) -> list[Summary]:
        """Those of branches.csv."""
        numbered = enumerate(self.traces, start=1)
        return [{"branch": number, **row} for number, trace in numbered for row in trace.rows]

    def follow(self, start: State | Departure, stretch: Stretch) -> Trace:
        """Add a branch and its bifurcations."""
        run, number = self.tracer.run, len(self.traces) + 1
        (trace, doubt), found = _mapped(self.tracer, start, stretch, len(self.bifurcations))
        if trace.problem:
            run.warn(f"Branch {number} is incomplete: {trace.problem}.")
            if not doubt and trace.rows and trace.rows[-1]["stable"]:
                doubt = "it was lost while it was still stable"
        if doubt:
            run.warn(f"Where branch {number} is stable is not confirmed: {doubt}.")
        self.is_confirmed = self.is_confirmed and not doubt
        self.traces.append(trace)
        self.bifurcations += [{**each.summary, "branch": number} for each in found]
        self.located += [(stretch, each) for each in found]
        return trace

    def skip(self, stretch: Stretch) -> None:
        """Use up the number of a branch that has no start."""
        self.traces.append(Trace(stretch, self.tracer.level))

    def switch(self) -> None:
        """Follow what each new branch point sheds, and what those branches shed in their turn."""
        while (index := self._switched) < len(self.located):
            self._switched += 1
            if (found := self.located[index][1]).crossing.kind not in _BRANCH_POINTS:
                continue
            point = f"{found.crossing.kind} point at {found.value:.5g}"
            try:
                if len(self.traces) >= _MOST_BRANCHES:
                    raise SolveError(f"there are {len(self.traces)} branches already")
                self._shed_by(index, point)
            except SolveError as error:
                self.tracer.run.warn(f"No branch is followed from the {point}: {error}.")

    def _shed_by(self, index: int, point: str) -> None:
        tracer, (stretch, found) = self.tracer, self.located[index]
        parent = self.traces[self.bifurcations[index]["branch"] - 1]
        tracer.run.say(f"Switching at the {point}")
        junctions = {
            other: _seen_from(stretch, its, landmark(each.crossing.s, each.crossing.numbers))
            for other, (its, each) in enumerate(self.located)
            if each.crossing.kind in _BRANCH_POINTS
        }
        departures, sides, is_repeated = switched(tracer, parent, found, junctions)
        if is_repeated:
            tracer.run.warn(
                f"Several modes cross together at the {point}. "
                f"Besides the {len(departures)} pattern(s) found there, it may shed others."
            )
        if found.crossing.kind == "pitchfork" and len(set(sides)) == 1:
            self.bifurcations[index]["criticality"] = "supercritical" if sides[0] else "subcritical"
        for departure in departures:
            if not self._has(tracer.trace(tracer.level, departure, stretch, every=True), parent):
                trace = self.follow(departure, stretch)
                self.shed.append({"branch": len(self.traces), "meets": [index, trace.junction]})
                if trace.has_merged:
                    tracer.run.warn(
                        f"Branch {len(self.traces)} ends near {trace.rows[-1][tracer.key]:.5g}, "
                        "at a pitchfork of a branch that was not followed."
                    )

    def _has(self, trace: Trace, parent: Trace) -> bool:
        """Whether a branch, or an image of it, has been followed from its other end."""
        marks = _landmarks(trace, trace.stretch)
        samples = [marks[len(marks) * quarter // 4] for quarter in (1, 2, 3) if marks]
        others = (_landmarks(each, trace.stretch) for each in self.traces if each is not parent)
        return bool(samples) and any(all(_is_on(line, x) for x in samples) for line in others)


def _seen_from(stretch: Stretch, own: Stretch, mark: Floats) -> Floats:
    """Stretches run over the same range, one way or the other."""
    return mark if own == stretch else np.append(1 - mark[0], mark[1:])


def _landmarks(trace: Trace, stretch: Stretch) -> list[Floats]:
    marks = map(landmark, trace.places, trace.rows)
    return [_seen_from(stretch, trace.stretch, mark) for mark in marks]


def _is_on(line: list[Floats], mark: Floats) -> bool:
    for start, end in itertools.pairwise(line):
        along, off = beside(start, end, mark)
        if -_BEND <= along <= 1 + _BEND and off < BLUR + _BEND * np.linalg.norm(end - start):
            return True
    return False


def _mapped(
    tracer: Tracer, start: State | Departure, stretch: Stretch, modes: int
) -> tuple[Survey, list[Bifurcation]]:
    """The coarsest trace whose changes of stability all hold on finer meshes, or the finest."""
    for trace, doubt in surveys(tracer, start, stretch):
        found: list[Bifurcation] = []
        warnings, lost, alone = [], "", ""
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
                alone = alone if crossing.index else f"no second mesh has its {point}"
            elif not each.is_resolved:
                warnings.append(f"Under-resolved: the {point} may be out by {each.error:.1e}.")
        survey = Survey(trace, doubt or lost or alone)
        if not lost:
            break
    for text in warnings:
        tracer.run.warn(text)
    return survey, found
