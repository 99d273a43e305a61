"""Particles on the ranks of one mesh, and how a flow moves them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_convect.arrays import Floats, Indices
from fem_convect.assembly.point_values import Points
from fem_convect.forms.unknowns import VELOCITY, Part
from fem_convect.particles.cells import Cells

# The classical method of order 4: where in the step each stage is, and its share.
_STAGES = ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6))
# The most cells that a particle may cross in one of those, and the most that a cell may strain.
_CROSSINGS, _STRAIN = 4.0, 1.0
# Ranks that a particle may pass through, after which it stays where it is.
_MOST_RANKS = 16


@dataclass(frozen=True)
class Swarm:
    """This rank's particles: where each is, and the cell that holds it.

    Its `loads` are its mass, and then the mass of each composition in it.
    """

    mesh: Cells
    x: Floats
    cells: NDArray[np.int32]
    loads: Floats

    @staticmethod
    def scattered(mesh: Cells, x: Floats, loads: Floats) -> "Swarm":
        """Gather particles from any rank into the cells that hold them."""
        geometry = mesh.geometry
        homes = mesh.homes(geometry.locate(mesh.model.level, geometry.wrapped(x))[0])
        return _settled(mesh, *_sent(mesh, homes, mesh.padded(x), loads)[1:]).sorted()

    @staticmethod
    def in_cells(mesh: Cells, numbers: Indices, x: Floats, loads: Floats) -> "Swarm":
        """Gather particles, in their order, that are known to be in the cells of these numbers."""
        _, cells, x, loads = _sent(mesh, mesh.homes(numbers), mesh.padded(x), loads)
        return Swarm(mesh, x, cells, loads)

    @staticmethod
    def empty(mesh: Cells) -> "Swarm":
        """Return a swarm of no particles."""
        return Swarm(
            mesh, np.zeros((0, mesh.width)), np.zeros(0, np.int32), np.zeros((0, mesh.loads))
        )

    def taken(self, some: Indices) -> "Swarm":
        """Return some of the particles, in this order."""
        return Swarm(self.mesh, self.x.take(some, 0), self.cells[some], self.loads.take(some, 0))

    def masses(self) -> Floats:
        """Return the mass of each composition. It is summed in whole units of a tiny mass, so that
        the order of the particles and their ranks cannot change its last digit."""
        comm, loads = self.mesh.comm, self.loads[:, 1:]
        heaviest = np.max(comm.allgather(np.abs(loads).max(axis=0, initial=0)), axis=0)
        unit = 2.0 ** np.maximum(np.frexp(heaviest * comm.allreduce(len(loads)))[1] - 62, -1022)
        return np.asarray(unit * comm.allreduce(np.rint(loads / unit).astype(np.int64).sum(axis=0)))

    def points(self) -> Points:
        """Return the particles as points at which a solution can be read."""
        mesh, places = self.mesh, np.empty_like(self.x)
        mesh.call("places", len(places), self.x, self.cells, places)
        inside = places[:, : mesh.geometry.dimension].clip(0, 1)
        return Points(mesh.layout.grid.mesh, self.cells.astype(np.int64), inside)

    def positions(self) -> Floats:
        """Return where the particles are, in a mesh that may have moved."""
        if self.mesh.layout.displacements is None:
            return self.x[:, : self.mesh.geometry.dimension]
        return self.points().x

    def sorted(self) -> "Swarm":
        """Order the particles by cell, which keeps the loops within the processor's cache."""
        return self.taken(np.argsort(self.cells, kind="stable"))

    def moved(
        self, flows: Callable[[Floats], Floats], start: float, end: float, count: int
    ) -> "Swarm":
        """Advect the particles in so many steps. `flows` gives the `polynomials` at some times."""
        swarm, step = self, (end - start) / count
        for index in range(count):
            swarm = swarm._stepped(flows(start + (index + np.arange(3) / 2) * step), step)
        return swarm

    def _stepped(self, flows: Floats, step: float) -> "Swarm":
        mesh, x, cells = self.mesh, np.empty_like(self.x), np.empty_like(self.cells)
        size = flows[0].size // mesh.width
        leaving = mesh.call("advance", len(x), self.x, self.cells, flows, size, step, x, cells)
        if mesh.comm.size == 1 or not mesh.comm.allreduce(leaving):
            return Swarm(mesh, x, cells, self.loads)
        away, staying = np.flatnonzero(cells < 0), np.flatnonzero(cells >= 0)
        start, home = self.x[away], self.cells[away]
        end, guesses, u = start.copy(), home.copy(), np.zeros_like(start)
        for lead, share in _STAGES:
            flow = flows[round(2 * lead)]
            _sample(mesh, start, home, guesses, flow, u, end, lead * step, share * step)
        others = _settled(mesh, guesses, end, self.loads[away], home)
        return Swarm(mesh, x, cells, self.loads).joined(staying, others)

    def joined(self, kept: Indices, others: "Swarm") -> "Swarm":
        """Return the `kept` ones of these particles, followed by the others."""
        pairs: Any = (self.x, others.x), (self.cells, others.cells), (self.loads, others.loads)
        return Swarm(self.mesh, *(np.concatenate([a.take(kept, 0), b]) for a, b in pairs))


