"""The termination criteria of a run, in the order in which they are asked after each step.

The first that returns an action has its way:

1. `SteadyState` says "steady", or perturbs the run off an unstable steady state.
2. `SeriesWatch` now and then reads the time series. There `PeriodicOrbit` finds a cycle whose
   diagnostics and fields repeat, `IrregularFlow` means that are well known, and `Creep` a pattern
   that only creeps.
3. `FaintRipple` waits if the time steps could have made that cycle themselves.
4. `TooCoarse` asks for a finer mesh.
5. `CreepingPattern` says "unsettled".
6. `NearbyCycle` moves the run onto a stable cycle that it is slowly nearing.
7. `StableCycle` says "irregular", or "periodic" unless a perturbation of the cycle grows.

`StepLimit` is asked whatever they return. A run with an end time is judged once, by `at_end`.
Each criterion, with its thresholds, is in `criteria/`. Here they are given their solvers.
"""

import functools

import numpy as np

from fem_convect.case import settings_of
from fem_convect.case.heat_transfer import conducts
from fem_convect.convergence.time_dependent_errors import is_too_coarse
from fem_convect.diagnostics.field_returns import FieldPeriod
from fem_convect.diagnostics.regime import Regime, Series
from fem_convect.diagnostics.sampling import Sample
from fem_convect.model.sizing import Task
from fem_convect.post.amounts import amount
from fem_convect.runs.mesh_sequence import MeshSequence
from fem_convect.simulation.criteria.actions import Action, Criterion, Stop
from fem_convect.simulation.criteria.cycle_stability import NearbyCycle, StableCycle
from fem_convect.simulation.criteria.steady_state import SteadyState, StopOnSolution
from fem_convect.simulation.criteria.time_dependence import (
    ROUGHLY,
    CreepingPattern,
    FaintRipple,
    RegimeAtEnd,
    SeriesWatch,
    StepLimit,
    TooCoarse,
)
from fem_convect.simulation.cycle_multipliers import SolvedCycle, solved_cycle
from fem_convect.simulation.cycle_perturbation import Trial
from fem_convect.simulation.integration import QUICK_SEARCH, Integration
from fem_convect.simulation.stability_check import spectrum
from fem_convect.simulation.steady_state_detection import SteadyStateDetector
from fem_convect.timestepping.temperature_bounds import Filter

# The rate of change below which the method of Tosi et al. 2015 takes a run for steady.
_PAPER_RATE = 1e-4


