"""Running a case, from Python or from the command line."""

import os
import traceback
from pathlib import Path

from fem_convect import interrupts, launcher
from fem_convect.case import Case, load
from fem_convect.case.case import check_runnable
from fem_convect.errors import CaseError, Interrupted, MachineError, SolveError
from fem_convect.failures import for_caller
from fem_convect.post.result import Result, open_result


def run(
    case: Case | str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    quiet: bool = False,
) -> Result:
    """Run a case into the folder `output`, by default results/NAME, and open the result.

    Under MPI every rank must call this. It raises CaseError for bad input, and SolveError for a
    failed solve or a failure of the machine, on every rank. An error that leaves other ranks
    waiting for the one that met it ends them all.
    """
    case = case if isinstance(case, Case) else load(case)
    check_runnable(case)
    if resume and overwrite:
        raise CaseError("--resume keeps a folder's results and --overwrite drops them: give one.")
    folder = Path("results", case.name) if output is None else Path(output).expanduser()
    try:
        world = launcher.world()
    except MachineError as failure:
        raise for_caller(failure) from failure
    from mpi4py import MPI

    from fem_convect import ranks

    working, memory = ranks.workers(world, case["solver.ranks"] == "all")

    def work(comm: MPI.Intracomm) -> None:
        if comm.size < world.size:
            import petsc4py

            petsc4py.init(comm=MPI.COMM_SELF)  # the sleeping ranks never load PETSc
        from fem_convect.launch import Request, launch

        interrupts.listen()
        interrupts.survive_closed_pipe()
        launch(Request(case, folder, resume, overwrite, quiet), comm, memory)

    try:
        with interrupts.deferred(case["time.wall_limit"]):
            ranks.on_subset(world, working, work)
    except (CaseError, SolveError, Interrupted):
        raise
    except BaseException as error:
        if isinstance(found := ranks.shared(world, error), MachineError):
            if found.is_stranded:
                ranks.abort(f"error: {found}")
            raise for_caller(found) from None
        if world.size > 1:
            ranks.abort(traceback.format_exc().rstrip())
        raise
    finally:
        if world.size == 1:
            working.Free()
    return open_result(folder)
