"""The runs on other meshes from which a state that changes in time gets its errors.

A run with an end time is made again from time 0, with coarser cells and longer steps. One without
is compared with the search that came before it, or else with a run from its final state.
"""

import contextlib
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fem_convect.case import settings_of
from fem_convect.convergence.error_estimates import Spacing
from fem_convect.convergence.time_dependent_errors import Record, distances
from fem_convect.diagnostics import regime
from fem_convect.errors import CaseError, SolveError
from fem_convect.mesh.geometry import Discretisation
from fem_convect.runs.mesh_sequence import MeshSequence
from fem_convect.runs.run import Run, Summary
from fem_convect.runs.stages import Stage
from fem_convect.simulation.integration import CAREFUL_SEARCH
from fem_convect.simulation.integrator import Integrator, at_time_0, on_new_mesh
from fem_convect.simulation.mesh_choice import SCALE, first_level, scaled
from fem_convect.simulation.remeshing import NOTICEABLE
from fem_convect.simulation.series_summary import recorded, rows_of
from fem_convect.simulation.termination import Reason, Termination


@dataclass(frozen=True)
class Companions:
    """The thresholds by which the other runs are chosen."""

    #: An earlier run will serve if it was this much coarser, and its mean u_rms is this near.
    least_ratio: float = 1.15
    alike: float = 0.1
    #: For a cycle, its steps must have been looser by a factor between these. Truer ones would hide
    #: the error of the run's own steps, and still looser ones would overstate it.
    looser: tuple[float, float] = (3.0, 16.0)
    #: On the user's own mesh, a run whose temperature has overshot is reported as under-resolved,
    #: and cannot be refined. It gets a rough and cheap error, from cells this many times as large.
    of_flawed: float = 2.0
    #: A third run is made only if u_rms of the second is within this part of the first's. Otherwise
    #: a still coarser mesh is too far from the truth to show any order.
    near: float = 0.02
    #: Nor is it made if both would cost more than this part of the run. It costs about the second
    #: part of what the second run did.
    budget: float = 0.5
    third_share: float = 0.45
    #: Work is counted in unknowns times steps, so that a run can be repeated. A step on any mesh
    #: has the first of these besides, and starting the program costs the second.
    step_work: float = 3500.0
    starting_work: float = 4e6
    #: Fixed steps are lengthened only if the run has so many. Fewer are all of its start, which is
    #: of first order, and are compared with steps that are shorter by the second factor.
    fewest_steps: int = 8
    shortening: float = 4.0
    #: So are fixed steps in which u_rms bends by more than this part of its peak. That is about 30
    #: steps to a swing. Longer ones would blunt the swing alike, and so agree.
    sharpest_bend: float = 0.05
    #: The most unknowns times steps of a finer run that nobody asked for. That is a few minutes.
    most_work: float = 5e8
    #: A step counts this many times for each of: a viscosity that varies, particles, and 3-D.
    dearer: float = 3.0


CRITERIA = Companions()


class Unchecked(Exception):
    """No other run gives the error. That `is_unexpected` unless the user has asked for none."""

    def __init__(self, reason: str, is_unexpected: bool = False) -> None:
        super().__init__(reason)
        self.is_unexpected = is_unexpected


class Member(NamedTuple):
    """One of the runs that are compared. Of an earlier search only the record is left."""

    fineness: int
    record: Record
    termination: Termination


@dataclass(frozen=True)
class Evidence:
    """Two or three runs, of which the last is the one that is reported."""

    runs: list[Member]
    #: Half the best order at which their errors can fall, and whether that is only the first.
    degree: int
    is_rough: bool

    @property
    def meshes(self) -> list[Spacing]:
        """The runs' meshes and time steps, as the rule for the error sees them."""
        return [Spacing(each.fineness, self.degree, self.is_rough) for each in self.runs]


def is_affordable(run: Run, termination: Termination, finer: Discretisation) -> bool:
    """Whether a run could be made again on a finer mesh in a reasonable time."""
    progress = termination.checkpoint.progress
    work = SCALE * (progress.rows - progress.first_row) * run.geometry.unknowns(finer)
    varies = run.case["viscosity.law"] != "constant" or finer.is_rough
    has_particles = bool(settings_of(run.case).composition.carried)
    work *= CRITERIA.dearer ** (varies + has_particles + (run.geometry.dimension == 3))
    return work <= CRITERIA.most_work and MeshSequence(run).allows(finer)


