"""The reference column, the mineral table and the files of [data], as the forms read them.

UFL cannot look into a table. So each value is found at the quadrature points whenever a solution
is loaded, and is held in a polynomial on each cell that passes through just those values. A form
takes a property as that value plus its slope times a change of temperature that is zero, and whose
derivative is not. The residual and the Jacobian are then both the table's own.

On a boundary, or at a node, such a polynomial would overshoot where data are rough. So each cell
also holds the range of its data, to which they are clipped.
"""

from collections.abc import Iterable

import numpy as np
from dolfinx import fem

from fem_convect.arrays import Floats
from fem_convect.case import Case, data_settings, formula, settings_of
from fem_convect.case.mineral_table import COLUMNS
from fem_convect.forms.unknowns import HEAT
from fem_convect.material.rock_values import ScaledTable, column_of
from fem_convect.model.layout import Layout
from fem_convect.model.structure import Structure

# Data are read this part of a cell inside its nodes, so that a jump on its face stays outside it.
_INSET = 1e-6


class Lookups:
    """Keeps the values of `Makeup.looked_up`, in the structure's `lookups` element."""

    def __init__(self, structure: Structure, layout: Layout, time: fem.Constant) -> None:
        self._structure, self._time, self._read_at = structure, time, 0.0
        #: What gives each function of data, and the variables at its points.
        self._data: dict[str, formula.DataFunction] = {}
        self._place: dict[str, Floats] = {}
        self._layout, self._names = layout, structure.makeup.looked_up
        self.function = fem.Function(layout.space_of(structure.lookups))
        self._points, weights = structure.quadrature
        self._at_points = layout.element.tabulate(0, self._points)[0, :, :, 0]
        # Simplices have more points than nodes. Their least squares are then corrected by the
        # smallest polynomial of a higher degree that passes through what is left.
        own, roots = structure.lookups.basix_element, np.sqrt(weights)
        fit = np.linalg.pinv(roots[:, None] * self._at_points) * roots
        fit = layout.element.tabulate(0, own.points)[0, :, :, 0] @ fit
        basis = own.tabulate(0, self._points)[0, :, :, 0]
        self._through = (fit + np.linalg.pinv(basis) @ (np.eye(len(basis)) - basis @ fit)).T
        self._load = np.zeros(0)
        self._table: ScaledTable | None = None

    def write(self, name: str, values: Floats) -> None:
        """Keep values that are given by cell and quadrature point."""
        table = self.function.x.array.reshape(-1, len(self._names))
        nodes = self.function.function_space.dofmap.list
        table[nodes, self._names.index(name)] = values @ self._through

    def _positions(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the coordinates and the depths of these points of each cell."""
        x, geometry = self._layout.grid.in_cells(points), self._layout.grid.geometry
        return x, 1 - geometry.height(x.reshape(-1, geometry.dimension)).reshape(x.shape[:-1])

    def retune(self, case: Case) -> None:
        """Take the reference column, the table and the data of a case."""
        if "load" in self._names:
            column, depths = column_of(case), self._positions(self._points)[1]
            self._load = column.at("load", depths)
            self.write("load", self._load)
            self.write("reference_density", column.at("density", depths))
        self._table = ScaledTable(settings_of(case)) if case["material.table"] else None
        if functions := self._structure.makeup.data:
            readers = data_settings.readers(settings_of(case))
            self._data = {each: readers[formula.as_written(f"{each}()")] for each in functions}
            nodes = self._layout.element.points
            nodes = nodes + _INSET * (nodes.mean(axis=0) - nodes)
            x, depths = self._positions(np.vstack([self._points, nodes]))
            self._place = dict(zip("xyz", np.moveaxis(x, -1, 0), strict=False)) | {"depth": depths}
            self._read_data(self._data)

    def _read_data(self, functions: Iterable[str]) -> None:
        self._read_at = float(self._time.value)
        known = {**self._place, "time": self._read_at}
        for name in functions:
            data = self._data[name]
            values = data(*(known[variable] for variable in data.variables))
            values = np.broadcast_to(values, self._place["depth"].shape)
            inner = values[:, : len(self._points)]
            # A bound that a quadrature point touched would, by rounding, take away its gradient.
            margin = _INSET * np.abs(values).min(axis=1, keepdims=True)
            self.write(name, inner)
            self.write(f"{name}_low", 0 * inner + values.min(axis=1, keepdims=True) - margin)
            self.write(f"{name}_high", 0 * inner + values.max(axis=1, keepdims=True) + margin)

    def take(self, local: Floats) -> None:
        """Look up the table at the temperatures of a solution with its ghosts, and the data at the
        model's time."""
        if self._data and float(self._time.value) != self._read_at:
            self._read_data(name for name, data in self._data.items() if "time" in data.variables)
        if not self._table:
            return
        temperature = local.take(self._layout.dofs(HEAT)) @ self._at_points.T
        for name in COLUMNS:
            value, slope = self._table.at(name, self._load, temperature)
            self.write(name, value)
            self.write(f"{name}_slope", slope)
        self.write("heat", self._table.heat(self._load, temperature))
