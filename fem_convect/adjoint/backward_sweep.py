"""The adjoint of the time steps, taken from the last to the first.

Each method reverses its namesake in `timestepping/`. A seed is the gradient of an objective by some
vector. Several objectives are swept at once, with a row of each array for each.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fem_convect.adjoint.bound_pullbacks import BoundPullbacks
from fem_convect.adjoint.dual_solver import DualSolver
from fem_convect.adjoint.objective import Moment
from fem_convect.adjoint.recorded_steps import Record, RecordingStepper
from fem_convect.adjoint.setting_slopes import SettingSlopes, Share
from fem_convect.adjoint.step_pullbacks import Stage, StepPullbacks, is_linear
from fem_convect.arrays import Floats
from fem_convect.case import settings_of
from fem_convect.forms.unknowns import Part
from fem_convect.timestepping.history import History
from fem_convect.timestepping.transport import Transport

# The relative error of a dual in an exact step. In steps that were solved only to their tolerance,
# it is that of a coupled one, whose errors add up from step to step, and of a part of a split one.
_EXACT, _LOOSE_COUPLED, _LOOSE_SPLIT = 2e-8, 1e-5, 1e-4
# The part of a split step's correction over which the slope of a nonlinear residual is taken.
_PART = 0.003


@dataclass
class _Seeds:
    """The seeds of what one step reads, and what it leaves for the derivatives by the settings."""

    #: By the solution, until the step has been reversed. Then only the Dirichlet rows count.
    state: Floats
    offset: Floats
    extremes: Floats
    #: By an extrapolation of the history, for each number of points.
    extrapolations: dict[int, Floats] = field(default_factory=dict)
    shares: list[Share] = field(default_factory=list)


class BackwardSweep:
    """Takes `count` objectives back through the steps of `stepper`."""

    def __init__(self, stepper: RecordingStepper, slopes: SettingSlopes, count: int) -> None:
        self._stepper, self._slopes, self._count = stepper, slopes, count
        self._model = model = stepper.model
        self._pullbacks, is_exact = StepPullbacks(model), stepper.is_exact
        self._of_coupled = _EXACT if is_exact else _LOOSE_COUPLED
        self._of_split = _EXACT if is_exact else _LOOSE_SPLIT
        self._bounded = BoundPullbacks(stepper, self._pullbacks, slopes)
        #: The seeds of the solutions in the history, newest first.
        self._history: list[Floats] = []
        self._extremes = np.zeros((count, 2))
        sources, fields = settings_of(model.case).composition.sources, model.structure.diffusing
        self._alone = [Part.of(each) for each in fields if each.name not in sources]
        self._sourced = Part.of(*(each for each in fields if each.name in sources))
        self._transports: dict[Part, Transport] = {}

    @property
    def seeds(self) -> Floats:
        """The seeds of the newest solution that is left. In the end, of the initial condition."""
        if not self._history:
            self._history.append(np.zeros((self._count, self._model.layout.size)))
        return self._history[0]

    @functools.cached_property
    def _flow(self) -> DualSolver:
        model, stepper = self._model, self._stepper
        if model.has_fixed_flow_matrix and model.equations.has_symmetric_flow and stepper.is_split:
            system = stepper.scheme.system
        else:
            system = stepper.system.for_part("stokes")
            system = system if model.equations.has_symmetric_flow else system.transposed()
        return DualSolver(system, model.equations.flow, self._pullbacks, self._of_split)

    @functools.cached_property
    def _whole(self) -> DualSolver:
        system = self._stepper.system.for_part("all").transposed()
        return DualSolver(system, self._model.structure.whole, self._pullbacks, self._of_coupled)

    def back(self, record: Record, at: Moment, loads: Floats, shares: Sequence[Share]) -> None:
        """Reverse a step. `loads` are the seeds of its residual on the boundaries, and `shares`
        are the objectives' own terms at its time."""
        model, state, extremes = self._model, self.seeds, self._extremes
        del self._history[0]
        core = model.boundary_conditions.core_temperature(record.w)
        if has_core := core is not None and bool(record.step.order):  # its equation is one more row
            state, loads, extremes = (np.vstack([a, 0 * a[:1]]) for a in (state, loads, extremes))
            loads[-1, model.layout.bottom] = 1 / self._bottom_area()
        seeds = _Seeds(state, np.zeros_like(state), extremes)
        (self._step if record.step.order else self._fresh_start)(record, at, seeds, loads)
        self._widened(record, seeds, core)
        mixing = self._core(record, at, seeds) if has_core else np.eye(self._count)
        self._extremes = mixing @ seeds.extremes
        if record.step.order:
            held = seeds.state[:, model.layout.held]
            seeds.shares.append(lambda: model.total(held @ model.layout.prescribed))
            self._add_to_history(record, seeds, mixing)
        else:
            self._history = [self._before_fresh_start(record, seeds, core)]
        # At time 0 the core has the temperature that the settings give.
        core = core if record.step.time else None
        padded = [lambda s=s: np.append(s(), [0.0] * has_core) for s in shares]
        self._slopes.add(record.step.time, core, [*seeds.shares, *padded], mixing)

    def _add_to_history(self, record: Record, seeds: _Seeds, mixing: Floats) -> None:
        history, time = record.before.history, record.step.time
        units = History(history.times, [*np.eye(len(history.times))])
        parts = [(units.formula(time, record.step.order)[1], seeds.offset)]
        parts += [(units.at(time, points), seed) for points, seed in seeds.extrapolations.items()]
        for weights, seed in parts:
            seed = seed if len(seed) == self._count else mixing @ seed
            for index in np.flatnonzero(weights):
                while len(self._history) <= index:
                    self._history.append(np.zeros_like(seed))
                self._history[index] += weights[index] * seed

    def _step(self, record: Record, at: Moment, seeds: _Seeds, loads: Floats) -> None:
        (shift, offset), rows = record.formula(), self._model.layout.temperature
        is_split, solved = record.step.is_split, record.w
        flow = Stage("flow_residual" if is_split else "residual", record.w, shift, offset)
        heat = Stage("heat_residual" if is_split else "residual", record.w, shift, offset)
        heat = heat._replace(w=at.solved[0]) if at.solved else heat
        heat_loads, unfiltered = np.zeros_like(loads), np.zeros_like(loads)
        heat_loads[:, rows] = loads[:, rows]
        self._pull(flow, loads - heat_loads, seeds.state, seeds.offset)
        self._pull(heat, heat_loads, unfiltered, seeds.offset)
        by_unfiltered, unfiltered[:, rows] = unfiltered[:, rows], 0
        seeds.state += unfiltered
        if is_split:
            self._solve(self._flow, flow, seeds)
        seeds.shares += self._bounded.back(record, seeds.state, seeds.extremes)
        seeds.state[:, rows] += by_unfiltered
        solved = record.w if record.unfiltered is None else record.unfiltered
        if is_split:
            self._transport(record, heat._replace(w=solved), seeds)
        else:
            self._solve(self._whole, flow._replace(w=solved), seeds)

    def _pull(self, stage: Stage, duals: Floats, by_state: Floats, by_offset: Floats) -> None:
        """Add the gradients of each dual·R."""
        for index in np.flatnonzero(self._model.total(duals.any(axis=1).astype(int))):
            by_state[index] += self._pullbacks.by_state(stage, duals[index])
            by_offset[index] += self._pullbacks.by_offset(stage, duals[index])

    def _solve(self, solver: DualSolver, stage: Stage, seeds: _Seeds) -> None:
        """Reverse a solve by Newton's method, whose result does not depend on its first guess."""
        duals = solver.solve_at(stage, seeds.state)
        seeds.state[:, solver.rows] = 0
        for by_offset, dual in zip(seeds.offset, duals, strict=True):
            by_offset += self._pullbacks.by_offset(stage, dual)
        seeds.shares.append(self._slopes.of_stage(self._pullbacks, stage, duals))

    def _transport(self, record: Record, solved: Stage, seeds: _Seeds) -> None:
        """Reverse the transport of heat and of the compositions, in the extrapolated flow."""
        model, history, (time, order, *_) = self._model, record.before.history, record.step
        layout, guess = model.layout, model.layout.impose(history.at(time))
        rows = np.concatenate([layout.rows[each] for each in model.structure.diffusing])
        w, by_w = history.at(time, order), np.zeros_like(seeds.state)
        by_w[:, rows], seeds.state[:, rows] = seeds.state[:, rows], 0
        if self._sourced.fields:  # which were solved to convergence, after the others
            w[rows] = solved.w[rows]
            stage = solved._replace(w=w.copy())
            duals = self._transposed(self._sourced, stage, by_w)
            self._pull(stage, duals, by_w, seeds.offset)
            seeds.shares.append(self._slopes.of_stage(self._pullbacks, stage, duals))
        w[rows] = guess[rows]
        start = solved._replace(w=w, smoothed=w)
        for part, duals in [(each, self._transposed(each, start, by_w)) for each in self._alone]:
            own = layout.rows[part.fields[0]]
            # The correction c solved R + J c = 0, and J c is a difference of residuals.
            points = [(1.0, 1.0)]
            if not is_linear(model.equations, part):
                points = [(1.0, 0.0), (0.5 / _PART, _PART), (-0.5 / _PART, -_PART)]
            for weight, along in points:
                (point := w.copy())[own] += along * (solved.w[own] - w[own])
                stage, weighted = start._replace(w=point), weight * duals
                for index, dual in enumerate(weighted):
                    by_w[index] += self._pullbacks.by_state(stage, dual)
                    by_w[index] += self._pullbacks.by_smoothed(stage)
                    seeds.offset[index] += self._pullbacks.by_offset(stage, dual)
                seeds.shares.append(self._slopes.of_stage(self._pullbacks, stage, weighted))
        by_guess = np.zeros_like(by_w)
        by_guess[:, rows], by_w[:, rows] = by_w[:, rows], 0
        seeds.state[:, layout.held] += by_guess[:, layout.held]
        by_guess[:, layout.held] = 0
        seeds.extrapolations = {order: by_w, order + 1: by_guess}

    def _transposed(self, part: Part, stage: Stage, seeds: Floats) -> Floats:
        """Return for each seed the dual of some transported fields."""
        model, duals, rate = self._model, np.zeros_like(seeds), stage.rate
        if part not in self._transports:
            self._transports[part] = Transport(model, part, is_transposed=True)
        transport = self._transports[part]
        assert rate is not None
        for dual, seed in zip(duals, seeds, strict=True):
            (free := seed.copy())[model.layout.fixed] = 0
            if model.total(int(free[transport.unknowns].any())):
                # What the solve leaves goes on to the extrapolation, and so is hardly lost.
                given = stage.w, rate, free, stage.shift, self._of_split
                dual[transport.unknowns] = transport.correction(*given)
        return duals

    def _fresh_start(self, record: Record, at: Moment, seeds: _Seeds, loads: Floats) -> None:
        """Reverse the solve for the flow that belongs to a state."""
        model, layout = self._model, self._model.layout
        self._pull(Stage("residual", record.w), loads, seeds.state, np.zeros_like(loads))
        if not record.has_new_flow:
            return
        stage = Stage("flow_residual", record.w)
        if not model.structure.inertia:
            self._solve(self._flow, stage, seeds)
            return
        # The flow is then only made free of divergence, and the pressure stays.
        shift, before = 1e9 * model.case["physics.prandtl"], record.before.history.values[0]
        stage = stage._replace(shift=shift, offset=-shift * layout.impose(before.copy()))
        by_pressure, seeds.state[:, layout.pressure] = seeds.state[:, layout.pressure], 0
        self._solve(self._flow, stage, seeds)
        seeds.state -= shift * seeds.offset
        seeds.state[:, layout.pressure] = by_pressure

    def _before_fresh_start(self, record: Record, seeds: _Seeds, core: float | None) -> Floats:
        """Return the seeds of the state that a fresh start took up, and gave Dirichlet values."""
        model, layout, state = self._model, self._model.layout, seeds.state
        if not record.step.time:
            kept = state.copy()
            seeds.shares.append(lambda: model.total(kept @ self._slopes.start()))
        else:
            held = state[:, layout.held]
            seeds.shares.append(lambda: model.total(held @ layout.prescribed))
        state[:, layout.held if core is None else np.setdiff1d(layout.held, layout.bottom)] = 0
        return state

    def _widened(self, record: Record, seeds: _Seeds, core: float | None) -> None:
        """Pass the seeds of the extremes of temperature to whatever set them in this step."""
        if not self._stepper.filter:
            return
        model, bounds, rows = self._model, self._stepper.bounds, self._model.layout.temperature

        def given(seed: Floats, side: int) -> Floats:
            return seed * bounds.given()[side]

        for side, extreme in enumerate(record.extremes):
            if record.step.time and extreme == record.before.extremes[side]:
                continue
            seed, seeds.extremes[:, side] = seeds.extremes[:, side].copy(), 0
            is_core = record.step.time and core is not None and np.isclose(extreme, core)
            if is_core or not (record.step.time or extreme == bounds.given()[side]):
                nodes = model.layout.bottom if is_core else rows[record.w[rows] == extreme]
                seeds.state[:, nodes] += seed[:, None] / model.total(len(nodes))
            else:
                seeds.shares.append(functools.partial(given, seed, side))

    def _bottom_area(self) -> float:
        model = self._model
        still = np.zeros(model.layout.size)
        return self._slopes.once("area", lambda: model.integrals(still)["bottom_area"])

    def _core(self, record: Record, at: Moment, seeds: _Seeds) -> Floats:
        """Complete the last row, which is the gradient of the core's equation, C dT/dt + flux.

        Return the matrix that adds so much of it to each other row that no seed is left for the
        core's temperature, which that equation determines.
        """
        model, bottom, count = self._model, self._model.layout.bottom, len(seeds.state)

        def capacity() -> float:
            return model.boundary_conditions.boundaries["bottom"].capacity or 0.0

        by_node = capacity() / model.total(len(bottom))
        seeds.state[-1, bottom] += record.formula()[0] * by_node
        seeds.offset[-1, bottom] += by_node
        assert at.rate is not None
        warming = model.total(at.rate[bottom].sum()) / model.total(len(bottom))

        def excess() -> Any:
            stretch = self._slopes.stretch
            flux = model.total(at.stretched(stretch).loads()[bottom].sum()) / self._bottom_area()
            return np.eye(count)[-1] * (capacity() * warming / stretch + flux)

        seeds.shares.append(excess)
        by_core = model.total(seeds.state[:, bottom].sum(axis=1))
        return np.column_stack([np.eye(count - 1), -by_core[:-1] / by_core[-1]])
