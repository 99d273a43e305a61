"""PETSc's flexible GMRES on the tangent's product, with old factors or multigrid to guide it."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fem_convect.arrays import Floats
from fem_convect.other_methods.voronoi.equations import Balance, Tangent
from fem_convect.other_methods.voronoi.grid import Grid, Matrix, entries, scaled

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
#: The most unknowns in 3-D for which factors take over from a multigrid that has stalled.
_AFFORDABLE = 60_000
_prefixes = itertools.count()


class _Guide(Protocol):
    """An approximate inverse of the tangent."""

    #: What it costs to build, and the most that it may take for one solve, in iterations.
    cost: int
    patience: int

    def __call__(self, residual: Floats) -> Floats: ...

    def close(self) -> None: ...


class _Inverse:
    """Of a matrix whose rows are this rank's, and whose columns are those of all ranks."""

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
    flow = np.column_stack([*[momentum] * balance.d, mass]) * max(equations.rayleigh, 1)
    return np.asarray(np.column_stack([flow, conductance + moving]).ravel() ** -0.5)


class _Factors:
    """MUMPS's, of the whole tangent."""

    cost, patience = 25, 25

    def __init__(self, tangent: Tangent) -> None:
        balance = tangent.balance
        grid, self._weights = balance.grid, weights_of(balance)
        matrix = scaled(self._weights, tangent.matrix())
        matrix.data *= grid.with_halo(self._weights)[matrix.indices]
        diagonal = np.zeros((len(grid.x), grid.width))
        if grid.domain.free_motions(grid.x):
            diagonal[:, :-2] = _DRAG * (balance.stiffness * grid.softness.mean())[:, None]
        diagonal = diagonal.ravel() * self._weights**2
        if grid.comm.rank == 0:  # only differences of pressure count
            diagonal[balance.d] = 1 / max(balance.equations.rayleigh, 1)
        rows = np.arange(len(diagonal))
        matrix += entries(diagonal, rows, rows + grid.offset, matrix.shape)
        shape = len(rows), len(grid.nodes) * grid.width
        matrix = sparse.csr_array((matrix.data, grid.columns[matrix.indices], matrix.indptr), shape)
        self._inverse = _Inverse(grid, matrix, _FACTORS)
        self.close = self._inverse.close

    def __call__(self, residual: Floats) -> Floats:
        return self._weights * self._inverse(self._weights * residual)


class _Blocks:
    """Temperature, then pressure, then velocity, each by differences between neighbours alone."""

    cost, patience = 25, 400

    def __init__(self, tangent: Tangent) -> None:
        self._balance = balance = tangent.balance
        self._grid = grid = balance.grid
        equations, d, rate = balance.equations, balance.d, balance.rate.factor
        conductance = grid.area / grid.distance
        is_held = np.array([mirror.wall.is_held for mirror in grid.domain.mirrors])[grid.mirror]
        # Exponential fitting, near enough: upwind where the flow is fast.
        diffusion = np.hypot(conductance, balance.flow / 2)
        heat = self._laplacian(diffusion, is_held * conductance, rate * grid.volume, balance.flow)
        self._inverses = [_Inverse(grid, heat, _TRANSPORT)]

        viscous = balance.viscosity * conductance
        self._viscosity = balance.stiffness / (grid.around @ conductance)
        storing = grid.volume * (equations.inertia * rate + _DRAG * self._viscosity)
        sticks = np.ones(len(viscous))
        sticks[equations.slips] = 0
        diffusion = np.hypot(viscous, equations.inertia * balance.flow / 2)
        scalar = self._laplacian(diffusion, sticks * viscous, storing)
        pressing = np.einsum("f,fi,fj->fij", 4 * viscous * (1 - sticks), grid.normal, grid.normal)
        blocks = (grid.around @ pressing.reshape(-1, d * d)).reshape(-1, d, d)
        blocks += 10 * (np.eye(d) - grid.along) * balance.stiffness[:, None, None]
        rows = (np.arange(len(grid.x)) * d)[:, None, None] + np.arange(d)[:, None]
        columns = rows.transpose(0, 2, 1) + grid.own.start * d
        matrix = sparse.kron(scalar, sparse.eye_array(d), format="csr")
        matrix += entries(blocks, rows, columns, matrix.shape)
        self._inverses.append(_Inverse(grid, matrix, _MULTIGRID, d))
        if equations.inertia * rate:  # Cahouet and Chabard's term of the Schur complement
            poisson = self._laplacian(conductance, 0 * conductance, _DRAG * grid.volume)
            self._inverses.append(_Inverse(grid, poisson, _MULTIGRID))

    def _laplacian(
        self, between: Floats, to_wall: Floats, diagonal: Floats, flow: Floats | float = 0.0
    ) -> Matrix:
        grid = self._grid
        sides = np.column_stack([between + flow / 2, flow / 2 - between])
        sides = np.where(grid.is_open[:, None], sides, to_wall[:, None])
        shape = len(sides), len(grid.nodes)
        matrix = grid.outflow @ entries(sides, np.arange(len(sides))[:, None], grid.cells, shape)
        rows = np.arange(len(grid.x))
        return matrix + entries(diagonal, rows, rows + grid.own.start, matrix.shape)

    def __call__(self, residual: Floats) -> Floats:
        grid, balance = self._grid, self._balance
        heat, momentum, *poisson = self._inverses
        given, found = residual.reshape(-1, grid.width), np.zeros((len(grid.x), grid.width))
        found[:, -1] = heat(given[:, -1])
        found[:, -2] = 1.5 * self._viscosity * given[:, -2] / grid.volume
        for inverse in poisson:
            found[:, -2] += balance.equations.inertia * balance.rate.factor * inverse(given[:, -2])
        near = grid.with_halo(found.ravel())
        pressure, warmth = (each @ near for each in grid.extensions[-2:])
        buoyancy = balance.equations.rayleigh * warmth
        pushes = [b @ buoyancy - p @ pressure for b, p in zip(grid.lift, grid.slope, strict=True)]
        force = given[:, :-2] + (grid.volume * pushes).T
        on = np.flatnonzero(balance.equations.is_on_mirror)
        force[on] = np.matvec(grid.along[on], force[on])
        found[:, :-2] = momentum(force.ravel()).reshape(force.shape)
        across = given[on, :-2] / balance.stiffness[on, None]
        found[on, :-2] = across + np.matvec(grid.along[on], found[on, :-2] - across)
        return found.ravel()

    def close(self) -> None:
        for inverse in self._inverses:
            inverse.close()


