"""What the equations take of a composition that particles carry: two means on each cell.

Its weight is projected on to polynomials two degrees below the velocity's, which pressure can
balance. Any sharper weight would stir the rock at an interface, most of all its weak side.
Its strength is that of the cell's own particles alone, so that it can jump where cells meet.

A node between two cells mixes their rocks, so a cell of pure rock would take an eighth of its
neighbour's weight. That false buoyancy would stir a weak rock in proportion to its contrast. Where
compositions change the viscosity, each node's share is therefore handed to the cells that hold it.

The weight of sticky air also has a slope across each cell. With steps from cell to cell, the load
of topography would turn an eddy in each, whose tilt no cell would feel: a saw-toothed surface.
"""

from typing import Any

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.forms.unknowns import Part
from fem_convect.mesh.pieces import Pieces
from fem_convect.model.layout import Layout
from fem_convect.model.structure import Structure

# A cell has at least this room for more of a rock, so that an excess over 1 is shared evenly.
_LEAST_ROOM = 1e-12


def projection(structure: Structure, pieces: Pieces, has_slope: bool = False) -> Floats:
    """Return the matrix that takes a cell's nodal values to the unknowns of its weight.

    One that `has_slope` has one degree more along the cell's axes other than the last.
    """
    element, degree = structure.means.basix_element, structure.degree - 2
    powers = np.array([*np.ndindex(*[degree + 1 + has_slope] * structure.dimension)])
    powers = powers[(powers.sum(axis=1) if pieces.is_simplex else powers[:, -1]) <= degree]
    basis, at_unknowns = (
        (x[:, None] ** powers).prod(axis=2) for x in (pieces.middles, element.points)
    )
    weighted = basis.T * pieces.volumes
    return np.asarray(at_unknowns @ np.linalg.solve(weighted @ basis, weighted @ pieces.hats)).T


def _moments(structure: Structure, layout: Layout) -> Floats:
    """Return the integral over each cell of each shape function of the weight."""
    (places, weights), geometry = structure.quadrature, layout.grid.geometry
    nodes, shape = layout.grid.mesh.geometry, geometry.lagrange(structure.order, equispaced=True)
    x = nodes.x[nodes.dofmaps[0], : geometry.dimension]
    jacobians = np.einsum("apn,cnx->cpax", shape.tabulate(1, places)[1:, :, :, 0], x, optimize=True)
    basis = structure.means.basix_element.tabulate(0, places)[0, :, :, 0]
    return np.asarray(np.abs(np.linalg.det(jacobians)) * weights @ basis)


def _own_values(nodes: Floats, inner: list[int]) -> Floats:
    """Return the matrix that gives each node of a cell the value of the nearest inner one.

    Where there is none, it gives the mean of them all.
    """
    if not inner:
        return np.full((len(nodes),) * 2, 1 / len(nodes))
    gaps = np.linalg.norm(nodes[inner][:, None] - nodes, axis=2)
    is_nearest, matrix = np.isclose(gaps, gaps.min(axis=0)), np.zeros((len(nodes),) * 2)
    matrix[inner] = is_nearest / is_nearest.sum(axis=0)
    return matrix


class Averaging:
    """Keeps the cells' means of the carried compositions, in the structure's `means` element."""

    def __init__(self, structure: Structure, layout: Layout, function: Any) -> None:
        self._values = function.x.array.reshape(-1, len(structure.carried), 3)
        self._places = function.function_space.dofmap.list
        self._unknowns = [layout.dofs(Part.of(field)) for field in structure.carried]
        self._watched, self._taken = np.unique(self._unknowns), np.zeros(0)
        pieces = Pieces.of(layout.grid.geometry, structure.degree, 1)
        self._layout, self._projection = layout, projection(structure, pieces)
        #: The nodes that no other cell has.
        self._inner = layout.element.entity_dofs[-1][0]
        self._modes, makeup = np.linalg.matrix_rank(self._projection), structure.makeup
        self._is_sharp = [
            makeup.mixes_viscosity and f.name not in makeup.evolving for f in structure.carried
        ]
        air = [makeup.compositions[index] for index in makeup.air if layout.grid.level.resolution]
        self._of_weight = [projection(structure, pieces, f in air) for f in structure.carried]
        if any(self._is_sharp):
            self._volumes = _moments(structure, layout) @ self._projection.T
            self._own = _own_values(layout.element.points, self._inner)

    def weights(self, index: int, nodal: Floats) -> Floats:
        """Return the unknowns of a field's weight, from its values at the nodes of each cell."""
        if not self._is_sharp[index]:
            return np.asarray(nodal @ self._of_weight[index])
        layout, own = self._layout, (nodal @ self._own).clip(0, 1)
        sums = layout.on_cells(layout.on_nodes(np.stack([own * self._volumes, self._volumes], -1)))
        mean = sums[..., 0] / sums[..., 1]
        # What a node has beyond its cells' own rock goes to each by its room, which keeps the mass.
        room, usual = (np.where(nodal > mean, 1 - each, each) + _LEAST_ROOM for each in (own, mean))
        return np.asarray((own + (nodal - mean) * room / usual) @ self._of_weight[index])

    def set_reference(self, index: int, means: Floats) -> None:
        """Set the part of a field's weight that pressure bears: see particles/hydrostatic.py."""
        self._values[self._places, index, 2] = means

    def take(self, local: Floats) -> None:
        """Compute the means from a solution with its ghosts."""
        is_new = not np.array_equal(values := local.take(self._watched), self._taken)
        if not (self._layout.comm.allreduce(int(is_new)) if any(self._is_sharp) else is_new):
            return
        self._taken = values
        for index, unknowns in enumerate(self._unknowns):
            nodal = local.take(unknowns)
            self._values[self._places, index, 0] = self.weights(index, nodal)
            sharp = nodal @ self._projection
            if len(self._inner) == self._modes == 1:
                sharp = nodal[:, self._inner]
            elif self._modes > 1:
                own = nodal[:, self._inner] if len(self._inner) == self._modes else nodal
                sharp = sharp.clip(own.min(axis=1)[:, None], own.max(axis=1)[:, None])
            self._values[self._places, index, 1] = sharp
