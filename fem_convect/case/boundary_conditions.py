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
class Wall:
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


def every_wall(settings: Settings) -> dict[str, Wall]:
    """Those of the domain's shape, with any that are periodic."""
    domain, sides = settings.domain, ["sides"]
    if domain.shape == "box":
        sides = [name for pair in PAIRS[1 : len(domain.size)] for name in pair]
    elif domain.shape != "file" and not domain.is_wedge:
        sides = []
    return {name: _wall(settings, name) for name in NAMES if name in (*PAIRS[0], *sides)}


def _wall(settings: Settings, name: str) -> Wall:
    moving = getattr(settings.boundaries, name) or settings.boundaries.sides
    heat: Any = settings.heat.sides if (own := getattr(settings.heat, name)) is None else own
    slip = moving.velocity if isinstance(moving, Driven) else str(moving)
    if isinstance(heat, Core):
        return Wall(name, slip, heat.temperature, capacity=heat.core_capacity)
    if isinstance(heat, Flux):
        return Wall(name, slip, flux=heat.flux)
    return Wall(name, slip, None if heat == INSULATING else heat)


def walls_of(settings: Settings) -> dict[str, Wall]:
    """Those that bound the flow. The sides of a mesh file that have no partner slip freely."""
    walls = {name: wall for name, wall in every_wall(settings).items() if wall.slip != PERIODIC}
    if settings.domain.shape == "file" and "sides" not in walls:
        return {"sides": Wall("sides", "free-slip"), **walls}
    return walls


def periodic_axes(settings: Settings) -> tuple[int, ...]:
    """Of a box."""
    walls = every_wall(settings)
    firsts = enumerate(walls.get(pair[0]) for pair in PAIRS[1:])
    return tuple(axis for axis, wall in firsts if wall and wall.slip == PERIODIC)


def holds_temperature(settings: Settings) -> bool:
    """Whether any wall does."""
    return any(wall.is_held for wall in every_wall(settings).values())


def has_usual_heat(settings: Settings) -> bool:
    """Whether the top is at 0, the bottom at 1, and the sides insulate."""
    return settings.heat == Heat()


def has_simple_budget(settings: Settings) -> bool:
    """Whether two Nusselt numbers and the mean temperature say all about the layer's heat."""
    is_plain = settings.physics.approximation == "boussinesq" and not evolving_key(settings)
    is_driven = any(wall.velocity for wall in every_wall(settings).values())
    is_uniform = settings.material.heating is None and not heating_compositions(settings)
    return has_usual_heat(settings) and is_plain and is_uniform and not is_driven


def heating_compositions(settings: Settings) -> list[str]:
    """The names of those that give heat."""
    return [name for name, each in settings.composition.named.items() if each.heating is not None]


def key_of(settings: Settings, table: str, wall: str) -> str:
    """The setting in [heat] or [boundaries] that a wall's condition comes from."""
    return f"{table}.{'sides' if getattr(getattr(settings, table), wall) is None else wall}"


def evolving_key(settings: Settings) -> str:
    """A setting that makes the model itself change in time, if there is one."""
    for name, wall in every_wall(settings).items():
        if any(uses(each, "time") for each in wall.velocity):
            return key_of(settings, "boundaries", name)
        if wall.has_changing_values or uses(wall.flux, "time"):
            return key_of(settings, "heat", name)
    if uses(settings.material.heating, "time"):
        return "material.heating"
    return "physics.half_life" if settings.physics.half_life else ""
