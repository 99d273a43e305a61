"""The lattice as a solver: its initial condition, its steps, and its moments in the case's units.

The equilibrium is He and Luo's, in which a steady flow is not compressed. Each distribution has two
relaxation times, so that the boundaries stay where they are at any viscosity.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.other_methods import rectangle
from fem_convect.other_methods.compilation import Threads
from fem_convect.other_methods.lattice_boltzmann.kernels import DIRECTIONS, WEIGHTS
from fem_convect.other_methods.lattice_boltzmann.populations import MIDDLE, Populations
from fem_convect.other_methods.lattice_boltzmann.units import SOUND, Units, top_speed
from fem_convect.other_methods.method import Fields, Solver
from fem_convect.other_methods.rectangle import Rectangle

# The product of the two relaxation times, each less ½. The first puts a no-slip boundary exactly
# halfway for a parabolic flow, and the second rids carried heat of its leading error.
_FLOW_PRODUCT, _HEAT_PRODUCT = 3 / 16, 1 / 12
# A row of the series is due when the fastest flow could have gone this far, or after this time,
# or after this many updates of a cell.
_ROW_DISTANCE, _ROW_TIME, _ROW_CELLS = 0.1, 1e-3, 3e7


class Lattice(Solver):
    """The lattice Boltzmann solver. `step` fixes its time step."""

    def __init__(self, box: Rectangle, resolution: int, step: float | None) -> None:
        self._shape = shape = resolution, box.columns(resolution)
        self._asked_width, self._box = box.width, box._replace(width=shape[1] / resolution)
        self.points, self.unknowns = rectangle.centres(shape, box.width), 18 * math.prod(shape)
        self._units = units = Units.of(box, resolution, step)
        self._f, self._threads = Populations(shape, box.is_rigid), Threads(math.prod(shape))
        self._gravity = box.rayleigh * units.viscosity * units.diffusivity / resolution**3
        self._heating, self._mach = box.heating * units.step, 0.0
        flow, heat = units.relaxation_times.values()
        times = flow, 0.5 + _FLOW_PRODUCT / (flow - 0.5), 0.5 + _HEAT_PRODUCT / (heat - 0.5), heat
        self._rates = np.array([*(1 / time for time in times), self._gravity, self._heating])
        row = min(_ROW_TIME, _ROW_DISTANCE / top_speed(box)) / units.step
        # An even number, so that no two rows see opposite phases of the lattice's own flicker.
        self._row_steps = 2 * math.ceil(min(row, _ROW_CELLS / math.prod(shape)) / 2)

    def _force(self, warmth: Floats) -> Floats:
        """A row's mean buoyancy is borne by pressure alone, and would only compress the lattice."""
        return self._gravity * (warmth - warmth.mean(axis=1, keepdims=True))

    def start(self, temperature: Floats) -> None:
        """Begin at rest, with the pressure and the heat flux that keep the lattice from ringing."""
        warmth = temperature.reshape(self._shape) - MIDDLE
        force, (nz, nx) = self._force(warmth), self._shape
        faces = np.zeros((nz, nx - 1)), (force[1:] + force[:-1]) / 2
        density = 3 * nz * rectangle.potential(*faces, self._box.width)
        slopes = np.gradient(warmth, edge_order=2)
        lag = self._units.relaxation_times["heat"]
        for k, ((x, z), weight) in enumerate(zip(DIRECTIONS, WEIGHTS, strict=True)):
            self._f[k][:] = weight * (density - 1.5 * z * force)
            flux = lag * (z * slopes[0] + x * slopes[1])
            self._f[9 + k][:] = weight * (warmth - self._heating / 2 - flux)

    def temperature(self) -> Floats:
        return self._moments()[0].ravel()

    def perturb(self, change: Floats) -> None:
        for k, weight in enumerate(WEIGHTS):
            self._f[9 + k][:] += weight * change.reshape(self._shape)

    def advance(self, until: float) -> None:
        """Take a row's steps. A step cannot be cut, so `until` is met by the nearest."""
        left = round(until / self._units.step) - self.steps if math.isfinite(until) else math.inf
        count = int(max(0, min(left, self._row_steps - self.steps % self._row_steps)))
        with self._threads.timing(lambda: self.steps):
            self._f.advance(count, self._rates, self._threads.count)
            self.steps += count
        self.time = until if count >= left else self.steps * self._units.step

    def _moments(self) -> tuple[Floats, Floats, Floats]:
        """Temperature, and the velocity in cells for each step."""
        f = self._f
        warmth = sum((f[k] for k in range(10, 18)), f[9] + self._heating / 2)
        rising, falling = f[5] - f[6], f[7] - f[8]
        upward = f[3] - f[4] + rising + falling + self._force(warmth) / 2
        return warmth + MIDDLE, f[1] - f[2] + rising - falling, upward

    def _inflow(self, row: int, side: int, temperature: float) -> float:
        """The heat that has just crossed a boundary: what came in, less what went out."""
        entering = np.flatnonzero(DIRECTIONS[:, 1] == side).tolist()
        excess = (
            self._f[9 + k][row].mean() - WEIGHTS[k] * (temperature - MIDDLE) for k in entering
        )
        return float(2 * sum(excess) * self._units.speed)

    def measure(self) -> dict[str, float]:
        with np.errstate(all="ignore"):  # the driver reports a lattice that has blown up
            (temperature, u, w), unit = self._moments(), self._units.speed
            squares = u * u + w * w
            if math.isfinite(mach := math.sqrt(squares.max()) / SOUND):
                self._mach = max(self._mach, min(mach, 1))
            flows = self._inflow(0, 1, 1.0), -self._inflow(-1, -1, 0.0)
            speed = unit * math.sqrt(squares.mean())
            return rectangle.numbers(self._box, flows, speed, temperature, unit * u[-1])

    def fields(self) -> Fields:
        (temperature, u, w), unit, box = self._moments(), self._units.speed, self._box
        anomaly = temperature.mean(axis=1) - 1 + self.points[:: self._shape[1], 1]
        borne = box.rayleigh * (np.cumsum(anomaly) - anomaly / 2) / self._shape[0]
        pressure = sum(self._f[k] for k in range(9)) / 3 * unit**2 / box.prandtl + borne[:, None]
        return rectangle.fields_of(box, temperature, unit * u, unit * w, pressure)

    def state(self) -> dict[str, Floats]:
        populations = np.array([self._f[k] for k in range(18)])
        return {"populations": populations, "mach": np.array([self._mach])}

    def restore(self, state: Mapping[str, Floats]) -> None:
        for k, values in enumerate(state["populations"]):
            self._f[k][:] = values
        self._mach = float(state["mach"][0])

    def warnings(self) -> list[str]:
        found = self._units.doubts(self._mach)
        if not math.isclose(self._box.width, self._asked_width):
            found.append(f"The lattice's square cells make the box {self._box.width:.6g} wide.")
        return found

    def details(self) -> dict[str, Any]:
        return {
            "cells": self._shape[::-1],
            "step": self._units.step,
            "relaxation_times": self._units.relaxation_times,
            "mach": self._mach,
            "most_threads": self._threads.most,
        }
