"""Progress that a person can plan by: a live line on a terminal, and plain lines in a log."""

import contextlib
import functools
import os
import sys
import time
from pathlib import Path

# Seconds between reports, in a log and on a terminal.
LOG_SECONDS, _LIVE_SECONDS = 10.0, 0.2
_BAR = 16
_SECONDS_FOR_PACE = 2.0
_LAUNCHERS = ("mpirun", "mpiexec")
_ERASE = "\r\x1b[K"


def _launchers_terminal() -> int:
    """The width of mpirun's own terminal, or 0. Its ranks get only a pipe, so Linux is asked."""
    process = Path("/proc/self")
    with contextlib.suppress(OSError, ValueError):
        for _ in range(3):
            parent = (process / "stat").read_text().rpartition(")")[2].split()[1]
            process = Path("/proc", parent)
            if (process / "comm").read_text().startswith(_LAUNCHERS):
                if not os.readlink(process / "fd/1").startswith(("/dev/pts/", "/dev/tty")):
                    return 0
                with open(os.open(process / "fd/1", os.O_WRONLY | os.O_NOCTTY), "wb") as terminal:
                    return os.get_terminal_size(terminal.fileno()).columns or 80
    return 0


def duration(seconds: float) -> str:
    """A span of time as a rounded text, such as `3.5 min`."""
    for unit, length in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 1.5 * length:
            return f"{seconds / length:.{0 if seconds > 5 * length else 1}f} {unit}"
    return f"{max(1, seconds):.0f} s"


class Display:
    """The log and the progress line, which the first rank prints."""

    def __init__(self) -> None:
        self.started = self._shown = time.monotonic()
        self._is_live = False

    @functools.cached_property
    def _columns(self) -> int:
        """The width of the terminal, or 0 for a log."""
        if os.environ.get("TERM") == "dumb" or sys.stdout is not sys.__stdout__:
            return 0
        with contextlib.suppress(OSError):
            return os.get_terminal_size(1).columns or 80
        return _launchers_terminal()

    def line(self, text: str) -> None:
        """Print a line that stays."""
        print(_ERASE * self._is_live + text, flush=True)
        self._is_live = False

    @property
    def is_due(self) -> bool:
        """Whether it is time for `status`."""
        return time.monotonic() - self._shown > (_LIVE_SECONDS if self._columns else LOG_SECONDS)

    def status(self, stamp: str, text: str, done: float | None) -> None:
        """Say how far the run has got. `done` is the part of the way, where that is known."""
        self._shown = time.monotonic()
        if not self._columns:
            self.line(stamp + text)
            return
        filled = round(_BAR * (done or 0))
        bar = "" if done is None else f"[{'#' * filled}{'-' * (_BAR - filled)}] "
        print(_ERASE + f"{stamp}{bar}{text}"[: self._columns - 1], end="", flush=True)
        self._is_live = True

    def clear(self) -> None:
        """Take the live line away, before anything else is printed."""
        if self._is_live:
            with contextlib.suppress(OSError):
                print(_ERASE, end="", flush=True)
            self._is_live = False


class Pace:
    """An estimate of the time left, from the pace over the latter half of the run so far."""

    def __init__(self) -> None:
        self._seen: list[tuple[float, float]] = []

    def restart(self, reached: float) -> None:
        """Forget the pace so far, and measure it from this point on."""
        self._seen = [(time.monotonic(), reached)]

    def left(self, reached: float, goal: float) -> str:
        """A phrase such as `, about 3 min left`, or nothing until the pace is known."""
        now = time.monotonic()
        self._seen = [*self._seen[:: 1 + (len(self._seen) > 1000)], (now, reached)]
        half = (self._seen[0][0] + now) / 2
        then, before = next(each for each in reversed(self._seen) if each[0] <= half)
        if reached <= before or now - self._seen[0][0] < _SECONDS_FOR_PACE:
            return ""
        return f", about {duration((goal - reached) * (now - then) / (reached - before))} left"
