import fcntl
import functools
import os
from pathlib import Path

import fem_convect  # isort: skip  (it caps the threads of BLAS, so it comes before NumPy)
import h5py  # noqa: F401  (these two must be loaded before DOLFINx)
import mpi4py.MPI  # noqa: F401
import pytest

ROOT = Path(__file__).parent.parent
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))


@pytest.fixture(scope="session")
def finished(tmp_path_factory, worker_id):
    """Runs a built-in case at its defaults, once for all the tests and workers that read it."""
    base = tmp_path_factory.getbasetemp()
    base = base if worker_id == "master" else base.parent

    @functools.cache
    def result(name):
        with (base / f"{name}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            return fem_convect.run(name, base / f"finished-{name}", resume=True, quiet=True)

    return result