def evidence(
    integrator: Integrator, termination: Termination, numbers: Summary, before: Evidence | None
) -> Evidence:
    """Return a run with those that it is to be compared with, making any that are missing."""
    run, level, step = integrator.run, termination.level, integrator.run.case["time.step"]
    if not (has_end := run.case["study.end_time"]) and not termination.regime:
        raise Unchecked("the run ended before its regime was clear")
    record = run.team.first(lambda: recorded(run, termination, numbers))
    own = Member((first_level(run) if has_end else level).fineness, record, termination)
    may_run = run.case["study.mesh_error"] and not isinstance(run, Stage)
    if has_end:
        others = [each for each in before.runs if each.fineness < own.fineness] if before else []
        others = [measured_like(run, own, each) for each in others[-2:]]
    else:
        others = [each for each in _earlier(own) if _will_do(run, each, own) or not may_run]
    if not (others or may_run):
        raise Unchecked("no run was made on a second mesh")
    others = others or _companions(integrator, own)
    is_first_order = step and (run.case["time.order"] == 1 or _has_long_steps(run, termination))
    is_rough = level.is_rough or bool(is_first_order)
    # The viscosity of rock that yields has a cusp wherever the strain rate vanishes.
    is_second_order = step or settings_of(run.case).composition.carried or termination.yields
    return Evidence([*others, own], 1 if is_second_order else level.degree, is_rough)


def _has_long_steps(run: Run, ended: Termination) -> bool:
    """Whether a run's fixed steps are too few, or too long for its flow, to be lengthened."""
    end, step = run.case["study.end_time"], run.case["time.step"]
    if not step or (end and end < CRITERIA.fewest_steps * step):
        return bool(step)
    speeds = run.team.first(lambda: rows_of(run, ended)["rms_velocity"])
    return bool(np.abs(np.diff(speeds, 2)).max(initial=0) > CRITERIA.sharpest_bend * speeds.max())


def _earlier(own: Member) -> list[Member]:
    """Return the run before this one, if it was coarser and found the same state.

    A first search before that is no third run, since its steps are too loose to show any order.
    """
    notes, record = own.termination.notes, own.record
    if not (other := notes.mesh.coarser) or notes.cycles.cycles_left:
        return []
    theirs, ours = (each["numbers"]["rms_velocity"] for each in (other, record))
    is_same = other["regime"] == record["regime"] and abs(theirs - ours) <= CRITERIA.alike * ours
    is_same = is_same and len({other.get("pattern"), record["pattern"]} - {None}) < 2
    is_coarser = CRITERIA.least_ratio * other["fineness"] < own.fineness
    return [own._replace(fineness=other["fineness"], record=other)] * (is_same and is_coarser)


def _will_do(run: Run, earlier: Member, own: Member) -> bool:
    """Whether a search shows the error of every number as well as a companion would."""
    if not set(run.case["diagnostics.probes"]) <= earlier.record["numbers"].keys():
        return False
    if own.record["errors"]:  # the noise of sampling hides the error of the steps
        return True
    theirs, ours = (each.record.get("tolerance") for each in (earlier, own))
    least, most = CRITERIA.looser
    return not run.case["time.step"] and (not (theirs and ours) or least <= theirs / ours <= most)


def _companions(integrator: Integrator, own: Member) -> list[Member]:
    """Run again on one or two coarser meshes or, if that cannot be done, on a finer one."""
    run, failure = integrator.run, f"there is no coarser mesh than {own.termination.level}"
    is_flawed = own.termination.checkpoint.progress.overshoot > NOTICEABLE
    is_flawed = is_flawed and bool(run.case["mesh.resolution"])
    for factor in (CRITERIA.of_flawed if is_flawed else SCALE, 1 / SCALE):
        try:
            if not (second := _companion(integrator, own, factor)):
                continue
        except (SolveError, CaseError) as error:
            failure = str(error).rstrip(".")
            continue
        is_lengthened = factor == SCALE and not _has_long_steps(run, own.termination)
        if is_lengthened and run.case["study.end_time"] and _is_third_worthwhile(own, second):
            with contextlib.suppress(SolveError, CaseError):
                third = _companion(integrator, own, factor**2)
                if third and third.fineness < second.fineness:
                    return [third, second]
        return [second]
    raise Unchecked(failure, is_unexpected=True)


