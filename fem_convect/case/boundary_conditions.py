"""The walls of a case, each with its own conditions, mechanical and thermal."""

from dataclasses import dataclass
from typing import Any

from fem_convect.case.formula import uses
from fem_convect.case.schema import Heat, Settings
from fem_convect.case.values import INSULATING, PERIODIC, Core, Driven, Flux

#: Opposite walls. Heat that enters by the first and leaves by the second counts as positive.
PAIRS = (("bottom", "top"), ("left", "right"), ("front", "back"))
#: Where walls that hold values meet, the later one has its way.
NAMES = ("sides", "back", "front", "right", "left", "bottom", "top")


@dataclass(frozen=True)
class Boundary:
    """`slip` is a word, or the velocity. Each amount is a number or a formula.

    A wall that holds a `temperature` has no `flux`. One with neither insulates.
    """

    name: str
    slip: str | tuple[float | str, ...]
    temperature: float | str | None = None
    flux: float | str | None = None
    #: That of a core beneath it, whose `temperature` is then the first.
    capacity: float | None = None

    @property
    def velocity(self) -> tuple[float | str, ...]:
        """Empty unless the wall is driven."""
        return () if isinstance(self.slip, str) else self.slip

    @property
    def is_held(self) -> bool:
        """Whether it holds a temperature."""
        return self.temperature is not None

    @property
    def insulates(self) -> bool:
        """Whether no heat is conducted through it."""
        return self.temperature is None and self.flux is None

    @property
    def has_changing_values(self) -> bool:
        """Whether what it holds changes in time."""
        amounts = (self.temperature, *self.velocity)
        return self.capacity is not None or any(uses(each, "time") for each in amounts)


def every_boundary(settings: Settings) -> dict[str, Boundary]:
    """Those of the domain's shape, with any that are periodic."""
    domain, sides = settings.domain, ["sides"]
    if domain.shape == "box":
        sides = [name for pair in PAIRS[1 : len(domain.size)] for name in pair]
    elif domain.shape != "file" and not domain.is_wedge:
        sides = []
    return {name: _boundary(settings, name) for name in NAMES if name in (*PAIRS[0], *sides)}


def _boundary(settings: Settings, name: str) -> Boundary:
    moving = getattr(settings.boundaries, name) or settings.boundaries.sides
    heat: Any = settings.heat.sides if (own := getattr(settings.heat, name)) is None else own
    slip = moving.velocity if isinstance(moving, Driven) else str(moving)
    if isinstance(heat, Core):
        return Boundary(name, slip, heat.temperature, capacity=heat.core_capacity)
    if isinstance(heat, Flux):
        return Boundary(name, slip, flux=heat.flux)
    return Boundary(name, slip, None if heat == INSULATING else heat)


def boundaries_of(settings: Settings) -> dict[str, Boundary]:
    """Those that bound the flow. The sides of a mesh file that have no partner slip freely."""
    boundaries = {
        name: boundary
        for name, boundary in every_boundary(settings).items()
        if boundary.slip != PERIODIC
    }
    if settings.domain.shape == "file" and "sides" not in boundaries:
        return {"sides": Boundary("sides", "free-slip"), **boundaries}
    return boundaries


def periodic_axes(settings: Settings) -> tuple[int, ...]:
    """Of a box."""
    boundaries = every_boundary(settings)
    firsts = enumerate(boundaries.get(pair[0]) for pair in PAIRS[1:])
    return tuple(axis for axis, boundary in firsts if boundary and boundary.slip == PERIODIC)


def holds_temperature(settings: Settings) -> bool:
    """Whether any wall does."""
    return any(boundary.is_held for boundary in every_boundary(settings).values())


def has_usual_heat(settings: Settings) -> bool:
    """Whether the top is at 0, the bottom at 1, and the sides insulate."""
    return settings.heat == Heat()


def has_simple_budget(settings: Settings) -> bool:
    """Whether two Nusselt numbers and the mean temperature say all about the layer's heat."""
    is_plain = settings.physics.approximation == "boussinesq" and not evolving_key(settings)
    is_driven = any(boundary.velocity for boundary in every_boundary(settings).values())
    is_uniform = settings.material.heating is None and not heating_compositions(settings)
    return has_usual_heat(settings) and is_plain and is_uniform and not is_driven


def heating_compositions(settings: Settings) -> list[str]:
    """The names of those that give heat."""
    return [name for name, each in settings.composition.named.items() if each.heating is not None]


def key_of(settings: Settings, table: str, boundary: str) -> str:
    """The setting in [heat] or [boundaries] that a wall's condition comes from."""
    return f"{table}.{'sides' if getattr(getattr(settings, table), boundary) is None else boundary}"


def evolving_key(settings: Settings) -> str:
    """A setting that makes the model itself change in time, if there is one."""
    for name, boundary in every_boundary(settings).items():
        if any(uses(each, "time") for each in boundary.velocity):
            return key_of(settings, "boundaries", name)
        if boundary.has_changing_values or uses(boundary.flux, "time"):
            return key_of(settings, "heat", name)
    if uses(settings.material.heating, "time"):
        return "material.heating"
    return "physics.half_life" if settings.physics.half_life else ""
