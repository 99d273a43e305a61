"""The model's equations as a system for Newton's method, with the linear solver behind it."""

import copy
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np
from petsc4py import PETSc

from fem_convect.arrays import Floats
from fem_convect.assembly.coverage import suits_kernels
from fem_convect.errors import SolveError
from fem_convect.forms.unknowns import PRESSURE, VELOCITY, Part
from fem_convect.model import null_spaces
from fem_convect.model.blocks import embedded_matrix
from fem_convect.model.model import Model
from fem_convect.runtime import garbage
from fem_convect.solvers.direct import Direct
from fem_convect.solvers.feedback import Feedback, coarse_model
from fem_convect.solvers.fieldsplit import Fieldsplit
from fem_convect.solvers.frontal import Frontal

type Unknowns = Literal["all", "stokes", "energy"]

# Krylov iterations that cost about as much as a factorisation of the largest problem that has one.
_STALLED = 200
# A frame is at the speed of its pattern once it is out by this part of u_rms, and the most tries.
_IN_STEP, _MOST_FRAMES = 1e-7, 10
# The force, over u_rms, up to which a pattern that is held counts as standing still.
_HELD = 1e-4
# Back-substitutions that cost about as much as assembling a Jacobian does, with any solver.
_LEAST_SET_UP = 12


