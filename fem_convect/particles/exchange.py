"""Particles that leave through a boundary, and those that enter with the rock outside.

A particle stands for a slice of rock, one spacing thick. It loses its mass as that slice leaves,
and grows as one enters, so that the amounts change smoothly from step to step. None of this needs
a memory, beyond the particles themselves.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import basix
import numpy as np

from fem_convect.arrays import Floats, Indices, Mask
from fem_convect.case import settings_of
from fem_convect.case.boundary_conditions import inflows
from fem_convect.case.values import INSIDE
from fem_convect.errors import CaseError
from fem_convect.material.properties import place_of, values_of
from fem_convect.model.boundary_checks import missing_inflow
from fem_convect.particles.cells import Cells
from fem_convect.particles.initial_particles import per_spacing
from fem_convect.particles.swarm import Swarm

#: Gives the flow's `polynomials` at some times.
type Flows = Callable[[Floats], Floats]

# The part of a cell that rock may cross between two looks at what leaves. Beside a simplex on the
# boundary lie others that touch it only at a corner, and whose particles are not looked at.
_REACH = {False: 0.5, True: 0.1}
# What is left of a particle that has gone, until the step is over, and what then counts as gone.
_GHOST, _GONE = 1e-14, 1e-12
# A particle nearer to the boundary than this part of the spacing has not yet wholly entered.
_ENTERING = 0.499
# By dimension, the samples of an inflow along a particle's edge, so that a jump keeps its mass.
_SAMPLES = {2: 64, 3: 4}


def _lattice(count: int, dimension: int, is_simplex: bool) -> Floats:
    """Return the middles of the equal pieces of a facet, in its own coordinates."""
    corners = np.array([*itertools.product(range(count), repeat=dimension - 1)], dtype=float)
    if not (is_simplex and dimension == 3):
        return np.asarray((corners + 0.5) / count)
    middles = np.vstack([corners + 1 / 3, corners + 2 / 3]) / count
    return np.asarray(middles[middles.sum(axis=1) < 1])


class _Side(NamedTuple):
    """The passable facets that have one number in their `cells`, and their place in the grid's.

    In the reference cell it has a `normal`, an `offset` along that, and the `area` of each of its
    `gates`, at which particles enter. Each gate is the mean of its `samples`.
    """

    cells: Indices
    facets: Indices
    normal: Floats
    offset: float
    area: float
    gates: Floats
    samples: Floats
    means: Floats

    def nearest_gate(self, places: Floats) -> Indices:
        return np.asarray(np.square(places[:, None] - self.gates).sum(axis=2).argmin(axis=1))


class Exchange:
    """Takes out and brings in the particles of a model, which carry these compositions."""

    def __init__(self, mesh: Cells, names: Sequence[str]) -> None:
        self._model, self._names = (model := mesh.model), names
        count = per_spacing(model) * model.level.degree
        #: The distance between two particles, in the reference cell.
        self._spacing = 1 / count
        self._sides = [*self._sides_of(count)]

    def _sides_of(self, count: int) -> Iterator[_Side]:
        model, geometry = self._model, self._model.geometry
        cell, d = basix.CellType[geometry.cell], geometry.dimension
        normals, areas = basix.cell.facet_outward_normals(cell), basix.cell.facet_reference_volumes
        for number, corners in enumerate(basix.topology(cell)[d - 1]):
            chosen = model.boundary_conditions.passable & (model.grid.facets[:, 1] == number)
            origin, *ends = basix.geometry(cell)[corners[:d]]
            edges = np.array(ends) - origin
            gates, samples = (
                origin + _lattice(each, d, geometry.is_simplex) @ edges
                for each in (count, count * _SAMPLES[d])
            )
            area = math.sqrt(np.linalg.det(edges @ edges.T)) * areas(cell)[number] / len(gates)
            normal, cells = np.asarray(normals[number]), model.grid.facets[chosen, 0]
            given = cells, np.flatnonzero(chosen), normal, float(origin @ normal), area, gates
            side = _Side(*given, samples, np.zeros(0))
            means = side.nearest_gate(samples)[:, None] == np.arange(len(gates))
            if len(cells):
                yield side._replace(means=means / means.sum(axis=0))

    def _outward(
        self, mesh: Cells, side: _Side, cells: Indices, places: Floats, flow: Floats
    ) -> Floats:
        """Return the speed toward a side at some places in cells, in the reference cell."""
        d = mesh.geometry.dimension
        powers = np.array([*np.ndindex(*[self._model.level.degree + 1] * d)])
        terms, flow = (
            (places[:, None] ** powers).prod(axis=2),
            flow.reshape(mesh.count, len(powers), -1),
        )
        velocity = np.einsum("pk,pkx->px", terms, flow[cells, :, :d])
        inverse = np.linalg.inv(mesh.jacobians_in(cells, places))
        return np.asarray(np.einsum("px,pxa,a->p", velocity, inverse, side.normal))

    def _at_gates(self, mesh: Cells, flow: Floats) -> Iterator[tuple[_Side, Floats]]:
        """Yield each side with its outward speeds, by facet and by gate."""
        for side in self._sides:
            cells, places = (
                side.cells.repeat(len(side.gates)),
                np.tile(side.gates, (len(side.cells), 1)),
            )
            yield side, self._outward(mesh, side, cells, places, flow).reshape(len(side.cells), -1)

    def _outflows(self, mesh: Cells, flow: Floats) -> Iterator[tuple[_Side, Floats]]:
        """Yield each side with the mass that leaves in a unit of time, by facet and by gate."""
        for side, speeds in self._at_gates(mesh, flow):
            yield side, speeds * side.area * mesh.densities(side.gates, side.cells)

    def _fastest(self, mesh: Cells, flow: Floats, sign: int) -> float:
        speeds = [0.0, *((sign * each).max() for _, each in self._at_gates(mesh, flow))]
        return self._model.greatest(max(speeds))[0]

    def _beside(self, swarm: Swarm, side: _Side) -> tuple[Indices, Floats, Floats]:
        """Return the particles in a side's cells, their places there, and their distances."""
        (is_beside := np.zeros(swarm.mesh.count, dtype=bool))[side.cells] = True
        which = np.flatnonzero(is_beside[swarm.cells])
        places = swarm.taken(which).points().places
        return which, places, (side.offset - places @ side.normal).clip(0)

    def moved(self, swarm: Swarm, flows: Flows, start: float, end: float, count: int) -> Swarm:
        """Advect particles in at least so many steps. Those that leave keep their rows."""
        travel = (end - start) * self._fastest(swarm.mesh, flows(np.array([end]))[0], 1)
        count = max(count, math.ceil(travel / _REACH[swarm.mesh.geometry.is_simplex]))
        for first, last in itertools.pairwise(np.linspace(start, end, count + 1).tolist()):
            swarm = self._shaved(swarm, flows(np.array([(first + last) / 2]))[0], last - first)
            swarm = swarm.moved(flows, first, last, 1)
        return swarm

    def _shaved(self, swarm: Swarm, flow: Floats, step: float) -> Swarm:
        """Take off the particles what a step carries out, and put each amid what is left of it.

        Uneven particles make that a little more or less than the flow's own outflow. The difference
        goes to those that are next to leave.
        """
        before, nearness = swarm.loads[:, 0], np.zeros(len(swarm.x))
        mesh, swarm = swarm.mesh, replace(swarm, x=swarm.x.copy(), loads=swarm.loads.copy())
        for side in self._sides:
            which, places, gaps = self._beside(swarm, side)
            cells, on_side = (
                swarm.cells[which].astype(np.int64),
                places + gaps[:, None] * side.normal,
            )
            own, there = (self._outward(mesh, side, cells, at, flow) for at in (places, on_side))
            half = gaps.clip(1e-12, self._spacing / 2)
            travel = step * (own + there) / 2 * (there > 0)
            nearness[which] += there.clip(0) * (1 - gaps)
            cut = np.flatnonzero((travel > 0) & (travel > gaps - half))
            left = (gaps + half - travel)[cut].clip(0)
            swarm.loads[which[cut], : mesh.loads] *= (left / (2 * half[cut])).clip(_GHOST, 1)[
                :, None
            ]
            inward = (left / 2 + travel[cut]).clip(max=2 * _REACH[False]) * (left > 0)
            places = (on_side[cut] - inward[:, None] * side.normal).clip(0, 1)
            swarm.x[which[cut]] = mesh.padded(mesh.points_in(cells[cut], places))
        masses = swarm.loads[:, 0]
        outflow = step * sum(each.clip(0).sum() for _, each in self._outflows(mesh, flow))
        sums = np.array([(before - masses).sum() - outflow, masses @ nearness])
        excess, weight = self._model.total(sums)
        swarm.loads[:, : mesh.loads] *= (1 + excess * nearness / (weight or 1)).clip(0.5, 2)[
            :, None
        ]
        # A ghost is cut again in each step, and must keep its amounts.
        swarm.loads[:, : mesh.loads] *= (_GHOST**2 / swarm.loads[:, :1]).clip(1)
        return swarm

    def entering(
        self, mesh: Cells, flows: Flows, start: float, end: float
    ) -> list[tuple[float, Swarm]]:
        """Return the slices of rock that enter in a step, each with its time, at the step's end."""
        self._require_inflows(mesh, flows(np.array([start]))[0])
        fastest = max(self._fastest(mesh, flow, -1) for flow in flows(np.array([start, end])))
        count = math.ceil((end - start) * fastest / self._spacing)
        step, slices = (end - start) / max(1, count), []
        for time in (start + step * (np.arange(count) + 0.5)).tolist():
            new = self._slice(mesh, flows(np.array([time]))[0], time, step)
            steps = math.ceil((end - time) * fastest)
            slices.append((time, new.moved(flows, time, end, max(1, steps))))
        return slices

    def _slice(self, mesh: Cells, flow: Floats, time: float, step: float) -> Swarm:
        """Return the particles that enter in a short step, as they are on the boundary."""
        settings, geometry = settings_of(self._model.case), mesh.geometry
        named, given = settings.composition.named, inflows(settings)
        new, is_finite = Swarm.empty(mesh), np.ones(len(self._names), dtype=int)
        for side, outflows in self._outflows(mesh, flow):
            masses = -step * outflows
            x = mesh.lifted.points(side.samples, side.cells)
            place = place_of(np.moveaxis(x, -1, 0), geometry.height(x)) | {"time": time}
            amounts = [
                values_of(given.get(n, named[n].initial), place) @ side.means for n in self._names
            ]
            loads = (masses[..., None] * np.stack([np.ones_like(masses), *amounts], axis=-1))[
                masses > 0
            ]
            is_finite &= np.isfinite(loads[:, 1:]).all(axis=0)
            x = mesh.padded(mesh.points(side.gates, side.cells)[masses > 0])
            cells = side.cells[np.nonzero(masses > 0)[0]].astype(np.int32)
            new = new.joined(np.arange(len(new.x)), Swarm(mesh, x, cells, loads))
        for index in np.flatnonzero(self._model.total(1 - is_finite)).tolist():
            name = self._names[index]
            raise CaseError(f"composition.{name}.inflow is not finite where rock enters.")
        return new

    def _require_inflows(self, mesh: Cells, flow: Floats) -> None:
        """Refuse to go on if rock enters that has no value of some composition.

        A flow that would not pass one node in the whole run is that of a layer at rest. What little
        it brings has the initial value.
        """
        model, grid = self._model, self._model.grid
        if not (lacking := [n for n in self._names if n not in inflows(settings_of(model.case))]):
            return
        slowest, enters = (
            1 / model.level.degree / model.case["study.end_time"],
            np.zeros_like(grid.top),
        )
        for side, speeds in self._at_gates(mesh, flow):
            enters[side.facets] = (speeds < -slowest).any(axis=1)
        if inlets := grid.having(enters):
            raise missing_inflow(model, lacking[0], inlets, "enters")

    def joined(self, swarm: Swarm, slices: Sequence[Swarm]) -> Swarm:
        """Return the particles that have not gone, with those that have entered.

        A thin slice joins the particle that is still entering by its gate, if there is one.
        """
        mesh, heaviest = swarm.mesh, self._model.greatest(swarm.loads[:, 0].max(initial=0))[0]
        kept, new = np.flatnonzero(swarm.loads[:, 0] > _GONE * heaviest), Swarm.empty(mesh)
        for each in slices:
            new = new.joined(np.arange(len(new.x)), each)
        new = self._like_neighbours(new, swarm, kept)
        swarm, is_new = swarm.joined(kept, new), np.arange(len(kept) + len(new.x)) >= len(kept)
        for side in self._sides:
            guests, hosts = self._guests(swarm, side, is_new)
            moves = swarm.loads[guests, :1] * (swarm.x[guests] - swarm.x[hosts])
            np.add.at(swarm.loads, hosts, swarm.loads[guests])
            np.add.at(swarm.x, hosts, moves / swarm.loads[hosts, :1])
            others = np.delete(np.arange(len(swarm.x)), guests)
            swarm, is_new = swarm.taken(others), is_new[others]
        return swarm

    def _like_neighbours(self, new: Swarm, swarm: Swarm, kept: Indices) -> Swarm:
        """Give new particles the nearest one's amount of each composition that asks for that."""
        named = settings_of(self._model.case).composition.named
        columns = [1 + i for i, name in enumerate(self._names) if named[name].inflow == INSIDE]
        if not (columns and len(new.x) and len(kept)):
            return new
        from scipy.spatial import KDTree

        tree = KDTree(swarm.x[kept], balanced_tree=False, compact_nodes=False)
        nearest, loads = swarm.loads[kept[tree.query(new.x)[1]]], new.loads.copy()
        loads[:, columns] = loads[:, :1] * nearest[:, columns] / nearest[:, :1]
        return replace(new, loads=loads)

    def _guests(self, swarm: Swarm, side: _Side, is_new: Mask) -> tuple[Indices, Indices]:
        """Return the new particles that are still on a side, and the one that each joins."""
        which, places, gaps = self._beside(swarm, side)
        near = np.flatnonzero(gaps < _ENTERING * self._spacing)
        near = near[np.lexsort((gaps[near], is_new[which[near]]))]  # the old ones first
        which, gates = which[near], side.nearest_gate(places[near])
        gates += len(side.gates) * swarm.cells[which].astype(np.int64)
        _, first, group = np.unique(gates, return_index=True, return_inverse=True)
        is_guest = is_new[which] & (which != which[first[group]])
        return which[is_guest], which[first[group]][is_guest]
