"""SIGINT and SIGTERM, held back until a run can save its state."""

import contextlib
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

_GRACE_SECONDS = 2.0
_received: list[tuple[int, float]] = []


def pending() -> int:
    """The number of a signal that is waiting, or 0."""
    return _received[0][0] if _received else 0


def _note(number: int, frame: object) -> None:
    """A launcher often passes one signal on twice. A later Ctrl-C means stop now."""
    if (
        _received
        and number == signal.SIGINT
        and time.monotonic() > _received[0][1] + _GRACE_SECONDS
    ):
        raise KeyboardInterrupt
    _received.append((number, time.monotonic()))


def listen() -> dict[int, Any]:
    """Take over the two signals, and return their old handlers. Loading PETSc takes one back."""
    in_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if in_main else ()
    return {number: signal.signal(number, _note) for number in numbers}


@contextlib.contextmanager
def deferred(wall_limit: float | None) -> Iterator[None]:
    """Inside this, the two signals only make `pending` true."""
    _received.clear()
    before = listen()
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)
