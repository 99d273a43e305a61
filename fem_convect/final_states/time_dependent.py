"""The summary of a state that changes in time, with its errors.

The error of the mesh and the time steps comes from the same run on other meshes: see
`companion_runs.py`. That of a Nusselt number is no less than the heat that leaks, and
`thin_layers.py` adds what the cells miss of a property. To it are added the drift and scatter of a
cycle, or the error of sampling of an irregular flow, or the scatter of runs that have parted.
"""

import math
from dataclasses import dataclass, replace

from fem_convect.case import brittle, settings_of
from fem_convect.case.references import compared
from fem_convect.convergence import predictability
from fem_convect.convergence.point_errors import with_gaps_between_nodes
from fem_convect.convergence.time_dependent_errors import (
    TOO_MUCH,
    Record,
    distances,
    history_errors,
    mesh_errors,
)
from fem_convect.diagnostics import regime
from fem_convect.diagnostics.budget import scales
from fem_convect.diagnostics.closure import unclosed
from fem_convect.final_states.companion_runs import (
    Evidence,
    Unchecked,
    evidence,
    is_affordable,
    measured_like,
)
from fem_convect.final_states.steady_state import warn_of_overshoot
from fem_convect.material.properties import weights_of
from fem_convect.post.amounts import amount
from fem_convect.runs.mesh_sequence import MeshSequence
from fem_convect.runs.run import Run, Summary
from fem_convect.runs.stages import Stage
from fem_convect.simulation.cycle_multipliers import is_near
from fem_convect.simulation.integrator import Integrator
from fem_convect.simulation.mesh_choice import SCALE, finer_than
from fem_convect.simulation.series_summary import measured, recorded, rows_of
from fem_convect.simulation.termination import Reason, Termination

# A speed below this, over the Rayleigh numbers, is the solves' error at rest.
_AT_REST = 1e-9
# Runs whose u_rms differs by this part of itself are too far from the truth to be trusted at second
# order, as when the mesh alone stirs a stable layer.
_FAR = 0.3
# The factor by which a run's error must grow, from when a coarser one parted from it, to be as
# large as the swings. It is that of fourth order, and runs part at half a swing.
_GAIN = 2 * SCALE**4
# An evolving run whose end is not determined gives means over so many swings, but over no less than
# the first of these parts of the run, and no more than the second.
_SWINGS, _WINDOW = 8, (0.1, 0.5)


@dataclass(frozen=True)
class Assessment:
    """What a time integration found, with its `errors`, and what a finer run could gain."""

    termination: Termination
    numbers: Summary
    evidence: Evidence | None = None
    #: The greatest error that a finer mesh would lower, over the size of its number.
    worst: float = 0.0
    #: Whether the final values are asked for and not determined, but would be by a finer run.
    is_within_reach: bool = False


def _at_rest(run: Run) -> float:
    """Return the speed below which a flow cannot be told from rest."""
    return _AT_REST * sum(map(abs, (run.case["physics.rayleigh"], *weights_of(run.case))))


def tolerance_of(run: Run) -> float:
    """Return the relative error in Nu, u_rms, ⟨T⟩ and a period above which a run is refined."""
    return float(TOO_MUCH * run.case["study.mean_tolerance"])


