"""Run each case file of the current folder with the installed release, to keep what it writes.

NAME.toml gives the folder NAME, and NAME-stopped, which SIGINT ended part of the way through.
A result records the whole path of its mesh, so use a folder whose path may be published.
"""

import signal
import subprocess
import sys
import time
from pathlib import Path

STOPPED_AT_ROW = 12


def store(case: Path) -> None:
    command = [sys.executable, "-m", "fem_convect", str(case), "--output"]
    subprocess.run([*command, case.stem], check=True)
    folder = Path(f"{case.stem}-stopped")
    series = folder / ("points/0001" if case.stem == "sweep" else "") / "timeseries.csv"
    process = subprocess.Popen([*command, str(folder), "--set", "time.checkpoint_interval=0"])
    while not series.exists() or series.read_text().count("\n") < STOPPED_AT_ROW:
        assert process.poll() is None
        time.sleep(0.001)
    process.send_signal(signal.SIGINT)
    assert process.wait() == 128 + signal.SIGINT


if __name__ == "__main__":
    for path in sorted(Path().glob("*.toml")):
        store(path)
