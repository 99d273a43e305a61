"""The headline diagnostics of a state, and the heat budget that they must close."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

#: Below this, a number's error is not taken relative to it, as with the velocity of conduction.
SMALL = 0.05
_USUAL = ("nusselt_top", "nusselt_bottom")
_SIDES = tuple(f"nusselt_{boundary}" for boundary in ("left", "right", "front", "back", "sides"))

#: Numbers by name: those of one state, or columns of a series.
type Numbers = Mapping[str, Any]


def headline(names: Iterable[str]) -> list[str]:
    """Return the diagnostics whose errors decide the finest mesh and the length of a run."""
    has_sides = "heat_content" in (names := set(names))  # elsewhere a probe may have such a name
    sides = (name for name in _SIDES if has_sides and name in names)
    usual = () if "rms_velocity" in names and "nusselt_top" not in names else _USUAL
    return [*usual, "rms_velocity", "mean_temperature", *sides]


def telling_nusselt(numbers: Numbers) -> str:
    """Return the name of the top's Nusselt number, or of another if the top insulates.

    A model that conducts no heat has none, and is told by the speed of its surface.
    """
    names = [name for name in headline(numbers) if name.startswith("nusselt")]
    usual = "nusselt_top" if names else "surface_rms_velocity"
    return next((name for name in names if np.any(numbers[name])), usual)


def scales(means: Numbers) -> dict[str, float]:
    """Return what errors are relative to. With heating, the bottom's flow can be near zero."""
    names = headline(means)
    flow = max([SMALL, *(abs(means[name]) for name in names if "nusselt" in name)])
    return {name: flow if "nusselt" in name else max(abs(means[name]), SMALL) for name in names}


@dataclass(frozen=True)
class Budget:
    """The layer's heat is `capacity` times the number `content`, and changes at the rate `gain`.

    `gains` and `flows` give the factors of the numbers that add to it, and that pass through it.
    By default all are Nusselt numbers. `core` is the heat of a core for each unit of temperature.
    """

    produced: float
    capacity: float
    content: str = "mean_temperature"
    gains: Mapping[str, float] = field(
        default_factory=lambda: dict(zip(_USUAL, (-1, 1), strict=True))
    )
    flows: Mapping[str, float] = field(default_factory=lambda: dict.fromkeys(_USUAL, 1))
    core: float = 0.0

    def names(self, numbers: Numbers) -> list[str]:
        """Return the diagnostics that the budget reads, with the headline ones."""
        return [*dict.fromkeys([*headline(numbers), self.content, *self.gains, *self.flows])]

    def heat(self, numbers: Numbers) -> Any:
        """Return the heat that the layer holds."""
        return self.capacity * numbers[self.content]

    def gain(self, numbers: Numbers) -> Any:
        """Return the rate at which the boundaries and the sources bring in heat."""
        return self.produced + sum(factor * numbers[name] for name, factor in self.gains.items())

    def flow(self, numbers: Numbers) -> float:
        """Return the greatest flow of heat that passes through the layer."""
        return float(
            max(1e-9, *(abs(factor * numbers[name]) for name, factor in self.flows.items()))
        )

    def leak(self, means: Numbers, stored: float) -> float:
        """Return the part of the heat flow that neither the gain nor the storing explains.

        A flow that is free of divergence only on the scale of the mesh makes it.
        """
        return float((stored - self.gain(means)) / self.flow(means))
