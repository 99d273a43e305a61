"""GMRES, preconditioned field by field: pressure, then velocity, then temperature.

The first two make an upper-triangular Schur factorisation of Stokes, in which the Schur complement
is the pressure mass matrix over viscosity, plus a term for long waves (see darcy.py).
A guess of temperature from a coarse mesh comes before them.
"""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_convect.arrays import Floats
from fem_convect.errors import SolveError
from fem_convect.forms.viscosity import LAWS
from fem_convect.model import garbage, symmetry
from fem_convect.model.equations import Part
from fem_convect.model.model import Model
from fem_convect.solvers.blocks import Stored, block_of, vector_of
from fem_convect.solvers.darcy import Darcy
from fem_convect.solvers.feedback import Feedback
from fem_convect.solvers.multigrid import Multigrid
from fem_convect.solvers.options import Options
from fem_convect.timing import timed

_PRESET = {
    "ksp_type": "fgmres",
    "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
    "ksp_max_it": 1500,
    "fieldsplit_p_ksp_type": "preonly",
    "fieldsplit_p_pc_type": "bjacobi",
}
_UNCOUPLED = ("pp", "pT", "Tp")
# GMRES restarts after as many steps as fit in 1 GiB on each rank, within these limits.
_BASIS_SIZE, _RESTARTS = 2**26, (25, 150)


class _Blocks:
    """PETSc's view of the system, with rows scaled: the product, and the preconditioner."""

    def __init__(
        self, model: Model, names: str, is_stored: bool, feedback: Feedback | None
    ) -> None:
        self.model, self.feedback, equations = model, feedback, model.equations
        self.fields = fields = {name: model.layout.field(Part(name)) for name in names}
        self.order = np.concatenate([field.unknowns for field in fields.values()])
        ends = itertools.accumulate((len(field.unknowns) for field in fields.values()), initial=0)
        self.places = dict(
            zip(names, itertools.starmap(slice, itertools.pairwise(ends)), strict=True)
        )
        self.blocks = {
            row + column: block_of(
                model,
                equations.jacobian(Part(row), Part(column)),
                fields[row],
                fields[column],
                is_stored,
            )
            for row, column in itertools.product(names, repeat=2)
            if row + column not in _UNCOUPLED
        }
        self.schur = Stored(model, equations.pressure_mass, fields["p"], fields["p"])
        #: Each field's solver, and that of `Darcy`.
        self.solvers: dict[str, PETSc.KSP] = {}
        self._vectors = {name: [vector_of(model, fields[name]) for _ in "bx"] for name in names}
        self.scale = self.penalties = np.zeros(0)
        self.turning = _Turning(model)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.set(0)
        source, target, places = x.array_r, y.array, self.places
        for name, block in self.blocks.items():
            block.add_product(source[places[name[1]]], target[places[name[0]]])
        if len(self.penalties):
            target += self.model.total(self.penalties @ source) @ self.penalties
        target *= self.scale

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        b, solution = (
            {n: array[at] for n, at in self.places.items()}
            for array in (x.array_r / self.scale, y.array)
        )
        guess: Floats | float = 0.0
        if self.feedback:
            (whole := np.empty(len(self.order)))[self.order] = x.array_r / self.scale
            guess = self.feedback.temperature(whole)
            for name in "uT":
                self.blocks[f"{name}T"].add_product(-guess, b[name])
        solution["p"][:] = 2 * self._solved("p", b["p"])  # as in the stress, 2ηε̇
        if "darcy" in self.solvers:
            solution["p"] += self._solved("p", b["p"], "darcy")
        self.blocks["up"].add_product(solution["p"], b["u"])
        solution["p"] *= -1
        solution["u"][:] = self.turning.solved(lambda force: self._solved("u", force), b["u"])
        if "T" in b:
            self.blocks["Tu"].add_product(-solution["u"], b["T"])
            solution["T"][:] = guess + self._solved("T", b["T"])

    def _solved(self, name: str, load: Floats, solver: str = "") -> Floats:
        b, x = self._vectors[name]
        b.array[:] = load
        self.solvers[solver or name].solve(b, x)
        return np.asarray(x.array_r)


