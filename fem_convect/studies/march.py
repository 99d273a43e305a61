"""The one time loop: steps on one level, with their output, until there is a verdict."""

import math
import time as clock
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_convect import interrupts
from fem_convect.arrays import Floats
from fem_convect.diagnostics import regime
from fem_convect.diagnostics.numbers import Gauge, overshoot, temperature_range
from fem_convect.diagnostics.regime import Regime
from fem_convect.errors import Interrupted
from fem_convect.model.model import Model
from fem_convect.output.checkpoint import Checkpoint, Progress
from fem_convect.output.xdmf import FieldWriter
from fem_convect.solvers.stability import Spectrum
from fem_convect.solvers.stepping import FIRST_STEP, History, SplitStepper, Stepper, consistent
from fem_convect.studies.arrival import Arrival, Candidate
from fem_convect.studies.pushing import Trial
from fem_convect.studies.run import Run

#: Step tolerances of a first search for the regime, and of one that confirms it.
QUICK_SEARCH, CAREFUL_SEARCH = 1e-3, 3e-5
#: Overshoots of temperature, as parts of its range: worth a warning, and beyond trusting.
NOTICEABLE, RUINOUS = 2e-3, 0.1
# The size of a push off an unstable state, and of the faint one as a checkpoint holds it.
_NUDGE = 1e-3
_MAX_PUSHES_OF_CYCLES = 2
_SECONDS_BETWEEN_REPORTS = 10


@dataclass(frozen=True)
class Ending:
    """Why a march ended: a regime's name, "too coarse", "needs SUPG", or "unstable".

    A steady one holds the solved state and its spectrum. It `lingered` if it swung widely on its
    way, or passed an unstable state, so that a small error could have diverted it. "Unstable" is a
    search whose long steps hold it on a state that a true march would leave. `doubt` says what
    could not be settled.
    """

    reason: str
    checkpoint: Checkpoint
    regime: Regime | None = None
    numbers: dict[str, float] | None = None
    spectrum: Spectrum | None = None
    lingered: bool = False
    unknowns: int = 0
    doubt: str = ""


