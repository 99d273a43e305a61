"""Fill the image's caches of forms and kernels, by running each kind of 2-D case on a tiny mesh."""

import subprocess
import sys
import tempfile

TINY = {"mesh.resolution": 4, "study.kind": "steady", "physics.rayleigh": 0.01}


def run(case: str, settings: dict[str, object]) -> None:
    """In a process of its own, since a kernel's name can depend on what ran before it."""
    sets = [word for key, value in settings.items() for word in ("--set", f"{key}={value}")]
    with tempfile.TemporaryDirectory() as folder:
        words = [sys.executable, "-m", "fem_convect", case, *sets, "--output", folder]
        subprocess.run(words, check=True, stdout=subprocess.DEVNULL)


run("case4", {})  # the default command, in whole
for name in ("case1", "blankenbach-1a", "morra"):
    run(name, TINY)
for method in ("stream-function", "lattice-boltzmann"):
    run("morra", TINY | {"mesh.resolution": 8, "solver.method": method})
