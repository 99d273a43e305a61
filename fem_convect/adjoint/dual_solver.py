"""Solving with the transposed Jacobian of one time step after another.

As in the steps themselves, old factors serve for as long as they pay. The products are exact.
"""

import collections

import numpy as np

from fem_convect.adjoint.step_pullbacks import Stage, StepPullbacks
from fem_convect.arrays import Floats, Indices
from fem_convect.forms.unknowns import PRESSURE, Part
from fem_convect.solvers.linear import System
from fem_convect.solvers.newton import newton

# The earlier solutions from which a guess is mixed, and the iterations that any matrix needs.
_REMEMBERED, _USUAL = 4, 3
# The shifts for which old factors will do, as multiples of their own.
_SHIFTS = 0.6, 1.6
# A dual velocity below this part of the dual pressure is rounding error.
_ROUNDING = 1e-8
# The relative error of a solve with the matrix's own factors, which may be in single precision.
_SINGLE = 1e-5


class DualSolver:
    """Solves Jᵀ y + seed = 0 in the free rows of `part`, by a `system` that solves with Jᵀ."""

    def __init__(
        self, system: System, part: Part, pullbacks: StepPullbacks, tolerance: float
    ) -> None:
        self._system, self.model, self._pullbacks = system, system.model, pullbacks
        self._part, self._tolerance, layout = part, tolerance, system.model.layout
        rows = np.concatenate([layout.rows[field].ravel() for field in part.fields])
        #: The unknowns that it solves for.
        self.rows: Indices = np.setdiff1d(rows, layout.fixed)
        is_flow = part == self.model.equations.flow
        self._is_constant = is_flow and self.model.has_fixed_flow_matrix
        self._is_shifted, self._wasted = not is_flow or self.model.structure.inertia, 0
        self._past = collections.defaultdict[int, list[tuple[Floats, Floats]]](list)

    def solve_at(self, stage: Stage, seeds: Floats) -> Floats:
        """Return y for each row of `seeds`, and add Jᵀ y to that row."""
        system, duals, self._stage = self._system, np.zeros_like(seeds), stage
        system.shift, system.offset, system.reduction = stage.shift, stage.offset, 1e-3
        prepared = system.prepared_shift
        low, high = (each * (prepared or 0.0) for each in _SHIFTS)
        suits = prepared is not None and (low <= stage.shift <= high or not self._is_shifted)
        if not suits or self._wasted > system.solver.patience:
            self.linearise(seeds[0])
        elif system.can_refresh and not self._is_constant:
            system.refresh(stage.w, 1.0)
        for index, seed in enumerate(seeds):
            if self.model.total(int(seed[self.rows].any())):
                duals[index] = self._solved(seed, self._past[index])
                seed += self._product
        return duals

    def _solved(self, seed: Floats, past: list[tuple[Floats, Floats]]) -> Floats:
        model, self._seed, y = self.model, seed, np.zeros(len(seed))
        # In a step of all the unknowns, the matrix goes about as its shift.
        scale = (self._is_shifted and self._stage.shift) or 1.0
        if past and not self._is_constant:
            seeds, duals = (np.array(each) for each in zip(*past, strict=True))
            gram = model.total(seeds @ np.vstack([seeds, seed[self.rows]]).T)
            y = np.linalg.lstsq(gram[:, :-1], gram[:, -1], rcond=1e-10)[0] @ duals / scale
            y -= self.solve(self.residual(y))
        else:
            y[self.rows] = seed[self.rows]
            y = -self.solve(y)
        if self._is_constant and not self._system.is_iterative and self._tolerance > _SINGLE:
            self.residual(y)
            return y
        self._weights = self._weights_of(y)
        most = 2 * model.case["solver.max_iterations"]
        solution = newton(self, y, self._tolerance, most, reuse=True, slow=0.6)
        # The last iterate that was tried has its product, and is nearly always near enough.
        if model.norm(solution.w - self._tried, self._weights) > 10 * self._tolerance:
            self.residual(solution.w)
        self._wasted += max(0, len(solution.corrections) - _USUAL) * (not self._is_constant)
        if not self._is_constant:
            size = np.sqrt(model.total(seed[self.rows] @ seed[self.rows])) + 1e-300
            past[:] = [*past, (seed[self.rows] / size, scale / size * solution.w)][-_REMEMBERED:]
        return self._tried

    def _weights_of(self, y: Floats) -> Floats:
        """Return the weights of a norm in which each field but the pressure has the size 1."""
        model, weights = self.model, np.zeros(len(y))
        rows = {field: model.layout.rows[field].ravel() for field in self._part.fields}
        sizes = np.sqrt(model.total(np.array([y[each] @ y[each] for each in rows.values()])))
        for (field, each), size in zip(rows.items(), sizes, strict=True):
            weights[each] = (field != PRESSURE) / (size + _ROUNDING * sizes.max() + 1e-300)
        return weights

    def weights(self, y: Floats) -> Floats:
        """Return the weights of the norm in which convergence is judged."""
        return self._weights

    def residual(self, y: Floats) -> Floats:
        """Return Jᵀ y + seed in the rows that are solved for."""
        self._tried, self._product = y, self._pullbacks.by_state(self._stage, y)
        if len(penalties := self._system.penalties):
            self._product += self.model.total(penalties @ y) @ penalties
        residual = np.zeros(len(y))
        residual[self.rows] = self._product[self.rows] + self._seed[self.rows]
        return residual

    def linearise(self, y: Floats, blend: float = 1.0) -> None:
        """Factorise the matrix of the stage in hand."""
        self._system.linearise(self._stage.w, blend)
        self._wasted = 0

    def solve(self, b: Floats) -> Floats:
        """Apply the inverse of the matrix that was last factorised."""
        return self._system.solve(b)
