"""The summary of a state that changes in time, with its errors.

The discretisation error comes from the same run on a second mesh: see
`convergence/time_dependent_errors.py`. That of a Nusselt number is no less than the heat that
leaks, and `thin_layers.py` adds what the cells miss of a property. That is all for a cycle. An
irregular state's means also have an error of sampling: see `diagnostics/sampling.py`.
"""

from dataclasses import dataclass, replace

from fem_convect.convergence.time_dependent_errors import Record, mesh_errors
from fem_convect.diagnostics import regime
from fem_convect.diagnostics.budget import scales
from fem_convect.diagnostics.closure import unclosed
from fem_convect.errors import CaseError, SolveError
from fem_convect.final_states.steady_state import warn_of_overshoot
from fem_convect.material.properties import weights_of
from fem_convect.runs.mesh_sequence import RATIO, MeshSequence
from fem_convect.runs.run import Run, Summary
from fem_convect.runs.stages import Stage
from fem_convect.simulation.cycle_multipliers import is_near
from fem_convect.simulation.integration import CAREFUL_SEARCH
from fem_convect.simulation.integrator import Integrator, at_time_0, on_new_mesh
from fem_convect.simulation.mesh_choice import first_level
from fem_convect.simulation.series_summary import measured, recorded
from fem_convect.simulation.termination import Reason, Termination


@dataclass(frozen=True)
class SecondMesh:
    """The thresholds by which a second mesh is chosen, and the error that it gives is judged."""

    #: The search for the regime will serve as the second mesh if it was this much coarser.
    least_ratio: float = 1.15
    #: A run to an end time is made again with this many times fewer cells across, for a fourth of
    #: its cost or less.
    coarsening: float = 2.0
    #: Up to so many unknowns, a mesh from a file is compared with a higher degree, having no lower.
    worth_a_finer: int = 20_000
    #: A state whose means or period are less sure than this is called under-resolved.
    resolved: float = 0.02
    #: A speed below this, over the compositions' Rayleigh numbers, is the solves' error at rest.
    at_rest: float = 1e-9


CRITERIA = SecondMesh()


def unsteady_summary(integrator: Integrator, termination: Termination) -> Summary:
    """The summary of a time integration. For its errors, this may run it again on a second mesh."""
    run, level, progress = integrator.run, termination.level, termination.checkpoint.progress
    numbers, notes = run.team.first(lambda: measured(run, termination)), termination.notes
    summary: Summary = {
        "regime": str(termination.reason),
        "lid": regime.lid(numbers["minimum"]["mobility"], numbers["maximum"]["mobility"]),
        "unknowns": termination.unknowns,
        "resolution": level.resolution,
        "degree": level.degree,
        "stabilised": level.stabilised,
        "steps": progress.rows,
        "split_steps": notes.steps.split_steps,
        **numbers,
    }
    if ages := (notes.origin or {}).get("ages"):
        summary["ages"] = ages
    if termination.spectrum:
        leading = termination.spectrum.leading
        summary |= {"growth_rate": leading.real, "frequency": leading.imag}
    if termination.reason is Reason.TRAVELLING and termination.numbers:
        summary["diagnostics"]["drift_speed"] = termination.numbers["drift_speed"]
    if termination.reason is Reason.PERIODIC:
        summary["confirmed"] = not termination.doubt
        solved = notes.cycles.solved
        if solved.get("level") == str(level) and is_near(solved["period"], numbers["period"]):
            summary["multipliers"] = solved["multipliers"]
    if notes.regime.creeping:
        summary["creeping"] = True
    if termination.doubt:
        run.warn(termination.doubt)
    warn_of_overshoot(run, level, progress.overshoot, is_cut=notes.steps.cut)
    if heat := numbers.get("heat_budget"):
        for text in unclosed(run.case, heat, numbers["diagnostics"]):
            run.warn(text)
    return summary | _errors(integrator, termination, numbers)


def _errors(integrator: Integrator, termination: Termination, numbers: Summary) -> Summary:
    """The summary's `errors`, and its `mesh_errors` where sampling adds to those."""
    of_mesh = _discretisation_errors(integrator, termination, numbers)
    of_sampling = numbers.get("sampling_errors", {})
    # The heat that leaks is the least that the mesh gets wrong.
    if (of_sampling or termination.reason is Reason.PERIODIC) and termination.budget:
        means = numbers["diagnostics"]
        leak = abs(termination.budget.leak(means, 0.0))
        for name, size in scales(means).items():
            if name.startswith("nusselt") and name in of_mesh and means[name]:
                of_mesh[name] = max(of_mesh[name], leak * size)
    names = dict.fromkeys([*of_sampling, *of_mesh])
    errors = {name: of_sampling.get(name, 0) + of_mesh.get(name, 0) for name in names}
    return {"errors": errors} | ({"mesh_errors": of_mesh} if of_sampling else {})


