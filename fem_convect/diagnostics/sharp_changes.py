"""Where a property of the solved state changes abruptly within a cell, and what that may cost.

A jump at some temperature, or a change of phase with a Clapeyron slope, lies wherever the solution
puts it. So each property is sampled along lines across the cells, however its law is written.
"""

from typing import NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem

from fem_convect.arrays import Floats, Mask
from fem_convect.assembly.compilation import compile_expression
from fem_convect.case import Case, settings_of
from fem_convect.case.state_variables import named_in
from fem_convect.forms.viscosity import LAWS
from fem_convect.material.depth_tables import KEPT_POWERS, gauss
from fem_convect.material.properties import every_law
from fem_convect.mesh.geometry import Geometry
from fem_convect.model.model import Model
from fem_convect.runtime.timing import timed

#: The equal parts of a line, at the ends of which it is sampled.
PARTS = 24
# The ends of a line are read from this part of it within, so that a fitted jump is not seen.
_INSET = 3e-4
# A property is abrupt if in a few of the parts it changes so many times as fast as in any other.
# No polynomial of the elements does.
_FEW, _ABRUPT = 8, 4.0
# A change by less than this part of a property, or of its range, is not worth finding.
_FAINTEST = 2e-3
# Cells are sampled so many at a time, to bound the memory.
_CHUNK = 4000


class SharpChange(NamedTuple):
    """One property on the lines across this rank's cells, and more of it where it is abrupt."""

    name: str
    #: By cell and line, at the points of the equations' quadrature.
    felt: Floats
    #: By cell and line, whether it is abrupt there. The rest have a row for each such line.
    is_abrupt: Mask
    values: Floats
    #: The least and the greatest height of each abrupt change.
    heights: Floats


def may_be_sharp(case: Case) -> bool:
    """Return whether a property depends on the state in a way that is not known to be smooth."""
    settings = settings_of(case)
    named = {name for given in settings.material.properties.values() for name in named_in(given)}
    is_of_state = named - {*settings.parameters.named}
    is_unknown = any(each.law not in LAWS.values() for each in every_law(case))
    return is_unknown or bool(settings.phases.named or is_of_state)


def line_ends(geometry: Geometry) -> tuple[Floats, Floats]:
    """Return the ends of lines across the reference cell: from facet to facet, or in a simplex from
    each corner to the middle of the facet opposite.
    """
    corners, d = basix.geometry(basix.CellType[geometry.cell]), geometry.dimension
    if geometry.is_simplex:
        return corners, (corners.sum(axis=0) - corners) / d
    return 0.5 - np.eye(d) / 2, 0.5 + np.eye(d) / 2


def _properties(
    model: Model, w: Floats
) -> tuple[dict[str, ufl.core.expr.Expr], ufl.core.expr.Expr]:
    """Return the properties to sample, and the height.

    The viscosity is that at one typical strain rate, as a yielding one has cusps at rest.
    """
    material, u = model.expressions()
    rate = fem.Constant(model.grid.mesh, 1 + 2 * model.speed(w))
    viscosity = material.viscosity_at(u.temperature, rate)
    found = {"viscosity": viscosity, "conductivity": material.conductivity}
    found["heating"] = material.heating(viscosity)
    if not model.case["material.table"]:  # whose properties are interpolated between its rows
        found |= {"expansivity": material.expansivity, "heat capacity": material.heat_capacity}
        found["density"] = 1 + abs(material.expansion.deficit)
    if phases := material.phases:
        shares = [(each, each.fraction(u.temperature, material.layer.depth)) for each in phases]
        found["buoyancy"] = 1 + sum(abs(each.buoyancy) * share for each, share in shares)
        found["latent heat"] = 1 + material.dissipation_number * sum(
            abs(each.clapeyron * each.buoyancy) * 2 * share * (1 - share) / each.width
            for each, share in shares
        )
    return found, material.layer.height


def sharp_changes(model: Model, w: Floats) -> list[SharpChange]:
    """Return the properties that change abruptly within a cell of any rank."""
    if not may_be_sharp(model.case):
        return []
    (first, last), (named, height) = line_ends(model.geometry), _properties(model, w)
    even = np.linspace(0, 1, PARTS + 1).clip(_INSET, 1 - _INSET)
    along = np.append(even, gauss(model.level.degree + 1)[0])
    points = first[:, None] + along[:, None] * (last - first)[:, None]
    with timed("compilation"):
        parts = ufl.as_vector([*named.values(), height])
        expression = compile_expression(parts, points.reshape(-1, first.shape[1]))
    model.load(w)
    cells, found = np.arange(len(model.grid.cell_numbers), dtype=np.int32), []
    for some in np.split(cells, range(_CHUNK, len(cells), _CHUNK)):
        table = expression.eval(model.grid.mesh, some)
        *values, heights = np.moveaxis(table.reshape(-1, *points.shape[:2], len(named) + 1), -1, 0)
        found.append([_sampled(*each, heights) for each in zip(named, values, strict=True)])
    joined = (
        SharpChange(name, *map(np.concatenate, zip(*chunks, strict=True)))
        for name, chunks in zip(named, zip(*found, strict=True), strict=True)
    )
    return [each for each in joined if model.total(len(each.values))]


def _sampled(name: str, values: Floats, heights: Floats) -> tuple[Floats, Mask, Floats, Floats]:
    """Return the fields of a `SharpChange` on some cells."""
    even, felt = values[..., : PARTS + 1], values[..., PARTS + 1 :]
    if KEPT_POWERS.get(name) == -1:
        steps = np.abs(np.diff(np.log(np.maximum(even, 1e-300))))
    else:
        steps = np.abs(np.diff(even)) / np.maximum(1, np.abs(even).max(axis=-1, keepdims=True))
    usual = np.sort(steps, axis=-1)[..., -_FEW - 1, None]
    is_step = steps > np.maximum(_ABRUPT * usual, _FAINTEST)
    is_abrupt = is_step.any(axis=-1)
    ends = np.stack([heights[..., :PARTS][is_step], heights[..., 1 : PARTS + 1][is_step]], axis=1)
    return felt, is_abrupt, even[is_abrupt], np.sort(ends, axis=1)
