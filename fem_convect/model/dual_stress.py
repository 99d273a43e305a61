"""The forms of the stress–velocity Newton method (Rudi, Shih & Stadler 2020), for any law.

The stress is τ = η E, where E is twice the strain rate, so Newton's matrix has δτ = η δE + E δη.
Where rock yields, the second term cancels the first along E, and the direction of E is wrong until
the flow is nearly right. So the stress is made an unknown of its own, σ, at each quadrature point:

    δτ = η δE + (σ/η) δη

The matrix thus gains the `excess` (σ − τ)/η times δη. That is zero outside solvers/yielding.py, and
at a solution, so the Jacobian is then the true one. In elastic rock η is that of one time step,
and E has the old stress in it too.
"""

import functools
import math

import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import Zero
from ufl.core.expr import Expr

from fem_convect.forms import fields
from fem_convect.forms.material import Material
from fem_convect.forms.unknowns import PRESSURE
from fem_convect.model.structure import Structure

# Elastic rock has no viscosity between steps, and it is divided by.
_TINY = 1e-100


class DualStress:
    """The forms for one structure, in the solution `w`. `step` is a change of that solution."""

    def __init__(
        self,
        structure: Structure,
        material: Material,
        w: ufl.Coefficient,
        step: ufl.Coefficient,
        dx: ufl.Measure,
    ) -> None:
        self._structure, self._w, self._step, self._dx = structure, w, step, dx
        state = fields.split(w, structure.dimension, structure.further)
        viscosity = material.viscosity(state.temperature, state.velocity)
        self._stress = material.stress(viscosity, state.velocity)
        self._viscosity = material.step_viscosity(viscosity) + _TINY
        self._size = size = math.prod(self._stress.ufl_shape)
        #: The excess, row by row, and then the part of ∂η/∂p that the matrix leaves out.
        self.stored = ufl.Coefficient(self._space(size + 1))
        rows = [
            [*self.stored][i:size][: structure.dimension]
            for i in range(0, size, structure.dimension)
        ]
        self._excess, self._lag = ufl.as_matrix(rows), self.stored[size]

    def _space(self, count: int) -> ufl.FunctionSpace:
        return ufl.FunctionSpace(self._dx.ufl_domain(), self._structure.through_points(count))

    def _change(self, of: Expr, direction: Expr) -> Expr:
        if isinstance(direction, Zero):
            return Zero(of.ufl_shape)
        return expand_derivatives(ufl.derivative(of, self._w, direction))

    def added_to(self, jacobian: ufl.Form, test: Expr, trial: Expr) -> ufl.Form:
        """Return a block of the Jacobian with the terms that the `stored` values bring."""
        dimension = self._structure.dimension
        velocity, (index,) = fields.split(test, dimension).velocity, PRESSURE.components(dimension)
        if isinstance(velocity, Zero):
            return jacobian
        pressure = ufl.as_vector([each if i == index else 0 for i, each in enumerate(trial)])
        whole, by_pressure = (self._change(self._viscosity, each) for each in (trial, pressure))
        dual = self._excess + self._stress / self._viscosity
        added = ufl.inner(whole * self._excess - self._lag * by_pressure * dual, ufl.grad(velocity))
        return jacobian if isinstance(added, Zero) else jacobian + added * self._dx

    def _moments(self, stress: Expr, *scalars: Expr) -> ufl.Form:
        axes = range(self._structure.dimension)
        values = ufl.as_vector([*(stress[i, j] for i in axes for j in axes), *scalars])
        return ufl.dot(values, ufl.TestFunction(self._space(len(values)))) * self._dx

    @functools.cached_property
    def actual(self) -> ufl.Form:
        """The moments on each cell of τ, η and 1, which give their values at its points."""
        return self._moments(self._stress, self._viscosity, 1.0)

    @functools.cached_property
    def predicted(self) -> ufl.Form:
        """The moments of the stress τ + δτ that the matrix expects after the `step`."""
        change = self._change(self._stress, self._step)
        change += self._change(self._viscosity, self._step) * self._excess
        return self._moments(self._stress + change)
