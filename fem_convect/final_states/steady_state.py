"""From a steady state on a coarse mesh to an accurate one, with its errors and its stability."""

import contextlib
import functools
import time
from collections.abc import Sequence
from dataclasses import replace

from fem_convect.arrays import Floats
from fem_convect.convergence.refinement import Solutions, refine
from fem_convect.diagnostics import regime
from fem_convect.diagnostics.budget import headline, telling_nusselt
from fem_convect.diagnostics.profiles import mid_depth_extremes
from fem_convect.diagnostics.property_error import has_varying_rock, property_errors
from fem_convect.diagnostics.state_diagnostics import Diagnostics, unlike
from fem_convect.errors import SolveError
from fem_convect.final_states.sensitivities import Sensing
from fem_convect.final_states.steady_solutions import (
    CRITERIA,
    SteadySolution,
    SteadySolutions,
    errors_of,
    growth_rates,
    is_surely_unstable,
    is_travelling,
    spectra_of,
    worst_error,
)
from fem_convect.mesh.geometry import Discretisation
from fem_convect.model.model import Model
from fem_convect.model.sizing import Task
from fem_convect.model.state import State
from fem_convect.output.checkpoint import Checkpoint
from fem_convect.runs.mesh_sequence import MeshSequence
from fem_convect.runs.run import Outcome, Run, Summary
from fem_convect.simulation.remeshing import NOTICEABLE
from fem_convect.simulation.stability_check import confirmed, is_confirmed, spectrum
from fem_convect.simulation.steady_state_detection import steady_state
from fem_convect.simulation.termination import Reason, Termination
from fem_convect.solvers.linear import System
from fem_convect.timestepping.temperature_bounds import Bounds

# Work of fewer seconds than this is not worth a checkpoint.
_WORTH_SAVING = 2.0
#: The most iterations of Newton's method in work that `solver.max_iterations` does not govern.
PRELIMINARY_ITERATIONS = 30


