"""Install from conda-forge where there is no conda client:  rattler_client.py PREFIX REQUIREMENT...

This runs before the environment exists, so it must suit any Python from 3.8 on.
"""

from __future__ import annotations

import asyncio
import os
import subprocess
import sys
from pathlib import Path

from rattler import MatchSpec, VirtualPackage, install, solve

SECONDS_BETWEEN_REPORTS = 5


async def build(prefix: Path, requirements: list[str]) -> None:
    """Solve for this machine and install, with a line of progress every few seconds."""
    print("Choosing the packages", flush=True)
    specs = [MatchSpec(requirement) for requirement in requirements]
    records = await solve(["conda-forge"], specs, virtual_packages=VirtualPackage.detect())
    megabytes = sum(record.size or 0 for record in records) / 1e6
    print(f"Fetching {len(records)} packages, {megabytes:.0f} MB in all", flush=True)
    work = asyncio.ensure_future(install(records, prefix, show_progress=False))
    while not work.done():
        await asyncio.wait([work], timeout=SECONDS_BETWEEN_REPORTS)
        count = len(list(prefix.glob("conda-meta/*.json")))
        print(f"Installed {count} of {len(records)}", flush=True)
    work.result()


def compile_bytecode(prefix: Path) -> None:
    """Other clients do this as they install. Without it, starts can be slow for good.

    Some packages ship files that are not meant to compile, so the outcome is not checked.
    """
    print("Compiling Python's bytecode", flush=True)
    (library,) = {path.resolve() for path in prefix.glob("lib/python3*/site-packages")}
    words = ["-I", "-W", "ignore", "-m", "compileall", "-qq", "-j", "4", library]
    subprocess.call([prefix / "bin/python", *words])


def main() -> None:
    """A failure is told in a line, from which build.sh names the cause."""
    prefix, status = Path(sys.argv[1]), 0
    try:
        asyncio.run(build(prefix, sys.argv[2:]))
        compile_bytecode(prefix)
    except KeyboardInterrupt:
        status = 130
    except Exception as error:
        print(f"{type(error).__name__}: {error}", flush=True)
        status = 1
    os._exit(status)  # rattler's threads can outlive the interpreter, and then crash it


if __name__ == "__main__":
    main()
