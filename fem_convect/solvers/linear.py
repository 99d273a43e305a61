"""The model's equations as a system for Newton's method, with the linear solver behind it."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from petsc4py import PETSc

from fem_convect.arrays import Floats
from fem_convect.model import garbage, symmetry
from fem_convect.model.model import Model
from fem_convect.solvers.direct import Direct
from fem_convect.solvers.feedback import Feedback, coarse_model
from fem_convect.solvers.fieldsplit import Fieldsplit
from fem_convect.solvers.frontal import Frontal

type Part = Literal["all", "stokes", "energy"]


class System:
    """R(w, shift w + offset) = 0 for one part of the unknowns. With neither, it is F(w) = 0."""

    def __init__(
        self,
        model: Model,
        method: str = "mumps",
        part: Part = "all",
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self.model, self.method, self._options, layout = model, method, options, model.layout
        self.shift, self.velocity_weight = 0.0, 1.0
        self.offset: Floats | None = None
        self.matrix: PETSc.Mat | None = None
        #: The shift at the last linearisation, and the Krylov iterations of every solve.
        self.prepared_shift: float | None = None
        self.krylov_iterations: list[int] = []
        self.prepared_at = np.zeros(0)
        #: So far, counted in back-substitutions.
        self.work = 0.0
        self.solver: Direct | Fieldsplit | Frontal
        self._feedback: Feedback | None = None
        self._part, equations = part, model.equations
        # Nitsche's terms lose their symmetry where viscosity depends on the strain rate.
        is_symmetric = part == "stokes" and not model.structure.inertia
        is_symmetric &= not (equations.yields and model.structure.weak_walls)
        if method == "frontal":
            unknowns = np.hstack(layout.cell_dofs[: None if part == "all" else -1])
            self.solver = Frontal(model, unknowns, is_symmetric)
            self._cells = (*unknowns.shape, unknowns.shape[1])
        elif method == "fieldsplit":
            if part == "all" and (coarse := coarse_model(model)):
                self._feedback = Feedback(model, System(coarse))
            fields = {"all": "puT", "stokes": "pu"}[part]
            self.solver = Fieldsplit(model, fields, options or {}, self._feedback)
        else:
            stokes = np.concatenate([layout.velocity.ravel(), layout.pressure])
            parts = {"stokes": np.sort(stokes), "energy": np.sort(layout.temperature)}
            self.solver = Direct(
                model, parts.get(part), options or {}, is_symmetric and not options
            )
        self._rotations = symmetry.rigid_rotations(model)[: 0 if part == "energy" else None]
        self._penalties = self._rotations

    def for_part(self, part: Part) -> "System":
        """A new system with the same model and solver settings."""
        return System(self.model, self.method, part, self._options)

    def hold_pattern(self, w: Floats) -> None:
        """Stop the pattern `w` from turning in a round domain."""
        self._penalties = np.vstack([self._rotations, symmetry.pattern_drifts(self.model, w)])
        self.prepared_shift = None

    def holding_torque(self, w: Floats) -> float:
        """How hard the pattern is being held: about 0.01 of the rms of ẇ if it were let go."""
        drifts = self._penalties[len(self._rotations) :]
        return float(np.linalg.norm(self.model.total(drifts @ w))) if len(drifts) else 0.0

    def rate(self, w: Floats) -> Floats | None:
        """ẇ, as the time step in hand defines it."""
        return None if self.offset is None else self.shift * w + self.offset

    def weights(self, w: Floats) -> Floats:
        """The weights of the norm in which convergence is judged."""
        return self.model.weights(w, self.velocity_weight)

    def residual(self, w: Floats) -> Floats:
        """The residual, with the terms that lift neutral modes."""
        name = "flow_residual" if self._part == "stokes" else "residual"
        residual = self.model.residual(w, self.rate(w), name)
        if len(self._penalties):
            residual += self.model.total(self._penalties @ w) @ self._penalties
        return residual

    def linearise(self, w: Floats, newton: float = 1.0) -> None:
        """Assemble the Jacobian at `w`, and prepare to solve with it."""
        self.prepared_shift = None
        garbage.free(self.model.comm, self.model.grid.mesh)
        if isinstance(self.solver, Frontal):
            name = "jacobian" if self._part == "all" else "flow_jacobian"
            cells = np.empty(self._cells)
            self.model.cell_matrices(name, w, self.rate(w), self.shift, newton, out=cells)
            anchors = symmetry.anchors(self.model, self._penalties)
            self.solver.prepare(cells, self._penalties, self._penalties, anchors)
        else:
            self._prepare(self.solver, w, newton)
        self.prepared_shift, self.prepared_at = self.shift, w
        self.work += max(self.solver.patience, 12)

    def _prepare(self, solver: Direct | Fieldsplit, w: Floats, newton: float) -> None:
        self.matrix = self.model.jacobian(self.matrix, w, self.rate(w), self.shift, newton)
        left = right = self._penalties
        if len(left):
            # Springs on a few unknowns make the sparse matrix regular. The dense term undoes them.
            anchors = symmetry.anchors(self.model, left)
            units = 1.0 * (anchors[:, None] == self.model.layout.first + np.arange(len(w)))
            diagonal = self.matrix.getDiagonal()
            springs = units * np.abs(diagonal.array_r)
            diagonal.array[:] = springs.sum(axis=0)
            self.matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
            left, right = np.vstack([left, -springs]), np.vstack([right, units])
        if self._feedback:
            self._feedback.prepare(
                w, self.shift, newton, len(self._penalties) > len(self._rotations)
            )
        solver.prepare(self.matrix, left, right, self.shift)

    def solve(self, b: Floats, tolerance: float = 1e-3) -> Floats:
        """Apply the inverse of the last Jacobian. An iterative solver stops at `tolerance`."""
        x = self.solver.solve(b, tolerance)
        x[self.model.layout.fixed] = 0
        if isinstance(self.solver, Fieldsplit):
            self.krylov_iterations.append(self.solver.iterations)
            self.work += self.solver.iterations / 2
        self.work += 1
        return x
