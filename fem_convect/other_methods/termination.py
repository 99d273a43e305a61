"""The verdict on a method's time series, and the numbers that go with it."""

from typing import Any

import numpy as np

from fem_convect.case import Case
from fem_convect.diagnostics import regime, sampling
from fem_convect.diagnostics.budget import headline, scales
from fem_convect.diagnostics.regime import Regime, Series
from fem_convect.other_methods.domain import budget_of

# A series is steady if, over this last part of its time and so many rows at least, its headline
# numbers move by less than a part of themselves. An end time cannot wait for as little.
_LAST_PART, _LEAST_ROWS = 0.15, 6
_SETTLED, _SETTLED_AT_END = 2e-6, 1e-4
# That part is no shorter than this, in diffusion times, or a slow drift could hide in it.
_LEAST_SPAN = 0.02
# A flow that is slower than this, in units of κ/D, and is not growing, has died.
_DEAD = 1e-5
# The part of an oscillation's swing that it may still have to change by.
_REPEATS = 3e-3
_LEAST_PEAKS, _LEAST_PEAKS_AT_END = 40, 6


def _is_steady(series: Series, tolerance: float) -> bool:
    """The speed is judged against itself, so that a faint flow which grows is not taken as rest."""
    time = series["time"]
    span = max(_LAST_PART * time[-1], _LEAST_SPAN)
    first = min(int(np.searchsorted(time, time[-1] - span, "right")) - 1, len(time) - _LEAST_ROWS)
    if first < 0:
        return False
    speed = series["rms_velocity"][first:]
    sizes = scales({name: column[-1] for name, column in series.items()})
    is_dead = speed.max() < _DEAD and speed[-1] <= speed[: len(speed) // 2].max()
    sizes["rms_velocity"] = np.inf if is_dead else speed[-1]
    return all(np.ptp(series[name][first:]) <= tolerance * size for name, size in sizes.items())


def verdict(case: Case, series: Series, is_last: bool) -> Regime | None:
    """The regime, if it is clear. A series that `is_last` will not go on, and so always has one."""
    end = float(series["time"][-1])
    if _is_steady(series, _SETTLED_AT_END if is_last else _SETTLED):
        return Regime("steady", end, end)
    if cycle := regime.periodic(series, case["study.cycles"], _REPEATS):
        return cycle
    if is_last:
        return regime.irregular(series, _LEAST_PEAKS_AT_END) or Regime("unsettled", end / 2, end)
    if (found := regime.irregular(series, _LEAST_PEAKS, is_open=True)) and not found.nearly_repeats:
        sample = sampling.sample(series, case["study.mean_tolerance"], budget_of(case))
        if sample.wait is sampling.Wait.NOTHING:
            return Regime("irregular", sample.start, sample.end)
    return None


def summarised(case: Case, series: Series, found: Regime) -> dict[str, Any]:
    """The entries of summary.json that the series gives."""
    end = float(series["time"][-1])
    window = [found.start, found.end]
    if case["study.average_from"] is not None:
        window = [case["study.average_from"], end]
    numbers = regime.statistics(series, *window)
    summary = {
        "regime": found.name,
        "lid": regime.lid(numbers["minimum"]["mobility"], numbers["maximum"]["mobility"]),
        **numbers,
        "window": window,
        "time": end,
        "final": {name: float(column[-1]) for name, column in series.items() if name != "time"},
    }
    if found.period:
        summary["period"] = found.period
    if found.name == "irregular":
        errors = sampling.sampling_errors(series, window[0], window[1], budget_of(case))
        summary["sampling_errors"] = {name: errors[name] for name in headline(series)}
    return summary
