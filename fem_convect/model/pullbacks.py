"""Gradients with respect to the solution, each from one assembly and with no matrix."""

from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from fem_convect.arrays import Floats
from fem_convect.assembly.bound_forms import Form
from fem_convect.assembly.compilation import compile_expression
from fem_convect.forms import fields, integrals
from fem_convect.model.model import Model
from fem_convect.runtime.timing import timed


class Pullbacks:
    """Assembles gradients, which are zero in the Dirichlet rows. A `dual` need not be."""

    def __init__(self, model: Model) -> None:
        self.model, self._dual = model, fem.Function(model.layout.space)
        terminals = {**model.setting.terminals, model.equations.dual: self._dual}
        self._setting = replace(model.setting, terminals=terminals)
        self._bound: dict[ufl.Form, Form] = {}

    def _load(self, dual: Floats) -> None:
        self._dual.x.array[: len(dual)] = dual
        self._dual.x.scatter_forward()

    def _assembled(self, form: ufl.Form, w: Floats) -> Floats:
        model = self.model
        if form not in self._bound:
            self._bound[form] = self._setting.bound(form, [model.layout.space])
        gradient = model._vector(self._bound[form], w, None)
        gradient[model.layout.fixed] = 0
        return gradient

    def of(self, form: ufl.Form, w: Floats, dual: Floats, by_rate: bool = False) -> Floats:
        """Return the gradient of dual·form. For R it is F′ᵀ dual, or `by_rate` Mᵀ dual."""
        self._load(dual)
        return self._assembled(self.model.equations.pulled_back(form, by_rate), w)

    def of_integral(self, name: str, w: Floats) -> Floats:
        """Return the gradient of one of the equations' `integrands`."""
        return self._assembled(self.model.equations.gradient_of(name), w)

    def viscosity_kernels(self, w: Floats, duals: dict[str, Floats]) -> dict[str, Floats]:
        """Return each dual's `viscosity_kernel`, at the nodes of each of this rank's cells."""
        model, adjoint = self.model, fields.split(self._dual, self.model.geometry.dimension)
        model.load(w)
        with timed("compilation"):
            kernel = integrals.viscosity_kernel(*model.expressions(), adjoint)
            expression = compile_expression(kernel, model.layout.element.points)
        cells, found = np.arange(len(model.grid.cell_numbers), dtype=np.int32), {}
        for name, dual in duals.items():
            self._load(dual)
            values = expression.eval(model.grid.mesh, cells)
            found[name] = values.reshape(len(cells), model.layout.element.dim)
        return found
