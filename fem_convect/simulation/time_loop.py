"""The one time loop: steps on one level, until there is a verdict or a reason to move."""

import math

from fem_convect.diagnostics.budget import telling_nusselt
from fem_convect.errors import Interrupted
from fem_convect.runtime import interrupts
from fem_convect.runtime.display import Pace
from fem_convect.simulation.integration import Course
from fem_convect.simulation.remeshing import better_level, moved
from fem_convect.simulation.termination import Ending
from fem_convect.simulation.termination_criteria import Judge

# Steps in which a fresh start finds its pace.
_STARTING = 15


def march(course: Course) -> Ending:
    """Step until the end time, or without one until the regime is clear."""
    run, judge, pace, is_open = course.run, Judge(course), Pace(), math.isinf(course.end)
    try:
        ending = judge.on_resuming() if is_open else None
        while not ending:
            if course.time >= course.end:
                ending = judge.at_end_time()
                continue
            course.step()
            if level := better_level(course):
                return moved(course, level)
            if is_open and (ending := judge.after_step()):
                break
            course.save_if_due()
            interrupts.stop_if_asked(course.model.comm, can_save=True)
            if course.progress.rows == course.begun + _STARTING:
                pace.restart(course.time)
            run.status(lambda: _report(course, judge, pace))
    except Interrupted:
        course.save()
        course.write_state()
        raise
    return ending


def _report(course: Course, judge: Judge, pace: Pace) -> tuple[str, float | None]:
    """How far it has got or what it is waiting for, and the part of the way where that is known."""
    now, numbers, sample, done = course.time, course.numbers, judge.reading.sample, None
    if math.isfinite(course.end):
        done, text = now / course.end, f"{now / course.end:.0%}{pace.left(now, course.end)}"
    elif judge.arrival.waiting and not sample:
        text = judge.arrival.waiting
    else:
        text, done = judge.reading.waiting(judge.tolerance)
        if done and sample:
            text += pace.left(now, sample.start + (sample.end - sample.start) / done)
    facts = f"Nu = {numbers[telling_nusselt(numbers)]:.5g}, u_rms = {numbers['rms_velocity']:.5g}"
    return f"{text}; step {course.steps}, t = {now:.5g}, {facts}", done
