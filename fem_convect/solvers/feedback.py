"""The feedback between temperature and flow, solved on a coarse mesh for the iterative solver.

A preconditioner that takes the fields in turn leaves out how a change of temperature moves the
rock that carries it. That feedback is strong, but only in smooth modes, which a few cells hold.
"""

from dataclasses import replace
from typing import Protocol

import numpy as np
from dolfinx import fem
from mpi4py import MPI
from petsc4py import PETSc

from fem_convect.arrays import Floats
from fem_convect.forms.unknowns import PRESSURE, VELOCITY, Field, Part
from fem_convect.model.model import Model
from fem_convect.model.surroundings import surround

# The most unknowns of the coarse mesh, by dimension. Every rank holds and factorises all of it.
_LIMIT = {2: 25_000, 3: 12_000}


class Coarse(Protocol):
    """What is needed of the coarse model's system of equations."""

    model: Model
    shift: float
    frame: Floats | None

    def hold_pattern(self, w: Floats) -> None: ...
    def linearise(self, w: Floats, blend: float = 1.0) -> None: ...
    def solve(self, b: Floats) -> Floats: ...


def coarse_model(model: Model) -> Model | None:
    """The same case at no more than half the resolution. A mesh from a file has no coarser one."""
    geometry, level = model.geometry, model.level
    for resolution in range((level.resolution or 0) // 2, 1, -1):
        coarse = replace(level, cells=geometry.level(resolution, level.degree).cells)
        if geometry.unknowns(coarse) <= _LIMIT[geometry.dimension]:
            found = surround(Model(model.case, coarse, MPI.COMM_SELF))
            found.symmetries = model.symmetries  # at this value it may have more than were kept
            return found
    return None


class _Transfer:
    """The transfer between all the coarse model's nodes of one degree and this rank's fine ones."""

    def __init__(self, coarse: Model, fine: Model, degree: int, components: list[int]) -> None:
        source, target = (
            fem.functionspace(model.grid.mesh, model.structure.scalar(degree))
            for model in (coarse, fine)
        )
        self._rows = [
            (coarse.layout.ordered(source, index), fine.layout.ordered(target, index))
            for index in components
        ]
        sources, targets = map(len, self._rows[0])
        x = target.tabulate_dof_coordinates()[:targets, : fine.geometry.dimension]
        cells, local = coarse.geometry.locate(coarse.level, x)
        values = coarse.geometry.lagrange(degree).tabulate(0, local)[0, :, :, 0]
        columns = source.dofmap.list[np.argsort(coarse.grid.cell_numbers)[cells]]
        starts = np.arange(targets + 1, dtype=PETSc.IntType) * columns.shape[1]
        csr = (starts, columns.ravel(), values.ravel())
        self._matrix = PETSc.Mat().createAIJ((targets, sources), csr=csr, comm=MPI.COMM_SELF)
        self._coarse, self._fine = self._matrix.createVecs()

    def restrict(self, b: Floats, into: Floats) -> None:
        for coarse_rows, fine_rows in self._rows:
            self._fine.array[:] = b[fine_rows]
            self._matrix.multTranspose(self._fine, self._coarse)
            into[coarse_rows] = self._coarse.array_r

    def interpolated(self, nodal: Floats) -> Floats:
        self._coarse.array[:] = nodal
        self._matrix.mult(self._coarse, self._fine)
        return np.array(self._fine.array_r)


class Feedback:
    """Estimates what diffuses, in a solve with the fine model's Jacobian."""

    def __init__(self, fine: Model, coarse: Coarse) -> None:
        self._fine, self._coarse = fine, coarse
        d, k = fine.geometry.dimension, fine.level.degree
        self._nodes, self._pressure = (
            _Transfer(coarse.model, fine, k - part.fields[0].lower, part.components(d))
            for part in (Part.of(VELOCITY, *fine.structure.diffusing), Part.of(PRESSURE))
        )

    def prepare(self, w: Floats, shift: float, blend: float, is_held: bool) -> None:
        """Linearise the coarse model as the fine one is, with its pattern held if that is."""
        fine, coarse = self._fine, self._coarse
        coarse.model.retune(fine.case)
        w = coarse.model.layout.vector(fine.layout.state(w), fine.comm)
        if is_held:
            coarse.hold_pattern(w)
        coarse.shift, coarse.frame = shift, fine.frame
        coarse.linearise(w, blend)

    def guesses(self, b: Floats) -> dict[Field, Floats]:
        """Estimate each field that diffuses at this rank's fine nodes, for the load `b`."""
        layout = self._coarse.model.layout
        restricted = np.zeros(layout.size)
        for transfer in (self._nodes, self._pressure):
            transfer.restrict(b, restricted)
        restricted[layout.fixed] = 0
        solved = self._coarse.solve(self._fine.total(restricted))
        fields = self._fine.structure.diffusing
        return {field: self._nodes.interpolated(solved[layout.rows[field]]) for field in fields}