class System:
    """R(w, shift w + offset) = 0 for one part of the unknowns. With neither, it is F(w) = 0."""

    def __init__(
        self,
        model: Model,
        method: str = "mumps",
        part: Unknowns = "all",
        options: Mapping[str, Any] | None = None,
        *,
        flow_method: str | None = None,
        has_reserve: bool = False,
    ) -> None:
        """`flow_method` is the method of `for_part("stokes")`. With `has_reserve`, MUMPS takes over
        for good where an iterative solver stalls, as on cells that span a contrast of 1000."""
        self._flow_method, self._has_reserve = flow_method or method, has_reserve
        self._linearised_at: tuple[Floats, float] = np.zeros(0), 1.0
        self.model, self.method, self._options = model, method, options
        self.shift, self.velocity_weight = 0.0, 1.0
        #: The factor by which an iterative solver reduces a residual, unless it is told another.
        self.reduction = 1e-3
        #: Iterations after which it gives up, where that is sooner than its options say.
        self.most_iterations = math.inf
        self.offset: Floats | None = None
        #: The least weight of each unknown in the norm of a correction, if there is any.
        self.least_weights: Floats | None = None
        self.matrix: PETSc.Mat | None = None
        #: The shift at the last linearisation, and the Krylov iterations of every solve.
        self.prepared_shift: float | None = None
        self.krylov_iterations: list[int] = []
        self.prepared_at, self.prepared_blend = np.zeros(0), 1.0
        #: The work done so far, counted in back-substitutions.
        self.work = 0.0
        self._part = part
        self._take_null_spaces()
        self._penalties = np.vstack([self._rotations, self._datum])
        self._targets = np.zeros(len(self._penalties))
        self._drifts = null_spaces.Drifts(self._rotations[:0], np.zeros((0, 0)))
        #: The speeds, along the model's symmetries, of the frame in which its equations hold.
        self.frame: Floats | None = None
        self._is_transposed = False

    def _take_null_spaces(self) -> None:
        """Find the rows that stop the flow's rigid motions, and that set the pressure's level."""
        model, count = self.model, 0 if self._part == "energy" else None
        self._rotations, self._tuned_to = null_spaces.rigid_momenta(model)[:count], model.case
        self._datum = null_spaces.pressure_level(model)[:count]

    @functools.cached_property
    def solver(self) -> Direct | Fieldsplit | Frontal:
        """The linear solver. It is made late, since split steps never solve for all unknowns."""
        model, part, options = self.model, self._part, self._options or {}
        layout = model.layout
        is_symmetric = part == "stokes" and model.equations.has_symmetric_flow
        if self.method == "frontal":
            unknowns = layout.dofs(self._fields)
            return Frontal(model, unknowns, is_symmetric)
        if self.is_iterative:
            fields = (PRESSURE, VELOCITY, *(model.structure.diffusing if part == "all" else ()))
            is_stored = self.method == "fieldsplit"
            return Fieldsplit(
                model, fields, is_stored, options, self._feedback, self._is_transposed
            )
        stokes = np.concatenate([layout.rows[f].ravel() for f in model.equations.flow.fields])
        parts = {"stokes": np.sort(stokes), "energy": np.sort(layout.temperature)}
        return Direct(model, parts.get(part), options, is_symmetric and not options)

    @property
    def _fields(self) -> Part:
        return self.model.structure.whole if self._part == "all" else self.model.equations.flow

    @functools.cached_property
    def _feedback(self) -> Feedback | None:
        coarse = coarse_model(self.model) if self._part == "all" else None
        if coarse is None:
            return None
        system = System(coarse)
        return Feedback(self.model, system.transposed() if self._is_transposed else system)

    def transposed(self) -> "System":
        """A copy of this system that solves with the transpose of the Jacobian.

        It shares MUMPS's factors. Any other solver is given up, to leave room for the new one.
        """
        if self.method != "mumps":
            vars(self).pop("solver", None)
            vars(self).pop("_feedback", None)
            self.prepared_shift = None
        twin = copy.copy(self)
        twin._is_transposed, twin.krylov_iterations = True, []
        return twin

    @property
    def is_iterative(self) -> bool:
        """Whether a solve is only as true as it is asked to be."""
        return self.method in ("fieldsplit", "matrix-free")

    def for_part(self, part: Unknowns) -> "System":
        """A new system with the same model and solver settings."""
        method = self._flow_method if part == "stokes" else self.method
        return System(self.model, method, part, self._options, has_reserve=self._has_reserve)

    def hold_pattern(self, w: Floats) -> None:
        """Stop the pattern `w` from drifting, and keep the total of each floating field."""
        if self._tuned_to is not self.model.case:  # as along a branch
            self._take_null_spaces()
        self._drifts, levels = (
            null_spaces.pattern_drifts(self.model, w),
            null_spaces.levels(self.model),
        )
        self._penalties = np.vstack([self._rotations, self._datum, self._drifts.rows, levels])
        self._targets, self.prepared_shift = np.zeros(len(self._penalties)), None
        if len(levels):
            self._targets[-len(levels) :] = self.model.total(levels @ w)

    def holding_force(self, w: Floats) -> Floats:
        """How hard the pattern is being held: about 0.01 of the rms of ẇ if it were let go."""
        rows = self._drifts.rows
        return np.asarray(self.model.total(rows @ w)) if len(rows) else np.zeros(0)

    def require_still(self, w: Floats) -> None:
        """Raise SolveError if the state that was solved for is steady only because it is held."""
        if np.linalg.norm(self.holding_force(w)) > _HELD * (1 + self.model.speed(w)):
            raise SolveError(f"the pattern on {self.model.level} drifts round, and is not steady")

    def lead(self, w: Floats) -> Floats:
        """By how much the frame, along each of the model's symmetries, outruns that pattern."""
        if not len(self._drifts.rows):
            return np.zeros(len(self.model.symmetries))
        return self.holding_force(w) @ self._drifts.shares

    @property
    def penalties(self) -> Floats:
        """The rows V, of which Vᵀ V is a part of the Jacobian."""
        return self._penalties

    def held(self, x: Floats, solve: Callable[[Floats], Floats]) -> Floats:
        """Find a steady state by `solve`, from `x`. If it travels, the frame comes to follow it.

        `x` may have further unknowns after the model's.
        """
        size = self.model.layout.size
        for _ in range(_MOST_FRAMES):
            self.hold_pattern(x[:size])
            x = solve(x)
            if not self.model.structure.travels or not len(self._drifts.rows):
                return x
            lead = self.lead(x[:size])
            if np.linalg.norm(lead) < _IN_STEP * (1 + self.model.speed(x[:size])):
                return x
            self.frame = -lead if self.frame is None else self.frame - lead
        raise SolveError("the speed at which the pattern travels was not found")

    def rate(self, w: Floats) -> Floats | None:
        """ẇ, as the time step in hand defines it."""
        return None if self.offset is None else self.shift * w + self.offset

    def weights(self, w: Floats) -> Floats:
        """The weights of the norm in which convergence is judged."""
        weights = self.model.weights(w, self.velocity_weight)
        return weights if self.least_weights is None else np.maximum(weights, self.least_weights)

    def residual(self, w: Floats) -> Floats:
        """The residual, with the terms that lift neutral modes."""
        name = "flow_residual" if self._part == "stokes" else "residual"
        self.model.move_frame(self.frame)
        residual = self.model.residual(w, self.rate(w), name)
        if len(self._penalties):
            residual += (self.model.total(self._penalties @ w) - self._targets) @ self._penalties
        return residual

    def mass_product(self, w: Floats, rate: Floats) -> Floats:
        """The product M ẇ, from two residuals. That is too slow for frequent use."""
        return self.model.residual(w, rate) - self.model.residual(w)

    def linearise(self, w: Floats, blend: float = 1.0) -> None:
        """Assemble the Jacobian at `w`, and prepare to solve with it."""
        self.prepared_shift, self._linearised_at = None, (w, blend)
        garbage.free(self.model.comm, self.model.grid.mesh)
        model, solver, penalties = self.model, self.solver, self._penalties
        model.move_frame(self.frame)
        model.linearise(w, self.rate(w), self.shift, blend)
        if isinstance(solver, Frontal):
            cells = model.cell_matrices(self._fields)
            cells = cells.swapaxes(1, 2) if self._is_transposed else cells
            solver.prepare(cells, penalties, penalties, null_spaces.anchors(model, penalties))
        elif isinstance(solver, Fieldsplit):
            solver.prepare(penalties, self.shift)
            if self._feedback:
                is_held = len(penalties) > len(self._rotations) + len(self._datum)
                self._feedback.prepare(w, self.shift, blend, is_held)
        else:
            self._factorise(solver)
        self.prepared_shift, self.prepared_at, self.prepared_blend = self.shift, w, blend
        self.work += max(solver.patience, _LEAST_SET_UP)

    @property
    def can_refresh(self) -> bool:
        """Whether a new Jacobian costs about one iteration, as an unstored one does."""
        if self.method != "matrix-free":
            return False
        return suits_kernels(self.model.equations.jacobian(Part.of(VELOCITY), Part.of(VELOCITY)))

    def refresh(self, w: Floats, blend: float) -> None:
        """Take the Jacobian at `w`, but keep the coarse levels of its preconditioner."""
        assert isinstance(self.solver, Fieldsplit)
        self.model.linearise(w, self.rate(w), self.shift, blend)
        self.solver.refresh()
        self._linearised_at = w, blend

    def _factorise(self, solver: Direct) -> None:
        model, whole = self.model, self.model.layout.subspace(self.model.structure.whole)
        part = self._fields if model.springs else None  # a stress would take most of the room
        if part and self.matrix is None:
            self.matrix = embedded_matrix(model, part)
        self.matrix = model.matrix(model.equations.jacobian(part, part), whole, whole, self.matrix)
        left = right = self._penalties
        if len(left):
            # Springs on a few unknowns make the sparse matrix regular. The dense term undoes them.
            first = len(self._rotations)  # `Direct` has its own spring for the pressure's level
            anchors = null_spaces.anchors(
                model, np.delete(left, range(first, first + len(self._datum)), 0)
            )
            units = 1.0 * (anchors[:, None] == model.layout.first + whole.unknowns)
            diagonal = self.matrix.getDiagonal()
            # A free surface has no diagonal in a steady state, so its penalty gives the size.
            sizes = np.abs(diagonal.array_r)
            springs = units * np.where(sizes > 0, sizes, np.square(left).sum(axis=0))
            diagonal.array[:] = springs.sum(axis=0)
            self.matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
            left, right = np.vstack([left, -springs]), np.vstack([right, units])
        solver.prepare(self.matrix, left, right, has_datum=bool(len(self._datum)))

    def solve(self, b: Floats, tolerance: float | None = None) -> Floats:
        """Apply the inverse of the last Jacobian. An iterative solver stops at `tolerance`."""
        solver, tolerance = self.solver, tolerance or self.reduction
        self.work += 1
        if isinstance(solver, Fieldsplit):
            x = self._iterated(solver, b, tolerance)
        elif self._is_transposed and isinstance(solver, Direct):
            return np.asarray(self.solve_each(b[None])[0])
        else:
            x = solver.solve(b, tolerance)
        x[self.model.layout.fixed] = 0
        return x

    def solve_each(self, rows: Floats) -> Floats:
        """Apply the inverse of the last Jacobian to each row."""
        if not (self._is_transposed and isinstance(self.solver, Direct)):
            return np.array([self.solve(row) for row in rows])
        x = self.solver.solve_transposed(rows)
        x[:, self.model.layout.fixed] = 0
        return x

    def _iterated(self, solver: Fieldsplit, b: Floats, tolerance: float) -> Floats:
        try:
            x = solver.solve(b, tolerance, _STALLED if self._has_reserve else self.most_iterations)
        except SolveError:
            if solver.has_broken_down:
                del self.solver
                self.prepared_shift = None
                raise
            if not self._has_reserve or solver.iterations < _STALLED:
                raise
            del self.solver
            self.method = "mumps"
            self.linearise(*self._linearised_at)
            return self.solve(b)
        finally:
            self.work += solver.iterations / 2
        self.krylov_iterations.append(solver.iterations)
        return x
