"""The one time loop: steps on one level, with their output, until there is a verdict."""

import math
import time as clock
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_convect import interrupts
from fem_convect.arrays import Floats
from fem_convect.diagnostics import regime
from fem_convect.diagnostics.numbers import HEADLINE, Gauge, overshoot, temperature_range
from fem_convect.diagnostics.regime import Regime
from fem_convect.diagnostics.sampling import Wait
from fem_convect.errors import Interrupted
from fem_convect.model.geometry import Level
from fem_convect.model.model import Model
from fem_convect.output.checkpoint import Checkpoint, Progress
from fem_convect.output.xdmf import FieldWriter
from fem_convect.solvers.bounds import Filter
from fem_convect.solvers.history import FIRST_STEP, History
from fem_convect.solvers.stepping import SMALL, PaperStepper, Stepper, consistent
from fem_convect.studies.arrival import Arrival, Candidate
from fem_convect.studies.display import LOG_SECONDS, Pace
from fem_convect.studies.ending import Ending, Reason
from fem_convect.studies.fitting import Fit, Flow, expected
from fem_convect.studies.ladder import Ladder
from fem_convect.studies.measuring import recorded
from fem_convect.studies.mesh_error import is_too_coarse
from fem_convect.studies.pushing import Trial
from fem_convect.studies.run import Run
from fem_convect.studies.watching import CREEPING_TIME, LEAST_PEAKS, Reading, reading

#: Step tolerances of a first search for the regime, and of one that confirms it.
QUICK_SEARCH, CAREFUL_SEARCH = 1e-3, 3e-5
# Split steps, whose error counts the flow's too, are as true at this many times the tolerance.
_SPLIT_SEARCH = 8.0
#: Overshoots of temperature, as parts of its range: worth a warning, and beyond trusting.
NOTICEABLE, RUINOUS = 2e-3, 0.1
# A loosened tolerance is this many times the square of temperature's roughness, up to the loosest.
# That keeps the steps' error well below the mesh's.
_ROUGHNESS, _LOOSEST = 16.0, 6e-4
# The size of a push off an unstable state, and of the faint one as a checkpoint holds it.
_NUDGE = 1e-3
_MAX_PUSHES_OF_CYCLES = 2
# A cycle on a coarser mesh is the same one if its period is this near.
_SAME_PERIOD = 0.1
# Times the tolerance, to which a search finds its means, and at which meshes are first compared.
_ROUGHLY = 2.5
# Times time.max_steps, for which an irregular flow may be sampled.
_SAMPLING = 20
# Steps in which a fresh start finds its pace.
_STARTING = 15
# A mesh is too coarse if this part of the heat flow leaks, after so many steps on it.
_LEAK, _PATIENCE = 0.04, 300


