"""Newton's method for brittle rock, on which the plain method stalls or diverges.

Four things bring it to the root from afar. Each fades with the corrections, so that it ends as the
plain method does, and none changes the root.

- The stress is an unknown of its own, kept within the yield stress: see model/dual_stress.py.
- The yield stress follows the pressure with a lag. Friction without dilation gives many roots, most
  of them unstable, and the plain method hops among them.
- The corner of a sharp yield is rounded, or a few points would go in and out of yielding for ever.
- No step is much longer than the one before. A line search on the residual alone would stop in its
  many local minima, so it is only tried in turns: see solvers/caution.py.

Where friction feels the whole pressure there may be no root that any of this finds. The yield
stress is then given the pressure of model/smooth_pressure.py, which moves the root, as a mesh does.
In a run to an end time it always is, since that cannot spare the search in every step.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from fem_convect.arrays import Floats
from fem_convect.case import brittle, settings_of
from fem_convect.case.relevance import is_instantaneous
from fem_convect.errors import SolveError
from fem_convect.material.laws import ROUNDING
from fem_convect.model.model import Model
from fem_convect.model.pullbacks import Pullbacks
from fem_convect.model.smooth_pressure import SmoothPressure
from fem_convect.runtime import interrupts
from fem_convect.solvers.caution import SHORTEST, Caution
from fem_convect.solvers.linear import System

# The first iterations from a state with no pressure leave it so. Rock that has not yet yielded
# would bear an enormous one, and so be given an enormous strength.
_UNLOADED = 2
# Bands grow by a few cells in an iteration, so from such a state it takes this many times as long.
_FROM_AFAR = 2
# No less is asked of the stress, since in stiff rock it magnifies the rounding of the velocity.
_LEAST_IMBALANCE = 1e-6
# The least speed by which a change is measured, or the noise of rock at rest would never settle.
_SLOW = 1e-2
# A line search must bring the residual below the greatest of so many before it.
_REMEMBERED = 3
# The error to which an instantaneous flow with a smoothed pressure is solved. The smoothing itself
# changes the stress by far more.
_OF_SMOOTHED = 3e-4
# A history's first solve is first asked to be this many times truer. Its bands are still growing,
# so that its error is several times its last correction.
_OF_FIRST = 3.0


class Stresses:
    """Reads and writes what `DualStress` has at the quadrature points of one model."""

    def __init__(self, model: Model) -> None:
        assert model.equations.dual_stress
        self._model, self._forms = model, model.equations.dual_stress
        self._stored = model.setting.terminals[self._forms.stored]
        self._step = fem.Function(model.layout.space)
        terminals = {**model.setting.terminals, model.equations.dual: self._step}
        self._setting = replace(model.setting, terminals=terminals)
        element = self._forms.stored.ufl_element().basix_element
        basis = element.tabulate(0, model.structure.quadrature[0])[0, :, :, 0]
        self._through = np.linalg.pinv(basis)
        self._actual, self._predicted = map(
            self._reader, (self._forms.actual, self._forms.predicted)
        )
        self._roundings = [each for name, each in model.numbers.items() if name.endswith(ROUNDING)]
        self._volumes = np.zeros(0)

    def _reader(self, form: ufl.Form) -> Callable[[], Floats]:
        (space,) = self._model.spaces(form)
        bound, nodes, count = self._setting.bound(form, [space]), space.dofmap.list, space.dofmap.bs

        def read() -> Floats:
            bound.vector(moments := np.zeros(nodes.size * count))
            return np.asarray(self._through.T @ moments.reshape(-1, count)[nodes])

        return read

    def actual(self, w: Floats, rounding: float) -> tuple[Floats, Floats]:
        """Return the stress and the viscosity in a solution, by cell, point and component."""
        for each in self._roundings:
            each.value = rounding
        self._model.load(w)
        found = self._actual()
        self._volumes = found[..., -1:]
        return found[..., :-2] / self._volumes, found[..., -2:-1] / self._volumes

    def predicted(self, step: Floats) -> Floats:
        """Return the stress that the matrix expects after a step from the solution last loaded."""
        self._step.x.array[: len(step)] = step
        self._step.x.scatter_forward()
        return self._predicted() / self._volumes

    def store(self, excess: Floats, lag: float) -> None:
        """Give the matrix this excess of the dual stress, and this lag."""
        nodes, count = self._stored.function_space.dofmap.list, excess.shape[-1] + 1
        table = self._stored.x.array.reshape(-1, count)
        table[nodes, :-1], table[:, -1] = self._through @ excess, lag

    def rms(self, stress: Floats) -> float:
        """Return the norm of a stress over the domain."""
        return math.sqrt(self._model.total(float((self._volumes * stress**2).sum())))

    def imbalance(self, balanced: Floats, w: Floats) -> float:
        """Return the part by which the true law's stress in a solution differs from another."""
        stress = self.actual(w, 0.0)[0]
        return self.rms(balanced - stress) / (self.rms(stress) or 1)

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        """Afterward, leave the model with its true residual and Jacobian."""
        try:
            yield
        finally:
            self._stored.x.array[:] = 0
            for each in self._roundings:
                each.value = 0.0


