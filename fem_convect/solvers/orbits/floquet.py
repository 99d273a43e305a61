"""The factors by which small changes to a cycle grow in one period.

They are the eigenvalues of the map from a plane across the cycle back to that plane. That leaves
out the shift in time, whose factor of 1 would blur any other that comes near it.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fem_convect.arrays import Complexes, Floats
from fem_convect.errors import SolveError
from fem_convect.runtime.timing import timed
from fem_convect.solvers.arnoldi import Arnoldi
from fem_convect.solvers.orbits.collocation import Collocation
from fem_convect.solvers.stability import MISS_CHANCE

_FIRST_STEPS, _MAX_STEPS = 6, 300
# The error up to which a multiplier beyond those asked for is worth keeping.
_ROUGH = 1e-3
# Multipliers this near magnify each other's errors.
_BESIDE = 0.1
# About the error that the search leaves in the neutral one.
_NEUTRAL = 1e-5


@dataclass(frozen=True)
class Multipliers:
    """A cycle's Floquet multipliers by falling size, with both of each complex pair.

    `neutral` is that of a shift in time, if it was computed. If the list `is_complete`, none is
    missing outside the unit circle. `starts` are the real parts of the modes at time 0.
    """

    values: Complexes
    is_complete: bool
    starts: list[Floats] = field(default_factory=list)
    neutral: float = math.nan

    @property
    def unstable(self) -> int:
        """The number of multipliers outside the unit circle."""
        return int((np.abs(self.values) > 1).sum())

    @property
    def listed(self) -> list[list[float]]:
        """The multipliers and the neutral one, as a summary holds them."""
        every = sorted([*self.values.tolist(), complex(self.neutral)], key=abs, reverse=True)
        return [[each.real, each.imag] for each in every]

    def as_notes(self) -> dict[str, Any]:
        """Return all but the modes, as JSON can hold it."""
        parts = {"real": self.values.real.tolist(), "imag": self.values.imag.tolist()}
        return parts | {"neutral": self.neutral, "is_complete": self.is_complete}

    @staticmethod
    def from_notes(notes: Mapping[str, Any]) -> "Multipliers":
        """Rebuild the multipliers from `as_notes`."""
        values = np.array(notes["real"]) + 1j * np.array(notes["imag"])
        return Multipliers(values, notes["is_complete"], neutral=notes["neutral"])


@timed("eigenvalues")
def multipliers(problem: Collocation, count: int = 1, tolerance: float = 1e-4) -> Multipliers:
    """Find every unstable multiplier of the problem's latest cycle, and `count` more."""
    model = problem.model
    along = problem.along / math.sqrt(model.total(problem.along @ problem.along))
    problem.image(along)

    def across(start: Floats) -> Floats:
        return np.asarray(start - model.total(start @ along) * along)

    krylov = Arnoldi(
        model.comm, lambda x: across(problem.image(across(x))), problem.period_map.size, _MAX_STEPS
    )
    while not krylov.is_done:
        krylov.extend(max(_FIRST_STEPS, krylov.steps + 1 + krylov.steps // 15))
        values, coordinates, residuals = krylov.ritz()
        order = np.argsort(-np.abs(values), kind="stable")
        values, sizes = values[order], np.abs(values[order])
        errors = np.append(residuals[order] / np.maximum(sizes, 0.1), math.inf)
        wanted, known = int((sizes > 1).sum()) + count, int(np.argmax(errors > _ROUGH))
        if errors[:wanted].max() > tolerance:
            continue
        is_complete = model.comm.bcast(_is_complete(krylov, values, known))
        if is_complete or krylov.is_done:
            starts = [across(krylov.combined(c.real)) for c in coordinates[order[:wanted]]]
            return Multipliers(values[:known], is_complete, starts)
    raise SolveError(f"the cycle's multipliers were not found on {model.level}")


def with_neutral(problem: Collocation, found: Multipliers) -> Multipliers:
    """Add the multiplier of a shift in time. Its distance from 1 tests the time steps.

    Beside another multiplier it is ill-conditioned, though their sum is not.
    """
    values = problem.model.comm.bcast(np.linalg.eigvals(problem.whole_map(_NEUTRAL)))
    near = found.values[np.abs(found.values - 1) < _BESIDE]
    nearest = values[np.argsort(np.abs(values - 1))[: len(near) + 1]]
    return replace(found, neutral=float((nearest.sum() - near.sum()).real))


def _is_complete(krylov: Arnoldi, values: Complexes, known: int) -> bool:
    """Whether no other lies beyond some circle, within the unit one, that parts known values."""
    sizes, turns = np.abs(values), np.exp(1j * np.linspace(0, np.pi, 400))
    for end in range(min(known, len(values) - 1) + 1):
        outer = min(1.0, sizes[end - 1]) if end else 1.0
        if sizes[end] < outer:
            circle = (outer - (outer - sizes[end]) / 4) * turns
            if krylov.chance(values, circle).max() < MISS_CHANCE:
                return True
    return False
