"""The error from what a property does within a cell, which the equations do not feel.

Two meshes that both miss a thin layer agree with each other, so their difference does not show it.
Here each cell's view of a property is compared with the property itself. To first order, a cell
whose viscosity or conductivity is out by some part moves a result by that part, times the cell's
share of the dissipation or of the conduction.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import basix
import numpy as np
from numpy.polynomial import legendre

from fem_convect.arrays import Floats, Indices
from fem_convect.case import Case
from fem_convect.diagnostics.sharp_changes import PARTS, SharpChange, line_ends, may_be_sharp
from fem_convect.forms.unknowns import TEMPERATURE, VELOCITY
from fem_convect.material.depth_tables import (
    KEPT_POWERS,
    DepthTable,
    at_quadrature,
    edges_within,
    gauss,
)
from fem_convect.material.formula_lines import knots_along, values_along
from fem_convect.material.properties import FormulaOfPlace, Makeup, formulas_of_place, place_of
from fem_convect.mesh.layer_formulas import layer_formulas
from fem_convect.model.model import Model

# A result goes as about the first power of a property, and some go as the second.
_CAUTION = 2.0
# A cell across which no part of a formula changes by this part of its range sees all of it.
_CHANGE = 0.02
# The equal parts of a line across a cell, whose means show what no polynomial can follow.
_BINS = 48
# Elements that miss less than this part of a cell's resistance converge regularly, and the
# difference between two meshes shows their error.
_CONVERGING = 3e-4
# Lines are examined so many at a time, to bound the memory.
_CHUNK = 2000


class View(NamedTuple):
    """How the cells see one power of a property: the mean that each feels, and what it may miss."""

    felt: Floats
    missed: Floats


def _powers(name: str) -> tuple[int, ...]:
    """Return the powers of a property that count.

    Layers resist in series across them, and in parallel along them.
    """
    return (1, -1) if KEPT_POWERS.get(name) == -1 else (1,)


def _views_of_table(model: Model, table: DepthTable) -> Iterator[View]:
    """Return how cells see a table.

    A stretch may have the wrong mean, have it in the wrong half, or be too steep to follow.
    """
    degree, (tops, bottoms) = model.level.degree, model.cell_depths
    felt = at_quadrature(table.name, table.stretches(tops, bottoms, degree), degree)
    (points, weights), (edges, cells) = gauss(degree + 1), edges_within(tops, bottoms, 1)
    tests = np.column_stack([weights, weights * 3**0.5 * (2 * points - 1)])
    for power in _powers(table.name):
        true = table.moments(edges, np.reciprocal if power < 0 else np.asarray)[cells, 0]
        missed = np.abs(felt**power @ tests - true) @ [1, 0.5]
        if power < 0:
            missed += _unfollowed(felt, degree)
        yield View(np.abs(felt**power) @ weights, missed)


def _unfollowed(felt: Floats, degree: int) -> Floats:
    """Return the mean of the inverse of a property, less what gradients of the elements find of
    it.
    """
    points, weights = gauss(degree + 1)
    gradients = legendre.legvander(2 * points - 1, degree - 1)
    stiffness = np.einsum("cq,qi,qj->cij", felt * weights, gradients, gradients)
    resistances = 1 / felt @ weights
    gaps = np.abs(resistances - np.linalg.inv(stiffness)[:, 0, 0])
    return np.asarray(gaps * (gaps > _CONVERGING * resistances))


class _CellLines:
    """Lines across each of this rank's cells, from facet to facet or from corner to corner."""

    def __init__(self, model: Model, numbers: Mapping[str, float]) -> None:
        self._geometry, self._numbers = model.geometry, numbers
        geometry, d = model.geometry, model.geometry.dimension
        first, last = line_ends(geometry)
        points = np.stack([first, (first + last) / 2, last], axis=1).reshape(-1, d)
        x = model.grid.in_cells(points)
        self._x, self.per_cell = x.reshape(-1, 3, d), len(first)
        self.count = len(self._x)

    def __call__(self, line: Indices, along: Floats) -> Mapping[str, Any]:
        s = along[..., None].clip(1e-9, 1 - 1e-9)
        first, middle, last = np.moveaxis(self._x[line], -2, 0)
        x = first + s * (4 * middle - 3 * first - last + s * 2 * (first - 2 * middle + last))
        return place_of(np.moveaxis(x, -1, 0), self._geometry.height(x)) | dict(self._numbers)


