import functools
import os
from pathlib import Path

import fem_convect  # isort: skip  (it caps the threads of BLAS, so it comes before NumPy)
import mpi4py.MPI  # noqa: F401  (it must be loaded before DOLFINx)
import pytest

ROOT = Path(__file__).parent.parent
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    """Runs a built-in case at its defaults, once for all the tests that read it."""

    @functools.cache
    def result(name):
        return fem_convect.run(name, tmp_path_factory.mktemp(name), quiet=True)

    return result