def yielding_newton(
    system: System, w: Floats, tolerance: float, max_iterations: int
) -> tuple[Floats, list[float]]:
    """Return the root and the size of each correction, or raise SolveError.

    A small correction is not enough, since rock that is rigid and should yield hardly moves. The
    stress that the last step balanced must also be the one that the true law gives after it.
    """
    model, stresses, pressure = system.model, Stresses(system.model), system.model.layout.pressure
    settings = settings_of(model.case)
    accepted, has_friction = brittle.accepted_error(settings), brittle.feels_pressure(settings)
    if model.is_differentiated:  # which allows neither an early stop nor a smoothed pressure
        accepted, has_friction = 0.0, False
    may_fall_back = has_friction and is_instantaneous(settings)
    gives_up_at = 0 if model.shortfall else settings.solver.max_iterations
    smooth = SmoothPressure(model.layout) if has_friction and settings.study.end_time else None
    carried = np.concatenate([model.layout.rows[field] for field in model.structure.diffusing])
    is_cold, caution = not model.total(np.abs(w[pressure]).sum()), Caution.from_nearby(accepted)
    if is_cold:
        w, caution = _creeping(system, w), Caution.from_afar()
        max_iterations *= _FROM_AFAR
    if smooth:
        w, caution.is_smoothing = smooth(w), True
    most_imbalance = max(tolerance / max(system.velocity_weight, tolerance), _LEAST_IMBALANCE)
    sizes, residuals, dual = list[float](), list[float](), None
    nearest, heading = math.inf, np.zeros(len(pressure))
    with stresses.in_use():
        while len(sizes) < max_iterations:
            interrupts.stop_if_overdue(model.comm)
            if may_fall_back and len(sizes) == gives_up_at:
                smooth, accepted = SmoothPressure(model.layout), max(accepted, _OF_SMOOTHED)
                w, caution = smooth(w), Caution.from_nearby(accepted)
                caution.is_smoothing = True
            lag = 1.0 if is_cold and len(sizes) < _UNLOADED else caution.lag
            stress, viscosity = stresses.actual(w, caution.width**2)
            dual = (not is_cold) * stress if dual is None else _within(dual, stress)
            stresses.store((dual - stress) / viscosity, 1.0 if smooth else lag)
            residuals.append(_length(model, residual := system.residual(w)))
            if not math.isfinite(residuals[-1]):
                break
            system.linearise(w)
            step = (whole := -system.solve(residual)).copy()
            step[pressure] *= 0 if smooth else 1 - lag
            predicted, felt = stresses.predicted(step), w + whole
            if smooth:
                felt = smooth(felt)
                step[pressure] = (1 - lag) * (felt - w)[pressure]
            sizes.append(model.norm(step, weights := system.weights(w)))
            if not math.isfinite(sizes[-1]):
                break
            searched = _searched(system, w, step, residuals) if caution.is_searching else None
            change = model.speed(step) / max(model.speed(w), model.speed(w + step), _SLOW)
            imbalance = stresses.imbalance(predicted, felt)
            nearest = min(nearest, max(change, imbalance))
            is_root = sizes[-1] <= tolerance and imbalance <= most_imbalance
            is_first = smooth and is_cold and len(sizes) < settings.solver.max_iterations
            is_accepted = max(change, imbalance) <= accepted / (_OF_FIRST if is_first else 1)
            if is_root or (
                is_accepted and model.norm(step[carried], weights[carried]) <= tolerance
            ):
                if smooth and may_fall_back:
                    model.shortfall = max(accepted, stresses.imbalance(predicted, w + whole))
                return w + whole, sizes
            pair = np.array([heading, heading := step[pressure]])
            (old, product), (_, new) = model.total(pair @ pair.T)
            caution.take(change, product / (math.sqrt(old * new) or 1), imbalance)
            part = searched or caution.part
            w, dual = w + part * step, dual + part * (predicted - dual)
    failure = f"Newton's method did not converge in brittle rock on {model.level}"
    if not math.isfinite(nearest):
        raise SolveError(f"{failure}: the flow is not finite")
    raise SolveError(
        f"{failure}: in {len(sizes)} iterations the velocity and the stress came no nearer than "
        f"{nearest:.1e} of themselves. Where friction feels the whole pressure, rock that yields "
        "throughout breaks into bands as fine as the mesh, whose places nothing fixes. Change "
        'viscosity.damper, set yield_pressure = "lithostatic", or accept that much with '
        "solver.yield_tolerance"
    )


def _length(model: Model, residual: Floats) -> float:
    return math.sqrt(model.total(float(residual @ residual)))


def _searched(system: System, w: Floats, step: Floats, residuals: list[float]) -> float:
    """Return a part of the step after which the residual is less than it has lately been."""
    part, most = 1.0, max(residuals[-_REMEMBERED:])
    while part > SHORTEST and not _length(system.model, system.residual(w + part * step)) < most:
        part /= 2
    return part


def _creeping(system: System, w: Floats) -> Floats:
    """Return a first guess for a state that is at rest but for its boundaries: the flow of rock
    that does not yield. The cells on those boundaries would otherwise fail first, and seed bands.
    """
    model, velocity = system.model, system.model.layout.velocity.ravel()
    held = np.zeros_like(w)
    held[velocity] = w[velocity]
    inside = held.copy()
    inside[model.layout.fixed] = 0
    if model.speed(inside) or not model.speed(held):
        return w
    system.linearise(still := w - held)
    # At rest the matrix of the flow is symmetric, so its transpose gives the boundaries' forces.
    forces = Pullbacks(model).of(model.equations.flow_residual, still, held)
    step = system.solve(system.residual(still) + forces)
    step[model.layout.pressure] = 0
    return w - step


def _within(dual: Floats, stress: Floats) -> Floats:
    """Return the dual stress, cut back wherever it is greater than the rock's."""
    own, most = (np.linalg.norm(each, axis=-1, keepdims=True) for each in (dual, stress))
    return np.asarray(dual * np.divide(most, own, out=np.ones_like(own), where=own > most))
