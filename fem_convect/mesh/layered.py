"""Meshes made of patches, each a tensor grid in the lateral directions and in height."""

import functools
import itertools
import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from fem_convect.arrays import Floats, Indices
from fem_convect.case.schema import Mesh
from fem_convect.material.properties import ramps_between
from fem_convect.material.ramps import Ramp, level_ramps, merged, ramps_in
from fem_convect.mesh.cuts import Cuts, cut, cuts_of
from fem_convect.mesh.geometry import Discretisation, Geometry, Seam, block
from fem_convect.mesh.jumps import Formula, Layering, level_interfaces
from fem_convect.mesh.strata import across_ramps, stratified

# The part of its height to which an interface may squeeze a cell.
_SQUEEZE = 0.3
# Within about this distance of an interface, cells are up to twice as dense.
_CROWDED = 0.08
# With n cells across, a seam takes (this / n)² of a cell, within these bounds. Its error then falls
# as the cube of the cells' size.
_SEAM, _THINNEST, _THICKEST = 6, 1e-3, 0.3
_BESIDE = 1e-6
# The cells that a ramp gets, for each of the others, so that they are refined together.
_RAMP_SHARE = 0.3
# A ramp that is thinner than the first is fitted like a jump. Where no cell may be thin, so is one
# that is thinner than the second.
_LIKE_A_JUMP = 2e-5, 0.03
# With strata, so is one that is thinner than this. A seam there gets a thin layer only if viscosity
# changes by more than the second across that thickness.
_THINNEST_STRATUM, _SLIGHT = 0.004, 0.1
# Where the columns stand in which a formula's ramps are sought. No round number is among them.
_COLUMNS = (0.1234, 0.4142, 0.7321)


def _grid(axes: list[Floats]) -> Floats:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def _fitted(edges: Floats, heights: tuple[float, ...]) -> Floats:
    """Crowd the edges round each height. Then move the nearest there, and others in proportion."""
    if not heights:
        return edges
    fine = np.linspace(0, 1, 2001)
    nearness = np.exp(-np.square((fine[1:, None] - heights) / _CROWDED)).max(axis=1)
    count = np.append(
        0, np.cumsum(np.diff(np.interp(fine, edges, range(len(edges)))) * (1 + nearness))
    )
    edges = np.interp(np.linspace(0, count[-1], len(edges)), count, fine)
    old, new = [0.0], [0.0]
    for height in heights:
        nearest = edges[1 + np.abs(edges[1:-1] - height).argmin()]
        has_room = height - new[-1] > _SQUEEZE * (nearest - old[-1]) > 0
        if has_room and 1 - height > _SQUEEZE * (1 - nearest):
            old, new = [*old, nearest], [*new, height]
    return np.asarray(np.interp(edges, [*old, 1], [*new, 1]))


def _seamed(edges: Floats, seams: tuple[Seam, ...]) -> Floats:
    """Return as many edges, with one at each seam, and one just beside it."""
    cells, count = len(edges) - 1, len(seams)
    if not count or cells < 3 * count + 1:
        return edges
    heights, sides = (np.array(each) for each in zip(*seams, strict=True))
    rest, order = cells - count, np.arange(1, count + 1)
    places = np.interp(heights, edges, even := np.linspace(0, rest, cells + 1))
    at = order + np.maximum.accumulate((places.round() - order).clip(0, rest - count - 1))
    edges = np.interp(np.interp(range(rest + 1), [0, *at, rest], [0, *places, rest]), even, edges)
    beside = at + _seam_share(cells) * sides
    return np.sort(np.append(edges, np.interp(beside, range(rest + 1), edges)))


def _seam_share(cells: int) -> float:
    return min(max((_SEAM / cells) ** 2, _THINNEST), _THICKEST)


def _ramped(edges: Floats, ramps: tuple[Ramp, ...], seams: tuple[Seam, ...]) -> Floats:
    """Return as many edges, with some at the ends of each ramp and within it, and with the
    seams.
    """
    cells = len(edges) - 1
    breaks = [0, 1, *(ramp[end] for ramp in ramps for end in (0, -1))]
    breaks += [h + side * thin for h, side in seams for thin in (0, _seam_share(cells) / cells)]
    fixed = np.unique(np.clip(breaks, 0, 1))
    fixed = np.concatenate([[0], fixed[:-1][np.diff(fixed) > _BESIDE][1:], [1]])
    if not ramps or len(fixed) > cells:
        return _seamed(edges, seams)
    heights = np.union1d(edges, np.concatenate(ramps))
    need = np.interp(heights, edges, np.linspace(0, 1, cells + 1))
    for ramp in ramps:
        need += np.interp(heights, ramp, np.linspace(0, _RAMP_SHARE / len(ramps) ** 0.5, len(ramp)))
    places, counts = np.interp(fixed, heights, need), np.ones(len(fixed) - 1)
    for _ in range(cells - len(counts)):
        counts[np.argmax(np.diff(places) / (counts + 0.5))] += 1
    places = np.interp(range(cells + 1), np.append(0, counts.cumsum()), places)
    return np.asarray(np.interp(places, need, heights))


