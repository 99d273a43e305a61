"""h5py, bound to its own HDF5.

Where Numba is installed, DOLFINx makes PETSc's symbols global, and with them those of another HDF5.
A plain import of h5py then fails.
"""

import os
import sys

import numpy  # noqa: F401  (it must not be bound in that way)

_flags = sys.getdlopenflags()
if "llvmlite" in sys.modules:
    sys.setdlopenflags(_flags | getattr(os, "RTLD_DEEPBIND", 0))
try:
    import h5py as h5py
finally:
    sys.setdlopenflags(_flags)