def _views_of_formula(model: Model, given: FormulaOfPlace) -> Iterator[View]:
    """Return how cells see a formula.

    Quadrature is exact for polynomials of degree 2k + 1, and may miss all that is not one.
    """
    lines, degree = _CellLines(model, dict(given.numbers)), model.level.degree
    cut, cuts = knots_along(given.text, lines, lines.count, _CHANGE)
    points, weights = gauss(degree + 1)
    every = np.broadcast_arrays(np.arange(lines.count)[:, None], points)
    sampled, powers = values_along(given.text, lines, *every), _powers(given.name)
    bins, missed = np.linspace(0, 1, _BINS + 1), np.zeros((len(powers), lines.count))
    smooth = np.diff(legendre.legvander(2 * bins - 1, 2 * degree + 2)[:, 1:], axis=0)
    unfitted = np.eye(_BINS) - smooth @ np.linalg.pinv(smooth)
    rough, (inner, shares) = np.unique(cut), gauss(4)
    for some in np.split(rough, range(_CHUNK, len(rough), _CHUNK)) if len(rough) else ():
        is_here = (cut >= some[0]) & (cut <= some[-1])
        # The lines are laid end to end, so that all their pieces stand in one row.
        edges = np.append((np.arange(len(some))[:, None] + bins[:-1]).ravel(), len(some))
        knots = np.union1d(edges, np.searchsorted(some, cut[is_here]) + cuts[is_here])
        line, lengths = knots[:-1].astype(int), np.diff(knots)
        along = (knots[:-1] - line)[:, None] + lengths[:, None] * inner
        values = values_along(given.text, lines, some[line, None].repeat(4, axis=1), along)
        for row, power in zip(missed, powers, strict=True):
            parts = np.add.reduceat(
                values**power @ shares * lengths, np.searchsorted(knots, edges[:-1])
            )
            parts = parts.reshape(-1, _BINS)
            aliased = np.abs(sampled[some] ** power @ weights - parts.sum(axis=1))
            row[some] = np.maximum(aliased, np.abs(parts @ unfitted).sum(axis=1) / 2)
    for row, power in zip(missed, powers, strict=True):
        if power < 0:
            row[rough] += _unfollowed(sampled[rough], degree)
        felt = (np.abs(sampled**power) @ weights).reshape(-1, lines.per_cell)
        yield View(felt.mean(axis=1), row.reshape(-1, lines.per_cell).max(axis=1))


def _views_of_change(model: Model, change: SharpChange) -> Iterator[View]:
    """Return how cells see a property of the solved state, on the lines where it is abrupt.

    What no polynomial through the points of the quadrature can follow is taken to be missed.
    """
    degree, along = model.level.degree, np.linspace(0, 1, PARTS + 1)
    weights, trapezoid = gauss(degree + 1)[1], np.r_[0.5, np.ones(PARTS - 1), 0.5] / PARTS
    smooth = legendre.legvander(2 * along - 1, 2 * degree + 1)
    unfitted, seen = (
        np.eye(PARTS + 1) - smooth @ np.linalg.pinv(smooth),
        change.felt[change.is_abrupt],
    )
    for power in _powers(change.name):
        values, missed = change.values**power, np.zeros(change.is_abrupt.shape)
        aliased = np.abs(seen**power @ weights - values @ trapezoid)
        missed[change.is_abrupt] = np.maximum(aliased, np.abs(values @ unfitted) @ trapezoid / 2)
        if power < 0:
            missed[change.is_abrupt] += _unfollowed(seen, degree)
        yield View((np.abs(change.felt**power) @ weights).mean(axis=1), missed.max(axis=1))


