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
_WHOLE_LIMIT = {2: 100_000, 3: 20_000}

# In DOLFINx's own order of the nodes, ILU is an unstable smoother on stretched cells.
_ILU = {
    "ksp_type": "richardson",
    "pc_type": "bjacobi",
    "sub_pc_factor_mat_ordering_type": "rcm",
}
# Ranks trade values between the two sweeps. With one, two ranks need a fifth more iterations.
_SOR = {"ksp_type": "richardson", "pc_type": "sor", "pc_sor_its": 2}
# On GAMG's levels of velocity, SOR can meet a zero pivot.
_CHEBYSHEV = {"ksp_type": "chebyshev", "pc_type": "jacobi"}


def _prefixed(prefix: str, options: dict[str, Any]) -> dict[str, Any]:
    return {prefix + name: value for name, value in options.items()}


class Multigrid:
    """The two levels of one block: velocity with `components` > 1, and temperature with 1."""

    def __init__(self, model: Model, components: int) -> None:
        self._model, self._components = model, components
        shape, mesh = (components,) if components > 1 else None, model.grid.mesh
        self._linear = fem.functionspace(mesh, model.structure.scalar(1, shape))
        self.space = fem.functionspace(mesh, model.structure.scalar(model.level.degree, shape))
        self._pc: PETSc.PC | None = None
        self._coarse: PETSc.Mat | None = None

    def options(self) -> dict[str, Any]:
        """The preset of the block."""
        d, is_velocity = self._model.geometry.dimension, self._components > 1
        direct = mumps_options(self._model) | {"mat_mumps_icntl_14": 100}
        if not is_velocity and self.space.dofmap.index_map.size_global <= _WHOLE_LIMIT[d]:
            return direct
        if self._linear.dofmap.index_map.size_global * self._components <= _DIRECT_LIMIT[d]:
            coarse = direct
        else:
            coarse = {
                "pc_type": "gamg",
                "pc_gamg_threshold": 0.01,  # at 0.05, 3-D levels shrink slowly and fill up
                "pc_gamg_coarse_eq_limit": 1000,
                "pc_gamg_aggressive_coarsening": 0,
                **_prefixed("mg_levels_", _CHEBYSHEV if is_velocity else _ILU),
            }
        return {
            "ksp_type": "preonly",
            "pc_type": "mg",
            "pc_mg_levels": 2,
            # For velocity, smoothing before the correction too costs more than it saves.
            "pc_mg_type": "kaskade" if is_velocity else "multiplicative",
            "mg_levels_1_ksp_max_it": 1,
            **_prefixed("mg_levels_1_", _SOR if is_velocity else _ILU),
            **_prefixed("mg_coarse_", coarse),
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
        self._pc = pc

    def coarsen(self, block: PETSc.Mat) -> None:
        """Project the block on the linear elements. PETSc's own product has no rigid motions."""
        if self._pc is None:
            return
        interpolation, is_first = self._pc.getMGInterpolation(1), self._coarse is None
        self._coarse = block.ptap(interpolation, result=self._coarse)
        if is_first and self._components > 1:
            self._coarse.setNearNullSpace(self._rigid_motions(interpolation))
        self._pc.getMGCoarseSolve().setOperators(self._coarse)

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
