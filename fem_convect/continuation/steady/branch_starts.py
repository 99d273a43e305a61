"""Where a branch that a bifurcation sheds begins, and how to tell that it has met another."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.continuation.steady.crossings import Crossing
from fem_convect.diagnostics.budget import headline
from fem_convect.errors import SolveError
from fem_convect.model.state import State
from fem_convect.solvers.continuation import Branch, Point

# A real eigenvalue that has shrunk to this is about to vanish.
_VANISHING = 0.1
# How many steps ahead a junction may lie, and how far from their line, in parts of the way there.
_AHEAD, _ASTRAY = 3.0, 0.3
#: How far apart two meshes can put the `landmark` of one state.
BLUR = 3e-3


def landmark(s: float, numbers: Mapping[str, float]) -> Floats:
    """Coordinates of a state that all its mirror images and shifted copies share."""
    return np.array([s, *np.arcsinh([numbers[name] for name in headline(numbers)])])


def beside(start: Floats, end: Floats, point: Floats) -> tuple[float, float]:
    """How far a point is along the line from start to end, in those lengths, and how far off it."""
    step = end - start
    along = float((point - start) @ step / (step @ step + 1e-300))
    return along, float(np.linalg.norm(start + along * step - point))


@dataclass(frozen=True)
class Departure:
    """The first state of such a branch, and one further along the mode, each with its s.

    `junctions` are the landmarks of the branch points that are known, by their index among the
    study's bifurcations.
    """

    name: str
    state: State
    ahead: State
    s: float
    s_ahead: float
    junctions: Mapping[int, Floats]

    def first(self, branch: Branch, longest: float, every: bool) -> Point:
        """The same on the branch's level."""
        branch.tune(self.s)
        origin = np.append(branch.model.layout.vector(self.state), self.s)
        direction = np.append(branch.model.layout.vector(self.ahead), self.s_ahead) - origin
        x = branch.corrected(origin, direction, persist=True)
        if not 0 < x[-1] < 1:
            raise SolveError("it begins outside the range")
        return branch.point_at(x, direction, longest, every)

    def met(
        self, points: Sequence[Point], marks: Sequence[Floats], crossed: Sequence[Crossing]
    ) -> int | None:
        """The junction that a step between two points has passed, or all but reached.

        Along a pitchfork's side branch an eigenvalue touches zero there, and does not cross.
        """
        before, now = (_slowest(point) for point in points)
        has_crossed = any(not each.frequency and not each.turns for each in crossed)
        if not (has_crossed or now < min(before, _VANISHING)):
            return None
        length = float(np.linalg.norm(marks[1] - marks[0]))
        for index, junction in self.junctions.items():
            along, off = beside(marks[0], marks[1], junction)
            if 0 < along <= _AHEAD and off < _ASTRAY * length * max(1, along) + BLUR:
                return index
        return None


def _slowest(point: Point) -> float:
    return float(np.abs(point.spectrum.values).min())
