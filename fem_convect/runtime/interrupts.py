"""Orderly stops on SIGINT, on SIGTERM or at the wall limit, once a run can save its state.

Python sees a signal only between calls into PETSc, and one factorisation can take minutes. So a
watchdog process ends a run that has not stopped in time. Every file is written atomically, which
leaves the last checkpoint whole.
"""

import contextlib
import math
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from fem_convect.errors import Interrupted
from fem_convect.runtime.siblings import launched_rank

if TYPE_CHECKING:
    from mpi4py import MPI

# Seconds after a signal: within which another is the same one passed on twice, after which a solve
# is left unfinished, and after which the watchdog ends the process.
_ECHO_SECONDS, _OVERDUE_SECONDS, _KILL_SECONDS = 2.0, 2.0, 8
_EXIT_SECONDS = 0.5
# It reads the number of each signal as a byte, and leaves when the run closes the pipe.
_WATCHDOG = """
import os, select, signal, sys, time
for number in (signal.SIGINT, signal.SIGTERM):
    signal.signal(number, signal.SIG_IGN)
run, end = os.getppid(), None
while select.select([0], [], [], end and max(0, end - time.monotonic()))[0]:
    if not (numbers := os.read(0, 64)):
        sys.exit()
    if not end and {signal.SIGINT, signal.SIGTERM} & set(numbers):
        end = time.monotonic() + float(sys.argv[1])
try:
    os.write(2, sys.argv[2].encode())
finally:
    os.kill(run, signal.SIGKILL)
"""


@dataclass
class _Watch:
    """The signal that is waiting and when it came, and the clock of the wall limit."""

    number: int = 0
    since: float = math.inf
    started: float = 0.0
    wall_limit: float = math.inf
    time_up_since: float = math.inf
    looked: float = math.inf
    longest_gap: float = 0.0
    has_saved: bool = False


_watch = _Watch()


def note_saved() -> None:
    """Note that the run has saved. Only then may the wall limit stop it, so each job gets on."""
    _watch.has_saved = True


def _look_at_clock(now: float) -> None:
    """Note that time is up if reaching the next chance to stop and save might pass the limit."""
    watch = _watch
    watch.longest_gap, watch.looked = max(watch.longest_gap, now - watch.looked), now
    reserve = min(watch.wall_limit / 2, _EXIT_SECONDS + _OVERDUE_SECONDS + 3 * watch.longest_gap)
    if now - watch.started > watch.wall_limit - reserve:
        watch.time_up_since = min(watch.time_up_since, now)


def _reason(comm: "MPI.Intracomm", waited: float, has_saved: bool) -> int:
    """The highest number of a signal that has waited so long on any rank, or 0."""
    now = time.monotonic()
    number = _watch.number if now - _watch.since >= waited else 0
    if comm.rank == 0:  # the others sleep through some of the work
        _look_at_clock(now)
        if has_saved and now - _watch.time_up_since >= waited:
            number = number or signal.SIGALRM
    return int(number if comm.size == 1 else max(comm.allgather(int(number))))


def stop_if_asked(comm: "MPI.Intracomm", can_save: bool = False) -> None:
    """Raise Interrupted on all ranks if any has had a signal, or the time is up.

    A caller that `can_save` has got further than its last checkpoint, and saves on the way out.
    """
    if number := _reason(comm, 0, can_save or _watch.has_saved):
        raise Interrupted(number)


_reporters: list[Callable[[], None]] = []


@contextlib.contextmanager
def reporting(show: Callable[[], None]) -> Iterator[None]:
    """Call `show` wherever a long solve looks for a signal."""
    _reporters.append(show)
    try:
        yield
    finally:
        _reporters.pop()


def stop_if_overdue(comm: "MPI.Intracomm") -> None:
    """Raise Interrupted on all ranks inside a solve, once it has had a moment to finish."""
    for show in _reporters[-1:]:
        show()
    if number := _reason(comm, _OVERDUE_SECONDS, _watch.has_saved):
        raise Interrupted(number)


def _note(number: int, frame: object) -> None:
    """Handle a signal by noting it for `stop_if_asked`. A second Ctrl-C stops the run at once."""
    if number == signal.SIGINT and time.monotonic() > _watch.since + _ECHO_SECONDS:
        raise KeyboardInterrupt
    if not _watch.number:
        _watch.number, _watch.since = number, time.monotonic()


def listen() -> dict[int, Any]:
    """Handle SIGINT and SIGTERM, and return their old handlers. Loading PETSc takes one back."""
    in_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if in_main else ()
    return {number: signal.signal(number, _note) for number in numbers}


def survive_closed_pipe() -> None:
    """Ignore SIGPIPE again, or PETSc would report a reader that has left, such as `head`."""
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGPIPE, signal.SIG_IGN)


@contextlib.contextmanager
def _watchdog() -> Iterator[None]:
    """Start the watchdog, except in a notebook or at a prompt, which hold other work too."""
    is_first = launched_rank() == 0
    message = f"{Interrupted(signal.SIGTERM)}\n" if is_first else ""
    words = [sys.executable, "-ISc", _WATCHDOG, str(_KILL_SECONDS + 0.5 * (not is_first)), message]
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            if not hasattr(sys, "ps1") and "ipykernel" not in sys.modules:
                process = subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL)
                stack.enter_context(process)
                assert process.stdin
                stack.callback(process.kill)
                os.set_blocking(pipe := process.stdin.fileno(), False)
                stack.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(pipe))
        yield


@contextlib.contextmanager
def deferred(wall_limit: float | None) -> Iterator[None]:
    """A context in which SIGINT, SIGTERM and the wall limit wait for `stop_if_asked`."""
    global _watch
    _watch = _Watch(started=time.monotonic(), wall_limit=wall_limit or math.inf)
    before = listen()
    try:
        with _watchdog() if before else contextlib.nullcontext():
            yield
    finally:
        _watch = _Watch()
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)


def pending() -> int:
    """The number of a signal that is waiting on this rank, or 0."""
    return _watch.number
