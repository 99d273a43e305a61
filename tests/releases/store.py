"""Run each case file of the current folder with the installed release, to keep what it writes.

NAME.toml gives the folder NAME, and NAME-stopped, which SIGINT ended part of the way through.
A result records the whole path of its mesh and of its start, so use a folder whose path may be
published.
"""

import signal
import subprocess
import sys
import time
from pathlib import Path

#: By case: a pattern of files, how many, and the lines that the newest has when it is stopped.
STOPPED_AT = {
    "sweep": ("points/*/timeseries.csv", 2, 12),
    "convergence": ("points/*/timeseries.csv", 2, 12),
    "branches": ("stages/*/checkpoint.h5", 2, 0),
    "cycle": ("stages/cycle-*", 1, 0),
    "onset": ("stages/*/checkpoint.h5", 2, 0),
    "regimes": ("stages/curve-*/checkpoint.h5", 2, 0),
}


def has_come_so_far(folder: Path, pattern: str, count: int, lines: int) -> bool:
    found = sorted(folder.glob(pattern), key=lambda path: path.stat().st_mtime_ns)
    return len(found) >= count and (not lines or found[-1].read_text().count("\n") >= lines)


def store(case: Path) -> None:
    command = [sys.executable, "-m", "fem_convect", str(case), "--output"]
    subprocess.run([*command, case.stem], check=True)
    folder = Path(f"{case.stem}-stopped")
    process = subprocess.Popen([*command, str(folder)])
    while not has_come_so_far(folder, *STOPPED_AT.get(case.stem, ("timeseries.csv", 1, 12))):
        assert process.poll() is None
        time.sleep(0.002)
    process.send_signal(signal.SIGINT)
    assert process.wait() == 128 + signal.SIGINT


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:]) if sys.argv[1:] else sorted(Path().glob("*.toml")):
        store(path)
