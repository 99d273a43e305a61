"""The check that the installed FEniCSx is a build that the finite elements can run on."""

from importlib import import_module

import numpy as np

from fem_convect.errors import MachineError

_VERSION = "0.11"
_ADVICE = "`./run` installs a build that serves: see docs/installing.md."


def check_fenicsx() -> None:
    """Raise MachineError unless DOLFINx is of the right version, on real PETSc with MUMPS."""
    try:
        petsc, dolfinx = import_module("petsc4py.PETSc"), import_module("dolfinx")
    except ModuleNotFoundError as error:
        raise MachineError(f"{error.name} is not installed. {_ADVICE}") from None
    if (scalar := np.dtype(petsc.ScalarType)) != np.float64:
        kind = "complex numbers" if scalar.kind == "c" else "another precision"
        problem = f"this PETSc is built for {kind} ({scalar}), and a real float64 one is needed"
    elif not petsc.Sys.hasExternalPackage("mumps"):
        problem = "this PETSc is built without MUMPS, which is needed"
    elif not dolfinx.__version__.startswith(f"{_VERSION}."):
        problem = f"this is DOLFINx {dolfinx.__version__}, and {_VERSION} is needed"
    else:
        return
    raise MachineError(f"{problem}. {_ADVICE}")
