"""How the nodes of a mesh follow a free surface.

Each node moves along the vertical, by a share of the height of the surface above it. So cells never
pinch where the slope changes, and the mesh is a function of the solution alone. The field of
topography holds that height on the top. Below the top it holds what each node's lift has beyond
its share, which no solve changes.
"""

import functools

import numpy as np

from fem_convect.arrays import Floats, Indices
from fem_convect.forms.unknowns import Field
from fem_convect.model.layout import Layout

# A shape function that is less than this at a point is zero there.
_ROUNDING = 1e-12
# An interface stays on the edges of the cells under an initial topography, if the rock above it is
# so many times as thick as that is high.
_ROOM = 2.0


def _shares(heights: Floats, anchor: float) -> Floats:
    """Return the part of the surface's height by which nodes rise: none up to the `anchor`."""
    return ((heights - anchor) / (1 - anchor)).clip(0, 1)


class SurfaceMesh:
    """The columns of nodes under the free surface of one layout, which is at rest when it is made.

    A mesh that does not `move` only lends its top to a linearised surface.
    """

    def __init__(self, layout: Layout, field: Field, moves: bool) -> None:
        self._layout, self.field, self.moves, grid = layout, field, moves, layout.grid
        #: The unknown of each of this rank's nodes, and which of the nodes are on the top.
        self.rows, self.top = layout.rows[field], layout.nodes_on(grid.top)
        self._heights = np.where(self.top, 1.0, grid.geometry.height(layout.x))
        self._up = grid.geometry.up(layout.x)
        self._cell_up = layout.on_cells(self._up)
        # A property that jumps at a given depth does not move with the rock, nor must its cells.
        level = grid.level
        jumps = [*(seam.height for seam in level.seams), *(ramp[-1] for ramp in level.ramps)]
        #: The height up to which the nodes stay where they are.
        self.anchor = max([0.0, *(height for height in jumps if height < 1)])
        self._shares = _shares(self._heights, self.anchor)
        self._sources, self._weights = self._columns()
        self._followed = np.zeros(len(self.rows))

    def _gathered(self, nodal: Floats) -> Floats:
        return np.concatenate(self._layout.comm.allgather(nodal[self.top]))

    def _columns(self) -> tuple[Indices, Floats]:
        """Return for each node the nodes of the whole top above it, and their weights."""
        layout, comm, grid = self._layout, self._layout.comm, self._layout.grid
        above = layout.x + (1 - self._heights)[:, None] * self._up
        cells, places = grid.geometry.locate(grid.level, above)
        numbers = np.zeros(len(above))
        first = sum(comm.allgather(int(self.top.sum()))[: comm.rank])
        numbers[self.top] = 1 + first + np.arange(self.top.sum())
        sources = layout.state_of(layout.on_cells(numbers[:, None])).on_cells(comm, cells)[..., 0]
        weights = np.zeros(sources.shape)
        if len(places):
            weights = layout.element.tabulate(0, places)[0, :, :, 0] * (sources > 0)
        weights[self.top] = sources[self.top] == numbers[self.top, None]
        weights[np.abs(weights) < _ROUNDING] = 0
        weights /= weights.sum(axis=1, keepdims=True)
        width = (weights != 0).sum(axis=1).max(initial=1)
        kept = np.argsort(weights == 0, axis=1, kind="stable")[:, :width]
        sources, weights = (np.take_along_axis(each, kept, axis=1) for each in (sources, weights))
        return (sources.astype(np.int64) - 1).clip(0), weights

    def spread(self, nodal: Floats) -> Floats:
        """Return at each of this rank's nodes the value that a field has on the top above it."""
        return np.asarray((self._gathered(nodal)[self._sources] * self._weights).sum(axis=1))

    def speeds(self, rate: Floats) -> Floats:
        """Return how fast each of this rank's nodes rises, given the rate of a solution."""
        return self._shares * self.spread(rate[self.rows])

    def lifts(self, w: Floats) -> Floats:
        """Return how far each of this rank's nodes has risen in a solution."""
        return np.where(self.top, 0, w[self.rows]) + self.speeds(w)

    def displacements(self, w: Floats) -> Floats:
        """Return the move of each node of each cell in a solution. It is linear in that."""
        return self._layout.on_cells(self.lifts(w)[:, None]) * self._cell_up

    def follow(self, w: Floats) -> bool:
        """Move the mesh to where a solution has it, and return whether it was elsewhere."""
        own = w[self.rows]
        if not self.moves or not any(self._layout.comm.allgather((own != self._followed).any())):
            return False
        self._followed = own
        self._layout.move(self.displacements(w))
        return True

    @property
    def followed(self) -> Floats:
        """A vector that has the topography of the mesh as it is now, and nothing else."""
        (w := np.zeros(self._layout.size))[self.rows] = self._followed
        return w

    def start(self, w: Floats, heights: Floats) -> None:
        """Give a solution this topography on the top, with level interfaces left in place."""
        w[self.rows] = np.where(self.top, heights, 0)
        highest = np.abs(self._gathered(heights)).max()
        levels = [h for h in self._layout.grid.level.interfaces if h < 1 - _ROOM * highest]
        if self.moves:
            shares = _shares(self._heights, max([self.anchor, *levels]))
            w[self.rows] += (shares - self._shares) * self.spread(heights)

    def take(self, w: Floats, displacements: Floats | None) -> None:
        """Finish a solution from another mesh, whose nodes had moved so far. It has its top."""
        w[self.rows] *= self.top
        if self.moves and displacements is not None:
            lifts = (self._layout.on_nodes(displacements) * self._up).sum(axis=1)
            w[self.rows] += np.where(self.top, 0, lifts - self.speeds(w))

    @functools.cached_property
    def _slopes(self) -> tuple[Floats, Floats]:
        """The shape functions' slopes at the nodes, and the inverse Jacobians there at rest."""
        layout, shape = self._layout, self._layout.grid.shape
        own, of_shape = (
            e.tabulate(1, layout.element.points)[1:, ..., 0] for e in (layout.element, shape)
        )
        return own, np.linalg.inv(np.einsum("apn,cnx->cpax", of_shape, layout.resting_cells))

    def _gradient(self, nodal: Floats) -> Floats:
        """Return a field's gradient on the mesh at rest, at the nodes of each cell."""
        slopes, inverse = self._slopes
        along = np.moveaxis(
            slopes @ self._layout.on_cells(nodal[:, None])[..., 0].T, (0, 2), (2, 0)
        )
        return np.asarray(np.einsum("cpxa,cpa->cpx", inverse, along))

    def distortion(self, w: Floats) -> tuple[Floats, Floats]:
        """Return at the nodes of each cell its thickness over that at rest, and the slope of the
        surface above.
        """
        thickness = 1 + (self._gradient(self.lifts(w)) * self._cell_up).sum(axis=-1)
        is_top = self._layout.on_cells(self.top[:, None].astype(float))[..., 0]
        slope = np.linalg.norm(self._gradient(self.spread(w[self.rows])), axis=-1)
        return thickness, slope * is_top

    def widening(self, w: Floats) -> Floats:
        """Return each node's distance from the centre over that at rest, which is 1 in a box."""
        if (inner := self._layout.grid.geometry.inner_radius) is None or not self.moves:
            return np.ones(len(self.rows))
        return 1 + self.lifts(w) / (inner + self._heights)

    def velocities(self, rate: Floats) -> Floats:
        """Return the velocity of each of this rank's nodes, given the rate of a solution."""
        return np.asarray(self.speeds(rate)[:, None] * self._up)

    def drift(self, w: Floats, rate: Floats, is_sealed: bool) -> Floats:
        """Return the velocity with which rock moves through the mesh at rest, by node.

        If the top `is_sealed`, none crosses it, which the equations ensure only in the mean.
        """
        layout, up, velocity = self._layout, self._up, w[self._layout.velocity]
        slope = layout.on_nodes(self._gradient(self.lifts(w)))
        rising = (velocity * up).sum(axis=1)
        level = (velocity - rising[:, None] * up) / self.widening(w)[:, None]
        rising -= self.speeds(rate) + (level * slope).sum(axis=1)
        rising *= ~(self.top & is_sealed) / (1 + (slope * up).sum(axis=1))
        return np.asarray(level + rising[:, None] * up)
