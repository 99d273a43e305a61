"""The numbers of a march, from its time series. They are found on the first rank."""

import numpy as np

from fem_convect.diagnostics import regime, sampling
from fem_convect.marching.ending import Ending, Reason
from fem_convect.marching.mesh_error import PARTS, Record, record_of
from fem_convect.runs.run import Run, Summary


def measured(run: Run, ending: Ending) -> Summary:
    """Means and extremes over the window that the verdict holds for."""
    progress, found = ending.checkpoint.progress, ending.regime
    series = run.series.columns(progress.first_row, progress.rows)
    first, last = series["time"][[0, -1]].tolist()
    window = (found.start, found.end) if found else ((first + last) / 2, last)
    if ending.reason is Reason.STEADY:
        window = (last, last)
    if run.case["study.average_from"] is not None:
        window = (run.case["study.average_from"], last)
    summary: Summary = {**regime.statistics(series, *window), "window": list(window), "time": last}
    summary["final"] = {
        name: float(column[-1]) for name, column in series.items() if name != "time"
    }
    if found and found.period:
        summary["period"] = found.period
    if ending.reason is Reason.IRREGULAR and ending.budget:
        summary["sampling_errors"] = sampling.sampling_errors(
            series, window[0], window[1], ending.budget
        )
    if ratios := run.case["diagnostics.ratios"]:
        from scipy.interpolate import CubicSpline

        summary["ratios"] = {}
        for name, ratio in ratios.items():
            difference = np.subtract(*(series[probe] for probe in ratio.between))
            if first <= ratio.time <= last and difference[-1]:
                then = CubicSpline(series["time"], difference)(ratio.time)
                summary["ratios"][name] = float(then / difference[-1])
    return summary


def recorded(run: Run, ending: Ending, summary: Summary | None = None) -> Record:
    """What a march on another mesh is to be compared with."""
    summary, progress = summary or measured(run, ending), ending.checkpoint.progress
    record = record_of(ending.reason, ending.level, summary)
    start, end = summary["window"]
    if run.case["study.end_time"] and end > start and "period" not in summary:
        series = run.series.columns(progress.first_row, progress.rows)
        record["parts"] = {
            name: sampling.batch_means(series["time"], series[name], start, end, PARTS).tolist()
            for name in summary["final"]
        }
    return record
