"""The answer of each kind of study, in a sentence or two."""

from collections.abc import Mapping
from typing import Any

from fem_convect.diagnostics.regime import AT_REST, NO_LID
from fem_convect.post import comparison
from fem_convect.post.amounts import amount, measurement, rounded, span
from fem_convect.post.display_units import Units
from fem_convect.post.ensembles import ensemble_verdict
from fem_convect.post.inversion_tables import inversion_verdict
from fem_convect.post.state_remarks import remarks, window_of_means
from fem_convect.post.summary import (
    BranchesSummary,
    ComparisonSummary,
    InversionSummary,
    OnsetSummary,
    RegimesSummary,
    StateSummary,
    Summary,
    SweepSummary,
)

# What is said of a steady or periodic state of another method, by whether it is `confirmed`.
# Earlier releases did not test that.
_STABILITY = {
    True: ", in which a small perturbation dies",
    False: "",
    None: ", untested for stability",
}


def verdict(summary: Summary, settings: Mapping[str, Any] | None = None) -> str:
    """The answer that a result prints, and whatever was unusual about the way to it.

    `settings` are the tables of its case file, by which it is given in physical units.
    """
    units = Units(settings := settings or {})
    sentences = [_answer(summary, units) if summary.finished else _progress(summary, units)]
    if isinstance(summary, StateSummary) and summary.finished and summary.has_window:
        is_given = settings.get("study", {}).get("average_from") is not None
        sentences.append(window_of_means(summary, units, is_given))
    if isinstance(summary, SweepSummary) and summary.ensembles:
        sentences.append(ensemble_verdict(summary))
    if summary.method:
        is_lasting = isinstance(summary, StateSummary) and summary.regime in ("steady", "periodic")
        stability = _STABILITY[summary.confirmed] * is_lasting
        sentences.append(f"By the {summary.method} method{stability}.")
    if summary.symmetry and (summary.confirmed is not None or isinstance(summary, SweepSummary)):
        sentences.append(
            f"Stability is tested within {summary.symmetry} only: the whole may be less stable."
        )
    if terms := summary.terms:
        kinds = {"heating": terms.heating, "force": terms.force}
        if names := [f"{name} ({kind})" for kind in kinds for name in kinds[kind]]:
            sentences.append(f"With the user's own terms: {', '.join(names)}.")
    if summary.edited:
        sentences.append("The run was edited.")
    if summary.stopped_at is not None:
        when = amount(units, "time", summary.stopped_at)
        sentences.append(f"The user's program stopped it at t = {when}.")
    return " ".join(sentences)


def _progress(summary: Summary, units: Units) -> str:
    if isinstance(summary, SweepSummary):
        return f"Not finished: {len(summary.points)} runs so far."
    if isinstance(summary, StateSummary) and summary.time is not None:
        start, end = (amount(units, "time", each) for each in summary.window)
        return f"Not finished: at t = {end}, with no verdict. Means are from t = {start}."
    return "Not finished, and with no numbers yet."


def _answer(summary: Summary, units: Units) -> str:
    caveat = "; not confirmed" * (summary.confirmed is False)
    match summary:
        case StateSummary():
            return _of_state(summary, units, caveat)
        case SweepSummary():
            return f"{len(summary.points)} runs, of which {summary.failed or 'none'} failed."
        case OnsetSummary():
            error = summary.errors.get("critical_value")
            value = measurement(units, summary.parameter, summary.critical_value, error)
            kind = ", ".join(filter(None, (summary.kind, summary.criticality)))
            return f"Stability changes at {summary.parameter} = {value} ({kind}{caveat})."
        case BranchesSummary():
            return _of_branches(summary, units, caveat)
        case InversionSummary():
            return inversion_verdict(summary.inversion)
        case RegimesSummary():
            return _of_regimes(summary, caveat)
    assert isinstance(summary, ComparisonSummary)
    return comparison.verdict(summary)


def _of_state(state: StateSummary, units: Units, caveat: str) -> str:
    text = "Creeping" if state.creeping else state.regime.capitalize()
    if state.regime == "travelling":
        text += f" at speed {amount(units, 'drift_speed', state.diagnostics['drift_speed'], 6)}"
    if state.regime == "evolving" and state.time is not None:
        text += f", and at t = {amount(units, 'time', state.time)}"
    if state.growth_rate is not None:
        rate = amount(units, "growth_rate", state.growth_rate)
        text += f" and stable (growth rate {rate}{caveat})"
    if state.period is not None:
        peaks = state.peaks_in_period
        several = f", with {peaks} peaks of u_rms in each" * (peaks > 1)
        text += {True: " and stable", False: " and unstable", None: ""}[state.stable]
        period = rounded(units, "period", state.period, state.errors.get("period"))
        text += f" (period {period}{several}{caveat})"
    is_stirred = "composition_work" in state.diagnostics and state.regime == "evolving"
    is_stirred |= "nusselt_top" not in state.diagnostics  # with no conduction, there is no lid
    speed = state.diagnostics["rms_velocity"]
    if state.regime == "instantaneous":
        known = measurement(units, "rms_velocity", speed, state.errors.get("rms_velocity"))
        text += f" flow of the initial condition, with u_rms = {known}"
    elif is_stirred or not state.lid:
        text += f", with u_rms = {amount(units, 'rms_velocity', speed, 4)}"
    elif state.lid == NO_LID or speed < AT_REST:
        text += ": conduction, with no flow"
    else:
        text += f", with {'an' if state.lid == 'episodic' else 'a'} {state.lid} lid"
    return f"{text}; {state.unknowns:,} unknowns.{remarks(state, units)}"


def _of_branches(summary: BranchesSummary, units: Units, caveat: str) -> str:
    text = f"{len(summary.bifurcations)} bifurcation(s) in {summary.parameter}{caveat}."
    if ends := summary.periodic_range:
        text += f" The periodic state holds from {span(units, summary.parameter, *ends)}."
    for ends in summary.coexistence:
        overlap = span(units, summary.parameter, *ends)
        text += f" A stable steady state coexists with it from {overlap}."
    return text


def _of_regimes(summary: RegimesSummary, caveat: str) -> str:
    keys, regions = " and ".join(axis.key for axis in summary.axes), summary.regions
    text = f"{len(summary.curves)} curve(s) and {len(regions)} region(s) over {keys}{caveat}."
    shared = (" with ".join(region.regimes) for region in regions if len(region.regimes) > 1)
    names = "; ".join(dict.fromkeys(shared))
    return f"{text} Coexisting: {names}." if names else text
