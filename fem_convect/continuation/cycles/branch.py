"""Following one branch of cycles on one level, in a way that can be resumed."""

import enum
import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from fem_convect.case.references import numbers_of
from fem_convect.continuation.cycles.first_cycle import at_hopf
from fem_convect.continuation.cycles.stored_cycle import Site, measured, series_of
from fem_convect.continuation.steady import crossings
from fem_convect.continuation.steady.branch import Stretch, Tracer
from fem_convect.diagnostics.numbers import Diagnostics
from fem_convect.errors import SolveError
from fem_convect.mesh.geometry import Discretisation
from fem_convect.model.model import Model
from fem_convect.model.state import State
from fem_convect.output.checkpoint import Checkpoint
from fem_convect.runs.run import Summary
from fem_convect.runs.stages import noted
from fem_convect.runtime.interrupts import stop_if_asked
from fem_convect.simulation.nearby_cycle import arc_of
from fem_convect.solvers.continuation import Branch, Parameter
from fem_convect.solvers.orbits.arcs import Arc, Point
from fem_convect.solvers.orbits.collocation import moved

_LONGEST_STEP, _MAX_POINTS = 0.06, 150
# The swing of the first cycle after a Hopf point, and the least first step from any other.
_FIRST_STEP = 0.004
# How far from 1 that cycle's multiplier is to be.
_CLEAR = 1e-3
# Beyond this multiplier, no flow would stay near a cycle for one round.
_WILDEST = 100.0
# A cycle is about to shrink to a point once it has lost all but this part of its greatest swing,
# and has a multiplier this near to 1.
_SHRUNK, _NEAR_ONE = 0.2, 0.15
# A period that has grown by this factor, the last half of it within so little of s, has no bound.
_ENDLESS, _STILL = 4.0, 2e-3
#: Over the swing: halves of a cycle that are growing alike, and differ by less, are about to merge.
MERGING = 0.12
# The same, for halves that differ by no more than their steps do.
_MERGED = 0.02
#: The bifurcations at which another branch of cycles begins.
SHEDDING = ("period-doubling", "cycle-pitchfork")
# Below this angle, a multiplier is real.
_REAL = 1e-3


class End(enum.StrEnum):
    """Why a branch was followed no further."""

    RANGE = "leaves the range"
    HOPF = "shrinks to a Hopf point"
    JOINS = "joins another branch of cycles"
    CLOSES = "closes on itself"
    WILD = "grows too unstable to follow"
    ENDLESS = "slows without bound, as at a homoclinic orbit"
    TARGET = "reaches the value sought"
    LOST = "is lost"


def kind_of(multiplier: complex) -> str:
    """The bifurcation at which it is on the unit circle. A fold has yet to be told apart."""
    if abs(multiplier.imag) > _REAL * abs(multiplier):
        return "torus"
    return "period-doubling" if multiplier.real < 0 else "cycle-pitchfork"


@dataclass(frozen=True)
class Crossing:
    """Multiplier `index` crosses the unit circle within `step` of a site, just before row `row`.

    `slope` is that of its logarithm, along the site's direction.
    """

    site: Site
    row: int
    index: int
    kind: str
    slope: float
    step: float

    def as_notes(self) -> dict[str, Any]:
        """All but the site's states, as JSON can hold it."""
        return {each.name: getattr(self, each.name) for each in fields(self)} | {
            "site": self.site.as_notes()
        }


@dataclass
class Trace:
    """The rows of a branch's table, with s and the swing of each. It `turns` just before some.

    `last` is its latest cycle, or at its end the one from which another branch goes on.
    """

    level: Discretisation
    rows: list[Summary] = field(default_factory=list)
    places: list[float] = field(default_factory=list)
    swings: list[float] = field(default_factory=list)
    turns: list[int] = field(default_factory=list)
    #: How far the halves of each cycle differ.
    halves: list[float] = field(default_factory=list)
    end: str = ""
    problem: str = ""
    is_complete: bool = True
    step: float = 0.0
    crossings: list[Crossing] = field(default_factory=list)
    last: Site | None = None
    #: A guess at a cycle just beyond its latest turn.
    turn: Site | None = None


