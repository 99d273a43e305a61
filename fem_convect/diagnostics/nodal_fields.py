"""The fields at the nodes, and linear sub-cells that carry every node of the elements."""

import itertools
from collections.abc import Container

import numpy as np

from fem_convect.arrays import Floats, Indices, Mask
from fem_convect.assembly.point_values import Points
from fem_convect.case import settings_of
from fem_convect.case.data_settings import in_formula
from fem_convect.case.state_variables import PROPERTIES, named_in
from fem_convect.diagnostics.rheology import NAMES, rheology
from fem_convect.forms.unknowns import PRESSURE, TEMPERATURE, VELOCITY
from fem_convect.material.springs import stress_names
from fem_convect.mesh.geometry import Geometry
from fem_convect.model.model import Model
from fem_convect.model.sampler import Sampler
from fem_convect.runtime.distributed_sort import Sorting

# The part of the way from a node to the centre of its cell at which a variable is read.
_INSET = 3e-4
_VTK_CORNERS = [
    (0, 0, 0),
    (1, 0, 0),
    (1, 1, 0),
    (0, 1, 0),
    (0, 0, 1),
    (1, 0, 1),
    (1, 1, 1),
    (0, 1, 1),
]


def _sub_cells(geometry: Geometry, degree: int) -> Indices:
    """Return the element's nodes, joined into linear cells with their corners in XDMF's order."""
    d = geometry.dimension
    lattice = np.rint(degree * geometry.lagrange(degree, equispaced=True).points).astype(int)
    shapes = [np.array(_VTK_CORNERS[: 2**d])[:, :d]]
    if geometry.is_simplex:
        lattice = np.cumsum(lattice[:, ::-1], axis=1)[:, ::-1]
        stairs = np.tri(d + 1, d, -1, dtype=int)
        shapes = [stairs[:, ordering] for ordering in itertools.permutations(range(d))]
    node = {tuple(place): index for index, place in enumerate(lattice.tolist())}
    cells = (
        [node.get(tuple(corner), -1) for corner in (shape + origin).tolist()]
        for origin in itertools.product(range(degree), repeat=d)
        for shape in shapes
    )
    return np.array([cell for cell in cells if min(cell) >= 0])


class Numbering:
    """Nodes in the order in which the geometry's cells first meet them, on any number of ranks.

    So the snapshots of a run that is resumed on other ranks all share one mesh.
    """

    def __init__(self, model: Model) -> None:
        self._layout = layout = model.layout
        cells, width = model.grid.cell_numbers, layout.element.dim
        count, dofmap = model.geometry.cell_count(model.level), layout.node_space.dofmap
        self._model = model
        #: How many of each period each node of each cell is from its unknown's own place.
        self._shifts = np.zeros((len(cells), width, 0), dtype=int)
        if len(periods := model.geometry.periods):
            moves = model.grid.in_cells(model.layout.element.points) - layout.on_cells(layout.x)
            self._shifts = np.rint(moves @ np.linalg.pinv(periods)).astype(int)
        # A node on a periodic side is written once for each of its images.
        self._images: list[tuple[Indices, Mask]] = []
        labels, firsts = cells[:, None] * width + np.arange(width), []
        for shift in map(np.array, itertools.product((0, 1, -1), repeat=len(periods))):
            first = np.empty(len(layout.x) + dofmap.index_map.num_ghosts)
            is_there = (self._shifts == shift).all(axis=-1)
            first[dofmap.list] = layout.least_on_cells(np.where(is_there, labels, count * width))
            self._images.append((shift, has := first[: len(layout.x)] < count * width))
            firsts.append(first[: len(layout.x)][has].astype(np.int64))
        self._nodes = Sorting(model.comm, np.concatenate(firsts), count, width)
        self._cells = Sorting(model.comm, cells, count)

    def averaged(self, table: Floats) -> Floats:
        """Return values on this rank's cells, as its share of the file's rows.

        A node takes the mean.
        """
        nodal = self._layout.on_nodes(table)
        if len(self._images) > 1:
            nodal = np.concatenate([nodal[has] for _, has in self._images])
        return self._nodes.sorted(nodal)

    def mesh(self) -> dict[str, Floats | Indices]:
        """Return the points, and the sub-cells, each turned the right way out."""
        layout, geometry, d = self._layout, self._layout.grid.geometry, self._layout.dimension
        corners = _sub_cells(geometry, layout.grid.level.degree)
        inverted = self._cells.sorted(self._inverted(corners))
        ends = np.cumsum([has.sum() for _, has in self._images])
        nodes, places = np.zeros(self._shifts.shape[:2], dtype=np.int64), self._nodes.places()
        for (shift, has), numbers in zip(self._images, np.split(places, ends[:-1]), strict=True):
            (nodal := np.zeros((len(has), 1)))[has, 0] = numbers
            is_there = (self._shifts == shift).all(axis=-1)
            nodes[is_there] = layout.on_cells(nodal)[is_there, 0]
        cells = self._cells.sorted(nodes).take(corners, axis=1)
        swaps = [(0, 1)] if geometry.is_simplex else [(i, i + 1) for i in range(0, 2**d, 2)]
        for a, b in ((cells[..., i], cells[..., j]) for i, j in swaps):
            a[inverted], b[inverted] = b[inverted], a[inverted]
        images = [layout.x[has] + shift @ geometry.periods for shift, has in self._images]
        points = self._nodes.sorted(np.concatenate(images))
        return {"points": points, "cells": cells.reshape(-1, corners.shape[1])}

    def _inverted(self, corners: Indices) -> Mask:
        layout, d = self._layout, self._layout.dimension
        ends = [1, 2, 3][:d] if layout.grid.geometry.is_simplex else [1, 3, 4][:d]
        x = layout.grid.in_cells(layout.element.points)
        volumes = (np.linalg.det(x[:, each[ends]] - x[:, each[:1]]) for each in corners)
        return np.column_stack([volume < 0 for volume in volumes])


