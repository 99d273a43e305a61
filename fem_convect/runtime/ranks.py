"""The division of work among MPI ranks. Those that would only slow a task sleep through it."""

import contextlib
import os
import sys
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple, NoReturn, cast

from mpi4py import MPI

from fem_convect.errors import CaseError, Interrupted, MachineError, SolveError
from fem_convect.runtime import limits
from fem_convect.runtime.failures import named, silence

#: The tag of the messages by which a rank tells the others of its failure.
_ALARM = 30_012
_SHARED = (CaseError, SolveError, MachineError, Interrupted)
_SECONDS_FOR_OTHERS_TO_FAIL = 3.0
_SLEEPER_BYTES = 0.06 * 2**30  # Python, NumPy and MPI, but not DOLFINx


def sleep_at_barrier(comm: MPI.Intracomm) -> None:
    """Wait at a barrier, and leave the core free meanwhile. MPI's own barrier spins."""
    request, pause = comm.Ibarrier(), 1e-4
    while not any(request.Test() for _ in range(8)):
        time.sleep(pause)
        pause = min(1.5 * pause, 0.02)


class Team:
    """The ranks that work on one study together."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.comm = comm
        self._subsets: dict[int, MPI.Intracomm] = {comm.size: comm}

    def run[T](self, ranks: int, task: Callable[[MPI.Intracomm], T]) -> T:
        """Do a task on the first ranks. The others sleep, then get its result or its error."""
        ranks = min(ranks, self.comm.size)
        if ranks not in self._subsets:
            color = 0 if self.comm.rank < ranks else MPI.UNDEFINED
            self._subsets[ranks] = cast(MPI.Intracomm, self.comm.Split(color, self.comm.rank))
        return on_subset(self.comm, self._subsets[ranks], task)

    def first[T](self, task: Callable[[], T]) -> T:
        """Do a task on the first rank, for all."""
        return self.run(1, lambda comm: task())

    def free(self) -> None:
        """Release the communicators of the team's subsets."""
        for ranks, comm in self._subsets.items():
            if ranks != self.comm.size and comm != MPI.COMM_NULL:
                comm.Free()


def on_subset[T](
    comm: MPI.Intracomm, subset: MPI.Intracomm, task: Callable[[MPI.Intracomm], T]
) -> T:
    """Do a task on a subset that holds the first rank. The rest pass COMM_NULL."""
    if subset != MPI.COMM_NULL and subset.size == comm.size:
        return task(subset)
    result: T | BaseException | None = None
    if subset != MPI.COMM_NULL:
        try:
            result = task(subset)
        except (Exception, Interrupted) as error:
            result = shared(subset, error)
            if not isinstance(result, _SHARED):
                raise
            if isinstance(result, MachineError) and result.is_stranded:
                raise result from None
    sleep_at_barrier(comm)
    sent = comm.bcast(result if comm.rank == 0 else None)
    outcome = result if subset != MPI.COMM_NULL else sent
    if isinstance(outcome, MachineError):
        outcome.ranks = comm.size
    if isinstance(outcome, BaseException):
        raise outcome
    return cast(T, outcome)


def shared(comm: MPI.Intracomm, error: BaseException) -> BaseException:
    """Name an error and, if it is the machine's, find out whether every rank has failed.

    If so, all get the first rank's failure. If not, the rest may wait in a collective for ever:
    then the lowest rank that failed gets its failure as stranded, and no other returns.
    """
    failure = named(error)
    if not isinstance(failure, MachineError) or failure.is_stranded or failure.ranks == comm.size:
        return failure
    others = [rank for rank in range(comm.size) if rank != comm.rank]
    sends = [comm.isend(failure, rank, _ALARM) for rank in others]
    heard, status = {comm.rank: failure}, MPI.Status()
    deadline = time.monotonic() + _SECONDS_FOR_OTHERS_TO_FAIL
    while len(heard) < comm.size and (time.monotonic() < deadline or min(heard) < comm.rank):
        if message := comm.improbe(tag=_ALARM, status=status):
            heard[status.source] = message.recv()
        else:
            time.sleep(0.005)
    if len(heard) < comm.size:
        failure.is_stranded = True
        return failure
    MPI.Request.waitall(sends)
    heard[0].ranks = comm.size
    return heard[0]


@contextlib.contextmanager
def together(comm: MPI.Intracomm) -> Iterator[None]:
    """A context for what the first rank writes alone. If its disk fails, every rank raises."""
    failure = None
    try:
        yield
    except OSError as error:
        if comm.rank:
            raise
        failure = error
    if failure := comm.bcast(failure):
        raise failure


def abort(text: str) -> NoReturn:
    """End every rank of the job, with this as the last word."""
    with contextlib.suppress(OSError):
        print(text, file=sys.stderr, flush=True)
    time.sleep(0.2)  # the launcher drops what it has not yet passed on
    silence(2)  # MPI's own notice adds nothing
    MPI.COMM_WORLD.Abort(1)


class Workers(NamedTuple):
    """The ranks that have a core each, and the bytes that they have between them."""

    comm: MPI.Intracomm
    memory: float


def workers(comm: MPI.Intracomm, everyone: bool) -> Workers:
    """Choose as many of each machine's ranks as it has cores for. The rest get COMM_NULL."""
    machine = cast(MPI.Intracomm, comm.Split_type(MPI.COMM_TYPE_SHARED, comm.rank))
    mine = (
        os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    )
    cores = len(set().union(*machine.allgather(set(mine))))
    paid_for = limits.total(machine.allgather(limits.processor_time()))
    count = machine.size if everyone else max(1, round(min(machine.size, cores, paid_for)))
    memory = limits.total(machine.allgather(limits.memory()))
    memory = max(0.0, memory - (machine.size - count) * _SLEEPER_BYTES)
    color = 0 if machine.rank < count else MPI.UNDEFINED
    machines = comm.allreduce(int(machine.rank == 0))
    machine.Free()
    working = cast(MPI.Intracomm, comm.Split(color, comm.rank))
    return Workers(working, machines * comm.allreduce(memory, MPI.MIN))
