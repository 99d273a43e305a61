"""The folds at which stable cycles end, on sections through a diagram of two parameters."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case.case import overridden
from fem_convect.continuation.cycles import first_cycle
from fem_convect.continuation.cycles.bifurcations import Bifurcation, locate_bifurcation
from fem_convect.continuation.cycles.branch import CycleBranch, CycleContinuation, End, from_cycle
from fem_convect.continuation.cycles.stored_cycle import StoredCycle
from fem_convect.continuation.regimes.attractors import Attractor
from fem_convect.continuation.regimes.overlaps import Edge, Overlap, Section
from fem_convect.continuation.regimes.plane import ParameterPlane
from fem_convect.continuation.regimes.sheet import Place
from fem_convect.continuation.regimes.summary import Curve, CurvePoint
from fem_convect.continuation.steady.branch import SteadyContinuation
from fem_convect.errors import SolveError
from fem_convect.mesh.geometry import Discretisation
from fem_convect.runs.stage_names import identity_text
from fem_convect.runs.stages import Stage
from fem_convect.simulation.termination import Reason

# As a part of the range: how near a curve a cycle must shrink to nothing, to be born on it.
_NEAR = 0.1


def _has_lost_stability(branch: CycleBranch) -> bool:
    """Whether a branch has an unstable cycle, and one more if that may yet show a turn."""
    may_turn = [each.kind for each in branch.crossings[:1]] == ["cycle-pitchfork"]
    return not all(row["stable"] for row in branch.rows[: len(branch.rows) - may_turn])


class CycleSection:
    """Follows the cycle of a region along one section, out over its curve.

    The cycles that it finds are added to `unsteady`, as initial conditions for later use.
    """

    def __init__(self, plane: ParameterPlane, section: Section, unsteady: list[Attractor]) -> None:
        self._plane, self._section, self._unsteady = plane, section, unsteady
        self._axis = plane.axes[section.axis]

    def edge(self) -> Edge:
        """Find where the cycle ends, or raise SolveError if another flow may take over."""
        plane, section = self._plane, self._section
        cycles, s = self._cycles(plane.level), section.inside[section.axis]
        cycle = replace(
            first_cycle.from_time_integration(
                cycles.run, cycles.steady.case_at(self._axis.value(s))
            ),
            s=s,
        )
        state, beginning = cycle.states[0], from_cycle(cycle, section.sign)
        branch = cycles.follow(
            "outward", state.level, beginning, state, is_enough=_has_lost_stability
        )
        if not branch.rows or not branch.rows[0]["stable"] or not branch.is_complete:
            raise SolveError(branch.failure or "the cycle is not shown to be stable")
        self._keep(cycle, "start")
        if branch.crossings:
            return self._at_fold(branch)
        last = self._place(branch.places[-1])
        if branch.end == End.HOPF and abs(section.beyond(last)) < _NEAR:
            return Edge(None)
        if branch.end == End.RANGE and branch.last and not branch.turns:
            self._keep(branch.last, "end")
            return Edge(last)
        raise SolveError(f"its branch {branch.end}")

    def _at_fold(self, branch: CycleBranch) -> Edge:
        if (kind := branch.crossings[0].kind) != "cycle-fold":
            raise SolveError(f"it loses its stability at a {kind} point")
        found = self._located(branch)
        place = self._place(self._axis.coordinate(found.last.value))
        if found.error is None:
            raise SolveError(f"only {branch.level} has its fold")
        if self._section.beyond(place) <= 0:
            raise SolveError("it folds before it reaches the curve")
        self._keep(found.first.crossing.site, "fold")
        self._plane.run.say(f"  cycle-fold at {self._plane.named(place)}")
        shifts = self._shifts(place, found.error)
        level, frequency = found.last.level, found.summary["frequency"]
        about = frequency, found.last.numbers["diagnostics"], level.resolution, level.degree
        return Edge(place, fold=CurvePoint(kind, place, shifts, found.is_resolved, *about))

    def _shifts(self, place: Place, error: float) -> Floats:
        """Give a fold's error in each coordinate: across the section, by the curve's slope."""
        axis, normal = self._axis, np.abs(self._section.normal) + 1e-12
        shift = axis.coordinate(axis.value(s := place[self._section.axis]) + error) - s
        return np.asarray(np.minimum(abs(shift) * normal[self._section.axis] / normal, 1))

    def _located(self, branch: CycleBranch) -> Bifurcation:
        """Locate the fold on the mesh of the curves, and on the next if that is not enough."""
        plane = self._plane
        for level in [plane.level, *itertools.islice(plane.mesh_sequence.above(plane.level), 1)]:
            found = locate_bifurcation(self._cycles(level), branch, branch.crossings[0], "mode-1")
            if found.is_resolved:
                break
        return found

    def _cycles(self, finest: Discretisation) -> CycleContinuation:
        """Return the continuation of cycles along the section's line, up to the `finest` mesh."""
        run, axis, section = self._plane.run, self._axis, self._section
        held = self._plane.values(section.origin) | {axis.key: axis.value(0.5)}
        settings = {"study.kind": "branches", "mesh.tolerance": run.case["mesh.tolerance"]}
        settings |= {"study.parameter": axis.key, "study.range": [axis.first, axis.last]}
        if finest.resolution:
            settings["mesh.resolution"] = finest.resolution
        case = overridden(overridden(run.case, "the study's values", held), "the study", settings)
        return CycleContinuation(SteadyContinuation(Stage.of(run, "section", section, case)))

    def _place(self, s: float) -> Place:
        first, second = self._section.origin
        return (first, s) if self._section.axis else (s, second)

    def _keep(self, cycle: StoredCycle, name: str) -> None:
        """Keep a cycle in its fastest phase, which is the furthest from any steady state."""
        state, summary = cycle.states[int(np.argmin(cycle.lengths))], {"regime": Reason.PERIODIC}
        name = f"{identity_text(self._section)} {name}"
        self._unsteady.append(Attractor(state, self._place(cycle.s), name, summary))


def fold_curves(overlap: Overlap) -> Iterator[Curve]:
    """Yield a curve for each run of sections on which the cycle ends in a fold."""
    for _, group in itertools.groupby(overlap.crossings, lambda pair: bool(pair[1].fold)):
        if folds := [(section, edge.fold) for section, edge in group if edge.fold]:
            # The curves of two meshes may cross, so every point takes the widest gap.
            gaps = [fold.shifts[each.axis] * abs(each.normal[each.axis]) for each, fold in folds]
            points = [
                replace(fold, shifts=np.minimum(fold.shifts * max(gaps) / gap, 1))
                for (_, fold), gap in zip(folds, gaps, strict=True)
            ]
            ends = [fold.place[1 - each.axis] in (0, 1) for each, fold in (folds[0], folds[-1])]
            yield Curve(points, None, ["range" if is_side else "section" for is_side in ends])
