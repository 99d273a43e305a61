"""Carrying out a request: claim the folder, run the study, write the summary."""

import contextlib
import gc
import importlib
from collections.abc import Callable, Iterator
from pathlib import Path

from mpi4py import MPI

from fem_convect.case import settings_of
from fem_convect.case.case import description_of, has_functions
from fem_convect.case.inputs import note_of
from fem_convect.case.meshfile import held
from fem_convect.errors import CaseError, Interrupted, MachineError, SolveError
from fem_convect.final_states.search import one_state
from fem_convect.material.user_functions import functions_text
from fem_convect.model.equations import equations_of
from fem_convect.output import folder as files
from fem_convect.output.claim import Claim
from fem_convect.output.lock import locked
from fem_convect.output.names import FAILURE
from fem_convect.request import Request
from fem_convect.runs import records
from fem_convect.runs.mesh_sequence import MeshSequence
from fem_convect.runs.run import Run, Summary
from fem_convect.runtime.ranks import Team, shared
from fem_convect.runtime.timing import SECONDS
from fem_convect.simulation.callbacks import Callbacks
from fem_convect.solvers import options
from fem_convect.studies import batch


def _study(kind: str) -> Callable[[Run], Summary]:
    """Return the recipe in studies/ for a `study.kind`. The others would only slow the start."""
    name = "steady" if kind == "transient" else kind
    recipe: Callable[[Run], Summary] = importlib.import_module(f"fem_convect.studies.{name}").study
    return recipe


#: The sessions of this process that hold a folder, by its path.
_HOLDERS: dict[Path, "Session"] = {}


class Session:
    """A run's hold on its folder, from the claim to the summary. Every rank makes one.

    A run `is_driven` if a user's code takes part in it. `run` is that which works in the folder.
    """

    def __init__(self, request: Request, comm: MPI.Intracomm, memory: float, is_driven: bool):
        case, self.folder, self._comm = request.case, request.folder, comm
        SECONDS.clear()
        options.USED.clear()
        if has_functions(case):
            equations_of.cache_clear()  # the function may read a variable that has since changed
        self.run = run = Run(case, Team(comm), self.folder, memory, request.quiet)
        self.is_finished = self.is_closed = self._is_claimed = False
        self._claim: Claim | None = None
        with contextlib.ExitStack() as stack:
            stack.enter_context(held(settings_of(case).domain))
            functions_text(case)  # one that is not UFL is refused before the folder is made
            for each in batch.extremes(run):
                MeshSequence(each).check_size()
            stack.callback(run.team.free)
            stack.callback(run.display.clear)
            if folder := self.folder:
                self._claim = records.claim_of(run, request.resume, request.overwrite, is_driven)
            if folder and request.point is None:  # a task of a job array takes its own locks
                _release(place := folder.resolve(), request.resume or request.overwrite)
                run.team.first(lambda: stack.enter_context(locked(folder)))
                _HOLDERS[place] = self
                stack.callback(_HOLDERS.pop, place)
            self._stack = stack.pop_all()

    def claim(self, even_if_done: bool = False) -> bool:
        """Make the folder ready, and return whether there is anything left to do in it."""
        if self._claim:
            if not (working := records.claimed(self.run, self._claim, even_if_done)):
                return False
            self.run = working
        self._is_claimed = True
        return True

    def run_point(self, number: int) -> None:
        """Run one point of a sweep, beside any other processes that run others."""
        from fem_convect.studies.sweep import one_point

        assert self._claim
        one_point(self.run, self._claim, number)

    def finish(self, summary: Summary) -> None:
        """Write the summary, put the result in its place, and let go of the folder."""
        if self._claim:
            records.finish(self.run, summary)
            self.run.team.first(self._claim.conclude)
        self.is_finished = True
        self.close()

    def close(self) -> None:
        """Let go of the folder, which stays as it is."""
        self.is_closed = True
        self._stack.close()

    @contextlib.contextmanager
    def closing_on_failure(self) -> Iterator[None]:
        """Name a failure within, leave it on record in the folder, and let go of that."""
        with contextlib.ExitStack() as stack:
            stack.callback(self.close)
            try:
                yield
            except Exception as error:
                failure = shared(self._comm, error)
                if isinstance(failure, CaseError | Interrupted):
                    raise failure from None
                if not isinstance(failure, SolveError | MachineError):
                    raise
                is_stranded = isinstance(failure, MachineError) and failure.is_stranded
                if self._is_claimed and self.run.folder and (self._comm.rank == 0 or is_stranded):
                    with contextlib.suppress(OSError):  # the disk may be what failed
                        files.write_text(self.run.folder / FAILURE, f"{failure}\n")
                if isinstance(failure, SolveError):
                    raise SolveError(str(failure)) from None  # its traceback holds the models
                raise failure from None
            stack.pop_all()


def launch(
    request: Request, comm: MPI.Intracomm, memory: float, callbacks: Callbacks | None = None
) -> None:
    """Run a study to its end, or raise on every rank."""
    case, session = request.case, Session(request, comm, memory, is_driven=bool(callbacks))
    with contextlib.closing(session), session.closing_on_failure():
        if request.point is not None:
            session.run_point(request.point)
            return
        if not session.claim():
            session.run.say(f"{request.folder} already holds this run, finished")
            return
        run, study = session.run, _study(case["study.kind"])
        run.say(f"{case.name}: {description_of(case) or case['study.kind']}")
        for line in note_of(case).splitlines():
            run.say(f"  {line}")
        session.finish(one_state(run, callbacks=callbacks).summary if callbacks else study(run))


def _release(folder: Path, is_wanted: bool) -> None:
    """Let go of a folder that an unfinished Simulation of this process holds, if that has been
    dropped, or if the user wants the folder for another run."""
    if folder in _HOLDERS:
        gc.collect()
    if is_wanted and (holder := _HOLDERS.get(folder)):
        holder.close()
