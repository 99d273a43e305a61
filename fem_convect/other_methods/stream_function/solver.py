"""Runge-Kutta steps of temperature and vorticity, with u = (∂ψ/∂z, −∂ψ/∂x) and ζ = −∇²ψ:

(∂ζ/∂t + u·∇ζ) / Pr = ∇²ζ + Ra ∂T/∂x.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.errors import SolveError
from fem_convect.other_methods import rectangle
from fem_convect.other_methods.compilation import Threads
from fem_convect.other_methods.method import Fields, Solver
from fem_convect.other_methods.rectangle import Rectangle
from fem_convect.other_methods.stream_function import kernels
from fem_convect.other_methods.stream_function.biharmonic import Biharmonic
from fem_convect.other_methods.stream_function.kernels import GHOSTS

# Shu and Osher's third-order TVD scheme: the share of the step's start that each stage keeps.
_KEPT = (0.0, 3 / 4, 1 / 3)
# The same scheme for vorticity, as weights on its value at the start, and then on each stage's
# explicit term and the next one's implicit term in turn. Each stage adds its own implicit term with
# a weight of 1, which makes that part L-stable, of second order, and exact with no inertia.
_WEIGHTS = ((1, 1), (1, 1 / 4, -1 / 2, 1 / 4), (1, 1 / 6, -1, 1 / 6, 1, 2 / 3))
# The step times the fastest rate that is stable: of carrying by WENO, and of conduction.
_COURANT, _CONDUCTION = 1.4, 2.5
# The same for the growth of a buoyant disturbance, where accuracy sets the limit.
_GROWTH = 0.5
# Steps are rounded down to so many lengths in each doubling, so that factors can be used again.
_STEP_LENGTHS = 8
# A row of the series is due when the flow has gone this far, or after this time, or this work.
_ROW_DISTANCE, _ROW_TIME, _ROW_CELLS = 0.05, 5e-4, 4e6


class StreamFunction(Solver):
    """The stream-function solver. `step` fixes the time step, and `courant` limits it."""

    def __init__(
        self, box: Rectangle, resolution: int, step: float | None, courant: float | None
    ) -> None:
        self._box, self._fixed_step, self._courant = box, step, courant or math.inf
        nz, nx = shape = resolution, box.columns(resolution)
        self.points, self.unknowns = (
            rectangle.centres(shape, box.width),
            nz * nx + (nz - 1) * (nx - 1),
        )
        self._per = nx / box.width, float(nz)
        self._flow, self._threads = Biharmonic(shape, box.width, box.is_rigid), Threads(nz * nx)
        self._rigid = np.array(box.is_rigid, dtype=float)
        self._heat = [np.zeros((nz + 2 * GHOSTS, nx + 2 * GHOSTS)) for _ in range(3)]
        self._fluxes = np.zeros((nz, nx + 1)), np.zeros((nz + 1, nx))
        self._psi, self._zeta = np.zeros((2, nz + 1, nx + 1))
        self._terms = np.zeros((len(_WEIGHTS[-1]), nz - 1, nx - 1))
        self._known, self._load = np.zeros((2, nz - 1, nx - 1))

    @property
    def _temperature(self) -> Floats:
        return self._heat[0][GHOSTS:-GHOSTS, GHOSTS:-GHOSTS]

    def _velocity(self) -> tuple[Floats, Floats]:
        """The horizontal and the vertical velocity, each on the faces that it crosses."""
        return np.diff(self._psi, axis=0) * self._per[1], np.diff(self._psi, axis=1) * -self._per[0]

    def start(self, temperature: Floats) -> None:
        self._temperature[:] = temperature.reshape(self._temperature.shape)
        with self._threads.timing(lambda: 0):
            self._stage_heat(self._heat[0], self._heat[1], 1.0, 0.0)  # which fills the ghosts
            self._heat[0], self._heat[1] = self._heat[1], self._heat[0]
            if math.isinf(self._box.prandtl):
                self._stage_flow(self._heat[0], 0.0, np.zeros(0))

    def temperature(self) -> Floats:
        return self._temperature.flatten()

    def perturb(self, change: Floats) -> None:
        self.start(self.temperature() + change)

    def _stage_heat(self, source: Floats, out: Floats, kept: float, step: float) -> None:
        arrays = source, self._psi, self._heat[0], out, *self._fluxes
        kernels.heat_stage(*arrays, kept, step, float(self._box.heating), *self._per)

    def _stage_flow(self, heat: Floats, sigma: float, weights: Floats) -> None:
        """Solve σ (ζ − known) = ∇²ζ + Ra ∂T/∂x."""
        arrays = heat, self._zeta, self._terms, weights, self._known, self._load
        kernels.flow_load(*arrays, sigma, self._box.rayleigh * self._per[0])
        self._psi[1:-1, 1:-1] = self._flow.solve(self._load, sigma, self._threads.count)

    def _vorticity(self, stage: int) -> None:
        carried = self._terms[2 * stage + 1]
        kernels.vorticity_terms(self._psi, self._zeta, carried, self._rigid, *self._per)

    def _step(self, step: float) -> None:
        sigma, (old, one, other) = 1 / (self._box.prandtl * step), self._heat
        for stage, (source, out) in enumerate([(old, one), (one, other), (other, one)]):
            weights = np.array(_WEIGHTS[stage] if sigma else (), dtype=float)
            weights[1::2] *= step
            if sigma:
                self._vorticity(stage)
            self._stage_heat(source, out, _KEPT[stage], step)
            self._stage_flow(out, sigma, weights)
        self._heat = [one, old, other]
        self.steps += 1

    def _limits(self) -> tuple[float, float]:
        """The step to take, and the cells that the fastest flow crosses in unit time."""
        (per_x, per_z), box, psi = self._per, self._box, self._psi
        diagonals = np.abs(psi[1:, 1:] - psi[:-1, :-1]), np.abs(psi[1:, :-1] - psi[:-1, 1:])
        crossing = float(max(each.max() for each in diagonals)) * per_x * per_z  # |u|/dx + |w|/dz
        stable = 1 / (crossing / _COURANT + 4 * (per_x**2 + per_z**2) / _CONDUCTION)
        if self._fixed_step:
            if self._fixed_step > stable:
                raise SolveError(
                    f"time.step is {self._fixed_step:g}, but at t = {self.time:.5g} the "
                    f"stream-function method is stable only below {stable:.2g}."
                )
            return self._fixed_step, crossing
        growth = min(box.vigour / (4 * math.pi**2), math.sqrt((1 + box.vigour) * box.prandtl))
        wanted = min(stable, _GROWTH / max(1, growth), self._courant / max(1e-9, crossing))
        return 2 ** (math.floor(_STEP_LENGTHS * math.log2(wanted)) / _STEP_LENGTHS), crossing

    def advance(self, until: float) -> None:
        began, most = self.time, math.ceil(_ROW_CELLS / self._temperature.size)
        with self._threads.timing(lambda: self.steps):
            for _ in range(most):
                if not np.isfinite(self._psi[1, 1]):  # the transforms spread any NaN to all of ψ
                    return
                step, crossing = self._limits()
                is_last = self.time + step * (1 + 1e-6) >= until
                self._step(until - self.time if is_last else step)
                self.time = until if is_last else self.time + step
                rate = max(1 / _ROW_TIME, crossing / self._per[1] / _ROW_DISTANCE)
                if is_last or (self.time - began) * rate >= 1:
                    return

    def measure(self) -> dict[str, float]:
        (u, w), temperature, per_z = self._velocity(), self._temperature, self._per[1]
        speed = math.sqrt((np.vdot(u, u) + np.vdot(w, w)) / temperature.size)
        flows = 2 * per_z * (1 - temperature[0].mean()), 2 * per_z * temperature[-1].mean()
        return rectangle.numbers(self._box, flows, speed, temperature, u[-1, 1:])

    def fields(self) -> Fields:
        """Pressure comes from the momentum equation, with u·∇u = ∇u²/2 + ζ (−w, u)."""
        box, (per_x, per_z), temperature = self._box, self._per, self._temperature
        with self._threads.timing(lambda: 0):
            self._vorticity(0)
        (u, w), zeta = self._velocity(), self._zeta
        u, w = (u[:, 1:] + u[:, :-1]) / 2, (w[1:] + w[:-1]) / 2
        spin = (zeta[1:, 1:] + zeta[1:, :-1] + zeta[:-1, 1:] + zeta[:-1, :-1]) / (4 * box.prandtl)
        anomaly = temperature - 1 + self.points[:, 1].reshape(temperature.shape)
        across, upward = spin * w, box.rayleigh * anomaly - spin * u
        across = (across[:, 1:] + across[:, :-1]) / 2 - np.diff(zeta, axis=0)[:, 1:-1] * per_z
        upward = (upward[1:] + upward[:-1]) / 2 + np.diff(zeta, axis=1)[1:-1] * per_x
        head = rectangle.potential(across, upward, box.width)
        return rectangle.fields_of(box, temperature, u, w, head - (u**2 + w**2) / (2 * box.prandtl))

    def state(self) -> dict[str, Floats]:
        return {"temperature": self._heat[0], "stream_function": self._psi}

    def restore(self, state: Mapping[str, Floats]) -> None:
        self._heat[0][:], self._psi[:] = state["temperature"], state["stream_function"]

    def details(self) -> dict[str, Any]:
        return {"cells": self._temperature.shape[::-1], "most_threads": self._threads.most}
