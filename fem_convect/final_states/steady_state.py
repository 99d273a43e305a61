"""From a steady state on a coarse mesh to an accurate one, with its errors and its stability."""

import contextlib
import functools
import time
from dataclasses import asdict, dataclass, replace
from typing import Any

from fem_convect.arrays import Floats
from fem_convect.convergence.error_estimates import error_estimate, error_factor
from fem_convect.diagnostics import regime
from fem_convect.diagnostics.budget import SMALL, headline, telling_nusselt
from fem_convect.diagnostics.numbers import Diagnostics, unlike
from fem_convect.diagnostics.profiles import mid_depth_extremes
from fem_convect.diagnostics.property_error import has_varying_rock, property_errors
from fem_convect.errors import SolveError
from fem_convect.final_states.derivatives import Derivatives
from fem_convect.final_states.sensitivities import Sensing
from fem_convect.mesh.geometry import Discretisation
from fem_convect.model.model import Model
from fem_convect.model.sizing import Task
from fem_convect.model.state import State
from fem_convect.output.checkpoint import Checkpoint, level_of
from fem_convect.runs.mesh_sequence import MeshSequence
from fem_convect.runs.run import Outcome, Run, Summary
from fem_convect.simulation.remeshing import NOTICEABLE
from fem_convect.simulation.stability_check import Spectra, confirmed, is_confirmed, spectrum
from fem_convect.simulation.steady_state_detection import steady_state
from fem_convect.simulation.termination import Reason, Termination
from fem_convect.solvers.linear import System
from fem_convect.solvers.stability import Spectrum
from fem_convect.timestepping.temperature_bounds import Bounds

# A finer mesh that moves a headline number by more than this may have found another state.
_JUMP = 0.1
# Unknowns, by dimension, up to which the growth rate is refined even where its sign is clear.
_EIGENVALUE_LIMIT = {2: 40_000, 3: 15_000}
# The speed, over u_rms, that the cells of a coarse mesh can give a pattern by drawing it to them.
_PINNED = 1e-3
# Work of fewer seconds than this is not worth a checkpoint.
_WORTH_SAVING = 2.0


@dataclass(frozen=True)
class Rung:
    """The steady state on one level."""

    level: Discretisation
    unknowns: int
    numbers: dict[str, float]
    spectrum: Spectrum | None = None
    krylov_iterations: float | None = None
    seconds: float | None = None
    derivatives: Derivatives | None = None

    def as_notes(self) -> dict[str, Any]:
        """As JSON can hold it."""
        return asdict(self) | {"spectrum": self.spectrum and self.spectrum.as_notes()}

    @staticmethod
    def from_notes(notes: dict[str, Any]) -> "Rung":
        """The inverse of `as_notes`."""
        found = notes["spectrum"] and Spectrum.from_notes(notes["spectrum"])
        return replace(Rung(**notes), level=level_of(notes), spectrum=found)


def relative(error: float, value: float) -> float:
    """An error over its value, unless that is near zero, as the velocity is in conduction."""
    return error / max(abs(value), SMALL)


def _errors(rungs: list[Rung]) -> dict[str, float]:
    """Of the last rung's numbers."""
    if len(rungs) < 2:
        return {}
    last, fineness = rungs[-1], [rung.level.fineness for rung in rungs]
    order = last.level.degree, last.level.is_rough
    return {
        name: error_estimate(fineness, [rung.numbers[name] for rung in rungs], *order)
        for name in last.numbers
    }


def _worst(rungs: list[Rung]) -> float:
    errors = _errors(rungs)
    return max(
        relative(errors.get(name, float("inf")), rungs[-1].numbers[name])
        for name in headline(rungs[-1].numbers)
    )


def _travels(numbers: dict[str, float], errors: dict[str, float]) -> bool:
    """Whether a pattern's speed is more than the mesh could have given one that stands still."""
    usual = 1 + numbers["rms_velocity"]
    doubt = 2 * errors.get("drift_speed", _PINNED * usual) + 1e-3 * _PINNED * usual
    return abs(numbers.get("drift_speed", 0)) > doubt


