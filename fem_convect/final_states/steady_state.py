"""From a steady state on a coarse mesh to an accurate one, with its errors and its stability."""

import contextlib
import functools
import itertools
import time
from collections.abc import Sequence
from dataclasses import replace

from fem_convect.arrays import Floats
from fem_convect.convergence.refinement import Solutions, corroborate, refine
from fem_convect.diagnostics import regime
from fem_convect.diagnostics.between_nodes import beyond_nodes
from fem_convect.diagnostics.brief import in_brief
from fem_convect.diagnostics.profiles import mid_depth_extremes
from fem_convect.diagnostics.property_error import has_varying_rock
from fem_convect.diagnostics.state_diagnostics import Diagnostics, unlike
from fem_convect.errors import SolveError
from fem_convect.final_states.map_sequence import MapSequence
from fem_convect.final_states.mesh_summary import mesh_summary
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
    with_points,
    worst_error,
)
from fem_convect.final_states.stopping_rule import is_final, warn_if_short
from fem_convect.final_states.thin_layers import ThinLayers
from fem_convect.mesh.geometry import Discretisation
from fem_convect.model.model import Model
from fem_convect.model.sizing import Task
from fem_convect.model.state import State
from fem_convect.output.checkpoint import Checkpoint
from fem_convect.post.amounts import amount
from fem_convect.runs.mesh_sequence import MeshSequence
from fem_convect.runs.run import Outcome, Run, Summary
from fem_convect.simulation.remeshing import NOTICEABLE
from fem_convect.simulation.stability_check import confirmed, corroborated, is_confirmed, spectrum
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
        self._is_finished, self._maps = False, MapSequence(run)
        #: Where the time integration that found the state ended, and its mesh.
        self.progress, self.first_mesh = replace(saved.progress, notes=notes), self._known[0].level
        self._meshes = [self.first_mesh, *self._mesh_sequence.toward_tolerance(self.first_mesh)]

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
        run, meshes = self._run, self._meshes
        # A resumed run may have memory for fewer meshes.
        known = [each for each in self._known if each.level.fineness < meshes[-1].fineness]
        if len(known) == 1 and (self._sensing.is_wanted or has_varying_rock(run.case)):
            known = [run.on(self.first_mesh, self._completed, self._state)]
        if known and run.folder and run.geometry.round_boundaries:
            state = self._state
            run.on(state.level, lambda m: self._add_maps(m, m.layout.vector(state)), state)
        found = Solutions(tuple(each.level for each in known), tuple(known))
        finer = [each for each in meshes if not known or each.fineness > found.mesh.fineness]
        if run.geometry.dimension == 3 and self._mesh_sequence.is_auto and known:
            # A coarser mesh is the third, since a finer one would cost more than all the rest.
            coarser = self._mesh_sequence.witnesses(found.meshes)
            coarser = (each for each in coarser if each.fineness < self.first_mesh.fineness)
            found = corroborate(found, self._compared_on, itertools.islice(coarser, 1))

        def solve(level: Discretisation, so_far: SteadySolutions) -> SteadySolution:
            self._keep(so_far.solutions or self._known[:1])
            if so_far:
                level = so_far.last.layers.fitted(level, so_far.last.level)
            task = functools.partial(self._solve, so_far)
            solution, self._state, self._is_finished = run.on(level, task, self._state)
            return solution

        found = refine(found, solve, finer=finer, is_converged=lambda _: self._is_finished)
        found = Solutions(tuple(each.level for each in found.solutions), found.solutions)
        # With these a run that is resumed at a tighter tolerance goes on from the last mesh.
        saved = self._checkpoint(found.solutions[:-1] or self._known[:1])
        others = self._mesh_sequence.witnesses(found.meshes)
        if not run.case["study.mesh_error"]:  # one other mesh is still needed, for stability
            others = itertools.islice(others, int(len(found) < 2))
        found = corroborate(found, self._compared_on, others)
        summary = found.last.layers.added_to(run, found.mesh, self._summary(found))
        if found.last.derivatives:
            slopes = {each.level: each.derivatives for each in found.solutions if each.derivatives}
            summary |= self._sensing.summary(slopes, summary, found.last.layers.error)
        self._maps.write_errors(found.meshes)
        run.keep(saved)
        return Outcome(summary, self._state)

    def _checkpoint(self, solutions: Sequence[SteadySolution]) -> Checkpoint:
        own = [each for each in solutions if each.level.fineness >= self.first_mesh.fineness]
        notes = self.progress.notes | {"rungs": [each.as_notes() for each in own]}
        return Checkpoint([self._state], replace(self.progress, notes=notes))

    def _keep(self, solutions: Sequence[SteadySolution]) -> None:
        if self._run.team.comm.bcast(time.perf_counter() - self._saved_at > _WORTH_SAVING):
            self._run.keep(self._checkpoint(solutions))
            self._saved_at = time.perf_counter()

    def _add_maps(self, model: Model, w: Floats) -> None:
        if self._run.folder:
            self._maps.add(model, w)

    def _preliminary_newton(self, model: Model) -> tuple[System, Floats]:
        system = self._run.system(model, Task.NEWTON, preliminary=True)
        guess = model.layout.vector(self._state)
        return system, steady_state(system, guess, PRELIMINARY_ITERATIONS)

    def _completed(self, model: Model) -> SteadySolution:
        """The solution on the first mesh, with all that is found on the finer ones."""
        first, (system, w) = self._known[0], self._preliminary_newton(model)
        derivatives = self._sensing.derivatives(system, w, first.spectrum)
        first = replace(first, numbers=measured(model, w), derivatives=derivatives)
        return replace(first, layers=ThinLayers.of(model, w))

    def _compared_on(self, level: Discretisation, so_far: SteadySolutions) -> SteadySolution | None:
        """The solution on a mesh that serves only for the errors of the final one.

        Another state says nothing of this one, unless no other mesh has told of its error.
        """
        is_alone = len(so_far) == 1 and self._is_finished

        def task(model: Model) -> SteadySolution | None:
            system, w = self._preliminary_newton(model)
            found = SteadySolution(model.level, model.layout.unknowns, measured(model, w))
            if unlike(so_far.last.numbers, found.numbers, 2 * CRITERIA.jump):
                return found if is_alone else None
            self._add_maps(model, w)
            if self._is_finished and self._run.is_direct(model.level):
                modes = spectrum(self._run, system, False, w)
                found = replace(found, spectrum=modes.without_modes())
            return replace(found, derivatives=self._sensing.derivatives(system, w, found.spectrum))

        return self._run.on(level, task, self._state)

    def _solve(self, so_far: SteadySolutions, model: Model) -> tuple[SteadySolution, State, bool]:
        """Solve on one mesh. If that proves to be the final one, write the fields too.

        Convergence is judged here, so that the largest model need not be built a second time.
        """
        started, run, level = time.perf_counter(), self._run, model.level
        left = [each for each in self._meshes if each.fineness >= level.fineness]
        needs_spectrum = level != self.first_mesh and self._needs_spectrum(so_far, model)
        system, w = self._newton(model, is_reused=needs_spectrum or self._sensing.is_wanted)
        counts, seconds = system.krylov_iterations, time.perf_counter() - started
        iterations = sum(counts) / len(counts) if counts else None
        numbers, modes = measured(model, w), None
        if level == self.first_mesh:
            modes = self._known[0].spectrum
        else:
            _require_same_state(so_far.last.numbers, numbers, level)
        if needs_spectrum:
            modes = spectrum(run, system, self._slowest_will_do(so_far, level), w).without_modes()
        solution = SteadySolution(level, model.layout.unknowns, numbers, modes, iterations, seconds)
        found = so_far.then(level, solution := replace(solution, layers=ThinLayers.of(model, w)))
        run.say(_progress_line(run, found))
        if self._is_unexpectedly_unstable(found):
            rates = growth_rates(found)
            # A growth that the first mesh alone was thought to cause must fade fast.
            if len(left) == 1 or 2 * rates[-1] > rates[-2]:
                raise SolveError(f"the steady state is unstable on {level}")
        is_last = len(left) == 1 or self._is_converged(found, model, left)
        derivatives = self._sensing.derivatives(system, w, modes, is_last)
        del system
        solution, state = replace(solution, derivatives=derivatives), model.layout.state(w)
        self._add_maps(model, w)
        if is_last:
            solution = replace(solution, beyond_nodes=beyond_nodes(model, w))
            warn_of_overshoot(run, level, Bounds(model).overshoot(w))
            run.write_state(model, w)
        return solution, state, is_last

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

    def _is_converged(
        self, found: SteadySolutions, model: Model, left: Sequence[Discretisation]
    ) -> bool:
        """Whether `auto` may stop on this mesh: its numbers and its stability are both known."""
        missed = [each.layers.error for each in found.solutions]
        return (
            self._mesh_sequence.is_auto
            and found.is_sufficient
            and not self._is_unexpectedly_unstable(found)
            and (self._is_stability_known(found) or not _has_cheap_eigenvalues(model))
            and is_final(self._run, left, worst_error(found), missed)
        )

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
        run, last, spectra = self._run, found.last, spectra_of(found)
        is_resolved = warn_if_short(run, last.level, worst_error(found))
        eigenvalue = [*spectra.values()][-1].leading
        return {
            "regime": str(Reason.TRAVELLING if is_travelling(found) else Reason.STEADY),
            "lid": regime.lid_of({"diagnostics": last.numbers, "errors": errors_of(found)}),
            **mesh_summary(found, _of_level),
            "errors": with_points(found, run.case["diagnostics.probes"]),
            "resolved": is_resolved,
            "growth_rate": eigenvalue.real,
            "frequency": eigenvalue.imag,
            "confirmed": (self._may_be_unstable and is_surely_unstable(found))
            or confirmed(run, corroborated(run, spectra, self._state, last.numbers)),
        }


