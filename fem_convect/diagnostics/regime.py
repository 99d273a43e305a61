"""What a time series does: its cycles, its extremes and its means."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_convect.arrays import Floats, Indices, Mask
from fem_convect.case.time_features import INSTANT
from fem_convect.diagnostics.interpolation import UNEVEN, at_times

type Series = Mapping[str, Floats]

#: The diagnostics by which a series is judged.
WATCHED = ("rms_velocity", "nusselt_top", "mean_temperature")
_MAX_PEAKS_IN_CYCLE = 16
# A swing that takes fewer steps than this is the steps' own jitter.
_LEAST_STEPS = 6
# Rows that are this part of the run apart lie on the two sides of a break.
_INSTANT = 10 * INSTANT
#: Peaks that differ by this part of the whole swing plainly do not repeat.
UNLIKE = 0.03
#: Loose steps alone can scatter a cycle's peaks by more than that, but not by this part.
MILD = 0.15
# Three cycles are the fewest that show whether the change from one to the next is shrinking.
_LEAST_CYCLES = 3
# A swing below this part of u_rms is the solvers' noise. Nor is any change measured against a swing
# of less than the second part of its diagnostic, since one of them may hardly swing at all.
_NOISE, _LEAST_SWING = 1e-5, 1e-3
# A change between cycles that is this part of the tolerance is their scatter, and is not summed.
_SCATTER = 0.1
# Changes are taken to shrink no faster than by this factor, as two could seem to by chance.
_FASTEST_DECAY = 0.3
# Two changes whose cosine is below this alternate in sign, so that their sum partly cancels.
_ALTERNATING = -0.9
# The peaks that show whether a flow has lately begun to repeat.
_LATEST_PEAKS = 10
# A difference between peaks that shrinks to this part of itself in each of so many cycles will
# vanish.
_MERGING, _MERGING_CYCLES = 0.98, 4
# The parts of a cycle must differ by this many times as much as whole cycles do.
_DISTINCT = 3.0
# Solving for a cycle costs about as much as stepping round it so many times.
_NEARING_CYCLES = 10
# The part of a period by which those of a run that nears a cycle may differ.
_REGULAR = 0.15
# A peak that is this part of a period from its place belongs to another cycle.
_MISPLACED = 0.05
# Surface over rms velocity. Mobile lids have about 1, and stagnant ones a few hundredths.
_MOBILE, STAGNANT = 0.5, 0.2
#: A slower flow than this carries a thousandth of the heat that diffuses, and is called conduction.
AT_REST = 1e-3
#: The `lid` of a layer at rest.
NO_LID = "none"


@dataclass(frozen=True)
class Regime:
    """A verdict on a series, and the span of time that its statistics are taken over."""

    name: str
    start: float
    end: float
    period: float | None = None
    #: How far the latest peaks of an irregular flow are from repeating, as a part of its swing.
    mismatch: float = math.inf
    #: How often u_rms repeats in a period, which is that of the fields: see `field_returns.py`.
    repeats: int = 1
    #: False if only the diagnostics were seen to repeat, as where a pattern drifts while it swings.
    fields_repeat: bool = True


def _is_uneven(times: Floats) -> Mask:
    """Return whether the steps are uneven, for each row of neighbouring times."""
    gaps = np.diff(times, axis=1)
    return np.asarray(gaps.max(axis=1) > UNEVEN * gaps.min(axis=1))


def peaks(time: Floats, signal: Floats) -> tuple[Floats, Floats]:
    """Return the times and heights of the maxima, from a quartic through the samples round each."""
    inner = signal[2:-2]
    index = 2 + np.flatnonzero((inner > signal[1:-3]) & (inner >= signal[3:-1]))
    around = index[:, None] + np.arange(-2, 3)
    width = (time[index + 1] - time[index - 1])[:, None] / 2
    offsets = (time[around] - time[index, None]) / width
    c = np.linalg.solve(offsets[..., None] ** np.arange(5), signal[around, None])[..., 0].T
    s = np.zeros(len(index))
    for _ in range(5):
        slope = c[1] + s * (2 * c[2] + s * (3 * c[3] + s * 4 * c[4]))
        bend = np.minimum(2 * c[2] + s * (6 * c[3] + s * 12 * c[4]), -1e-300)
        with np.errstate(over="ignore"):  # where it does not bend down, the peak is at an end
            s = np.clip(s - slope / bend, offsets[:, 1], offsets[:, 3])
    s[is_uneven := _is_uneven(time[around])] = 0
    heights = (c * s ** np.arange(5)[:, None]).sum(axis=0)
    return time[index] + s * width[:, 0], np.where(is_uneven, signal[index], heights)


def spaced(when: Floats, end: float, spacing: float) -> list[int]:
    """Return which peaks lie about `spacing` apart, going back from the one at `end`."""
    chosen, due = list[int](), end
    while (off := np.abs(when - due)).min(initial=math.inf) < _MISPLACED * spacing:
        chosen.append(int(off.argmin()))
        due = when[chosen[-1]] - spacing
    return chosen


def _is_jitter(time: Floats, when: Floats) -> bool:
    """Whether peaks at these times are too few steps apart to be the flow's."""
    return bool(np.ptp(np.searchsorted(time, when[[0, -1]])) < _LEAST_STEPS * (len(when) - 1))