def polynomials(mesh: Cells, w: Floats, out: Floats) -> float:
    """Write a solution's flow as polynomials, and return the steps that it needs per unit time."""
    return shift_polynomials(mesh, mesh.model.flow_through_mesh(w), out)


def shift_polynomials(mesh: Cells, w: Floats, out: Floats) -> float:
    """Write as polynomials a velocity of places in the mesh at rest, and return its steps."""
    layout, most = mesh.layout, np.zeros(2)
    unknowns = layout.dofs(Part.of(VELOCITY))
    mesh.call("polynomials", mesh.count, unknowns, layout.local(w), mesh.powers, out, most)
    return float(max(mesh.comm.allgather(max(most / (_CROSSINGS, _STRAIN)))))


def _sent(mesh: Cells, homes: Indices, *arrays: Floats) -> list[Any]:
    """Send rows to their homes. It returns how many came from each rank, their cells, and them."""
    routes = [np.flatnonzero(homes[:, 0] == rank) for rank in range(mesh.comm.size)]
    columns: tuple[NDArray[Any], ...] = (homes[:, 1].astype(np.int32), *arrays)
    arrived = mesh.comm.alltoall([[each[route] for each in columns] for route in routes])
    counts = [len(parcel[0]) for parcel in arrived]
    return [counts, *(np.concatenate(parts) for parts in zip(*arrived, strict=True))]


def _sample(
    mesh: Cells,
    x: Floats,
    home: NDArray[np.int32],
    cells: NDArray[np.int32],
    flow: Floats,
    u: Floats,
    end: Floats,
    lead: float,
    share: float,
    ranks: int = 1,
) -> None:
    """Call `sample` of tracks.c, and ask a neighbour for the flow at points beyond this rank."""
    given = x, home, cells, flow, u, end, float(lead), float(share), ranks < _MOST_RANKS
    leaving = mesh.call("sample", len(x), *given)
    if mesh.comm.size == 1 or not mesh.comm.allreduce(leaving):
        return
    away = np.flatnonzero(cells < 0)
    homes = mesh.remote(cells[away])
    counts, guesses, points = _sent(mesh, homes, x[away] + lead * u[away])
    found, unused = np.zeros((2, *points.shape))
    _sample(mesh, points, guesses, guesses.copy(), flow, found, unused, 0.0, 0.0, ranks + 1)
    away = away[np.argsort(homes[:, 0], kind="stable")]
    u[away] = np.concatenate(mesh.comm.alltoall(np.split(found, np.cumsum(counts)[:-1])))
    end[away] += share * u[away]


def _settled(
    mesh: Cells,
    cells: NDArray[np.int32],
    x: Floats,
    loads: Floats,
    home: NDArray[np.int32] | None = None,
    ranks: int = 1,
) -> Swarm:
    """Find each particle's rank and cell from a guess. This overwrites `cells` and `x`."""
    home = cells if home is None else home
    leaving = mesh.call("settle", len(x), x, home, cells, ranks < _MOST_RANKS)
    if mesh.comm.size == 1 or not mesh.comm.allreduce(leaving):
        return Swarm(mesh, x, cells, loads)
    away, staying = np.flatnonzero(cells < 0), np.flatnonzero(cells >= 0)
    parcel = _sent(mesh, mesh.remote(cells[away]), x[away], loads[away])
    new = _settled(mesh, parcel[1], parcel[2], parcel[3], ranks=ranks + 1)
    return Swarm(mesh, x, cells, loads).joined(staying, new)
