"""Looking for the steady states of one case on a coarse mesh, from one guess after another."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from fem_convect.arrays import Floats
from fem_convect.case.schema import Initial
from fem_convect.diagnostics.budget import telling_nusselt
from fem_convect.diagnostics.numbers import Diagnostics
from fem_convect.errors import SolveError
from fem_convect.final_states.steady_state import Rung
from fem_convect.initial_conditions import guesses
from fem_convect.initial_conditions.initial_state import resting
from fem_convect.mesh.geometry import Discretisation
from fem_convect.model.model import Model
from fem_convect.model.sizing import Task
from fem_convect.model.state import State
from fem_convect.runs.mesh_sequence import MeshSequence
from fem_convect.runs.run import Outcome, Run
from fem_convect.runs.stages import Stage, noted
from fem_convect.simulation.mesh_choice import Fit, Flow
from fem_convect.simulation.stability_check import spectrum
from fem_convect.simulation.steady_state_detection import steady_state
from fem_convect.solvers.deflation import Deflation
from fem_convect.solvers.nullspace import temperature_span

#: From the state that the start reached, and its range of temperature, to a nearly steady one.
type Attempt = Callable[[Model, Deflation, Floats, float], Floats]

# The change of temperature in a step in time, for a pattern and for the same turned over. Long
# steps damp more of a flow's instabilities, and short ones follow it more truly.
_STRIDES = {1: 0.03, -1: 0.015}
# The rms of a push along a state's least stable mode, over the range of temperature.
_PUSH = 0.03
# The most states that are pushed.
_MOST_PUSHED = 5


@dataclass(frozen=True)
class Find:
    """A steady state, the same plus its least stable mode, and the name of its guess."""

    name: str
    state: State
    pushed: State
    rung: Rung
    mark: list[float]

    @property
    def growth(self) -> complex:
        """Its least stable eigenvalue."""
        assert self.rung.spectrum
        return self.rung.spectrum.leading


def _level(run: Run, reached: Outcome) -> Discretisation:
    """One on which a march would look for the regime of such a flow."""
    mesh_sequence = MeshSequence(run)
    if (first := mesh_sequence.marching()[0]).resolution and not run.case["mesh.coarsest"]:
        flow = Flow(reached.summary["diagnostics"]["rms_velocity"], 1.0)
        first = Fit(run, first.fineness, is_search=True).level(flow)
    return mesh_sequence.marching(first)[0]


class Search:
    """Each attempt is a stage, and deflates all that those before it have found."""

    def __init__(self, run: Run, reached: Outcome) -> None:
        self._run, self._reached, self.level = run, reached, _level(run, reached)
        self._finds: list[Find] = []
        #: How many guesses have been tried.
        self.tries = 0

    def finds(self) -> Iterator[Find]:
        """Each state but the one that the start reached, for as long as there are guesses."""
        if "growth_rate" in self._reached.summary:
            self._deflating("the state reached", lambda model, deflation, w, span: w)
        for name, attempt in self._attempts():
            self.tries += 1
            if found := self._deflating(name, attempt):
                yield found

    def _attempts(self) -> Iterator[tuple[str, Attempt]]:
        planforms = self._run.on(self.level, guesses.planforms)
        yield "rest", lambda model, deflation, w, span: deflation.repelled(_at_rest(model, w))
        for sign, planform in itertools.product(_STRIDES, planforms):
            modes = " + ".join(str(list(mode)) for mode in planform.modes)
            name = f"pattern {modes}" + ", turned over" * (sign < 0)
            yield name, functools.partial(_from_pattern, planform, sign)
        for number, found in enumerate(itertools.islice(self._finds, _MOST_PUSHED), start=1):
            for sign in (1, -1):
                yield f"push {sign * number:+}", functools.partial(_from_push, found, sign)

    def finer(self, found: Find) -> Find | None:
        """What a state relaxes to on the next mesh, where Newton's method alone has lost it."""
        if not (level := next(MeshSequence(self._run).above(found.rung.level), None)):
            return None

        def attempt(model: Model, deflation: Deflation, w: Floats, span: float) -> Floats:
            return deflation.relaxed(model.layout.vector(found.state), _STRIDES[-1])

        return self._tried(f"{found.name}, on {level}", attempt, level, [])

    def _deflating(self, name: str, attempt: Attempt) -> Find | None:
        found = self._tried(name, attempt, self.level, [each.mark for each in self._finds])
        self._finds += [found] if found else []
        return found

    def _tried(
        self, name: str, attempt: Attempt, level: Discretisation, known: list[list[float]]
    ) -> Find | None:
        run, start = self._run, self._reached.state
        stage = Stage.of(run, "guess", name, run.case)

        def task(model: Model) -> None:
            system = run.system(model, Task.EIGENVALUES, preliminary=True)
            span = temperature_span(system, reached := model.layout.vector(start))
            deflation = Deflation(system, span, known)
            saved = noted([model.layout.state(reached)])
            with contextlib.suppress(SolveError):
                w = steady_state(system, attempt(model, deflation, reached, span), 30)
                if not deflation.is_known(w):
                    numbers, found = Diagnostics(model)(w), spectrum(run, system, False, w)
                    rung = Rung(model.level, model.layout.unknowns, numbers, found.without_modes())
                    states = [model.layout.state(each) for each in (w, w + found.modes[0])]
                    saved = noted(states, rung=rung.as_notes(), mark=deflation.mark(w))
            stage.save(model.comm, saved)

        if not (kept := stage.kept()):
            run.on(level, task, start, *(each.state for each in self._finds))
            kept = stage.kept()
        assert kept
        if "rung" not in (notes := kept.progress.notes):
            run.say(f"  From {name}: nothing new")
            return None
        rung = Rung.from_notes(notes["rung"])
        found = Find(name, kept.states[0], kept.states[1], rung, notes["mark"])
        nusselt = rung.numbers[telling_nusselt(rung.numbers)]
        run.say(f"  From {name}: Nu = {nusselt:.5g}, growth rate {found.growth.real:.4g}")
        return found


def _at_rest(model: Model, w: Floats) -> Floats:
    return guesses.with_totals(model, resting(model), w)


def _from_pattern(
    planform: Initial, sign: int, model: Model, deflation: Deflation, w: Floats, span: float
) -> Floats:
    guess = guesses.patterned(model, w, planform, sign * span)
    return deflation.relaxed(guesses.with_totals(model, guess, w), _STRIDES[sign])


def _from_push(
    found: Find, sign: int, model: Model, deflation: Deflation, w: Floats, span: float
) -> Floats:
    """An unstable state falls toward another. A stable one may have a twin beyond a fold."""
    state, pushed = map(model.layout.vector, (found.state, found.pushed))
    size = model.norm(pushed - state, model.weights(state, 0.0))
    guess = state + sign * _PUSH * span * (pushed - state) / size
    if found.growth.real > 0:
        return deflation.relaxed(guess, _STRIDES[-1])
    return deflation.repelled(guess)
