"""The verdict on a march: steady, periodic, irregular, or none yet."""

import functools
import math
from dataclasses import replace

import numpy as np

from fem_convect.convergence.time_dependent_errors import is_too_coarse
from fem_convect.diagnostics import regime
from fem_convect.diagnostics.regime import Regime
from fem_convect.diagnostics.sampling import Wait
from fem_convect.model.sizing import Task
from fem_convect.output.checkpoint import Checkpoint
from fem_convect.runs.mesh_sequence import MeshSequence
from fem_convect.runtime import interrupts
from fem_convect.simulation.cycle_multipliers import Proof, proved
from fem_convect.simulation.cycle_perturbation import Fate, Trial
from fem_convect.simulation.integration import NUDGE, QUICK_SEARCH, Integration
from fem_convect.simulation.remeshing import finer_level, moved
from fem_convect.simulation.series_summary import recorded
from fem_convect.simulation.series_verdict import CREEPING_TIME, LEAST_PEAKS, Reading, reading
from fem_convect.simulation.stability_check import spectrum
from fem_convect.simulation.steady_state_detection import WOBBLE, Arrival, Candidate
from fem_convect.simulation.termination import Reason, Termination
from fem_convect.timestepping.temperature_bounds import Filter

_MAX_PUSHES_OF_CYCLES = 2
# A cycle on a coarser mesh is the same one if its period is this near.
_SAME_PERIOD = 0.1
# Times the tolerance, to which a search finds its means, and at which meshes are first compared.
_ROUGHLY = 2.5
# Times time.max_steps, for which an irregular flow may be sampled.
_SAMPLING = 20
#: A swing of u_rms that split steps, or a coarse mesh, could have made themselves.
FAINT = 0.02
# By dimension, the swings that may fail to die before a search is made again. In 3-D it is costly.
_SWINGS = {2: 0, 3: 1}
_MAY_REPEAT = (
    "The flow nearly repeats, and loose steps alone could keep it from doing so. "
    "time.loosen = false tells whether it is periodic."
)
_CREEPS = (
    "The pattern keeps creeping and reaches no steady state, though Nu, u_rms and ⟨T⟩ have stopped "
    "changing. It may yet rearrange."
)


