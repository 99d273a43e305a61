"""A run gives back what it took. On several ranks, PETSc frees nothing unless it is asked."""

import os
import re
import subprocess
import sys

import pytest
from building import mpirun

PROGRAM = """
import gc, sys, fem_convect
for method in ("mumps", "fieldsplit", "matrix-free"):
    settings = {"mesh.resolution": 8, "mesh.coarsest": 4}
    settings |= {"solver.ranks": "all", "solver.linear": method}
    case = fem_convect.load("blankenbach-1a").with_settings(settings)
    fem_convect.run(case, f"{sys.argv[1]}/{method}", quiet=True)
    gc.collect()
    assert not [each for each in gc.get_objects() if type(each).__name__ == "Model"], method
"""


@pytest.mark.long
def test_no_model_or_matrix_of_any_linear_solver_outlives_a_run_on_two_ranks(tmp_path):
    words = [*mpirun(2), sys.executable, "-c", PROGRAM, tmp_path]
    environment = os.environ | {"PETSC_OPTIONS": "-log_view"}
    done = subprocess.run(words, capture_output=True, text=True, timeout=600, env=environment)
    assert done.returncode == 0, done.stderr
    made, freed = map(
        int, re.search(r"^ +Matrix +(\d+) +(\d+)", done.stdout, re.MULTILINE).groups()
    )
    assert made == freed > 0
