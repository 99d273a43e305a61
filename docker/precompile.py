"""Fill the image's cache of forms, by running each kind of 2-D case on a tiny mesh."""

import tempfile

import fem_convect

TINY = {"mesh.resolution": 4, "study.kind": "transient", "study.end_time": 1e-5}

for name in ("case1", "case4", "blankenbach-1a", "morra"):
    with tempfile.TemporaryDirectory() as folder:
        case = fem_convect.load(name, TINY | {"study.average_from": None})
        fem_convect.run(case, folder, quiet=True)
