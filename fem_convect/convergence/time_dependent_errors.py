"""The discretisation error of a state that changes in time, from runs on two or three meshes.

A coarser run has longer time steps too, so the change between runs holds both errors. This file
decides how much each number has changed, by measures that cannot vanish by chance. The usual rule,
`error_from_changes`, turns the changes into an error.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fem_convect.case.references import numbers_of
from fem_convect.convergence import histories
from fem_convect.convergence.error_estimates import RULE, Mesh, Spacing, error_from_changes
from fem_convect.diagnostics import regime
from fem_convect.diagnostics.budget import headline, scales
from fem_convect.diagnostics.interpolation import at_times
from fem_convect.diagnostics.regime import Series
from fem_convect.diagnostics.sampling import Sample
from fem_convect.mesh.geometry import Discretisation

#: What a time integration found: its `regime`, `fineness` and `numbers`, and the `ranked` means of
#: its `window`, and the `tolerance` of its last steps.
#: An irregular one has `errors` of sampling. One to an end time has its `history`.
#: One without is kept in a checkpoint's notes.
type Record = dict[str, Any]

#: A mesh is left for a finer one if its error is this many times the tolerance of the means.
TOO_MUCH = 2.0
# The last part of a run, in which its greatest gap from another is the change of a final value.
_LATE = 0.1
# The part of a run, on either side of an extreme, in which its greatest gap from another counts.
_ROUND_AN_EXTREME = 0.02
# No number has changed by less than this part of its column's gap in the last half of the run.
_OF_GAP = 0.5
# The highest order that three runs are believed to show. It is that of split time steps.
_BEST_ORDER = 3
# A third run that is more than this many times as far off as the second shows that the second is
# near by chance: its errors of the mesh and of the steps have cancelled. Fourth order gives it.
_MOST_SHRINKAGE = 7.5
# The extremes of viscosity are those at the nodes, which lie elsewhere on each mesh. They converge
# erratically, so their changes count this many times.
_AT_NODES = 2.0
# The part of the time of its peak, on either side, in which two runs' u_rms is compared.
_ROUND_A_PEAK = 0.25


def record_of(name: str, level: Discretisation, measured: dict[str, Any], series: Series) -> Record:
    """Return the record of a run in the regime of this name, from what was measured on its rows."""
    start, end = measured["window"]
    return {
        "regime": str(name),
        "fineness": level.fineness,
        "numbers": numbers_of(measured),
        "errors": measured.get("sampling_errors", {}),
        "pattern": measured.get("pattern"),
        "window": [start, end],
        "ranked": histories.ranked_means(series, start, end) if end > start else {},
    }


def _of_window(coarse: Record, fine: Record) -> dict[str, float]:
    """Return the least changes to assume in means, extremes and a period.

    A mean has changed by the mean size of the changes in all parts of the range of values, and an
    extreme by no less than the part next to it. A period is no surer than the speed of the flow.
    """
    least = {}
    for name in fine["ranked"].keys() & coarse.get("ranked", ()):
        sizes = np.abs(np.subtract(fine["ranked"][name], coarse["ranked"][name]))
        least[name] = mean = float(sizes.mean())
        least[f"minimum.{name}"] = max(mean, float(sizes[0]))
        least[f"maximum.{name}"] = max(mean, float(sizes[-1]))
    for name in fine["numbers"].keys() & {"period", "diagnostics_period"}:
        share = least.get("rms_velocity", 0) / fine["numbers"]["rms_velocity"]
        least[name] = share * fine["numbers"][name]
    return least


def _of_history(coarse: Record, fine: Record) -> dict[str, float]:
    """Return the changes in the final values, and the least to assume in the other numbers.

    The peak's height is no surer than the curve round it. Nor, in proportion, is its time, and any
    other peak that is as high could be the true one.
    """
    gaps, (start, end) = histories.gaps(coarse["history"], fine["history"]), fine["window"]
    now = float(gaps["time"][-1])
    late = histories.between(gaps, (1 - _LATE) * now, now)
    least = {f"final.{name}": float(np.abs(late[name]).max()) for name in late if name != "time"}
    if "period" in fine["numbers"]:  # a shift of phase changes no number of whole cycles
        return least
    if start == end:
        columns = {name: name.rpartition(".")[2] for name in fine["numbers"]}
        least |= {name: least[f"final.{each}"] for name, each in columns.items() if each in late}
    else:
        within, reach = histories.between(fine["history"], start, end), _ROUND_AN_EXTREME * now
        for name in within.keys() & gaps.keys() - {"time"}:
            for kind, row in (
                ("minimum", within[name].argmin()),
                ("maximum", within[name].argmax()),
            ):
                at = float(within["time"][row])
                near = histories.between(gaps, at - reach, at + reach)
                least[f"{kind}.{name}"] = float(np.abs(near[name]).max())
    usual = distances(coarse, fine)
    for name in least.keys() | fine["numbers"].keys() & usual.keys():
        least[name] = max(least.get(name, 0), _OF_GAP * usual[name.rpartition(".")[2]])
    if time := fine["numbers"].get("peak_time"):
        near = histories.between(gaps, (1 - _ROUND_A_PEAK) * time, (1 + _ROUND_A_PEAK) * time)
        gap, height = histories.rms(near["rms_velocity"]), fine["numbers"]["peak_rms_velocity"]
        when, heights = regime.peaks(fine["history"]["time"], fine["history"]["rms_velocity"])
        apart = np.abs(when[heights >= height - gap] - time).max()
        shift = max(apart, time * gap / height, _shift_of_peak(fine["history"], near, time))
        least |= {"peak_rms_velocity": gap, "peak_time": float(shift)}
    return least


def _shift_of_peak(history: Series, gaps: Series, time: float) -> float:
    """Return how far the slope of the gap in u_rms can move a peak: far, if that peak is flat."""
    if len(gaps["time"]) < 2:
        return 0.0
    step = float(np.diff(gaps["time"]).mean())
    speeds = {name: history[name] for name in ("time", "rms_velocity")}
    around = at_times(speeds, time + step * np.arange(-1.0, 2.0))["rms_velocity"]
    bend, slope = abs(np.diff(around, 2)[0]) / step**2, np.diff(gaps["rms_velocity"]) / step
    return min(histories.rms(slope) / bend, _ROUND_A_PEAK * time) if bend else 0.0


def _changes(coarse: Record, fine: Record) -> dict[str, float]:
    """Return the size of the change in each number from one run to another."""
    numbers, others = fine["numbers"], coarse["numbers"]
    changes = {name: abs(numbers[name] - others[name]) for name in numbers if name in others}
    if "diagnostics_period" in changes:  # the runs may differ in the symmetry of their cycles
        repeats = numbers["period"] / numbers["diagnostics_period"]
        changes["period"] = repeats * changes["diagnostics_period"]
    if "history" not in fine and (noise := fine["errors"]):
        # The extremes of an irregular state grow with the length of the run, and have no error.
        return {
            name: math.hypot(change, noise[name] / 2, coarse["errors"].get(name, 0) / 2)
            for name, change in changes.items()
            if name in noise
        }
    for least in (_of_window(coarse, fine), _of_history(coarse, fine) if "history" in fine else {}):
        changes |= {name: max(size, changes.get(name, 0)) for name, size in least.items()}
    return changes


def distances(coarse: Record, fine: Record) -> dict[str, float]:
    """Return how far apart each column of two runs is, over the last half of their histories."""
    gaps = histories.gaps(coarse["history"], fine["history"])
    late = histories.between(gaps, gaps["time"][-1] / 2, math.inf)
    return {name: histories.rms(gap) for name, gap in late.items()}


def _shrinkage(coarse: Record, middle: Record, fine: Record) -> float | None:
    """Return the gap between the first two runs over that between the last two.

    It is the median for the headline diagnostics, since one of them alone shows it too roughly.
    """
    earlier, latest = distances(coarse, middle), distances(middle, fine)
    names = [name for name in headline(latest) if name in earlier and latest.get(name)]
    return float(np.median([earlier[name] / latest[name] for name in names])) if names else None


def _error(meshes: Sequence[Mesh], change: float, shrinkage: float | None = None) -> float:
    """Return the error on the last mesh, from the change to it and how the one before shrank."""
    if meshes[-2].fineness > meshes[-1].fineness:
        return change + error_from_changes([meshes[-1], meshes[-2]], [change])
    if not shrinkage:
        return error_from_changes(meshes[-2:], [change])
    best = 1 if meshes[-1].is_rough else min(_BEST_ORDER, 2 * meshes[-1].degree)
    earlier = change * min(shrinkage, (meshes[1].fineness / meshes[0].fineness) ** best)
    return error_from_changes(meshes, [earlier, change])


def mesh_errors(meshes: Sequence[Mesh], records: Sequence[Record]) -> dict[str, float]:
    """Return the error of each number of the last run, from it and one or two before it.

    Those are ever finer, unless the only one is finer than the last. A third run shows the order of
    convergence, and its change from the last, shrunk to the second's size, is a second witness.
    """
    changes, numbers = _changes(*records[-2:]), records[-1]["numbers"]
    if shrinkage := _shrinkage(*records) if len(records) > 2 else None:
        further, ratio = _changes(records[0], records[-1]), min(1 + shrinkage, _MOST_SHRINKAGE)
        changes = {name: max(size, further.get(name, 0) / ratio) for name, size in changes.items()}
    for name in changes:
        if name.endswith(("min_viscosity", "max_viscosity")):
            changes[name] *= _AT_NODES
    return {
        name: _error(meshes, change, shrinkage) + RULE.precision * abs(numbers.get(name, 0))
        for name, change in changes.items()
    }


def history_errors(meshes: Sequence[Mesh], other: Series, own: Series) -> dict[str, float]:
    """Return the greatest error of any row in each column of a run, from another's history."""
    gaps = histories.gaps(histories.between(other, 0, own["time"][-1]), own)
    del gaps["time"]
    return {name: _error(meshes, float(np.abs(gap).max())) for name, gap in gaps.items()}


def is_too_coarse(
    coarse: Record | None, sample: Sample, level: Discretisation, tolerance: float
) -> bool:
    """Whether the heat budget of an irregular state, or its means on two meshes, call for more."""
    if sample.leak > TOO_MUCH * tolerance:
        return True
    if not coarse or coarse["regime"] != "irregular" or coarse["fineness"] >= level.fineness:
        return False
    for name, size in scales(sample.means).items():
        change = abs(sample.means[name] - coarse["numbers"][name])
        beyond_noise = max(0, change - math.hypot(sample.errors[name], coarse["errors"][name]))
        error = error_from_changes([Spacing(coarse["fineness"]), level], [beyond_noise])
        if error > TOO_MUCH * tolerance * size:
            return True
    return False
