"""Sharing work among MPI ranks. Those that would only slow a job down sleep through it."""

import os
import time
from collections.abc import Callable
from typing import cast

from mpi4py import MPI

from fem_convect.errors import CaseError, Interrupted, SolveError


def sleep_at_barrier(comm: MPI.Intracomm) -> None:
    """A barrier that leaves the core free. MPI's own spins."""
    request, pause = comm.Ibarrier(), 1e-4
    while not any(request.Test() for _ in range(8)):
        time.sleep(pause)
        pause = min(1.5 * pause, 0.02)


class Team:
    """Ranks that follow one study together."""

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
        """Release the communicators that this made."""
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
        except (CaseError, SolveError, Interrupted) as error:
            result = error
    sleep_at_barrier(comm)
    sent = comm.bcast(result if comm.rank == 0 else None)
    outcome = result if subset != MPI.COMM_NULL else sent
    if isinstance(outcome, BaseException):
        raise outcome
    return cast(T, outcome)


def with_cores(comm: MPI.Intracomm, everyone: bool) -> tuple[MPI.Intracomm, int]:
    """As many of each machine's ranks as it has cores for, and the number of machines."""
    machine = cast(MPI.Intracomm, comm.Split_type(MPI.COMM_TYPE_SHARED, comm.rank))
    mine = (
        os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    )
    cores = len(set().union(*machine.allgather(set(mine))))
    color = 0 if everyone or machine.rank < cores else MPI.UNDEFINED
    machines = comm.allreduce(int(machine.rank == 0))
    machine.Free()
    return cast(MPI.Intracomm, comm.Split(color, comm.rank)), machines
