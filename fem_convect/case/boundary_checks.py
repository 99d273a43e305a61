"""Checks of the boundary conditions that need no mesh."""

from fem_convect.case.boundary_conditions import (
    PAIRS,
    Boundary,
    every_boundary,
    key_of,
    periodic_axes,
)
from fem_convect.case.boundary_types import (
    FlowCondition,
    Inflow,
    Interior,
    PartlyDriven,
    Sheared,
    Traction,
)
from fem_convect.case.effective_settings import dimension_of
from fem_convect.case.layers import Merged
from fem_convect.case.schema import Settings
from fem_convect.case.values import FREE


def check(settings: Settings, merged: Merged) -> None:
    """Raise CaseError for the first boundary condition that cannot be applied."""
    boundaries = every_boundary(settings)
    for name, boundary in boundaries.items():
        _parts(settings, merged, boundary)
        key = key_of(settings, "boundaries", name)
        for index, flow in enumerate(parts := boundary.flow.parts):
            _components(settings, merged, key + f".{index}" * (len(parts) > 1), flow)
            if isinstance(flow, Sheared):
                if settings.domain.shape != "box" or name not in PAIRS[0]:
                    raise merged.error(
                        key, "has a shear stress, which needs a box's top or bottom."
                    )
                flows = (each for other in boundaries.values() for each in other.flow.parts)
                is_free = all(each.allows_sliding and not any(each.held_axes) for each in flows)
                if 0 in periodic_axes(settings) and is_free and not settings.boundaries.interior:
                    raise merged.error(
                        key, "has a shear stress, which nothing resists. Make a boundary no-slip."
                    )
    for index, region in enumerate(settings.boundaries.interior or ()):
        _components(settings, merged, key := f"boundaries.interior.{index}", region)
        if not any(region.held_axes):
            raise merged.error(key, f'would be ignored: all of its velocity is "{FREE}".')
    _inflows(settings, merged, boundaries)


def _parts(settings: Settings, merged: Merged, boundary: Boundary) -> None:
    for table, parts in (("boundaries", boundary.flow.parts), ("heat", boundary.heat.parts)):
        key = key_of(settings, table, boundary.name)
        if parts[-1].where is not None:
            raise merged.error(
                key,
                "must be a list that ends with the condition on the rest of the boundary, which "
                "has no `where`.",
            )
        for index, part in enumerate(parts[:-1]):
            if part.where is None:
                raise merged.error(
                    f"{key}.{index}", "needs a `where`, since it is not the last part."
                )


def _components(
    settings: Settings, merged: Merged, key: str, flow: FlowCondition | Interior
) -> None:
    dimension = dimension_of(settings)
    for name in ("velocity", "traction"):
        if (given := getattr(flow, name, None)) is not None and len(given) != dimension:
            raise merged.error(key, f"needs a {name} with {dimension} components, along the axes.")
    if isinstance(flow, PartlyDriven) and flow.traction:
        for axis, speed, force in zip("xyz", flow.velocity, flow.traction, strict=False):
            if speed != FREE and force != 0:
                raise merged.error(
                    key,
                    f"gives both the velocity and a traction along {axis}. Make that traction 0.",
                )
    if isinstance(flow, Traction) and flow.held_axes and all(flow.held_axes):
        raise merged.error(key, f'has a traction, so a component of its velocity must be "{FREE}".')


def _inflows(settings: Settings, merged: Merged, boundaries: dict[str, Boundary]) -> None:
    """Refuse a temperature of the rock outside where none can enter, unless a base gave it."""
    latest = max(merged.age(key_of(settings, "boundaries", name)) for name in boundaries)
    is_closed = not any(each.is_permeable for each in boundaries.values())
    idle = ["heat.outside"] * (settings.heat.outside is not None and is_closed)
    keys = {name: key_of(settings, "heat", name) for name in boundaries}
    used = {keys[name] for name, each in boundaries.items() if each.is_permeable}
    for name, each in boundaries.items():
        if keys[name] not in used and any(isinstance(part, Inflow) for part in each.heat.parts):
            idle.append(keys[name])
    for key in idle:
        if merged.age(key) >= latest:
            raise merged.error(key, "would be ignored: no rock can enter there. See [boundaries].")