def _is_third_worthwhile(own: Member, second: Member) -> bool:
    """Whether a still coarser run to the end time would show the order, within the budget."""
    first, then = (
        each.checkpoint.progress.rows * (each.unknowns + CRITERIA.step_work)
        for each in (own.termination, second.termination)
    )
    is_cheap = (1 + CRITERIA.third_share) * then <= CRITERIA.budget * (
        first + CRITERIA.starting_work
    )
    gap = distances(second.record, own.record)["rms_velocity"]
    return bool(is_cheap and gap <= CRITERIA.near * own.record["history"]["rms_velocity"].mean())


def _companion(integrator: Integrator, own: Member, factor: float) -> Member | None:
    """Run again with cells and steps that are this many times as large, if there is such a mesh."""
    run, ended, end = integrator.run, own.termination, integrator.run.case["study.end_time"]
    stage = _stage(run, ended, factor)
    level = first_level(stage) if end else scaled(run.with_coarsening(factor), ended.level)
    usual = first_level(run) if end else ended.level
    if factor > 1 and not (usual.refines(level) and level.degree > 1):
        return None
    if factor < 1 and not (level.degree <= 4 and is_affordable(run, ended, level)):
        return None
    run.say(f"Integrating again on {level}, for the error of the mesh and the time steps")
    if kept := stage.kept():
        other = integrator.of(stage).go_on(kept.states[0].level, kept)
    elif end:
        start = at_time_0(least=MeshSequence(run).usual, origin=ended.notes.origin or {})
        other = integrator.of(stage).go_on(level, start)
    else:
        # The means of an irregular flow are found roughly, as a search finds them.
        chaos = ended.reason is Reason.IRREGULAR
        saved = on_new_mesh(
            ended.checkpoint, CAREFUL_SEARCH if chaos else None, left=[], chaos=chaos
        )
        saved = replace(saved, progress=replace(saved.progress, rows=0, first_row=0, snapshots=0))
        other = integrator.of(stage).go_on(level, saved)
    if not end and other.reason is not ended.reason:
        raise SolveError(f"on {other.level} the flow is {other.reason}")
    if end:
        history = run.team.first(lambda: rows_of(stage, other))
        return measured_like(run, own, Member(level.fineness, {"history": history}, other))
    return Member(level.fineness, run.team.first(lambda: recorded(stage, other)), other)


def measured_like(run: Run, own: Member, other: Member) -> Member:
    """Measure a run to the end time over the same span as another, whatever its own verdict.

    If that one is periodic, the span is instead as many of this run's own swings.
    """
    history, numbers, ended = other.record["history"], own.record["numbers"], other.termination
    found = regime.Regime(own.termination.reason, *own.record["window"])
    if (cycle := own.termination.regime) and cycle.period:
        when = regime.peaks(history["time"], history["rms_velocity"])[0]
        end = float(when[np.abs(when - cycle.end).argmin()]) if len(when) else cycle.end
        count = round((cycle.end - cycle.start) / numbers["diagnostics_period"])
        marks = when[regime.spaced(when, end, numbers["diagnostics_period"])[: count + 1]]
        if ended.regime and ended.regime.period:
            found = ended.regime
        elif len(marks) > count:
            period = cycle.repeats * float(end - marks[-1]) / count
            found = replace(cycle, start=float(marks[-1]), end=end, period=period)
    ended = replace(ended, reason=own.termination.reason, regime=found)
    return other._replace(record=recorded(run, ended, series=history))


def _stage(run: Run, ended: Termination, factor: float) -> Stage:
    """Return the stage of a companion, which takes the same kinds of step as the run did."""
    case, coarsening, switches = run.case, run.coarsening * factor, ended.notes.steps.switches
    if step := case["time.step"]:
        step *= 1 / CRITERIA.shortening if _has_long_steps(run, ended) else factor
        case = case.with_settings({"time.step": step})
    if not (end := case["study.end_time"]):
        switches = [0.0] * (len(switches) % 2)
    is_first = run.coarsening == 1 and 1 < factor < SCALE**2
    identity = str(end) if is_first else f"{end} at {coarsening:.4f}"
    identity += f" round {[list(ramp) for ramp in run.ramps]}" * bool(run.ramps)
    stage = Stage.of(run, "coarser", identity, case)
    label = f"{run.label}second mesh: "
    return replace(stage, coarsening=coarsening, switches=tuple(switches), label=label)
