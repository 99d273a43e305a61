"""Preconditioners for GMRES, here called guides: approximate inverses of the tangent."""

import itertools
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fem_convect.arrays import Floats
from fem_convect.other_methods.voronoi.equations import Balance, Equations, Rate, Tangent
from fem_convect.other_methods.voronoi.grid import Grid
from fem_convect.other_methods.voronoi.matrices import Matrix, entries, scaled

_FACTORS = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_8": 0,  # the matrix comes scaled
    "mat_mumps_icntl_14": 100,
    "mat_mumps_cntl_1": 1e-4,  # GMRES mends what a small pivot spoils
}
_MULTIGRID = {
    "ksp_type": "preonly",
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.0,
    "pc_gamg_aggressive_coarsening": 1,
    "pc_gamg_coarse_eq_limit": 400,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
_TRANSPORT = {
    "ksp_type": "gmres",
    "ksp_rtol": 0.02,
    "ksp_max_it": 30,
    "pc_type": "bjacobi",
}
#: A drag that makes a guide regular where the layer can turn freely, over the local viscosity.
_DRAG = 1e-3
#: A rate that does the same where a pattern can shift freely.
_SLOWEST = 1.0
#: The pressure that stops a leak, over the viscosity: 2 if it is smooth, and less for a ripple.
_SQUEEZE = 1.25
_prefixes = itertools.count()


class Guide(Protocol):
    """An approximate inverse of the tangent."""

    #: What it costs to build, and the most that it may take for one solve, in iterations.
    cost: int
    patience: int

    def __call__(self, residual: Floats) -> Floats: ...

    def close(self) -> None: ...


class _Inverse:
    """PETSc's inverse of a matrix whose rows are this rank's, and whose columns are all ranks'."""

    def __init__(
        self, grid: Grid, rows: Matrix, options: Mapping[str, Any], block: int = 1
    ) -> None:
        rows.sum_duplicates()
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        size = rows.shape[0], rows.shape[1]
        self._matrix = PETSc.Mat().createAIJ((size, size), bsize=block, csr=csr, comm=grid.comm)
        self._vectors = self._matrix.createVecs()
        self._ksp = PETSc.KSP().create(grid.comm)
        self._ksp.setOptionsPrefix(prefix := f"voronoi{next(_prefixes)}_")
        self._ksp.setOperators(self._matrix)
        database = PETSc.Options(prefix)
        for key, value in options.items():
            database[key] = value
        self._ksp.setFromOptions()
        self._ksp.setUp()
        self(np.zeros(rows.shape[0]))  # by which every level has read its options
        for key in options:
            del database[key]

    def __call__(self, values: Floats) -> Floats:
        given, found = self._vectors
        given.array[:] = values
        self._ksp.solve(given, found)
        return np.array(found.array)

    def close(self) -> None:
        for each in (self._ksp, self._matrix, *self._vectors):
            each.destroy()


def weights_of(balance: Balance) -> Floats:
    """About one over the root of each row's diagonal; for mass, of its Schur complement's."""
    grid, equations = balance.grid, balance.equations
    conductance = grid.around @ (grid.area / grid.distance)
    moving = balance.rate.factor * grid.volume + grid.around @ np.abs(balance.flow) / 2
    momentum = balance.stiffness + equations.inertia * moving
    mass = grid.volume * conductance / momentum
    # Against heat, the flow counts by its dissipation, which goes as Ra.
    flow = np.column_stack([*[momentum] * grid.domain.dimension, mass]) * max(equations.rayleigh, 1)
    return np.asarray(np.column_stack([flow, conductance + moving]).ravel() ** -0.5)


class Factors:
    """The factors of the whole tangent, by MUMPS."""

    cost, patience = 25, 25

    def __init__(self, tangent: Tangent) -> None:
        balance = tangent.balance
        grid, self._weights = balance.grid, weights_of(balance)
        matrix = scaled(self._weights, tangent.matrix().tocsr())
        matrix.data *= grid.with_halo(self._weights.reshape(-1, grid.width)).flat[matrix.indices]
        diagonal = np.zeros((len(grid.x), grid.width))
        if grid.domain.free_motions(grid.x):
            diagonal[:, :-2] = _DRAG * (balance.stiffness * grid.softness.mean())[:, None]
        diagonal = diagonal.ravel() * self._weights**2
        if grid.comm.rank == 0:  # only differences of pressure count
            diagonal[grid.domain.dimension] = 1 / max(balance.equations.rayleigh, 1)
        rows = np.arange(len(diagonal))
        matrix += entries(
            diagonal, rows, rows + grid.own_of_needed.start * grid.width, matrix.shape
        )
        columns = (grid.needed[:, None] * grid.width + np.arange(grid.width)).ravel()
        shape = len(rows), len(grid.nodes) * grid.width
        matrix = sparse.csr_array((matrix.data, columns[matrix.indices], matrix.indptr), shape)
        self._inverse = _Inverse(grid, matrix, _FACTORS)
        self.close = self._inverse.close

    def __call__(self, residual: Floats) -> Floats:
        return self._weights * self._inverse(self._weights * residual)


class Blocks:
    """Temperature, then pressure, then velocity, each by differences between neighbours alone."""

    cost, patience = 25, 400

    def __init__(self, tangent: Tangent) -> None:
        self._balance = balance = tangent.balance
        self._grid = grid = balance.grid
        equations, d, rate = balance.equations, grid.domain.dimension, balance.rate.factor
        conductance = grid.area / grid.distance
        is_held = np.array([mirror.boundary.is_held for mirror in grid.domain.mirrors])[grid.mirror]
        # Exponential fitting, near enough: upwind where the flow is fast.
        diffusion = np.hypot(conductance, balance.flow / 2)
        heat = self._laplacian(diffusion, is_held * conductance, rate * grid.volume, balance.flow)
        self._inverses = [_Inverse(grid, heat, _TRANSPORT)]

        viscous = balance.viscosity * conductance
        self._viscosity = balance.stiffness / (grid.around @ conductance)
        storing = grid.volume * (equations.inertia * rate + _DRAG * self._viscosity)
        sticks = 1.0 - equations.is_slipping
        diffusion = np.hypot(viscous, equations.inertia * balance.flow / 2)
        scalar = self._laplacian(diffusion, sticks * viscous, storing)
        pressing = np.einsum("f,fi,fj->fij", 4 * viscous * (1 - sticks), grid.normal, grid.normal)
        blocks = (grid.around @ pressing.reshape(-1, d * d)).reshape(-1, d, d)
        blocks += (np.eye(d) - grid.along) * balance.stiffness[:, None, None]
        rows = (np.arange(len(grid.x)) * d)[:, None, None] + np.arange(d)[:, None]
        columns = rows.transpose(0, 2, 1) + grid.own.start * d
        matrix = sparse.kron(scalar, sparse.eye_array(d), format="csr")
        matrix += entries(blocks, rows, columns, matrix.shape)
        self._inverses.append(_Inverse(grid, matrix, _MULTIGRID, d))
        if equations.inertia * rate:  # Cahouet and Chabard's term of the Schur complement
            poisson = self._laplacian(conductance, 0 * conductance, _DRAG * grid.volume)
            # In a short step the leak outruns inertia, so that term is for smooth pressures only.
            leaking = equations.inertia * rate * balance.leak * grid.distance / 4
            smoothing = self._laplacian(leaking, 0 * leaking, grid.volume)
            self._inverses += [_Inverse(grid, each, _MULTIGRID) for each in (smoothing, poisson)]

    def _laplacian(
        self, between: Floats, to_boundary: Floats, diagonal: Floats, flow: Floats | float = 0.0
    ) -> Matrix:
        grid = self._grid
        sides = np.column_stack([between + flow / 2, flow / 2 - between])
        sides = np.where(grid.is_open[:, None], sides, to_boundary[:, None])
        shape = len(sides), len(grid.nodes)
        matrix = grid.outflow @ entries(sides, np.arange(len(sides))[:, None], grid.cells, shape)
        rows = np.arange(len(grid.x))
        return matrix + entries(diagonal, rows, rows + grid.own.start, matrix.shape)

    def __call__(self, residual: Floats) -> Floats:
        grid, balance = self._grid, self._balance
        heat, momentum, *inertial = self._inverses
        given, found = residual.reshape(-1, grid.width), np.zeros((len(grid.x), grid.width))
        found[:, -1] = heat(given[:, -1])
        found[:, -2] = _SQUEEZE * self._viscosity * given[:, -2] / grid.volume
        if inertial:
            smoothing, poisson = inertial
            head = poisson(grid.volume * smoothing(given[:, -2]))
            found[:, -2] += balance.equations.inertia * balance.rate.factor * head
        force = given[:, :-2] + balance.equations.forces(found)
        found[:, :-2] = momentum(force.ravel()).reshape(force.shape)
        return found.ravel()

    def close(self) -> None:
        for inverse in self._inverses:
            inverse.close()


class TwoGrids:
    """Factors of the whole tangent on a coarse grid, and then `Blocks` for what they leave.

    Over a long step, flow and heat feed each other in large patterns, which `Blocks` cannot see.
    Each rank has all of the coarse grid.
    """

    cost, patience = 60, 400

    def __init__(self, tangent: Tangent, coarse: Equations) -> None:
        balance, self._tangent, self._blocks = tangent.balance, tangent, Blocks(tangent)
        self._grid = grid = balance.grid
        w = grid.sample(grid.whole(balance.w), coarse.grid.x).ravel()
        rate = Rate(max(balance.rate.factor, _SLOWEST), w)
        self._factors = Factors(Tangent(Balance(coarse, w, rate)))
        self._spread = coarse.grid.interpolation(grid.x)[0]

    def __call__(self, residual: Floats) -> Floats:
        gathered = self._grid.comm.allreduce(self._spread.T @ residual)
        smooth = self._spread @ self._factors(gathered)
        return np.asarray(smooth + self._blocks(residual - self._tangent(smooth)))

    def close(self) -> None:
        self._blocks.close()
        self._factors.close()