def _shares(model: Model, w: Floats) -> dict[str, Floats]:
    """Return each cell's volume, and the squares of its strain rate and of its temperature's
    gradient.
    """
    geometry, layout, nodes = model.geometry, model.layout, model.grid.mesh.geometry
    centre = basix.geometry(basix.CellType[geometry.cell]).mean(axis=0)[None]
    shape = model.grid.shape
    jacobian = shape.tabulate(1, centre)[1:, 0, :, 0] @ nodes.x[nodes.dofmaps[0], : len(centre.T)]
    slopes = layout.element.tabulate(1, centre)[1:, 0, :, 0] @ layout.table(w)
    slopes, volumes = np.linalg.solve(jacobian, slopes), np.abs(np.linalg.det(jacobian))
    shear = slopes[..., layout.column(VELOCITY)]
    viscosity = np.exp(np.log(model.derived(w)["viscosity"]).mean(axis=1))
    return {
        "volume": volumes,
        "viscosity": volumes * viscosity * np.square(shear + shear.swapaxes(1, 2)).sum(axis=(1, 2)),
        "conductivity": volumes * np.square(slopes[..., layout.column(TEMPERATURE)]).sum(axis=1),
    }


def _relative(model: Model, name: str, view: View, shares: Mapping[str, Floats]) -> float:
    def normalised(weights: Floats) -> Floats:
        return np.asarray(weights / (model.total(weights.sum()) or 1))

    volumes = normalised(shares["volume"])
    if KEPT_POWERS.get(name) != -1:
        # A heating is judged against all the heat that flows.
        others = ("drop", "internal_heating") if name == "heating" else ()
        size = model.total(volumes @ view.felt) + sum(abs(model.numbers[n].value) for n in others)
        missed = model.total(volumes @ view.missed)
        return float(missed and missed / max(size, missed / 10))
    # A value that a neighbour has is not missed, but only out of place by a part of a cell.
    nodal = np.broadcast_to(-view.felt[:, None], (len(volumes), model.layout.element.dim))
    nearby = -model.layout.least_on_cells(nodal).min(axis=1)
    return float(
        model.total(np.maximum(volumes, normalised(shares[name])) @ (view.missed / nearby))
    )


def has_varying_rock(case: Case) -> bool:
    """Return whether any property is given by place, or may change abruptly with the state."""
    return bool(Makeup.of(case).tables or formulas_of_place(case) or may_be_sharp(case))


def property_errors(
    model: Model, w: Floats, changes: Sequence[SharpChange] = ()
) -> dict[str, float]:
    """Return for each setting a cautious relative error of any result, from what the mesh
    misses of it. A property that has abrupt `changes` counts for as much as those show beyond that.
    """
    tables, shares = model.structure.makeup.tables, _shares(model, w)
    views = [(f"material.{n}", n, _views_of_table(model, table)) for n, table in tables.items()]
    views += [
        (given.key, given.name, _views_of_formula(model, given))
        for given in layer_formulas(model.case)
        if not given.is_among(tables)
    ]
    errors: dict[str, float] = {}
    for key, name, each in views:
        errors[key] = max(errors.get(key, 0.0), _worst(model, name, each, shares))
    for change in changes:
        known = sum(errors[key] for key in {key for key, name, _ in views if name == change.name})
        error = _worst(model, change.name, _views_of_change(model, change), shares)
        errors[f"the {change.name}"] = max(0.0, error - known)
    return errors


def _worst(model: Model, name: str, views: Iterator[View], shares: Mapping[str, Floats]) -> float:
    """Return the greatest relative error that any power of a property leaves."""
    weights, errors = dict(shares), []
    for index, view in enumerate(views):
        if name == "conductivity" and not index:
            weights[name] = shares[name] * view.felt
        errors.append(_CAUTION * _relative(model, name, view, weights))
    return max(errors)
