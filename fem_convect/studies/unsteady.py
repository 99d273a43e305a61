"""The summary of a march, from its time series."""

import numpy as np

from fem_convect.case.references import numbers_of
from fem_convect.diagnostics import regime
from fem_convect.diagnostics.accuracy import error_estimate
from fem_convect.diagnostics.numbers import HEADLINE
from fem_convect.studies.march import Ending
from fem_convect.studies.refinement import relative, warn_of_overshoot
from fem_convect.studies.run import Run, Summary

# A periodic state whose means or period are less sure than this is called under-resolved.
_CYCLE_TOLERANCE = 0.02


def _measured(run: Run, ending: Ending) -> Summary:
    progress, found = ending.checkpoint.progress, ending.regime
    series = run.series.columns(progress.first_row, progress.rows)
    first, last = series["time"][[0, -1]].tolist()
    window = (found.start, found.end) if found else ((first + last) / 2, last)
    if ending.reason == "steady":
        window = (last, last)
    if run.case["study.average_from"] is not None:
        window = (run.case["study.average_from"], last)
    summary: Summary = {**regime.statistics(series, *window), "window": list(window), "time": last}
    summary["final"] = {
        name: float(column[-1]) for name, column in series.items() if name != "time"
    }
    if found and found.period:
        summary["period"] = found.period
    if ratios := run.case["diagnostics.ratios"]:
        from scipy.interpolate import CubicSpline

        summary["ratios"] = {}
        for name, ratio in ratios.items():
            difference = np.subtract(*(series[probe] for probe in ratio.between))
            if first <= ratio.time <= last and difference[-1]:
                then = CubicSpline(series["time"], difference)(ratio.time)
                summary["ratios"][name] = float(then / difference[-1])
    return summary


def unsteady_summary(run: Run, ending: Ending, search: Ending | None) -> Summary:
    """On the first rank. A periodic state's errors come from the same cycle in the `search`."""
    level, measured = ending.checkpoint.states[0].level, _measured(run, ending)
    summary: Summary = {
        "regime": ending.reason,
        "lid": regime.lid(measured["minimum"]["mobility"], measured["maximum"]["mobility"]),
        "unknowns": ending.unknowns,
        "resolution": level.resolution,
        "degree": level.degree,
        "stabilised": level.stabilised,
        "steps": ending.checkpoint.progress.rows,
        **measured,
        "errors": {},
    }
    if ending.spectrum:
        leading = ending.spectrum.leading
        summary |= {"growth_rate": leading.real, "frequency": leading.imag}
    if ending.reason == "periodic":
        summary["confirmed"] = not ending.doubt
    coarser = search and search.checkpoint.states[0].level
    both_periodic = search and search.reason == ending.reason == "periodic"
    both_periodic = both_periodic and not ending.checkpoint.progress.notes.get("cycles_left")
    if search and coarser and both_periodic and coarser.fineness < level.fineness:
        old, new = numbers_of(_measured(run, search)), numbers_of(measured)
        summary["errors"] = errors = {
            name: error_estimate(
                [coarser.fineness, level.fineness], [old[name], value], level.degree
            )
            for name, value in new.items()
            if name in old
        }
        worst = max(relative(errors[name], new[name]) for name in (*HEADLINE, "period"))
        if worst > _CYCLE_TOLERANCE:
            run.warn(f"Under-resolved: on {level} the cycle's error is up to {worst:.0%}.")
    if ending.doubt:
        run.warn(ending.doubt)
    warn_of_overshoot(run, level, ending.checkpoint.progress.overshoot)
    return summary
