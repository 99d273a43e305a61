"""Fill the image's caches of forms and kernels, by running each kind of 2-D case on a tiny mesh."""

import tempfile

import fem_convect

TINY = {"mesh.resolution": 4, "study.kind": "steady", "physics.rayleigh": 0.01}


def run(case: str, settings: dict[str, object]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        fem_convect.run(fem_convect.load(case, settings), folder, quiet=True)


run("case4", {})  # the default command, in whole
for name in ("case1", "blankenbach-1a", "morra"):
    run(name, TINY)
for method in ("stream-function", "lattice-boltzmann"):
    run("morra", TINY | {"mesh.resolution": 8, "solver.method": method})
