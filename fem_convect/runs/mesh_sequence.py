"""The sequence of meshes on which a study finds the regime, and then refines its result."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from fem_convect.case import settings_of
from fem_convect.case.relevance import is_instantaneous
from fem_convect.errors import CaseError
from fem_convect.mesh.geometry import Discretisation
from fem_convect.runs.run import Run

#: Each mesh has so many times the cells across the depth that the one before it has.
RATIO = 1.5
# The next four are node spacings across the depth, by dimension. The first mesh has these.
_COARSEST = {2: 24, 3: 10}
# A state that changes in time has at least these.
_TIME_DEPENDENT = {2: 54, 3: 18}
# An irregular state needs fewer, since only its means are wanted.
_IRREGULAR = {2: 36, 3: 15}
# Particles need more, since the interfaces that they carry are sharp.
_WITH_PARTICLES = {2: 96, 3: 24}
# The unknowns, by dimension, beyond which `auto` refines no further.
_AUTO_LIMIT = {2: 1_200_000, 3: 500_000}
# The same in 3-D for one solve of the flow, which needs no eigenvalues.
_AUTO_LIMIT_ONCE = 1_100_000
# The most meshes on which the regime is sought.
_MOST_SEARCHES = 5
# A mesh on the way to the user's own is used only if it is this much finer than the first.
_LEAST_RATIO = 1.2
# A mesh with fewer cells across the depth than this says nothing of another's error.
_FEWEST_CELLS = 3
# With fewer unknowns than this, a finer mesh costs nothing, and tells more than a second coarser.
_TINY = 2_000
#: The highest degree of the elements.
HIGHEST_DEGREE = 4
# Node spacings in the width of a change of phase, for the quadrature to feel all of it.
_PHASE_SPACINGS = 0.8


class MeshSequence:
    """The meshes of a case. With `mesh.resolution`, or a mesh file, the finest one is `fixed`.

    `usual` and `irregular` are the fewest node spacings across the depth for a state that changes
    in time, and for one of which only the means are wanted. A mesh from a file is refined by
    raising the degree.
    """

    def __init__(self, run: Run) -> None:
        self._run, self._geometry, case = run, run.geometry, run.case
        self._degree, d = case["mesh.degree"], run.geometry.dimension
        self._from_file = case["domain.shape"] == "file"
        self._coarsest = case["mesh.coarsest"] or max(3, round(_COARSEST[d] / self._degree))
        self.usual, self.irregular = _TIME_DEPENDENT[d], _IRREGULAR[d]
        if settings_of(case).composition.carried:
            self.usual = _WITH_PARTICLES[d]
        phases = [*settings_of(case).phases.named.values()]
        if run.geometry.has_thin_cells:  # a level change has cells of its own
            phases = [phase for phase in phases if phase.clapeyron]
        if d == 2 and phases:
            wanted = min(
                _PHASE_SPACINGS / min(phase.width for phase in phases), 3 * _TIME_DEPENDENT[d]
            )
            self.usual, self.irregular = (
                max(n, round(wanted)) for n in (self.usual, self.irregular)
            )
        self.fixed: Discretisation | None = None
        if case["mesh.resolution"] or self._from_file:
            self.fixed = self.level(case["mesh.resolution"] or 1)
        #: Whether it is left to the run how far to refine.
        self.is_auto = "degree" in case["mesh.adapt"] if self._from_file else not self.fixed

    def level(self, resolution: float, degree: int | None = None) -> Discretisation:
        """The case's mesh with this many cells across the depth."""
        level = self._geometry.level(max(2, round(resolution)), degree or self._degree)
        return replace(level, stabilised=self._run.case["mesh.stabilisation"] == "supg")

    def check_size(self) -> None:
        """Refuse a job that is too large, before anything is allocated."""
        level = self.fixed or self.level(self._coarsest)
        if obstacle := self._run.obstacle(level):
            smaller = ((level.resolution or 0) * 0.97**i for i in range(500))
            fits = next((n for n in smaller if n >= 2 and not self._run.obstacle(self.level(n))), 0)
            advice = f"mesh.resolution {round(fits)} would fit" if fits else "Use a smaller domain"
            if self._run.case["mesh.particles"] > 2:
                advice += ", and fewer mesh.particles need less"
            if self._run.case["solver.linear"] == "mumps":
                advice += ', and solver.linear = "auto" needs less'
            raise CaseError(f"the mesh ({level}) {obstacle}. {advice}.")

    def for_searches(self, first: Discretisation | None = None) -> list[Discretisation]:
        """The meshes on which to look for the regime, coarsest first."""
        if self._from_file:
            assert self.fixed
            lowest = replace(self.fixed, degree=2)
            return [lowest, *(self.toward_tolerance(lowest) if self.is_auto else ())]
        first = first or self.level(self._coarsest)
        if self.fixed and self.fixed.fineness <= first.fineness:
            return [self.fixed]
        return [first, *itertools.islice(self.above(first), _MOST_SEARCHES - 1)]

    def above(self, level: Discretisation) -> Iterator[Discretisation]:
        """Yield the meshes finer than this one, up to the fixed one or to the limit of `auto`."""
        if self._from_file:
            yield from (replace(level, degree=k) for k in range(level.degree + 1, self._degree + 1))
        elif self.fixed:
            meshes = [self.fixed] if self.fixed.refines(level) else []
            for power in range(1, 40 if meshes else 0):
                mesh = self.level(self.fixed.cells[-1] / RATIO**power)
                is_apart = mesh.refines(level) and mesh.fineness > _LEAST_RATIO * level.fineness
                if is_apart and meshes[0].refines(mesh):
                    meshes.insert(0, mesh)
            yield from meshes or [self.fixed] * (self.fixed.fineness > level.fineness)
        else:
            base = level.cells[-1]
            for power in itertools.count(1):
                finer = self.level(int(base * RATIO**power))
                if not self.allows(finer):
                    return
                if finer.refines(level):
                    yield (level := finer)

    def toward_tolerance(self, level: Discretisation) -> Iterator[Discretisation]:
        """Yield the meshes `above` this one, and any higher degree that a mesh file may take."""
        yield from self.above(level)
        if self._from_file and self.is_auto:
            degrees = range(max(level.degree, self._degree) + 1, HIGHEST_DEGREE + 1)
            yield from filter(self.allows, (replace(level, degree=degree) for degree in degrees))

    def beside(self, level: Discretisation) -> list[Discretisation]:
        """The meshes from which to judge the error of this one: a coarser, and then a finer."""
        if self._from_file:
            others = [
                replace(level, degree=k) for k in (level.degree - 1, level.degree + 1) if 1 < k < 5
            ]
        else:
            counts = (level.cells[-1] * factor for factor in (1 / RATIO, RATIO))
            others = [replace(self.level(n, level.degree), ramps=level.ramps) for n in counts]
        return [
            o
            for o in others
            if (o.refines(level) or level.refines(o)) and not self._run.obstacle(o)
        ]

    def witnesses(self, known: Sequence[Discretisation]) -> Iterator[Discretisation]:
        """Yield meshes that would add to the evidence of the `known` ones, the cheapest first.

        They are coarser than any of those, or between two that are far apart, or else finer. After
        one coarser, a tiny mesh has a finer at once.
        """
        coarsest, finest = (end(known, key=lambda each: each.fineness) for end in (min, max))
        if self._from_file:
            degrees = [
                *range(coarsest.degree - 1, 1, -1),
                *range(finest.degree + 1, HIGHEST_DEGREE + 1),
            ]
            others = [replace(finest, degree=degree) for degree in degrees]
        else:
            low, high = coarsest.cells[-1], finest.cells[-1]
            cells = [low / RATIO, high * RATIO] if self._is_tiny(finest) else [low / RATIO]
            cells += [math.sqrt(low * high)] * (high >= _LEAST_RATIO**2 * low)
            cells += [low / RATIO**2, low / RATIO**0.5, high * RATIO, high * RATIO**2]
            cells = [count for count in dict.fromkeys(map(round, cells)) if count >= _FEWEST_CELLS]
            others = [replace(finest, cells=self.level(count).cells) for count in cells]
        for other in others:
            is_apart = all(other.refines(each) or each.refines(other) for each in known)
            if is_apart and not self._run.obstacle(other):
                yield other

    def _is_tiny(self, level: Discretisation) -> bool:
        return self._geometry.unknowns(level) < _TINY

    def allows(self, level: Discretisation) -> bool:
        """Whether a mesh is small enough for `auto` to choose it."""
        most = _AUTO_LIMIT[self._geometry.dimension]
        if is_instantaneous(settings_of(self._run.case)):
            most = max(most, _AUTO_LIMIT_ONCE)
        return self._geometry.unknowns(level) <= most and not self._run.obstacle(level)

    def within_reach(self, spacings: float, least: float, degree: int) -> Discretisation:
        """The mesh with so many node spacings across, or the finest below it that may be used."""
        if self.fixed and self.fixed.fineness <= spacings:
            return self.fixed
        while spacings > least and not self.allows(self.level(spacings / degree, degree)):
            spacings = max(least, 0.9 * spacings)
        return self.level(spacings / degree, degree)