class Layered(Geometry):
    """A geometry whose subclass maps each patch's logical cube [0, 1]ᵈ, height last, into space.

    Cells are numbered by patch, then along the axes, then by simplex within a box.
    """

    patches = 1
    #: The lateral axes whose two ends are one.
    periodic: tuple[int, ...] = ()
    #: Whether its meshes follow a free surface, and so need curved cells.
    is_deformable = False
    _layering = Layering()
    _seams: tuple[Seam, ...] = ()
    _ramps: tuple[Ramp, ...] = ()
    _cuts: Cuts = ()

    def __init__(self, mesh: Mesh, widths: list[float], gradings: list[float]) -> None:
        self.dimension = len(widths) + 1
        self.cell, self.is_lattice = mesh.cell, self.dimension == 2
        # A narrow domain still holds a whole half wave, which needs its cells.
        self._widths = [max(width, 0.5) / mesh.cell_aspect for width in widths]
        self._gradings = [*gradings, mesh.grading]
        # Kuhn's split: one simplex for each ordering of the coordinates.
        orderings = list(itertools.permutations(range(self.dimension)))
        self._orderings = np.array(orderings if self.is_simplex else orderings[:1])

    @abstractmethod
    def position(self, patch: Indices, logical: Floats) -> Floats:
        """Return the points with these logical coordinates."""

    @abstractmethod
    def logical(self, x: Floats) -> tuple[Indices, Floats]:
        """Return the patch and the logical coordinates of each point, which is the inverse of
        `position`.
        """

    def level(self, resolution: int, degree: int) -> Discretisation:
        least = (3 if axis in self.periodic else 2 for axis in range(self.dimension))
        lateral = map(max, least, (round(width * resolution) for width in self._widths))
        level = Discretisation((*lateral, resolution), degree, is_rough=self._layering.is_rough)
        level = replace(level, cuts=self._cuts)
        if self._layering.has_strata:
            return replace(level, seams=self._seams + across_ramps(self._ramps, resolution))
        return replace(level, interfaces=self._interfaces, seams=self._seams, ramps=self._ramps)

    def fit(self, layering: Layering, viscosity: Callable[[list[float]], float]) -> None:
        """Fit its meshes to the rock. A seam's thin cells lie in the stiffer, which the jump of
        pressure strains least, or else toward the middle."""
        layering = self._with_ramps(layering)
        self._layering, self._seams, self.has_thin_cells = layering, (), layering.has_thin_cells
        for height in self._heights(layering.seams):
            logical = np.full((2, self.dimension), 0.5)
            reach = _THINNEST_STRATUM / 2 if layering.has_strata else _BESIDE
            logical[:, -1] = height - reach, height + reach
            below, above = map(viscosity, self.position(np.zeros(2, int), logical).tolist())
            is_even = math.isclose(below, above, rel_tol=_SLIGHT if layering.has_strata else 0.01)
            side = 1 if (height < 0.5 if is_even else above > below) else -1
            self._seams += (Seam(height, 0 if is_even and layering.has_strata else side),)

    def divide(self, divisions: Sequence[tuple[str, float | str]]) -> None:
        """Fit its meshes to the ends of parts and regions, at which the flow is singular."""

        def in_every_patch(logical: Floats) -> Floats:
            patch = np.arange(self.patches).repeat(len(logical))
            return self.position(patch, np.tile(logical, (self.patches, 1)))

        if divisions:
            formulas = [(name, Formula(where, self)) for name, where in divisions]
            self._layering = self._layering._replace(is_rough=True)
            # The patches of a shell meet along different axes, which must have the same lines.
            if self.patches == 1 or self.dimension == 2:
                self._cuts = cuts_of(formulas, in_every_patch, self.dimension)

    def _with_ramps(self, layering: Layering) -> Layering:
        """Keep the level ramps that are to have cells, and add the others to the jumps."""
        logical = np.repeat(np.array(_COLUMNS)[:, None], self.dimension, axis=1)
        ends = (np.column_stack([logical[:, 1:], np.full(len(logical), h)]) for h in (0, 1))
        bottoms, tops = (self.position(np.zeros(len(logical), int), x).tolist() for x in ends)
        found = [(each.name, ramp) for each in layering.tables for ramp in ramps_in(each)]
        for each in layering.formulas:
            columns = zip(map(tuple, bottoms), map(tuple, tops), strict=True)
            ramps = level_ramps([ramps_between(each, *column) for column in columns])
            found += [(each.name, ramp) for ramp in ramps]
        thinnest = _LIKE_A_JUMP[not layering.has_thin_cells]
        thinnest = _THINNEST_STRATUM if layering.has_strata else thinnest
        every = merged(ramp for _, ramp in found)
        jumps = tuple(f"height > {ramp.middle}" for ramp in every if ramp.width < thinnest)
        if layering.has_thin_cells or layering.has_strata:
            self._ramps = tuple(ramp for ramp in every if ramp.width >= thinnest)
            return layering._replace(seams=layering.seams + jumps)
        is_rough = any(name == "viscosity" and ramp.width < thinnest for name, ramp in found)
        is_rough |= layering.is_rough
        return layering._replace(interfaces=layering.interfaces + jumps, is_rough=is_rough)

    @functools.cached_property
    def _interfaces(self) -> tuple[float, ...]:
        return self._heights(self._layering.interfaces)

    def _heights(self, given: Sequence[float | str]) -> tuple[float, ...]:
        if not (formulas := [f for each in given if (f := Formula(each, self)).has_jumps]):
            return ()
        count = 240 if self.dimension == 2 else 24
        if self._layering.has_strata:  # whose jumps are truly level, so a few columns find them
            count = math.ceil(10 / math.sqrt(self.patches))
        logical = _grid([(np.arange(count) + 0.5) / count] * (self.dimension - 1) + [np.zeros(1)])
        patch = np.arange(self.patches).repeat(len(logical))
        logical, up = np.tile(logical, (self.patches, 1)), np.eye(self.dimension)[-1]
        return level_interfaces(formulas, *(self.position(patch, logical + h * up) for h in (0, 1)))

    def resemble(self, other: Geometry) -> None:
        assert isinstance(other, Layered)
        self._gradings, self.identity = other._gradings, other.identity

    def order(self, level: Discretisation) -> int:
        return 1 if self.inner_radius is None and not self.is_deformable else level.degree

    def _counts(self, level: Discretisation) -> tuple[int, ...]:
        """Return the cells along each axis of a patch. In 3-D, seams add to those of the level."""
        if self.dimension == 2 or not level.seams:
            return level.cells
        return tuple(len(each) - 1 for each in self.edges(level))

    def cell_count(self, level: Discretisation) -> int:
        return self.patches * math.prod(self._counts(level)) * len(self._orderings)

    def lattice(self, level: Discretisation, cells: Indices) -> Indices:
        shape = (self.patches * level.cells[0], *level.cells[1:])
        return np.column_stack(np.unravel_index(cells // len(self._orderings), shape))

    def edges(self, level: Discretisation) -> list[Floats]:
        """Return the logical coordinates of the cells' edges along each axis."""
        uniform = [np.linspace(0, 1, count + 1) for count in level.cells]
        gradings = [*self._gradings[:-1], level.grading or self._gradings[-1]]
        *lateral, heights = (
            s - grading * np.sin(2 * np.pi * s) / (2 * np.pi)
            for s, grading in zip(uniform, gradings, strict=True)
        )
        if self.dimension == 3 and level.seams:
            edges = [*lateral, stratified(heights, level.seams)]
        else:
            edges = [
                *lateral,
                _ramped(_fitted(heights, level.interfaces), level.ramps, level.seams),
            ]
        if not level.cuts:
            return edges
        kept = [*level.interfaces, *(seam.height for seam in level.seams)]
        return [*map(cut, edges, level.cuts, [*[()] * len(lateral), kept])]

    def share(self, level: Discretisation, rank: int, ranks: int) -> tuple[Indices, Floats]:
        order = self.order(level)
        axes = [
            np.interp(np.arange(order * (len(e) - 1) + 1) / order, np.arange(len(e)), e)
            for e in self.edges(level)
        ]
        numbers, points = self._points(axes, rank, ranks)
        shape = (self.patches, *self._counts(level), len(self._orderings))
        owner, *index, piece = np.unravel_index(block(math.prod(shape), rank, ranks), shape)
        nodes = order * np.stack(index, axis=-1)[:, None] + self._lattice(order)[piece]
        return numbers(owner, nodes), points

    def _points(
        self, axes: list[Floats], rank: int, ranks: int
    ) -> tuple[Callable[[Indices, Indices], Indices], Floats]:
        """Return a lattice's numbers by patch and place, and one rank's block of its points."""
        *lateral, heights = axes
        # Only the surface is numbered whole. Patches share the points at which they meet.
        logical = np.tile(_grid([*lateral, np.zeros(1)]), (self.patches, 1))
        logical[:, self.periodic] %= 1
        patch = np.repeat(np.arange(self.patches), len(logical) // self.patches)
        keys = np.rint(self.position(patch, logical) * 1e8 + 0.123).astype(np.int64)
        _, first, number = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        number = number.reshape(self.patches, *map(len, lateral))

        def numbers(owner: Indices, nodes: Indices) -> Indices:
            on_surface = number[(owner[:, None], *np.moveaxis(nodes[..., :-1], -1, 0))]
            return np.asarray(on_surface * len(heights) + nodes[..., -1])

        column, layer = np.divmod(block(len(first) * len(heights), rank, ranks), len(heights))
        mine = logical[first[column]]
        mine[:, -1] = heights[layer]
        return numbers, self.position(patch[first[column]], mine)

    def coarser_lattices(
        self, level: Discretisation, x: Floats, rank: int, ranks: int
    ) -> Iterator[tuple[Indices, Floats, Floats]]:
        """Drop every other line of the mesh, again and again.

        Each time: the corners and weights that interpolate at the points before, which at first
        are `x`, and one rank's block of the new points.
        """
        edges, corners = self.edges(level), np.array([*np.ndindex(*[2] * self.dimension)])
        while max(map(len, edges)) > 2:
            edges = [np.append(each[:-1:2], each[-1]) for each in edges]
            patch, index, local = self._boxes(edges, x)
            numbers, x = self._points(edges, rank, ranks)
            weights = np.where(corners, local[:, None], 1 - local[:, None]).prod(axis=2)
            yield numbers(patch, index[:, None] + corners), weights, x

    def _boxes(self, edges: list[Floats], x: Floats) -> tuple[Indices, Indices, Floats]:
        """Return each point's patch, its box along each axis, and its place in that box."""
        patch, logical = self.logical(x)
        index, local = np.empty(logical.shape, dtype=np.int64), np.empty_like(logical)
        for axis, along in enumerate(edges):
            index[:, axis] = at = np.searchsorted(along[1:-1], logical[:, axis])
            local[:, axis] = (logical[:, axis] - along[at]) / np.diff(along)[at]
        return patch, index, np.clip(local, 0, 1)

    def _lattice(self, order: int) -> Indices:
        """Return for each piece of a box where its nodes are on the box's lattice."""
        nodes = self.node_steps(order)
        return np.stack([nodes[:, np.argsort(ordering)] for ordering in self._orderings])

    def locate(self, level: Discretisation, x: Floats) -> tuple[Indices, Floats]:
        patch, index, local = self._boxes(self.edges(level), x)
        shape = self.patches, *self._counts(level)
        cell = np.asarray(np.ravel_multi_index((patch, *index.T), shape))
        if not self.is_simplex:
            return cell, local
        ordering = np.argsort(-local, axis=1, kind="stable")
        piece = np.argmax((ordering[:, None] == self._orderings).all(axis=2), axis=1)
        descending = np.take_along_axis(local, ordering, axis=1)
        return cell * len(self._orderings) + piece, -np.diff(descending, axis=1, append=0)

    def section(self, level: Discretisation, height: float) -> tuple[Floats, Floats]:
        patch, logical, weights = self._surface_rule(level)
        logical = logical.copy()
        logical[:, -1] = height
        return self.position(patch, logical), weights

    @functools.lru_cache(maxsize=2)  # noqa: B019
    def _surface_rule(self, level: Discretisation) -> tuple[Indices, Floats, Floats]:
        nodes, weights = np.polynomial.legendre.leggauss(level.degree + 1)
        lateral = self.edges(level)[:-1]
        places = [(e[:-1, None] + np.outer(np.diff(e), (nodes + 1) / 2)).ravel() for e in lateral]
        sizes = _grid([np.outer(np.diff(e), weights).ravel() for e in lateral]).prod(axis=1)
        logical = np.tile(_grid([*places, np.zeros(1)]), (self.patches, 1))
        patch = np.repeat(np.arange(self.patches), len(sizes))
        tangents = [
            self.position(patch, logical + step) - self.position(patch, logical - step)
            for step in 1e-5 * np.eye(self.dimension)
        ]
        stretch = np.abs(np.linalg.det(np.stack(tangents, axis=1)))
        return patch, logical, np.tile(sizes, self.patches) * stretch
