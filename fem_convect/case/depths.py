"""Where the rows of a table lie in the layer, whether it goes by depth, height or radius.

A table is never stretched or shifted to fit. It is placed by its unit and by the layer's geometry,
and it is refused if it does not then span the layer.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from pydantic import TypeAdapter, ValidationError

from fem_convect.arrays import Floats
from fem_convect.case.schema import Domain, Settings
from fem_convect.case.unit_parser import read_unit
from fem_convect.case.values import MAX_ROWS, Real

COORDINATES = ("depth", "height", "radius")
# The part of the layer that a table may stop short of. Its last value holds there.
_SHORT = 0.02
# Radii that differ by this part of the layer are one: the core's is 3480 km or 3481 km.
_SAME_RADIUS = 1e-3
# The Earth's radius is 200 times its crust. A table that reaches further is in another unit.
_FURTHEST = 200
# A row that is this near to a boundary lies on it.
_ROUNDING = 1e-9
_LENGTHS = {"km": 1e3, "m": 1.0, "cm": 1e-2, "mm": 1e-3}


class Untitled(list[float]):
    """The first column of a file with no titles, which is taken for depth if it fits as that."""


def by_depth(table: Mapping[str, Any], scaling: Callable[[], Settings]) -> dict[str, Any]:
    """Return an inline table's rows within the layer, by dimensionless depth. Raises ValueError.

    The values and their `unit` are left as they are. `scaling` gives the units and the domain.
    """
    rest = dict(table)
    given = [name for name in COORDINATES if name in rest]
    if len(given) != 1 or "values" not in rest:
        raise ValueError("needs `values`, and one of `depth`, `height` and `radius`; or a `file`.")
    coordinate = given[0]
    places, values = (_column(name, rest.pop(name)) for name in (coordinate, "values"))
    if len(places) != len(values):
        raise ValueError(f"has {len(values)} values, but needs one for each {coordinate}.")
    places, values = in_order(places, values)
    unit, surface = str(rest.pop("depth_unit", "")), rest.pop("surface_radius", None)
    if surface is not None and (coordinate != "radius" or type(surface) not in (int, float)):
        raise ValueError("has a surface_radius, which must be a number, in a table by radius.")
    try:
        depth = _placed(coordinate, places, unit, surface, scaling)
    except ValueError as error:
        hint = _fitting_unit(coordinate, places, unit, surface, scaling)
        if isinstance(table[coordinate], Untitled):
            hint += (
                " The file has no titles, so its first column was taken for depth. Add a first "
                'line that names each column and its unit, as "depth (km)", "height (km)" or '
                '"radius (km)", and then the property.'
            )
        raise ValueError(f"{error}{hint}") from None
    if coordinate != "depth":
        depth, values = depth[::-1], values[::-1]
    first = max(int(np.searchsorted(depth, _ROUNDING, "right")) - 1, 0)
    rows = slice(first, int(np.searchsorted(depth, 1 - _ROUNDING)) + 1)
    return {"depth": depth[rows].tolist(), "values": values[rows].tolist(), **rest}


def in_order(places: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Return the rows by rising coordinate, with each jump's sides kept. Raises ValueError."""
    if places[0] > places[-1]:
        places, values = places[::-1], values[::-1]
    if (np.diff(places) >= 0).all():
        return places, values
    order = np.argsort(places, kind="stable")
    places, values = places[order], values[order]
    if len(jumps := places[1:][(np.diff(places) == 0) & (np.diff(values) != 0)]):
        raise ValueError(
            f"has two values at {jumps[0]:g}, and its rows are out of order, so the sides of that "
            "jump are not known. Give one profile, from one end to the other."
        )
    return places, values


def table_change(old: Any, new: Any) -> str:
    """Return how one `Profile` differs from another, both as dictionaries, or nothing for other
    values.
    """
    if not all(isinstance(each, dict) and set(each) == {"depth", "values"} for each in (old, new)):
        return ""
    before, after = (list(zip(each["depth"], each["values"], strict=True)) for each in (old, new))
    if set(before) < set(after):
        cause = f"had only {len(before)} of its {len(after)} rows (earlier releases thinned tables)"
    elif old["values"] == new["values"]:
        cause = "had its rows at other depths (earlier releases took the highest row for the top)"
    else:
        cause = "had other rows"
    return f"{cause}; the result's own case.toml holds the table as it was"


