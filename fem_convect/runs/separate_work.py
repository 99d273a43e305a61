"""Ranks that work apart, on the points of a study or on its stages, and then meet again."""

import contextlib
from collections.abc import Callable, Iterator

from mpi4py import MPI

from fem_convect.errors import CaseError, Interrupted
from fem_convect.runtime.ranks import sleep_at_barrier


@contextlib.contextmanager
def separately(comm: MPI.Intracomm, tidy: Callable[[], None] = lambda: None) -> Iterator[None]:
    """Wait for all ranks after the block, `tidy` up, and raise on all what stopped any of them.

    That is a signal, or a refusal that only some ranks saw, such as of a damaged checkpoint.
    """
    signal, refusal = 0, ""
    try:
        yield
    except Interrupted as interruption:
        signal = interruption.signal_number
    except CaseError as error:
        refusal = str(error)
    sleep_at_barrier(comm)
    tidy()
    if refusal := max(comm.allgather(refusal)):
        raise CaseError(refusal)
    if signal := comm.allreduce(signal, MPI.MAX):
        raise Interrupted(signal)
