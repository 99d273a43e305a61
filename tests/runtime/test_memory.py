"""A run gives back what it took. On several ranks, PETSc frees nothing unless it is asked."""

import os
import re
import subprocess
import sys

import pytest
from building import mpirun

PROGRAM = """
import gc, sys, fem_convect
settings = {"mesh.resolution": 12, "mesh.coarsest": 6}
settings |= {"solver.ranks": "all", "solver.linear": sys.argv[1]}
fem_convect.run(fem_convect.load("blankenbach-1a").with_settings(settings), sys.argv[2], quiet=True)
gc.collect()
assert not [each for each in gc.get_objects() if type(each).__name__ == "Model"]
"""


@pytest.mark.parametrize("method", ["mumps", "fieldsplit", "matrix-free"])
def test_no_model_or_matrix_outlives_a_run_on_two_ranks(method, tmp_path):
    words = [*mpirun(2), sys.executable, "-c", PROGRAM, method, tmp_path]
    environment = os.environ | {"PETSC_OPTIONS": "-log_view"}
    done = subprocess.run(words, capture_output=True, text=True, timeout=600, env=environment)
    assert done.returncode == 0, done.stderr
    made, freed = map(
        int, re.search(r"^ +Matrix +(\d+) +(\d+)", done.stdout, re.MULTILINE).groups()
    )
    assert made == freed > 0
