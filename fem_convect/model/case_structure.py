"""The `Structure` of a case on one mesh: all that decides which forms are compiled."""

from collections.abc import Mapping
from dataclasses import replace

from fem_convect.case import Case, settings_of
from fem_convect.case.boundary_conditions import (
    PAIRS,
    Boundary,
    boundaries_of,
    evolving_key,
    has_simple_budget,
)
from fem_convect.case.free_surface import moves_mesh
from fem_convect.material.properties import Makeup
from fem_convect.mesh.grid import Grid
from fem_convect.model.further_fields import further_fields
from fem_convect.model.mixtures import overlapping
from fem_convect.model.pressure_element import is_discontinuous
from fem_convect.model.structure import Structure
from fem_convect.model.weak_conditions import WeakConditions


def _is_counted(boundaries: Mapping[str, Boundary], name: str) -> bool:
    """Return whether heat crosses a boundary or its opposite. The top and bottom always count."""
    pair = next((pair for pair in PAIRS if name in pair), (name,))
    return "top" in pair or any(
        boundaries[each].is_permeable or not boundaries[each].insulates for each in pair
    )


def structure_of(case: Case, grid: Grid, has_symmetries: bool) -> Structure:
    """Return the structure of a case. Only a pattern in a model that `has_symmetries` can drift."""
    settings, geometry, level = settings_of(case), grid.geometry, grid.level
    boundaries = boundaries_of(settings)
    makeup = replace(Makeup.of(case), overlapping=overlapping(case, grid))
    driven = tuple(name for name in grid.present if boundaries[name].is_permeable)
    counted = tuple(name for name in grid.present if _is_counted(boundaries, name))
    return Structure(
        cell=geometry.cell,
        dimension=geometry.dimension,
        order=geometry.order(level),
        degree=level.degree,
        is_round=geometry.inner_radius is not None,
        is_aligned=geometry.is_aligned and not moves_mesh(settings),
        makeup=makeup,
        stabilised=level.stabilised,
        weak=WeakConditions.of(grid, boundaries),
        counted_boundaries=() if has_simple_budget(settings) else counted,
        driven_boundaries=driven,
        travels=has_symmetries and bool(driven or len(geometry.periods)),
        evolves=bool(evolving_key(settings)),
        has_end_time=bool(settings.study.end_time),
        further=further_fields(settings, makeup, geometry.dimension),
        moves_mesh=moves_mesh(settings),
        has_discontinuous_pressure=is_discontinuous(case, grid),
    )
