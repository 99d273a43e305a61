"""Running a case, from Python or from the command line."""

import contextlib
import os
import sys
import traceback
from collections.abc import Iterator
from typing import TYPE_CHECKING

from fem_convect.case import Case, load
from fem_convect.case.case import check_runnable
from fem_convect.case.inputs import with_start_at
from fem_convect.errors import CaseError, Interrupted, MachineError, SolveError
from fem_convect.output.names import FINITE_ELEMENTS
from fem_convect.post.result import Result, open_result
from fem_convect.runs import destination
from fem_convect.runtime import interrupts, launcher
from fem_convect.runtime.failures import for_caller

if TYPE_CHECKING:
    from mpi4py import MPI


def check(case: Case) -> str:
    """Every setting that has an effect, as a case file. Raises CaseError if it cannot be run."""
    check_runnable(case)
    if case["solver.method"] in FINITE_ELEMENTS:
        return case.to_toml()
    from fem_convect.other_methods.validation import settings_text, validated

    return settings_text(validated(case)[0])


def all_ranks() -> "MPI.Intracomm":
    """Start MPI."""
    try:
        return launcher.world()
    except MachineError as failure:
        raise for_caller(failure) from failure


@contextlib.contextmanager
def _numba_hidden() -> Iterator[None]:
    """FFCx and DOLFINx load Numba wherever it is installed, for helpers that are not used here.

    That would slow every start. A program that wants those helpers imports Numba first.
    """
    if "numba" in sys.modules:
        yield
        return
    sys.modules["numba"] = None  # type: ignore[assignment]
    try:
        yield
    finally:
        del sys.modules["numba"]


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
    case = case if isinstance(case, Case) else load(destination.to_resume(case) if resume else case)
    folder = destination.folder_for(case, case.name, output, resume, overwrite)
    case = case if resume else destination.with_neighbour(case)
    case = destination.with_known_start(case, folder, overwrite)
    check(with_start_at(case, None) if destination.has_served(case, folder, overwrite) else case)
    world = all_ranks()
    from mpi4py import MPI

    from fem_convect.runtime import ranks

    working, memory = ranks.workers(world, case["solver.ranks"] == "all")

    def work(comm: MPI.Intracomm) -> None:
        if comm.size < world.size:
            import petsc4py

            petsc4py.init(comm=MPI.COMM_SELF)  # the sleeping ranks never load PETSc
        if case["solver.method"] not in FINITE_ELEMENTS:
            from fem_convect.other_methods.driver import drive
            from fem_convect.other_methods.memory import check_memory

            check_memory(case, memory)
            interrupts.listen()
            drive(case, folder, resume, overwrite, quiet, comm)
            return
        with _numba_hidden():
            from fem_convect.runtime.builds import check_fenicsx

            check_fenicsx()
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
