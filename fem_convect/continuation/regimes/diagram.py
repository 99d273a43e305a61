"""Finding the curves of a diagram, and what lasts in each region between them."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fem_convect.continuation.regimes.attractors import Anchor, Found, Prober
from fem_convect.continuation.regimes.curves import Curves
from fem_convect.continuation.regimes.overlaps import nearest
from fem_convect.continuation.regimes.plane import Line, Plane
from fem_convect.continuation.regimes.sheet import Place
from fem_convect.continuation.regimes.vertices import Post
from fem_convect.diagnostics.regions import Regions

_CORNERS = [(0.0, 0.0), (1.0, 0.0), (0.0, 1.0), (1.0, 1.0)]
# How often new curves may divide the diagram anew, and each new region be searched for more.
_ROUNDS = 4


class Chart:
    """With `study.state = "settled"` it follows every stable steady state that a march finds."""

    def __init__(self, plane: Plane) -> None:
        self._plane, self._follows_all = plane, plane.run.case["study.state"] == "settled"
        self.prober, self.curves, self.doubts = Prober(plane), Curves(plane), plane.doubts
        #: Every state so far that changes in time, and those of them that the search found.
        self.unsteady: list[Found] = []
        self._met: list[Found] = []
        #: One for each region in which such a state lasts throughout.
        self.restless: list[Found] = []
        self._starts: list[Anchor] = []
        #: The ends of lines along which a state stayed stable, with that state at the far end.
        self._clear: list[tuple[Place, Found]] = []

    def explore(self) -> None:
        """Follow the curves that meet the sides, and then any that the regions' probes betray."""
        if self._follows_all:
            for corner in _CORNERS:
                if found := self._marched(corner, None):
                    self._take_up(found)
        else:
            for at in (0.0, 0.5, 1.0):
                for ends in (((0.0, at), (1.0, at)), ((at, 0.0), (at, 1.0))):
                    self._follow_named(Line(self._plane, ends, str(ends)))
        for _ in range(_ROUNDS):
            count, self.restless = len(self.curves.boundaries), []
            lines = [np.array([post.place for post in b.posts]) for b in self.curves.boundaries]
            regions = Regions(lines)
            for number in regions.numbers:
                self._search(regions, number)
            if count == len(self.curves.boundaries):
                break
        else:
            self.doubts.append(f"the search still found new curves after {_ROUNDS} rounds")
        self.curves.judge_ends()
        self._met = [*self.unsteady]

    def _follow_named(self, line: Line) -> None:
        start = line.start(0.0)
        assert start is not None
        self.curves.search(line, start, whole=True)
        self._starts.append(Anchor(start, line.ends[0], line.name))

    def _take_up(self, found: Found) -> None:
        """Look for the edge of a steady state's stability, toward each side of the diagram."""
        if not found.is_steady or found.name in (start.name for start in self._starts):
            return
        self._starts.append(found.anchor)
        (s, r), here = found.place, found.place
        for end in ((0.0, r), (1.0, r), (s, 0.0), (s, 1.0)):
            back = [far for first, far in self._clear if (first, far.place) == (end, here)]
            if end != here and not found.is_among(back):
                self._look(found, end)

    def _look(self, found: Found, end: Place) -> None:
        line = Line(self._plane, (found.place, end), f"{found.name} to {end}")
        trace = self.curves.search(line, found.state, whole=False)
        if not trace.crossings and not trace.problem and trace.places[-1] > 0.5:
            far = replace(found, place=end, summary={"diagnostics": trace.rows[-1]})
            self._clear.append((found.place, far))

    def _search(self, regions: Regions, number: int) -> None:
        """Of one region, for states that are not yet followed, and for hidden curves."""
        main, *others = regions.probes(number)
        known = self._followed(main)
        rims = (
            [post for post in each.posts if regions.touches(number, post.place)]
            for each in self.curves.boundaries
        )
        found = self._unknown(main, known, [_nearest(rim, main) for rim in rims if rim])
        if found and self._follows_all:
            self._take_up(found)
        if found and found.is_unsteady:
            carried = (self._marched(place, found.anchor) for place in others if known)
            if all(each and each.is_unsteady for each in carried):
                self.restless.append(found)
        for place in others:
            there = self._followed(place, known)
            if len(there) != len(known):
                more, end = (known, place) if len(there) < len(known) else (there, main)
                for each in more:
                    self._look(each, end)

    def _unknown(self, place: Place, known: list[Found], rim: list[Post]) -> Found | None:
        """What the case's start, or else a state on the region's rim, leads to that is new."""
        for start in [None, *(Anchor(post.states[0], post.place, post.name) for post in rim)]:
            found = self._marched(place, start)
            if found and not (found.is_steady and found.is_among(known)):
                return found
        return None

    def _followed(self, place: Place, near: list[Found] | None = None) -> list[Found]:
        """The stable states at a place: from those `near`, unless one is lost on the way."""
        found = self.prober.stable(place, [each.anchor for each in near or ()])
        if not near or len(found) < len(near):
            found = self.prober.stable(place, self._anchors(place))
        return [replace(each, is_followed=True) for each in found]

    def _anchors(self, place: Place) -> list[Anchor]:
        """Every start, and the nearest point of every curve. Conduction is only one state."""
        if self._plane.run.case["study.state"] == "conductive":
            return [min(self._starts, key=lambda start: math.dist(start.place, place))]
        curves = (curve for boundary in self.curves.boundaries for curve in boundary.curves)
        posts = (_nearest(curve[1:-1] or curve, place) for curve in curves)
        return [*self._starts, *(Anchor(*post.inside, post.name) for post in posts)]

    def _marched(self, place: Place, start: Anchor | None, is_rough: bool = True) -> Found | None:
        if (found := self.prober.marched(place, start, is_rough)) and found.is_unsteady:
            self.unsteady.append(found)
        return found

    def lasting(self, regions: Regions, number: int) -> Iterator[tuple[Place, list[Found]]]:
        """The probes of a region, and what lasts at each. The first is examined most closely."""
        first, *others = regions.probes(number)
        yield first, (main := self._at_main(first))
        followed = [each for each in main if each.is_followed]
        for place in others:
            there = self._followed(place, followed)
            if len(there) != len(followed):
                both = " and at ".join(map(self._plane.named, (first, place)))
                self.doubts.append(f"no curve divides the different steady states at {both}")
            for state in [each for each in main if not each.is_followed]:
                start = nearest(self.unsteady, place) if state.is_unsteady else state
                end = self._marched(place, start.anchor)
                if end and end.label != state.label:
                    end = self._marched(place, state.anchor, is_rough=False)
                _add(there, end)
            yield place, there
        inside = [each for each in self._met if regions.at(each.place) == number]
        if inside and not any(each.is_unsteady for each in main):
            yield inside[0].place, [*self._followed(inside[0].place, followed), inside[0]]

    def _at_main(self, place: Place) -> list[Found]:
        plane, found = self._plane, self._followed(place)
        where, others = plane.named(place), [*self.unsteady]
        second = [*plane.mesh_sequence.above(plane.level)][:1] or plane.mesh_sequence.beside(
            plane.level
        )[:1]
        for level in second:
            if len(self.prober.stable(place, [each.anchor for each in found], level)) < len(found):
                self.doubts.append(f"a steady state at {where} is not stable on {level}")
        for start in [None, *([nearest(others, place).anchor] if others else [])]:
            if not any(each.is_unsteady for each in found):
                end = self._marched(place, start)
                if end and not end.is_steady:
                    end = self._marched(place, end.anchor, is_rough=False)
                _add(found, end)
        for each in found:
            if not (each.is_steady or each.is_unsteady) or each.summary.get("confirmed") is False:
                self.doubts.append(f"the march at {where} reached no sure verdict")
            elif self._follows_all and each.is_steady and not each.is_followed:
                self.doubts.append(f"the curves of the {each.label} at {where} were not followed")
        return found


def _nearest(posts: list[Post], place: Place) -> Post:
    return min(posts, key=lambda post: math.dist(post.place, place))


def _add(states: list[Found], new: Found | None) -> None:
    steady = [each for each in states if each.is_steady]
    if new and not (new.is_steady and new.is_among(steady)):
        states.append(new)
