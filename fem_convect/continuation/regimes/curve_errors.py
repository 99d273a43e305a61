"""Locating each point of a curve of bifurcations on ever finer meshes, until two agree."""

import contextlib
import itertools
import math
import statistics
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.continuation.regimes import problem as stability_boundaries
from fem_convect.continuation.regimes.plane import Plane
from fem_convect.continuation.regimes.sheet import Place, Sheet, place_of
from fem_convect.continuation.regimes.summary import Curve, Spot
from fem_convect.continuation.regimes.vertices import Boundary, Post, skew_at
from fem_convect.continuation.steady.bifurcations import failure_on
from fem_convect.continuation.steady.crossings import Crossing, is_same_frequency
from fem_convect.convergence.error_estimates import error_factor
from fem_convect.diagnostics.numbers import Diagnostics
from fem_convect.errors import SolveError
from fem_convect.mesh.geometry import Discretisation
from fem_convect.output.checkpoint import Checkpoint
from fem_convect.runs.stages import noted

_MAX_REFINEMENTS = {2: 3, 3: 1}
# By dimension: with fewer node spacings across, a mesh may agree with the next by chance.
_TELLING = {2: 24, 3: 8}
# The precision of the solvers, as a part of each range.
_FLOOR = 5e-6
# A rival mode grows if its own curve lies further than this inside, as a length on the sheet.
_OVERTAKEN = 1e-3


@dataclass(frozen=True)
class Located:
    """A point of a curve on the last of its meshes.

    Another mesh puts the curve a `gap` away, and the point itself a `slide` along each axis.
    """

    post: Post
    level: Discretisation
    place: Place
    frequency: float
    numbers: dict[str, float]
    skew: float
    #: Whether another mode grows there.
    is_overtaken: bool = False
    other_skew: float = 0.0
    gap: float = 0.0
    slide: tuple[float, ...] = (0.0, 0.0)

    @property
    def kind(self) -> str:
        """As a study of branches would name it."""
        state, _, across, _ = self.post.states
        own = Crossing(state, across, 0, 0, 0, self.post.kind == "fold", self.frequency, 0)
        return replace(own, skew=self.skew).judged_by(replace(own, skew=self.other_skew)).kind

    @property
    def normal(self) -> Floats:
        """The unit vector across the curve."""
        across = self.post.heading[::-1] * [1, -1]
        return np.asarray(across / (math.hypot(*across) + 1e-30))

    @property
    def shifts(self) -> Floats:
        """The gap along each axis, with the other held."""
        return np.asarray(np.clip(self.gap / (np.abs(self.normal) + 1e-12), _FLOOR, 1))

    def against(self, other: "Located") -> "Located":
        """With the gap to another mesh's place, unless it has a wider one."""
        change = error_factor(self.level, other.level) * np.subtract(self.place, other.place)
        gap, slide = abs(float(change @ self.normal)), np.maximum(self.slide, np.abs(change))
        gap = max(self.gap, gap)
        return replace(self, other_skew=other.skew, gap=gap, slide=tuple(slide.tolist()))


