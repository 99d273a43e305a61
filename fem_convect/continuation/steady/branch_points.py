"""Branch switching: the step from a pitchfork or a transcritical point onto its side branches."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.continuation.steady.bifurcations import Bifurcation
from fem_convect.continuation.steady.branch import Branch, SteadyContinuation
from fem_convect.continuation.steady.branch_starts import BranchStart
from fem_convect.continuation.steady.problem import SteadyProblem
from fem_convect.errors import SolveError
from fem_convect.model.model import Model
from fem_convect.output.checkpoint import Checkpoint
from fem_convect.runs.stages import cached, noted
from fem_convect.solvers.nullspace import NullSpace, temperature_span

# The rms of the first step's temperature, over its range. Where several modes cross together it
# is longer, since only their cubes choose among the patterns.
_AMPLITUDE, _AMONG_SEVERAL = 0.005, 0.02
# The step is halved, at most so often, while it changes the parameter by this part of its range.
_HALVINGS, _FAR = 3, 0.05
# Mixtures that are tried of modes that cross together.
_MIXTURES = 6
# Two modes are one if their cosine is this near 1, and two branches if their curvatures are.
_SAME_MODE, _SAME_BRANCH = 1e-3, 0.02


class SideBranches(NamedTuple):
    """The starts of the branches that cross at a branch point.

    Each is supercritical if it lies on the side where the old branch's mode grows. The point
    `is_repeated` if several modes cross together.
    """

    starts: list[BranchStart]
    are_supercritical: list[bool]
    is_repeated: bool


def side_branches(
    steady: SteadyContinuation, parent: Branch, found: Bifurcation, junctions: Mapping[int, Floats]
) -> SideBranches:
    """Start both halves of the branch that crosses at a pitchfork or a transcritical point.

    A pitchfork's halves need not be mirror images. At the onset of Boussinesq convection there is a
    pitchfork even where the boundary conditions, or a term of the user's, leave no symmetry.
    """
    stage = steady.stage("switch", (parent.level, parent.interval, found.mode))

    def task(model: Model) -> Checkpoint:
        problem = steady.problem(model, parent.interval)
        crossing = found.crossing.located(problem)[0]
        point = _BranchPoint(problem, *crossing.line(problem))
        lines, states = [*point.lines(found.crossing.kind == "pitchfork")], []
        for x in (end for first, direction in lines for end in (first, first + direction)):
            states.append(model.layout.state(x[:-1]))
        growing = crossing.slope * (crossing.s_ahead - crossing.s)
        notes = {
            "places": [(float(x[-1]), float(x[-1] + direction[-1])) for x, direction in lines],
            "supercritical": [bool((x[-1] - crossing.s) * growing > 0) for x, _ in lines],
        }
        if not lines:
            raise SolveError(f"no steady state was found beside it on {model.level}")
        return noted(states, **notes, repeated=point.is_repeated)

    kept = cached(stage, lambda: steady.run.on(parent.level, task, found.crossing.state))
    notes, states = kept.progress.notes, kept.states
    starts = [
        BranchStart(f"{found.mode}, way {i}", states[2 * i], states[2 * i + 1], s, ahead, junctions)
        for i, (s, ahead) in enumerate(notes["places"])
    ]
    return SideBranches(starts, notes["supercritical"], notes["repeated"])


class _BranchPoint:
    """A branch point `origin` on one mesh, through which the old branch runs `along`."""

    def __init__(self, problem: SteadyProblem, origin: Floats, along: Floats) -> None:
        self._problem, self._origin, self._along = problem, origin, along
        model, space = problem.model, NullSpace(problem.system, origin[:-1])
        self._weights = model.weights(origin[:-1], 0.0)
        self._modes = [space.mode()]
        # On a plane state with no pattern, modes that cross together are one at different places.
        if model.geometry.dimension == 3 or len(problem.system.holding_force(origin[:-1])):
            cosine = model.total((self._modes[0] * self._weights**2) @ space.mode(1))
            self._modes += map(space.mode, range(1, _MIXTURES * (abs(cosine) < 1 - _SAME_MODE)))
        self.is_repeated = len(self._modes) > 1
        amplitude = _AMONG_SEVERAL if self.is_repeated else _AMPLITUDE
        self._amplitude = amplitude * temperature_span(problem.system, origin[:-1])

    def lines(self, is_pitchfork: bool) -> Iterator[tuple[Floats, Floats]]:
        """Yield the first point of each distinct side branch, and the direction that it takes."""
        seen: list[float] = []
        # Mixtures of several modes come with either sign already.
        signs = (1,) if is_pitchfork and self.is_repeated else (1, -1)
        for mode in (sign * mode for mode in self._modes for sign in signs):
            with contextlib.suppress(SolveError):
                x, direction, amplitude = self._stepped(np.append(mode, 0.0))
                curvature = (x[-1] - self._origin[-1]) / amplitude ** (1 + is_pitchfork)
                is_seen = any(math.isclose(curvature, c, rel_tol=_SAME_BRANCH) for c in seen)
                if not (self.is_repeated and is_seen):
                    seen.append(curvature)
                    yield x, direction

    def _across(self, change: Floats) -> Floats:
        """Remove a change's part along the old branch, which a plane across it then cannot meet."""
        model, along = self._problem.model, self._along
        dual = along * self._problem.weights(self._origin) ** 2
        across = change - along * model.total(dual @ change) / model.total(dual @ along)
        return np.asarray(across / model.norm(across[:-1], self._weights))

    def _stepped(self, mode: Floats) -> tuple[Floats, Floats, float]:
        problem, origin, direction = self._problem, self._origin, self._across(mode)
        for halvings in range(_HALVINGS + 1):
            amplitude, is_last = self._amplitude / 2**halvings, halvings == _HALVINGS
            try:
                x = problem.corrected(origin + amplitude * direction, direction, persist=True)
                if self.is_repeated:  # Newton's method has turned the mixture into a pattern
                    direction = self._across(x - origin)
                    x = problem.corrected(origin + amplitude * direction, direction, persist=True)
            except SolveError:
                continue
            if 0 < x[-1] < 1 and (is_last or abs(x[-1] - origin[-1]) < _FAR):
                return x, amplitude * direction, amplitude
        raise SolveError("no steady state was found along this mode")