def assessed(
    integrator: Integrator, termination: Termination, before: Evidence | None = None
) -> Assessment:
    """Measure a time integration. For its errors, this may run it again on other meshes.

    `before` is the evidence on the coarser run that it has replaced.
    """
    run = integrator.run
    numbers = run.team.first(lambda: measured(run, termination))
    try:
        found = evidence(integrator, termination, numbers, before)
    except Unchecked as reason:
        if reason.is_unexpected:
            run.warn(f"The mesh's error is not known: {reason}.")
        own = numbers.get("sampling_errors", {})
        return Assessment(termination, numbers | {"errors": own, "unchecked": str(reason)})
    if not run.case["study.end_time"]:
        return _with_errors(run, numbers, found, [each.record for each in found.runs])
    coarse, fine = (each.record["history"] for each in found.runs[-2:])
    noise, end = brittle.accepted_error(settings_of(run.case)), numbers["time"]
    parting = predictability.predictability(coarse, fine, _GAIN, _at_rest(run), noise)
    of_rows = history_errors(found.meshes, coarse, fine)
    numbers["history"] = {"accurate_from": 0.0, "errors": of_rows}
    numbers["predictability"] = {
        "parting_rate": parting.rate,
        "horizon": parting.horizon if math.isfinite(parting.horizon) else None,
        "determined": parting.horizon >= end,
    }
    if parting.horizon >= end:
        gap = distances(*(each.record for each in found.runs[-2:]))["rms_velocity"]
        if gap > _FAR * numbers["diagnostics"]["rms_velocity"] + _at_rest(run):
            found = replace(found, is_rough=True)
        return _with_errors(run, numbers, found, [each.record for each in found.runs])
    is_within_reach = False
    if numbers["window"][0] == end:
        is_within_reach = 0 < parting.rate * (end - parting.horizon) < math.log(_GAIN)
        numbers, found = _over_last_swings(run, numbers, found)
    # Runs that have parted are compared as two samples of one flow, or as two turns of one cycle.
    records = [{k: v for k, v in each.record.items() if k != "history"} for each in found.runs[-2:]]
    if "period" not in numbers:
        scatter = predictability.scatter_of_means(coarse, fine, *numbers["window"])
        own = numbers.get("sampling_errors", {})
        numbers["sampling_errors"] = {n: max(size, own.get(n, 0)) for n, size in scatter.items()}
        records = [records[0] | {"errors": {}}, records[1] | {"errors": scatter}]
    return replace(_with_errors(run, numbers, found, records), is_within_reach=is_within_reach)


def _with_errors(run: Run, numbers: Summary, found: Evidence, records: list[Record]) -> Assessment:
    """Add up the errors, taking that of the mesh from these records of the last runs."""
    termination = found.runs[-1].termination
    of_mesh = mesh_errors(found.meshes[-len(records) :], records)
    gaps = termination.beyond_nodes
    of_mesh = with_gaps_between_nodes(of_mesh, compared(numbers), gaps, numbers["final"])
    _cover_leak(termination, numbers, of_mesh)
    if run.case["physics.approximation"] == "boussinesq":
        _cover_imbalance(numbers, of_mesh)
    sampled = numbers.get("sampling_errors", {})
    parts = of_mesh, sampled, numbers.get("cycle_errors", {})
    errors = {name: sum(part.get(name, 0) for part in parts) for name in (*sampled, *of_mesh)}
    numbers = numbers | {"errors": errors} | ({"mesh_errors": of_mesh} if sampled else {})
    return Assessment(termination, numbers, found, _worst(run, numbers, of_mesh, records))


def _over_last_swings(run: Run, numbers: Summary, found: Evidence) -> tuple[Summary, Evidence]:
    """Put means over the last swings in the place of an evolving run's final values."""
    termination, end = found.runs[-1].termination, numbers["time"]
    series = found.runs[-1].record["history"]
    when = regime.peaks(series["time"], series["rms_velocity"])[0][-_SWINGS - 1 :]
    start = end - min(max(end - float(when.min(initial=end)), _WINDOW[0] * end), _WINDOW[1] * end)
    ended = replace(termination, regime=regime.Regime(termination.reason, start, end))
    numbers = numbers | measured(run, ended, series)
    own = found.runs[-1]._replace(record=recorded(run, ended, numbers, series), termination=ended)
    others = [measured_like(run, own, each) for each in found.runs[:-1]]
    return numbers, replace(found, runs=[*others, own])


