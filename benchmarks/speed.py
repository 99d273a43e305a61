"""Speed and memory against their targets:  python benchmarks/speed.py [NAME]...

Run it on a quiet machine. docs/performance.md holds the figures.
"""

import contextlib
import subprocess
import tempfile
import time
from pathlib import Path

import psutil
from measuring import FREE_SLIP, command, main, show, timed, warm


def case4() -> None:
    """The main job, on 1 and 8 ranks, and the first time."""
    with tempfile.TemporaryDirectory() as cache:
        first = timed("case4", XDG_CACHE_HOME=cache)
    show("case4, first run: seconds compiling", first.summary["timings"]["compilation"], at_most=30)
    one, eight = warm("case4"), warm("case4", ranks=8)
    show("case4, 1 rank: seconds", one.seconds)
    for part, seconds in one.summary["timings"].items():
        show(f"  {part}", seconds)
    show("case4: GiB on a rank", one.summary["peak_memory_gib"], at_most=1)
    show("case4: time on 8 ranks over that on 1", eight.seconds / one.seconds, at_most=2.5)


def paper() -> None:
    """The paper's method is stopped once it has taken 22 times as long, which bounds its time."""
    ours = warm("case4").seconds
    warm("case4", {"solver.method": "paper", "mesh.resolution": 4, "time.max_steps": 2})
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        words = command("case4", {"solver.method": "paper"}, folder)
        process = subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        with contextlib.suppress(subprocess.TimeoutExpired):
            if process.wait(22 * ours):
                raise RuntimeError("the paper's method failed")
        seconds = time.perf_counter() - start
        process.terminate()
        process.wait()
        reached = float(Path(folder, "timeseries.csv").read_text().splitlines()[-1].split(",")[0])
    show("the paper's method: a lower bound on its seconds", seconds)
    show("  the model time that it had reached", reached)
    show("  over default case4", seconds / ours, at_least=20)


def two_ranks() -> None:
    """A large 2-D solve. Its time swings with the cost of fresh memory, so take the best of 3."""
    pairs = [[warm("case4", {"mesh.resolution": 200}, n).seconds for n in (1, 2)] for _ in range(3)]
    print("seconds on 1 and 2 ranks:", *(f"{one:.1f}, {two:.1f};" for one, two in pairs))
    one, two = map(min, zip(*pairs, strict=True))
    show("case4 at resolution 200, 1 rank: seconds", one)
    show("  speed-up on 2 ranks", one / two, at_least=1.3)


def case5a() -> None:
    """The periodic case."""
    show("case5a, 1 rank: seconds", warm("case5a").seconds, at_most=70)


def morra() -> None:
    """The fastest flow of Morra et al."""
    run = timed("morra", FREE_SLIP | {"physics.rayleigh": 1e6})
    show("morra, free slip, Ra 1e6, Pr 1, 1 rank: seconds", run.seconds, at_most=1200)


def memory() -> None:
    """Resident memory after 1,000 steps, and after 10,000."""
    settings = {"study.kind": "transient", "study.end_time": 0.11, "time.step": 1e-5}
    settings |= {
        "mesh.resolution": 8,
        "time.checkpoint_interval": 1,
        "time.snapshot_interval": 1e-3,
    }
    with tempfile.TemporaryDirectory() as folder:
        process = psutil.Popen(
            command("blankenbach-1b", settings, folder), stdout=subprocess.DEVNULL
        )
        series, sizes = Path(folder, "timeseries.csv"), []
        for steps in (1_000, 10_000):
            while not series.exists() or series.read_bytes().count(b"\n") < steps:
                time.sleep(0.1)
            sizes.append(max(child.memory_info().rss for child in process.children(recursive=True)))
        process.wait()
    show("memory after 10,000 steps over that after 1,000", sizes[1] / sizes[0], at_most=1.05)


def case5b() -> None:
    """The sweep, on 2 ranks and on 1."""
    warm("case4")
    two = timed("case5b", ranks=2).seconds
    show("case5b, 2 ranks: seconds", two, at_most=900)
    show("  speed-up over 1 rank", timed("case5b").seconds / two, at_least=1.7)


def busse() -> None:
    """The 3-D box."""
    show("busse-1a, 2 ranks: seconds", warm("busse-1a", ranks=2).seconds, at_most=60)


def shell() -> None:
    """The spherical shell."""
    run = warm("shell-tetrahedral", ranks=2)
    show("shell-tetrahedral, 2 ranks: seconds", run.seconds, at_most=120)
    show("  GiB in all", run.gib, at_most=6)


if __name__ == "__main__":
    every = (case4, paper, two_ranks, case5a, morra, memory, case5b, busse, shell)
    main({benchmark.__name__: benchmark for benchmark in every})
