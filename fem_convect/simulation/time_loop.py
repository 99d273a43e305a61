"""The one time loop: steps on one level, until there is a verdict or a reason to move."""

import math

from fem_convect.diagnostics.budget import telling_nusselt
from fem_convect.errors import Interrupted
from fem_convect.runtime import interrupts
from fem_convect.runtime.display import Pace
from fem_convect.simulation.integration import Integration
from fem_convect.simulation.remeshing import better_level, moved
from fem_convect.simulation.termination import Termination
from fem_convect.simulation.termination_criteria import Judge

# Steps in which a fresh start finds its pace.
_STARTING = 15


def integrate(integration: Integration) -> Termination:
    """Step until the end time, or without one until the regime is clear."""
    run, judge, pace, is_open = (
        integration.run,
        Judge(integration),
        Pace(),
        math.isinf(integration.end),
    )
    try:
        termination = judge.on_resuming() if is_open else None
        while not termination:
            if integration.time >= integration.end:
                termination = judge.at_end_time()
                continue
            integration.step()
            if level := better_level(integration):
                return moved(integration, level)
            if is_open and (termination := judge.after_step()):
                break
            integration.save_if_due()
            interrupts.stop_if_asked(integration.model.comm, can_save=True)
            if integration.progress.rows == integration.begun + _STARTING:
                pace.restart(integration.time)
            run.status(lambda: _report(integration, judge, pace))
    except Interrupted:
        integration.save()
        integration.write_state()
        raise
    return termination


def _report(integration: Integration, judge: Judge, pace: Pace) -> tuple[str, float | None]:
    """How far it has got or what it is waiting for, and the part of the way where that is known."""
    now, numbers, sample, done = integration.time, integration.numbers, judge.reading.sample, None
    if math.isfinite(integration.end):
        done, text = (
            now / integration.end,
            f"{now / integration.end:.0%}{pace.left(now, integration.end)}",
        )
    elif judge.arrival.waiting and not sample:
        text = judge.arrival.waiting
    else:
        text, done = judge.reading.waiting(judge.tolerance)
        if done and sample:
            text += pace.left(now, sample.start + (sample.end - sample.start) / done)
    facts = f"Nu = {numbers[telling_nusselt(numbers)]:.5g}, u_rms = {numbers['rms_velocity']:.5g}"
    return f"{text}; step {integration.steps}, t = {now:.5g}, {facts}", done
