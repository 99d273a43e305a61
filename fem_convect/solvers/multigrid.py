"""Multigrid for one field: in degree down to linear elements, and from there in mesh.

The linear elements' matrix is assembled with the model's own quadrature, and each coarser one is
projected from it. So every level feels the true viscosity, however steep that is.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_convect.arrays import Floats, Indices
from fem_convect.forms.unknowns import VELOCITY, Field, Part
from fem_convect.mesh.layered import Layered
from fem_convect.model.blocks import Block, MatrixFree, Stored, vector_of
from fem_convect.model.model import Model
from fem_convect.solvers.direct import mumps_options
from fem_convect.solvers.jacobi import Jacobi

# Unknowns up to which MUMPS solves the linear elements' problem, by dimension, where there is no
# lattice to coarsen.
_DIRECT_LIMIT = {2: 300_000, 3: 30_000}
# The same where there is one, and the unknowns of the coarsest lattice.
_LATTICE_LIMIT, _COARSEST = {2: 300_000, 3: 1_500}, 1_500
# Flat cells defeat a smoother that works point by point. With strata, MUMPS takes so many unknowns
# of the linear elements. The fine level is smoothed so many times as long.
_THIN_LIMIT, _THIN_SMOOTHING = 150_000, 3
# Nodes up to which MUMPS solves the temperature block whole, which no Péclet number upsets.
_WHOLE_LIMIT = {2: 100_000, 3: 20_000}
# Added to the linear elements' diagonal, in parts of it, where no boundary resists a rigid motion.
# A force that does may still have no slope, as a quadratic drag has none at rest.
_REGULARISATION = 1e-11

# In DOLFINx's own order of the nodes, ILU is an unstable smoother on stretched cells.
_ILU = {
    "ksp_type": "richardson",
    "pc_type": "bjacobi",
    "sub_pc_factor_mat_ordering_type": "rcm",
}
# Ranks trade values between the two sweeps. With one, two ranks need a fifth more iterations.
_SOR = {"ksp_type": "richardson", "pc_type": "sor", "pc_sor_its": 2, "ksp_max_it": 1}
# On coarse levels of velocity, SOR can meet a zero pivot, and GAMG's blocks can be singular.
_CHEBYSHEV = {"ksp_type": "chebyshev", "pc_type": "jacobi"}


def _without_matrix(degree: int, is_thin: bool) -> dict[str, Any]:
    """Chebyshev's smoother. The higher the degree, the more the linear elements leave to it."""
    steps = (3 * degree - 2) * (_THIN_SMOOTHING if is_thin else 1)
    bounds = f"{1.2 / steps**2},1.12"
    return {"ksp_type": "chebyshev", "ksp_chebyshev_eigenvalues": bounds, "ksp_max_it": steps}


def _prefixed(prefix: str, options: dict[str, Any]) -> dict[str, Any]:
    return {prefix + name: value for name, value in options.items()}