def _extremes(
    time: Floats, signal: Floats, start: float, end: float, at_ends: Floats | None = None
) -> tuple[float, float]:
    """Return the least and the greatest value in a span. Unless given, its ends are on a line."""
    first, last = np.searchsorted(time, [start, end])
    near = slice(max(0, first - 3), last + 3)
    time, signal = time[near], signal[near]
    at_ends = np.interp([start, end], time, signal) if at_ends is None else at_ends
    values = [signal[(time >= start) & (time <= end)], at_ends]
    for sign in (1, -1):
        when, height = peaks(time, sign * signal)
        values.append(sign * height[(when >= start - 1e-12) & (when <= end + 1e-12)])
    together = np.concatenate(values)
    if signal.min() >= 0 > together.min():  # a kink at zero, where a quartic overshoots
        together = np.maximum(together, 0)
    return float(together.min()), float(together.max())


def breaks(time: Floats) -> Indices:
    """Return the rows before an edit or a jump in a formula. The next is an instant later."""
    return np.flatnonzero(np.diff(time) < _INSTANT * time[-1])


def weights(time: Floats, start: float, end: float) -> Floats:
    """Return each sample's share in a mean, by the quintic round each step, or a line if uneven.

    No quintic reaches across a break.
    """
    shares, count = np.zeros(len(time)), min(6, len(time))
    if end <= start or count < 2:
        shares[-1] = 1
        return shares
    edges = np.clip(time, start, end)
    steps = np.flatnonzero(np.diff(edges))
    firsts = np.concatenate([[0], breaks(time) + 1, [len(time)]])
    stretch = np.searchsorted(firsts, steps, side="right")
    first = np.maximum(np.minimum(steps - 2, firsts[stretch] - count), firsts[stretch - 1])
    around = np.minimum(first, len(time) - count)[:, None] + np.arange(count)
    lengths, is_uneven = np.diff(edges)[steps], _is_uneven(time[around])
    lines = steps[is_uneven]
    along = ((edges[lines] + edges[lines + 1]) / 2 - time[lines]) / np.diff(time)[lines]
    shares[lines] += lengths[is_uneven] * (1 - along)
    shares[lines + 1] += lengths[is_uneven] * along
    span, steps, around = lengths.sum(), steps[~is_uneven], around[~is_uneven]
    lengths, nodes = lengths[~is_uneven], time[around].T
    for place, weight in zip(*np.polynomial.legendre.leggauss(3), strict=True):
        at = edges[steps] + lengths * (1 + place) / 2
        for i, node in enumerate(nodes):
            basis = math.prod((at - other) / (node - other) for other in np.delete(nodes, i, 0))
            shares += np.bincount(around[:, i], basis * lengths * weight / 2, len(time))
    return shares / span


def statistics(series: Series, start: float, end: float) -> dict[str, dict[str, float]]:
    """Return the mean in time, the minimum and the maximum of every column but the time."""
    time, names = series["time"], [name for name in series if name != "time"]
    start = max(start, time[0])
    shares = weights(time, start, end)
    used = shares != 0  # the mean over a region may have had no value before the window
    at_ends = at_times(series, np.array([start, end]))
    extremes = {name: _extremes(time, series[name], start, end, at_ends[name]) for name in names}
    return {
        "diagnostics": {name: float(shares[used] @ series[name][used]) for name in names},
        "minimum": {name: low for name, (low, _) in extremes.items()},
        "maximum": {name: high for name, (_, high) in extremes.items()},
    }


def _is_merging(heights: Floats, stride: int, noise: float) -> bool:
    """Whether the shorter cycles that make up one of `stride` peaks are still growing alike.

    Just before a period doubling, they differ in turn for a long time.
    """
    for lag in (lag for lag in range(1, stride) if stride % lag == 0):
        gaps = np.abs(heights[lag:] - heights[:-lag])[-_MERGING_CYCLES * stride :]
        if (
            noise
            < gaps[-stride:].max()
            < _MERGING ** (len(gaps) / stride - 1) * gaps[:stride].max()
        ):
            return True
    return False


