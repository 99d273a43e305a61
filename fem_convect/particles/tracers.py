"""Tracers: parcels of rock that move with the flow, and have no effect on it."""

import math
from collections.abc import Callable
from typing import TypedDict

import basix
import numpy as np

from fem_convect.arrays import Floats, Indices, Mask
from fem_convect.assembly.point_values import Points, lowered
from fem_convect.case import settings_of
from fem_convect.case.positions import point_of, shown
from fem_convect.errors import CaseError
from fem_convect.model.model import Model
from fem_convect.model.sampler import OUTSIDE, at_rest, located
from fem_convect.particles.cells import Cells
from fem_convect.particles.swarm import Swarm, polynomials

# A tracer takes this many times the steps of a composition's particle, since its one path counts.
# It then crosses at most half a cell in each, and errs by under 1e-5 in each radian that it turns.
_FINER = 8
# The loads that the loops are compiled for. Those of one composition are likeliest to be cached.
_LOADS = 2
# A flow that leaves by less than this part of its speed runs along the boundary.
_GLANCING = 1e-3


class Places(TypedDict):
    """Where tracers are, as a checkpoint holds them. `cells` are those of the mesh named."""

    numbers: list[int]
    x: list[list[float]]
    cells: list[int]
    mesh: str


class Tracers:
    """A case's tracers on one mesh. They are at their `places`, or else where they start."""

    def __init__(self, model: Model, places: Places | None) -> None:
        self._model, mesh, is_first = model, Cells(model, _LOADS), model.comm.rank == 0
        self._mesh = repr((model.level.lattice, model.geometry.order(model.level)))
        x = np.reshape(places["x"], (-1, model.geometry.dimension)) if places else _starts(model)
        x = x if places else at_rest(model, x)
        numbers = np.array(places["numbers"] if places else range(len(x)), dtype=float)[:, None]
        mine = slice(None if is_first else 0)
        # On its own mesh each keeps its cell, which the place of one between two would not tell.
        if places and places["mesh"] == self._mesh:
            cells = np.array(places["cells"], dtype=np.int64)
            self._swarm = Swarm.in_cells(mesh, cells[mine], x[mine], numbers[mine])
        else:
            self._swarm = Swarm.scattered(mesh, x[mine], numbers[mine])
        self._exits = _Exits(model) if model.structure.driven_boundaries else None
        #: The number of them that are still in the domain.
        self.count = len(x)

    def move(self, solution: Callable[[float], Floats], start: float, end: float) -> None:
        """Move them in the flow of a function that gives the solution at any time."""
        mesh, flows = self._swarm.mesh, self._swarm.mesh.flows(3)
        needed = max(polynomials(mesh, solution(time), flows[2]) for time in (end, start))
        count = max(1, math.ceil(_FINER * needed * (end - start)))
        for first, last in zip(
            times := np.linspace(start, end, count + 1), times[1:], strict=False
        ):
            if self._exits:
                self._drop(self._exits.leaving(self._swarm, solution(first), last - first))
            flows[0] = flows[2]
            polynomials(mesh, solution((first + last) / 2), flows[1])
            polynomials(mesh, solution(last), flows[2])
            self._swarm = self._swarm.moved(lambda _: flows, float(first), float(last), 1)

    def _drop(self, is_gone: Mask) -> None:
        swarm, kept = self._swarm, np.flatnonzero(~is_gone)
        self._swarm = Swarm(swarm.mesh, swarm.x[kept], swarm.cells[kept], swarm.loads[kept])
        self.count = self._model.total(len(kept))

    def points(self) -> Points:
        """Return this rank's tracers as points at which a solution can be read."""
        return self._swarm.points()

    def gathered(self, columns: list[Floats], is_at_rest: bool = False) -> Floats:
        """Return on every rank a row for each tracer, in their order: its number, its position,
        and these values, which each rank gives for its own."""
        geometry, swarm = self._model.geometry, self._swarm
        x = swarm.x[:, : geometry.dimension] if is_at_rest else swarm.positions()
        mine = np.column_stack([swarm.loads, x, *columns])
        rows = np.concatenate(self._model.comm.allgather(mine))
        return np.asarray(rows[np.argsort(rows[:, 0])])

    def places(self) -> Places:
        """Return what a checkpoint holds of them."""
        homes = self._model.grid.cell_numbers[self._swarm.cells].astype(float)
        rows = self.gathered([homes], is_at_rest=True)
        numbers, cells = rows[:, [0, -1]].astype(int).T.tolist()
        return Places(numbers=numbers, x=rows[:, 1:-1].tolist(), cells=cells, mesh=self._mesh)


