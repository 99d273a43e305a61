"""What the equations take of a composition that particles carry: two means on each cell.

Its weight is projected on to polynomials two degrees below the velocity's, which pressure can
balance. Any sharper weight would stir the rock at an interface, most of all its weak side.
Its strength is that of the cell's own particles alone, so that it can jump where cells meet.
"""

from typing import Any

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.forms.unknowns import Part
from fem_convect.mesh.pieces import Pieces
from fem_convect.model.layout import Layout
from fem_convect.model.structure import Structure


def projection(structure: Structure, pieces: Pieces) -> Floats:
    """Return the matrix that takes a cell's nodal values to the unknowns of its weight."""
    basis = structure.means.basix_element.tabulate(0, pieces.middles)[0, :, :, 0]
    weighted = basis.T * pieces.volumes
    return np.linalg.solve(weighted @ basis, weighted @ pieces.hats).T


class Averaging:
    """Keeps the cells' means of the carried compositions, in the structure's `means` element."""

    def __init__(self, structure: Structure, layout: Layout, function: Any) -> None:
        self._values = function.x.array.reshape(-1, len(structure.carried), 3)
        self._places = function.function_space.dofmap.list
        self._unknowns = [layout.dofs(Part.of(field)) for field in structure.carried]
        self._watched, self._taken = np.unique(self._unknowns), np.zeros(0)
        pieces = Pieces.of(layout.grid.geometry, structure.degree, 1)
        #: From a cell's nodal values to the unknowns of its weight.
        self.projection = projection(structure, pieces)
        #: The nodes that no other cell has.
        self._inner = layout.element.entity_dofs[-1][0]

    def set_reference(self, index: int, means: Floats) -> None:
        """Set the part of a field's weight that pressure bears: see particles/hydrostatic.py."""
        self._values[self._places, index, 2] = means

    def take(self, local: Floats) -> None:
        """Compute the means from a solution with its ghosts."""
        if np.array_equal(values := local.take(self._watched), self._taken):
            return
        self._taken = values
        for index, unknowns in enumerate(self._unknowns):
            nodal = local.take(unknowns)
            self._values[self._places, index, 0] = sharp = nodal @ self.projection
            if len(self._inner) == sharp.shape[1] == 1:
                sharp = nodal[:, self._inner]
            elif sharp.shape[1] > 1:
                own = nodal[:, self._inner] if len(self._inner) == sharp.shape[1] else nodal
                sharp = sharp.clip(own.min(axis=1)[:, None], own.max(axis=1)[:, None])
            self._values[self._places, index, 1] = sharp
