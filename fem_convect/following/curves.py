"""Following the curves on which a steady state's stability changes, on one level."""

import itertools

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.errors import SolveError
from fem_convect.following.crossings import Crossing
from fem_convect.following.plane import Line, Plane, vector_of
from fem_convect.following.posts import Boundary, Post, checkpoint_of, is_on, posts_in, signature_of
from fem_convect.following.tracing import Trace
from fem_convect.model.state import State
from fem_convect.output.checkpoint import Checkpoint
from fem_convect.solvers import boundaries
from fem_convect.solvers.sheet import Sheet

# A length on the sheet: a sixth of a range, where the state itself does not change.
_LONGEST_STEP = 0.05
_MAX_POINTS = 300


class Curves:
    """All that have been found."""

    def __init__(self, plane: Plane) -> None:
        self._plane, self._doubts = plane, plane.doubts
        self.boundaries: list[Boundary] = []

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
            return checkpoint_of(sheet, [boundaries.first(sheet, x, _LONGEST_STEP)])

        return posts_in(self._plane.once("seed", name, trace.level, task, crossing.state), name)[0]

    def _through(self, seed: Post) -> Boundary:
        ahead, end = self._onward(seed)
        behind, start = ([], end) if end == "closed" else self._onward(seed.reversed())
        curves = _split([seed, *ahead])
        before = [[*map(Post.reversed, curve[::-1])] for curve in _split([seed, *behind])[::-1]]
        return Boundary([*before[:-1], before[-1][:-1] + curves[0], *curves[1:]], [start, end])

    def _onward(self, seed: Post) -> tuple[list[Post], str]:
        """The posts after one, and why they end."""
        posts, plane = [seed], self._plane

        def task(sheet: Sheet) -> Checkpoint:
            return checkpoint_of(
                sheet, boundaries.after(sheet, posts[-1].mark(sheet), _LONGEST_STEP)
            )

        try:
            while posts[-1].notes["step"]:
                if len(posts) >= _MAX_POINTS:
                    raise SolveError(f"it stayed in range for {_MAX_POINTS} steps")
                name = f"{seed.name}, point {len(posts)}"
                new = posts_in(
                    plane.once("curve", name, plane.level, task, posts[-1].states[0]), name
                )
                if not new or abs(np.subtract(new[0].place, 0.5)).max() > 0.5 + 1e-4:
                    break
                has_left = any(not is_on(post.signature, [seed]) for post in posts[:-1])
                if (
                    has_left
                    and is_on(seed.signature, [posts[-1], new[0]])
                    and new[0].kind == seed.kind
                ):
                    return [*posts[1:], seed], "closed"
                posts += new
                plane.run.say(f"  {new[-1].kind} at {plane.named(new[-1].place)}")
        except SolveError as error:
            where = plane.named(posts[-1].place)
            self._doubts.append(f"the {posts[-1].kind} curve was lost at {where}: {error}")
            return posts[1:], "lost"
        return posts[1:], "range"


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
