"""The groups of unknowns that MUMPS may treat as one, its supernodes.

Its analysis runs on one rank. On a graph with one point for each vertex, edge, face and cell, it is
two to three times quicker.
"""

import ctypes

import numpy as np
from petsc4py import PETSc

from fem_convect.arrays import Floats

# petsc4py does not wrap this, and the option that stands for it is wrong on several ranks in PETSc
# 3.25. An older PETSc has neither, and analyses the whole graph.
_SET_BLOCKS = getattr(ctypes.CDLL(PETSc.__file__), "MatMumpsSetBlk", None)


def declare(pc: PETSc.PC, labels: Floats) -> None:
    """Group the rows of equal label, before the first factorisation by `pc`."""
    if _SET_BLOCKS is None:
        return
    comm = pc.comm.tompi4py()
    every = np.concatenate(comm.gather(labels) or [labels[:0]])
    sizes = np.unique(every, return_counts=True)[1]
    members, starts = (
        (1 + rows).astype(PETSc.IntType)
        for rows in (np.argsort(every, kind="stable"), np.append(0, np.cumsum(sizes)))
    )
    pc.setFactorSetUpSolverType()
    if comm.rank == 0:
        handle = ctypes.c_void_p(pc.getFactorMatrix().handle)
        count = np.ctypeslib.as_ctypes_type(PETSc.IntType)(len(sizes))
        if code := _SET_BLOCKS(handle, count, members.ctypes, starts.ctypes):
            raise PETSc.Error(code)