_NOTED = ("rows", "places", "swings", "turns", "halves", "end", "problem", "is_complete", "step")
#: Gives a branch's first point.
type Beginning = Callable[[Branch, Arc], Point]


def from_site(site: Site, sign: int = 1, is_born: bool = False) -> Beginning:
    """A solved cycle, heading this way along the site's direction or s. One that `is_born` there
    has only the direction of its branch."""

    def beginning(branch: Branch, arc: Arc) -> Point:
        branch.tune(site.s)
        orbit, direction = site.on(branch.model)
        if is_born and direction:
            return Point(orbit, site.s, direction, None, 0.0)
        point = arc.solved(orbit, site.s, direction)
        return replace(point, tangent=point.tangent.times(sign))

    return beginning


def from_hopf(hopf: crossings.Crossing) -> Beginning:
    """The first point of the branch that a Hopf point sheds."""
    return lambda branch, arc: at_hopf(branch, arc, hopf)


class CycleTracer:
    """Works on the case's `study.parameter`, over its whole range."""

    def __init__(self, tracer: Tracer) -> None:
        self.tracer, self.run = tracer, tracer.run
        self.parameter = Parameter(*self.run.case["study.range"])

    def place(self, value: float) -> float:
        """The coordinate s of a value."""
        first, last = self.parameter.first, self.parameter.last
        if self.parameter.is_logarithmic:
            return math.log(value / first) / math.log(last / first)
        return (value - first) / (last - first)

    def own(self, hopf: crossings.Crossing, stretch: Stretch) -> crossings.Crossing:
        """A crossing on a stretch of steady states, in the coordinate of the whole range."""
        s, ahead = (self.place(stretch.parameter.value(s)) for s in (hopf.s, hopf.s_ahead))
        return replace(hopf, s=s, s_ahead=ahead)

    def solvers(self, model: Model) -> tuple[Branch, Arc]:
        """Those of the model's steady states, and of its cycles."""
        branch = self.tracer.branch(model, Stretch(self.parameter, _LONGEST_STEP, whole=True))
        return branch, arc_of(self.run, model, branch.tune)

    def trace(
        self,
        name: object,
        level: Discretisation,
        beginning: Beginning,
        needed: State,
        target: float | None = None,
    ) -> Trace:
        """Follow a branch to its end, or until it passes the coordinate `target`."""
        stage = self.tracer.stage("cycles", (name, level))
        kept = stage.kept()
        trace = _trace_in(kept) if kept else Trace(level)
        if trace.end:
            return trace

        def task(model: Model) -> Trace:
            (branch, arc), diagnostics = self.solvers(model), Diagnostics(model)
            try:
                here = (from_site(trace.last) if trace.last else beginning)(branch, arc)
                first = max(_FIRST_STEP, here.orbit.swing(model) / 6 * bool(here.multipliers))
                here = replace(here, step=trace.step or first)
                if here.multipliers and not trace.rows:
                    self._add(trace, branch, diagnostics, here)
                while not trace.end:
                    stop_if_asked(model.comm)
                    here = self._step(trace, branch, arc, diagnostics, here, target)
                    stage.save(model.comm, _checkpoint(trace))
            except SolveError as error:
                trace.end, trace.problem = End.LOST, str(error)
            return trace

        return self.run.on(level, task, needed, kept.states[0] if kept else None)

    def _step(
        self,
        trace: Trace,
        branch: Branch,
        arc: Arc,
        diagnostics: Diagnostics,
        here: Point,
        target: float | None,
    ) -> Point:
        model, longest = arc.problem.model, _LONGEST_STEP
        if stride := self.run.case["study.cycle_step"]:
            span = abs(self.place(self.parameter.value(here.s) + stride) - here.s)
            longest = min(longest, span / (abs(here.tangent.s) + 1e-9))
        if trace.swings[1:] and trace.swings[-1] < trace.swings[-2]:  # not through a Hopf point
            longest = min(longest, 0.7 * trace.swings[-1])
        if (here.s, np.sign(here.tangent.s)) in ((0, -1), (1, 1)):
            trace.end, trace.last = End.RANGE, Site.of(model, here.orbit, here.s, here.tangent)
            return here
        new, taken = arc.after(replace(here, step=min(here.step, longest)), _LONGEST_STEP)
        if not here.multipliers:
            new, taken = _clear_of_birth(arc, here, new, taken)
        self._add(trace, branch, diagnostics, new)
        if trace.halves[1:] and trace.halves[-1] < trace.halves[-2]:  # nor through a doubling
            before, now = np.square(trace.halves[-2:]).tolist()
            new = replace(new, step=min(new.step, 0.8 * taken * now / (before - now)))
        trace.last, trace.step = Site.of(model, new.orbit, new.s, new.tangent), new.step
        _between(trace, model, here, new, taken)
        trace.end = _end(trace, new)
        if target is not None and (here.s - target) * (new.s - target) <= 0:
            share = taken * (target - here.s) / (new.s - here.s)
            trace.last = Site.of(model, moved(here.orbit, here.tangent.times(share)), target)
            trace.end = End.TARGET
        return new

    def _add(self, trace: Trace, branch: Branch, diagnostics: Diagnostics, point: Point) -> None:
        assert point.multipliers
        branch.tune(point.s)
        key, value, level = self.tracer.key, self.parameter.value(point.s), trace.level
        numbers, leading = (
            measured(series_of(diagnostics, point.orbit)),
            point.multipliers.values[0],
        )
        self.run.say(
            f"  {key} = {value:.6g}: period {numbers['period']:.5g}, multiplier {abs(leading):.3g}"
        )
        stability = {"stable": int(abs(leading) < 1), "multiplier": float(abs(leading))}
        stability["multiplier_angle"] = abs(float(np.angle(leading)))
        mesh = {"resolution": level.resolution, "degree": level.degree}
        trace.rows.append({key: value, **stability, **numbers_of(numbers), **mesh})
        trace.places.append(point.s)
        trace.swings.append(point.orbit.swing(branch.model))
        trace.halves.append(point.orbit.unlikeness(branch.model))
        trace.is_complete = trace.is_complete and point.multipliers.is_complete