class _Shell:
    """A function of arrays, as PETSc's matrix or preconditioner."""

    function: Callable[[Floats], Floats]

    def mult(self, _: Any, given: Any, found: Any) -> None:
        found.array[:] = self.function(given.array_r)

    apply = mult


class LinearSolver:
    """It keeps a guide until the iterations that its age has wasted would have paid for another."""

    def __init__(self, grid: Grid, choice: str) -> None:
        self._grid, self._choice = grid, choice
        self.is_direct = choice == "mumps" or (choice == "auto" and grid.domain.dimension == 2)
        self.iterations = self.builds = 0
        self._guide: _Guide | None = None
        self._wasted, self._fresh_pace = 0.0, 0.0
        self._product, self._guiding = _Shell(), _Shell()
        size = len(grid.x) * grid.width, None
        self._matrix = PETSc.Mat().createPython((size, size), self._product, grid.comm)
        self._matrix.setUp()
        self._vectors = self._matrix.createVecs()
        self._ksp = PETSc.KSP().create(grid.comm)
        self._ksp.setOperators(self._matrix)
        self._ksp.setType("fgmres")
        self._ksp.setGMRESRestart(80)
        self._ksp.getPC().setType("python")
        self._ksp.getPC().setPythonContext(self._guiding)

    def __call__(
        self, tangent: Tangent, residual: Floats, weights: Floats, tolerance: float
    ) -> Floats | None:
        """The change that removes all but `tolerance` of the weighted residual, if it is found."""
        if self._guide and self._wasted > self._guide.cost:
            self.forget()
        is_fresh = self._guide is None
        self._guide = guide = self._guide or (_Factors if self.is_direct else _Blocks)(tangent)
        self.builds += is_fresh
        self._product.function = lambda change: weights * tangent(change)
        self._guiding.function = lambda rows: guide(rows / weights)
        given, found = self._vectors
        given.array[:] = -weights * residual
        self._ksp.setTolerances(rtol=tolerance, atol=1e-300, max_it=guide.patience)
        self._ksp.solve(given, found)
        count, digits = self._ksp.getIterationNumber(), -np.log10(tolerance)
        self.iterations += count
        if is_fresh:
            self._wasted, self._fresh_pace = 0.0, count / digits
        self._wasted += max(0, count - self._fresh_pace * digits - 1)
        if self._ksp.getConvergedReason() > 0:
            return np.array(found.array)
        self.forget()
        is_small = len(self._grid.nodes) * self._grid.width <= _AFFORDABLE
        if is_fresh and (self.is_direct or self._choice != "auto" or not is_small):
            return None
        self.is_direct |= is_fresh
        return self(tangent, residual, weights, tolerance)

    def forget(self) -> None:
        """Drops the guide."""
        if self._guide:
            self._guide.close()
        self._guide = None

    def close(self) -> None:
        """On all ranks together."""
        self.forget()
        for each in (self._ksp, self._matrix, *self._vectors):
            each.destroy()