class March:
    """Goes on from the states `values`, at the times of `progress`."""

    def __init__(self, run: Run, model: Model, values: list[Floats], progress: Progress) -> None:
        self.run, self.model, self.progress = run, model, progress
        case, settings = run.case, run.case._settings.time
        self._end = case["study.end_time"] or math.inf
        is_paper = case["solver.method"] == "paper" and not progress.preliminary
        if progress.preliminary:
            loose = {"tolerance": progress.search, "step": None, "courant": None, "order": 5}
            settings = settings.model_copy(update=loose)
        system = run.system(model, progress.preliminary)
        if progress.step is None:
            values = [consistent(system, values[0])]
        order = min(progress.order, settings.order)
        self._history = History(
            progress.times, values[: len(progress.times)], order, progress.step or FIRST_STEP
        )
        self._stepper = (SplitStepper if is_paper else Stepper)(system, self._history, settings)
        if progress.stepper:
            self._stepper.recall(progress.stepper, values[-1])
        self._arrival = Arrival(run.system(model, preliminary=True), 1e-4 if is_paper else None)
        self._gauge = Gauge(model)
        self._writer = FieldWriter(model, run.folder) if run.folder else None
        self._bounds = temperature_range(model, values[0])
        self._cycle_tolerance = max(1e-3, math.sqrt(settings.tolerance))
        self._saved = self._reported = clock.monotonic()
        self._numbers: dict[str, float] = {}
        self._trial: Trial | None = None
        if sizes := progress.notes.get("trial"):
            self._trial = Trial(self._stepper.system, (values[-2] - values[0]) / _NUDGE, sizes)

    def until_done(self) -> Ending:
        """Step until the end time, or without one until the regime is clear."""
        while True:
            try:
                if ending := self._onward():
                    return ending
                self._housekeeping()
            except Interrupted:
                self.run.save(self.model.comm, self._checkpoint())
                raise

    def _onward(self) -> Ending | None:
        history, is_open = self._history, math.isinf(self._end)
        if history.times[0] >= self._end:
            return self._at_end_time()
        if self._trial and is_open and (found := self._unsteady_regime(40)):
            return self._judged(found)
        self._trial = None
        before = history.times[0], history.values[0]
        self._stepper.advance(self._end)
        if not self.progress.rows:
            self._record(*before)
        self._record(history.times[0], history.values[0])
        self._snapshots(*before)
        steps = self.progress.rows - self.progress.first_row
        if reason := self._trouble():
            return Ending(reason, self._checkpoint())
        if is_open and (ending := self._verdict(steps)):
            return ending
        if is_open and steps >= self.run.case["time.max_steps"]:
            advice = "The regime was still unclear at time.max_steps. Raise it, and give --resume."
            return self._unsteady(None, advice)
        return None

    def _record(self, time: float, w: Floats) -> None:
        self._numbers = self._gauge(w, self._stepper.rate, probes=not self.progress.preliminary)
        if self.model.comm.rank == 0:
            resolution = self.model.level.resolution or 0
            self.run.series.append({"time": time, **self._numbers, "resolution": resolution})
        self.progress = replace(self.progress, rows=self.progress.rows + 1)

    def _snapshots(self, since: float, first: Floats) -> None:
        interval, now = self.run.case["time.snapshot_interval"], self._history.times[0]
        if not (interval and self._writer) or self.progress.preliminary:
            return
        indices = range(
            math.floor(since / interval + 1e-9) + 1, math.floor(now / interval + 1e-9) + 1
        )
        frames = [(index * interval, self._history.at(index * interval)) for index in indices]
        if since == 0 and not self.progress.snapshots:
            frames.insert(0, (0.0, first))
        for time, w in frames:
            self._writer.snapshot(self.progress.snapshots, time, w)
            self.progress = replace(self.progress, snapshots=self.progress.snapshots + 1)

    def _trouble(self) -> str | None:
        excess = overshoot(self.model, self._history.values[0], self._bounds)
        self.progress = replace(self.progress, overshoot=max(self.progress.overshoot, excess))
        if self.progress.preliminary:
            return "too coarse" if excess > RUINOUS else None
        may_switch = (
            self.run.case["mesh.stabilisation"] == "auto" and not self.model.level.stabilised
        )
        return "needs SUPG" if may_switch and excess > NOTICEABLE else None

    def _verdict(self, steps: int) -> Ending | None:
        history, rate = self._history, self._stepper.rate
        assert rate is not None
        candidate = self._arrival.check(history.values[0], rate)
        for leading in (each.spectrum.leading for each in self._arrival.candidates[-1:]):
            record = {"growth_rate": leading.real, "frequency": leading.imag}
            self._note(passed=record if leading.real > 0 else None)
        if candidate:
            is_stable = candidate.spectrum.leading.real < 0
            return self._steady(candidate) if is_stable else self._stuck(candidate)
        is_due = steps % max(10, steps // 500 * 10) == 0
        if is_due and history.times[0] > self.progress.notes.get("quiet_until", 0):
            found = self._unsteady_regime(40)
            return self._judged(found) if found else None
        return None

    def _stuck(self, candidate: Candidate) -> Ending | None:
        """Push the march off an unstable steady state, where symmetry or its steps hold it."""
        leading, left = candidate.spectrum.leading, self.progress.notes.get("left", [])
        record = {"growth_rate": leading.real, "frequency": leading.imag}
        record["fineness"] = self.model.level.fineness
        has_returned = any(
            old["fineness"] == record["fineness"]
            and math.isclose(old["growth_rate"], leading.real, rel_tol=1e-2)
            for old in left
        )
        if has_returned and not self.progress.preliminary:
            doubt = "The march keeps returning to an unstable state, whose mode its steps damp."
            return self._unsteady(None, f"{doubt} Shorten them, or lower time.tolerance.")
        self._note(left=left if has_returned else [*left, record])
        self._push(_NUDGE * candidate.spectrum.modes[0])
        if self.progress.preliminary and (has_returned or leading.imag):
            return Ending("unstable", self._checkpoint())
        return None

    def _judged(self, found: Regime | None) -> Ending | None:
        """The end, unless it is a cycle that a faint push leaves, and there is time to leave it."""
        if not (found and found.period) or self.progress.preliminary:
            return self._unsteady(found)
        if not (trial := self._trial):
            self._trial = trial = Trial(self._stepper.system)
            self.run.save(self.model.comm, self._checkpoint())
        self.run.say(f"  periodic at t = {self._history.times[0]:.5g}; trying a push")
        for _ in trial.cycles(self._history.values[0], found.period, self._longest_step(found)):
            self._save_if_due()
        self._trial, self._stepper.system.prepared_shift = None, None
        rate, left = trial.growth_rate, self.progress.notes.get("cycles_left", [])
        if trial.fate == "died":
            return self._unsteady(found)
        if trial.fate == "unclear":
            doubt = f"a small push neither died nor grew clearly (growth rate {rate:.2g})"
            return self._unsteady(found, f"The cycle's stability is not confirmed: {doubt}.")
        if math.isfinite(self._end) or len(left) == _MAX_PUSHES_OF_CYCLES:
            doubt = "The flow repeats, but a small push to it grows."
            return self._unsteady(replace(found, name="unsettled"), f"{doubt} It would not last.")
        quiet_until = self._history.times[0] + math.log(100) / rate
        self._note(cycles_left=[*left, rate], quiet_until=quiet_until)
        self.progress = replace(self.progress, first_row=self.progress.rows)
        self._push(3 * _NUDGE * trial.shape)
        return None

    def _longest_step(self, cycle: Regime) -> float:
        longest = 0.0
        if self.model.comm.rank == 0:
            times = self.run.series.columns(self.progress.first_row)["time"]
            longest = float(np.diff(times)[times[1:] > cycle.start].max())
        return float(self.model.comm.bcast(longest))

    def _push(self, change: Floats) -> None:
        history = self._history
        history.times, history.order, history.step = history.times[:1], 1, FIRST_STEP
        history.values = [history.values[0] + change]

    def _note(self, **notes: Any) -> None:
        self.progress = replace(self.progress, notes=self.progress.notes | notes)

    def _unsteady_regime(self, least_peaks: int) -> Regime | None:
        found = None
        if self.model.comm.rank == 0:
            series = self.run.series.columns(self.progress.first_row)
            cycles = 1 if self.progress.preliminary else self.run.case["study.cycles"]
            found = regime.periodic(series, cycles, self._cycle_tolerance)
            found = found or regime.irregular(series, least_peaks)
        verdict: Regime | None = self.model.comm.bcast(found)
        return verdict

    def _steady(self, candidate: Candidate) -> Ending:
        swings = 0
        if self.model.comm.rank == 0:
            series = self.run.series.columns(self.progress.first_row)
            heights = regime.peaks(series["time"], series["rms_velocity"])[1]
            excess = heights - (final := series["rms_velocity"][-1])
            excess = excess[excess > 0.2 * final + 1]
            swings = int(np.sum(excess[1:] > 0.7 * excess[:-1]))
        lingered = self.model.comm.bcast(swings) > 1 or len(self._arrival.candidates) > 1
        progress = replace(self.progress, times=self._history.times[:1], step=None, stepper=None)
        solved = Checkpoint([self.model.layout.state(candidate.w)], replace(progress, solved=True))
        numbers, spectrum = self._gauge(candidate.w), candidate.spectrum.without_modes()
        unknowns = self.model.layout.unknowns
        return Ending("steady", solved, None, numbers, spectrum, lingered, unknowns)

    def _unsteady(self, found: Regime | None, doubt: str = "") -> Ending:
        saved, w = self._checkpoint(), self._history.values[0]
        self.run.save(self.model.comm, saved)
        if not self.progress.preliminary:
            self.run.write_state(self.model, w)
        reason = found.name if found else "unsettled"
        return Ending(reason, saved, found, unknowns=self.model.layout.unknowns, doubt=doubt)

    def _at_end_time(self) -> Ending | None:
        """It is steady if a stable steady state is as near as the time steps can tell."""
        model, history, w = self.model, self._history, self._history.values[0]
        if len(history.times) > 1:
            drift = self._arrival.distance(w, history.values[1]) / (
                history.times[0] - history.times[1]
            )
            near = self._arrival.solve_near(w) if drift < 1e-4 * (10 + model.speed(w)) else None
            stable = near and near.spectrum.leading.real < 0
            if near and stable and self._arrival.distance(w, near.w) < min(1e-5, near.reach):
                numbers, spectrum = self._gauge(near.w), near.spectrum.without_modes()
                ending = self._unsteady(None)
                return replace(ending, reason="steady", numbers=numbers, spectrum=spectrum)
        return self._judged(self._unsteady_regime(12))

    def _checkpoint(self) -> Checkpoint:
        history, (memory, jacobian_at), trial = self._history, self._stepper.memory(), self._trial
        pushed = [history.values[0] + _NUDGE * trial.shape] if trial else []
        states = [self.model.layout.state(w) for w in (*history.values, *pushed, jacobian_at)]
        latest = replace(self.progress, times=history.times, order=history.order, step=history.step)
        notes = self.progress.notes | {"trial": list(trial.sizes) if trial else None}
        return Checkpoint(states, replace(latest, stepper=memory, notes=notes))

    def _save_if_due(self) -> None:
        comm = self.model.comm
        due = clock.monotonic() - self._saved >= self.run.case["time.checkpoint_interval"]
        if comm.allreduce(due, MPI.LOR):
            self.run.save(comm, self._checkpoint())
            self._saved = clock.monotonic()

    def _housekeeping(self) -> None:
        """Save on schedule, stop on a signal, and show progress."""
        self._save_if_due()
        interrupts.stop_if_asked(self.model.comm, can_save=True)
        now = clock.monotonic()
        if now - self._reported > _SECONDS_BETWEEN_REPORTS:
            self._reported, numbers = now, self._numbers
            self.run.say(
                f"  step {self.progress.rows - self.progress.first_row}, "
                f"t = {self._history.times[0]:.5g}, Nu = {numbers['nusselt_top']:.5g}, "
                f"u_rms = {numbers['rms_velocity']:.5g}"
            )