def _starts(model: Model) -> Floats:
    """Return the points that a case gives, or else so many of Halton's that lie in the domain."""
    settings = settings_of(model.case)
    if settings.tracers.points:
        x = np.array([point_of(settings, at) for at in settings.tracers.points])
        for number in np.flatnonzero(located(model, x).gaps > OUTSIDE)[:1]:
            where = f"it is at {shown(x[number])}, in units of its depth"
            raise CaseError(f"tracers.points.{number} is outside the domain: {where}.")
        return x
    from scipy.stats import qmc

    geometry, count = model.geometry, settings.tracers.count or 0
    sequence, x = qmc.Halton(geometry.dimension, rng=0), np.zeros((0, geometry.dimension))
    while len(x) < count:
        tried = _in_layer(model, sequence.random(max(count, 1000)))
        x = np.vstack([x, tried[located(model, tried).gaps < 1e-9]])
    return x[:count]


def _in_layer(model: Model, shares: Floats) -> Floats:
    """Spread points of the unit cube evenly over a box, a chunk or a whole round layer."""
    geometry, x = model.geometry, model.grid.mesh.geometry.x[:, : model.geometry.dimension]
    if geometry.inner_radius is None:
        low, high = np.transpose([model.extremes(axis) for axis in x.T])
        return np.asarray(low + (high - low) * shares)
    d, (low, high) = geometry.dimension, model.extremes(np.linalg.norm(x, axis=1))
    radius = (low**d + (high**d - low**d) * shares[:, :1]) ** (1 / d)
    domain = settings_of(model.case).domain
    ends = np.radians(domain.spans if domain.shape == "chunk" else [(0, 360), (-90, 90)])
    angle = np.interp(shares[:, 1], (0, 1), ends[0])
    sine = np.interp(shares[:, 2:], (0, 1), np.sin(ends[-1]))
    across = np.sqrt(1 - np.square(sine).sum(axis=1, keepdims=True))
    up = np.hstack([across * np.column_stack([np.cos(angle), np.sin(angle)]), sine])
    return np.asarray(radius * up)


class _Exits:
    """The facets through which rock may leave. The loops would turn a tracer back at them."""

    def __init__(self, model: Model) -> None:
        grid, d = model.grid, model.geometry.dimension
        cell = basix.CellType[model.geometry.cell]
        is_open = np.any([grid.on[name] for name in model.structure.driven_boundaries], axis=0)
        self._model, self._normals = model, np.asarray(basix.cell.facet_outward_normals(cell))
        corners = basix.geometry(cell)[[facet[0] for facet in basix.topology(cell)[d - 1]]]
        self._offsets = (corners * self._normals).sum(axis=1)
        self._is_open = np.zeros((len(grid.cell_numbers), len(corners)), dtype=bool)
        self._is_open[*grid.facets[is_open].T] = True
        self._velocity = {str(i): lowered(u) for i, u in enumerate(model.expressions()[1].velocity)}

    def leaving(self, swarm: Swarm, w: Floats, step: float) -> Mask:
        """Return which of this rank's tracers the flow of `w` takes out within a short step."""
        surface = self._model.surface
        self._model.load(surface.relative(w) if surface else w)
        points, is_gone = swarm.points(), np.zeros(len(swarm.x), dtype=bool)
        which, facets = np.nonzero(self._is_open[points.cells])
        cells, places, normals = points.cells[which], points.places[which], self._normals[facets]
        room = self._offsets[facets] - (places * normals).sum(axis=1)
        own = self._outward(cells, places, normals)[0]
        there, speed = self._outward(cells, places + room[:, None] * normals, normals)
        is_gone[which[(step * np.maximum(own, there) > room) & (there > _GLANCING * speed)]] = True
        return is_gone

    def _outward(self, cells: Indices, places: Floats, normals: Floats) -> tuple[Floats, Floats]:
        """Return the flow along the reference cell's normals, and the most that it could be."""
        points = Points(self._model.grid.mesh, cells, places)
        velocity = np.column_stack([*points.values(self._velocity).values()])
        across = np.einsum("pa,apx->px", normals, points.inverse_jacobian)
        sizes = np.linalg.norm(velocity, axis=1) * np.linalg.norm(across, axis=1)
        return (velocity * across).sum(axis=1), sizes
