"""The mesh that a checkpoint's states are on, where that came from a file.

A checkpoint of format 1 holds only the mesh's path and digest, so its mesh must be looked for.
"""

import contextlib
import itertools
import tomllib
from pathlib import Path, PurePath
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_convect.case.meshes.shapes import SHAPES, Block
from fem_convect.case.meshfile import MeshFile, read_mesh
from fem_convect.case.schema import Domain
from fem_convect.errors import CaseError
from fem_convect.forms.unknowns import TEMPERATURE, column
from fem_convect.mesh.geometry import Discretisation, block
from fem_convect.mesh.unstructured import Unstructured
from fem_convect.model.state import State
from fem_convect.output.hdf5_reader import opened
from fem_convect.output.names import MESH_COPY, SUMMARY
from fem_convect.runtime.shared_memory import once_per_machine

DATASETS = ("mesh-points", "mesh-cells")
# How many folders above a result its mesh is looked for, after both have moved.
_NEARBY = 5


def share_of(mesh: MeshFile, rank: int, ranks: int) -> dict[str, NDArray[Any]]:
    """One rank's rows of the points and the cells, for a checkpoint."""
    return {
        name: rows[len(rows) * rank // ranks : len(rows) * (rank + 1) // ranks]
        for name, rows in zip(DATASETS, (mesh.points, mesh.cells.nodes), strict=True)
    }


def described(mesh: MeshFile) -> dict[str, Any]:
    """What a checkpoint's header says of the mesh, besides its points and cells."""
    cell = mesh.cells.shape.name
    return {"cell": cell, "inner_radius": mesh.inner_radius, "walls": mesh.boundary_digest}


def _carried(path: Path, header: dict[str, Any]) -> MeshFile:
    with opened(path) as file:
        points, nodes = (file[name][:] for name in DATASETS)
    carried = header["carried_mesh"]
    cells = Block(SHAPES[carried["cell"]], nodes)
    return MeshFile(points, cells, carried["inner_radius"], digest=header["mesh"]).measured()


def mesh_of(path: Path, header: dict[str, Any]) -> MeshFile | None:
    """The mesh of a checkpoint, unless it is lost."""
    if "carried_mesh" in header:
        return once_per_machine((path.resolve(), header), lambda: _carried(path, header))
    domain = _domain(header)
    parts, folders = PurePath(str(domain.file)).parts, path.resolve().parents[:_NEARBY]
    names = [PurePath(MESH_COPY), *(PurePath(*parts[start:]) for start in range(len(parts)))]
    for name, folder in itertools.product(names, folders):
        with contextlib.suppress(CaseError):
            mesh = read_mesh(domain.model_copy(update={"file": str(folder / name)}))
            if mesh.digest == header["mesh"]:
                return mesh
    return None


def state_in_fields(comm: MPI.Intracomm, folder: Path, header: dict[str, Any]) -> State:
    """A finished run's last state, on the linear sub-cells of its fields. It needs no mesh file."""
    domain, path = _domain(header), folder / "fields.h5"
    try:
        (folder / SUMMARY).stat()
        with opened(path) as file:
            points, nodes = file["points"][:], file["cells"][:]
            d = points.shape[1]
            fields = [file["velocity"][:, :d], file["pressure"][:], file["temperature"][:]]
    except (OSError, KeyError):
        raise CaseError(
            f"{folder} has no copy of its mesh, and {domain.file} has changed or gone. Put the "
            "mesh that it was run on beside it, under that name."
        ) from None
    shape = next(s for s in SHAPES.values() if (s.dimension, len(s.corners)) == (d, nodes.shape[1]))
    inner = float(np.linalg.norm(points, axis=1).max()) - 1 if domain.gravity == "radial" else None
    geometry = Unstructured(MeshFile(points, Block(shape, nodes), inner))
    mine = geometry.nodes_of(block(len(nodes), comm.rank, comm.size))
    return State(geometry, Discretisation((), 1), np.column_stack(fields)[mine], comm.size)


def has_boundaries(path: Path, header: dict[str, Any], geometry: Unstructured) -> bool:
    """Whether a checkpoint on this mesh has the same boundaries.

    Format 1 does not record them, but has T = 0 on just its top, and 1 on just its bottom.
    """
    if carried := header.get("carried_mesh"):
        return bool(carried["walls"] == geometry.mesh.boundary_digest)
    with opened(path) as file:
        temperature = file["state-0"][..., column(TEMPERATURE, geometry.dimension)]
    facets = geometry.lagrange(1).entity_closure_dofs[geometry.dimension - 1]
    nodes = geometry.lagrange(header["level"]["degree"]).entity_closure_dofs[geometry.dimension - 1]
    boundaries = dict(geometry.mesh.boundaries.pairs())
    found = dict.fromkeys(boundaries, "sides")
    for corners, on_facet in zip(facets, nodes, strict=True):
        for boundary, value in (("top", 0), ("bottom", 1)):
            held = np.abs(temperature[:, on_facet] - value).max(axis=1) < 1e-9
            keys = map(tuple, np.sort(geometry.nodes_of(np.flatnonzero(held))[:, corners]).tolist())
            found |= {key: boundary for key in keys if key in boundaries}
    return found == boundaries


def _domain(header: dict[str, Any]) -> Domain:
    return Domain.model_validate(tomllib.loads(header["case"])["domain"])
