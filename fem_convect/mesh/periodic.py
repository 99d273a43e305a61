"""A mesh whose opposite sides are one. Its cells share nodes there, but keep their true shapes."""

import numpy as np
import ufl
from dolfinx import common, fem
from dolfinx import mesh as meshes

from fem_convect.arrays import Floats


def unwrapped(mesh: meshes.Mesh, periods: Floats) -> meshes.Mesh:
    """Give each cell points of its own, in a mesh whose last cells reach back to the first side.

    No cell may span half of a period.
    """
    geometry, domain = mesh.geometry, mesh.ufl_domain()
    nodes, d = geometry.dofmaps[0], periods.shape[1]
    x = geometry.x[nodes][..., :d]
    for period in periods:
        along = x @ period / (period @ period)
        x += (along < along.max(axis=1, keepdims=True) - 0.5)[..., None] * period
    element = domain.ufl_coordinate_element()
    apart = meshes.create_geometry(
        common.IndexMap(mesh.comm, nodes.size),
        np.arange(nodes.size, dtype=np.int32).reshape(nodes.shape),
        fem.coordinate_element(element.basix_element),
        np.ascontiguousarray(x.reshape(-1, d)),
        np.asarray(geometry.input_global_indices[nodes.ravel()]),
    )
    joined = type(mesh._cpp_object)(mesh.comm, mesh.topology._cpp_object, apart._cpp_object)
    return meshes.Mesh(joined, ufl.Mesh(element))
