"""Many runs of one case, shared among groups of ranks as these come free."""

import contextlib
import functools
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import cast

from mpi4py import MPI

from fem_convect.case.case import overridden, single
from fem_convect.case.sweeps import points_of
from fem_convect.diagnostics.budget import telling_nusselt
from fem_convect.errors import CaseError, SolveError
from fem_convect.final_states.search import one_state
from fem_convect.model import sizing
from fem_convect.output import checkpoint
from fem_convect.output import folder as files
from fem_convect.output.lock import locked
from fem_convect.output.names import FAILURE, SUMMARY
from fem_convect.runs import records
from fem_convect.runs.mesh_sequence import RATIO
from fem_convect.runs.points import label_of, ramps, rows_of
from fem_convect.runs.run import Run, Summary
from fem_convect.runs.separate_work import separately
from fem_convect.runs.start_copy import check_start
from fem_convect.runtime.display import Pace
from fem_convect.runtime.ranks import Team
from fem_convect.runtime.timing import SECONDS
from fem_convect.simulation.mesh_choice import first_level

type Point = dict[str, float]


def points(run: Run) -> list[Point]:
    """The settings of each run of a sweep or a convergence study."""
    case = run.case
    if case["study.kind"] == "sweep":
        return points_of(case["study.parameters"])
    first = (32 if run.geometry.dimension == 2 else 12) / case["mesh.degree"]
    usual = [round(first * RATIO**i) for i in range(7 - run.geometry.dimension)]
    return [{"mesh.resolution": n} for n in case["study.resolutions"] or usual]


def extremes(run: Run) -> list[Run]:
    """The runs of a study that could be the largest."""
    if run.case["study.kind"] not in ("sweep", "convergence"):
        return [run]
    every = points(run)
    ends = ({key: end(point[key] for point in every) for key in every[0]} for end in (min, max))
    return [run.inner(single(run.case, point)) for point in ends]


def _chains(run: Run, every: list[Point]) -> list[list[int]]:
    """Group the points into lists that must run in turn, each from the result before it."""
    if run.case["study.kind"] == "sweep":
        return ramps(every, run.case["study.start"])
    return [[index] for index in reversed(range(len(every)))]


def _spare_memory(run: Run) -> float:
    """The bytes that are left for meshes, once every rank has what it needs for itself."""
    return run.memory - run.team.comm.size * sizing.RANK_BYTES


def _group_count(run: Run, chains: int) -> int:
    """The number of groups of ranks for which there is both work and memory."""
    need, ranks = 1.0, run.team.comm.size
    for each in extremes(run):
        level, setting = first_level(each), run.case["solver.linear"]
        method = sizing.method_for(each.geometry, level, setting, run.memory, ranks)
        need = max(need, sizing.memory(each.geometry, level, method, ranks=0))
    return max(1, min(ranks, chains, int(_spare_memory(run) / need)))


def _claimed(team: Team, folder: Path, count: int) -> Iterator[int]:
    """Yield the chains that this group claims first, by making a directory, which is atomic."""

    def claim(start: int) -> int:
        for index in range(start, count):
            with contextlib.suppress(FileExistsError):
                (folder / f".claim-{index}").mkdir()
                return index
        return count

    index = -1
    while (index := team.first(lambda: claim(index + 1))) < count:
        yield index


def _release(folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    for claim in folder.glob(".claim-[0-9]*"):
        claim.rmdir()


def _run_point(point: Run) -> str:
    """Run one point in its folder, from its checkpoint if it has one, and say what it found."""
    folder, team = point.folder, point.team
    assert folder
    SECONDS.clear()
    with contextlib.ExitStack() as stack:
        team.first(lambda: stack.enter_context(locked(folder)))
        team.first(functools.partial(records.enter_point, point))
        point = records.begun(point)
        try:
            summary = one_state(point).summary
            records.finish(point, summary)
        except (SolveError, CaseError) as error:
            if team.comm.rank == 0:
                files.write_text(folder / FAILURE, f"{error}\n")
            return f"FAILED: {error}"
    numbers = summary["diagnostics"]
    return f"{summary['regime']}, Nu = {numbers[telling_nusselt(numbers)]:.6g}"


def _run_chain(run: Run, group: Run, chain: list[int], every: list[Point], pace: Pace) -> None:
    """Run a chain's points in turn, each from the result of the last one that succeeded."""
    assert run.folder
    neighbour: Path | None = None
    for index in chain:
        case, folder = single(run.case, every[index]), run.folder / "points" / f"{index:04}"
        if group.team.first((folder / SUMMARY).exists):
            if len(chain) > 1:  # a ramp is refused if one of its states is damaged
                group.team.first(functools.partial(checkpoint.find, folder))
            neighbour = folder
            continue
        if neighbour:
            case = overridden(case, "the study", {"initial.start": neighbour})
            group.team.first(functools.partial(check_start, case))
        point = replace(group, case=case, folder=folder, warnings=[], started=time.perf_counter())
        news = _run_point(replace(point, label=f"run {index + 1} of {len(every)}: "))
        if group.team.first((folder / SUMMARY).exists):
            neighbour = folder
        values = label_of(every[index])
        done = (
            sum(1 for _ in folder.parent.glob(f"*/{SUMMARY}")) if group.team.comm.rank == 0 else 0
        )
        left = pace.left(done, len(every)) if done < len(every) else ""
        replace(run, team=group.team).say(f"{values}: {news} ({done} of {len(every)} done{left})")


def run_points(run: Run) -> list[Summary]:
    """Run the points that are not yet done, and return what each found."""
    assert run.folder
    every, comm, folder = points(run), run.team.comm, run.folder / "points"
    chains = _chains(run, every)
    groups = _group_count(run, len(chains))
    run.team.first(lambda: _release(folder))
    team = Team(cast(MPI.Intracomm, comm.Split(comm.rank * groups // comm.size, comm.rank)))
    memory = _spare_memory(run) / groups + team.comm.size * sizing.RANK_BYTES
    group, pace = replace(run, team=team, quiet=True, memory=memory), Pace()
    group = replace(group, shows_status=comm.rank == 0 and not run.quiet)
    pace.restart(run.team.first(lambda: len([*folder.glob(f"*/{SUMMARY}")])))

    def tidy() -> None:
        team.free()
        SECONDS.clear()
        run.team.first(lambda: _release(folder))

    with separately(comm, tidy):
        for index in _claimed(team, folder, len(chains)):
            _run_chain(run, group, chains[index], every, pace)
    return run.team.first(
        lambda: [files.read_point(folder / f"{i:04}", p) for i, p in enumerate(every)]
    )


def tabulated(run: Run, found: list[Summary]) -> Summary:
    """Write the points as the study's CSV, and return them as its summary."""
    rows = rows_of(found, run.case["study.kind"] == "sweep", run.warn)
    run.tabulate(f"{run.case['study.kind']}.csv", rows)
    return {"points": found, "failed": sum("error" in point for point in found)}
