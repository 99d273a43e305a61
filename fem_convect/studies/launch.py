"""Carrying out a request: claim the folder, run the study, write the summary."""

import contextlib
import functools
import gc
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

from fem_convect.case import Case
from fem_convect.case.case import description_of
from fem_convect.errors import SolveError
from fem_convect.model.equations import equations_of
from fem_convect.model.sizing import machine_memory
from fem_convect.output import folder as files
from fem_convect.ranks import Team
from fem_convect.solvers import options
from fem_convect.studies import branches, convergence, onset, records, sweep
from fem_convect.studies.ladder import Ladder
from fem_convect.studies.run import Run, Summary
from fem_convect.timing import SECONDS

_STUDIES: dict[str, Callable[[Run], Summary]] = {
    "sweep": sweep.study,
    "convergence": convergence.study,
    "branches": branches.study,
    "onset": onset.study,
}


@dataclass(frozen=True)
class Request:
    """What the user asked for."""

    case: Case
    folder: Path
    resume: bool
    overwrite: bool
    quiet: bool


def launch(request: Request, comm: MPI.Intracomm, machines: int) -> None:
    """Run a study to its end, or raise on every rank."""
    case, folder = request.case, request.folder
    SECONDS.clear()
    _freeze_imports()
    options.USED.clear()
    if case._law:
        equations_of.cache_clear()  # the function may read a variable that has since changed
    memory = machines * min(comm.allgather(machine_memory()))
    run = Run(case, Team(comm), folder, memory, request.quiet)
    fingerprint = records.fingerprint(run)
    for each in sweep.extremes(run):
        Ladder(each).check_size()
    with contextlib.ExitStack() as stack:
        stack.callback(run.team.free)

        def claim() -> bool:
            stack.enter_context(files.locked(folder))
            return records.claim(run, fingerprint, request.resume, request.overwrite)

        if run.team.first(claim):
            run.say(f"{folder} already holds this run, finished")
            return
        run.say(f"{case.name}: {description_of(case) or case['study.kind']}")
        try:
            if study := _STUDIES.get(case["study.kind"]):
                records.finish(run, study(run))
            else:
                records.one_state(run)
        except (SolveError, PETSc.Error) as error:
            text = str(error) if isinstance(error, SolveError) else _explained(error)
            if comm.rank == 0:
                files.write_text(folder / "failure.txt", f"{text}\n")
            if isinstance(error, PETSc.Error) and comm.size > 1:
                raise OSError(text) from None  # it may have struck one rank alone
            raise SolveError(text) from None


@functools.cache
def _freeze_imports() -> None:
    """Spare the collections between levels from walking through every imported module."""
    gc.freeze()


def _explained(error: PETSc.Error) -> str:
    lines = [line.partition("] ")[2] for line in str(error).splitlines()]
    return "PETSc failed: " + " ".join(line for line in lines if line and "() at " not in line)