def _column(name: str, given: Any) -> Floats:
    if not isinstance(given, Sequence) or isinstance(given, str) or len(given) < 2:
        raise ValueError(f"needs a list of at least two numbers as its `{name}`.")
    if len(given) > MAX_ROWS:
        raise ValueError(f"has more than the limit of {MAX_ROWS:,} rows.")
    if set(map(type, given)) == {float} and np.isfinite(numbers := np.array(given)).all():
        return numbers
    try:
        return np.array(TypeAdapter(list[Real]).validate_python(given))
    except ValidationError as error:
        entry = repr(error.errors()[0]["input"])[:30]
        raise ValueError(f"has {entry} in its `{name}`, where a finite number should be.") from None


def _placed(
    coordinate: str,
    places: Floats,
    unit: str,
    surface: float | None,
    scaling: Callable[[], Settings],
) -> Floats:
    """Return the dimensionless depth of each row. Raises ValueError unless they span the layer."""
    size = _size_of(unit, scaling)
    # In the table's own unit, and without the rounding error of the division.
    thickness, in_unit = float(f"{1 / size:.13g}"), f" {unit}" * bool(unit)
    top = {"depth": 0.0, "height": thickness}.get(coordinate, surface)
    if top is None:
        top = _outer_radius(places, thickness, in_unit, scaling().domain)
    depth = (places if coordinate == "depth" else top - places) * size
    first, last = depth.min(), depth.max()
    ends = (0, thickness) if coordinate == "depth" else (top - thickness, top)
    spans = (
        f"from {places[0]:g} to {places[-1]:g}{in_unit} in {coordinate}, and the layer goes from "
        f"{ends[0]:g} to {ends[1]:g}{in_unit}."
    )
    is_in_depths = unit or coordinate == "radius" or places[-1] <= 1 + _SHORT
    if last - first > _FURTHEST or not is_in_depths:
        raise ValueError(f"reaches too far: it goes {spans}")
    if first > _SHORT or last < 1 - _SHORT:
        raise ValueError(f"covers only a part of the layer, if any: it goes {spans}")
    return np.asarray(depth)


def _size_of(unit: str, scaling: Callable[[], Settings]) -> float:
    """Return the size of a unit of length, in depths of the layer."""
    if not unit:
        return 1.0
    if not (found := read_unit(unit)) or not found.measures("m"):
        raise ValueError(f"has the depth_unit {unit!r}, which is not a length.")
    if not (depth := scaling().units.depth):
        raise ValueError(f"is in {unit}, which needs the six scales of [units].")
    return found.size / depth


def _outer_radius(radii: Floats, thickness: float, in_unit: str, domain: Domain) -> float:
    """Return the radius of the top, in the table's unit. Raises ValueError if that is in doubt."""
    remedy = "surface_radius, the table's radius at the top of the layer"
    if domain.is_round:
        outer = thickness / (1 - domain.radius_ratio)
    elif domain.shape == "file" and domain.file and domain.gravity == "radial":
        from fem_convect.case.meshfile import read_mesh

        outer = thickness * (1 + (read_mesh(domain).inner_radius or 0))
    elif abs(np.ptp(radii) / thickness - 1) <= _SAME_RADIUS:  # it has only one place to go
        return float(radii[-1])
    else:
        raise ValueError(
            f"goes by radius, from {radii[0]:g} to {radii[-1]:g}{in_unit}, but a flat layer has no "
            f"radius, and this one is {thickness:g}{in_unit} thick. Give {remedy}."
        )
    # A shell that is a little larger than the table's planet would move every row down.
    if outer - radii[-1] > _SAME_RADIUS * thickness:
        if domain.shape != "file" and radii[-1] > thickness:
            remedy = f"domain.radius_ratio = {1 - thickness / radii[-1]:.6g}, or {remedy}"
        raise ValueError(
            f"reaches a radius of {radii[-1]:g}{in_unit}, but the top of the layer is at "
            f"{outer:g}{in_unit}. Give {remedy}."
        )
    return outer


def _fitting_unit(
    coordinate: str,
    places: Floats,
    unit: str,
    surface: float | None,
    scaling: Callable[[], Settings],
) -> str:
    """Return a sentence that names the unit in which a misplaced table would span the layer, if
    any.
    """
    if scaling().units.depth is None:
        is_large = not unit and np.ptp(places) > 1 + _SHORT
        return " Give depth_unit, and the scales of [units]." * bool(is_large)
    for other in sorted(set(_LENGTHS) - {unit}, key=_LENGTHS.__getitem__):
        try:
            _placed(coordinate, places, other, surface, scaling)
        except ValueError:
            continue
        return f' Give depth_unit = "{other}", with which it spans the layer.'
    return ""
