"""The gradient of dual·R(w, ẇ) within a time step, where ẇ = shift w + offset."""

import functools
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import la
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.classes import Zero

from fem_convect.arrays import Floats, Indices
from fem_convect.forms.unknowns import HEAT, Part
from fem_convect.model.equations import Equations
from fem_convect.model.model import Model
from fem_convect.model.pullbacks import Pullbacks
from fem_convect.runtime.timing import timed


class Stage(NamedTuple):
    """Where a step evaluates one of the residuals of `Equations`, which is called `name`."""

    name: str
    w: Floats
    shift: float = 0.0
    offset: Floats | None = None
    #: The solution from which the temperature in the space of pressure comes, if it is not `w`.
    smoothed: Floats | None = None

    @property
    def rate(self) -> Floats | None:
        """The rate of change."""
        return None if self.offset is None else self.shift * self.w + self.offset


@functools.lru_cache(maxsize=48)
def _gradients(e: Equations, name: str) -> tuple[ufl.Form, ufl.Form | None, ufl.Form | None]:
    """Return a residual's gradients by w, by the offset and by `smooth`, of those that it reads."""
    residual = getattr(e, name)
    by_w, read = e.pulled_back(residual), residual.coefficients()
    by_rate = by_smooth = None
    if e.rate in read and (name != "flow_residual" or e.structure.inertia):
        by_rate = e.pulled_back(residual, by_rate=True)
        by_w += e.numbers["shift"] * by_rate
    if e.smooth in read:
        by_smooth = ufl.derivative(
            ufl.replace(residual, {residual.arguments()[0]: e.dual}), e.smooth
        )
    return by_w, by_rate, by_smooth


@functools.lru_cache(maxsize=48)
def is_linear(e: Equations, part: Part) -> bool:
    """Return whether the equations of one scalar field are linear in that field."""
    (index,), space = part.components(e.structure.dimension), e.w.ufl_function_space()
    change = ufl.Coefficient(ufl.FunctionSpace(space.ufl_domain(), e.structure.element(part)))
    along = ufl.as_vector([change if i == index else 0 for i in range(len(e.w))])
    bend = expand_derivatives(ufl.derivative(e.jacobian(part, part), e.w, along))
    # UFL sees that the gradient of another field has no part in it only component by component.
    return all(isinstance(expand_indices(each.integrand()), Zero) for each in bend.integrals())


class StepPullbacks(Pullbacks):
    """Assembles the gradients of a `Stage`, with their Dirichlet rows."""

    def __init__(self, model: Model) -> None:
        super().__init__(model, has_all_rows=True)
        self._local = la.vector(model.layout.index_map)
        self._smooth = model.setting.terminals.get(model.equations.smooth)

    def _take(self, stage: Stage) -> None:
        model = self.model
        model.linearise(stage.w, stage.rate, stage.shift)
        if self._smooth and stage.smoothed is not None:
            lowered = model.layout.lowered(model.layout.local(stage.smoothed))
            self._smooth.x.array[self._smooth.function_space.dofmap.list] = lowered

    @timed("assembly")
    def residual(self, stage: Stage) -> Floats:
        """Return the residual itself."""
        self._take(stage)
        return self.model._as_loaded(getattr(self.model.equations, stage.name))

    @timed("assembly")
    def by_state(self, stage: Stage, dual: Floats) -> Floats:
        """Return the gradient by w at a fixed offset, and through `smooth` if that is w's own."""
        self._take(stage)
        self._load(dual)
        form = _gradients(self.model.equations, stage.name)[0]
        gradient = self.model._summed_vector(self._form(form))
        return gradient if stage.smoothed is not None else gradient + self.by_smoothed(stage)

    @timed("assembly")
    def by_offset(self, stage: Stage, dual: Floats) -> Floats:
        """Return the gradient by the offset, which is Mᵀ dual."""
        if (form := _gradients(self.model.equations, stage.name)[1]) is None:
            return np.zeros(len(dual))
        self._take(stage)
        self._load(dual)
        return self.model._summed_vector(self._form(form))

    def by_smoothed(self, stage: Stage) -> Floats | float:
        """Return the gradient through `smooth`, of the stage and the dual that were last taken."""
        if (form := _gradients(self.model.equations, stage.name)[2]) is None:
            return 0.0
        layout, local = self.model.layout, self._local
        nodes, shares = self._lower_nodes
        self._form(form).vector(lower := np.zeros(len(shares)))
        on_cells = (lower * shares)[nodes] @ layout._lowering.T
        local.array[:] = np.bincount(layout.dofs(HEAT).ravel(), on_cells.ravel(), len(local.array))
        local.scatter_reverse(la.InsertMode.add)
        return np.array(local.array[: layout.size])

    @functools.cached_property
    def _lower_nodes(self) -> tuple[Indices, Floats]:
        """Each cell's nodes of `smooth`, and one over the number of this rank's cells at each."""
        assert self._smooth
        nodes = self._smooth.function_space.dofmap.list
        counts = np.bincount(nodes.ravel(), minlength=len(self._smooth.x.array))
        return nodes, 1 / np.maximum(counts, 1)
