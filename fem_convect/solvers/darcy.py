"""The long waves of pressure, for the Schur complement of Stokes flow.

The mass matrix over viscosity assumes that a pressure squeezes the rock where it acts. A long wave
in a thin weak layer has to push rock along it instead, as through a porous medium, and so does any
wave against a strong drag, or in a short step with inertia (Cahouet and Chabard). The mobility κ is
the speed at which a unit force drives the rock, and ∇·κ∇ is the Schur complement of such waves.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_convect.errors import SolveError
from fem_convect.forms.unknowns import PRESSURE, Part
from fem_convect.model.blocks import Stored, vector_of
from fem_convect.model.equations import LEAKAGE
from fem_convect.model.model import Model
from fem_convect.solvers.direct import mumps_options
from fem_convect.solvers.options import Options

# Pressures up to which MUMPS is quicker than algebraic multigrid, by dimension.
_DIRECT_LIMIT = {2: 100_000, 3: 3_000}
_GAMG = {"pc_type": "gamg", "pc_gamg_threshold": 0.01, "pc_gamg_aggressive_coarsening": 0}
_TWO_CYCLES = {"ksp_type": "richardson", "ksp_max_it": 2, "ksp_norm_type": "none"}
_ROUGHLY = {"ksp_type": "cg", "ksp_rtol": 1e-3, "ksp_max_it": 30}
# The least mobility, in parts of the greatest. An inexact solve can leave less, or none.
_LEAST = 1e-10


class Darcy:
    """The solver of ∇·κ∇. Its PETSc options begin with `darcy_`, and κ's with `mobility_`."""

    def __init__(self, model: Model) -> None:
        self._model, field = model, model.layout.subspace(Part.of(PRESSURE))
        self._drag = Stored(model, model.equations.drag, field, field)
        self._seepage = Stored(model, model.equations.seepage, field, field)
        self._force, self._mobility = (vector_of(model, field) for _ in range(2))
        self._solvers: list[PETSc.KSP] = []

    def options(self) -> dict[str, Any]:
        """The preset of PETSc's options for both solves."""
        model = self._model
        both = dict.fromkeys(("darcy", "mobility"), mumps_options(model))
        if self._force.getSize() > _DIRECT_LIMIT[model.geometry.dimension]:
            both = {"darcy": _GAMG | _TWO_CYCLES, "mobility": _GAMG | _ROUGHLY}
        return {f"{name}_{key}": value for name in both for key, value in both[name].items()}

    def prepared(self, options: Options) -> PETSc.KSP:
        """The solver of ∇·κ∇ for the model as it is now. The options must be in force."""
        model, mobility = self._model, self._mobility
        if not self._solvers:
            self._solvers = [options.solver(name, model.comm) for name in ("mobility_", "darcy_")]
            model.mobility.x.array[:] = 1
            self._seepage.update()  # whose rows then sum to the nodes' volumes, times LEAKAGE
            self._seepage.matrix.getRowSum(self._force)
            self._force.scale(1 / LEAKAGE)
        dragging, seeping = self._solvers
        self._drag.update()
        dragging.setOperators(self._drag.matrix)
        dragging.solve(self._force, mobility)
        if not 0 < (most := mobility.norm(PETSc.NormType.INFINITY)) < np.inf:
            raise SolveError("the Jacobian is singular, or not finite")
        model.mobility.x.array[: mobility.getLocalSize()] = np.abs(mobility.array_r) + _LEAST * most
        model.mobility.x.scatter_forward()
        self._seepage.update()
        seeping.setOperators(self._seepage.matrix)
        return seeping