def _clear_of_birth(arc: Arc, born: Point, new: Point, step: float) -> tuple[Point, float]:
    """Go further out, while rounding could decide the first cycle's stability and its heading."""
    while step < _LONGEST_STEP and new.step and abs(new.s - born.s) < _STILL:
        assert new.multipliers
        if np.abs(new.multipliers.values - 1).min() > _CLEAR:
            break
        further, taken = arc.after(replace(born, step=5 * step), _LONGEST_STEP)
        if taken <= step:
            break
        new, step = further, taken
    return new, step


def _between(trace: Trace, model: Model, a: Point, b: Point, step: float) -> None:
    """Note any turn between the last two points, and one of each pair of multipliers that cross."""
    row = len(trace.rows) - 1
    if not (a.multipliers and b.multipliers):
        return
    if a.tangent.s * b.tangent.s < 0:
        share = step * a.tangent.s / (a.tangent.s - b.tangent.s)
        beyond = a.s + a.tangent.s * share / 2 + math.copysign(0.02, a.tangent.s)
        trace.turn = Site.of(model, moved(a.orbit, a.tangent.times(share)), min(1, max(0, beyond)))
        trace.turns.append(row)
    fewer, more = sorted((a.multipliers, b.multipliers), key=lambda each: each.unstable)
    for index in range(fewer.unstable, more.unstable):
        if index > fewer.unstable and more.values[index] == more.values[index - 1].conjugate():
            continue
        sizes = (abs(each.values[: index + 1][-1]) for each in (a.multipliers, b.multipliers))
        before, after = map(math.log, sizes)
        near = a if abs(before) < abs(after) else b
        site, kind = Site.of(model, near.orbit, near.s, near.tangent), kind_of(more.values[index])
        trace.crossings.append(Crossing(site, row, index, kind, (after - before) / step, step))
    # The steps' error can put a fold's turn and its multiplier on either side of a point.
    for number, each in enumerate(trace.crossings):
        if each.kind == "cycle-pitchfork" and any(abs(each.row - i) <= 1 for i in trace.turns):
            trace.crossings[number] = replace(each, kind="cycle-fold")