def _growth_rates(rungs: list[Rung]) -> list[float]:
    return [rung.spectrum.leading.real for rung in rungs if rung.spectrum]


def _is_unstable(rungs: list[Rung]) -> bool:
    """On two meshes, by more than the change between them."""
    rates = _growth_rates(rungs)
    return len(rates) > 1 and rates[-1] > abs(rates[-1] - rates[-2])


def _spectra(rungs: list[Rung]) -> Spectra:
    return {rung.level: rung.spectrum for rung in rungs if rung.spectrum}


class Refinement:
    """Newton's method on each finer level. It raises SolveError where it loses the state.

    So it does where the state proves unstable, unless it `may_be_unstable`.
    """

    def __init__(self, run: Run, saved: Checkpoint, may_be_unstable: bool = False) -> None:
        self._may_be_unstable = may_be_unstable
        notes = dict(saved.progress.notes)
        self._rungs = [Rung.from_notes(rung) for rung in notes.pop("rungs")]
        self._run, self._mesh_sequence, self._state = run, MeshSequence(run), saved.states[0]
        self._marched, self._saved = self._rungs[0], run.started
        self._sensing, self._of_rock = Sensing(run), float("inf")
        #: Where the march that found the state ended, and its level.
        self.progress, self.marched = replace(saved.progress, notes=notes), self._marched.level

    @staticmethod
    def after(run: Run, termination: Termination) -> "Refinement":
        """From a march that ended steady."""
        assert termination.numbers
        states, progress = termination.checkpoint.states, termination.checkpoint.progress
        rung = Rung(
            states[0].level, termination.unknowns, termination.numbers, termination.spectrum
        )
        notes = progress.notes | {"rungs": [rung.as_notes()], "doubt": termination.doubt}
        return Refinement(run, Checkpoint(states, replace(progress, notes=notes)))

    def outcome(self) -> Outcome:
        """Climb until the tolerance is met, or to the fixed level."""
        levels = list(self._mesh_sequence.above(self.marched))
        if has_climb := bool(levels):
            levels = levels[len(self._rungs) - 1 :] or levels[-1:]
            if self._sensing.is_wanted and len(self._rungs) == 1:
                self._rungs = [self._run.on(self.marched, self._sensed, self._state)]
        else:
            self._keep()
            levels, self._rungs = [self.marched], []
            for other in self._mesh_sequence.beside(self.marched):
                with contextlib.suppress(SolveError):
                    self._rungs = [self._run.on(other, self._comparison, self._state)]
                    break
        for level in levels:
            if has_climb:
                self._keep()
            task = functools.partial(self._climb, is_last=level == levels[-1])
            rung, self._state, extras = self._run.on(level, task, self._state)
            self._rungs.append(rung)
            if extras is not None:
                summary = self._summary(extras)
                found = {each.level: each.derivatives for each in self._rungs if each.derivatives}
                summary |= self._sensing.summary(found if rung.derivatives else {}, summary)
                self._run.keep(Checkpoint([self._state], self.progress))
                return Outcome(summary, self._state)
        raise AssertionError("the last level always ends the climb")

    def _keep(self) -> None:
        if self._run.team.comm.bcast(time.perf_counter() - self._saved > _WORTH_SAVING):
            notes = self.progress.notes | {"rungs": [rung.as_notes() for rung in self._rungs]}
            self._run.keep(Checkpoint([self._state], replace(self.progress, notes=notes)))
            self._saved = time.perf_counter()

    def _sensed(self, model: Model) -> Rung:
        """The marched rung, with its derivatives."""
        system = self._run.system(model, Task.NEWTON, preliminary=True)
        w = steady_state(system, model.layout.vector(self._state), 30)
        found = self._sensing.derivatives(system, w, self._marched.spectrum)
        return replace(self._marched, derivatives=found)

    def _comparison(self, model: Model) -> Rung:
        system = self._run.system(model, Task.NEWTON, preliminary=True)
        w = steady_state(system, model.layout.vector(self._state), 30)
        rung = Rung(model.level, model.layout.unknowns, Diagnostics(model)(w))
        is_same = not unlike(self._marched.numbers, rung.numbers, 2 * _JUMP)
        if is_same and self._run.is_direct(model.level):
            rung = replace(rung, spectrum=spectrum(self._run, system, False, w).without_modes())
        if is_same:
            rung = replace(rung, derivatives=self._sensing.derivatives(system, w, rung.spectrum))
        return rung

    def _climb(self, model: Model, is_last: bool) -> tuple[Rung, State, dict[str, float] | None]:
        started, run = time.perf_counter(), self._run
        needs_spectrum = model.level != self.marched and self._needs_spectrum(model)
        system, w = self._solved(model, is_reused=needs_spectrum or self._sensing.is_wanted)
        counts = system.krylov_iterations
        seconds = time.perf_counter() - started
        rung = Rung(model.level, model.layout.unknowns, Diagnostics(model)(w), seconds=seconds)
        rung = replace(rung, krylov_iterations=sum(counts) / len(counts) if counts else None)
        if model.level == self.marched:
            rung = replace(rung, spectrum=self._marched.spectrum)
        else:
            self._require_same_state(rung)
            if needs_spectrum:
                found = spectrum(run, system, self._follows_slowest(model.level), w)
                rung = replace(rung, spectrum=found.without_modes())
        rungs = [*self._rungs, rung]
        self._report(rungs)
        is_unstable = rung.spectrum and rung.spectrum.unstable and not self._may_be_unstable
        # A growth that the first mesh alone was thought to cause must fade fast.
        if is_unstable and (
            is_last or 2 * _growth_rates(rungs)[-1] > _growth_rates(self._rungs)[-1]
        ):
            raise SolveError(f"the steady state is unstable on {model.level}")
        enough = len(rungs) > 4 - model.geometry.dimension and not (
            self._mesh_sequence.fixed or is_unstable
        )
        enough = enough and (self._is_judged(rungs) or not self._is_small(model))
        is_done = is_last or (enough and _worst(rungs) <= run.case["mesh.tolerance"])
        is_done = is_done and (is_last or not self._rock_needs_more(model, w))
        slopes = self._sensing.derivatives(system, w, rung.spectrum, is_done)
        del system
        rung, state = replace(rung, derivatives=slopes), model.layout.state(w)
        if not is_done:
            return rung, state, None
        warn_of_overshoot(run, model.level, Bounds(model).overshoot(w))
        run.write_state(model, w)
        return rung, state, mid_depth_extremes(model, w) if model.structure.is_round else {}

    def _rock_needs_more(self, model: Model, w: Floats) -> bool:
        """Whether 2-D cells miss too much of a property, and finer ones have been missing less."""
        if model.geometry.dimension > 2 or not has_varying_rock(model.case):
            return False
        before, self._of_rock = self._of_rock, sum(property_errors(model, w).values())
        return bool(self._run.case["mesh.tolerance"] < self._of_rock < before / 2)

    def _solved(self, model: Model, is_reused: bool) -> tuple[System, Floats]:
        """Single precision serves Newton's method, but no eigenvalue or derivative after it."""
        run, guess = self._run, model.layout.vector(self._state)
        most = run.case["solver.max_iterations"]
        system = run.system(model, Task.NEWTON, may_round=not is_reused)
        if system.method == "frontal":
            with contextlib.suppress(SolveError):
                return system, steady_state(system, guess, most, persist=False)
            system = run.system(model, Task.NEWTON)
        return system, steady_state(system, guess, most)

    def _is_judged(self, rungs: list[Rung]) -> bool:
        return is_confirmed(_spectra(rungs)) or (self._may_be_unstable and _is_unstable(rungs))

    def _require_same_state(self, rung: Rung) -> None:
        old, new = self._rungs[-1].numbers, rung.numbers
        if jumps := [f"{n} from {old[n]:.5g} to {new[n]:.5g}" for n in unlike(old, new, _JUMP)]:
            raise SolveError(f"on {rung.level} the state jumps, with {jumps[0]}")

    def _follows_slowest(self, level: Discretisation) -> bool:
        """On a large mesh that will do, unless the others' least stable mode oscillates."""
        last = next(each.spectrum for each in reversed(self._rungs) if each.spectrum)
        return self._run.is_costly(level) and not last.leading.imag

    def _is_small(self, model: Model) -> bool:
        return bool(model.layout.unknowns <= _EIGENVALUE_LIMIT[model.geometry.dimension])

    def _needs_spectrum(self, model: Model) -> bool:
        rates = _growth_rates(self._rungs)
        change = abs(rates[-1] - rates[-2]) if len(rates) > 1 else None
        margin = abs(rates[-1]) if self._may_be_unstable else -rates[-1]
        if margin < (1 if change is None else 2 * change):
            return True  # a finer mesh could change its sign
        if change is None or not self._is_judged(self._rungs):
            return self._run.is_direct(model.level) or (
                change is None and self._follows_slowest(model.level)
            )
        return self._is_small(model) and change > 0.01 * margin

    def _report(self, rungs: list[Rung]) -> None:
        rung = rungs[-1]
        text = f"Newton on {rung.level}: Nu = {rung.numbers[telling_nusselt(rung.numbers)]:.8g}"
        if len(rungs) > 1:
            text += f", error {_worst(rungs):.0e}"
        if rung.spectrum:
            text += f", growth rate {rung.spectrum.leading.real:.5g}"
        self._run.say(text)

    def _summary(self, extras: dict[str, float]) -> Summary:
        last, rates, worst = self._rungs[-1], _growth_rates(self._rungs), _worst(self._rungs)
        tolerance = self._run.case["mesh.tolerance"]
        if worst > tolerance:
            size = "unknown" if len(self._rungs) < 2 else f"up to {worst:.1e}"
            finer = "Raise the resolution or" if last.level.resolution else "Refine it, or raise"
            self._run.warn(
                f"Under-resolved: on {last.level} the relative error is {size}, against "
                f"mesh.tolerance {tolerance:g}. {finer} the degree."
            )
        errors = _errors(self._rungs)
        if len(rates) > 1:
            other, level = [rung.level for rung in self._rungs if rung.spectrum][-2:]
            errors["growth_rate"] = error_factor(level, other) * abs(rates[-1] - rates[-2])
        eigenvalue = next(rung.spectrum.leading for rung in reversed(self._rungs) if rung.spectrum)
        return {
            "regime": str(Reason.TRAVELLING if _travels(last.numbers, errors) else Reason.STEADY),
            "lid": regime.lid(last.numbers["mobility"], last.numbers["mobility"]),
            "unknowns": last.unknowns,
            "resolution": last.level.resolution,
            "degree": last.level.degree,
            "diagnostics": last.numbers | extras,
            "errors": errors,
            "resolved": worst <= tolerance,
            "growth_rate": eigenvalue.real,
            "frequency": eigenvalue.imag,
            "confirmed": (self._may_be_unstable and _is_unstable(self._rungs))
            or confirmed(self._run, _spectra(self._rungs), self._state, last.numbers),
            "levels": [
                {
                    "resolution": rung.level.resolution,
                    "degree": rung.level.degree,
                    "unknowns": rung.unknowns,
                    "krylov_iterations": rung.krylov_iterations,
                    "seconds": rung.seconds,
                    "growth_rate": rung.spectrum and rung.spectrum.leading.real,
                    **{name: rung.numbers[name] for name in headline(rung.numbers)},
                }
                for rung in self._rungs
            ],
        }


def warn_of_overshoot(run: Run, level: Discretisation, excess: float, is_cut: bool = False) -> None:
    """Say so if temperature left its physical bounds, or would have but for the filter."""
    if excess > NOTICEABLE:
        name = f"resolution {level.resolution}" if level.resolution else "this mesh's resolution"
        did = (
            "was cut back to its physical bounds by up to"
            if is_cut
            else "left its physical bounds by"
        )
        run.warn(
            f"Temperature {did} {excess:.1%} at {name}, degree {level.degree}. "
            "The flow is under-resolved: raise the resolution."
        )