def _cover_imbalance(numbers: Summary, of_mesh: dict[str, float]) -> None:
    """Make the errors of the imbalance of energy its greatest value, in place.

    Its true value is 0, so no second run is needed to bound them.
    """
    parts = ("diagnostics", "minimum", "maximum", "final")
    greatest = max(numbers.get(part, {}).get("energy_imbalance", 0.0) for part in parts)
    of_mesh |= {name: greatest for name in of_mesh if name.endswith("energy_imbalance")}


def _cover_leak(termination: Termination, numbers: Summary, of_mesh: dict[str, float]) -> None:
    """Raise the errors of a lasting state's Nusselt numbers to the heat that leaks, in place."""
    if termination.reason in (Reason.PERIODIC, Reason.IRREGULAR) and termination.budget:
        means = numbers["diagnostics"]
        leak = abs(termination.budget.leak(means, 0.0))
        for name, size in scales(means).items():
            if name.startswith("nusselt") and name in of_mesh and means[name]:
                of_mesh[name] = max(of_mesh[name], leak * size)


def _worst(run: Run, numbers: Summary, errors: dict[str, float], records: list[Record]) -> float:
    """Return the greatest relative error of a headline number that is not the noise of sampling."""
    sizes = scales(numbers["diagnostics"])
    if run.case["physics.rayleigh"] == 0 and numbers["diagnostics"]["rms_velocity"] > 0:
        # Diffusion then sets no scale of speed.
        speed = numbers.get("peak_rms_velocity", numbers["diagnostics"]["rms_velocity"])
        sizes["rms_velocity"] = max(speed, _at_rest(run))
    sizes["peak_rms_velocity"] = max(numbers.get("peak_rms_velocity", 0), sizes["rms_velocity"])
    sizes["period"] = numbers.get("period", 1)
    noises = [record["errors"] for record in records[-2:]]
    return max(
        (errors[name] - math.hypot(*(noise.get(name, 0) for noise in noises))) / size
        for name, size in sizes.items()
        if name in errors
    )


def should_refine(run: Run, assessment: Assessment) -> bool:
    """Whether a run misses its tolerance, and a finer one may be made that would do better."""
    termination, mesh_sequence = assessment.termination, MeshSequence(run)
    if assessment.worst <= tolerance_of(run) and not assessment.is_within_reach:
        return False
    if run.case["time.step"] or not run.case["study.mesh_error"] or isinstance(run, Stage):
        return False
    level = termination.level
    if not level.resolution:
        is_free = next(mesh_sequence.toward_tolerance(level), None) is not None
    else:
        is_free = not mesh_sequence.fixed
    return is_free and is_affordable(run, termination, finer_than(run, level))


def unsteady_summary(run: Run, assessment: Assessment) -> Summary:
    """Return the summary of the time integration that is reported, and give its warnings."""
    termination, numbers = assessment.termination, assessment.numbers
    level, progress, notes = termination.level, termination.checkpoint.progress, termination.notes
    summary: Summary = {
        "regime": str(termination.reason),
        "lid": regime.lid_of(numbers),
        "unknowns": termination.unknowns,
        "resolution": level.resolution,
        "degree": level.degree,
        "stabilised": level.stabilised,
        "steps": progress.rows,
        "split_steps": notes.steps.split_steps,
        **numbers,
    }
    if "history" not in summary:
        is_searched = run.case["study.coarse_start"] and not run.case["study.end_time"]
        rows = run.team.first(lambda: rows_of(run, termination)["time"][:1].tolist())
        summary["history"] = {"accurate_from": rows[0] if is_searched else 0.0}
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
    if not (parting := numbers.get("predictability", {})).get("determined", True):
        horizon = amount(run.case, "time", parting["horizon"], 3)
        run.warn(
            f"The final values are not determined: nearby runs part, and after t = {horizon} this "
            "is one history among many. The numbers with errors are over the time from "
            f"t = {amount(run.case, 'time', numbers['window'][0], 4)}."
        )
    if assessment.worst > tolerance_of(run):
        run.warn(f"Under-resolved: on {level} the error is up to {assessment.worst:.1%}.")
    return summary
