"""Stages that are too small to share, done side by side before a study asks for them in turn."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace

from mpi4py import MPI

from fem_convect.errors import CaseError, SolveError
from fem_convect.mesh.geometry import Discretisation
from fem_convect.runs.run import Run
from fem_convect.runs.separate_work import separately
from fem_convect.runtime.ranks import Team


def ahead[T](
    run: Run, level: Discretisation, items: Sequence[T], work: Callable[[Run, T], object]
) -> None:
    """Share out the items, one rank to each, if a mesh is too small for more than one rank.

    No two items may share a stage. The stages are all that is kept, so a failure is met again.
    """
    comm = run.team.comm
    count = max(1, min(comm.size, len(items)))
    alone = replace(run, team=Team(MPI.COMM_SELF), memory=run.memory / count, warnings=[])
    if count == 1 or run.ranks_for(level) > 1 or alone.obstacle(level):
        return
    alone = replace(alone, quiet=True, shows_status=comm.rank == 0 and not run.quiet)
    with separately(comm):
        for item in items[comm.rank :: comm.size]:
            with contextlib.suppress(SolveError, CaseError):
                work(alone, item)
