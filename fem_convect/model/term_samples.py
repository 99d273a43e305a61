"""What a solver may assume of the user's terms, found from their values at the mesh's nodes."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_convect.arrays import Floats
from fem_convect.case import Case, formula, settings_of
from fem_convect.case.initial_conditions import place_of
from fem_convect.case.intervals import Interval, bounds
from fem_convect.case.state_variables import PROPERTIES, TEMPERATURES, has_equation_of_state
from fem_convect.case.user_terms import PLACE
from fem_convect.errors import CaseError
from fem_convect.material.symbolic_terms import SymbolicTerm, symbolic_terms
from fem_convect.mesh.grid import Grid
from fem_convect.mesh.mirrors import mirror_normals

# The change of a field by which a term's slope is taken.
_STEP = 1e-6
# The relative difference up to which two values of a term are the same but for rounding.
_SAME = 1e-8
# The variables that are above 0 in every state, and a number that is as good as 0.
_POSITIVE = ("viscosity", "stress", "strain_rate", "speed", "time", "density", "conductivity")
_TINY = 1e-100


class TermSamples:
    """The sources and forces of one case, in a random state at each node. Every rank must ask."""

    def __init__(self, case: Case, grid: Grid, comm: MPI.Intracomm) -> None:
        self.case, self._geometry, self._comm = case, grid.geometry, comm
        self._terms = symbolic_terms(case, "heating", "force")
        self._x = grid.mesh.geometry.x[:, : grid.geometry.dimension]

    @functools.cached_property
    def _place(self) -> dict[str, Floats]:
        x, geometry = self._x, self._geometry
        up = np.eye(x.shape[1])[-1]
        if geometry.inner_radius is not None:
            up = x / np.linalg.norm(x, axis=1, keepdims=True)
        times = np.random.default_rng(0).random(len(x)) * (self.case["study.end_time"] or 0)
        return {"position": x, "height": geometry.height(x), "up": up, "time": times}

    def _of_kind(self, kind: str) -> list[SymbolicTerm]:
        return [each for each in self._terms if each.term.kind == kind]

    def _greatest(self, values: Floats) -> float:
        return float(self._comm.allreduce(values[np.isfinite(values)].max(initial=0), MPI.MAX))

    def changed_by(self, turn: Floats, shift: Floats | float) -> str:
        """Name a term that is not the same in a state that is moved to `turn` x + `shift`."""
        for each in self._terms:
            before = each.values(self._place)
            before = before @ turn.T if each.term.kind == "force" else before
            after = each.values(self._place | {"position": self._x @ turn.T + shift}, turn)
            sizes = np.abs(before).max(axis=1, keepdims=True)
            floor = _SAME**1.5 * self._greatest(sizes)  # where a term passes through zero
            is_changed = (np.abs(after - before) > _SAME * sizes + floor).any()
            is_changed |= (np.isnan(after) != np.isnan(before)).any()
            if self._comm.allreduce(bool(is_changed), MPI.LOR):
                return str(each.term)
        return ""

    def _changed_by_mirror(self, normal: Floats, distance: float = 0.0) -> str:
        turn = np.eye(len(normal)) - 2 * np.outer(normal, normal)
        return self.changed_by(turn, 2 * distance * normal)

    @functools.cached_property
    def have_mirror_symmetry(self) -> bool:
        """Whether the mirror image of a state, across the middle of the domain, has its terms."""
        if not self._terms:
            return True
        geometry, domain = self._geometry, settings_of(self.case).domain
        axes = np.eye(geometry.dimension)
        if geometry.inner_radius is None:
            ends = self._comm.allgather(
                [-self._x.min(0, initial=np.inf), self._x.max(0, initial=-np.inf)]
            )
            low, high = np.max(ends, axis=0)
            mirrors = [*zip(axes[:-1], (high - low) / 2, strict=False)]
        else:
            middle = math.radians(domain.middle_longitude)
            mirrors = [(math.sin(middle) * axes[0] - math.cos(middle) * axes[1], 0.0)]
            mirrors += [(axis, 0.0) for axis in axes]
        return not any(self._changed_by_mirror(*each) for each in mirrors)

    def check_wedge(self) -> None:
        """Raise CaseError if a term lacks the mirror planes that bound a wedge."""
        settings = settings_of(self.case)
        if not (self._terms and settings.domain.is_wedge):
            return
        if settings.boundaries.sides != "free-slip":  # they are then the walls of a container
            return
        angle, normals = math.radians(settings.domain.wedge), mirror_normals(settings.domain)
        if self._geometry.dimension == 2:
            normals = [(0, 1), (math.sin(angle), -math.cos(angle))]  # type: ignore[list-item]
        for normal in normals:
            if term := self._changed_by_mirror(np.array(normal, dtype=float)):
                raise CaseError(
                    f"{term} lacks the mirror symmetry that this part of the "
                    f"{settings.domain.shape} assumes. Solve in the whole of it, or make the term "
                    "symmetric about the part's sides."
                )

    def _slope(self, kind: str, name: str, state: Mapping[str, Any]) -> float:
        """Return the most by which the terms of a kind change with a field, over that change."""
        slopes = [0.0]
        for each in self._of_kind(kind):
            low, high = (
                each.values(self._place | dict(state) | {name: state[name] + step})
                for step in (0, _STEP)
            )
            slopes.append(self._greatest(np.linalg.norm(high - low, axis=1)) / _STEP)
        return sum(slopes)

    @functools.cached_property
    def _slow_state(self) -> dict[str, Any]:
        temperatures = np.random.default_rng(0).random(len(self._x))
        state = {"temperature": temperatures, "velocity": 1.0, "velocity'": 1.0, "strain_rate": 1.0}
        return state | dict.fromkeys(("viscosity", *PROPERTIES), 1.0)

    @functools.cached_property
    def buoyancy(self) -> float:
        """The Rayleigh number of the forces: their greatest change with temperature."""
        return self._slope("force", "temperature", self._slow_state) if self._terms else 0.0

    @functools.cached_property
    def fastest_rate(self) -> float:
        """About the greatest rate of growth or of oscillation that the terms alone can give."""
        rate = 0.0
        if formula.uses(settings_of(self.case).material.heating, *TEMPERATURES):
            temperature = self._slow_state["temperature"]
            low, high = (self._formula(temperature + step, 1.0) for step in (0, _STEP))
            rate = self._greatest(np.abs(high - low)) / _STEP
        if not self._terms:
            return rate
        rate += self._slope("heating", "temperature", self._slow_state)
        if math.isfinite(prandtl := self.case["physics.prandtl"]):
            rate += prandtl * self._slope("force", "velocity", self._slow_state)
        return rate

    def _formula(
        self, temperature: Any, other: Any, library: Any = formula.NUMPY, **known: Any
    ) -> Any:
        """Return `material.heating` at each node. Every `other` variable has one value."""
        text, x = str(settings_of(self.case).material.heating), self._x
        known = dict.fromkeys(formula.variables_of(text), other) | known
        known |= place_of(x.T, self._geometry.height(x)) | dict.fromkeys(TEMPERATURES, temperature)
        return formula.evaluate(text, known, library)

    def formula_range(self, temperature: float) -> tuple[float, float]:
        """Return bounds on a `material.heating` of the state, wherever it has this temperature."""
        own = settings_of(self.case).composition.named
        positive = {
            name: Interval(*np.array([_TINY, 1 / _TINY])) for name in _POSITIVE if name not in own
        }
        anything = Interval(*np.array([-1 / _TINY, 1 / _TINY]))
        library = {name: functools.partial(bounds, name) for name in formula.NUMPY}
        found = Interval.of(self._formula(temperature, anything, library, **positive))
        least, most = (
            np.nan_to_num(np.atleast_1d(each), nan=1) for each in (-found.low, found.high)
        )
        return -self._greatest(least), self._greatest(most)

    def heating_range(self, temperature: float) -> tuple[float, float]:
        """Return bounds on the sum of the sources, wherever the temperature has this extreme."""
        least, most, settings = 0.0, 0.0, settings_of(self.case)
        for each in self._of_kind("heating"):
            named = {name.removesuffix("_si") for name in each.term.variables}
            fixed = ("rayleigh",) if has_equation_of_state(settings) else ("rayleigh", "density")
            if not named <= {*PLACE, "temperature", "T", *fixed}:
                return -math.inf, math.inf
            values = each.values(self._place | {"temperature": temperature, "temperature'": 0.0})
            least, most = least - self._greatest(-values), most + self._greatest(values)
        return least, most
