"""The folder of compiled forms, which many ranks, runs and machines can share.

Only whole modules enter it, by a rename, and nothing is deleted from it. So it needs no lock to be
right, which matters where a lock holds on one node only, as on Lustre.
"""

import contextlib
import fcntl
import os
import shutil
import sysconfig
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

from fem_convect.runtime import interrupts

LIBRARY = sysconfig.get_config_var("EXT_SUFFIX")
# FFCx loads a library if these two are there, and never reads them.
_MARKERS = (".c.cached", ".c")
_LONGEST_WAIT_SECONDS = 60


def folder() -> Path | None:
    """Where the cache is, made if that is possible. A user with no home has none."""
    try:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        path = (home / "fem-convect").absolute()
        path.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return path


def holds(place: Path, name: str) -> bool:
    """Whether a folder has the whole of a module."""
    return all(os.path.exists(place / f"{name}{suffix}") for suffix in (*_MARKERS, LIBRARY))


def runs_code(place: Path) -> bool:
    """Whether code can be loaded from a folder, which it cannot on a disk mounted noexec."""
    return not os.statvfs(place).f_flag & getattr(os, "ST_NOEXEC", 0)


def publish(name: str, source: Path, target: Path) -> bool:
    """Copy a module into a folder, and say whether that could be done."""
    partial = target / f"{uuid.uuid4().hex}.partial"
    try:
        shutil.copy(source / f"{name}{LIBRARY}", partial)
        with partial.open("rb") as file:
            os.fsync(file.fileno())
        partial.replace(target / f"{name}{LIBRARY}")
        for suffix in _MARKERS:
            with contextlib.suppress(FileExistsError):
                (target / f"{name}{suffix}").touch(exist_ok=False)
    except OSError:
        with contextlib.suppress(OSError):
            partial.unlink()
        return False
    return True


@contextlib.contextmanager
def turn(place: Path | None, name: str) -> Iterator[None]:
    """Wait a while for another process that may be compiling this module, to spare the work.

    The system frees the lock of a process that is killed.
    """
    with contextlib.ExitStack() as stack:
        if place and not holds(place, name):
            with contextlib.suppress(OSError):  # the cache is read-only, or has no locks
                lock = os.open(place / f"{name}.lock", os.O_RDWR | os.O_CREAT, 0o666)
                stack.callback(os.close, lock)
                deadline = time.monotonic() + _LONGEST_WAIT_SECONDS
                while not (_taken(lock) or holds(place, name)):
                    if interrupts.pending() or time.monotonic() > deadline:
                        break
                    time.sleep(0.05)
        yield


def _taken(lock: int) -> bool:
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
