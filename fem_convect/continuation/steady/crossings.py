"""A place on a branch where an eigenvalue crosses the imaginary axis, on one level."""

import math
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.diagnostics.numbers import Diagnostics
from fem_convect.model.state import State
from fem_convect.solvers.continuation import Branch, Point
from fem_convect.solvers.nullspace import NullSpace
from fem_convect.solvers.stability import Spectrum

# Slower than this, an eigenvalue is real.
_STILL = 1e-3
# A skew below the first is rounding error. Up to the second, it can be that of a lopsided mesh.
_NO_SKEW, _PLAIN_SKEW = 1e-3, 1.0


def is_same_frequency(one: float, other: float) -> bool:
    """Whether two meshes could give these for one mode."""
    return abs(one - other) <= 0.25 * max(one, other) + _STILL


@dataclass(frozen=True)
class Crossing:
    """Eigenvalue `index` has no real part near `state`, on the line from there toward `ahead`.

    Until it is located, the two are the points either side, and `known` holds their real parts.
    `slope` is that of the real part along the line, and `skew` that of `NullSpace`.
    """

    state: State
    ahead: State
    s: float
    s_ahead: float
    index: int
    turns: bool
    frequency: float
    slope: float
    known: list[float] = field(default_factory=list)
    numbers: dict[str, float] = field(default_factory=dict)
    skew: float = 0.0

    @property
    def kind(self) -> str:
        """The name of the bifurcation."""
        if self.frequency or self.turns:
            return "hopf" if self.frequency else "fold"
        return "transcritical" if self.skew > _NO_SKEW else "pitchfork"

    def judged_by(self, other: "Crossing") -> "Crossing":
        """Without a slight skew that another mesh does not bear out."""
        is_true = self.skew > _PLAIN_SKEW or math.isclose(self.skew, other.skew, rel_tol=1 / 3)
        return self if is_true else replace(self, skew=0.0)

    def as_notes(self) -> dict[str, Any]:
        """All but the two states, as JSON can hold it."""
        return {each.name: getattr(self, each.name) for each in fields(self)[2:]}

    def line(self, branch: Branch) -> tuple[Floats, Floats]:
        """Its origin and direction, on the branch's level."""
        branch.tune(self.s)
        origin = np.append(branch.model.layout.vector(self.state), self.s)
        return origin, np.append(branch.model.layout.vector(self.ahead), self.s_ahead) - origin

    def located(self, branch: Branch) -> tuple["Crossing", Spectrum]:
        """The same on the branch's level, which must be its own if it is not yet located."""
        (origin, direction), layout = self.line(branch), branch.model.layout
        known = list(zip((0.0, 1.0), self.known, strict=False))
        x, spectrum, slope = branch.crossing(origin, direction, self.index, known, self.slope)
        branch.tune(x[-1])
        found = replace(
            self,
            state=layout.state(x[:-1]),
            ahead=layout.state((x + direction)[:-1]),
            s=float(x[-1]),
            s_ahead=float(x[-1] + direction[-1]),
            frequency=_frequency(spectrum.values[self.index]),
            slope=slope,
            known=[],
            numbers=Diagnostics(branch.model)(x[:-1]),
        )
        if not (found.frequency or found.turns):
            found = replace(found, skew=NullSpace(branch.system, x[:-1]).skew())
        return found, spectrum


def between(branch: Branch, a: Point, b: Point, every: bool) -> list[Crossing]:
    """Where stability changes between two points, or `every` crossing: one of each pair."""
    fewer, more = sorted((a.spectrum, b.spectrum), key=lambda spectrum: spectrum.unstable)
    values, layout = more.values, branch.model.layout
    indices = [
        i
        for i in range(fewer.unstable, more.unstable)
        if i == fewer.unstable or abs(values[i].real - values[i - 1].real) > 1e-4 * abs(values[i])
    ]

    def crossing(index: int) -> Crossing:
        known = [float(point.spectrum.values[: index + 1][-1].real) for point in (a, b)]
        return Crossing(
            state=layout.state(a.x[:-1]),
            ahead=layout.state(b.x[:-1]),
            s=float(a.x[-1]),
            s_ahead=float(b.x[-1]),
            index=index,
            turns=bool(a.tangent[-1] * b.tangent[-1] < 0),
            frequency=_frequency(values[index]),
            slope=known[1] - known[0],
            known=known,
        )

    return [crossing(index) for index in indices if every or index == 0]


def _frequency(value: complex) -> float:
    return abs(float(value.imag)) if abs(value.imag) > _STILL else 0.0
