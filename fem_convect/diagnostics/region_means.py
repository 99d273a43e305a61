"""The means of `diagnostics.means`: each of a formula, over a region that another one marks."""

import ast
import itertools
import math
from typing import NamedTuple

import numpy as np

from fem_convect.arrays import Floats, Indices
from fem_convect.assembly.point_values import Points
from fem_convect.case import formula, settings_of
from fem_convect.case.measurements import dimensionless
from fem_convect.case.positions import point_of
from fem_convect.diagnostics.cut_cells import fitted_rule
from fem_convect.errors import CaseError
from fem_convect.model.model import Model
from fem_convect.model.sampler import OUTSIDE, Sampler, located

# A comparison is taken apart into at most so many smooth ones.
_MOST_BRANCHES = 16


class _Quadrature(NamedTuple):
    points: Points
    volumes: Floats


def edges_of(text: str) -> list[str]:
    """Return formulas whose signs change wherever this one jumps.

    abs, min and max are taken apart, so that both sides of a band are found however thin it is.
    """
    nodes, edges = ast.walk(ast.parse(" ".join(text.replace("^", "**").split()))), list[str]()
    for node in (each for each in nodes if isinstance(each, ast.Compare)):
        for one, other in itertools.pairwise([node.left, *node.comparators]):
            edges += map(ast.unparse, _branches(ast.BinOp(one, ast.Sub(), other)))
    return [*dict.fromkeys(edges)]


def _branches(node: ast.expr) -> list[ast.expr]:
    """Return expressions, one of which equals this one at each point."""
    found: list[ast.expr] = [node]
    match node:
        case ast.Call(ast.Name(id="abs"), [inner]):
            found = [*(own := _branches(inner)), *(ast.UnaryOp(ast.USub(), each) for each in own)]
        case ast.Call(ast.Name(id="min" | "max"), [one, other]):
            found = _branches(one) + _branches(other)
        case ast.UnaryOp(sign, inner):
            found = [ast.UnaryOp(sign, each) for each in _branches(inner)]
        case ast.BinOp(one, operator, other):
            pairs = itertools.product(_branches(one), _branches(other))
            found = [ast.BinOp(a, operator, b) for a, b in pairs]
    return found if len(found) <= _MOST_BRANCHES else [node]


class RegionMeans:
    """Measures the solutions of one model. A mean is NaN if its region is empty, or if its
    formula is not finite there."""

    def __init__(self, model: Model) -> None:
        self._model, self._case = model, model.case
        self._formulas = self._read()
        self._sampler = Sampler(model, (text for pair in self._formulas.values() for text in pair))
        #: The quadratures of the edges that do not move, for as long as the mesh does not.
        self._fixed: dict[tuple[str, ...], _Quadrature] = {}
        self._geometry = model.geometry
        for name, (_, where) in self._formulas.items():
            if self._is_fixed(where) and math.isnan(self._mean(name, "1", where)):
                raise CaseError(f"diagnostics.means.{name}.where holds nowhere in the domain.")

    def _read(self) -> dict[str, tuple[str, str]]:
        settings = settings_of(self._case)
        return {
            name: (dimensionless(settings, each.of), dimensionless(settings, each.where))
            for name, each in settings.diagnostics.means.items()
        }

    def __call__(self, w: Floats) -> dict[str, float]:
        """Return each mean in this solution."""
        model = self._model
        if model.case is not self._case:  # a study has changed a number
            self._case, before = model.case, self._formulas
            self._formulas = self._read()
            if self._formulas != before or model.geometry is not self._geometry:
                self._fixed, self._geometry = {}, model.geometry
        model.load(w)
        return {name: self._mean(name, *pair) for name, pair in self._formulas.items()}

    @staticmethod
    def _is_fixed(text: str) -> bool:
        return set(formula.variables_of(text)) <= set(formula.PLACE)

    def _mean(self, name: str, of: str, where: str) -> float:
        given = settings_of(self._case).diagnostics.means[name]
        points, volumes = self._at_points(name) if given.at else self._over_volume(of, where)
        values = self._sampler(points, {"of": of, "where": where})
        weights = volumes * values["where"].clip(0, 1)
        power = 2 if given.rms else 1
        inside = weights != 0  # outside its region, a formula need not have a value
        sums = np.array([weights[inside] @ values["of"][inside] ** power, weights.sum()])
        total, volume = self._model.total(sums).tolist()
        is_known = volume > 0 and math.isfinite(total)
        return float((total / volume) ** (1 / power)) if is_known else math.nan

    def _at_points(self, name: str) -> _Quadrature:
        settings = settings_of(self._case)
        x = np.array([point_of(settings, at) for at in settings.diagnostics.means[name].at or ()])
        found = located(self._model, x)
        for index in np.flatnonzero(found.gaps > OUTSIDE):
            raise CaseError(f"diagnostics.means.{name}.at.{index} is outside the domain.")
        return _Quadrature(found.points, np.ones(len(found.numbers)))

    def _over_volume(self, of: str, where: str) -> _Quadrature:
        edges = tuple(dict.fromkeys(edges_of(where) + edges_of(of)))
        quadrature = self._fixed.get(edges) or self._quadrature(edges)
        if all(map(self._is_fixed, edges)) and not self._model.structure.moves_mesh:
            self._fixed[edges] = quadrature
        return quadrature

    def _quadrature(self, edges: tuple[str, ...]) -> _Quadrature:
        model, geometry, mesh = self._model, self._model.geometry, self._model.grid.mesh

        def sides(cells: Indices, places: Floats) -> Floats:
            found = self._sampler(Points(mesh, cells, places), dict(enumerate(edges)))
            return np.array([*found.values()]).reshape(len(edges), len(cells))

        cells, order = len(model.grid.cell_numbers), model.level.degree + 2
        rule = fitted_rule(cells, geometry.dimension, geometry.is_simplex, order, sides)
        points = Points(mesh, rule.cells, rule.places)
        return _Quadrature(points, rule.weights * points.stretch)
