"""The diagnostics of a run, from its time series. They are found on the first rank."""

import numpy as np

from fem_convect.convergence.time_dependent_errors import PARTS, Record, record_of
from fem_convect.diagnostics import regime, sampling
from fem_convect.diagnostics.budget import Budget
from fem_convect.diagnostics.closure import heat_budget
from fem_convect.runs.run import Run, Summary
from fem_convect.simulation.edits import Edits
from fem_convect.simulation.termination import Reason, Termination

# The part of an evolving run over which two meshes are compared. At one time they may just cross.
_LATE = 0.1
# Times the time of its peak: where one mesh's u_rms is compared with another's.
_ROUND_A_PEAK = np.linspace(0.75, 1.25, 41)
# A cycle ends on a peak. Its peaks are counted in a span that ends this part of a period later.
_SLACK = 1e-2


def measured(run: Run, termination: Termination) -> Summary:
    """Return the means and extremes over the window that the verdict holds for."""
    progress, found = termination.checkpoint.progress, termination.regime
    series = run.series.columns(progress.first_row, progress.rows)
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
        if len(when) and heights.max() >= series["rms_velocity"][[0, -1]].max():
            summary["peak_time"] = float(when[heights.argmax()])
            summary["peak_rms_velocity"] = float(heights.max())
    if found and found.period:
        when = regime.peaks(series["time"], series["rms_velocity"])[0]
        since = found.end - found.period * (1 - _SLACK)
        summary["period"] = found.period
        summary["peaks_in_period"] = int(((since < when) & (when < since + found.period)).sum())
    if termination.reason is Reason.IRREGULAR and termination.budget:
        summary["sampling_errors"] = sampling.sampling_errors(
            series, window[0], window[1], termination.budget
        )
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


def recorded(run: Run, termination: Termination, summary: Summary | None = None) -> Record:
    """Return what a run on another mesh is to be compared with."""
    summary, progress = summary or measured(run, termination), termination.checkpoint.progress
    record = record_of(termination.reason, termination.level, summary)
    start, end = summary["window"]
    if termination.reason is Reason.EVOLVING and start == end:
        start = (1 - _LATE) * end
    if run.case["study.end_time"] and end > start and "period" not in summary:
        series = run.series.columns(progress.first_row, progress.rows)
        record["parts"] = {
            name: sampling.batch_means(series["time"], series[name], start, end, PARTS).tolist()
            for name in summary["final"]
        }
        if "peak_time" in summary:
            time, speed = series["time"], series["rms_velocity"]
            shape = np.interp(summary["peak_time"] * _ROUND_A_PEAK, time, speed)
            every = np.array(regime.peaks(time, speed))
            record["peak"] = {"shape": shape.tolist(), "every": every.tolist()}
    return record
