"""GMRES, preconditioned field by field: pressure, then velocity, then what diffuses.

The first two make an upper-triangular Schur factorisation of Stokes, in which the Schur complement
is the pressure mass matrix over viscosity, plus a term for long waves (see darcy.py).
A guess of the last from a coarse mesh comes before them.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_convect.arrays import Floats
from fem_convect.errors import SolveError
from fem_convect.forms.unknowns import PRESSURE, TEMPERATURE, VELOCITY, Field, Part
from fem_convect.model import null_spaces
from fem_convect.model.blocks import Stored, block_of, vector_of
from fem_convect.model.model import Model
from fem_convect.runtime import garbage
from fem_convect.runtime.timing import timed
from fem_convect.solvers.darcy import Darcy
from fem_convect.solvers.feedback import Feedback
from fem_convect.solvers.multigrid import Multigrid
from fem_convect.solvers.options import Options

_PRESET = {
    "ksp_type": "fgmres",
    "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
    "ksp_max_it": 1500,
    "fieldsplit_p_ksp_type": "preonly",
    "fieldsplit_p_pc_type": "bjacobi",
}
# GMRES restarts after as many steps as fit in 1 GiB on each rank, within these limits.
_BASIS_SIZE, _RESTARTS = 2**26, (25, 150)
# Half the wavelength of a free surface's typical ripple over π, times the root of the nodes across.
_RIPPLE = 0.3
_USUAL = {
    *itertools.permutations((VELOCITY, PRESSURE)),
    *itertools.permutations((VELOCITY, TEMPERATURE)),
}


def _is_coupled(model: Model, row: Field, column: Field) -> bool:
    """Whether to keep a block. Asking is slow, so those that every model has are just kept."""
    is_usual = row == column != PRESSURE or (row, column) in _USUAL
    return is_usual or model.equations.couples(Part.of(row), Part.of(column))


class _Blocks:
    """PETSc's view of the system, with rows scaled: the product, and the preconditioner."""

    def __init__(
        self,
        model: Model,
        fields: Sequence[Field],
        is_stored: bool,
        feedback: Feedback | None,
        is_transposed: bool,
    ) -> None:
        self.model, self.feedback, equations = model, feedback, model.equations
        #: The field of a free surface, which like the pressure acts on the flow as a force.
        self.surface = equations.surface.field if equations.surface else None
        fields = [*fields, *filter(None, [self.surface])]
        spaces = {field: model.layout.subspace(Part.of(field)) for field in fields}
        self.order = np.concatenate([space.unknowns for space in spaces.values()])
        ends = itertools.accumulate((len(space.unknowns) for space in spaces.values()), initial=0)
        self.places = dict(
            zip(fields, itertools.starmap(slice, itertools.pairwise(ends)), strict=True)
        )
        self.blocks = {
            (row, column): block_of(
                model,
                equations.jacobian(Part.of(row), Part.of(column), is_transposed),
                spaces[row],
                spaces[column],
                is_stored,
            )
            for row, column in itertools.product(fields, repeat=2)
            if _is_coupled(model, *((column, row) if is_transposed else (row, column)))
        }
        self.schur = Stored(model, equations.pressure_mass, spaces[PRESSURE], spaces[PRESSURE])
        self.mobility, self.surface_schur = None, np.zeros(0)
        if equations.surface and self.surface:
            own = spaces[self.surface]
            self.mobility = block_of(model, equations.surface.mobility, own, own, is_stored)
        self.solvers: dict[Field, PETSc.KSP] = {}
        self.darcy: PETSc.KSP | None = None
        self._vectors = {each: [vector_of(model, spaces[each]) for _ in "bx"] for each in fields}
        self.scale = self.penalties = np.zeros(0)
        self.turning = _Turning(model)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.set(0)
        source, target, places = x.array_r, y.array, self.places
        for (rows, columns), block in self.blocks.items():
            block.add_product(source[places[columns]], target[places[rows]])
        if len(self.penalties):
            target += self.model.total(self.penalties @ source) @ self.penalties
        target *= self.scale

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        b, solution = (
            {field: array[at] for field, at in self.places.items()}
            for array in (x.array_r / self.scale, y.array)
        )
        pressure, velocity = solution[PRESSURE], solution[VELOCITY]
        guesses: dict[Field, Floats] = {}
        if self.feedback:
            (whole := np.empty(len(self.order)))[self.order] = x.array_r / self.scale
            guesses = self.feedback.guesses(whole)
            for (row, column), each in self.blocks.items():
                if column in guesses:
                    each.add_product(-guesses[column], b[row])
        pressure[:] = 2 * self._solved(PRESSURE, b[PRESSURE])  # as in the stress, 2ηε̇
        if self.darcy:
            pressure += self._solved(PRESSURE, b[PRESSURE], self.darcy)
        self.blocks[VELOCITY, PRESSURE].add_product(pressure, b[VELOCITY])
        pressure *= -1
        if self.surface:
            solution[self.surface][:] = height = b.pop(self.surface) / self.surface_schur
            if weight := self.blocks.get((VELOCITY, self.surface)):
                weight.add_product(-height, b[VELOCITY])
        velocity[:] = self.turning.solved(lambda force: self._solved(VELOCITY, force), b[VELOCITY])
        for field in [*b][2:]:
            for known in (VELOCITY, PRESSURE):
                if block := self.blocks.get((field, known)):
                    block.add_product(-solution[known], b[field])
            solution[field][:] = guesses.get(field, 0.0) + self._solved(field, b[field])

    def _solved(self, field: Field, load: Floats, solver: PETSc.KSP | None = None) -> Floats:
        b, x = self._vectors[field]
        b.array[:] = load
        (solver or self.solvers[field]).solve(b, x)
        return np.asarray(x.array_r)


