"""The pressure without its ripples from node to node, for the yield stress to feel.

Friction without dilation makes the equations of yielding rock lose their ellipticity. A ripple in
the pressure then changes the strength by enough to sustain itself, down to the size of a cell, and
no iteration settles. A yield stress that does not feel the finest ripples has no such feedback.
"""

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.forms.unknowns import PRESSURE, Part
from fem_convect.model.layout import Layout


class SmoothPressure:
    """Gives each vertex the value of a plane that is fitted to the pressure in the cells round it.

    A pressure that is linear stays as it is, also at a boundary. Any other changes by the order of
    the square of the cells' size.
    """

    def __init__(self, layout: Layout) -> None:
        geometry, self._layout = layout.grid.geometry, layout
        linear, own = geometry.lagrange(1), geometry.lagrange(layout.grid.level.degree - 1)
        self._to_nodes = linear.tabulate(0, own.points)[0, :, :, 0].T
        x = layout.resting_cells[:, : (count := linear.dim)]
        offsets = x[:, None] - x[:, :, None]
        terms = np.concatenate([np.ones_like(offsets[..., :1]), offsets], axis=-1)
        size = terms.shape[-1]
        moments = self._shared((terms.mT @ terms).reshape(len(x), count, size**2))
        fits = np.linalg.inv(moments.reshape(len(x), count, size, size))[..., 0]
        self._weights = np.einsum("cijk,cik->cij", terms, fits)

    def _shared(self, values: Floats) -> Floats:
        """Return values at the vertices of each cell, averaged over the cells that meet there."""
        layout, count = self._layout, values.shape[1]
        table = np.pad(values, [(0, 0), (0, layout.element.dim - count), (0, 0)])
        return layout.on_cells(layout.on_nodes(table))[:, :count]

    def __call__(self, w: Floats) -> Floats:
        """Return a copy of a solution, with its pressure smoothed."""
        layout, dofs = self._layout, self._layout.dofs(Part.of(PRESSURE))
        local = layout.local(w).copy()
        at_vertices = local[dofs[:, : self._weights.shape[1]], None]
        local[dofs] = self._shared(self._weights @ at_vertices)[..., 0] @ self._to_nodes
        local[layout.held] = w[layout.held]
        return local[: layout.size]