class Judge:
    """Of one course."""

    def __init__(self, integration: Integration) -> None:
        self._integration, self._run, self._model = integration, integration.run, integration.model
        self._is_search = integration.progress.preliminary
        run, level = integration.run, integration.model.level
        system = run.system(integration.model, Task.NEWTON, preliminary=True)
        finer = next(MeshSequence(run).above(level), None)
        may_defer = integration.progress.search == QUICK_SEARCH and finer and run.is_costly(finer)
        spectrum_of = functools.partial(spectrum, run, system, run.is_costly(level))
        cutting = integration.filter and Filter(integration.bounds)
        self.arrival = Arrival(
            system, spectrum_of, 1e-4 if integration.is_paper else None, bool(may_defer), cutting
        )
        #: That of the means, and what the series last said.
        self.tolerance = self._run.case["study.mean_tolerance"] * (
            _ROUGHLY if self._is_search else 1
        )
        self.reading = Reading()

    def on_resuming(self) -> Termination | None:
        """Finish the trial of a cycle that an open-ended march was stopped in."""
        found = self._read().found if self._integration.trial else None
        return self._judged(found) if found else None

    def after_step(self) -> Termination | None:
        """Of an open-ended march."""
        integration = self._integration
        if termination := self._verdict():
            return termination
        most = self._run.case["time.max_steps"] * (
            _SAMPLING if integration.notes.get("sampling") else 1
        )
        if integration.steps < most:
            return None
        advice = "at time.max_steps. Raise it, and give --resume."
        if not (sample := self._read().sample):
            return self._unsteady(None, f"The regime was still unclear {advice}")
        waiting = self.reading.waiting(self.tolerance)[0]
        found = Regime("irregular", sample.start, sample.end)
        return self._unsteady(found, f"The run was still {waiting}, {advice}")

    def at_end_time(self) -> Termination | None:
        """It is steady if a stable steady state is as near as the time steps can tell."""
        integration, model, arrival = self._integration, self._model, self.arrival
        history, w = integration.history, integration.w
        if model.structure.never_settles:
            return self._unsteady(Regime(Reason.EVOLVING, integration.time, integration.time))
        if len(history.times) > 1 and not self._run.is_second_mesh:
            drift = arrival.distance(w, history.values[1]) / (integration.time - history.times[1])
            is_still = drift < 1e-4 * (10 + model.speed(w))
            near = arrival.solve_near(w) if is_still or arrival.is_drifting(w) else None
            stable = near and near.spectrum.leading.real < 0
            if (
                near
                and stable
                and arrival.distance(w, near.w) < min(1e-5 if is_still else WOBBLE, near.reach)
            ):
                numbers, spectrum = self._numbers(near), near.spectrum.without_modes()
                termination = self._unsteady(None)
                reason = Reason.STEADY if is_still else Reason.TRAVELLING
                return replace(termination, reason=reason, numbers=numbers, spectrum=spectrum)
        found = None
        if model.comm.rank == 0:
            series = integration.series()
            found = regime.periodic(
                series, self._run.case["study.cycles"], integration.cycle_tolerance
            )
            found = found or regime.irregular(series, 12)
        if (found := model.comm.bcast(found)) and found.is_mild and integration.is_loose:
            return self._unsteady(found, _MAY_REPEAT)
        return self._judged(found)

    def _verdict(self) -> Termination | None:
        integration, arrival, steps = self._integration, self.arrival, self._integration.steps
        assert integration.stepper.rate is not None
        # A pattern that crept on a coarser mesh has eigenvalues that are slow to find, and no use.
        has_crept = integration.notes.get("crept")
        candidate = None if has_crept else arrival.check(integration.w, integration.stepper.rate)
        for leading in (each.spectrum.leading for each in arrival.candidates[-1:]):
            record = {"growth_rate": leading.real, "frequency": leading.imag}
            integration.note(passed=record if leading.real > 0 else None)
        if candidate:
            is_stable = candidate.spectrum.leading.real < 0 or candidate.is_deferred
            return self._steady(candidate) if is_stable else self._stuck(candidate)
        is_long = steps > 4 and integration.time - integration.history.times[1] > CREEPING_TIME / 20
        is_due = is_long or steps % max(10, steps // 500 * 10) == 0
        if not is_due or integration.time <= integration.notes.get("quiet_until", 0):
            return None
        read, was_loose = self._read(), integration.notes.get("chaos") and not self._is_search
        if was_loose and (read.is_mild or read.nearing) and integration.tighten():
            return None
        if read.sample or read.found or read.peaks >= LEAST_PEAKS:
            is_chaotic = read.is_chaotic and not integration.notes.get("mild")
            integration.note(chaos=is_chaotic, sampling=bool(read.sample))
        if was_loose and read.found and read.found.period:
            return None  # it may be chance. Truer steps follow, and ask for truer cycles
        if read.found and read.found.period and self._may_be_ripple(read.found):
            integration.note(quiet_until=integration.time + 3 * (read.found.end - read.found.start))
            return None
        if termination := self._if_too_coarse(read):
            return termination
        if read.creeping and not arrival.is_near(integration.w):
            integration.note(creeping=True)
            return self._unsteady(read.creeping, _CREEPS)
        if read.nearing and integration.progress.rows > integration.notes.get("hastened", 0):
            self._hastened(read.nearing)
        return self._judged(read.found) if read.found else None

    def _may_be_ripple(self, cycle: Regime) -> bool:
        """Split steps at the edge of their stability can ring faintly. Coupled ones then decide."""
        is_faint = False
        if self._model.comm.rank == 0:
            series = self._integration.series()
            speed = series["rms_velocity"][series["time"] >= cycle.start]
            is_faint = bool(np.ptp(speed) < FAINT * speed.max())
        return bool(self._model.comm.bcast(is_faint)) and self._integration.stepper.prefer_coupled()

    def _read(self) -> Reading:
        integration, budget = self._integration, self._integration.diagnostics.budget
        if self._model.comm.rank == 0:
            cycles = 1 if self._is_search else self._run.case["study.cycles"]
            series = integration.series()
            self.reading = reading(
                series, cycles, integration.cycle_tolerance, self.tolerance, budget
            )
        read: Reading = self._model.comm.bcast(self.reading)
        self.reading = read
        return read

    def _if_too_coarse(self, read: Reading) -> Termination | None:
        """Move up, if the mesh was chosen for means alone and the flow repeats, or spoils them."""
        integration, level, sample, found = (
            self._integration,
            self._model.level,
            read.sample,
            read.found,
        )
        if self._is_search:
            return None
        if sample and sample.shortfall < _ROUGHLY and sample.wait in (Wait.SAMPLES, Wait.NOTHING):
            found, coarser = (
                Regime("irregular", sample.start, sample.end),
                integration.notes.get("coarser"),
            )
            finer = is_too_coarse(coarser, sample, level, self.tolerance) and finer_level(
                integration
            )
        else:
            usual = MeshSequence(self._run).usual
            finer = (
                bool(found) and 1.15 * level.fineness < usual and finer_level(integration, usual)
            )
        if not (found and finer):
            return None
        termination = self._ending(found)
        record = recorded(self._run, termination) if self._model.comm.rank == 0 else None
        integration.note(coarser=self._model.comm.bcast(record))
        return moved(integration, finer)

    def _stuck(self, candidate: Candidate) -> Termination | None:
        """Push the march off an unstable steady state, where symmetry or its steps hold it."""
        integration, leading = self._integration, candidate.spectrum.leading
        record = {"growth_rate": leading.real, "frequency": leading.imag}
        record["fineness"], left = self._model.level.fineness, integration.notes.get("left", [])
        has_returned = any(
            old["fineness"] == record["fineness"]
            and math.isclose(old["growth_rate"], leading.real, rel_tol=1e-2)
            for old in left
        )
        if has_returned and not self._is_search:
            doubt = "The march keeps returning to an unstable state, whose mode its steps damp."
            return self._unsteady(None, f"{doubt} Shorten them, or lower time.tolerance.")
        integration.note(left=left if has_returned else [*left, record])
        integration.perturb(NUDGE * candidate.spectrum.modes[0])
        if self._is_search and (has_returned or leading.imag):
            return Termination(Reason.UNSTABLE, integration.checkpoint())
        return None

    def _judged(self, found: Regime | None) -> Termination | None:
        """The end, unless it is a cycle that a faint push leaves, and there is time to leave it."""
        integration = self._integration
        if (
            not (found and found.period)
            or self._run.is_second_mesh
            or integration.notes.get("sought")
        ):
            return self._unsteady(found)
        survived = integration.notes.get("survived") or (
            integration.notes.get("coarser") or {}
        ).get("survived")
        if survived and math.isclose(survived, found.period, rel_tol=_SAME_PERIOD):
            integration.note(survived=found.period)
            return self._unsteady(found)
        trial = self._solved(found.period) or self._tried(found, found.period)
        integration.note(survived=found.period if trial.has_vanished else None)
        rate, left = trial.growth_rate, integration.notes.get("cycles_left", [])
        if self._is_search or trial.fate is Fate.DIED:
            return self._unsteady(found)
        if trial.fate is Fate.UNCLEAR:
            doubt = f"a small push neither died nor grew clearly (growth rate {rate:.2g})"
            return self._unsteady(found, f"The cycle's stability is not confirmed: {doubt}.")
        if math.isfinite(integration.end) or len(left) == _MAX_PUSHES_OF_CYCLES:
            doubt = "The flow repeats, but a small push to it grows."
            return self._unsteady(replace(found, name="unsettled"), f"{doubt} It would not last.")
        integration.note(
            cycles_left=[*left, rate], quiet_until=integration.time + math.log(100) / rate
        )
        integration.progress = replace(integration.progress, first_row=integration.progress.rows)
        integration.perturb(3 * NUDGE * trial.shape)
        return None

    def _solved(self, period: float) -> Proof | None:
        """The cycle that the march is near, unless a trial of a push has begun."""
        integration = self._integration
        if integration.trial or integration.is_paper or integration.filter:
            return None
        integration.save()
        text = f"solving for the cycle near t = {integration.time:.5g}"
        with interrupts.reporting(lambda: self._run.status(lambda: (text, None))):
            proof = proved(self._run, self._model, integration.w, period, self._is_search)
        if proof:
            integration.note(solved={"level": str(self._model.level), **proof.as_notes()})
        return proof

    def _hastened(self, period: float) -> None:
        """Move a march that slowly nears a stable cycle onto it, and let that be the verdict's."""
        integration = self._integration
        proof = self._solved(period)
        integration.note(hastened=integration.progress.rows + integration.steps)
        if proof and proof.fate is Fate.DIED:
            self._run.say(f"  t = {integration.time:.5g} is near a stable cycle; moving onto it")
            own = proof.period / max(1, round(proof.period / period))  # that of its numbers
            integration.note(survived=own if proof.has_vanished or not self._is_search else None)
            integration.progress = replace(
                integration.progress, first_row=integration.progress.rows
            )
            integration.perturb(proof.nearest - integration.w)

    def _tried(self, cycle: Regime, period: float) -> Trial:
        integration, longest = self._integration, 0.0
        if not (trial := integration.trial):
            integration.trial = trial = Trial(integration.stepper.system)
            integration.save()
        self._run.say(f"  periodic at t = {integration.time:.5g}; trying a push")
        if self._model.comm.rank == 0:
            times = integration.series()["time"]
            longest = float(np.diff(times)[times[1:] > cycle.start].max())
        for _ in trial.cycles(
            integration.w, period, self._model.comm.bcast(longest), self._is_search
        ):
            integration.save_if_due()
            self._run.status(trial.report)
        integration.trial, integration.stepper.system.prepared_shift = None, None
        return trial

    def _steady(self, candidate: Candidate) -> Termination:
        integration, model, swings = self._integration, self._model, 0
        if model.comm.rank == 0:
            series = integration.series()
            heights = regime.peaks(series["time"], series["rms_velocity"])[1]
            excess = heights - (final := series["rms_velocity"][-1])
            excess = excess[excess > 0.2 * final + 1]
            swings = int(np.sum(excess[1:] > 0.7 * excess[:-1]))
        lingered = (
            model.comm.bcast(swings) > _SWINGS[model.geometry.dimension]
            or len(self.arrival.candidates) > 1
        )
        lingered = lingered or candidate.is_deferred or integration.notes.get("outran", False)
        progress = replace(integration.progress, times=[integration.time], step=None, stepper=None)
        solved = Checkpoint([model.layout.state(candidate.w)], replace(progress, solved=True))
        numbers, spectrum = self._numbers(candidate), candidate.spectrum.without_modes()
        unknowns = model.layout.unknowns
        return Termination(Reason.STEADY, solved, None, numbers, spectrum, lingered, unknowns)

    def _numbers(self, candidate: Candidate) -> dict[str, float]:
        self._model.move_frame(candidate.frame)
        return self._integration.diagnostics(candidate.w)

    def _ending(self, found: Regime | None, doubt: str = "") -> Termination:
        termination = Termination(
            Reason(found.name if found else "unsettled"), self._integration.checkpoint(), found
        )
        unknowns, budget = self._model.layout.unknowns, self._integration.diagnostics.budget
        return replace(termination, unknowns=unknowns, doubt=doubt, budget=budget)

    def _unsteady(self, found: Regime | None, doubt: str = "") -> Termination:
        termination = self._ending(found, doubt)
        self._run.save(self._model.comm, termination.checkpoint)
        if not self._is_search:
            self._integration.write_state()
        return termination
