"""Overlaps: how far a time-dependent flow lasts beyond a curve, beside a stable steady state."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.continuation.regimes.attractors import Attractor, AttractorSearch
from fem_convect.continuation.regimes.plane import ParameterPlane
from fem_convect.continuation.regimes.sheet import Place, place_of
from fem_convect.continuation.regimes.summary import CurvePoint
from fem_convect.diagnostics.regions import Regions
from fem_convect.runs.run import Summary
from fem_convect.runs.stage_names import StoredForm

# As parts of the ranges: the first integration beyond a curve, which is also the width of the
# last bracket, and the step to each later one.
_FIRST, _STRIDE = 0.04, 0.16
# As parts of the ranges: the most between two sections, the distance between a line's samples, the
# multiple on which a section is put, and the furthest that it begins from its curve.
_APART, _SAMPLE, _ROUND, _DEEPEST = 0.6, 0.02, 0.1, 0.25
# A piece of a curve with fewer samples is not crossed.
_FEWEST = 5
# The fewest and the most sections through one border.
_SECTIONS = 3, 5


class Section(NamedTuple):
    """A way along one axis from a place `inside` a region, and out over its curve at `origin`."""

    inside: Place
    origin: Place
    axis: int
    #: The curve's unit normal, on the way out.
    normal: Place

    def stored_form(self) -> StoredForm:
        """Identify the section in the name of a stage."""
        fields = {"inside": self.inside, "origin": self.origin, "axis": self.axis}
        return "Section", fields | {"normal": self.normal}

    @property
    def sign(self) -> int:
        """1 if the coordinate rises on the way out, and −1 if it falls."""
        return 1 if self.normal[self.axis] > 0 else -1

    def at(self, distance: float) -> Place:
        """Return the place so far beyond the curve, or else on the side of the diagram."""
        place = np.array(self.origin)
        place[self.axis] = np.clip(round(place[self.axis] + self.sign * distance, 6), 0, 1)
        return place_of(place)

    def beyond(self, place: Place) -> float:
        """Return how far a place on the section is beyond the curve."""
        return self.sign * (place[self.axis] - self.origin[self.axis])


class Edge(NamedTuple):
    """The last place on a section to which the flow `held`, if it lasts beyond the curve.

    That is a `fold` of cycles, or the side of the diagram, or else a time integration `lost` the
    flow at the next place.
    """

    held: Place | None
    lost: Place | None = None
    fold: CurvePoint | None = None


class Border(NamedTuple):
    """Samples of a line with a time-dependent region on one side alone, and sections at some."""

    places: Floats
    sections: dict[int, Section]


class Overlap(NamedTuple):
    """A border, and the edge on each of its sections."""

    border: Border
    edges: list[Edge]

    @property
    def crossings(self) -> list[tuple[Section, Edge]]:
        """Each section with its edge, in order along the border."""
        return [*zip(self.border.sections.values(), self.edges, strict=True)]

    @property
    def middles(self) -> list[Place]:
        """The places halfway to each edge that stands clear of the border."""
        widths = ((each, each.beyond(edge.held or each.origin)) for each, edge in self.crossings)
        return [each.at(width / 2) for each, width in widths if width > _SAMPLE / 2]

    @property
    def outline(self) -> Floats:
        """The line from the border through the places that held, and back. It may be empty."""
        places, sections = self.border
        offsets = [np.subtract(edge.held or s.origin, s.origin) for s, edge in self.crossings]
        moved = [np.interp(range(len(places)), [*sections], part) for part in np.transpose(offsets)]
        edge = np.clip(places + np.transpose(moved), 0, 1)
        return np.vstack([places[0], edge, places[-1]]) if np.any(offsets) else edge[:0]

    def summary(self, plane: ParameterPlane) -> Summary:
        """Return the overlap's entry in the summary."""
        return {
            "outline": [plane.values(place_of(place)) for place in self.outline],
            "brackets": [
                {"held": edge.held and plane.values(edge.held), "lost": plane.values(edge.lost)}
                for edge in self.edges
                if edge.lost
            ],
        }


def nearest(states: list[Attractor], place: Place) -> Attractor:
    """Pick the attractor that is the best initial condition for a place."""
    return min(states, key=lambda found: math.dist(found.place, place))


