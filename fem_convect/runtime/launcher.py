"""The start of MPI, under a launcher that may belong to another MPI."""

import os
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from fem_convect.errors import MachineError
from fem_convect.runtime.siblings import launched_rank, sign_of_others

if TYPE_CHECKING:
    from mpi4py import MPI


class ForeignLauncher(MachineError):
    """The processes that were started cannot reach one another, so each must say so."""


def is_first_rank() -> bool:
    """Whether this is rank 0. It asks the launcher if need be, so a typo's error needs no MPI."""
    if (mpi := sys.modules.get("mpi4py.MPI")) and mpi.Is_initialized():
        return bool(mpi.COMM_WORLD.rank == 0)
    return launched_rank() == 0


def _refusal(name: str) -> ForeignLauncher:
    return ForeignLauncher(
        f"this was started by the mpirun or srun of another MPI ({name}={os.environ[name]}), and "
        "its ranks cannot reach one another. Use `./run mpirun -n N python -m fem_convect ...`, "
        "or the mpirun beside your Python: see docs/installing.md."
    )


def _is_packaged_mpich() -> bool:
    """Whether MPICH came from pip or conda. Conda's "external" builds stand for a cluster's own."""
    from importlib import metadata

    records = Path(sys.prefix).glob("conda-meta/mpich-[0-9]*.json")
    is_condas = any("external" not in record.name for record in records)
    return is_condas or any(metadata.distributions(name="mpich"))


def _leave_pmix() -> None:
    """Hide a PMIx launcher from the MPICH of pip or conda, which would abort on seeing it."""
    names = [name for name in os.environ if name.startswith(("PMIX_", "PRTE_LAUNCHED"))]
    if not names or not _is_packaged_mpich():
        return
    if "PMI_SIZE" not in os.environ and (sign := sign_of_others()):
        raise _refusal(sign)
    for name in names:
        del os.environ[name]


def world() -> "MPI.Intracomm":
    """Start MPI, and return all the ranks. Raises MachineError if they cannot reach each other."""
    if os.path.exists("/.dockerenv") or os.path.exists("/run/.containerenv"):
        os.environ.setdefault("UCX_TLS", "self,sm,tcp")  # MPICH's search for networks fails there
    if "mpi4py.MPI" not in sys.modules:
        _leave_pmix()
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "suspicious MPI execution environment")
            from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        reason = " ".join(str(error).split())
        raise MachineError(f"MPI cannot be loaded ({reason}): see docs/installing.md.") from None
    if MPI.COMM_WORLD.size == 1 and (sign := sign_of_others()):
        raise _refusal(sign)
    return MPI.COMM_WORLD
