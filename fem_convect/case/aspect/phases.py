"""The changes of phase of a material model, and the deep phase's share at each."""

from dataclasses import dataclass
from typing import Any

from fem_convect.case.aspect.algebra import DEPTH, Value, call, compared, with_unit
from fem_convect.case.aspect.rock import State
from fem_convect.case.aspect.sections import Section


@dataclass(frozen=True)
class Transition:
    """A change of phase, whose `place` and `width` are depths, or else pressures."""

    place: float
    width: float
    temperature: float
    slope: float
    is_by_depth: bool

    def share(self, state: State, weight: float) -> Value:
        """Return the deep phase's share, where pressure rises by this `weight` with depth."""
        shift = self.slope * (state.temperature - self.temperature)
        if self.is_by_depth:
            beyond = DEPTH - self.place - (shift / weight if weight else 0.0)
        else:
            beyond = state.pressure - self.place - shift
        if not self.width:
            return compared(beyond, ">", 0.0)
        return 0.5 * (1 + call("tanh", beyond / self.width))

    def table(self, jump: float, weight: float) -> dict[str, Any]:
        """Return its table of [phases]. The slope is still to be multiplied by the top's weight."""
        lengths = {"depth": with_unit(self.place, "m"), "width": with_unit(self.width, "m")}
        own = {
            "temperature": with_unit(self.temperature, "K"),
            "buoyancy": with_unit(jump, "kg/m3"),
        }
        return lengths | own | {"clapeyron": self.slope / weight}


def read_transitions(section: Section, names: list[str]) -> list[list[Transition]]:
    """Return the changes of phase of each of some rocks, the shallowest first."""

    def listed(key: str) -> list[list[float]]:
        key = f"Phase transition {key}"
        if ":" in section.text(key):
            given = dict(section.pairs(key))
            texts = [given.get(name, given.get("all", "")) for name in names]
        else:
            texts = section.items(key) or [""]
            texts = section.for_each(key, texts, len(names)) if names[1:] else ["|".join(texts)]
        return [[section.as_number(key, v) for v in text.split("|") if text] for text in texts]

    is_by_depth = section.flag("Define transition by depth instead of pressure", True)
    ours, others = ("depths", "widths"), ("pressures", "pressure widths")
    ours, others = (ours, others) if is_by_depth else (others, ours)
    section.idle(*(f"Phase transition {key}" for key in others))
    for end in ("lower", "upper"):
        if section.text(key := f"Phase transition temperature {end} limits"):
            section.lack(key, "changes of phase within a range of temperature.")
    columns = [listed(key) for key in (*ours, "temperatures", "Clapeyron slopes")]
    if len({tuple(map(len, each)) for each in columns}) > 1:
        problem = "must have as many values as the widths, the temperatures and the slopes."
        raise section.error(f"Phase transition {ours[0]}", problem)
    return [
        [
            Transition(place, width, at, slope, is_by_depth)
            for place, width, at, slope in zip(*rock, strict=True)
        ]
        for rock in zip(*columns, strict=True)
    ]
