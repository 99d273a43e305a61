"""The diagnostics of a run, from its time series. They are found on the first rank."""

import numpy as np

from fem_convect.case import brittle, settings_of
from fem_convect.convergence.time_dependent_errors import Record, record_of
from fem_convect.diagnostics import regime
from fem_convect.diagnostics.budget import Budget
from fem_convect.diagnostics.closure import heat_budget
from fem_convect.diagnostics.regime import Series
from fem_convect.runs.run import Run, Summary
from fem_convect.simulation.edits import Edits
from fem_convect.simulation.regime_entries import regime_entries
from fem_convect.simulation.step_tolerance import StepTolerance
from fem_convect.simulation.termination import Reason, Termination


def rows_of(run: Run, termination: Termination) -> Series:
    """Return the rows of a run's time series on which its verdict rests."""
    progress = termination.checkpoint.progress
    return run.series.columns(progress.first_row, progress.rows)


def measured(run: Run, termination: Termination, series: Series | None = None) -> Summary:
    """Return the means and extremes over the window that the verdict holds for.

    The `series` is the run's own, unless one is given.
    """
    progress, found = termination.checkpoint.progress, termination.regime
    series = series or rows_of(run, termination)
    first, last = series["time"][[0, -1]].tolist()
    window = (found.start, found.end) if found else ((first + last) / 2, last)
    if termination.reason in (Reason.STEADY, Reason.TRAVELLING):
        window = (last, last)
    if run.case["study.average_from"] is not None:
        window = (run.case["study.average_from"], last)
    summary: Summary = {**regime.statistics(series, *window), "window": list(window), "time": last}
    summary["final"] = {
        name: float(column[-1]) for name, column in series.items() if name != "time"
    }
    if termination.reason is Reason.EVOLVING:
        when, heights = regime.peaks(series["time"], series["rms_velocity"])
        noise = brittle.accepted_error(settings_of(run.case))  # of the solves, which is no peak
        if len(when) and heights.max() >= (1 + noise) * series["rms_velocity"][[0, -1]].max():
            summary["peak_time"] = float(when[heights.argmax()])
            summary["peak_rms_velocity"] = float(heights.max())
    summary |= regime_entries(series, termination, window)
    span = (first, last) if run.case["study.end_time"] else window
    if termination.budget and span[1] > span[0]:
        summary["heat_budget"] = heat_budget(series, termination.budget, *span)
        if (user := termination.notes.user).edits:
            del summary["heat_budget"]
            summary |= _edited_budget(run, termination.budget, user, span, progress.rows)
    if ratios := run.case["diagnostics.ratios"]:
        from scipy.interpolate import CubicSpline

        summary["ratios"] = {}
        for name, ratio in ratios.items():
            difference = np.subtract(*(series[probe] for probe in ratio.between))
            if first <= ratio.time <= last and difference[-1]:
                then = CubicSpline(series["time"], difference)(ratio.time)
                summary["ratios"][name] = float(then / difference[-1])
    return summary


def _edited_budget(
    run: Run, budget: Budget, user: Edits, span: tuple[float, float], rows: int
) -> Summary:
    """Return the heat budget since the latest update of a setting, with the heat of the edits."""
    series = run.series.columns(user.updated_row, rows)
    if (start := max(span[0], float(series["time"][0]))) >= span[1]:
        return {}
    found = heat_budget(series, budget, start, span[1])
    if start == series["time"][0]:  # an edit's jump has been taken for heat through the boundaries
        found["heat_loss"] += user.heat_of_edits
        found["from_edits"] = user.heat_of_edits
    return {"heat_budget": found | ({"since": start} if start > span[0] else {})}


def recorded(
    run: Run, termination: Termination, summary: Summary | None = None, series: Series | None = None
) -> Record:
    """Return what a run on another mesh is to be compared with.

    Only a run with an end time has its history there, since checkpoints hold the others' records.
    """
    series = series or rows_of(run, termination)
    summary = summary or measured(run, termination, series)
    record = record_of(termination.reason, termination.level, summary, series)
    if steps := termination.checkpoint.progress.stepper:  # as the tolerance of coupled steps
        record["tolerance"] = steps["tolerance"] / (StepTolerance.split if steps["is_split"] else 1)
    return record | ({"history": series} if run.case["study.end_time"] else {})