def borders(line: Floats, regions: Regions, time_dependent: set[int]) -> Iterator[Border]:
    """Yield the pieces of a line at which a `time_dependent` region meets one that is not."""
    lengths = np.append(0, np.cumsum(np.linalg.norm(np.diff(line, axis=0), axis=1)))
    if (count := round(lengths[-1] / _SAMPLE) + 1) < _FEWEST:
        return
    even = np.linspace(0, lengths[-1], count)
    places = np.clip(np.transpose([np.interp(even, lengths, part) for part in line.T]), 0, 1)
    normals = np.gradient(places, axis=0)[:, ::-1] * [1, -1]
    normals /= np.linalg.norm(normals, axis=1)[:, None] + 1e-30

    def way(i: int) -> int:
        behind, ahead = (regions.at(places[i] + s * _SAMPLE / 2 * normals[i]) for s in (-1, 1))
        return (behind in time_dependent) - (ahead in time_dependent)

    for sign, group in itertools.groupby(range(count), way):
        if sign and len(indices := [*group]) >= _FEWEST:
            yield _border(places[indices], sign * normals[indices], regions)


def _border(places: Floats, normals: Floats, regions: Regions) -> Border:
    count = int(np.clip(1 + math.ceil(len(places) * _SAMPLE / _APART), *_SECTIONS))
    sections, last = {}, len(places) - 1
    for i in np.rint(np.linspace(0, last, count)).astype(int).tolist():
        axis, sides = int(np.abs(normals[i]).argmax()), np.abs(places[i] - 0.5) > 0.5 - 1e-6
        if sides.sum() == 1:  # one that begins on a side of the diagram stays on it
            axis = int(sides.argmin())
        if 0 < i < last:
            i = _onto_round(places, normals, i, 1 - axis, last // (2 * count))
        origin = place_of(places[i].round(6))
        section = Section(origin, origin, axis, place_of(normals[i].round(6)))
        sections[i] = section._replace(inside=_inside(section, regions))
    return Border(places, sections)


def _onto_round(places: Floats, normals: Floats, index: int, axis: int, reach: int) -> int:
    """Slide a sample within reach onto a round value of a coordinate, and give its index."""
    wanted = round(places[index, axis] / _ROUND) * _ROUND
    first = index - reach
    i = first + int(np.abs(places[first : index + reach + 1, axis] - wanted).argmin())
    if abs(wanted - places[i, axis]) > _SAMPLE / 2:
        return index
    tangent = normals[i, ::-1] * [1, -1]
    places[i] += tangent * (wanted - places[i, axis]) / tangent[axis]
    return i


def _inside(section: Section, regions: Regions) -> Place:
    """Return the middle of a section's way back through its region."""
    back = [section.at(-distance) for distance in np.arange(0.5, 2 * _DEEPEST / _SAMPLE) * _SAMPLE]
    own = [*itertools.takewhile(lambda place: regions.at(place) == regions.at(back[0]), back)]
    return own[len(set(own)) // 2]


def bracketed(attractors: AttractorSearch, section: Section, unsteady: list[Attractor]) -> Edge:
    """Bracket an edge by time integrations, each from the nearest state that held.

    They go outward in strides, and then halve the last one.
    """
    at = section.at

    def holds(distance: float) -> bool:
        found = attractors.integrated(at(distance), nearest(unsteady, at(distance)).as_start)
        if not (found and found.is_unsteady):
            return False
        unsteady.append(found)
        return True

    # A state from far away may fall to the steady one, though it would have lasted.
    is_far = math.dist(nearest(unsteady, at(_FIRST)).place, at(_FIRST)) > _STRIDE
    if not holds(_FIRST) and not (is_far and holds(-_FIRST) and holds(_FIRST)):
        return Edge(None, at(_FIRST))
    held = _FIRST
    while (has_room := math.dist(at(held), at(held + _STRIDE)) > _SAMPLE) and holds(held + _STRIDE):
        held += _STRIDE
    if not has_room:
        return Edge(at(held))
    lost = held + _STRIDE
    while lost - held > 1.01 * _FIRST:
        middle = (held + lost) / 2
        held, lost = (middle, lost) if holds(middle) else (held, middle)
    return Edge(at(held), at(lost))
