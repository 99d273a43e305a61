"""Newton's method for brittle rock, on which the plain method stalls or diverges.

Four things bring it to the root from afar. Each fades with the corrections, so that it ends as the
plain method does, and none changes the root.

- The stress is an unknown of its own, kept within the yield stress: see model/dual_stress.py.
- The yield stress follows the pressure with a lag. Friction without dilation gives many roots, most
  of them unstable, and the plain method hops among them.
- The corner of a sharp yield is rounded, or a few points would go in and out of yielding for ever.
- No step is much longer than the one before. A line search on the residual would stop in its many
  local minima, since a band must grow across the model before the residual falls.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import ufl
from dolfinx import fem

from fem_convect.arrays import Floats
from fem_convect.errors import SolveError
from fem_convect.material.laws import ROUNDING
from fem_convect.model.model import Model
from fem_convect.model.pullbacks import Pullbacks
from fem_convect.runtime import interrupts
from fem_convect.solvers.linear import System

# The first iterations from a state with no pressure leave it so. Rock that has not yet yielded
# would bear an enormous one, and so be given an enormous strength.
_UNLOADED = 2
# Bands grow by a few cells in an iteration, so from such a state it takes this many times as long.
_FROM_AFAR = 3
# No less is asked of the stress, since in stiff rock it magnifies the rounding of the velocity.
_LEAST_IMBALANCE = 1e-6


@dataclass
class Caution:
    """How far the coming iteration departs from Newton's. Its rules were chosen on blocks in
    extension and compression, with dampers from none to a tenth of the yielding rock's viscosity.

    The lag is that of a step in a pseudo-time, in which the yield stress relaxes toward that of the
    pressure. Its `pace` grows while the pressure moves one way, and falls when that turns back.
    """

    pace: float = 30.0
    #: The relative width of the rounded corner.
    width: float = 0.0
    #: The part of the last correction that was taken.
    part: float = 1.0
    #: After so many iterations in which the least change has not halved, it starts afresh.
    patience: int = 6
    _change: float = math.inf
    _least: float = math.inf
    _waited: int = 0

    _SLOWEST: ClassVar = 0.25
    #: The width for each unit of the relative distance from the root, and the least that is kept.
    _WIDTH: ClassVar = 30.0
    _NARROWEST: ClassVar = 1e-5
    #: How much longer a step may be than the one before, and the least `part`.
    _GROWTH: ClassVar = 1.5
    _SHORTEST: ClassVar = 0.1

    @property
    def lag(self) -> float:
        """The part of a change of pressure that the yield stress does not yet follow."""
        return 1 / (1 + self.pace)

    def start_afresh(self, distance: float) -> None:
        """Be as cautious as suits this relative distance from the root."""
        self.pace, self.width = self._SLOWEST, min(1.0, self._WIDTH * distance)
        self.patience, self._least, self._waited = 40, math.inf, 0

    def hasten(self) -> None:
        """Come nearer to Newton's method, since the velocity has settled and the stress has not."""
        self.pace, self.width = 10 * self.pace, self.width / 10

    def take(self, change: float, cosine: float) -> None:
        """Learn from a correction: its relative size, and the turn of its pressure."""
        allowed = self._GROWTH * self.part * self._change
        self.part = max(self._SHORTEST, allowed / change) if change > allowed else 1.0
        distance = change / (1 - self.lag)
        if change < min(0.4 * self._change, 1e-2):  # it is converging as Newton's method does
            self.pace *= 3
        elif cosine > 0.6 and self.part == 1:
            self.pace = min(1.5 * self.pace, 30.0)
        elif cosine < 0 or change > 2 * self._change:
            self.pace = max(self._SLOWEST, min(self.pace / 3, 30.0))
        # The corner only ever narrows, since each change of it moves the root.
        wanted = self._WIDTH * distance
        width = (
            wanted if wanted < self.width / 100 else min(self.width, max(self.width / 2, wanted))
        )
        self.width, self._change = width * (width > self._NARROWEST), change
        self._least, self._waited = (
            (change, 0) if change < self._least / 2 else (self._least, self._waited + 1)
        )
        if self._waited == self.patience:
            self.start_afresh(distance)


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
    is_cold = not model.total(float(np.abs(w[pressure]).sum()))
    most_imbalance = max(tolerance / max(system.velocity_weight, tolerance), _LEAST_IMBALANCE)
    sizes, dual, caution = list[float](), None, Caution()
    imbalance, heading = math.inf, np.zeros(len(pressure))
    if is_cold:
        caution.start_afresh(1.0)
        w, max_iterations = _creeping(system, w), _FROM_AFAR * max_iterations
    with stresses.in_use():
        while len(sizes) < max_iterations:
            interrupts.stop_if_overdue(model.comm)
            lag = 1.0 if is_cold and len(sizes) < _UNLOADED else caution.lag
            stress, viscosity = stresses.actual(w, caution.width**2)
            dual = (not is_cold) * stress if dual is None else _within(dual, stress)
            stresses.store((dual - stress) / viscosity, lag)
            residual = system.residual(w)
            if not math.isfinite(model.total(float(np.abs(residual).sum()))):
                break
            system.linearise(w)
            whole = -system.solve(residual)
            step = whole.copy()
            step[pressure] *= 1 - lag
            predicted = stresses.predicted(step)
            sizes.append(model.norm(step, system.weights(w)))
            if not math.isfinite(sizes[-1]):
                break
            if sizes[-1] <= tolerance:
                stress = stresses.actual(w + whole, 0.0)[0]
                imbalance = stresses.rms(predicted - stress) / (stresses.rms(stress) or 1)
                if imbalance <= most_imbalance:
                    return w + whole, sizes
                caution.hasten()
            change = model.speed(step) / (max(model.speed(w), model.speed(w + step)) or 1)
            pair = np.array([heading, heading := step[pressure]])
            (old, product), (_, new) = model.total(pair @ pair.T)
            caution.take(change, product / (math.sqrt(old * new) or 1))
            w, dual = w + caution.part * step, dual + caution.part * (predicted - dual)
    last = sizes[-1] if sizes else math.inf
    left = f"its correction was {last:.1e}, against a tolerance of {tolerance:.0e}"
    if last <= tolerance:
        left = f"{imbalance:.1e} of its stress was out of balance"
    raise SolveError(
        f"Newton's method did not converge in brittle rock on {model.level}: after {len(sizes)} "
        f"iterations {left}. Friction can leave the flow without a stable solution. A larger "
        'viscosity.damper, or yield_pressure = "lithostatic", gives it one'
    )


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
