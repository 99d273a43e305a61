"""Gradients with respect to the solution, each from one assembly and with no matrix."""

import functools
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from fem_convect.arrays import Floats
from fem_convect.assembly.bound_forms import Form
from fem_convect.assembly.compilation import compile_expression
from fem_convect.forms import integrals
from fem_convect.model.model import Model
from fem_convect.runtime.timing import timed


class Pullbacks:
    """Assembles gradients. They are zero in the Dirichlet rows, unless it `has_all_rows`.

    A `dual` need not be.
    """

    def __init__(self, model: Model, has_all_rows: bool = False) -> None:
        self._has_all_rows = has_all_rows
        self.model, self._dual = model, fem.Function(model.layout.space)
        terminals = {**model.setting.terminals, model.equations.dual: self._dual}
        self._setting = replace(model.setting, terminals=terminals)
        self._bound: dict[ufl.Form, Form] = {}

    def _load(self, dual: Floats) -> None:
        self._dual.x.array[: len(dual)] = dual
        self._dual.x.scatter_forward()

    def _form(self, form: ufl.Form) -> Form:
        if form not in self._bound:
            self._bound[form] = self._setting.bound(form, self.model.spaces(form))
        return self._bound[form]

    def _assembled(self, form: ufl.Form, w: Floats) -> Floats:
        gradient = self.model._vector(self._form(form), w, None)
        if not self._has_all_rows:
            gradient[self.model.layout.fixed] = 0
        return gradient

    def of(self, form: ufl.Form, w: Floats, dual: Floats, by_rate: bool = False) -> Floats:
        """Return the gradient of dual·form. For R it is F′ᵀ dual, or `by_rate` Mᵀ dual."""
        self._load(dual)
        return self._assembled(self.model.equations.pulled_back(form, by_rate), w)

    def of_integral(self, name: str, w: Floats) -> Floats:
        """Return the gradient of one of the equations' `integrands`."""
        form = self.model.equations.gradient_of(name)
        return np.zeros(len(w)) if expand_derivatives(form).empty() else self._assembled(form, w)

    def viscosity_kernels(self, w: Floats, duals: dict[str, Floats]) -> dict[str, Floats]:
        """Return each dual's `viscosity_kernel`, at the nodes of each of this rank's cells."""
        model, adjoint = self.model, self.model.structure.split(self._dual)
        model.load(w)
        material, state = model.expressions()
        viscosity = material.viscosity(state.temperature, state.velocity)

        def by_log_viscosity(kind: str) -> dict[str, Expr]:
            """Return how the user's terms of one kind that read the viscosity change with ln η."""
            own = [t for t in model.structure.makeup.terms if t.reads("viscosity", "stress")]
            terms = material.user_terms(kind, state, varied := ufl.variable(viscosity))
            return {
                t.name: viscosity * ufl.diff(terms[t.name], varied) for t in own if t.kind == kind
            }

        kernel = integrals.viscosity_kernel(material, state, adjoint)
        kernel -= sum(ufl.dot(f, adjoint.velocity) for f in by_log_viscosity("force").values())
        kernel -= sum(q * adjoint.temperature for q in by_log_viscosity("heating").values())
        varied, sources = ufl.variable(viscosity), [material.heating]
        sources += [each.source for each in material.compositions]
        for source, test in zip(sources, (adjoint.temperature, *adjoint.compositions), strict=True):
            rate = ufl.as_ufl(source(varied))
            if any(part is varied for part in unique_pre_traversal(rate)):
                kernel -= material.density * viscosity * ufl.diff(rate, varied) * test
        direct, volume = by_log_viscosity("diagnostic"), model.integrals(w)["volume"]
        cells, found = np.arange(len(model.grid.cell_numbers), dtype=np.int32), {}

        @functools.cache
        @timed("compilation")
        def compiled(expression: Expr) -> fem.Expression:
            return compile_expression(expression, model.layout.element.points)

        for name, dual in duals.items():
            self._load(dual)
            values = compiled(kernel + direct.get(name, 0)).eval(model.grid.mesh, cells)
            if name in direct:  # whose own part is a mean over the volume
                rest = compiled(kernel).eval(model.grid.mesh, cells)
                values = rest + (values - rest) / volume
            found[name] = values.reshape(len(cells), model.layout.element.dim)
        return found
