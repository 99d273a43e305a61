"""The equations of an orbit's stages, and their linearised map over one period (a "round")."""

import math
from collections.abc import Iterator

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.errors import SolveError
from fem_convect.model import null_spaces
from fem_convect.model.blocks import Block, block_of
from fem_convect.runtime import interrupts
from fem_convect.solvers.linear import System
from fem_convect.solvers.newton import newton
from fem_convect.solvers.orbits.orbit import DIAGONAL, STAGES, TABLE, Orbit

# What an iterative solver leaves of a residual. A multiplier is no truer.
_REDUCTION = 1e-6
# The error to which a stage's flow is made to suit its temperature.
_RELAXED = 1e-3
# About how many rounds a Jacobian costs.
_JACOBIAN = 20


class PeriodMap:
    """Carries a small change round an orbit, through one linear system for each stage.

    The first `room` systems keep their factors. A `start` is a change at time 0 of the unknowns
    that have a time derivative, and then of their rates. It is in the units of a norm.
    """

    def __init__(self, system: System, room: int) -> None:
        self._template, self.model, self._room = system, system.model, room
        self._systems: list[System] = []
        self._masses: list[Block] = []
        layout = self.model.layout
        moving = [layout.rows[field].ravel() for field in self.model.structure.evolving]
        self._rows = np.setdiff1d(np.concatenate(moving), layout.fixed)
        #: This rank's part of a start.
        self.size = 2 * len(self._rows)
        #: The rounds that it may still make, or as much work, before it raises SolveError.
        self.allowance = math.inf

    def _spend(self, rounds: int) -> None:
        interrupts.stop_if_overdue(self.model.comm)
        self.allowance -= rounds
        if self.allowance < 0:
            raise SolveError("solving for the cycle takes too long")

    def _stages(self, orbit: Orbit) -> Iterator[tuple[System, Floats]]:
        """Yield each stage's system, made to stand for its equations, and its state."""
        count = STAGES * len(orbit.lengths)
        del self._systems[count:]
        self._systems += [self._template.for_part("all") for _ in range(len(self._systems), count)]
        shifts = np.repeat(1 / (DIAGONAL * orbit.lengths), STAGES)
        flat = orbit.values.reshape(count, -1), orbit.rates.reshape(count, -1)
        for system, shift, w, rate in zip(self._systems, shifts, *flat, strict=True):
            system.shift, system.offset = shift, rate - shift * w
            yield system, w

    def hold(self, orbit: Orbit) -> None:
        """Stop the pattern from sliding, and level out the totals that no boundary fixes.

        The orbit's values are changed in place.
        """
        model = self.model
        for row, field in zip(
            null_spaces.levels(model), model.boundary_conditions.floating, strict=True
        ):
            means = model.total(orbit.values @ row) / model.total(row.sum())
            orbit.values[..., model.layout.rows[field]] += (means.mean() - means)[..., None]
        if model.symmetries or model.boundary_conditions.floating:
            for system, w in self._stages(orbit):
                system.hold_pattern(w)

    def holding_force(self, orbit: Orbit) -> float:
        """Return the greatest force that any stage needs to stop the pattern from sliding."""
        forces = (np.linalg.norm(system.holding_force(w)) for system, w in self._stages(orbit))
        return float(max(forces))

    def residual(self, orbit: Orbit) -> Floats:
        """Return the residual of every stage."""
        rows = [system.residual(w) for system, w in self._stages(orbit)]
        return np.reshape(rows, orbit.values.shape)

    def relaxed(self, orbit: Orbit) -> Orbit:
        """Solve each stage's flow alone. Where rock yields, an interpolated one is a poor guess."""
        most, values = self.model.case["solver.max_iterations"], []
        stokes = self._template.for_part("stokes")
        for index, (system, w) in enumerate(self._stages(orbit)):
            stokes.shift, stokes.offset = system.shift, system.offset
            values.append(newton(stokes, w, _RELAXED, most, reuse=index > 0, blend=0.95).w)
        return orbit.with_values(np.array(values))

    def linearise(self, orbit: Orbit, blend: float = 1.0) -> None:
        """Take the Jacobian at every stage of an orbit."""
        self._spend(_JACOBIAN)
        model, whole = self.model, self.model.layout.subspace(self.model.structure.whole)
        self.orbit, self._blend, self._taken = orbit, blend, []
        self._scale = orbit.weights(model)[self._rows]
        for index, (system, w) in enumerate(self._stages(orbit)):
            interrupts.stop_if_overdue(model.comm)
            self._taken.append((system.shift, system.offset, w))
            if index < self._room:
                system.linearise(w, blend)
            if index == 0 or model.equations.mass_varies:
                if index == len(self._masses):
                    self._masses.append(block_of(model, model.equations.mass, whole, whole, False))
                model.linearise(w, system.rate(w), system.shift, blend)
                self._masses[index].update()

    def _solved(self, index: int, b: Floats) -> Floats:
        if index < self._room:
            return self._systems[index].solve(b, _REDUCTION)
        spare = self._template
        spare.shift, spare.offset, w = self._taken[index]
        spare.hold_pattern(w)
        spare.linearise(w, self._blend)
        return spare.solve(b, _REDUCTION)

    def after(
        self, start: Floats | None, loads: Floats | None = None, rates: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Go once round the orbit, and return every stage's change and the next round's start.

        `loads` are the stages' right-hand sides, and `rates` are further changes of ẇ.
        """
        self._spend(1)
        orbit, rows, unit = self.orbit, self._rows, DIAGONAL * self.orbit.lengths[0]
        changes, before = np.empty(orbit.values.shape), np.zeros(self.model.layout.size)
        slopes = np.zeros((STAGES + 1, len(before)))
        if start is not None:
            before[rows], slopes[-1, rows] = start.reshape(2, -1) / self._scale / [[1], [unit]]
        for step, length in enumerate(orbit.lengths):
            slopes[0], shift = slopes[-1], 1 / (DIAGONAL * length)
            for stage in range(STAGES):
                index, at = step * STAGES + stage, (step, stage)
                known = before + length * TABLE[stage, : stage + 1] @ slopes[: stage + 1]
                b = np.zeros(len(known)) if loads is None else loads[at].copy()
                source = shift * known if rates is None else shift * known - rates[at]
                self._masses[index % len(self._masses)].add_product(source, b)
                b[self.model.layout.fixed] = 0
                changes[at] = self._solved(index, b)
                slopes[stage + 1] = shift * (changes[at] - known)
            before = changes[step, -1]
        return changes, (np.array([before[rows], unit * slopes[-1, rows]]) * self._scale).ravel()