def _end(trace: Trace, point: Point) -> str:
    assert point.multipliers
    rows, places, swings, values = trace.rows, trace.places, trace.swings, point.multipliers.values
    row, periods = len(rows) - 1, [each["period"] for each in trace.rows]
    folds = [each.row for each in trace.crossings if each.kind == "cycle-fold"]
    is_near_one = np.abs(values - 1).min() < _NEAR_ONE
    if row and trace.halves[-1] < min(trace.halves[-2], MERGING if is_near_one else _MERGED):
        # Unlike steps round the doubling off, so that it could pass unseen, or for a fold.
        return _joined(trace, 1)
    if row - 1 in trace.turns and not any(each >= row - 2 for each in folds):
        # A branch that turns with no fold has met the one that shed it, and goes back on itself.
        trace.last = trace.turn
        return _joined(trace, 2)
    if not point.step:
        return End.RANGE
    if swings[-1] < _SHRUNK * max(swings) and is_near_one:
        return End.HOPF
    if abs(values[0]) > _WILDEST:
        return End.WILD
    late = [s for s, period in zip(places, periods, strict=True) if period > periods[-1] / 2]
    if periods[-1] > _ENDLESS * min(periods) and len(late) > 2 and np.ptp(late) < _STILL:
        return End.ENDLESS
    if len(trace.turns) >= 2 and len(trace.turns) % 2 == 0:
        passes = (places[-2] - places[0]) * (places[-1] - places[0]) <= 0
        low, high = sorted(periods[-2:])
        if (
            passes
            and 0.99 * low < periods[0] < 1.01 * high
            and abs(swings[-1] / swings[0] - 1) < 0.1
        ):
            return End.CLOSES
    if len(rows) == _MAX_POINTS:
        trace.problem = f"the branch stayed in range for {_MAX_POINTS} steps"
        return End.LOST
    return ""


def _joined(trace: Trace, doubtful: int) -> str:
    """Drop the last rows, which may be beyond the branch's end."""
    for column in (trace.rows, trace.places, trace.swings, trace.halves):
        del column[-doubtful:]
    trace.crossings = [each for each in trace.crossings if each.row < len(trace.rows)]
    return End.JOINS


def _checkpoint(trace: Trace) -> Checkpoint:
    assert trace.last
    sites = [trace.last, *filter(None, [trace.turn]), *(each.site for each in trace.crossings)]
    return noted(
        [state for site in sites for state in site.states],
        trace={name: getattr(trace, name) for name in _NOTED},
        last=trace.last.as_notes(),
        turn=trace.turn and trace.turn.as_notes(),
        crossings=[each.as_notes() for each in trace.crossings],
    )


def _trace_in(kept: Checkpoint) -> Trace:
    notes, states = kept.progress.notes, iter(kept.states)
    trace = Trace(kept.states[0].level, **notes["trace"])
    trace.last = Site.from_notes(notes["last"], states)
    trace.turn = notes["turn"] and Site.from_notes(notes["turn"], states)
    for each in notes["crossings"]:
        trace.crossings.append(Crossing(**each | {"site": Site.from_notes(each["site"], states)}))
    return trace
