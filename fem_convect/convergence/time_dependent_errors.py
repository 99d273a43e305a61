"""The discretisation error of a state that changes in time, from a run on a second mesh.

This file decides how much each number has changed between the two runs. The usual rule,
`discretisation_error`, turns that change into an error.
"""

import math
from typing import Any

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case.references import numbers_of
from fem_convect.convergence.error_estimates import Spacing, discretisation_error
from fem_convect.diagnostics.budget import scales
from fem_convect.diagnostics.sampling import Sample
from fem_convect.mesh.geometry import Discretisation

#: What a time integration found, as a checkpoint's notes hold it: its `regime`, `fineness` and
#: `numbers`. An irregular one has `errors` of sampling. One to an end time has the means in the
#: `parts` of its window, and u_rms round its `peak`.
type Record = dict[str, Any]

#: The parts of a window whose means are compared, since whole means can agree by chance.
PARTS = 4
# A mesh is left for a finer one if its error is clearly this many times the tolerance of the means.
_TOO_MUCH = 2.0


def record_of(regime: str, level: Discretisation, measured: dict[str, Any]) -> Record:
    """The record of a run, from the part of its summary that was measured on its time series."""
    return {
        "regime": str(regime),
        "fineness": level.fineness,
        "numbers": numbers_of(measured),
        "errors": measured.get("sampling_errors", {}),
    }


def _from_change(coarse: Record, level: Discretisation, change: float, value: float) -> float:
    """The error of a value that differs by `change` from that on the coarser mesh."""
    return discretisation_error([Spacing(coarse["fineness"]), level], [value - change, value])


def _of_peak(coarse: Record, fine: Record) -> dict[str, float]:
    """The least changes to assume in the height and the time of the peak of u_rms.

    Its height is no surer than the curve round it. Nor, in proportion, is its time, and any other
    peak that is as high could be the true one.
    """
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
    """The discretisation error of each number of the `fine` run, whose mesh is `level`.

    Two means can agree by chance. So their change is no less than its own noise or, with an end
    time, than the rms of the changes in the parts of the window. An extreme is no surer than the
    mean.
    """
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
    """Whether the heat budget of an irregular state, or its means on two meshes, call for more."""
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
