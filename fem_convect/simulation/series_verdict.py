"""What an open-ended march's series says so far, and what it is still waiting for."""

from dataclasses import dataclass

from fem_convect.diagnostics import regime, sampling
from fem_convect.diagnostics.budget import Budget
from fem_convect.diagnostics.regime import Regime, Series
from fem_convect.diagnostics.sampling import Sample, Wait

#: Maxima of u_rms that must fail to repeat before a flow is irregular.
LEAST_PEAKS = 40
# A pattern creeps if its numbers have stood still, to this part of the tolerance, for the last half
# of so many diffusion times, or of so many steps and one diffusion time.
_STILL, CREEPING_TIME, _CREEPING_STEPS = 0.1, 20.0, 2000


@dataclass(frozen=True)
class Reading:
    """`found` is the verdict, once there is one. `sample` is there while the flow is irregular."""

    found: Regime | None = None
    sample: Sample | None = None
    peaks: int = 0
    creeping: Regime | None = None
    is_chaotic: bool = False
    is_mild: bool = False
    #: The period of a cycle that it may be slowly closing in on.
    nearing: float | None = None

    def waiting(self, tolerance: float) -> tuple[str, float | None]:
        """What for, and the part of the way that the march has come, where that is known."""
        if not (sample := self.sample):
            swings = f": {self.peaks} of {LEAST_PEAKS} swings" * (0 < self.peaks < LEAST_PEAKS)
            return f"waiting for the regime to show{swings}", None
        now = f"{100 * sample.shortfall * tolerance:.2g}%"
        if sample.wait is Wait.NOTHING:
            return f"waiting for the swings to level out, with means good to {now}", None
        if sample.wait is Wait.SAMPLES:
            text = f"waiting for means good to {100 * tolerance:.2g}%, now {now}"
            return text, 1 / sample.shortfall**2
        return f"waiting for {sample.wait}, with means good to {now}", None


def reading(
    series: Series, cycles: int, cycle_tolerance: float, tolerance: float, budget: Budget
) -> Reading:
    """Of the rows on one mesh."""
    cycle, time = regime.periodic(series, cycles, cycle_tolerance), series["time"]
    if chaos := regime.irregular(series, LEAST_PEAKS, is_open=True, alike=0.5):
        if cycle and chaos.nearly_repeats:
            return Reading(cycle)
        # A flow that has just begun to repeat may do so by chance. Time will tell.
        sample = sampling.sample(series, tolerance, budget)
        has_calmed = not chaos.is_mild and regime.has_calmed(series, chaos.start)
        is_known = sample.wait is Wait.NOTHING and not cycle and not has_calmed
        is_known = is_known and regime.irregular(series, LEAST_PEAKS, is_open=True) is not None
        found = Regime("irregular", sample.start, sample.end) if is_known else None
        return Reading(found, sample, is_chaotic=not chaos.nearly_repeats, is_mild=chaos.is_mild)
    if cycle:
        return Reading(cycle)
    is_long = time[-1] - time[0] >= (1 if len(time) >= _CREEPING_STEPS else CREEPING_TIME)
    is_long = is_long and series["rms_velocity"][-1] > 1
    when = regime.peaks(time, series["rms_velocity"])[0]
    peaks = int((when >= time[len(time) // 3]).sum())
    if is_long and sampling.creeps(series, _STILL * tolerance):
        return Reading(creeping=Regime("unsettled", float(time[0] + time[-1]) / 2, float(time[-1])))
    return Reading(peaks=peaks, nearing=regime.nearing(series, cycles))
