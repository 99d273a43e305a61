"""Carries a stress with the flow and turns it with the rock: ∂τ/∂t + u·∇τ = Wτ − τW.

The method is nodal discontinuous Galerkin with upwind fluxes, on the reference cell (Hesthaven and
Warburton 2008), in explicit substeps. A jump of stress under a plate so stays sharp, and the stress
of rock at rest is left exactly as it is, however many steps are made.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import basix
import numpy as np

from fem_convect.arrays import Floats, Indices
from fem_convect.errors import SolveError
from fem_convect.forms.elasticity import components
from fem_convect.model.facet_neighbours import FacetNeighbours
from fem_convect.model.model import Model

# A substep crosses this part of a box over (degree + 1)². At 2.1 it would be unstable.
_COURANT = 1.8
# The most radians by which a substep turns the rock. The second invariant then errs by 1e-8.
_TURN = 0.05
# A step that needs more substeps is tried again, shorter.
_MOST_SUBSTEPS = 400


class Motion(NamedTuple):
    """A flow by component, node and cell: its speed along each axis of the reference cell, and its
    spin in each pair of axes."""

    speeds: Floats
    spins: Floats


def _turns(dimension: int) -> Floats:
    """Return for each pair of axes the matrix that gives Wτ − τW, where W spins at a unit rate."""
    rows, columns = np.array(components(dimension)).T
    units = np.zeros((len(rows), dimension, dimension))
    units[range(len(rows)), rows, columns] = units[range(len(rows)), columns, rows] = 1
    found = []
    for i, j in itertools.combinations(range(dimension), 2):
        (spin := np.zeros((dimension, dimension)))[i, j], spin[j, i] = 1, -1
        found.append((spin @ units - units @ spin)[:, rows, columns].T)
    return np.array(found)


class StressTransport:
    """Moves stresses, which are arrays by solution, by component, by node and by cell.

    `entering` takes a time, and returns the stress of rock that enters at the `inlet_points`.
    Without it, rock enters with the stress that it has half a cell further in.
    """

    def __init__(self, model: Model) -> None:
        self._model, element, d = model, model.layout.element, model.geometry.dimension
        self._neighbours, self._turns = FacetNeighbours(model.layout), _turns(d)
        cell, nodes = basix.CellType[model.geometry.cell], self._neighbours.nodes
        self._slopes = element.tabulate(1, element.points)[1:, :, :, 0]
        shape = model.geometry.lagrange(model.geometry.order(model.level), equispaced=True)
        self._shape = shape.tabulate(1, element.points)[..., 0]
        points, weights = basix.make_quadrature(cell, degree := 2 * element.degree)
        basis = element.tabulate(0, points)[0, :, :, 0]
        points, areas = basix.make_quadrature(basix.cell.subentity_types(cell)[d - 1][0], degree)
        corners, masses, inward = basix.geometry(cell), [], []
        for facet, own in zip(basix.topology(cell)[d - 1], nodes, strict=True):
            edges = corners[facet[1:d]] - corners[facet[0]]
            trace = element.tabulate(0, corners[facet[0]] + points @ edges)[0, :, :, 0]
            masses.append(np.linalg.det(edges @ edges.T) ** 0.5 * trace.T * areas @ trace[:, own])
            inside = element.points[own] + corners.mean(axis=0) - corners[facet].mean(axis=0)
            inward.append(element.tabulate(0, inside)[0, :, :, 0])
        #: Turns a flux at the nodes of the facets into a rate of change at the nodes of the cell.
        self._lift = np.linalg.solve(basis.T * weights @ basis, np.hstack(masses))
        self._normals = basix.cell.facet_outward_normals(cell).repeat(nodes.shape[1], axis=0)
        is_inlet = np.zeros(len(model.grid.facets), dtype=bool)
        for name in model.structure.driven_boundaries:
            is_inlet |= model.grid.on[name]
        cells, facets = model.grid.facets[is_inlet].T
        places = facets[:, None] * nodes.shape[1] + np.arange(nodes.shape[1])
        #: The place in a trace, and the cell, of each node through which rock may enter.
        self._inlets: tuple[Indices, Indices] = places.ravel(), cells.repeat(nodes.shape[1])
        self._inward = np.vstack(inward)[self._inlets[0]]
        #: The inverse Jacobian of each cell's shape, by node and cell.
        self._inverse: Floats | None = None
        self.entering: Callable[[float], Floats] | None = None

    def _positions(self) -> Floats:
        """Return the position of each node and then its slopes, by node, cell and coordinate."""
        geometry = self._model.grid.mesh.geometry
        x = geometry.x[geometry.dofmaps[0].T, : self._model.geometry.dimension]
        return np.asarray(np.tensordot(self._shape, x, 1))

    def inlet_points(self) -> Floats:
        """Return the points at which rock may enter."""
        places, cells = self._inlets
        return np.asarray(self._positions()[0, self._neighbours.nodes.ravel()[places], cells])

    def motion(self, w: Floats) -> Motion:
        """Return how the flow of a solution moves the rock through the mesh, and turns it."""
        layout, surface = self._model.layout, self._model.surface
        self._model.follow(w)
        velocity = layout.local(w)[np.array(layout.cell_dofs[: layout.dimension])].swapaxes(1, 2)
        if self._inverse is None or self._model.structure.moves_mesh:
            self._inverse = np.linalg.inv(np.moveaxis(self._positions()[1:], 0, -1))
        inverse = self._inverse
        gradient = np.einsum("ainc,ncaj->ijnc", self._slopes[:, None] @ velocity, inverse)
        rows, columns = np.triu_indices(layout.dimension, 1)
        spins = (gradient[rows, columns] - gradient[columns, rows]) / 2
        if surface and self._model.structure.moves_mesh:
            velocity = velocity - surface.mesh.displacements(surface.rate(w)).T
        return Motion(np.einsum("ncaj,jnc->anc", inverse, velocity), spins)

    def _rate(self, stress: Floats, motion: Motion, time: float) -> Floats:
        nodes, (speeds, spins) = self._neighbours.nodes.ravel(), motion
        rate = np.zeros_like(stress)
        for slopes, speed in zip(self._slopes, speeds, strict=True):
            rate -= speed * (slopes @ stress)
        flat = stress.reshape(*stress.shape[:2], -1)
        for turn, spin in zip(self._turns, spins, strict=True):
            rate += spin * (turn @ flat).reshape(stress.shape)
        trace = stress.take(nodes, axis=2)
        merged = trace.reshape(math.prod(trace.shape[:2]), *trace.shape[2:])
        upwind, (places, cells) = self._neighbours.beyond(merged).reshape(trace.shape), self._inlets
        if self.entering:
            upwind[..., places, cells] = self.entering(time)
        else:
            upwind[..., places, cells] = np.einsum("pn,scnp->scp", self._inward, stress[..., cells])
        inflow = np.maximum(0, -np.einsum("pa,apc->pc", self._normals, speeds[:, nodes]))
        return np.asarray(rate + self._lift @ (inflow * (upwind - trace)))

    def _substeps(self, motion: Motion, length: float) -> int:
        model = self._model
        crossing = np.abs(motion.speeds).sum(axis=0).max(initial=0) * (model.level.degree + 1) ** 2
        crossing *= model.geometry.dimension if model.geometry.is_simplex else 1
        turning = np.abs(motion.spins).sum(axis=0).max(initial=0)
        needed = length * max(model.greatest(crossing / _COURANT, turning / _TURN))
        if not needed < _MOST_SUBSTEPS:
            raise SolveError("the flow is too fast for its stress to be carried")
        return max(1, math.ceil(needed))

    def moved(
        self, stress: Floats, motion_at: Callable[[float], Motion], start: float, end: float
    ) -> Floats:
        """Return where and how the stresses are at the end, by Runge and Kutta's fourth order."""
        after = motion_at(start)
        count = max(self._substeps(each, end - start) for each in (after, motion_at(end)))
        step = (end - start) / count
        for time in start + step * np.arange(count):
            before, midway, after = after, motion_at(time + step / 2), motion_at(time + step)
            first = self._rate(stress, before, time)
            second = self._rate(stress + step / 2 * first, midway, time + step / 2)
            third = self._rate(stress + step / 2 * second, midway, time + step / 2)
            last = self._rate(stress + step * third, after, time + step)
            stress = stress + step / 6 * (first + 2 * (second + third) + last)
        return stress
