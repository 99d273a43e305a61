"""How fast two runs from one initial condition part, and for how long the flow is determined.

The run on a coarser mesh differs a little from the reported one in every step. In a chaotic flow
that difference grows exponentially, until it is as large as the flow's own swings.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.convergence import histories
from fem_convect.diagnostics import regime
from fem_convect.diagnostics.regime import Series


@dataclass(frozen=True)
class Parting:
    """The thresholds by which two runs are said to have parted."""

    #: The gap in u_rms swings by this part of what u_rms itself does. Unrelated runs give √2.
    of_swing: float = 0.5
    #: It must also be this part of u_rms, or it could be the jitter of the steps round a calm.
    of_speed: float = 0.01
    #: The runs are compared over spans of so many swings, and over no more than so many spans.
    swings: int = 2
    spans: int = 20
    #: A swing stands out by this many times the error of the solves, or else is their flicker.
    of_noise: float = 3.0
    #: They must stay apart in more than this share of the later spans. Some look alike by chance.
    staying: float = 0.5
    #: The batches from which the scatter of a mean is found, and Student's t for them, at 95%.
    batches: int = 8
    student: float = 2.31


CRITERIA = Parting()


@dataclass(frozen=True)
class Predictability:
    """The gap between two runs grows as exp(`rate` t). The finer one is determined up to `horizon`,
    which is infinite if they have not parted."""

    rate: float
    horizon: float


def _in_spans(series: Series, start: float, end: float, count: int) -> list[Floats]:
    edges = np.linspace(start, end, count + 1)
    return [histories.between(series, *span)["rms_velocity"] for span in itertools.pairwise(edges)]


def _parted_at(coarse: Series, gaps: Series, at_rest: float, noise: float) -> float | None:
    """Return the time from which the two runs' swings are unrelated, if there is one."""
    start, end = gaps["time"][[0, -1]].tolist()
    swings = len(regime.peaks(coarse["time"], speeds := coarse["rms_velocity"])[0])
    if noise:
        from scipy.signal import find_peaks

        swings = len(find_peaks(speeds, prominence=CRITERIA.of_noise * noise * speeds.mean())[0])
    if (count := min(swings // CRITERIA.swings, CRITERIA.spans)) < 2:
        return None
    pairs = [*zip(*(_in_spans(each, start, end, count) for each in (gaps, coarse)), strict=True)]
    if np.abs(pairs[-1][0]).max() <= max(CRITERIA.of_speed * pairs[-1][1].mean(), at_rest):
        return None  # whatever their ways, they have come to the same state
    apart = [
        gap.std() > max(CRITERIA.of_swing * speed.std(), CRITERIA.of_speed * speed.mean())
        for gap, speed in pairs
    ]
    first = (i for i in range(count) if apart[i] and np.mean(apart[i:]) > CRITERIA.staying)
    return next((start + (end - start) * (i + 0.5) / count for i in first), None)


def predictability(
    coarse: Series, fine: Series, gain: float, at_rest: float = 0.0, noise: float = 0.0
) -> Predictability:
    """Measure how two runs part. The finer one's error is `gain` times smaller than their gap.

    The rate is fitted to the last half of the run or, if they have parted, to the time before that
    in which the gap grew. A speed below `at_rest` is rounding error, and `noise` is the part of
    itself by which the solves may leave u_rms wrong.
    """
    gaps = histories.gaps(coarse, fine)
    parted, (start, end) = _parted_at(coarse, gaps, at_rest, noise), gaps["time"][[0, -1]].tolist()
    until, count = parted or end, CRITERIA.spans
    sizes = np.log([histories.rms(gap) + 1e-300 for gap in _in_spans(gaps, start, until, count)])
    first = 1 + int(sizes[1 : count * 3 // 4].argmin()) if parted else count // 2
    slope = np.polyfit(np.arange(first, count), sizes[first:], 1)[0]
    rate = float(slope * count / (until - start)) if until > start else 0.0
    if parted is None:
        return Predictability(rate, math.inf)
    return Predictability(rate, parted + (math.log(gain) / rate if rate > 0 else 0))


def scatter_of_means(coarse: Series, fine: Series, start: float, end: float) -> dict[str, float]:
    """Return by how much the means of two runs that have parted may differ over a span, at 95%.

    A trend that both share, as that of a cooling layer, does not count.
    """
    count, gaps = CRITERIA.batches, histories.gaps(coarse, fine)
    edges = np.linspace(start, end, count + 1)
    shares = np.array([regime.weights(gaps["time"], *span) for span in itertools.pairwise(edges)])
    factor = CRITERIA.student / math.sqrt(count)
    return {name: factor * histories.rms(shares @ gaps[name]) for name in gaps if name != "time"}
