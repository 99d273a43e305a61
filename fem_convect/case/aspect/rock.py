"""What a material model comes to: formulas for its properties, and its laws of viscosity."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from fem_convect.arrays import Floats
from fem_convect.case.aspect.algebra import PRESSURE, Value, names_in
from fem_convect.case.aspect.fields import Field


class Reference(Protocol):
    """ASPECT's adiabatic conditions, as formulas of depth."""

    @property
    def temperature(self) -> Value:
        """The adiabat."""

    @property
    def pressure(self) -> Value:
        """The weight of the rock above."""

    @property
    def density(self) -> Value:
        """That of the rock on the adiabat."""

    def weight(self, depth: float, is_mean: bool = False) -> float:
        """Return the rise of the pressure with depth: at a depth, or in the mean down to it."""


class State(NamedTuple):
    """The variables that a material reads, besides the compositions and the depth."""

    temperature: Value
    pressure: Value
    reference: Reference


class Properties(NamedTuple):
    """The rock's properties in SI. It has a conductivity, or else a diffusivity."""

    density: Value
    expansivity: Value
    heat_capacity: Value
    conductivity: Value | None
    diffusivity: Value = 0.0
    #: The tables of [phases], and the part of the density that they stand for.
    phases: tuple[dict[str, Any], ...] = ()
    of_phases: Value = 0.0


class Law(NamedTuple):
    """A viscosity in Pa s, and the other keys of its table, which replace it if they name a law."""

    viscosity: Value
    keys: dict[str, Any] = {}  # noqa: RUF012


@dataclass(frozen=True)
class Rheology:
    """The law of the background, those of any rocks, and the fields whose powers multiply them."""

    background: Law
    rocks: list[tuple[Field, Law]] = field(default_factory=list)
    contrasts: list[tuple[Field, float]] = field(default_factory=list)
    averaging: str = "geometric"

    @property
    def laws(self) -> list[Law]:
        """The background's law, and then those of the rocks."""
        return [self.background, *(law for _, law in self.rocks)]

    @property
    def is_nonlinear(self) -> bool:
        """Whether a viscosity depends on the flow."""
        names = names_in(*(each.viscosity for each in self.laws))
        yields = any("cohesion" in each.keys for each in self.laws)
        return yields or bool(names & {"strain_rate_si", PRESSURE.text})

    @property
    def feels_pressure(self) -> bool:
        """Whether a viscosity depends on the whole pressure."""
        rubs = any("friction_angle" in e.keys and "yield_pressure" not in e.keys for e in self.laws)
        return rubs or PRESSURE.text in names_in(*(each.viscosity for each in self.laws))


@dataclass(frozen=True)
class Material:
    """One material model. `tables` has the depths and values of properties that a file gives."""

    properties: Callable[[State], Properties]
    rheology: Callable[[State], Rheology]
    is_compressible: bool = False
    tables: dict[str, tuple[Floats, Floats]] = field(default_factory=dict)