def nodal_fields(model: Model, numbering: Numbering, w: Floats, is_mode: bool) -> dict[str, Floats]:
    """Return the fields that are written out, each as this rank's share of the file's rows."""
    if not is_mode:
        model.follow(w)
    table, totals, fields = model.layout.table(w), model.integrals(w), {}
    pressure = table[..., model.layout.column(PRESSURE)]
    if not model.boundary_conditions.fixes_pressure_level:
        pressure -= totals["pressure"] / totals.get("pressure_weight", totals["volume"])
    if "pressure_weight" in totals:
        pressure *= model.derived(w)["pressure_weight"]
    for field in (TEMPERATURE, VELOCITY, PRESSURE, *model.structure.makeup.compositions):
        values = numbering.averaged(np.atleast_3d(table[..., model.layout.column(field)]))
        padding = [(0, 0), (0, 3 - values.shape[1])]
        fields[field.name] = np.pad(values, padding) if field.is_vector else values[:, 0]
    del table, pressure
    if model.surface:  # each node has the height of the surface above it
        heights = model.surface.mesh.spread(w[model.surface.mesh.rows])
        fields["surface_height"] = numbering.averaged(model.layout.on_cells(heights[:, None]))[:, 0]
    if not is_mode:
        found = rheology(model, w)
        is_plain = not (model.equations.yields or model.structure.carried or model.springs)
        if "stiffness" in found and is_plain:
            # A node on a jump takes the weaker side, since a seam's thin cells are on the other.
            viscosity = model.layout.least_on_cells(found["viscosity"])
            found |= {"viscosity": viscosity, "strain_rate": found["stress"] / (2 * viscosity)}
        for name in NAMES:
            fields[name] = numbering.averaged(found[name][..., None])[:, 0]
        for name, values in _asked_for(model, w, fields).items():
            fields[name] = numbering.averaged(values[..., None])[:, 0]
    return fields


def _asked_for(model: Model, w: Floats, written: Container[str]) -> dict[str, Floats]:
    """Return at the nodes of this rank's cells the properties that depend on the state, and the
    other variables of `diagnostics.fields`."""
    material = settings_of(model.case).material
    varying = [n for n in PROPERTIES if named_in(getattr(material, n)) or material.table]
    varying += stress_names(model.geometry.dimension) if model.springs else []
    names = [n for n in (*varying, *(model.case["diagnostics.fields"] or ())) if n not in written]
    if not names:
        return {}
    # A node on a jump of viscosity belongs to neither side, so each cell is read just inside it.
    formulas = {name: in_formula(settings_of(model.case), name) for name in names}
    sampler, nodes = Sampler(model, formulas.values()), model.layout.element.points
    inside = nodes + _INSET * (nodes.mean(axis=0) - nodes)
    model.load(w)
    found = sampler(Points.in_each_cell(model.grid.mesh, inside), formulas)
    return {name: values.reshape(-1, len(inside)) for name, values in found.items()}
