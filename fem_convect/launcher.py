"""Starting MPI, under a launcher that may belong to another MPI."""

import os
import sys
import warnings
from typing import TYPE_CHECKING

from fem_convect.errors import MachineError

if TYPE_CHECKING:
    from mpi4py import MPI

# What launchers tell a process. Slurm's come last, since any mpirun may run inside its job step.
# SLURM_NTASKS is not among them: a batch script has it too, and may well run one process.
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")


class ForeignLauncher(MachineError):
    """The processes that were started cannot reach one another, so each must say so."""


def _first_set(names: tuple[str, ...]) -> tuple[str, int]:
    found = ((name, int(os.environ[name])) for name in names if os.environ.get(name, "").isdigit())
    return next(found, ("", 0))


def is_first_rank() -> bool:
    """Asks the launcher if MPI has not started, so that a typo's error needs no MPI."""
    if (mpi := sys.modules.get("mpi4py.MPI")) and mpi.Is_initialized():
        return bool(mpi.COMM_WORLD.rank == 0)
    return _first_set(_RANKS)[1] == 0


def _sign_of_others() -> str:
    """The variable which shows that this process is one of several, or nothing."""
    (size_name, size), (rank_name, rank) = _first_set(_SIZES), _first_set(_RANKS)
    is_shell = size_name.startswith("SLURM") and "SLURM_PTY_PORT" in os.environ  # srun --pty
    if size > 1 and not is_shell:
        return size_name
    return rank_name if rank and size != 1 else ""


def _refusal(name: str) -> ForeignLauncher:
    return ForeignLauncher(
        f"this was started by the mpirun or srun of another MPI ({name}={os.environ[name]}), and "
        "its ranks cannot reach one another. Use `./run mpirun -n N python -m fem_convect ...`, "
        "or the mpirun beside your Python: see docs/installing.md."
    )


def _is_pips_mpich() -> bool:
    from importlib import metadata

    return any(metadata.distributions(name="mpich"))


def _leave_pmix() -> None:
    """The MPICH that pip installs has no PMIx, and aborts where it sees a PMIx launcher."""
    names = [name for name in os.environ if name.startswith(("PMIX_", "PRTE_LAUNCHED"))]
    if not names or not _is_pips_mpich():
        return
    if "PMI_SIZE" not in os.environ and (sign := _sign_of_others()):
        raise _refusal(sign)
    for name in names:
        del os.environ[name]


def world() -> "MPI.Intracomm":
    """All the ranks. Raises MachineError if each would take itself for the only one."""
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
    if MPI.COMM_WORLD.size == 1 and (sign := _sign_of_others()):
        raise _refusal(sign)
    return MPI.COMM_WORLD
