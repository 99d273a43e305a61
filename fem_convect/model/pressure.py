"""What turns the unknown pressure into the whole one, for the terms and formulas that read it.

The unknown has a free level, which is set by a mean of zero over the top. It also lacks the
lithostatic pressure, which bears the weight of the reference state.
"""

import functools
from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fem_convect.arrays import Floats
from fem_convect.case import Case, settings_of
from fem_convect.errors import SolveError
from fem_convect.forms.unknowns import HEAT
from fem_convect.material.properties import density_at, load_at
from fem_convect.material.rock_values import weight_of
from fem_convect.model.equations import Equations
from fem_convect.model.layout import Layout


class PressureReference:
    """The datum and the lithostatic pressure of one case on one mesh.

    `vector` and `matrix` assemble a form at the solution that is loaded.
    """

    def __init__(
        self,
        case: Case,
        layout: Layout,
        equations: Equations,
        vector: Callable[[ufl.Form], Floats],
        matrix: Callable[..., PETSc.Mat],
    ) -> None:
        self.case, self._layout, self._equations, self._vector = case, layout, equations, vector
        weights = vector(equations.top_weights)
        if layout.compartments and layout.compartments.has_null_mode:
            # Regions whose velocity is given have no pressure. If they cover the top, all count.
            (shares := np.zeros(layout.size))[layout.compartments.closed[0]] = 1
            weights = weights * shares if layout.comm.allreduce(weights @ shares) > 0 else shares
        #: Its product with a solution is the mean of the unknown pressure over the top.
        self.datum = weights / layout.comm.allreduce(weights.sum())
        self._top = layout.nodes_on(layout.grid.top)
        space = layout.subspace(HEAT)._replace(fixed=np.flatnonzero(self._top))
        self._ksp = ksp = PETSc.KSP().create(layout.comm)
        ksp.setOperators(matrix(equations.dispersion, space, space))
        ksp.setTolerances(rtol=1e-13)
        ksp.getPC().setType("gamg")
        if layout.dimension == 2:  # whose thin cells would defeat iterations
            ksp.setType("preonly")
            ksp.getPC().setType("lu")
            ksp.getPC().setFactorSolverType("mumps")

    def write_lithostatic(self, function: fem.Function) -> None:
        """Set a function to the lithostatic pressure, in the model's unit of stress.

        Only α ΔT, as [units] give it, lends the rock a density. Without that, buoyancy is all the
        weight that it has.
        """
        layout, settings = self._layout, settings_of(self.case)
        x, b = self._ksp.getOperators()[0].createVecs()
        loads = self._vector(self._equations.reference_weight)[layout.temperature]
        b.array[:] = np.where(self._top, 0, loads)
        self._ksp.solve(b, x)
        if self._ksp.getConvergedReason() < 0:
            raise SolveError("the lithostatic pressure could not be found")
        heights = layout.grid.geometry.height(layout.x)
        density, pressure = functools.partial(density_at, self.case), np.array(x.array_r)
        if settings.physics.approximation == "anelastic":  # whose unknown is over the density
            pressure *= density(heights)
        pressure += weight_of(settings) * load_at(self.case, 1 - heights)
        function.x.array[: len(pressure)] = pressure
        function.x.scatter_forward()
