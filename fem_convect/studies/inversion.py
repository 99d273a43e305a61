"""The inversion: the settings or the initial temperature with which a model best fits some data."""

import functools
import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.errors import CaseError, SolveError
from fem_convect.inversion import findings
from fem_convect.inversion.forward_models import SteadyModel
from fem_convect.inversion.history import History, saved_values
from fem_convect.inversion.misfit import Evaluation, Misfit
from fem_convect.inversion.optimisers import Optimiser
from fem_convect.inversion.preparation import Preparation, prepared
from fem_convect.mesh.geometry import Discretisation
from fem_convect.mesh.layered import Layered
from fem_convect.model.model import Model
from fem_convect.model.state import State
from fem_convect.output.checkpoint import Checkpoint
from fem_convect.runs.mesh_sequence import MeshSequence
from fem_convect.runs.run import Run, Summary
from fem_convect.runs.stages import stored
from fem_convect.simulation.stability_check import spectrum

# How often the time steps and the mesh's thin cells are chosen, at the first guess and then at each
# minimum.
_ROUNDS = 3
# A mesh's error is worth a warning if it is above the stated error, and this part of the value.
_NOTABLE = 0.01
# A jump lies on a face of the cells if it is this near, in depths.
_ON_FACE = 1e-6


class _Fit(NamedTuple):
    """The summary's entry, the optimiser's settings, the final state, and the degrees fitted."""

    entry: Summary
    x: Floats
    state: State
    band: tuple[int, int] | None


class _Unsuited(NamedTuple):
    """A minimum for whose settings the thin cells of the mesh belong elsewhere."""

    saved: Checkpoint
    level: Discretisation


def study(run: Run) -> Summary:
    """Minimise the misfit on one mesh, and then see how far a second mesh would move the answer."""
    given, saved = prepared(run), stored(run, run.folder) if run.folder else None
    if saved:
        given = replace(given, level=saved.states[0].level)
    for turn in itertools.count(1):
        if saved:
            x = given.unknowns.vector(saved_values(run, saved))
            if run.case["study.each"] == "steady":
                given = replace(given, state=saved.states[0], settled_at=x)
        run.say(f"Fitting on {given.level}" + ", with its thin cells moved to suit" * (turn > 1))
        task = functools.partial(_fitted, run, given, saved, turn)
        fit = given.run.on(given.level, task, given.state, saved.states[0] if saved else None)
        if isinstance(fit, _Fit):
            break
        saved, given = fit.saved, replace(given, level=fit.level)
    assert isinstance(fit, _Fit)
    if run.case["study.mesh_error"] and not given.unknowns.has_field:
        fit.entry["mesh_errors"] = _mesh_errors(run, given, fit)
    return {"inversion": fit.entry, "resolution": given.level.resolution}


def _fitted(
    run: Run, given: Preparation, saved: Checkpoint | None, turn: int, model: Model
) -> _Fit | _Unsuited:
    misfit = Misfit(given, model)
    history, most = History(run, misfit, saved), run.case["inversion.iterations"]
    optimiser = Optimiser(misfit, run.case["inversion.tolerance"], history.add, run.say)
    misfit.choose_steps(x := history.start())
    for choice in range(1, _ROUNDS + 1):
        best = misfit(x)
        if not saved or turn > 1 or choice > 1:
            history.add(best)
        best, has_converged = optimiser.minimised(best, max(0, most + 1 - len(history.rows)))
        if choice == _ROUNDS or not has_converged or not misfit.choose_steps(x := best.x):
            break
        run.say("Going on with the time steps that suit this fit")
    if has_converged and turn < _ROUNDS and (level := given.refitted(best.case)) != given.level:
        assert history.saved
        return _Unsuited(history.saved, level)
    if not has_converged:
        cause = "Raise inversion.iterations, and give --resume"
        if optimiser.failure:
            cause = f"The model fails nearby: {optimiser.failure}"
        run.warn(f"The misfit has not reached a minimum. {cause}.")
    for text in misfit.doubts:
        run.warn(text)
    _check_layers(run, given)
    _check_stability(run, given, misfit, best)
    known = None
    if not misfit.field:
        known = findings.errors_of(misfit, best, misfit.jacobian(best, is_central=True))
    entry: Summary = {"unknowns": [*run.case["inversion.unknowns"]]}
    entry |= findings.of_settings(run, misfit, best, known)
    entry |= findings.in_si(best, entry) | {"misfit": [row["misfit"] for row in history.rows]}
    entry |= {"converged": has_converged, "fit": findings.of_data(run, misfit, best)}
    findings.write_fields(given.run, misfit, best)
    x = best.x[: len(given.unknowns.each)]
    return _Fit(entry, x, model.layout.state(best.final.w), misfit.band)


def _check_layers(run: Run, given: Preparation) -> None:
    """Warn if a jump of the profile lies within cells, where they can feel it only roughly."""
    if isinstance(geometry := given.run.geometry, Layered):
        faces, layers = 1 - geometry.edges(given.level)[-1], given.unknowns.layers.values()
        jumps = [upper[1] for upper, lower in itertools.pairwise(layers) if upper[1] == lower[0]]
        if any(np.abs(faces - depth).min() > _ON_FACE for depth in jumps):
            run.warn(
                f"The mesh ({given.level}) has too few cells to put a face at each jump of the "
                f"profile, so its values are rough. Set mesh.resolution to {3 * len(jumps) + 1} or "
                "more."
            )


def _check_stability(run: Run, given: Preparation, misfit: Misfit, best: Evaluation) -> None:
    """Warn if the steady state that fits best is one that no run would settle into."""
    if isinstance(steady := misfit.forward, SteadyModel) and not run.is_costly(given.level):
        w = steady.solve(best.x).w
        if spectrum(given.run, steady.system, False, w).unstable:
            run.warn("The steady state that fits best is unstable, so a run would not stay in it.")


def _mesh_errors(run: Run, given: Preparation, fit: _Fit) -> dict[str, float]:
    """Return how far one Gauss–Newton step on a neighbouring mesh moves each setting."""

    def shifts(model: Model) -> Floats:
        misfit = Misfit(given, model, fit.band)
        misfit.choose_steps(fit.x)
        jacobian = misfit.jacobian(at := misfit(fit.x), is_central=False)
        return np.asarray(np.linalg.lstsq(jacobian, at.residuals, rcond=1e-4)[0])

    if run.case["study.each"] == "steady":
        given = replace(given, state=fit.state, settled_at=fit.x)
    cause = "there is no other mesh"
    others = MeshSequence(given.run).beside(given.level)
    if given.run.geometry.dimension == 2:  # where the finer, which tells more, costs little
        others.reverse()
    for other in others:
        level = replace(given.level, cells=other.cells, degree=other.degree)
        run.say(f"Checking the fit on {level}")
        try:
            moves = given.run.on(level, shifts, given.state)
        except (SolveError, CaseError) as error:
            cause = f"on {level}, {str(error).rstrip('.')}"
            continue
        parts = zip(given.unknowns.each, fit.x, moves.tolist(), strict=True)
        found = {unknown.name: abs(move) * unknown.slope(x) for unknown, x, move in parts}
        values, errors = fit.entry["values"], fit.entry["errors"]
        least = {key: max(errors[key] or 0, _NOTABLE * abs(values[key])) for key in found}
        if moved := [key for key in found if found[key] > least[key]]:
            run.warn(
                f"On {level} the fit would move {', '.join(moved)} by more than the data's errors "
                "do. Raise mesh.resolution."
            )
        return found
    run.warn(f"The error of the mesh is not known: {cause}.")
    return {}