def _of_level(solution: SteadySolution) -> Summary:
    names = ("krylov_iterations", "seconds", "growth_rate")
    return {name: getattr(solution, name) for name in names}


def measured(model: Model, w: Floats, rate: Floats | None = None) -> dict[str, float]:
    """The diagnostics of a state that is refined, which in a round domain has extremes too."""
    numbers = Diagnostics(model)(w, rate)
    return numbers | mid_depth_extremes(model, w) if model.structure.is_round else numbers


def _has_cheap_eigenvalues(model: Model) -> bool:
    return bool(model.layout.unknowns <= CRITERIA.cheap_eigenvalues[model.geometry.dimension])


def _require_same_state(
    old: dict[str, float], new: dict[str, float], level: Discretisation
) -> None:
    for name in unlike(old, new, CRITERIA.jump):
        raise SolveError(
            f"on {level} the state jumps, with {name} from {old[name]:.5g} to {new[name]:.5g}"
        )


def _progress_line(run: Run, found: SteadySolutions) -> str:
    numbers = found.last.numbers
    text = f"Newton on {found.mesh}: {in_brief(numbers, 8)}"
    if len(found) > 1:
        text += f", relative error {worst_error(found):.0e}"
    if modes := found.last.spectrum:
        text += f", growth rate {amount(run.case, 'growth_rate', modes.leading.real)}"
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
