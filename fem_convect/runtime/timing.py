"""The wall time that this process spends in each part of a run."""

import collections
import contextlib
import time
from collections.abc import Iterator

SECONDS: collections.defaultdict[str, float] = collections.defaultdict(float)
_inner = [0.0]


@contextlib.contextmanager
def timed(part: str) -> Iterator[None]:
    """Charge the time spent inside to `part`, less what is charged to parts within it."""
    start = time.perf_counter()
    _inner.append(0.0)
    try:
        yield
    finally:
        elapsed = time.perf_counter() - start
        SECONDS[part] += elapsed - _inner.pop()
        _inner[-1] += elapsed
