"""The rate at which temperature changes in a solution that no time step has led to."""

import numpy as np
from petsc4py import PETSc

from fem_convect.arrays import Floats
from fem_convect.errors import SolveError
from fem_convect.forms.unknowns import HEAT
from fem_convect.model.model import Model

# With this shift the Jacobian is the mass matrix to rounding, on any mesh and at any speed.
_SHIFT = 1e30


def instant_rate(model: Model, w: Floats) -> Floats:
    """Solve M ẇ = −F(w) for temperature. The heat flux through a boundary depends on that rate."""
    heat, rate = model.layout.subspace(HEAT), np.zeros_like(w)
    rate = model.surface.rate(w) if model.surface else rate
    residual = model.residual(w, rate)[heat.unknowns]
    if not model.total(int(residual.any())):  # as in a model with no heat
        return rate
    model.linearise(w, shift=_SHIFT)
    matrix = model.matrix(model.equations.jacobian(HEAT, HEAT), heat, heat)
    solver, (change, load) = PETSc.KSP().create(model.comm), matrix.createVecs()
    solver.setOperators(matrix)
    solver.getPC().setType("jacobi")
    solver.setTolerances(rtol=1e-10, atol=1e-300)
    load.array[:] = -_SHIFT * residual
    solver.solve(load, change)
    rate[heat.unknowns], has_converged = change.array_r, solver.getConvergedReason() > 0
    for each in (solver, matrix, change, load):
        each.destroy()
    if not has_converged:
        raise SolveError("the rate of change of temperature could not be solved for")
    return rate
