"""The density anomaly that drives the flow, as a field."""

import numpy as np
from petsc4py import PETSc

from fem_convect.arrays import Floats
from fem_convect.errors import SolveError
from fem_convect.forms.unknowns import HEAT
from fem_convect.model import null_spaces
from fem_convect.model.blocks import block_of, vector_of
from fem_convect.model.model import Model


def density_anomaly(model: Model, w: Floats) -> Floats:
    """Return the density anomaly at this rank's nodes, in units of ρ α ΔT.

    Its mean over each height is arbitrary. It is projected, and not evaluated at the nodes. So a
    jump, or a change of phase that is thinner than a cell, has the mass that the flow feels.
    """
    layout = model.layout
    nodes = layout.subspace(HEAT)._replace(fixed=np.zeros(0, dtype=int))
    weight = model.assemble("excess_weight", null_spaces.levelled(model, w.copy()))[
        layout.temperature
    ]
    mass = block_of(model, model.equations.node_mass, nodes, nodes, is_stored=False)
    mass.update()
    anomaly, load, diagonal = (vector_of(model, nodes) for _ in range(3))
    load.array[:], diagonal.array[:] = weight / model.rayleigh, mass.diagonal()
    ksp = PETSc.KSP().create(model.comm)
    ksp.setOperators(mass.matrix, PETSc.Mat().createDiagonal(diagonal))
    ksp.setType("cg")
    ksp.getPC().setType("jacobi")
    ksp.setTolerances(rtol=1e-10)
    ksp.solve(load, anomaly)
    if ksp.getConvergedReason() < 0:
        raise SolveError("the density anomaly could not be found")
    return np.array(anomaly.array_r)
