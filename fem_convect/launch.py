"""Carrying out a request: claim the folder, run the study, write the summary."""

import contextlib
import functools
import gc
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

from fem_convect.case import Case, custom_law, settings_of
from fem_convect.case.case import description_of
from fem_convect.case.meshfile import held
from fem_convect.errors import CaseError, Interrupted, MachineError, SolveError
from fem_convect.model.equations import equations_of
from fem_convect.output import folder as files
from fem_convect.output.lock import locked
from fem_convect.runs import records
from fem_convect.runs.mesh_sequence import MeshSequence
from fem_convect.runs.run import Run, Summary, law_text
from fem_convect.runtime.ranks import Team, shared
from fem_convect.runtime.timing import SECONDS
from fem_convect.solvers import options
from fem_convect.studies import batch, branches, convergence, cycle, onset, regimes, steady, sweep

_STUDIES: dict[str, Callable[[Run], Summary]] = {
    "steady": steady.study,
    "transient": steady.study,
    "sweep": sweep.study,
    "convergence": convergence.study,
    "branches": branches.study,
    "cycle": cycle.study,
    "onset": onset.study,
    "regimes": regimes.study,
}


@dataclass(frozen=True)
class Request:
    """What the user asked for."""

    case: Case
    folder: Path
    resume: bool
    overwrite: bool
    quiet: bool


def launch(request: Request, comm: MPI.Intracomm, memory: float) -> None:
    """Run a study to its end, or raise on every rank."""
    case, folder = request.case, request.folder
    SECONDS.clear()
    _freeze_imports()
    options.USED.clear()
    if custom_law(case):
        equations_of.cache_clear()  # the function may read a variable that has since changed
    run = Run(case, Team(comm), folder, memory, request.quiet)
    with contextlib.ExitStack() as stack:
        stack.enter_context(held(settings_of(case).domain))
        claim = records.claim_of(run, request.resume, request.overwrite)
        law_text(case)  # a law that is not UFL is refused before the folder is made
        for each in batch.extremes(run):
            MeshSequence(each).check_size()
        stack.callback(run.team.free)
        stack.callback(run.display.clear)

        run.team.first(lambda: stack.enter_context(locked(folder)))
        if not (working := records.claimed(run, claim)):
            run.say(f"{folder} already holds this run, finished")
            return
        assert working.folder
        try:
            run.say(f"{case.name}: {description_of(case) or case['study.kind']}")
            records.finish(working, _STUDIES[case["study.kind"]](working))
        except Exception as error:
            failure = shared(comm, error)
            if isinstance(failure, CaseError | Interrupted):
                raise failure from None
            if not isinstance(failure, SolveError | MachineError):
                raise
            if comm.rank == 0 or (isinstance(failure, MachineError) and failure.is_stranded):
                with contextlib.suppress(OSError):  # the disk may be what failed
                    files.write_text(working.folder / files.FAILURE, f"{failure}\n")
            if isinstance(failure, SolveError):
                raise SolveError(str(failure)) from None  # its traceback holds the models
            raise failure from None
        run.team.first(claim.conclude)


@functools.cache
def _freeze_imports() -> None:
    """Spare the collections between levels from walking through every imported module."""
    gc.freeze()
