"""The release of PETSc's objects, which on several ranks petsc4py only sets aside.

A DOLFINx mesh has a communicator of its own, which its matrices share. What is set aside there is
lost for good once the mesh goes.
"""

import gc
import weakref

from dolfinx.mesh import Mesh
from mpi4py import MPI
from petsc4py import PETSc


def owned_by[T](owner: object, context: T) -> T:
    """Return a PETSc object's Python context, which will be emptied when `owner` goes.

    PETSc loses whatever is set aside while it is freeing, as a context's own objects would be.
    """
    weakref.finalize(owner, vars(context).clear)
    return context


def free(comm: MPI.Intracomm, mesh: Mesh) -> None:
    """Free what every rank has let go of."""
    if comm.size > 1:
        PETSc.garbage_cleanup(comm)
        PETSc.garbage_cleanup(mesh.comm)


def free_all(comm: MPI.Intracomm, mesh: Mesh) -> None:
    """Collect Python's reference cycles and then free PETSc's objects, once a model is done."""
    gc.collect()
    free(comm, mesh)
