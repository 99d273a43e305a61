"""PETSc options that belong to one solver."""

import itertools
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

#: The user's options that some solver of this process has read.
USED: set[str] = set()
_serial = itertools.count()


class Options:
    """A preset, and the user's options over it, under a prefix of their own."""

    def __init__(self, preset: Mapping[str, Any], given: Mapping[str, Any]) -> None:
        self.prefix = f"convect{next(_serial)}_"
        self._given = {name.lstrip("-"): value for name, value in given.items()}
        self._all = {**preset, **self._given}

    def solver(
        self, prefix: str, comm: MPI.Intracomm, matrix: PETSc.Mat | None = None
    ) -> PETSc.KSP:
        """Make a solver that reads the options with this prefix, which must be in force."""
        ksp = PETSc.KSP().create(comm)
        ksp.setOptionsPrefix(self.prefix + prefix)
        if matrix is not None:
            ksp.setOperators(matrix)
        ksp.setFromOptions()
        return ksp

    def __enter__(self) -> None:
        """Put the options in force. PETSc reads many late, so each set-up and solve needs this."""
        database = PETSc.Options(self.prefix)
        for name, value in self._all.items():
            database[name] = value

    def __exit__(self, *error: object) -> None:
        database = PETSc.Options(self.prefix)
        USED.update(name for name in self._given if database.used(name))
        for name in self._all:
            del database[name]
