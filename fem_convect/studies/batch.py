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
from fem_convect.case.sweeps import SweepPoint, before, chains_of
from fem_convect.diagnostics.brief import in_brief
from fem_convect.errors import CaseError, SolveError
from fem_convect.final_states.search import one_state
from fem_convect.model import sizing
from fem_convect.output import checkpoint
from fem_convect.output import folder as files
from fem_convect.output.lock import locked
from fem_convect.output.names import FAILURE, SUMMARY
from fem_convect.output.point_folders import folders_of
from fem_convect.runs import records
from fem_convect.runs.mesh_sequence import RATIO
from fem_convect.runs.points import rows_of
from fem_convect.runs.run import Outcome, Run, Summary
from fem_convect.runs.separate_work import separately
from fem_convect.runs.start_copy import check_start
from fem_convect.runs.sweep_extension import is_finished, points_of_case
from fem_convect.runtime.display import Pace
from fem_convect.runtime.ranks import Team
from fem_convect.runtime.timing import SECONDS
from fem_convect.simulation.mesh_choice import first_level


def points(run: Run) -> list[SweepPoint]:
    """The settings of each run of a sweep or a convergence study."""
    case = run.case
    if case["study.kind"] == "sweep":
        return points_of_case(case)
    first = (32 if run.geometry.dimension == 2 else 12) / case["mesh.degree"]
    usual = [round(first * RATIO**i) for i in range(7 - run.geometry.dimension)]
    return [SweepPoint({"mesh.resolution": n}) for n in case["study.resolutions"] or usual]


def extremes(run: Run) -> list[Run]:
    """The runs of a study that could be the largest."""
    if run.case["study.kind"] not in ("sweep", "convergence"):
        return [run]
    every = [point.parameters for point in points(run)]
    ends = ({key: end(point[key] for point in every) for key in every[0]} for end in (min, max))
    return [run.inner(single(run.case, point)) for point in ends]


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


def _outcome(point: Run) -> Outcome:
    if point.case["study.kind"] == "instantaneous":
        from fem_convect.final_states.instantaneous_flow import InstantaneousFlow

        return InstantaneousFlow(point).outcome()
    return one_state(point)


def _run_point(point: Run) -> str:
    """Run one point in its locked folder, from any checkpoint there, and say what it found."""
    folder, team = point.folder, point.team
    assert folder
    SECONDS.clear()
    team.first(functools.partial(records.enter_point, point))
    point = records.begun(point)
    try:
        summary = _outcome(point).summary
        records.finish(point, summary)
    except (SolveError, CaseError) as error:
        if team.comm.rank == 0:
            files.write_text(folder / FAILURE, f"{error}\n")
        return f"FAILED: {error}"
    return f"{summary['regime']}, {in_brief(summary['diagnostics'], 6)}"


class Batch:
    """The points of a study in its folder, as one group of ranks runs them."""

    def __init__(self, run: Run, group: Run) -> None:
        assert run.folder
        self._run, self._group, self._points, folder = run, group, points(run), run.folder
        self._folders = run.team.first(lambda: folders_of(folder, self._points))
        self._pace = Pace()
        self._pace.restart(run.team.first(self._count_done))

    def _count_done(self) -> int:
        return sum(map(_has_result, self._folders))

    def run_chain(self, chain: list[int]) -> None:
        """Run points in turn, each under its folder's lock."""
        team = self._group.team
        for index in chain:
            with contextlib.ExitStack() as stack:
                if not self.is_finished(index):
                    team.first(functools.partial(stack.enter_context, locked(self._folders[index])))
                    self.run_point(index)
                elif len(chain) > 1:  # a ramp is refused if one of its states is damaged
                    team.first(functools.partial(checkpoint.find, self._folders[index]))

    def is_finished(self, index: int) -> bool:
        """Whether a point has its result."""
        return self._group.team.first(lambda: is_finished(self._run.case, self._folders[index]))

    def run_point(self, index: int) -> None:
        """Run a point whose folder is locked. In a ramp, it begins from the last that succeeded."""
        group, count = self._group, len(self._points)
        case = single(self._run.case, self._points[index].parameters)
        earlier = (self._folders[each] for each in before(self._points, index))
        if start := group.team.first(lambda: next(filter(_has_result, earlier), None)):
            case = overridden(case, "the study", {"initial.start": start})
            group.team.first(functools.partial(check_start, case))
        point = replace(group, case=case, folder=self._folders[index], warnings=[])
        label = f"run {index + 1} of {count}: "
        news = _run_point(replace(point, label=label, started=time.perf_counter()))
        done = self._count_done() if group.team.comm.rank == 0 else 0
        left = self._pace.left(done, count) if done < count else ""
        text = f"{self._points[index]}: {news} ({done} of {count} done{left})"
        replace(self._run, team=group.team).say(text)

    def found(self) -> list[Summary]:
        """Return what each point found, once all have finished or failed."""
        return self._run.team.first(lambda: [*map(files.read_point, self._folders, self._points)])


def _has_result(folder: Path) -> bool:
    return (folder / SUMMARY).exists()


def run_points(run: Run) -> list[Summary]:
    """Run the points that are not yet done, and return what each found."""
    assert run.folder
    chains, comm, folder = chains_of(points(run)), run.team.comm, run.folder / "points"
    if run.case["study.kind"] == "convergence":
        chains.reverse()  # the finest mesh takes longest
    groups = _group_count(run, len(chains))
    run.team.first(lambda: _release(folder))
    team = Team(cast(MPI.Intracomm, comm.Split(comm.rank * groups // comm.size, comm.rank)))
    memory = _spare_memory(run) / groups + team.comm.size * sizing.RANK_BYTES
    group = replace(run, team=team, quiet=True, memory=memory)
    batch = Batch(run, replace(group, shows_status=comm.rank == 0 and not run.quiet))

    def tidy() -> None:
        team.free()
        SECONDS.clear()
        run.team.first(lambda: _release(folder))

    with separately(comm, tidy):
        for index in _claimed(team, folder, len(chains)):
            batch.run_chain(chains[index])
    return batch.found()


def tabulated(run: Run, found: list[Summary]) -> Summary:
    """Write the points as the study's CSV, and return them as its summary."""
    rows = rows_of(found, run.case["study.kind"] == "sweep", run.warn)
    run.tabulate(f"{run.case['study.kind']}.csv", rows)
    return {"points": found, "failed": sum("error" in point for point in found)}
