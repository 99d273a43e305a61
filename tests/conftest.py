import os
from pathlib import Path

import mpi4py.MPI  # noqa: F401  (it must be loaded before DOLFINx)

ROOT = Path(__file__).parent.parent
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
