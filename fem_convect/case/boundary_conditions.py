"""The boundaries of a case, each with its boundary conditions for the flow and for heat.

The types of condition are in `boundary_types.py`.
"""

from dataclasses import dataclass
from typing import Any

from fem_convect.case.boundary_types import (
    FLOW_WORDS,
    Core,
    DividedFlow,
    DividedHeat,
    FixedTemperature,
    FlowCondition,
    FlowWord,
    FreeSlip,
    HeatCondition,
    HeatValue,
    Insulating,
    NormalVelocity,
    Periodic,
)
from fem_convect.case.formula import uses
from fem_convect.case.relevance import heating_terms
from fem_convect.case.schema import Heat, Settings
from fem_convect.case.values import INITIAL, INSIDE, INSULATING

#: Opposite boundaries. Heat that enters by the first and leaves by the second counts as positive.
PAIRS = (("bottom", "top"), ("left", "right"), ("front", "back"))
#: Where two Dirichlet conditions meet, that of the later boundary holds.
NAMES = ("sides", "back", "front", "right", "left", "bottom", "top")


@dataclass(frozen=True)
class Boundary:
    """One named part of the domain's boundary, with its two conditions."""

    name: str
    flow: FlowCondition
    heat: HeatCondition

    @property
    def flows(self) -> dict[str, FlowCondition]:
        """The mechanical conditions by label: the boundary's name, or else as in `top_flow0`."""
        return self._labelled(self.flow.parts, "flow")

    @property
    def heats(self) -> dict[str, HeatCondition]:
        """The thermal conditions by label: the boundary's name, or else as in `top_heat0`."""
        return self._labelled(self.heat.parts, "heat")

    def _labelled[T](self, parts: tuple[T, ...], kind: str) -> dict[str, T]:
        if len(parts) == 1:
            return {self.name: parts[0]}
        return {f"{self.name}_{kind}{index}": each for index, each in enumerate(parts)}

    @property
    def velocity(self) -> tuple[float | str, ...]:
        """The Dirichlet values of the velocity, if they are given on the whole boundary."""
        return self.flow.held

    @property
    def temperature(self) -> float | str | None:
        """The Dirichlet value of the temperature, if the whole boundary has one."""
        return self.heat.held

    @property
    def capacity(self) -> float | None:
        """The heat capacity of a core beneath the boundary, if there is one."""
        return self.heat.core_capacity if isinstance(self.heat, Core) else None

    @property
    def is_held(self) -> bool:
        """Whether its temperature has a Dirichlet condition, at least on a part."""
        return any(each.held is not None for each in self.heat.parts)

    @property
    def insulates(self) -> bool:
        """Whether no heat is conducted through it."""
        return all(isinstance(each, Insulating) for each in self.heat.parts)

    @property
    def is_periodic(self) -> bool:
        """Whether it is joined to the opposite side."""
        return isinstance(self.flow, Periodic)

    @property
    def is_permeable(self) -> bool:
        """Whether rock may pass through it, carrying heat, and its traction may do work."""
        if self.is_periodic or self.flow.is_material:
            return False
        return any(
            each.held or each.admits_rock or not each.fixes_normal for each in self.flow.parts
        )

    @property
    def admits_rock(self) -> bool:
        """Whether there is rock beyond it, of which an insulating part gives the temperature."""
        return any(each.admits_rock for each in self.flow.parts)

    @property
    def amounts(self) -> list[tuple[str, float | str, bool]]:
        """Each number or formula in its conditions: its table, itself, and if it is Dirichlet's."""
        found: list[tuple[str, float | str, bool]] = []
        for flow in self.flow.parts:
            found += [("boundaries", each, True) for each in flow.held]
            is_held = isinstance(flow, NormalVelocity)
            found += [("boundaries", each, is_held) for each in flow.weak_amounts.values()]
        for heat in self.heat.parts:
            found += [("heat", heat.held, True)] * (heat.held is not None)
            found += [("heat", each, False) for each in heat.weak_amounts.values()]
        return found

    @property
    def divisions(self) -> list[float | str]:
        """The comparisons that divide it into parts."""
        parts = (*self.flow.parts, *self.heat.parts)
        return [each.where for each in parts if each.where is not None]

    @property
    def has_changing_values(self) -> bool:
        """Whether its Dirichlet values change in time."""
        held = (amount for _, amount, is_held in self.amounts if is_held)
        return self.capacity is not None or any(uses(each, "time") for each in held)


def boundary_of(label: str) -> str:
    """Return the name of the boundary that has the part with this label."""
    return label.partition("_")[0]


def every_boundary(settings: Settings) -> dict[str, Boundary]:
    """Return the boundaries of the domain's shape, including any that are periodic."""
    domain, sides = settings.domain, ["sides"]
    if domain.shape in ("box", "chunk"):
        sides = [name for pair in PAIRS[1 : 1 + len(domain.widths)] for name in pair]
    elif domain.shape != "file" and not domain.is_wedge:
        sides = []
    return {name: _boundary(settings, name) for name in NAMES if name in (*PAIRS[0], *sides)}


def _boundary(settings: Settings, name: str) -> Boundary:
    flow = getattr(settings.boundaries, name) or settings.boundaries.sides
    heat = settings.heat.sides if (own := getattr(settings.heat, name)) is None else own
    return Boundary(name, _flow_condition(flow), _heat_condition(heat))


