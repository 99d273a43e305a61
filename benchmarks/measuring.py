"""Timing whole processes, and printing a figure beside its target."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

FREE_SLIP = {f"boundaries.{boundary}": "free-slip" for boundary in ("top", "bottom", "sides")}
MISSES: list[str] = []


class Timed(NamedTuple):
    """A run's wall time from launch to exit, its summary.json, and its time series."""

    seconds: float
    summary: dict[str, Any]
    series: dict[str, Any]

    @property
    def gib(self) -> float:
        """The largest rank's peak memory times the working ranks, which bounds the total."""
        return self.summary["peak_memory_gib"] * self.summary["working_ranks"]


def command(case: str, settings: Mapping[str, Any], output: str, ranks: int = 1) -> list[str]:
    """The command line of one run."""
    python = Path(sys.executable)
    launcher = [str(python.with_name("mpirun")), "-n", str(ranks)]
    sets = [word for key, value in settings.items() for word in ("--set", f"{key}={value}")]
    return [*launcher, str(python), "-m", "fem_convect", case, *sets, "--output", output]


def timed(
    case: str,
    settings: Mapping[str, Any] | None = None,
    ranks: int = 1,
    checkout: str | None = None,
    **env: str,
) -> Timed:
    """Run a case into a temporary folder, by this code or by that of another checkout.

    Both run in this environment, so that a ratio of times compares the codes alone.
    """
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        words = command(case, settings or {}, folder, ranks)
        env = os.environ | env | ({"PYTHONPATH": os.path.abspath(checkout)} if checkout else {})
        env.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
        subprocess.run(words, check=True, stdout=subprocess.DEVNULL, env=env, cwd=checkout)
        seconds, path = time.perf_counter() - start, Path(folder, "timeseries.csv")
        table = np.genfromtxt(path, delimiter=",", names=True) if path.exists() else None
        series = {} if table is None else {name: table[name] for name in table.dtype.names}
        return Timed(seconds, json.loads(Path(folder, "summary.json").read_text()), series)


def peer(driver: str, *words: object) -> tuple[float, dict[str, Any]]:
    """The seconds and the answer of one of G-ADOPT's drivers, in the Python PEER_PYTHON."""
    words = (os.environ["PEER_PYTHON"], Path(__file__).with_name(driver), *words)
    # The peer must find its own MPI compiler, not the one in our environment.
    path = [f for f in os.get_exec_path() if f != os.path.dirname(sys.executable)]
    env = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": "", "PATH": os.pathsep.join(path)}
    start = time.perf_counter()
    done = subprocess.run([*map(str, words)], check=True, capture_output=True, text=True, env=env)
    answer = next(line for line in done.stdout.splitlines() if line.startswith("{"))
    return time.perf_counter() - start, json.loads(answer)


def warm(case: str, settings: Mapping[str, Any] | None = None, ranks: int = 1) -> Timed:
    """The same, made again if it had to compile forms."""
    first = timed(case, settings, ranks)
    return (
        timed(case, settings, ranks)
        if first.summary["timings"].get("compilation", 0) > 1
        else first
    )


def show(
    name: str, value: float, at_most: float | None = None, at_least: float | None = None
) -> None:
    """Print one figure, and note it if it misses its target."""
    missed = (at_most is not None and value > at_most) or (
        at_least is not None and value < at_least
    )
    target = f"at most {at_most:g}" if at_most else f"at least {at_least:g}" if at_least else ""
    print(f"{name:<66}{value:>10.4g}  {target}{'  MISSED' * bool(missed)}", flush=True)
    MISSES.extend([name] * bool(missed))


def main(benchmarks: Mapping[str, Callable[[], None]]) -> None:
    """Run the benchmarks named on the command line, or all. Exit 1 if a target was missed."""
    names = sys.argv[1:] or list(benchmarks)
    if not set(names) <= set(benchmarks):
        sys.exit(f"Choose among: {', '.join(benchmarks)}")
    for name in names:
        benchmarks[name]()
    sys.exit(bool(MISSES))
