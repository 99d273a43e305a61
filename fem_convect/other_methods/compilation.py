"""Numba's kernels: how they are compiled and kept, and on how many threads they run."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, cast

import numba

from fem_convect.runtime import limits

# Enough to vectorise sums and to fuse products, but a NaN must still be seen.
_OPTIONS = {"fastmath": {"contract", "reassoc", "nsz", "arcp"}, "error_model": "numpy"}
# With fewer cells than this, a thread costs more in waiting than it saves.
_CELLS_PER_THREAD = 2048
# Threads and one alone are each timed again after so many calls.
_RETRY = 100

#: A loop whose turns are shared among threads.
shared_range = cast(Callable[..., range], numba.prange)
#: An index that is known not to be negative. A loop over any other kind is not vectorised.
unsigned = cast(Callable[[int], int], numba.uint64)


def inlined[F: Callable[..., Any]](function: F) -> F:
    """Compile a part of a kernel. It must be in the kernel's file, whose date the cache goes by."""
    return cast(F, numba.njit(function, forceinline=True, **_OPTIONS))


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile a function on first use, and keep it on disk if there is anywhere to write."""
    options = {"parallel": {"prange": True}, **_OPTIONS}
    try:
        return cast(F, numba.njit(function, cache=True, **options))
    except RuntimeError:
        return cast(F, numba.njit(function, **options))


class Threads:
    """Chooses between one thread and all that pay, by timing both as the run goes.

    No result depends on their number. NUMBA_NUM_THREADS is the most that are used.
    """

    def __init__(self, cells: int) -> None:
        paid_for = limits.total([limits.processor_time()])
        self.most = max(
            1, round(min(numba.config.NUMBA_NUM_THREADS, paid_for, cells // _CELLS_PER_THREAD))
        )
        self.count = 1
        self._calls = 0
        self._seconds = dict.fromkeys((self.most, 1), math.inf)

    @contextlib.contextmanager
    def timing(self, steps: Callable[[], int]) -> Iterator[None]:
        """Set the threads for some work, and time it by the count that `steps` gives."""
        ranked = sorted(self._seconds, key=self._seconds.__getitem__)
        self.count = ranked[-1 if self._calls % _RETRY in (1, 2) else 0]
        self._calls += 1
        before, first, started = numba.get_num_threads(), steps(), time.perf_counter()
        numba.set_num_threads(self.count)
        try:
            yield
        finally:
            numba.set_num_threads(before)
        if steps() > first and self._calls > 1:  # the first call compiles
            seconds = (time.perf_counter() - started) / (steps() - first)
            self._seconds[self.count] = seconds