class Placer:
    """Of one plane."""

    def __init__(self, plane: Plane) -> None:
        self._plane, self._run = plane, plane.run
        #: Each boundary's places. One that is in doubt stays where it was, to leave no gap.
        self.lines: list[list[Place]] = []

    def curves(self, found: list[Boundary]) -> Iterator[Curve]:
        """Those of every boundary, with their errors."""
        for boundary in found:
            for index, points in enumerate(self._located(boundary)):
                if points:
                    # Where two modes are neutral, as at a corner, neither's skew can be told.
                    kind = statistics.mode(point.kind for point in points[1:-1] or points)
                    spots = [self._spot(kind, point) for point in points]
                    yield Curve(spots, len(self.lines), boundary.ends_of(index))

    def _spot(self, kind: str, point: Located) -> Spot:
        shifts, is_resolved = np.maximum(point.shifts, point.slide), self._is_resolved(point)
        found = point.frequency, point.numbers, point.level.resolution, point.level.degree
        return Spot(kind, point.place, shifts, is_resolved, *found)

    def _located(self, boundary: Boundary) -> list[list[Located]]:
        """Each curve's points, less those that a finer mesh does not bear out."""
        curves, found, line = boundary.curves, [], []
        for number, curve in enumerate(curves):
            corners = {0: curves[number - 1][-1]} if number else {}
            corners |= {len(curve) - 1: curves[number + 1][0]} if curves[number + 1 :] else {}
            sides = zip((0, len(curve) - 1), boundary.ends_of(number), strict=True)
            junctions = [index for index, end in sides if end in ("curve", "mirror")]
            points, lost = {}, {}
            for index, post in enumerate(curve):
                other = corners.get(index)
                try:
                    is_shared = other and other.place == post.place
                    points[index] = self._refined(post, other if is_shared else None)
                except SolveError as error:
                    lost[index] = error
            places = {index: point.place for index, point in points.items()}
            for index, problem in lost.items():
                # A finer mesh may move a junction past the points next to it.
                ways = (range(min(index, end) + 1, max(index, end)) for end in junctions)
                if not points or not any(all(i in lost for i in way) for way in ways):
                    where = f"{curve[index].kind} point at {self._plane.named(curve[index].place)}"
                    self._plane.doubts.append(f"the {where} is left out, as {problem}")
                    places[index] = curve[index].place
            found.append(_widened([*points.values()]))
            line += [places[index] for index in sorted(places)]
        self.lines += [line] * any(found)
        return found

    def _is_resolved(self, point: Located) -> bool:
        """Whether its error is within `mesh.tolerance` in one of the parameters."""
        parts = zip(self._plane.axes, point.place, point.shifts.tolist(), strict=True)
        error = min(axis.span(s, shift) / axis.size(s) for axis, s, shift in parts)
        return bool(error <= self._run.case["mesh.tolerance"])

    def _refined(self, post: Post, corner: Post | None) -> Located:
        mesh_sequence, level, notes = self._plane.mesh_sequence, self._plane.level, post.notes
        about = (notes[name] for name in ("frequency", "numbers", "skew"))
        point = first = Located(post, level, post.place, *about)
        dimension = self._run.geometry.dimension
        most = 0 if mesh_sequence.fixed else _MAX_REFINEMENTS[dimension]
        for finer in itertools.islice(mesh_sequence.above(level), most):
            point = self._on(finer, post, corner).against(point)
            if point.is_overtaken:
                raise SolveError(f"on {finer} another mode grows there")
            if self._is_resolved(point):
                break
        for other in mesh_sequence.beside(level) if point is first else []:
            with contextlib.suppress(SolveError):
                point = point.against(self._on(other, post, corner))
                if other.fineness >= _TELLING[dimension]:
                    break
        if point is first:
            raise SolveError(f"only {level} has it")
        return point

    def _on(self, level: Discretisation, post: Post, corner: Post | None) -> Located:
        posts = sorted([post, corner] if corner else [post], key=lambda each: each.name)

        def task(sheet: Sheet) -> Checkpoint:
            marks = [each.mark(sheet) for each in posts]
            if corner:
                roots = stability_boundaries.corner(sheet, *marks)
            else:
                roots = [stability_boundaries.relocated(sheet, *marks)]
            x, rival = roots[0].x, roots[0].rival.value.real
            self._run.say(f"  {post.kind} on {level}: {self._plane.named(place_of(x))}")
            return noted(
                [],
                place=place_of(x),
                frequencies=[root.mode.value.imag for root in roots],
                numbers=Diagnostics(sheet.model)(sheet.walled(x)),
                skew=0.0 if corner else skew_at(sheet, marks[0], x),
                is_overtaken=not corner and rival > _OVERTAKEN * marks[0].slope,
            )

        try:
            names = [each.name for each in posts]
            notes = self._plane.once("point", names, level, task, post.states[0]).progress.notes
        except SolveError as error:
            raise SolveError(failure_on(level, error)) from None
        frequency = notes["frequencies"][names.index(post.name)]
        if not is_same_frequency(frequency, post.notes["frequency"]):
            raise SolveError(f"on {level} another mode crosses in its place")
        place = place_of(np.array(notes["place"]))
        about = (notes[name] for name in ("numbers", "skew", "is_overtaken"))
        return Located(post, level, place, frequency, *about)


def _widened(points: list[Located]) -> list[Located]:
    """The curves of two meshes may cross, so a point takes the gaps of its neighbours too."""
    widened = []
    for index, point in enumerate(points):
        near = points[max(0, index - 1) : index + 2]
        widened.append(replace(point, gap=max(p.gap for p in near if p.level == point.level)))
    return widened
