"""The mesh's error in a state that changes in time, from the same state on a coarser mesh."""

import math
from typing import Any

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case.references import numbers_of
from fem_convect.convergence.error_estimates import error_estimate
from fem_convect.diagnostics.budget import scales
from fem_convect.diagnostics.sampling import Sample
from fem_convect.mesh.geometry import Discretisation

#: What a march found, as a checkpoint's notes can hold it: its `regime`, `fineness` and `numbers`.
#: An irregular one has `errors` of sampling, and one to an end time the `parts` of its window, and
#: u_rms round its `peak`.
type Record = dict[str, Any]

PARTS = 4
# A mesh is left for a finer one if its error is clearly this many times the tolerance of the means.
_TOO_MUCH = 2.0


def record_of(regime: str, level: Discretisation, measured: dict[str, Any]) -> Record:
    """From the part of a summary that was measured on the series."""
    return {
        "regime": str(regime),
        "fineness": level.fineness,
        "numbers": numbers_of(measured),
        "errors": measured.get("sampling_errors", {}),
    }


def _from_change(coarse: Record, level: Discretisation, change: float, value: float) -> float:
    fineness = [coarse["fineness"], level.fineness]
    return error_estimate(fineness, [value - change, value], level.degree, level.is_rough)


def _of_peak(coarse: Record, fine: Record) -> dict[str, float]:
    """The least changes of the peak of u_rms. Its height is no surer than the curve round it. Nor,
    in proportion, is its time, and any other peak that is as high could be the true one."""
    if "peak" not in coarse or "peak" not in fine:
        return {}
    gap = _rms(np.subtract(fine["peak"]["shape"], coarse["peak"]["shape"]))
    when, heights = np.array(fine["peak"]["every"])
    time, height = when[heights.argmax()], heights.max()
    apart = np.abs(when[heights >= height - gap] - time).max()
    return {"peak_rms_velocity": gap, "peak_time": float(max(apart, time * gap / height))}


def _rms(values: Floats) -> float:
    return math.sqrt(np.square(values).mean())


def mesh_errors(coarse: Record, fine: Record, level: Discretisation) -> dict[str, float]:
    """Two means can agree by chance. So their change is no less than its own noise, or for a set
    end time, than the rms of the changes in the parts of the window. An extreme is no surer than
    the mean."""
    errors, least = dict[str, float](), _of_peak(coarse, fine)
    for name, value in fine["numbers"].items():
        if name not in coarse["numbers"]:
            continue
        change, column = abs(value - coarse["numbers"][name]), name.rpartition(".")[2]
        change = max(change, least.get(name, 0))
        if column in coarse.get("parts", ()) and "parts" in fine:
            changes = np.subtract(fine["parts"][column], coarse["parts"][column])
            change = max(change, _rms(changes))
        elif name in fine["errors"]:
            noise = math.hypot(fine["errors"][name], coarse["errors"].get(name, 0))
            change = math.hypot(change, noise / 2)
        elif fine["errors"]:
            continue  # the extremes of an irregular state grow with the length of the run
        errors[name] = max(_from_change(coarse, level, change, value), errors.get(column, 0))
    return errors


def is_too_coarse(
    coarse: Record | None, sample: Sample, level: Discretisation, tolerance: float
) -> bool:
    """Whether an irregular state's heat budget, or its means on a coarser mesh, clearly say so."""
    if sample.leak > _TOO_MUCH * tolerance:
        return True
    if not coarse or coarse["regime"] != "irregular" or coarse["fineness"] >= level.fineness:
        return False
    for name, size in scales(sample.means).items():
        change = abs(sample.means[name] - coarse["numbers"][name])
        beyond_noise = max(0, change - math.hypot(sample.errors[name], coarse["errors"][name]))
        if _from_change(coarse, level, beyond_noise, 0) > _TOO_MUCH * tolerance * size:
            return True
    return False
