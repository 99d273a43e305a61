"""The line that says how far a run has got, or what it is waiting for and for how long."""

import math

from fem_convect.diagnostics.brief import in_brief
from fem_convect.post.amounts import amount
from fem_convect.runtime.display import Pace
from fem_convect.simulation.integration import Integration
from fem_convect.simulation.outlook import Outlook, outlook
from fem_convect.simulation.termination_criteria import Criteria

# A series of fewer rows shows nothing of what is to come, and its steps are still growing.
_LEAST_ROWS = 20


def status(integration: Integration, criteria: Criteria, pace: Pace) -> tuple[str, float | None]:
    """Return the text, and the part of the way that has been come. This is for the first rank."""
    now, end, numbers = integration.time, integration.end, integration.numbers
    case = integration.run.case
    done: float | None = now / end
    if math.isfinite(end):
        text = f"{done:.0%}{pace.left(now, end)}"
    elif integration.steps < _LEAST_ROWS:
        text, done = "waiting for the regime to show", None
    else:
        text, ahead = _waiting(integration, criteria)
        left = criteria.step_limit.most - integration.steps
        ahead = ahead or Outlook.at_step_limit(now, integration.last_step, left)
        text += ahead.phrase(case, now, pace)
        done = now / ahead.until if criteria.watch.latest.sample else None
    speed = amount(case, "rms_velocity", numbers["rms_velocity"])
    facts = f"{in_brief(numbers, 5)}, " * ("nusselt_top" in numbers) + f"u_rms = {speed}"
    return f"{text}; step {integration.steps}, t = {amount(case, 'time', now)}, {facts}", done


def _waiting(integration: Integration, criteria: Criteria) -> tuple[str, Outlook | None]:
    """Return what a run with no end time waits for, and until when, if that can be told."""
    detector, watch, now = criteria.detector, criteria.watch, integration.time
    if detector.waiting and not watch.latest.sample:
        return detector.waiting, Outlook(now + detector.time_left)
    if now < watch.state.quiet_until:
        return "waiting for a perturbation to act", Outlook(watch.state.quiet_until, " at least")
    text = watch.latest.waiting(watch.tolerance)
    series = integration.run.series.columns(integration.progress.first_row)
    return text, outlook(series, watch.latest, watch.irregular, integration.cycle_tolerance)
