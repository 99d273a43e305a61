"""GMRES with PETSc's fieldsplit: pressure, then velocity, then temperature.

The first two make an upper-triangular Schur factorisation of Stokes, in which the Schur complement
is the pressure mass matrix over viscosity, plus Cahouet and Chabard's term where inertia matters.
A guess of temperature from a coarse mesh comes before them.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from fem_convect.arrays import Floats, Indices
from fem_convect.errors import SolveError
from fem_convect.model import garbage
from fem_convect.model.model import Model
from fem_convect.solvers.feedback import Feedback
from fem_convect.solvers.multigrid import Multigrid
from fem_convect.solvers.options import Options
from fem_convect.timing import timed

_PRESET = {
    "ksp_type": "gmres",
    "ksp_pc_side": "right",
    "ksp_gmres_restart": 150,
    "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
    "ksp_max_it": 1500,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "multiplicative",
    "fieldsplit_p_ksp_type": "preonly",
    "fieldsplit_p_pc_type": "bjacobi",
}
_UNCOUPLED = {("p", "p"), ("p", "T"), ("T", "p")}


class _Operator:
    """The blocks' product, plus the term Uᵀ V of low rank."""

    def __init__(self, model: Model, blocks: PETSc.Mat) -> None:
        self._model, self._blocks = model, blocks
        self.left = self.right = np.zeros(0)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._blocks.mult(x, y)
        if len(self.right):
            y.array[:] += self._model.total(self.right @ x.array_r) @ self.left


class _Sum:
    """A preconditioner that adds the results of two."""

    def __init__(self, viscous: PETSc.Mat, laplacian: PETSc.Mat) -> None:
        self.weight, self._work, self._parts = 0.0, viscous.createVecLeft(), []
        for matrix, kind in ((viscous, "bjacobi"), (laplacian, "gamg")):
            self._parts.append(pc := PETSc.PC().create(matrix.comm))
            pc.setType(kind)
            pc.setOperators(matrix)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._parts[0].apply(x, y)
        if self.weight:
            self._parts[1].apply(x, self._work)
            y.axpy(-self.weight, self._work)


class _FeedbackFirst:
    """A preconditioner that guesses temperature on the coarse level, and splits what is left."""

    def __init__(
        self,
        feedback: Feedback,
        split: PETSc.PC,
        blocks: Mapping[tuple[str, str], PETSc.Mat],
        unknowns: Mapping[str, Indices],
        scale: Floats,
    ) -> None:
        self._feedback, self._split, self._scale = feedback, split, scale
        self._order, self._temperature = np.concatenate([*unknowns.values()]), unknowns["T"]
        self._buoyancy, self._transport = blocks["u", "T"], blocks["T", "T"]
        self._ends = np.cumsum([len(unknowns["p"]), len(unknowns["u"])])
        self._guess, self._force = self._buoyancy.createVecs()
        self._heat = self._guess.duplicate()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        b, rest = np.empty_like(self._scale), x.copy()
        b[self._order] = x.array_r
        self._guess.array[:] = self._feedback.temperature(b / self._scale)
        self._guess.array[:] /= self._scale[self._temperature]
        self._buoyancy.mult(self._guess, self._force)
        self._transport.mult(self._guess, self._heat)
        rest.array[self._ends[0] :] -= np.concatenate([self._force.array_r, self._heat.array_r])
        self._split.apply(rest, y)
        y.array[self._ends[1] :] += self._guess.array_r
        rest.destroy()