class Multigrid:
    """The levels beneath the block of velocity or of temperature."""

    def __init__(
        self, model: Model, field: Field, block: Block, is_transposed: bool = False
    ) -> None:
        self._model, self._is_velocity = model, field is VELOCITY
        self._field = model.layout.subspace(part := Part.of(field))
        # Temperature's smoother needs a matrix, which is a ninth the size of velocity's.
        self._has_own = isinstance(block, MatrixFree) and not self._is_velocity
        if self._has_own:
            form = model.equations.jacobian(part, part, is_transposed)
            block = Stored(model, form, self._field, self._field)
        #: The block that is preconditioned, or an older copy of it.
        self.block = block
        self._linear = linear = model.layout.subspace(part._replace(is_linear=True))
        form = model.equations.jacobian(linear.part, linear.part, is_transposed)
        self._coarse = Stored(model, form, linear, linear)
        self._size = model.total(len(linear.unknowns))
        self._has_lattices = self._is_velocity and isinstance(model.geometry, Layered)
        self._is_thin = model.geometry.dimension == 3 and bool(model.level.seams)
        self._least_limit = _THIN_LIMIT * self._is_thin
        self._has_lattices &= self._size > max(
            _LATTICE_LIMIT[model.geometry.dimension], self._least_limit
        )
        self._lattices = [*self._coarser_lattices()] if self._has_lattices else []
        self._pc: PETSc.PC | None = None
        self.jacobi = Jacobi(model, block, self._field) if isinstance(block, MatrixFree) else None

    def options(self) -> dict[str, Any]:
        """The preset of PETSc's options for the block's solver."""
        model, is_velocity = self._model, self._is_velocity
        d, direct = model.geometry.dimension, mumps_options(model) | {"mat_mumps_icntl_14": 100}
        if not is_velocity and model.total(len(self._field.unknowns)) <= _WHOLE_LIMIT[d]:
            return direct
        levels = _prefixed("mg_levels_", _CHEBYSHEV if is_velocity else _ILU)
        if self._lattices:
            coarse = levels | {"pc_type": "mg", "pc_mg_galerkin": "both"}
            coarse |= {"pc_mg_levels": len(self._lattices) + 1, "mg_levels_pc_type": "pbjacobi"}
        elif self._size <= max(_DIRECT_LIMIT[d], self._least_limit):
            coarse = direct
        else:
            coarse = levels | {
                "pc_type": "gamg",
                "pc_gamg_threshold": 0.01,  # at 0.05, 3-D levels shrink slowly and fill up
                "pc_gamg_coarse_eq_limit": 1000,
                "pc_gamg_aggressive_coarsening": 0,
            }
        smoother: dict[str, Any] = _SOR if is_velocity else _ILU | {"ksp_max_it": 1}
        if self.jacobi:
            smoother = _without_matrix(model.level.degree, self._is_thin)
            if model.equations.forces_feel_flow:
                # Chebyshev's needs real eigenvalues, which a Coriolis force does not give.
                smoother = {"ksp_type": "gmres", "ksp_max_it": smoother["ksp_max_it"]}
        return {
            "ksp_type": "preonly",
            "pc_type": "mg",
            "pc_mg_levels": 2,
            # For velocity, smoothing before the correction too costs more than it saves.
            "pc_mg_type": "kaskade" if is_velocity else "multiplicative",
            **_prefixed("mg_levels_1_", smoother),
            **_prefixed("mg_coarse_", coarse),
        }

    def attach(self, pc: PETSc.PC) -> None:
        """Give the block's preconditioner its interpolations. Its options must be in force."""
        if pc.getType() != "mg":
            return
        self._pc = pc
        pc.setMGInterpolation(1, self._in_degree())
        (coarse := pc.getMGCoarseSolve()).setFromOptions()
        if coarse.getPC().getType() == "mg":
            for level, interpolation in enumerate(reversed(self._lattices), start=1):
                coarse.getPC().setMGInterpolation(level, interpolation)
        if self.jacobi:
            pc.getMGSmoother(1).setPC(self.jacobi.pc)

    def update(self) -> None:
        """Bring the stored copy of the block up to date, if there is one."""
        if self._has_own:
            self.block.update()

    def coarsen(self) -> None:
        """Make the levels anew, from the model as it is now."""
        if self._pc is None:
            return
        self._coarse.update()
        matrix, model = self._coarse.matrix, self._model
        if self._is_velocity and model.boundary_conditions.rigid_motions:
            (extra := matrix.getDiagonal()).scale(_REGULARISATION)
            matrix.setDiagonal(extra, PETSc.InsertMode.ADD_VALUES)
        if self._is_velocity and not self._lattices:
            (x := vector_of(model, self._linear)).array[:] = self._vertices().ravel()
            matrix.setNearNullSpace(PETSc.NullSpace().createRigidBody(x))
        self._pc.getMGCoarseSolve().setOperators(matrix)

    def _vertices(self) -> Floats:
        space, d = self._linear.space, self._model.geometry.dimension
        return np.asarray(space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local, :d])

    def _in_degree(self) -> PETSc.Mat:
        fine, coarse = self._field.space.dofmap, self._linear.space.dofmap
        places = np.empty(fine.index_map.size_local + fine.index_map.num_ghosts, dtype=np.int64)
        places[fine.list.ravel()] = np.arange(fine.list.size)
        cells, nodes = np.divmod(places[: fine.index_map.size_local], fine.list.shape[1])
        points = self._model.layout.element.points
        weights = self._model.geometry.lagrange(1).tabulate(0, points)[0, :, :, 0]
        columns = coarse.index_map.local_to_global(coarse.list.ravel()).reshape(coarse.list.shape)
        matrix = self._interpolation(columns[cells], weights[nodes], coarse.index_map.size_local)
        right, left = matrix.createVecs()
        for free, field in ((left, self._field), (right, self._linear)):
            free.set(1)
            free.array[field.fixed] = 0
        matrix.diagonalScale(left, right)
        return matrix

    def _coarser_lattices(self) -> Iterator[PETSc.Mat]:
        """Yield the interpolation from each coarser lattice.

        Dirichlet conditions need no care, since the linear elements' matrix has cut them loose.
        """
        model, x = self._model, self._vertices()
        assert isinstance(model.geometry, Layered)
        for columns, weights, points in model.geometry.coarser_lattices(
            model.level, x, model.comm.rank, model.comm.size
        ):
            yield (matrix := self._interpolation(columns, weights, len(points)))
            if matrix.getSize()[1] <= _COARSEST:
                return

    def _interpolation(self, columns: Indices, weights: Floats, owned: int) -> PETSc.Mat:
        """The matrix that interpolates each component of a node from the nodes `columns`."""
        count = self._field.space.dofmap.index_map_bs
        shape = (len(columns), count, columns.shape[1])
        kept = np.broadcast_to(np.abs(weights[:, None]) > 1e-9, shape)
        nodes, components, values = (
            np.broadcast_to(each, shape)[kept]
            for each in (columns[:, None], np.arange(count)[:, None], weights[:, None])
        )
        starts = np.append(0, np.cumsum(kept.sum(axis=2)))
        indices = (each.astype(PETSc.IntType) for each in (starts, count * nodes + components))
        sizes = [(count * len(columns), None), (count * owned, None)]
        return PETSc.Mat().createAIJ(sizes, count, csr=(*indices, values), comm=self._model.comm)
