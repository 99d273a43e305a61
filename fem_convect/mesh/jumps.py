"""A formula of place that may jump, and where it does. Nothing here samples a jump."""

import operator
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import Case, data_settings, formula, settings_of
from fem_convect.case.brittle import laws_of
from fem_convect.case.case import compositions_read
from fem_convect.case.effective_settings import dimension_of
from fem_convect.case.relevance import is_instantaneous
from fem_convect.case.values import Profile
from fem_convect.forms.viscosity import LAWS
from fem_convect.material.depth_tables import DepthTable
from fem_convect.material.properties import (
    FormulaOfPlace,
    Makeup,
    every_law,
    place_of,
    term_formulas,
)
from fem_convect.mesh.geometry import Geometry
from fem_convect.mesh.layer_formulas import law_formulas, layer_formulas

_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_HALVINGS, _MOST_JUMPS = 36, 4
# An interface is level if this part of the columns has it, within this range of heights.
_LEVEL_SHARE, _LEVEL_RANGE = 0.25, 0.06
_HEIGHTS = 400
# A mesh is fitted to no more jumps of a table than this. The others show in the error.
_MOST_FITTED = 8


class Formula:
    """A number, or a formula, at the points of one domain."""

    def __init__(self, given: float | str, geometry: Geometry) -> None:
        self._text, self._geometry = str(given), geometry
        self.has_jumps = formula.compares(given)

    def __call__(self, x: Floats, library: formula.Library = formula.NUMPY) -> Floats:
        x = self._geometry.wrapped(x)
        place = place_of(np.moveaxis(x, -1, 0), self._geometry.height(x))
        return np.broadcast_to(formula.evaluate(self._text, place, library), x.shape[:-1])

    def sides(self, x: Floats) -> Floats:
        """Return a number that differs between two points if any comparison does."""
        marks, weights = np.zeros(x.shape[:-1]), iter(np.sqrt(np.arange(2, 5000)) % 1 + np.pi)

        def noting(comparison: Any) -> Any:
            def compared(a: Any, b: Any) -> Any:
                holds = np.asarray(comparison(a, b), dtype=float)
                np.add(marks, next(weights) * holds, out=marks)
                return holds

            return compared

        self(x, {**formula.NUMPY, **{name: noting(each) for name, each in _COMPARISONS.items()}})
        return marks

    def beyond_jump(self, first: Floats, last: Floats) -> Floats:
        """Return on each line, the part of the way that is just beyond a jump from its first
        side.
        """
        side, low, step = self.sides(first), np.zeros(len(first)), 1.0
        for _ in range(_HALVINGS):
            step /= 2
            low += step * (self.sides(first + (low + step)[:, None] * (last - first)) == side)
        return low + step

    def means(self, first: Floats, last: Floats) -> Floats:
        """Return the formula's means along short lines, summed stretch by stretch between the
        jumps.
        """
        means, left, first = np.zeros(len(first)), np.ones(len(first)), first.copy()
        for _ in range(_MOST_JUMPS):
            if not len(cut := np.flatnonzero(self.sides(first) != self.sides(last))):
                break
            part = self.beyond_jump(first[cut], last[cut])
            stretch = part[:, None] * (last[cut] - first[cut])
            means[cut] += left[cut] * part * self(first[cut] + stretch / 2)
            first[cut], left[cut] = first[cut] + stretch, left[cut] * (1 - part)
        return means + left * self((first + last) / 2)


def _jumps_of(given: object, numbers: Mapping[str, float]) -> list[str]:
    """Return comparisons of place, which change where a formula or a table jumps."""
    if isinstance(given, Profile):
        jumps = DepthTable("", np.array(given.depth), np.array(given.values)).jumps
        return [f"depth > {depth}" for depth in jumps[:_MOST_FITTED].tolist()]
    if not isinstance(given, str):
        return []
    return formula.fixed_comparisons(given, numbers) + data_settings.jumps_in(given, _MOST_FITTED)


def _strong_or_weak(case: Case) -> list[float | str]:
    """Return the initial condition of each composition on particles that changes the viscosity."""
    settings, laws = settings_of(case), [each.law for each in every_law(case)]
    laws += [factor] if isinstance(factor := settings.material.viscosity, str) else []
    own = (law for law in laws if law not in LAWS.values())
    read = {name for law in own for name in compositions_read(law, settings)}
    return [
        each.initial
        for name, each in settings.composition.carried.items()
        if name in read
        or each.viscosity
        or {each.viscosity_contrast, each.yield_contrast} - {None, 1}
    ]