class _Turning:
    """The rigid motions that nothing resists, whose penalty multigrid cannot see."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._motions = self._momenta = self._stiffness = np.zeros(0)

    def prepare(self, penalties: Floats, shift: float) -> None:
        """Take the penalties, which start with the rows of `null_spaces.rigid_momenta`."""
        model = self._model
        unknowns = model.layout.subspace(Part.of(VELOCITY)).unknowns
        self._motions = null_spaces.rigid_motions(model)[:, unknowns]
        rows = penalties[: len(self._motions), unknowns]
        if len(rows):
            overlaps = model.total(rows @ self._motions.T)
            self._momenta = np.linalg.solve(overlaps, rows)
            inertia = (
                shift * float(model.numbers["inverse_prandtl"]) / null_spaces.stopping_rate(model)
            )
            self._stiffness = (1 + inertia) * overlaps.T @ overlaps

    def solved(self, solve: Any, force: Floats) -> Floats:
        """The flow that a force drives: its rigid part from the penalty, the rest by `solve`."""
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
        fields: Sequence[Field],
        is_stored: bool,
        options: Mapping[str, Any],
        feedback: Feedback | None,
        is_transposed: bool = False,
    ) -> None:
        self._model, comm, self._is_transposed = model, model.comm, is_transposed
        system = _Blocks(model, fields, is_stored, feedback, is_transposed)
        self._system = garbage.owned_by(self, system)
        self._grids = {
            each: Multigrid(model, each, system.blocks[each, each], is_transposed)
            for each in fields[1:]
        }
        restart = np.clip(_BASIS_SIZE * comm.size // model.total(len(system.order)), *_RESTARTS)
        preset = _PRESET | {"ksp_gmres_restart": int(restart)}
        if comm.size > 1:  # blocks that did not overlap would cost a third more iterations
            preset["fieldsplit_p_pc_type"] = "asm"
        for field, grid in self._grids.items():
            preset |= {
                f"fieldsplit_{field.symbol}_{key}": value for key, value in grid.options().items()
            }
        is_dragged = model.structure.inertia or model.equations.forces_feel_flow
        has_long_waves = is_dragged or not model.equations.viscosity_is_uniform
        has_long_waves &= not model.structure.has_discontinuous_pressure  # which has no gradient
        self._darcy = Darcy(model) if has_long_waves else None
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
        self.patience = 2 if is_stored else 40 if TEMPERATURE in fields else 5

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
                system.darcy = self._darcy.prepared(self._options)
            for solver in filter(None, [*system.solvers.values(), system.darcy]):
                solver.setUp()
                solver.getPC().setUpOnBlocks()

    @timed("multigrid set-up")
    def refresh(self, is_new: bool = False) -> None:
        """Take the model's Jacobian as it is now, but keep the preconditioner's coarse levels."""
        system, model = self._system, self._model
        for block in (*system.blocks.values(), system.schur):
            block.update()
        diagonals = {each: np.abs(system.blocks[each, each].diagonal()) for each in self._grids}
        if system.surface and system.mobility:
            system.mobility.update()
            # A ripple sinks at ρ g h / 2ηk. This is 1/2k, midway between the least and the most.
            length = _RIPPLE / math.sqrt(model.level.fineness)
            own = system.blocks[system.surface, system.surface].diagonal()
            system.surface_schur = np.abs(own) + length * np.abs(system.mobility.diagonal())
        sizes = system.schur.diagonal(), *diagonals.values(), system.surface_schur
        system.scale = np.concatenate(sizes) ** -0.5
        if not model.total(float(system.scale.sum())) < math.inf:
            raise SolveError("the Jacobian is singular, or not finite")
        weight = math.sqrt(1 + model.buoyancy)  # viscous dissipation is about Ra times the thermal
        for field in [*diagonals][1:]:
            system.scale[system.places[field]] *= 1 / weight if self._is_transposed else weight
        if jacobi := self._grids[VELOCITY].jacobi:
            jacobi.update(diagonals[VELOCITY], is_new)

    def _create(self) -> None:
        system, comm, create = self._system, self._model.comm, self._options.solver
        system.solvers[PRESSURE] = create("fieldsplit_p_", comm, system.schur.matrix)
        for field, grid in self._grids.items():
            solver = create(f"fieldsplit_{field.symbol}_", comm, grid.block.matrix)
            system.solvers[field] = solver
            grid.attach(solver.getPC())

    @property
    def has_broken_down(self) -> bool:
        """Whether a preconditioner failed in the last solve. PETSc would never mend it."""
        reasons = PETSc.KSP.ConvergedReason
        broken = reasons.DIVERGED_NANORINF, reasons.DIVERGED_PCSETUP_FAILED
        return self._ksp.getConvergedReason() in broken

    @timed("linear solves")
    def solve(self, b: Floats, tolerance: float, most: float) -> Floats:
        """Reduce the scaled residual by `tolerance`, in at `most` so many iterations."""
        model, system, b = self._model, self._system, b.copy()
        b[model.layout.fixed] = 0
        null_spaces.remove_pressure_level(model, b)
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
        null_spaces.remove_pressure_level(model, b)
        return b
