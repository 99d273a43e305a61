"""The line that says how far a run has got, or what it is waiting for."""

import math

from fem_convect.diagnostics.budget import telling_nusselt
from fem_convect.runtime.display import Pace
from fem_convect.simulation.integration import Integration
from fem_convect.simulation.termination_criteria import Criteria


def status(integration: Integration, criteria: Criteria, pace: Pace) -> tuple[str, float | None]:
    """Return the text, and the part of the way that has been come, where that is known."""
    now, end, numbers, watch = (
        integration.time,
        integration.end,
        integration.numbers,
        criteria.watch,
    )
    done: float | None = None
    if math.isfinite(end):
        text, done = f"{now / end:.0%}{pace.left(now, end)}", now / end
    elif criteria.detector.waiting and not watch.latest.sample:
        text = criteria.detector.waiting
    else:
        text, done = watch.latest.waiting(watch.tolerance)
        if done and (sample := watch.latest.sample):
            text += pace.left(now, sample.start + (sample.end - sample.start) / done)
    facts = f"Nu = {numbers[telling_nusselt(numbers)]:.5g}, u_rms = {numbers['rms_velocity']:.5g}"
    return f"{text}; step {integration.steps}, t = {now:.5g}, {facts}", done