def _jumps_of_laws(case: Case) -> list[str]:
    laws = every_law(case)
    given: list[tuple[object, dict[str, float]]]
    given = [(text, laws[0].numbers) for text in law_formulas(case)]
    given = [(laws[0].law, laws[0].numbers), *given, *((x.law, x.numbers) for x in laws[1:])]
    given += [(table.shear_modulus, {}) for _, table in laws_of(settings_of(case))]
    return [jump for each in given for jump in _jumps_of(*each)]


def viscosity_jumps(case: Case) -> list[float | str]:
    """Return formulas of place that jump wherever the viscosity does at time 0."""
    fixed = _jumps_of(settings_of(case).material.viscosity, {})
    return [*_jumps_of_laws(case), *fixed, *_strong_or_weak(case)]


class Layering(NamedTuple):
    """Formulas that jump where the rock does, to whose level jumps a mesh is fitted.

    Pressure jumps where viscosity does, and continuous elements then converge at first order. At a
    seam, a thin layer of cells holds that jump. Elsewhere it leaves the mesh `rough`.

    The `tables` and the `formulas` may have ramps. Those get cells of their own if the mesh
    `has_thin_cells`, and are otherwise fitted like jumps.
    """

    interfaces: tuple[float | str, ...] = ()
    seams: tuple[str, ...] = ()
    is_rough: bool = False
    has_thin_cells: bool = False
    tables: tuple[DepthTable, ...] = ()
    formulas: tuple[FormulaOfPlace, ...] = ()
    #: Whether its seams and ramps add layers of cells to a 3-D mesh. See strata.py.
    has_strata: bool = False

    @staticmethod
    def of(case: Case) -> "Layering":
        """Return the layering of a case.

        Thin cells would slow particles, steps that are set by the cells, and 3-D multigrid.
        In 3-D they pay where the flow is solved just once, and the initial jumps then count too.
        """
        settings, of_law = settings_of(case), _jumps_of_laws(case)
        carried, viscosity = settings.composition.carried, settings.material.viscosity
        properties = settings.material.properties.values()
        fixed = of_law + [jump for given in properties for jump in _jumps_of(given, {})]
        fixed += [jump for _, text in term_formulas(case) for jump in _jumps_of(text, {})]
        if is_once := is_instantaneous(settings):
            fixed += _jumps_of(settings.initial.temperature, {})
        is_plane = dimension_of(settings) == 2
        has_seams = settings.domain.shape != "file" and (is_plane or is_once)
        has_seams &= not carried and not settings.time.courant and settings.solver.method != "paper"
        level = (*formula.LEVEL, "y" if settings.domain.shape == "box" else "r")
        sideways = [name for name in formula.PLACE if name not in level]
        is_rough = any(
            not has_seams or formula.uses(jump, *sideways)
            for jump in of_law + _jumps_of(viscosity, {})
        )
        is_rough |= bool(_strong_or_weak(case))
        tables = Makeup.of(case).tables
        formulas = [each for each in layer_formulas(case) if not each.is_among(tables)]
        steep = is_rough, has_seams and is_plane, tuple(tables.values()), tuple(formulas)
        if has_seams:
            return Layering((), tuple(fixed), *steep, has_strata=not is_plane)
        return Layering((*(each.initial for each in carried.values()), *fixed), (), *steep)


def level_interfaces(formulas: Iterable[Formula], bottom: Floats, top: Floats) -> tuple[float, ...]:
    """Return the mean heights of the interfaces that are nearly level, from columns between
    these points.
    """
    heights, found = np.linspace(1e-9, 1 - 1e-9, _HEIGHTS), [np.zeros(0)]
    x = bottom[:, None] + heights[:, None] * (top - bottom)[:, None]
    for each in formulas:
        column, below = np.nonzero((np.diff(each.sides(x)) != 0) & (np.diff(each(x)) != 0))
        part = each.beyond_jump(x[column, below], x[column, below + 1])
        found.append(heights[below] + part * (heights[1] - heights[0]))
    jumps = np.sort(np.concatenate(found))
    groups = np.split(jumps, 1 + np.flatnonzero(np.diff(jumps) > 3 / _HEIGHTS))
    return tuple(
        round(float(group.mean()), 9)
        for group in groups
        if len(group) >= _LEVEL_SHARE * len(bottom) and np.ptp(group) < _LEVEL_RANGE
    )
