"""Where a stable cycle ends, on a section through a diagram of two parameters."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case.case import overridden
from fem_convect.continuation.cycles import first_cycle
from fem_convect.continuation.cycles.bifurcations import Bifurcation, Locator
from fem_convect.continuation.cycles.branch import CycleTracer, End, Trace, from_site
from fem_convect.continuation.cycles.stored_cycle import Site
from fem_convect.continuation.regimes.attractors import Found
from fem_convect.continuation.regimes.overlaps import Edge, Overlap, Section
from fem_convect.continuation.regimes.plane import Plane
from fem_convect.continuation.regimes.sheet import Place
from fem_convect.continuation.regimes.summary import Curve, Spot
from fem_convect.continuation.steady.branch import Tracer
from fem_convect.errors import SolveError
from fem_convect.mesh.geometry import Discretisation
from fem_convect.runs.stages import Stage
from fem_convect.simulation.termination import Reason
from fem_convect.solvers.orbits.arcs import Point

# As a part of the range: how near a curve a cycle must shrink to nothing, to be born on it.
_NEAR = 0.1


class _WhileStable(CycleTracer):
    """It stops at the first unstable cycle, or one further if that may yet show a turn."""

    def _step(self, trace: Trace, *others: Any, **named: Any) -> Point:
        point = super()._step(trace, *others, **named)
        may_turn = [each.kind for each in trace.crossings[:1]] == ["cycle-pitchfork"]
        if not all(row["stable"] for row in trace.rows[: len(trace.rows) - may_turn]):
            trace.end = trace.end or End.TARGET
        return point


class Crosser:
    """Follows the cycle of a section's region. Starts for marches are added to `unsteady`."""

    def __init__(self, plane: Plane, section: Section, unsteady: list[Found]) -> None:
        self._plane, self._section, self._unsteady = plane, section, unsteady
        self._axis = plane.axes[section.axis]

    def edge(self) -> Edge:
        """It raises SolveError if the flow may go on changing where the cycle's stability ends."""
        plane, section = self._plane, self._section
        cycles, s = self._cycles(plane.level), section.inside[section.axis]
        site = replace(
            first_cycle.from_march(cycles.run, cycles.tracer.case_at(self._axis.value(s))), s=s
        )
        state, beginning = site.states[0], from_site(site, section.sign)
        trace = cycles.trace("outward", state.level, beginning, state)
        if not trace.rows or not trace.rows[0]["stable"] or not trace.is_complete:
            raise SolveError(trace.problem or "the cycle is not shown to be stable")
        self._keep(site, "start")
        if trace.crossings:
            return self._at_fold(trace)
        last = self._place(trace.places[-1])
        if trace.end == End.HOPF and abs(section.beyond(last)) < _NEAR:
            return Edge(None)
        if trace.end == End.RANGE and trace.last and not trace.turns:
            self._keep(trace.last, "end")
            return Edge(last)
        raise SolveError(f"its branch {trace.end}")

    def _at_fold(self, trace: Trace) -> Edge:
        if (kind := trace.crossings[0].kind) != "cycle-fold":
            raise SolveError(f"it loses its stability at a {kind} point")
        found = self._located(trace)
        place = self._place(self._axis.coordinate(found.last.value))
        if found.error is None:
            raise SolveError(f"only {trace.level} has its fold")
        if self._section.beyond(place) <= 0:
            raise SolveError("it folds before it reaches the curve")
        self._keep(found.first.crossing.site, "fold")
        self._plane.run.say(f"  cycle-fold at {self._plane.named(place)}")
        shifts = self._shifts(place, found.error)
        level, frequency = found.last.level, found.summary["frequency"]
        about = frequency, found.last.numbers["diagnostics"], level.resolution, level.degree
        return Edge(place, fold=Spot(kind, place, shifts, found.is_resolved, *about))

    def _shifts(self, place: Place, error: float) -> Floats:
        """Across the section the error follows from the slope of the curve beside the fold."""
        axis, normal = self._axis, np.abs(self._section.normal) + 1e-12
        shift = axis.coordinate(axis.value(s := place[self._section.axis]) + error) - s
        return np.asarray(np.minimum(abs(shift) * normal[self._section.axis] / normal, 1))

    def _located(self, trace: Trace) -> Bifurcation:
        """On the mesh of the curves, and on the next if the tolerance asks for it."""
        plane = self._plane
        for level in [plane.level, *itertools.islice(plane.mesh_sequence.above(plane.level), 1)]:
            found = Locator(self._cycles(level), trace, trace.crossings[0], "mode-1").bifurcation()
            if found.is_resolved:
                break
        return found

    def _cycles(self, finest: Discretisation) -> CycleTracer:
        """That of a study of branches along the section's line."""
        run, axis, section = self._plane.run, self._axis, self._section
        held = self._plane.values(section.origin) | {axis.key: axis.value(0.5)}
        settings = {"study.kind": "branches", "mesh.tolerance": run.case["mesh.tolerance"]}
        settings |= {"study.parameter": axis.key, "study.range": [axis.first, axis.last]}
        if finest.resolution:
            settings["mesh.resolution"] = finest.resolution
        case = overridden(overridden(run.case, "the study's values", held), "the study", settings)
        return _WhileStable(Tracer(Stage.of(run, "section", repr(section), case)))

    def _place(self, s: float) -> Place:
        first, second = self._section.origin
        return (first, s) if self._section.axis else (s, second)

    def _keep(self, site: Site, name: str) -> None:
        """In its fastest phase, which is the furthest from any steady state."""
        state, summary = site.states[int(np.argmin(site.lengths))], {"regime": Reason.PERIODIC}
        self._unsteady.append(Found(state, self._place(site.s), f"{self._section} {name}", summary))


def fold_curves(overlap: Overlap) -> Iterator[Curve]:
    """One for each run of sections on which the cycle ends in a fold."""
    for _, group in itertools.groupby(overlap.crossings, lambda pair: bool(pair[1].fold)):
        if folds := [(section, edge.fold) for section, edge in group if edge.fold]:
            # The curves of two meshes may cross, so every point takes the widest gap.
            gaps = [fold.shifts[each.axis] * abs(each.normal[each.axis]) for each, fold in folds]
            spots = [
                replace(fold, shifts=np.minimum(fold.shifts * max(gaps) / gap, 1))
                for (_, fold), gap in zip(folds, gaps, strict=True)
            ]
            ends = [fold.place[1 - each.axis] in (0, 1) for each, fold in (folds[0], folds[-1])]
            yield Curve(spots, None, ["range" if is_side else "section" for is_side in ends])