def _least_stride(when: Floats, heights: Floats, stride: int, slack: Floats) -> int | None:
    """Return the fewest peaks of u_rms that make a cycle, given that `stride` of them repeat.

    Peaks repeat if they agree within `slack`, in time and in height.
    Rounding can let two cycles pass as one before one passes alone. So can the turn of a slow beat,
    and it is None while the parts of a cycle differ little more than whole ones do.
    """
    marks = np.column_stack([np.diff(when), heights[1:]])

    def gaps(lag: int, cycles: int) -> Floats:
        latest = marks[-cycles * stride :]
        return np.asarray(np.abs(latest[lag:] - latest[:-lag]).max(axis=0))

    timely = [n for n in range(1, stride) if stride % n == 0 and gaps(n, 2)[0] < slack[0]]
    least = next((lag for lag in timely if gaps(lag, 2)[1] < slack[1]), stride)
    shorter = (lag for lag in timely if lag < least)
    return None if any(gaps(n, 3)[1] < _DISTINCT * gaps(least, 3)[1] for n in shorter) else least


def periodic(series: Series, cycles: int, tolerance: float) -> Regime | None:
    """Return the last `cycles` cycles, if they and all that would follow agree within `tolerance`.

    A cycle is `stride` peaks of u_rms, and the fewest are tried first. Its features are its length,
    its peaks, and the extremes of u_rms, Nu and ⟨T⟩, each over its swing. Two things must hold:

    1. The features of these cycles lie within ± `tolerance` of their middle.
    2. The changes still to come, summed as a geometric series, are within `tolerance`, or the last
       was mere scatter. So an oscillation that is dying does not pass, unless it is slower still.
    """
    time = series["time"]
    when, height = peaks(time, series["rms_velocity"])
    count = max(cycles, _LEAST_CYCLES)
    for stride in range(1, min(_MAX_PEAKS_IN_CYCLE, (len(when) - 1) // count) + 1):
        last = len(when) - stride + int(np.argmax(height[-stride:]))  # the sharpest marker
        if last < stride * count or _is_jitter(time, when[last - stride * count : last + 1]):
            continue
        marks = when[last - stride * count : last + 1 : stride]
        periods = np.diff(marks)
        if np.ptp(periods[-2:]) > 2 * tolerance * periods[-1]:
            continue
        # Extremes alone would miss a change in the lesser peaks.
        swing = np.ptp(series["rms_velocity"][time >= marks[0]])
        tops = height[last - stride * count + 1 : last + 1].reshape(count, stride)
        columns = [periods / periods[-1], *tops.T / max(swing, _LEAST_SWING * tops.max(), 1e-300)]
        for name in (each for each in WATCHED if each in series):
            ends = np.array(
                [_extremes(time, series[name], *marks[i : i + 2]) for i in range(count)]
            )
            size, magnitude = np.ptp(ends[-1]), np.abs(ends[-1]).max()
            if name == "rms_velocity" and size < _NOISE * magnitude:
                return None
            columns.extend((ends / max(size, _LEAST_SWING * magnitude, 1e-300)).T)
        features = np.array(columns).T
        before, latest = np.abs(changes := np.diff(features[-3:], axis=0)).max(axis=1)
        ratio = max(_FASTEST_DECAY, latest / max(before, 1e-300))
        sign = (
            -1
            if changes[0] @ changes[1] < _ALTERNATING * np.linalg.norm(changes, axis=1).prod()
            else 1
        )
        converged = latest < _SCATTER * tolerance or (
            ratio < 1 and latest * ratio < tolerance * (1 - sign * ratio)
        )
        if converged and np.ptp(features[-cycles:], axis=0).max() < 2 * tolerance:
            if _is_merging(height, stride, _SCATTER * tolerance * swing):
                return None
            start, end = float(marks[-cycles - 1]), float(marks[-1])
            slack = 2 * tolerance * np.array([periods[-1], swing])
            if not (least := _least_stride(when, height, stride, slack)):
                return None
            return Regime("periodic", start, end, (end - start) / cycles * least / stride)
    return None


def repeats_in(series: Series) -> int:
    """Return how often u_rms repeats in a series that is exactly one period of the fields."""
    time, speed = series["time"], series["rms_velocity"]
    for count in range(_MAX_PEAKS_IN_CYCLE, 1, -1):
        later = np.interp(time + np.ptp(time) / count, time[:-1], speed[:-1], period=np.ptp(time))
        if np.abs(later - speed).max() < UNLIKE * np.ptp(speed):
            return count
    return 1


def mismatch(heights: Floats) -> float:
    """Return how far the peaks are from repeating, after the best number of them."""
    strides = range(1, min(_MAX_PEAKS_IN_CYCLE, len(heights) // 2) + 1)
    return min(float(np.abs(heights[stride:] - heights[:-stride]).max()) for stride in strides)


def has_calmed(series: Series, since: float) -> bool:
    """Whether the latest peaks differ by little of the swing since then, as a cycle's would."""
    time, speed = series["time"], series["rms_velocity"]
    latest = peaks(time, speed)[1][-_LATEST_PEAKS:]
    return bool(mismatch(latest) < MILD * np.ptp(speed[time >= since]))


def nearing(series: Series, cycles: int) -> float | None:
    """Return the time after which the latest peaks have long nearly repeated.

    That is for longer than a run which is on its cycle needs to show `cycles` of them.
    """
    time, speed = series["time"], series["rms_velocity"]
    (when, height), rounds = peaks(time, speed), max(_NEARING_CYCLES, 2 * cycles)
    for stride in range(1, min(_MAX_PEAKS_IN_CYCLE, len(when) // rounds) + 1):
        since = -rounds * stride
        recent, swing = height[since:], np.ptp(speed[time >= when[since]])
        periods = when[since:][stride:] - when[since:][:-stride]
        is_regular = np.ptp(periods) < _REGULAR * periods[-1]
        is_regular = is_regular and not _is_jitter(time, when[since:])
        if is_regular and np.abs(recent[stride:] - recent[:-stride]).max() < UNLIKE * swing:
            return float(periods[-1]) if swing > 1e-3 * recent.max() else None
    return None


def irregular(
    series: Series, least_peaks: int, is_open: bool = False, alike: float = 0.7
) -> Regime | None:
    """Return the last two thirds, if they are alike in the large and yet do not repeat.

    An open-ended run has its means judged apart, so here only u_rms must be alike. Its thirds
    are of the steps, since it may have crossed a long calm in few. The swings of the two thirds are
    within the factor `alike`.
    """
    time, speed = series["time"], series["rms_velocity"]
    end = float(time[-1])
    start = float(time[len(time) // 3] if is_open else time[0] + (end - time[0]) / 3)
    when, height = peaks(time, speed)
    height = height[when >= start]
    if len(height) < least_peaks:
        return None
    even = np.linspace(start, end, 4096)
    for name in (each for each in WATCHED[: 1 if is_open else None] if each in series):
        first, second = np.interp(even, time, series[name]).reshape(2, -1)
        spread = first.std(), second.std()
        if abs(first.mean() - second.mean()) > 0.75 * sum(spread) + 5e-3 * abs(second.mean()):
            return None
        if name == "rms_velocity" and not alike * spread[0] < spread[1] < spread[0] / alike:
            return None
    size = np.ptp(speed[time >= start])
    if size < 1e-3 * height.mean():
        return None
    earlier, later = (mismatch(half) / size for half in np.split(height, [len(height) // 2]))
    # If it nearly repeats it may yet become periodic or die, unless it has long come no nearer.
    is_stuck = len(height) > 5 * least_peaks and later > max(0.7 * earlier, UNLIKE / 6)
    is_irregular = later > UNLIKE or (is_open and is_stuck)
    return Regime("irregular", start, end, mismatch=float(later)) if is_irregular else None


def lid_of(numbers: Mapping[str, Any]) -> str:
    """Name the lid from a state's `diagnostics`, and any `errors`, `minimum` and `maximum`."""
    mean = numbers["diagnostics"]
    least, most = (numbers.get(end) or mean for end in ("minimum", "maximum"))
    speed, error = mean["rms_velocity"], numbers.get("errors", {}).get("rms_velocity") or 0
    if speed < min(error, 1):  # it is slower than diffusion, and may be the mesh's error alone
        return NO_LID
    # At rest the mobility is set to zero, which is no quiet spell. A slowly sinking body keeps it.
    if least["mobility"] or least["rms_velocity"] >= AT_REST:
        return lid(least["mobility"], most["mobility"])
    return NO_LID if speed < AT_REST else lid(most["mobility"], most["mobility"])


def lid(least_mobility: float, most_mobility: float) -> str:
    """Name the style of the surface, from the range of its mobility."""
    if most_mobility < STAGNANT:
        return "stagnant"
    if least_mobility < STAGNANT and most_mobility > _MOBILE:
        return "episodic"
    return "mobile" if least_mobility + most_mobility > 2 * STAGNANT else "stagnant"