class Criteria:
    """The criteria of a time integration on one mesh."""

    def __init__(self, integration: Integration) -> None:
        self._integration, run, notes = integration, integration.run, integration.notes
        level, is_search = integration.model.level, integration.progress.preliminary
        is_rough = integration.progress.search == QUICK_SEARCH
        self.detector = detector = _detector(integration)
        self.watch = watch = SeriesWatch(
            notes.regime,
            cycles=1 if is_search else run.case["study.cycles"],
            tolerance=run.case["study.mean_tolerance"] * (ROUGHLY if is_search else 1),
            budget=integration.diagnostics.budget,
            is_search=is_search,
            fields=FieldPeriod(notes.returns, bool(integration.model.symmetries), not is_rough),
            patterns=notes.patterns,
        )
        test = None if run.is_second_mesh or notes.cycles.sought else self._tested
        survived = (notes.mesh.coarser or {}).get("survived")
        self._cycle = StableCycle(notes.cycles, watch, test, survived, str(level))
        swings = integration.model.geometry.dimension - 2
        steady = SteadyState(notes.unstable, detector, level.fineness, is_search, swings)

        def spoils(sample: Sample) -> bool:
            return is_too_coarse(notes.mesh.coarser, sample, level, watch.tolerance)

        too_coarse = TooCoarse(watch, level.fineness, MeshSequence(run).usual, spoils)
        self.in_order: list[Criterion] = [
            # A pattern that crept on a coarser mesh has eigenvalues that are slow to find.
            *([] if notes.regime.crept else [steady]),
            watch,
            FaintRipple(watch, integration.stepper.prefer_coupled),
            *([] if is_search else [too_coarse]),
            CreepingPattern(watch, lambda so_far: detector.is_near(so_far.w)),
            NearbyCycle(notes.cycles, watch, self._solved, run.say, str(level)),
            self._cycle,
        ]
        self.step_limit = StepLimit(watch, run.case["time.max_steps"])

    def on_resuming(self) -> Action | None:
        """Finish the trial of a cycle, if a run with no end time was stopped in one."""
        if not self._integration.trial:
            return None
        self.watch.read(self._integration)
        return self._cycle.check(self._integration)

    def at_end(self) -> Stop:
        """Return the verdict on a run that is not to go on."""
        integration, now = self._integration, self._integration.time
        # Heat that is only carried is stirred for ever, as particles are, and no mode decays.
        settings = settings_of(integration.run.case)
        if integration.model.structure.never_settles or not conducts(settings):
            return Stop(Regime("evolving", now, now))
        if len(integration.history.times) > 1 and not integration.run.is_second_mesh:
            before = integration.history.values[1]
            if ended := self.detector.ended_on(integration.w, before, integration.last_step):
                return StopOnSolution(Regime(ended[0], now, now), solution=ended[1])
        stop = RegimeAtEnd(integration.run.case["study.cycles"], self.watch.fields).check(
            integration
        )
        if stop.regime and stop.regime.period:
            judged = self._cycle.judged(integration, stop.regime, may_go_on=False)
            assert isinstance(judged, Stop)
            return judged
        # A field that its source is still changing has a history, as it would on particles.
        if not stop.regime and integration.model.typical_sizes:
            return Stop(Regime("evolving", now, now))
        return stop

    def _tested(self, cycle: Regime, period: float) -> SolvedCycle | Trial:
        return self._solved(period) or self._tried(cycle, period)

    def _solved(self, period: float) -> SolvedCycle | None:
        """Solve for the cycle that the run is near, unless a trial of a perturbation has begun."""
        integration, run, model = self._integration, self._integration.run, self._integration.model
        if integration.trial or integration.is_paper or integration.filter:
            return None
        integration.save()
        cycle = solved_cycle(run, model, integration.w, period, self.watch.is_search)
        if cycle:
            integration.notes.cycles.solved = {"level": str(model.level), **cycle.as_notes()}
        return cycle

    def _tried(self, cycle: Regime, period: float) -> Trial:
        """Follow a faint perturbation round the cycle until its fate is clear."""
        integration, run = self._integration, self._integration.run
        if not (trial := integration.trial):
            integration.trial = trial = Trial(integration.stepper.system)
            integration.save()
        when = amount(run.case, "time", integration.time)
        run.say(f"  periodic at t = {when}; trying a perturbation")

        def longest_step(series: Series) -> float:
            return float(np.diff(series["time"])[series["time"][1:] > cycle.start].max())

        longest = integration.of_series(longest_step)
        for _ in trial.cycles(integration.w, period, longest, self.watch.is_search):
            integration.save_if_due()
            run.status(lambda: trial.report(period))
        integration.trial, integration.stepper.system.prepared_shift = None, None
        return trial


def _detector(integration: Integration) -> SteadyStateDetector:
    run, level = integration.run, integration.model.level
    system = run.system(integration.model, Task.NEWTON, preliminary=True)
    finer = next(MeshSequence(run).above(level), None)
    may_defer = integration.progress.search == QUICK_SEARCH and finer and run.is_costly(finer)
    return SteadyStateDetector(
        system,
        functools.partial(spectrum, run, system, run.is_costly(level)),
        slow_rate=_PAPER_RATE if integration.is_paper else None,
        may_defer=bool(may_defer),
        cutting=integration.filter and Filter(integration.bounds),
    )