class Refinement:
    """Solves for one steady state by Newton's method on each finer mesh.

    It raises SolveError if it loses the state, or if the state proves unstable, unless it
    `may_be_unstable`. The note "rungs" of a checkpoint holds the solutions so far.
    """

    def __init__(self, run: Run, saved: Checkpoint, may_be_unstable: bool = False) -> None:
        self._run, self._may_be_unstable = run, may_be_unstable
        notes = dict(saved.progress.notes)
        self._known = [SteadySolution.from_notes(each) for each in notes.pop("rungs")]
        self._mesh_sequence, self._sensing = MeshSequence(run), Sensing(run)
        self._state, self._saved_at = saved.states[0], run.started
        self._property_error = float("inf")
        #: The diagnostics that only the final mesh gives. They are None until it is reached.
        self._final_numbers: dict[str, float] | None = None
        #: Where the time integration that found the state ended, and its mesh.
        self.progress, self.first_mesh = replace(saved.progress, notes=notes), self._known[0].level

    @staticmethod
    def after(run: Run, termination: Termination) -> "Refinement":
        """The refinement of the steady state on which a time integration ended."""
        assert termination.numbers
        states, progress = termination.checkpoint.states, termination.checkpoint.progress
        first = SteadySolution(
            states[0].level, termination.unknowns, termination.numbers, termination.spectrum
        )
        notes = progress.notes | {"rungs": [first.as_notes()], "doubt": termination.doubt}
        return Refinement(run, Checkpoint(states, replace(progress, notes=notes)))

    def outcome(self) -> Outcome:
        """Refine until `mesh.tolerance` is met, or up to the user's resolution."""
        if finer := list(self._mesh_sequence.above(self.first_mesh)):
            known = self._known[: len(finer)]  # a resumed run may have memory for fewer meshes
            if self._sensing.is_wanted and len(known) == 1:
                known = [self._run.on(self.first_mesh, self._with_derivatives, self._state)]
            found = Solutions(tuple(each.level for each in known), tuple(known))
            finer = finer[len(known) - 1 :]
        else:  # the first mesh is the final one, so another beside it gives the errors
            self._keep(self._known)
            beside = self._mesh_sequence.beside(self.first_mesh)
            found, finer = refine(Solutions(), self._compared_on, beside=beside), [self.first_mesh]

        def solve(level: Discretisation, so_far: SteadySolutions) -> SteadySolution:
            if level != self.first_mesh:
                self._keep(so_far.solutions)
            task = functools.partial(self._solve, so_far, level == finer[-1])
            solution, self._state, self._final_numbers = self._run.on(level, task, self._state)
            return solution

        found = refine(
            found, solve, finer=finer, is_converged=lambda _: self._final_numbers is not None
        )
        summary = self._summary(found)
        if found.last.derivatives:
            slopes = {each.level: each.derivatives for each in found.solutions if each.derivatives}
            summary |= self._sensing.summary(slopes, summary)
        self._run.keep(Checkpoint([self._state], self.progress))
        return Outcome(summary, self._state)

    def _keep(self, solutions: Sequence[SteadySolution]) -> None:
        if self._run.team.comm.bcast(time.perf_counter() - self._saved_at > _WORTH_SAVING):
            notes = self.progress.notes | {"rungs": [each.as_notes() for each in solutions]}
            self._run.keep(Checkpoint([self._state], replace(self.progress, notes=notes)))
            self._saved_at = time.perf_counter()

    def _preliminary_newton(self, model: Model) -> tuple[System, Floats]:
        system = self._run.system(model, Task.NEWTON, preliminary=True)
        guess = model.layout.vector(self._state)
        return system, steady_state(system, guess, PRELIMINARY_ITERATIONS)

    def _with_derivatives(self, model: Model) -> SteadySolution:
        """The solution on the first mesh, with its sensitivities added."""
        first, (system, w) = self._known[0], self._preliminary_newton(model)
        return replace(first, derivatives=self._sensing.derivatives(system, w, first.spectrum))

    def _compared_on(self, level: Discretisation, so_far: SteadySolutions) -> SteadySolution:
        """The solution on a mesh that serves only for the errors of the final one."""

        def task(model: Model) -> SteadySolution:
            system, w = self._preliminary_newton(model)
            found = SteadySolution(model.level, model.layout.unknowns, Diagnostics(model)(w))
            if unlike(self._known[0].numbers, found.numbers, 2 * CRITERIA.jump):
                return found  # another state's stability and sensitivities say nothing of this one
            if self._run.is_direct(model.level):
                modes = spectrum(self._run, system, False, w)
                found = replace(found, spectrum=modes.without_modes())
            return replace(found, derivatives=self._sensing.derivatives(system, w, found.spectrum))

        return self._run.on(level, task, self._state)

    def _solve(
        self, so_far: SteadySolutions, is_last: bool, model: Model
    ) -> tuple[SteadySolution, State, dict[str, float] | None]:
        """Solve on one mesh. If that proves to be the final one, write the fields too.

        Convergence is judged here, so that the largest model need not be built a second time.
        """
        started, run, level = time.perf_counter(), self._run, model.level
        needs_spectrum = level != self.first_mesh and self._needs_spectrum(so_far, model)
        system, w = self._newton(model, is_reused=needs_spectrum or self._sensing.is_wanted)
        counts, seconds = system.krylov_iterations, time.perf_counter() - started
        iterations = sum(counts) / len(counts) if counts else None
        numbers, modes = Diagnostics(model)(w), None
        if level == self.first_mesh:
            modes = self._known[0].spectrum
        else:
            _require_same_state(so_far.last.numbers, numbers, level)
        if needs_spectrum:
            modes = spectrum(run, system, self._slowest_will_do(so_far, level), w).without_modes()
        solution = SteadySolution(level, model.layout.unknowns, numbers, modes, iterations, seconds)
        found = so_far.then(level, solution)
        run.say(_progress_line(found))
        if self._is_unexpectedly_unstable(found):
            rates = growth_rates(found)
            # A growth that the first mesh alone was thought to cause must fade fast.
            if is_last or 2 * rates[-1] > rates[-2]:
                raise SolveError(f"the steady state is unstable on {level}")
        is_final = is_last or self._is_converged(found, model, w)
        derivatives = self._sensing.derivatives(system, w, modes, is_final)
        del system
        solution, state = replace(solution, derivatives=derivatives), model.layout.state(w)
        if not is_final:
            return solution, state, None
        warn_of_overshoot(run, level, Bounds(model).overshoot(w))
        run.write_state(model, w)
        return solution, state, mid_depth_extremes(model, w) if model.structure.is_round else {}

    def _newton(self, model: Model, is_reused: bool) -> tuple[System, Floats]:
        """Solve in single precision, unless eigenvalues or derivatives will reuse the factors."""
        run, guess = self._run, model.layout.vector(self._state)
        most = run.case["solver.max_iterations"]
        system = run.system(model, Task.NEWTON, may_round=not is_reused)
        if system.method == "frontal":
            with contextlib.suppress(SolveError):
                return system, steady_state(system, guess, most, persist=False)
            system = run.system(model, Task.NEWTON)
        return system, steady_state(system, guess, most)

    def _is_converged(self, found: SteadySolutions, model: Model, w: Floats) -> bool:
        """Whether `auto` may stop on this mesh: its numbers and its stability are both known."""
        return (
            not self._mesh_sequence.fixed
            and len(found) >= CRITERIA.least_meshes[model.geometry.dimension]
            and not self._is_unexpectedly_unstable(found)
            and (self._is_stability_known(found) or not _has_cheap_eigenvalues(model))
            and worst_error(found) <= self._run.case["mesh.tolerance"]
            and not self._properties_need_more(model, w)
        )

    def _properties_need_more(self, model: Model, w: Floats) -> bool:
        """Whether 2-D cells miss too much of a material property, and finer ones miss less."""
        if model.geometry.dimension > 2 or not has_varying_rock(model.case):
            return False
        before, self._property_error = self._property_error, sum(property_errors(model, w).values())
        return bool(self._run.case["mesh.tolerance"] < self._property_error < before / 2)

    def _is_unexpectedly_unstable(self, found: SteadySolutions) -> bool:
        modes = found.last.spectrum
        return bool(modes and modes.unstable and not self._may_be_unstable)

    def _is_stability_known(self, found: SteadySolutions) -> bool:
        is_unstable = self._may_be_unstable and is_surely_unstable(found)
        return is_unstable or is_confirmed(spectra_of(found))

    def _slowest_will_do(self, so_far: SteadySolutions, level: Discretisation) -> bool:
        """Whether a mesh is large, and the least stable mode of coarser ones does not oscillate."""
        *_, latest = spectra_of(so_far).values()
        return self._run.is_costly(level) and not latest.leading.imag

    def _needs_spectrum(self, so_far: SteadySolutions, model: Model) -> bool:
        """Whether eigenvalues on this mesh could change the verdict, or are cheap and needed."""
        rates, level = growth_rates(so_far), model.level
        margin = abs(rates[-1]) if self._may_be_unstable else -rates[-1]
        if len(rates) == 1:
            is_feasible = self._run.is_direct(level) or self._slowest_will_do(so_far, level)
            return margin < CRITERIA.unsure_growth or is_feasible
        if margin < 2 * (change := abs(rates[-1] - rates[-2])):
            return True  # a finer mesh could change its sign
        if not self._is_stability_known(so_far):
            return self._run.is_direct(level)
        return _has_cheap_eigenvalues(model) and change > CRITERIA.growth_tolerance * margin

    def _summary(self, found: SteadySolutions) -> Summary:
        run, last, worst = self._run, found.last, worst_error(found)
        tolerance, spectra = run.case["mesh.tolerance"], spectra_of(found)
        if worst > tolerance:
            size = "unknown" if len(found) < 2 else f"up to {worst:.1e}"
            finer = "Raise the resolution or" if last.level.resolution else "Refine it, or raise"
            run.warn(
                f"Under-resolved: on {last.level} the relative error is {size}, against "
                f"mesh.tolerance {tolerance:g}. {finer} the degree."
            )
        eigenvalue = [*spectra.values()][-1].leading
        return {
            "regime": str(Reason.TRAVELLING if is_travelling(found) else Reason.STEADY),
            "lid": regime.lid(last.numbers["mobility"], last.numbers["mobility"]),
            "unknowns": last.unknowns,
            "resolution": last.level.resolution,
            "degree": last.level.degree,
            "diagnostics": last.numbers | (self._final_numbers or {}),
            "errors": errors_of(found),
            "resolved": worst <= tolerance,
            "growth_rate": eigenvalue.real,
            "frequency": eigenvalue.imag,
            "confirmed": (self._may_be_unstable and is_surely_unstable(found))
            or confirmed(run, spectra, self._state, last.numbers),
            "levels": [
                {
                    "resolution": each.level.resolution,
                    "degree": each.level.degree,
                    "unknowns": each.unknowns,
                    "krylov_iterations": each.krylov_iterations,
                    "seconds": each.seconds,
                    "growth_rate": each.growth_rate,
                    **{name: each.numbers[name] for name in headline(each.numbers)},
                }
                for each in found.solutions
            ],
        }


def _has_cheap_eigenvalues(model: Model) -> bool:
    return bool(model.layout.unknowns <= CRITERIA.cheap_eigenvalues[model.geometry.dimension])


def _require_same_state(
    old: dict[str, float], new: dict[str, float], level: Discretisation
) -> None:
    for name in unlike(old, new, CRITERIA.jump):
        raise SolveError(
            f"on {level} the state jumps, with {name} from {old[name]:.5g} to {new[name]:.5g}"
        )


def _progress_line(found: SteadySolutions) -> str:
    numbers = found.last.numbers
    text = f"Newton on {found.mesh}: Nu = {numbers[telling_nusselt(numbers)]:.8g}"
    if len(found) > 1:
        text += f", error {worst_error(found):.0e}"
    if found.last.spectrum:
        text += f", growth rate {found.last.growth_rate:.5g}"
    return text


def warn_of_overshoot(run: Run, level: Discretisation, excess: float, is_cut: bool = False) -> None:
    """Warn if temperature left its physical bounds, or would have but for the filter."""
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
