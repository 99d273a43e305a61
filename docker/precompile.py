"""Fill the image's caches of forms and kernels, by running each kind of 2-D case on a tiny mesh."""

import tempfile

import fem_convect

TINY = {"mesh.resolution": 4, "study.kind": "steady", "physics.rayleigh": 0.01}

for name in ("case1", "case4", "blankenbach-1a", "morra"):
    with tempfile.TemporaryDirectory() as folder:
        case = fem_convect.load(name, TINY)
        fem_convect.run(case, folder, quiet=True)

with tempfile.TemporaryDirectory() as folder:  # its finer meshes have kernels of their own
    fem_convect.run(fem_convect.load("case4"), folder, quiet=True)

for method in ("stream-function", "lattice-boltzmann"):
    with tempfile.TemporaryDirectory() as folder:
        case = fem_convect.load("morra", TINY | {"mesh.resolution": 8, "solver.method": method})
        fem_convect.run(case, folder, quiet=True)
