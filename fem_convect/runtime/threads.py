"""One thread for each rank. MPI ranks fill the cores, so BLAS must not."""

import os
import sys

# As a rule, each of these libraries reads its own variable first, and then OpenMP's.
_VARIABLES = {
    "openmp": "OMP_NUM_THREADS",
    "openblas": "OPENBLAS_NUM_THREADS",
    "mkl": "MKL_NUM_THREADS",
    "blis": "BLIS_NUM_THREADS",
}


def cap() -> None:
    """Hold each library to one thread, unless the user's variables give it another number."""
    if os.environ.get("OMP_NUM_THREADS", "") in ("", "1"):
        # An OpenBLAS that is built on OpenMP, as conda-forge's is, heeds OpenMP's variable alone.
        os.environ.setdefault("OMP_NUM_THREADS", os.environ.get("OPENBLAS_NUM_THREADS") or "1")
        os.environ.update({name: os.environ.get(name) or "1" for name in _VARIABLES.values()})
    if "numpy" in sys.modules:  # a library reads the variables only as it is loaded
        from threadpoolctl import ThreadpoolController

        capped = [api for api, name in _VARIABLES.items() if os.environ.get(name) == "1"]
        ThreadpoolController().select(internal_api=capped).limit(limits=1)
