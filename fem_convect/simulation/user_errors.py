"""Bringing an exception in a user's function to every rank, though only one may have raised it."""

import contextlib
import functools
import pickle
import sys
import time
import traceback
from types import TracebackType
from typing import TYPE_CHECKING

from fem_convect.errors import CaseError

if TYPE_CHECKING:
    from mpi4py import MPI

# How long a rank that has failed waits for the others. After that they are taken to wait for it,
# in a collective of the user's own, and only an abort can end them.
_SECONDS_FOR_OTHERS = 20.0


class UserError(BaseException):
    """Carries a user's exception out through the handlers of a run, which must not take it for a
    failure of their own. Every rank raises it together."""

    def __init__(self, error: BaseException) -> None:
        self.error = error


@functools.cache
def _own_world() -> "MPI.Intracomm":
    """All the ranks, on a communicator that none of the user's messages can be mistaken on."""
    from mpi4py import MPI

    return MPI.COMM_WORLD.Dup()


def meet(doing: str, failure: BaseException | None = None, flag: bool = False) -> bool:
    """Wait until every rank is `doing` the same, and return whether any has the `flag`.

    If one has come with a `failure` instead, all raise that as a UserError.
    """
    if (comm := _own_world()).size > 1:
        from fem_convect.runtime.ranks import abort

        request, deadline = comm.Ibarrier(), time.monotonic() + _SECONDS_FOR_OTHERS
        while failure and not request.Test():
            time.sleep(0.005)
            if time.monotonic() > deadline:
                abort("".join(traceback.format_exception(failure)).rstrip())
        request.Wait()
        tasks, failures, flags = zip(*comm.allgather((doing, _packed(failure), flag)), strict=True)
        if not failure and any(failures):
            rank = next(rank for rank, each in enumerate(failures) if each)
            failure = _unpacked(*failures[rank])
            failure.add_note(f"It was raised on rank {rank}.")
        if not failure and len(set(tasks)) > 1:
            apart = " and ".join(sorted(set(tasks)))
            failure = CaseError(f"every rank must make the same calls, but they are at {apart}.")
        flag = any(flags)
    if failure:
        raise UserError(failure)
    return flag


def _packed(error: BaseException | None) -> tuple[bytes, bytes, str] | None:
    """An exception whole, and in parts for a class that its own arguments cannot build again."""
    if error is None:
        return None
    whole = parts = b""
    with contextlib.suppress(Exception):
        parts = pickle.dumps((type(error), error.args, vars(error)))
        if pickle.loads(pickle.dumps(error)).args == error.args:
            whole = pickle.dumps(error)
    return whole, parts, repr(error)


def _unpacked(whole: bytes, parts: bytes, text: str) -> BaseException:
    error: BaseException = RuntimeError(text)
    with contextlib.suppress(Exception):  # a class that is local to a function cannot be sent
        if whole:
            error = pickle.loads(whole)
        else:
            kind, arguments, attributes = pickle.loads(parts)
            error = kind.__new__(kind, *arguments)
            vars(error).update(attributes)
    return error


@functools.cache
def abort_on_uncaught_errors() -> None:
    """Make a script that dies on one rank end the job, not leave the others waiting in a step."""
    from mpi4py.run import set_abort_status

    show = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        show(kind, error, trace)
        set_abort_status(1)

    sys.excepthook = hook
