"""Multigrid in degree: smoothing on the model's own elements, and a correction on linear ones."""

from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from fem_convect.arrays import Floats, Mask
from fem_convect.model.model import Model
from fem_convect.solvers.direct import mumps_options

# Unknowns up to which MUMPS solves the linear elements' problem, by dimension. Then GAMG does.
_DIRECT_LIMIT = {2: 300_000, 3: 30_000}
# Nodes up to which MUMPS solves the temperature block whole, which no Péclet number upsets.
_WHOLE_LIMIT = {2: 3_000_000, 3: 20_000}


class Multigrid:
    """The two levels of one block: velocity with `components` > 1, and temperature with 1."""

    def __init__(self, model: Model, components: int) -> None:
        self._model, self._components = model, components
        shape, mesh = (components,) if components > 1 else None, model.grid.mesh
        self._linear = fem.functionspace(mesh, model.structure.scalar(1, shape))
        self.space = fem.functionspace(mesh, model.structure.scalar(model.level.degree, shape))

    def options(self) -> dict[str, Any]:
        """The preset of the block."""
        d = self._model.geometry.dimension
        direct = mumps_options(self._model) | {"mat_mumps_icntl_14": 100}
        if self._components == 1 and self.space.dofmap.index_map.size_global <= _WHOLE_LIMIT[d]:
            return direct
        if self._linear.dofmap.index_map.size_global * self._components <= _DIRECT_LIMIT[d]:
            coarse = direct
        else:
            coarse = {
                "pc_type": "gamg",
                "pc_gamg_threshold": 0.05,
                "pc_gamg_coarse_eq_limit": 1000,
                "mg_levels_pc_type": "sor",
                "pc_gamg_aggressive_coarsening": 0,
            }
        relaxation = "sor" if self._components > 1 else "bjacobi"
        smoother = {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": relaxation}
        return {
            "ksp_type": "preonly",
            "pc_type": "mg",
            "pc_mg_levels": 2,
            # For velocity, smoothing before the correction too costs more than it saves.
            "pc_mg_type": "kaskade" if self._components > 1 else "multiplicative",
            "pc_mg_galerkin": "both",
            **{f"mg_levels_1_{name}": value for name, value in smoother.items()},
            **{f"mg_coarse_{name}": value for name, value in coarse.items()},
        }

    def attach(self, pc: PETSc.PC, scale: Floats, fixed: Mask) -> None:
        """Give a block's preconditioner its interpolation, for unknowns divided by `scale`."""
        if pc.getType() != "mg":
            return
        interpolation = petsc.interpolation_matrix(self._linear, self.space)
        interpolation.assemble()
        interpolation = _without_zeros(interpolation)
        factors = interpolation.createVecLeft()
        # Rows on the walls stay slightly above zero, which keeps the coarse matrix regular.
        factors.array[:] = np.where(fixed, 1e-4, 1 / scale)
        interpolation.diagonalScale(factors, None)
        pc.setMGInterpolation(1, interpolation)
        coarse = pc.getMGCoarseSolve()
        pc.setUp()
        if self._components > 1 and coarse.getPC().getType() == "gamg":
            # The coarse matrix exists only now, so GAMG is set up again with its rigid motions.
            matrix = coarse.getOperators()[1]
            matrix.setNearNullSpace(self._rigid_motions(interpolation))
            coarse.reset()
            coarse.setOperators(matrix)
            coarse.setUp()

    def _rigid_motions(self, interpolation: PETSc.Mat) -> PETSc.NullSpace:
        x = interpolation.createVecRight()
        points = self._linear.tabulate_dof_coordinates()[:, : self._components]
        x.array[:] = points.ravel()[: x.getLocalSize()]
        return PETSc.NullSpace().createRigidBody(x)


def _without_zeros(matrix: PETSc.Mat) -> PETSc.Mat:
    """DOLFINx stores each cell's whole block, which would make the coarse matrix much denser."""
    starts, columns, values = matrix.getValuesCSR()
    kept = np.abs(values) > 1e-12
    starts = np.concatenate([[0], np.cumsum(kept)])[starts].astype(starts.dtype)
    csr = (starts, columns[kept], values[kept])
    return PETSc.Mat().createAIJ(
        matrix.getSizes(), matrix.getBlockSizes(), csr=csr, comm=matrix.comm
    )