def _flow_condition(given: Any) -> FlowCondition:
    if isinstance(given, tuple):
        parts = tuple(map(_flow_condition, given))
        return DividedFlow(conditions=parts) if len(parts) > 1 else parts[0]
    if isinstance(given, FlowWord):
        return FLOW_WORDS[given.condition](where=given.where)
    return given if isinstance(given, FlowCondition) else FLOW_WORDS[given]()


def _heat_condition(given: Any) -> HeatCondition:
    if isinstance(given, tuple):
        parts = tuple(map(_heat_condition, given))
        return DividedHeat(conditions=parts) if len(parts) > 1 else parts[0]
    if isinstance(given, HeatCondition):
        return given
    where, value = (given.where, given.condition) if isinstance(given, HeatValue) else (None, given)
    if value == INSULATING:
        return Insulating(where=where)
    return FixedTemperature(where=where, value=value)


def boundaries_of(settings: Settings) -> dict[str, Boundary]:
    """Return the boundaries that bound the flow. A mesh file's unpaired sides slip freely."""
    found = {name: each for name, each in every_boundary(settings).items() if not each.is_periodic}
    if settings.domain.shape == "file" and "sides" not in found:
        return {"sides": Boundary("sides", FreeSlip(), Insulating()), **found}
    return found


def divisions(settings: Settings) -> list[tuple[str, float | str]]:
    """Return each comparison that picks a part or a region, with its boundary's name if any."""
    found = [(name, w) for name, each in boundaries_of(settings).items() for w in each.divisions]
    return found + [("", region.where) for region in settings.boundaries.interior or ()]


def weak_amounts(settings: Settings) -> dict[str, float | str]:
    """Return the amounts that the boundaries' weak terms read, under names such as `flux.top`."""
    found: dict[str, float | str] = {}
    for boundary in boundaries_of(settings).values():
        for label, condition in (*boundary.flows.items(), *boundary.heats.items()):
            found |= {f"{name}.{label}": each for name, each in condition.weak_amounts.items()}
        for index, (name, each) in enumerate(settings.composition.named.items()):
            if boundary.is_permeable and each.diffusivity and each.inflow not in (None, INSIDE):
                found[f"inflow{index}.{boundary.name}"] = inflows(settings)[name]
    return found


def inflows(settings: Settings) -> dict[str, float | str]:
    """Return the amount of each composition in the rock that enters, where the case gives it."""
    return {
        name: each.initial if each.inflow in (INITIAL, INSIDE) else each.inflow
        for name, each in settings.composition.named.items()
        if each.inflow is not None
    }


def periodic_axes(settings: Settings) -> tuple[int, ...]:
    """Return the axes along which a box is periodic."""
    boundaries = every_boundary(settings)
    firsts = enumerate(boundaries.get(pair[0]) for pair in PAIRS[1:])
    return tuple(axis for axis, boundary in firsts if boundary and boundary.is_periodic)


def fixes_temperature_level(settings: Settings) -> bool:
    """Return whether any boundary condition fixes the level of the temperature."""
    return any(boundary.heat.fixes_level for boundary in every_boundary(settings).values())


def has_usual_heat(settings: Settings) -> bool:
    """Return whether the top is at 0, the bottom is at 1, and the sides insulate."""
    return settings.heat == Heat()


def has_simple_budget(settings: Settings) -> bool:
    """Return whether two Nusselt numbers and the mean temperature say all about the heat."""
    is_plain = settings.physics.approximation == "boussinesq" and not evolving_key(settings)
    is_closed = not any(boundary.is_permeable for boundary in every_boundary(settings).values())
    is_plain &= not heating_terms(settings) and not settings.material.table
    is_plain &= settings.material.heat_capacity is None
    is_uniform = settings.material.heating is None and not heating_compositions(settings)
    is_uniform &= not any(settings.terms.heating.values())
    return has_usual_heat(settings) and is_plain and is_uniform and is_closed


def heating_compositions(settings: Settings) -> list[str]:
    """Return the names of the compositions that produce heat."""
    return [name for name, each in settings.composition.named.items() if each.heating is not None]


def key_of(settings: Settings, table: str, boundary: str) -> str:
    """Return the key in [heat] or [boundaries] that gives a boundary, or a part, its condition."""
    boundary = boundary_of(boundary)
    return f"{table}.{'sides' if getattr(getattr(settings, table), boundary) is None else boundary}"


def has_changing_interior(settings: Settings) -> bool:
    """Return whether the velocity that is given inside changes in time."""
    return any(uses(u, "time") for each in settings.boundaries.interior or () for u in each.held)


def evolving_key(settings: Settings) -> str:
    """Return a setting that makes the model itself change in time, or nothing."""
    for name, boundary in every_boundary(settings).items():
        for table, amount, _ in boundary.amounts:
            if uses(amount, "time"):
                return key_of(settings, table, name)
        if boundary.has_changing_values:
            return key_of(settings, "heat", name)
    if has_changing_interior(settings):
        return "boundaries.interior"
    for name, given in settings.material.properties.items():
        if uses(given, "time"):
            return f"material.{name}"
    for name, source in settings.composition.sources.items():
        if uses(source, "time"):
            return f"composition.{name}.source"
    for name, inflow in inflows(settings).items():
        if uses(inflow, "time"):
            return f"composition.{name}.inflow"
    for kind in ("heating", "force"):
        if any({"time", "time_si"} & {*read} for read in getattr(settings.terms, kind).values()):
            return f"terms.{kind}"
    return "physics.half_life" if settings.physics.half_life else ""
