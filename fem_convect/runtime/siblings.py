"""What a launcher tells a process about the others that it started. It needs no MPI."""

import os

# Slurm's come last, since any mpirun may run inside its job step.
# SLURM_NTASKS is not among them: a batch script has it too, and may well run one process.
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")


def _first_set(names: tuple[str, ...]) -> tuple[str, int]:
    found = ((name, int(os.environ[name])) for name in names if os.environ.get(name, "").isdigit())
    return next(found, ("", 0))


def launched_rank() -> int:
    """This process's rank, or 0 if it has no launcher."""
    return _first_set(_RANKS)[1]


def sign_of_others() -> str:
    """The variable which shows that this process is one of several, or nothing."""
    (size_name, size), (rank_name, rank) = _first_set(_SIZES), _first_set(_RANKS)
    is_shell = size_name.startswith("SLURM") and "SLURM_PTY_PORT" in os.environ  # srun --pty
    if size > 1 and not is_shell:
        return size_name
    return rank_name if rank and size != 1 else ""