def _discretisation_errors(
    integrator: Integrator, termination: Termination, numbers: Summary
) -> dict[str, float]:
    """Compare with the search on a coarser mesh, if that found the same, or with a second run."""
    run, level, notes = integrator.run, termination.level, termination.notes
    has_end, coarse = bool(run.case["study.end_time"]), notes.mesh.coarser or {}
    if not has_end and not termination.regime:
        return {}
    is_like = coarse and coarse["regime"] == termination.reason and not notes.cycles.cycles_left
    if not (is_like and CRITERIA.least_ratio * coarse["fineness"] < level.fineness):
        if isinstance(run, Stage) or not run.case["study.mesh_error"]:
            return {}
        try:
            coarse = _on_coarser_mesh(integrator, termination, numbers)
        except (SolveError, CaseError) as error:
            run.warn(f"The mesh's error is not known: {str(error).rstrip('.')}.")
            return {}
    fine = run.team.first(lambda: recorded(run, termination, numbers))
    errors = mesh_errors(coarse, fine, level)
    _warn_if_unresolved(run, termination, numbers, errors)
    return errors


def _warn_if_unresolved(
    run: Run, termination: Termination, numbers: Summary, errors: dict[str, float]
) -> None:
    sizes = scales(numbers["diagnostics"]) | {"period": numbers.get("period", 1)}
    if run.case["physics.rayleigh"] == 0 and numbers["diagnostics"]["rms_velocity"] > 0:
        # Diffusion then sets no scale of speed.
        speed = numbers.get("peak_rms_velocity", numbers["diagnostics"]["rms_velocity"])
        sizes["rms_velocity"] = max(speed, CRITERIA.at_rest * sum(map(abs, weights_of(run.case))))
    worst = max(errors[name] / sizes[name] for name in sizes if name in errors)
    if worst > max(CRITERIA.resolved, 2 * run.case["study.mean_tolerance"]):
        what = "cycle's error" if termination.reason is Reason.PERIODIC else "error of the means"
        text = f"Under-resolved: on {termination.level} the {what} is up to {worst:.0%}."
        if termination.reason is Reason.EVOLVING and run.case["study.average_from"] is None:
            text = (
                f"The final numbers are uncertain by up to {worst:.0%}, as the flow is chaotic or "
                "under-resolved. study.average_from gives means instead."
            )
        run.warn(text)


def _on_coarser_mesh(integrator: Integrator, termination: Termination, numbers: Summary) -> Record:
    """Run again: from time 0 to the end time or, with none, from the final state to a verdict."""
    run, end = integrator.run, integrator.run.case["study.end_time"]
    stage = replace(
        Stage.of(run, "coarser", str(end)), coarsening=CRITERIA.coarsening if end else RATIO
    )
    stage = replace(stage, label=f"{run.label}second mesh: ")
    level = MeshSequence(stage).coarsened(termination.level)
    is_finer = level.fineness > termination.level.fineness
    is_coarser = termination.level.refines(level) or level.degree < termination.level.degree
    if not (termination.unknowns <= CRITERIA.worth_a_finer if is_finer else is_coarser):
        raise CaseError(f"there is no coarser mesh than {termination.level}")
    run.say(f"Integrating again on {level}, for the error of the mesh")
    if kept := stage.kept():
        coarser = integrator.of(stage).go_on(kept.states[0].level, kept)
    elif end:
        origin = termination.notes.origin or {}
        start = at_time_0(least=MeshSequence(run).usual, origin=origin)
        coarser = integrator.of(stage).go_on(first_level(stage), start)
    else:
        saved = on_new_mesh(
            termination.checkpoint,
            CAREFUL_SEARCH,
            left=[],
            chaos=termination.reason is Reason.IRREGULAR,
        )
        saved = replace(saved, progress=replace(saved.progress, rows=0, first_row=0, snapshots=0))
        coarser = integrator.of(stage).go_on(level, saved)
    if end:
        # Both are measured over the same span, whatever the coarser one's own verdict.
        window = regime.Regime(termination.reason, *numbers["window"])
        is_cycle = termination.reason is Reason.PERIODIC and coarser.reason is termination.reason
        coarser = (
            coarser if is_cycle else replace(coarser, regime=window, reason=termination.reason)
        )
    elif coarser.reason is not termination.reason:
        raise SolveError(f"on {coarser.level} the flow is {coarser.reason}")
    return run.team.first(lambda: recorded(stage, coarser))