class _Turning:
    """Rotations that no wall resists, which multigrid cannot see the penalty of."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._motions = self._momenta = self._stiffness = np.zeros(0)

    def prepare(self, penalties: Floats, shift: float) -> None:
        """`penalties` starts with the rows of `symmetry.rigid_rotations`."""
        model = self._model
        unknowns = model.layout.field(Part("u")).unknowns
        self._motions = symmetry.rigid_motions(model)[:, unknowns]
        rows = penalties[: len(self._motions), unknowns]
        if len(rows):
            overlaps = model.total(rows @ self._motions.T)
            self._momenta = np.linalg.solve(overlaps, rows)
            inertia = shift / model.case["physics.prandtl"] / symmetry.rotation_rate(model)
            self._stiffness = (1 + inertia) * overlaps.T @ overlaps

    def solved(self, solve: Any, force: Floats) -> Floats:
        """By `solve`, but for the rotations."""
        if not len(self._motions):
            return np.asarray(solve(force))
        torques = self._model.total(self._motions @ force)
        flow = solve(force - torques @ self._momenta)
        spin = np.linalg.solve(self._stiffness, torques) - self._model.total(self._momenta @ flow)
        return np.asarray(flow + spin @ self._motions)


class Fieldsplit:
    """Solves (A + Vᵀ V) x = b for the given fields, with rows scaled by their diagonal."""

    def __init__(
        self,
        model: Model,
        names: str,
        is_stored: bool,
        options: Mapping[str, Any],
        feedback: Feedback | None,
    ) -> None:
        self._model, comm = model, model.comm
        self._system = system = garbage.lent(self, _Blocks(model, names, is_stored, feedback))
        self._grids = {name: Multigrid(model, name, system.blocks[name * 2]) for name in names[1:]}
        restart = np.clip(_BASIS_SIZE * comm.size // model.total(len(system.order)), *_RESTARTS)
        preset = _PRESET | {"ksp_gmres_restart": int(restart)}
        for name, grid in self._grids.items():
            preset |= {f"fieldsplit_{name}_{key}": value for key, value in grid.options().items()}
        is_uniform = model.structure.law is LAWS["constant"] and not model.structure.inertia
        self._darcy = None if is_uniform else Darcy(model)
        preset |= self._darcy.options() if self._darcy else {}
        self._options = Options(preset, options)
        shell = PETSc.Mat().createPython([(len(system.order), None)] * 2, system, comm).setUp()
        self._x, self._b = shell.createVecs()
        with self._options:
            self._ksp = self._options.solver("", comm, shell)
        self._ksp.setPC(PETSc.PC().createPython(system, comm))
        self._ksp.setOperators(shell)
        self.iterations, self._most = 0, self._ksp.getTolerances()[-1]
        #: About what a new preconditioner costs: in solves, or in iterations where it is refreshed.
        self.patience = 2 if is_stored else 40 if "T" in names else 5

    @timed("multigrid set-up")
    def prepare(self, penalties: Floats, shift: float) -> None:
        """Take the model's Jacobian as it is now, and make the preconditioner anew."""
        system = self._system
        self.refresh(is_new=True)
        system.penalties = penalties[:, system.order]
        system.turning.prepare(penalties, shift)
        with self._options:
            for grid in self._grids.values():
                grid.update()
            if not system.solvers:
                self._create()
            for grid in self._grids.values():
                grid.coarsen()
            if self._darcy:
                system.solvers["darcy"] = self._darcy.prepared(self._options)
            for solver in system.solvers.values():
                solver.setUp()
                solver.getPC().setUpOnBlocks()

    @timed("multigrid set-up")
    def refresh(self, is_new: bool = False) -> None:
        """The same, but with the old coarse levels, for a fraction of the cost."""
        system, model = self._system, self._model
        for block in (*system.blocks.values(), system.schur):
            block.update()
        diagonals = {name: np.abs(system.blocks[name * 2].diagonal()) for name in self._grids}
        system.scale = np.concatenate([system.schur.diagonal(), *diagonals.values()]) ** -0.5
        if not model.total(float(system.scale.sum())) < math.inf:
            raise SolveError("the Jacobian is singular, or not finite")
        if "T" in diagonals:  # viscous dissipation is about Ra times the thermal one
            system.scale[system.places["T"]] *= math.sqrt(1 + model.case["physics.rayleigh"])
        if jacobi := self._grids["u"].jacobi:
            jacobi.update(diagonals["u"], is_new)

    def _create(self) -> None:
        system, comm, create = self._system, self._model.comm, self._options.solver
        system.solvers["p"] = create("fieldsplit_p_", comm, system.schur.matrix)
        for name, grid in self._grids.items():
            system.solvers[name] = solver = create(f"fieldsplit_{name}_", comm, grid.block.matrix)
            grid.attach(solver.getPC())

    @timed("linear solves")
    def solve(self, b: Floats, tolerance: float, most: float) -> Floats:
        """Reduce the scaled residual by `tolerance`, in at `most` so many iterations."""
        model, system, b = self._model, self._system, b.copy()
        b[model.layout.fixed], pressure = 0, model.layout.pressure
        # Closed walls let nothing in, so the continuity equations must sum to zero.
        b[pressure] -= model.total(b[pressure].sum()) / model.total(len(pressure))
        self._b.array[:] = b[system.order] * system.scale
        self._ksp.setTolerances(rtol=tolerance, max_it=int(min(most, self._most)))
        with self._options:
            self._ksp.solve(self._b, self._x)
        self.iterations = self._ksp.getIterationNumber()
        if (reason := self._ksp.getConvergedReason()) < 0:
            raise SolveError(
                f"the fieldsplit solver stopped after {self.iterations} iterations, "
                f"with PETSc's reason {reason}"
            )
        b[:] = 0
        b[system.order] = self._x.array_r
        return b
