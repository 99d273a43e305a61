"""Time against error, beside G-ADOPT:  PEER_PYTHON=... python benchmarks/peer.py [NAME]...

PEER_PYTHON is the Python of an environment that has G-ADOPT; docs/performance.md says how to make
one. Both codes run as whole processes on one core, one after the other.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from measuring import main, show, timed, warm

# Converged values, from an independent prototype. The period is good to 0.3% only.
EXACT = {"case4": 6.6154241, "case1": 3.4245983, "case5a": 0.0767}


def _peer(case: str, **options: float) -> tuple[float, dict[str, float]]:
    driver = Path(__file__).with_name("peer_driver.py")
    words = [os.environ["PEER_PYTHON"], driver, case, *(f"--{k}={v}" for k, v in options.items())]
    start = time.perf_counter()
    # The peer must find its own MPI compiler, not the one in our environment.
    path = [f for f in os.get_exec_path() if f != os.path.dirname(sys.executable)]
    environment = os.environ | {
        "OMP_NUM_THREADS": "1",
        "PYTHONPATH": "",
        "PATH": os.pathsep.join(path),
    }
    done = subprocess.run(words, check=True, capture_output=True, text=True, env=environment)
    answer = next(line for line in done.stdout.splitlines() if line.startswith("{"))
    return time.perf_counter() - start, json.loads(answer)


def _compare(
    case: str, speed_up: float | None, error_ratio: float | None, **options: float
) -> None:
    key = "period" if case == "case5a" else "nusselt_top"
    show(f"{case}, G-ADOPT for one step, to compile: seconds", _peer(case, tolerance=1)[0])
    ours = warm(case)
    seconds, theirs = _peer(case, **options)
    values = ours.summary.get(key) or ours.summary["diagnostics"][key], theirs[key]
    errors = [abs(value / EXACT[case] - 1) for value in values]
    show(f"{case}, G-ADOPT with {options}: seconds", seconds)
    show("  its steps", theirs["steps"])
    show(f"  its relative error in {key}", errors[1])
    show("  our seconds", ours.seconds)
    show(f"  our relative error in {key}", errors[0])
    show("  its time over ours", seconds / ours.seconds, at_least=speed_up)
    show("  its error over ours", errors[1] / errors[0], at_least=error_ratio)


def first_run() -> None:
    """Ours with an empty cache of forms."""
    with tempfile.TemporaryDirectory() as cache:
        show("case4, our first run: seconds", timed("case4", XDG_CACHE_HOME=cache).seconds)


def case4() -> None:
    """The best setting found for the peer. Courant numbers of 3 and 10 diverge."""
    _compare("case4", 30, 100, courant=5, tolerance=1e-6)


def case4_tutorial() -> None:
    """The setting of the peer's tutorial."""
    _compare("case4", None, None, courant=1, tolerance=1e-9)


def case1() -> None:
    """The stagnant lid."""
    _compare("case1", 10, 1, courant=5, tolerance=1e-6)


def case5a() -> None:
    """The period, from the peer's fifth cycle."""
    _compare("case5a", 10, 1, courant=1, cycles=5)


if __name__ == "__main__":
    main({each.__name__: each for each in (first_run, case4, case4_tutorial, case1, case5a)})