class Fieldsplit:
    """Solves (A + Uᵀ V) x = b for the given fields, scaled to a unit diagonal."""

    patience = 2

    def __init__(
        self, model: Model, fields: str, options: Mapping[str, Any], feedback: Feedback | None
    ) -> None:
        self._model, self._fields, self._feedback = model, fields, feedback
        layout, d, k = model.layout, model.geometry.dimension, model.level.degree
        self._pressure_space = fem.functionspace(model.grid.mesh, model.structure.scalar(k - 1))
        self._grids = {"u": Multigrid(model, d), "T": Multigrid(model, 1)}
        velocity = [layout.ordered(self._grids["u"].space, axis) for axis in range(d)]
        self._unknowns: dict[str, Indices] = {
            "p": layout.ordered(self._pressure_space, d),
            "u": np.column_stack(velocity).ravel(),
            "T": layout.ordered(self._grids["T"].space, d + 1),
        }
        self._order = np.concatenate([self._unknowns[field] for field in fields])
        preset = _PRESET | {
            f"fieldsplit_{field}_{name}": value
            for field, grid in self._grids.items()
            for name, value in grid.options().items()
        }
        self._options = Options(preset, options)
        self._ksp = PETSc.KSP().create(model.comm)
        self._ksp.setOptionsPrefix(self._options.prefix)
        self._blocks: dict[tuple[str, str], PETSc.Mat] = {}
        self._scale = np.zeros(0)
        self.iterations = 0

    def _pressure_matrix(self, viscous: bool) -> PETSc.Mat:
        form = self._model.form("pressure_matrix", [self._pressure_space] * 2)
        self._model.numbers["newton"].value = float(viscous)
        matrix = petsc.assemble_matrix(form)
        matrix.assemble()
        return matrix

    def _scaled(self, matrix: PETSc.Mat, row: str, column: str) -> PETSc.Mat:
        right, left = matrix.createVecs()
        left.array[:], right.array[:] = (self._scale[self._unknowns[f]] for f in (row, column))
        matrix.diagonalScale(left, right)
        return matrix

    def _choose_scale(self, matrix: PETSc.Mat, schur: PETSc.Mat) -> None:
        """Viscous dissipation is about Ra times the thermal one, so Stokes is divided by Ra."""
        diagonal = np.abs(matrix.getDiagonal().array)
        diagonal[self._unknowns["p"]] = schur.getDiagonal().array
        self._scale = 1 / np.sqrt(diagonal)
        self._scale[self._unknowns["T"]] *= np.sqrt(1 + self._model.case["physics.rayleigh"])

    @timed("multigrid set-up")
    def prepare(self, matrix: PETSc.Mat, left: Floats, right: Floats, shift: float) -> None:
        """Take the blocks out of the matrix, and set up their preconditioners."""
        model, first = self._model, not self._blocks
        schur = self._pressure_matrix(viscous=True)
        if first:
            self._choose_scale(matrix, schur)
        sets = {field: model.layout.index_set(rows) for field, rows in self._unknowns.items()}
        sets["u"].setBlockSize(model.geometry.dimension)
        for row in self._fields:
            for column in self._fields:
                if (key := (row, column)) not in _UNCOUPLED:
                    block = matrix.createSubMatrix(sets[row], sets[column], self._blocks.get(key))
                    self._blocks[key] = self._scaled(block, row, column)
        self._scaled(schur, "p", "p").scale(-1)
        with self._options:
            if first:
                self._schur = schur
                self._create()
            else:
                schur.copy(self._schur, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            self._operator.left = (left * self._scale)[:, self._order]
            self._operator.right = (right * self._scale)[:, self._order]
            if model.structure.inertia:
                self._inertial.weight = shift / model.case["physics.prandtl"]
            for field in self._fields.removeprefix("p"):
                self._grids[field].coarsen(self._blocks[field, field])
            self._approximate.assemble()
            for solver in (self._ksp, self._split):
                solver.setOperators(self._shell, self._approximate)
                solver.setUp()
            self._split.setUpOnBlocks()

    def _create(self) -> None:
        model, fields = self._model, self._fields

        def nest(blocks: Mapping[tuple[str, str], PETSc.Mat]) -> PETSc.Mat:
            rows = [[blocks.get((row, column)) for column in fields] for row in fields]
            return PETSc.Mat().createNest(rows, comm=model.comm)

        self._operator = garbage.lent(self, _Operator(model, nest(self._blocks)))
        # Each field is corrected for those before it, so only the lower triangle is multiplied.
        lower = {k: v for k, v in self._blocks.items() if fields.find(k[0]) >= fields.find(k[1])}
        self._approximate = nest(lower | {("p", "p"): self._schur})
        self._shell = PETSc.Mat().createPython(self._approximate.getSizes(), comm=model.comm)
        self._shell.setPythonContext(self._operator)
        self._shell.setUp()
        self._x, self._b = self._shell.createVecs()
        self._ksp.setOperators(self._shell, self._approximate)
        self._split = pc = self._ksp.getPC()
        pc.setType("fieldsplit")
        pc.setFieldSplitIS(*zip(fields, self._approximate.getNestISs()[0], strict=True))
        self._ksp.setFromOptions()
        self._ksp.setUp()
        if model.structure.inertia:
            self._inertial = _Sum(self._schur, self._scaled(self._pressure_matrix(False), "p", "p"))
        splits = pc.getFieldSplitSubKSP() if pc.getType() == "fieldsplit" else []
        for field, split in zip(fields, splits, strict=False):
            rows = self._unknowns[field]
            if field in self._grids:
                fixed = np.isin(rows, model.layout.fixed)
                self._grids[field].attach(split.getPC(), self._scale[rows], fixed)
            elif model.structure.inertia:
                split.getPC().setType("python")
                split.getPC().setPythonContext(garbage.lent(self, self._inertial))
        if self._feedback:
            parts = {field: self._unknowns[field] for field in fields}
            first = _FeedbackFirst(self._feedback, pc, self._blocks, parts, self._scale)
            self._ksp.setPC(PETSc.PC().createPython(garbage.lent(self, first), model.comm))

    @timed("linear solves")
    def solve(self, b: Floats, tolerance: float) -> Floats:
        """Reduce the scaled residual by the factor `tolerance`."""
        model, b, pressure = self._model, b.copy(), self._unknowns["p"]
        # Closed walls let nothing in, so the continuity equations must sum to zero.
        b[pressure] -= model.total(b[pressure].sum()) / model.total(len(pressure))
        self._b.array[:] = (b * self._scale)[self._order]
        self._ksp.setTolerances(rtol=tolerance)
        with self._options:
            self._ksp.solve(self._b, self._x)
        self.iterations = self._ksp.getIterationNumber()
        if (reason := self._ksp.getConvergedReason()) < 0:
            raise SolveError(
                f"the fieldsplit solver stopped after {self.iterations} iterations, "
                f"with PETSc's reason {reason}"
            )
        x = np.zeros_like(b)
        x[self._order] = self._x.array_r
        return np.asarray(x * self._scale)
