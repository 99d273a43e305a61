"""Running a case, from Python or from the command line."""

import os
import sys
import traceback
from pathlib import Path
from typing import TYPE_CHECKING

from fem_convect import interrupts
from fem_convect.case import Case, load
from fem_convect.case.case import check_runnable
from fem_convect.errors import CaseError, Interrupted, SolveError
from fem_convect.post.result import Result, open_result

if TYPE_CHECKING:
    from mpi4py import MPI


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
    failed solve, on every rank. Any other error on one rank ends them all.
    """
    case = case if isinstance(case, Case) else load(case)
    check_runnable(case)
    if resume and overwrite:
        raise CaseError("--resume keeps a folder's results and --overwrite drops them: give one.")
    folder = Path("results", case.name) if output is None else Path(output).expanduser()
    if os.path.exists("/.dockerenv") or os.path.exists("/run/.containerenv"):
        os.environ.setdefault("UCX_TLS", "self,sm,tcp")  # MPICH's search for networks fails there
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        raise SolveError("DOLFINx and mpi4py are not installed: see docs/installing.md") from None
    from fem_convect import ranks

    world = MPI.COMM_WORLD
    working, machines = ranks.with_cores(world, case["solver.ranks"] == "all")

    def work(comm: "MPI.Intracomm") -> None:
        if comm.size < world.size:
            import petsc4py

            petsc4py.init(comm=MPI.COMM_SELF)  # the sleeping ranks never load PETSc
        from fem_convect.studies.launch import Request, launch

        interrupts.listen()
        launch(Request(case, folder, resume, overwrite, quiet), comm, machines)

    try:
        with interrupts.deferred(case["time.wall_limit"]):
            ranks.on_subset(world, working, work)
    except (CaseError, SolveError, Interrupted):
        raise
    except BaseException as error:
        if world.size > 1:
            if isinstance(error, OSError | MemoryError):
                print(f"error: {error}", file=sys.stderr, flush=True)
            else:
                traceback.print_exc()
            world.Abort(1)
        raise
    finally:
        if working != MPI.COMM_NULL and world.size == 1:
            working.Free()
    return open_result(folder)
