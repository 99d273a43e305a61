"""The speed of the other three methods, and of `compare`. About three minutes.

    ./run python benchmarks/other_methods.py [bandwidth] [threads] [ranks] [compare]

It needs two idle cores. benchmarks/voronoi.py has the Voronoi method's accuracy.
"""

import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable

import fem_convect  # isort: skip  (it caps the threads of BLAS, so it comes before NumPy)
import numba
import numpy as np
from measuring import main, show, timed
from mpi4py import MPI

from fem_convect.other_methods.domain import initial_temperature
from fem_convect.other_methods.method import Solver, method_named

CELLS = 512
# An update reads and writes each of 18 populations once.
BYTES = 2 * 18 * 8
# Far more than any cache holds.
STREAMED = 2**26


def least_seconds(work: Callable[[], object], repeats: int = 7) -> float:
    """The first call may compile."""
    work()
    seconds = math.inf
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        seconds = min(seconds, time.perf_counter() - start)
    return seconds


@numba.njit(parallel=True)
def scale(source, target):
    for i in numba.prange(len(source)):
        target[i] = 1.0000001 * source[i]


@numba.njit(parallel=True)
def scale_in_place(values):
    for i in numba.prange(len(values)):
        values[i] *= 1.0000001


def memory_bandwidth() -> float:
    """Bytes read and written in a second: the better of STREAM's scale, and the same in place."""
    source, target = np.ones(STREAMED), np.ones(STREAMED)
    seconds = (
        least_seconds(lambda: scale(source, target)),
        least_seconds(lambda: scale_in_place(source)),
    )
    return 2 * source.nbytes / min(seconds)


def started(method: str) -> Solver:
    case = fem_convect.load("morra", {"solver.method": method, "physics.rayleigh": 1e6})
    solver = method_named(method).build(case, CELLS, MPI.COMM_SELF)
    solver.start(initial_temperature(case, solver.points))
    return solver


def updates(method: str, threads: int) -> float:
    """Cells times steps in a second, as a run takes them, but on a fixed number of threads."""
    solver, rates = started(method), []
    solver._threads._seconds = {threads: math.inf}
    for _ in range(8):
        steps, start = solver.steps, time.perf_counter()
        solver.advance(math.inf)
        rates.append((solver.steps - steps) * CELLS**2 / (time.perf_counter() - start))
    return max(rates)


def bandwidth() -> None:
    for count in range(1, min(2, numba.config.NUMBA_NUM_THREADS) + 1):
        numba.set_num_threads(count)
        allowed, rate = memory_bandwidth() / BYTES, updates("lattice-boltzmann", count)
        show(f"{count} thread(s): memory bandwidth, GB/s", allowed * BYTES / 1e9)
        show(f"{count} thread(s): lattice at {CELLS}², million updates a second", rate / 1e6)
        show(
            f"{count} thread(s): its part of what the bandwidth allows",
            rate / allowed,
            at_least=0.5,
        )


def threads() -> None:
    for method in ("stream-function", "lattice-boltzmann"):
        one, two = updates(method, 1), updates(method, 2)
        show(f"{method} at {CELLS}², one thread: ms for a step", 1e3 * CELLS**2 / one)
        show(f"{method} at {CELLS}²: speed-up on two threads", two / one, at_least=1.1)


def ranks() -> None:
    """Whole runs from launch to exit, each rank on one thread."""
    voronoi = {"solver.method": "voronoi", "study.mesh_error": "false"}
    brief = {"study.kind": "transient", "study.end_time": 0.05, "mesh.resolution": 16}
    timed("shell-cubic", voronoi | brief | {"mesh.resolution": 4})  # it may compile
    for name, case, settings in (
        ("time steps in a quarter shell", "shell-tetrahedral", brief | {"domain.wedge": 90}),
        ("the steady shell-cubic", "shell-cubic", {}),
    ):
        one, two = (timed(case, voronoi | settings, n, NUMBA_NUM_THREADS="1") for n in (1, 2))
        show(f"voronoi, {name}, one rank: seconds", one.seconds)
        show(f"voronoi, {name}: speed-up on two ranks", one.seconds / two.seconds, at_least=1.1)


def compare() -> None:
    with tempfile.TemporaryDirectory() as folder:
        words = [sys.executable, "-m", "fem_convect", "compare", "morra", "--output", folder]
        start = time.perf_counter()
        subprocess.run(words, check=True, stdout=subprocess.DEVNULL)
        show("compare morra, seconds", time.perf_counter() - start, at_most=180)


if __name__ == "__main__":
    main({"bandwidth": bandwidth, "threads": threads, "ranks": ranks, "compare": compare})
