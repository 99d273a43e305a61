"""Following the curves on which a steady state's stability changes, on one level."""

import itertools

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.continuation.regimes import problem
from fem_convect.continuation.regimes.plane import Line, Plane, vector_of
from fem_convect.continuation.regimes.sheet import Place, Sheet
from fem_convect.continuation.regimes.vertices import (
    Boundary,
    Post,
    checkpoint_of,
    closes,
    is_on,
    posts_in,
    signature_of,
    turning_back,
)
from fem_convect.continuation.steady.branch import Trace
from fem_convect.continuation.steady.crossings import Crossing
from fem_convect.errors import SolveError
from fem_convect.model.state import State
from fem_convect.output.checkpoint import Checkpoint

# A length on the sheet: a sixth of a range, where the state itself does not change.
_LONGEST_STEP = 0.05
_MAX_POINTS = 300
# As a part of a range: a point further than this beyond a side is not in the diagram.
_OUTSIDE = 1e-4
# One hop passes a point where modes merge. So many in a row, to no other mode, only creep.
_MOST_HOPS = 2
# Between signatures: how far short of another state's curve one may be lost, and yet end on it.
_SHORT_OF = 0.06


class Curves:
    """All that have been found."""

    def __init__(self, plane: Plane) -> None:
        self._plane, self._doubts = plane, plane.doubts
        self.boundaries: list[Boundary] = []
        self._problems: dict[Place, str] = {}

    def search(self, line: Line, start: State, whole: bool) -> Trace:
        """Follow each boundary that a line meets, unless it is known."""
        trace, plane = line.traced(start, whole), self._plane
        if trace.problem and (not trace.rows or trace.rows[-1]["stable"]):
            where = plane.named(line.place(trace.places[-1] if trace.places else 0))
            self._doubts.append(f"a steady state was lost at {where}")
        for number, crossing in enumerate(trace.crossings):
            if self._is_known(_estimated(line, trace, crossing)):
                continue
            try:
                seed = self._seed(line, trace, crossing, f"{line.name}, crossing {number}")
            except SolveError as error:
                where = plane.named(line.place(crossing.s))
                self._doubts.append(f"stability changes near {where}, but {error}")
                continue
            if not self._is_known(seed.signature):
                self.boundaries.append(self._through(seed))
        return trace

    def _is_known(self, signature: Floats) -> bool:
        return any(is_on(signature, known.posts) for known in self.boundaries)

    def _seed(self, line: Line, trace: Trace, crossing: Crossing, name: str) -> Post:
        def task(sheet: Sheet) -> Checkpoint:
            found = crossing.located(line.branch(sheet.model, trace.stretch))[0]
            x = vector_of(sheet, found.state, line.place(found.s))
            return checkpoint_of(sheet, [problem.first(sheet, x, _LONGEST_STEP)])

        return posts_in(self._plane.once("seed", name, trace.level, task, crossing.state), name)[0]

    def _through(self, seed: Post) -> Boundary:
        ahead, end = self._onward(seed)
        behind, start = ([], end) if end == "closed" else self._onward(seed.reversed())
        curves = _split([seed, *ahead])
        before = [[*map(Post.reversed, c[::-1])] for c in _split([seed, *behind])[::-1]]
        return Boundary([*before[:-1], before[-1][:-1] + curves[0], *curves[1:]], [start, end])

    def _onward(self, seed: Post) -> tuple[list[Post], str]:
        """The posts after one, and why they end."""
        posts, plane, hops = [seed], self._plane, 0

        def task(sheet: Sheet) -> Checkpoint:
            marks = problem.after(sheet, posts[-1].mark(sheet), _LONGEST_STEP)
            return checkpoint_of(sheet, marks)

        try:
            while posts[-1].notes["step"]:
                if len(posts) >= _MAX_POINTS:
                    raise SolveError(f"it stayed in range for {_MAX_POINTS} steps")
                name, last = f"{seed.name}, point {len(posts)}", posts[-1]
                new = posts_in(plane.once("curve", name, plane.level, task, last.states[0]), name)
                if not new or abs(np.subtract(new[0].place, 0.5)).max() > 0.5 + _OUTSIDE:
                    break
                hops = hops + 1 if new[0].notes["takes_over"] and new[0].kind == last.kind else 0
                if hops == _MOST_HOPS:
                    del posts[1 - hops :]
                    raise SolveError("its mode could not be followed further")
                plane.run.say(f"  {new[-1].kind} at {plane.named(new[-1].place)}")
                if tip := turning_back([*posts, new[0]]):
                    return posts[1 : tip + 1], "mirror"
                if closes([*posts, new[0]]):
                    return [*posts[1:], seed], "closed"
                posts += new
                if self._is_known(new[-1].signature):
                    return posts[1:], "curve"
        except SolveError as error:
            self._problems[posts[-1].place] = str(error)
            return posts[1:], "lost"
        return posts[1:], "range"

    def judge_ends(self) -> None:
        """Where one state branches off another, its curve may be lost just short of the other's."""
        for boundary in self.boundaries:
            others = [each.posts for each in self.boundaries if each is not boundary]
            for end in (0, -1):
                if boundary.ends[end] != "lost":
                    continue
                post = boundary.posts[end]
                if any(is_on(post.signature, posts, _SHORT_OF) for posts in others):
                    boundary.ends[end] = "curve"
                else:
                    where, why = self._plane.named(post.place), self._problems[post.place]
                    self._doubts.append(f"the {post.kind} curve was lost at {where}: {why}")


def _split(posts: list[Post]) -> list[list[Post]]:
    """Into the runs of one mode."""
    curves = [posts[:1]]
    for before, post in itertools.pairwise(posts):
        if post.notes["takes_over"] or post.kind != before.kind:
            curves.append([])
        curves[-1].append(post)
    return curves


def _estimated(line: Line, trace: Trace, crossing: Crossing) -> Floats:
    """The signature of a crossing, from the rows either side of it."""
    index, share = trace.places.index(crossing.s), -crossing.known[0] / crossing.slope
    a, b = (signature_of(line.place(trace.places[i]), trace.rows[i]) for i in (index, index + 1))
    return a + share * (b - a)
