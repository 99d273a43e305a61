"""Mesh files for the tests: those kept in meshes/, and grids that are written on demand."""

import itertools
from pathlib import Path

import meshio
import numpy as np
from building import plain

from fem_convect.case import settings_of
from fem_convect.case.meshfile import read_mesh

MESHES = Path(__file__).parent / "meshes"
BOUNDARIES = {"bottom": 1, "top": 2, "sides": 3}


def case_on(path, settings=None):
    return plain({"domain.shape": "file", "domain.file": path} | (settings or {}))


def mesh_at(path, settings=None):
    return read_mesh(settings_of(case_on(path, settings)).domain)


def warnings_at(path, settings=None):
    return mesh_at(path, settings).warnings(settings_of(case_on(path, settings)).boundaries)


def grid(*counts, shape=lambda x: x):
    """Quadrilaterals or hexahedra that fill a unit box, which `shape` then moves."""
    d = len(counts)
    index = np.indices(np.add(counts, 1)).reshape(d, -1).T
    ring = [(0, 0), (1, 0), (1, 1), (0, 1)]
    corners = {1: [(0,), (1,)], 2: ring, 3: [(*c, z) for z in (0, 1) for c in ring]}

    def elements(origins, offsets):
        at = np.moveaxis(origins[:, None] + offsets, -1, 0)
        return np.ravel_multi_index(tuple(at), np.add(counts, 1))

    origins = index[(index < counts).all(axis=1)]
    facets, tags = [], []
    for axis, end in itertools.product(range(d), (0, 1)):
        beside = origins[origins[:, axis] == end * (counts[axis] - 1)]
        facets.append(elements(beside, np.insert(corners[d - 1], axis, end, axis=1)))
        tags += [1 + end if axis == d - 1 else 3] * len(beside)
    kinds = ["line", "quad", "hexahedron"][d - 2 :]
    data = [np.array(tags), np.full(len(origins), 4)]
    return meshio.Mesh(
        np.pad(shape(index / counts), [(0, 0), (0, 3 - d)]),
        [(kinds[0], np.vstack(facets)), (kinds[1], elements(origins, corners[d]))],
        cell_data={"gmsh:physical": data, "gmsh:geometrical": data},
        field_data={name: np.array([tag, d - 1]) for name, tag in BOUNDARIES.items()},
    )


def side_by_side(left, right):
    """Two grids in one mesh. They share no nodes."""
    pairs = zip(left.cells, right.cells, strict=True)
    cells = [(a.type, np.vstack([a.data, b.data + len(left.points)])) for a, b in pairs]
    data = {
        key: [np.concatenate(pair) for pair in zip(tags, right.cell_data[key], strict=True)]
        for key, tags in left.cell_data.items()
    }
    points = np.vstack([left.points, right.points])
    return meshio.Mesh(points, cells, cell_data=data, field_data=left.field_data)


def saved(mesh, path):
    mesh.write(path, file_format="gmsh22")
    return path
