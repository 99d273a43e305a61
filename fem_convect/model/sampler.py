"""A solution at any points: finding their cells, and reading variables and formulas there."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fem_convect.arrays import Floats, Indices
from fem_convect.assembly.point_values import Points, lowered
from fem_convect.case import formula
from fem_convect.model.model import Model
from fem_convect.model.state import origins

#: A point is outside the domain if it is this part of a cell from the nearest one. The cells of a
#: curved domain miss its true boundary by less.
OUTSIDE = 0.02
# A curved cell is so near to its place in the true domain that these corrections reach rounding.
_CORRECTIONS = 3
# So many points are read at a time, to bound the memory.
_CHUNK = 30_000


class Located(NamedTuple):
    """Those of some points that this rank holds, with their `numbers` among them all.

    `gaps` says for each of them all how far outside the mesh it is, in parts of a cell.
    """

    points: Points
    numbers: Indices
    gaps: Floats

    def gathered(self, model: Model, mine: Floats) -> Floats:
        """Return on every rank the values at all the points, given those at this rank's."""
        (values := np.zeros((len(self.gaps), *mine.shape[1:])))[self.numbers] = mine
        return np.asarray(model.total(values))


def at_rest(model: Model, x: Floats) -> Floats:
    """Return where points that every rank gives alike were, before the mesh moved."""
    if (moves := model.layout.displacements) is None:
        return x
    return origins(model.comm, replace(model.layout.state_of(moves), displacements=None), x)


def located(model: Model, x: Floats) -> Located:
    """Find the cells of points that every rank gives alike. One outside goes to the nearest."""
    geometry, grid = model.geometry, model.grid
    found, places = geometry.locate(model.level, at_rest(model, x := geometry.wrapped(x)))
    own = np.full(geometry.cell_count(model.level), -1)
    own[grid.cell_numbers] = np.arange(len(grid.cell_numbers))
    numbers = np.flatnonzero(own[found] >= 0)
    points, gaps = Points(grid.mesh, own[found[numbers]], places[numbers]), np.zeros(len(x))
    for _ in range(_CORRECTIONS):
        misses = x[numbers] - points.x
        for period in geometry.periods:
            misses -= np.rint(misses @ period / (period @ period))[:, None] * period
        places = points.places + np.einsum("apx,px->pa", points.inverse_jacobian, misses)
        inside = places.clip(0, 1)
        if geometry.is_simplex:
            inside /= np.maximum(1, inside.sum(axis=1, keepdims=True))
        gaps[numbers] = np.abs(places - inside).max(axis=1)
        is_near = gaps[numbers, None] < OUTSIDE  # and may be in the next cell, by a hair
        points = Points(grid.mesh, points.cells, np.where(is_near, places, inside))
    return Located(points, numbers, model.total(gaps))


class Sampler:
    """Reads the variables that some formulas name, at any points of one model's mesh.

    Every rank makes it, and every rank loads a solution into the model before any reads.
    """

    def __init__(self, model: Model, formulas: Iterable[float | str]) -> None:
        texts = (each for each in formulas if isinstance(each, str))
        names = dict.fromkeys(name for text in texts for name in formula.variables_of(text))
        # The equations take a cell's mean of what particles carry. Its nodes are nearer to a point.
        compositions = model.structure.makeup.compositions, model.expressions()[1].compositions
        own: dict[str, Any] = {field.name: each for field, each in zip(*compositions, strict=True)}
        self._model = model
        self._variables = {
            name: lowered(own[name] if name in own else model.expression(name))
            for name in names
            if name != "time"
        }

    def variables(self, points: Points, names: Iterable[str]) -> dict[str, Floats]:
        """Return some of the variables."""
        wanted, mesh = {name: self._variables[name] for name in names}, self._model.grid.mesh
        if len(points) <= _CHUNK:
            return points.values(wanted)
        chunks = (slice(first, first + _CHUNK) for first in range(0, len(points), _CHUNK))
        parts = [Points(mesh, points.cells[s], points.places[s]).values(wanted) for s in chunks]
        return {name: np.concatenate([part[name] for part in parts]) for name in wanted}

    def __call__[K](
        self, points: Points, formulas: Mapping[K, float | str], time: float | None = None
    ) -> dict[K, Floats]:
        """Return formulas of the variables, at this time or else at the model's own."""
        texts = {key: str(each) for key, each in formulas.items()}
        names = {name for text in texts.values() for name in formula.variables_of(text)}
        known: dict[str, Any] = self.variables(points, names - {"time"})
        known["time"] = float(self._model.numbers["time"].value) if time is None else time
        return {
            key: np.full(len(points), formula.evaluate(text, known), dtype=float)
            for key, text in texts.items()
        }