class March:
    """Goes on from the states `values`, at the times of `progress`.

    Its notes hold `least`, the node spacings below which no flow may take the mesh; without it the
    mesh stays. `coarser` is the record of the march before, on a coarser mesh.
    """

    def __init__(self, run: Run, model: Model, values: list[Floats], progress: Progress) -> None:
        self.run, self.model, self.progress = run, model, progress
        case, settings, notes = run.case, run.case._settings.time, progress.notes
        self._end = case["study.end_time"] or math.inf
        is_paper = case["solver.method"] == "paper" and not progress.preliminary
        if progress.preliminary:
            loose = {"tolerance": progress.search, "step": None, "courant": None, "order": 5}
            settings = settings.model_copy(update=loose | {"loosen": case["time.loosen"]})
        system = run.system(model, progress.preliminary, stepping=True)
        self._bounds = notes.get("bounds") or temperature_range(model, values[0])
        self._filter: Filter | None = None
        if model.level.stabilised and case["mesh.stabilisation"] == "auto":
            highest = math.inf if case["physics.internal_heating"] else self._bounds[1]
            self._filter = Filter(model, self._bounds[0], highest)
        order, count = min(progress.order, settings.order), len(progress.times)
        self._history = History(progress.times, values[:count], order, progress.step or FIRST_STEP)
        self._stepper = Stepper(system, self._history, settings, self._filter)
        if is_paper:
            self._stepper = PaperStepper(system, self._history, settings)
        if progress.step is None:
            first = self._filter(values[0]) if self._filter else values[0]
            stokes = self._stepper.scheme.system if self._stepper.is_split else None
            self._history.values = [consistent(system, first, stokes)]
        self._reading = Reading()
        self._note(creeping=False)
        remembered, self._trial = values[count:], None
        if sizes := notes.get("trial"):
            pushed = remembered.pop(0)
            self._trial = Trial(system, (pushed - values[0]) / _NUDGE, sizes)
        if progress.stepper:
            self._stepper.recall(progress.stepper, remembered)
        self._arrival = Arrival(run.system(model, preliminary=True), 1e-4 if is_paper else None)
        self._gauge = Gauge(model)
        self._writer = run.folder and FieldWriter(model, run.folder, notes.get("moves", 0))
        self._flow, self._fit = Flow(*notes.get("flow") or expected(case)), None
        if least := notes.get("least"):
            self._fit = Fit(run, least, progress.preliminary, notes.get("lidded", False))
        if progress.step is None:
            self._flow, self._begun = self._flow._replace(leak=0.0), progress.rows
        else:
            self._begun = notes.get("begun", progress.first_row)
        self._tolerance = case["study.mean_tolerance"] * (_ROUGHLY if progress.preliminary else 1)
        self._saved = self._drawn = clock.monotonic()
        self._pace, self._numbers = Pace(), dict[str, float](notes.get("numbers", {}))

    def until_done(self) -> Ending:
        """Step until the end time, or without one until the regime is clear."""
        while True:
            try:
                if ending := self._onward():
                    return ending
                self._housekeeping()
            except Interrupted:
                self.run.save(self.model.comm, self._checkpoint())
                self.run.write_state(self.model, self._history.values[0])
                raise

    def _onward(self) -> Ending | None:
        history, is_open = self._history, math.isinf(self._end)
        if history.times[0] >= self._end:
            return self._at_end_time()
        if self._trial and is_open and (found := self._read().found):
            return self._judged(found)
        self._trial = None
        before, is_split = (history.times[0], history.values[0]), self._stepper.is_split
        if self.progress.rows % 5 == 0 or len(history.times) == 1:
            self._loosen()
        self._stepper.advance(self._end)
        if not self.progress.rows:
            self._record(*before)
        step, earlier = history.times[0] - before[0], self._numbers
        self._record(history.times[0], history.values[0])
        if earlier and self.progress.rows > self._begun + 2:
            self._flow = self._flow.after(step, earlier, self._numbers, self._gauge.budget)
        self._note(split_steps=self.progress.notes.get("split_steps", 0) + is_split)
        self._snapshots(*before)
        steps = self.progress.rows - self.progress.first_row
        if (level := self._better_level(steps)) and history.times[0] < self._end:
            return self._moved(level)
        if is_open and (ending := self._verdict(steps)):
            return ending
        most = self.run.case["time.max_steps"] * (
            _SAMPLING if self.progress.notes.get("sampling") else 1
        )
        if is_open and steps >= most:
            return self._out_of_steps()
        return None

    def _loosen(self) -> None:
        """No step need be much truer than the mesh, or follow a chaotic path."""
        settings = self._stepper.settings
        if settings.loosen and not settings.step:
            roughness = self.model.layout.roughness(self._history.values[0])
            most = CAREFUL_SEARCH if math.isinf(self._end) else _LOOSEST * self.run.coarsening**2
            enough = min(_ROUGHNESS * roughness**2, most)
            if self.progress.notes.get("chaos") and math.isinf(self._end):
                enough = QUICK_SEARCH
            elif self.progress.preliminary and self._stepper.is_split:
                enough = min(_SPLIT_SEARCH * settings.tolerance, QUICK_SEARCH)
            elif self.model.layout.unknowns <= SMALL and self.run.coarsening == 1:
                enough = 0
            self._stepper.tolerance = max(settings.tolerance, enough)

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

    def _better_level(self, steps: int) -> Level | None:
        """SUPG, once temperature overshoots, or a mesh that suits the flow better."""
        level, progress = self.model.level, self.progress
        if self._filter:
            excess = self.model.comm.allreduce(self._filter.cut, MPI.MAX)
        else:
            excess = overshoot(self.model, self._history.values[0], self._bounds)
        if excess > progress.overshoot:
            self.progress = replace(progress, overshoot=excess)
            self._note(cut=bool(self._filter))
        stabilisation = self.run.case["mesh.stabilisation"]
        is_rough = progress.preliminary and not progress.notes.get("chaos")
        if excess > (RUINOUS if is_rough else NOTICEABLE):
            if stabilisation == "auto" and not level.stabilised:
                return replace(level, stabilised=True)
            if progress.preliminary and excess > RUINOUS and (finer := self._finer()):
                return finer
        if not self._fit or steps % 10:
            return None
        leaks = abs(self._flow.leak) > _LEAK and progress.rows > self._begun + _PATIENCE
        return (self._finer() if leaks else None) or self._fit.better(level, self._flow)

    def _finer(self, least: float = 0) -> Level | None:
        """A rung up, or so many node spacings, below which the mesh will then not go."""
        level = self.model.level
        if not (self._fit and (fit := self._fit.finer(level, self._flow, least))):
            return None
        self._note(least=fit.least, lidded=fit.is_lidded)
        return replace(fit.level(self._flow), stabilised=level.stabilised)

    def _moved(self, level: Level) -> Ending:
        """On another mesh the steps start afresh, and so does an open-ended march's verdict."""
        saved = self._checkpoint()
        progress, notes = saved.progress, saved.progress.notes
        notes["outran"] = self.progress.preliminary
        if progress.overshoot < 2 * NOTICEABLE:  # caught as it began, and the filter takes it back
            progress = replace(progress, overshoot=0.0)
        if level != replace(self.model.level, stabilised=level.stabilised):
            notes["moves"] = notes.get("moves", 0) + 1
            if math.isinf(self._end):
                progress = replace(progress, first_row=progress.rows, overshoot=0.0)
        progress = replace(progress, times=progress.times[:1], order=1, step=None, stepper=None)
        return Ending(Reason.MOVED, Checkpoint(saved.states[:1], progress), moved_to=level)

    def _verdict(self, steps: int) -> Ending | None:
        history, rate = self._history, self._stepper.rate
        assert rate is not None
        has_crept = self.progress.notes.get("crept")  # on a coarser mesh, which spares the search
        candidate = None if has_crept else self._arrival.check(history.values[0], rate)
        for leading in (each.spectrum.leading for each in self._arrival.candidates[-1:]):
            record = {"growth_rate": leading.real, "frequency": leading.imag}
            self._note(passed=record if leading.real > 0 else None)
        if candidate:
            is_stable = candidate.spectrum.leading.real < 0
            return self._steady(candidate) if is_stable else self._stuck(candidate)
        is_due = steps % max(10, steps // 500 * 10) == 0
        is_due = is_due or (steps > 4 and history.times[0] - history.times[1] > CREEPING_TIME / 20)
        if not is_due or history.times[0] <= self.progress.notes.get("quiet_until", 0):
            return None
        read = self._read()
        if read.sample or read.found or read.peaks >= LEAST_PEAKS:
            self._note(chaos=read.is_chaotic, sampling=bool(read.sample))
        if ending := self._if_too_coarse(read):
            return ending
        if read.creeping and not self._arrival.is_near(history.values[0]):
            self._note(creeping=True)
            doubt = "The pattern keeps creeping and reaches no steady state, though Nu, u_rms and"
            return self._unsteady(
                read.creeping, f"{doubt} ⟨T⟩ have stopped changing. It may yet rearrange."
            )
        return self._judged(read.found) if read.found else None

    def _read(self) -> Reading:
        budget = self._gauge.budget
        if self.model.comm.rank == 0:
            series = self.run.series.columns(self.progress.first_row)
            cycles = 1 if self.progress.preliminary else self.run.case["study.cycles"]
            self._reading = reading(series, cycles, self._cycle_tolerance, self._tolerance, budget)
        read: Reading = self.model.comm.bcast(self._reading)
        self._reading = read
        return read

    @property
    def _cycle_tolerance(self) -> float:
        loosened = min(self._stepper.tolerance, _LOOSEST) / 4
        return math.sqrt(max(1e-6, self._stepper.settings.tolerance, loosened))

    def _if_too_coarse(self, read: Reading) -> Ending | None:
        """Move up, if the mesh was chosen for means alone and the flow repeats, or spoils them."""
        level, sample, found = self.model.level, read.sample, read.found
        if self.progress.preliminary:
            return None
        if sample and sample.shortfall < _ROUGHLY and sample.wait in (Wait.SAMPLES, Wait.NOTHING):
            found = Regime("irregular", sample.start, sample.end)
            coarser = self.progress.notes.get("coarser")
            finer = is_too_coarse(coarser, sample, level, self._tolerance) and self._finer()
        else:
            usual = Ladder(self.run).usual
            finer = bool(found) and 1.15 * level.fineness < usual and self._finer(usual)
        if not (found and finer):
            return None
        ending, record = self._ending(found), None
        if self.model.comm.rank == 0:
            record = recorded(self.run, ending)
        self._note(coarser=self.model.comm.bcast(record))
        return self._moved(finer)

    def _out_of_steps(self) -> Ending:
        advice = "at time.max_steps. Raise it, and give --resume."
        if not (sample := self._read().sample):
            return self._unsteady(None, f"The regime was still unclear {advice}")
        waiting = self._reading.waiting(self._tolerance)[0]
        found = Regime("irregular", sample.start, sample.end)
        return self._unsteady(found, f"The run was still {waiting}, {advice}")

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
            return Ending(Reason.UNSTABLE, self._checkpoint())
        return None

    def _judged(self, found: Regime | None) -> Ending | None:
        """The end, unless it is a cycle that a faint push leaves, and there is time to leave it."""
        if not (found and found.period) or self.run.coarsening != 1:
            return self._unsteady(found)
        survived = (self.progress.notes.get("coarser") or {}).get("survived")
        if survived and math.isclose(survived, found.period, rel_tol=_SAME_PERIOD):
            self._note(survived=found.period)
            return self._unsteady(found)
        if not (trial := self._trial):
            self._trial = trial = Trial(self._stepper.system)
            self.run.save(self.model.comm, self._checkpoint())
        self.run.say(f"  periodic at t = {self._history.times[0]:.5g}; trying a push")
        is_brief, longest = self.progress.preliminary, self._longest_step(found)
        for _ in trial.cycles(self._history.values[0], found.period, longest, is_brief):
            self._save_if_due()
            self.run.status(trial.report)
        self._trial, self._stepper.system.prepared_shift = None, None
        if is_brief:
            self._note(survived=found.period if trial.has_vanished else None)
            return self._unsteady(found)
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

    def _steady(self, candidate: Candidate) -> Ending:
        swings = 0
        if self.model.comm.rank == 0:
            series = self.run.series.columns(self.progress.first_row)
            heights = regime.peaks(series["time"], series["rms_velocity"])[1]
            excess = heights - (final := series["rms_velocity"][-1])
            excess = excess[excess > 0.2 * final + 1]
            swings = int(np.sum(excess[1:] > 0.7 * excess[:-1]))
        lingered = self.model.comm.bcast(swings) > 1 or len(self._arrival.candidates) > 1
        lingered = lingered or self.progress.notes.get("outran", False)
        progress = replace(self.progress, times=self._history.times[:1], step=None, stepper=None)
        solved = Checkpoint([self.model.layout.state(candidate.w)], replace(progress, solved=True))
        numbers, spectrum = self._gauge(candidate.w), candidate.spectrum.without_modes()
        unknowns = self.model.layout.unknowns
        return Ending(Reason.STEADY, solved, None, numbers, spectrum, lingered, unknowns)

    def _ending(self, found: Regime | None, doubt: str = "") -> Ending:
        reason, unknowns = Reason(found.name if found else "unsettled"), self.model.layout.unknowns
        budget = self._gauge.budget
        return Ending(
            reason, self._checkpoint(), found, unknowns=unknowns, doubt=doubt, budget=budget
        )

    def _unsteady(self, found: Regime | None, doubt: str = "") -> Ending:
        ending = self._ending(found, doubt)
        self.run.save(self.model.comm, ending.checkpoint)
        if not self.progress.preliminary:
            self.run.write_state(self.model, self._history.values[0])
        return ending

    def _at_end_time(self) -> Ending | None:
        """It is steady if a stable steady state is as near as the time steps can tell."""
        model, history, w = self.model, self._history, self._history.values[0]
        if len(history.times) > 1 and self.run.coarsening == 1:
            drift = self._arrival.distance(w, history.values[1]) / (
                history.times[0] - history.times[1]
            )
            near = self._arrival.solve_near(w) if drift < 1e-4 * (10 + model.speed(w)) else None
            stable = near and near.spectrum.leading.real < 0
            if near and stable and self._arrival.distance(w, near.w) < min(1e-5, near.reach):
                numbers, spectrum = self._gauge(near.w), near.spectrum.without_modes()
                ending = self._unsteady(None)
                return replace(ending, reason=Reason.STEADY, numbers=numbers, spectrum=spectrum)
        found = None
        if model.comm.rank == 0:
            series = self.run.series.columns(self.progress.first_row)
            found = regime.periodic(series, self.run.case["study.cycles"], self._cycle_tolerance)
            found = found or regime.irregular(series, 12)
        return self._judged(model.comm.bcast(found))

    def _checkpoint(self) -> Checkpoint:
        history, memory, trial = self._history, self._stepper.memory(), self._trial
        pushed = [history.values[0] + _NUDGE * trial.shape] if trial else []
        states = [self.model.layout.state(w) for w in (*history.values, *pushed, *memory.states)]
        latest = replace(self.progress, times=history.times, order=history.order, step=history.step)
        notes = {"trial": trial and list(trial.sizes), "flow": self._flow, "bounds": self._bounds}
        notes |= {
            "begun": self._begun,
            "numbers": {n: self._numbers[n] for n in HEADLINE if self._numbers},
        }
        latest = replace(latest, stepper=memory.numbers, notes=self.progress.notes | notes)
        return Checkpoint(states, latest)

    def _save_if_due(self) -> None:
        """The fields go with a checkpoint, and once before the first, for a look at the run."""
        comm, now = self.model.comm, clock.monotonic()
        is_due = now - self._saved >= self.run.case["time.checkpoint_interval"]
        is_stale = now - self._drawn > LOG_SECONDS and (is_due or self._drawn == self._saved)
        is_due, is_stale = comm.bcast((is_due, is_stale))
        if is_due:
            self.run.save(comm, self._checkpoint())
            self._saved = clock.monotonic()
        if is_stale:
            self.run.write_state(self.model, self._history.values[0])
            self._drawn = clock.monotonic()

    def _housekeeping(self) -> None:
        """Save on schedule, stop on a signal, and show progress."""
        self._save_if_due()
        interrupts.stop_if_asked(self.model.comm, can_save=True)
        if self.progress.rows - self._begun == _STARTING:
            self._pace = Pace()
            self._pace.left(self._history.times[0], 0)
        if self._numbers:
            self.run.status(self._report)

    def _report(self) -> tuple[str, float | None]:
        now, numbers, done = self._history.times[0], self._numbers, None
        if math.isfinite(self._end):
            done, text = now / self._end, f"{now / self._end:.0%}{self._pace.left(now, self._end)}"
        elif (waiting := self._arrival.waiting) and not self._reading.sample:
            text = waiting
        else:
            text, done = self._reading.waiting(self._tolerance)
            if done and (sample := self._reading.sample):
                text += self._pace.left(now, sample.start + (sample.end - sample.start) / done)
        steps = self.progress.rows - self.progress.first_row
        facts = f"Nu = {numbers['nusselt_top']:.5g}, u_rms = {numbers['rms_velocity']:.5g}"
        return f"{text}; step {steps}, t = {now:.5g}, {facts}", done
