"""The settings of compositions."""

from typing import Annotated, Any

from pydantic import ConfigDict, Field, field_serializer, model_validator

from fem_convect.case.declarations import REQUIRED, Deferred, Table, setting
from fem_convect.case.formula import LEVEL, PLACE, PLACE_AND_TIME
from fem_convect.case.schema.viscosity import Viscosity
from fem_convect.case.state_variables import PROPERTIES, of_flow, of_rock, of_state
from fem_convect.case.values import (
    INITIAL,
    INSIDE,
    Amount,
    NonNegative,
    Positive,
    Real,
)


class OwnViscosity(Viscosity):
    """A composition's [own viscosity law](rock-types.md), with the keys of `[viscosity]`."""

    inherits: bool = setting(
        False,
        "whether `[viscosity]` gives the keys that it lacks, and `material.viscosity` acts on it; "
        "true by default unless it has a `law` or a `formula`",
    )


def _of_level(settings: Any) -> tuple[str, ...]:
    return (*LEVEL, *of_rock(settings))


def _of_place(settings: Any) -> tuple[str, ...]:
    return (*PLACE, *PROPERTIES, *of_rock(settings))


class OwnMaterial(Table):
    """A composition's [own properties](rock-types.md), each a number or a formula."""

    density: Amount | None = setting(
        None, "the whole of it, at T = 0; it may be 0", quantity="density", variables=_of_level
    )
    expansivity: Amount | None = setting(
        None, "of its own density", quantity="expansivity", variables=_of_level
    )
    conductivity: Amount | None = setting(
        None, "over that in Ra", quantity="conductivity", variables=_of_place
    )
    heat_capacity: Amount | None = setting(
        None, "for each unit of its own mass", quantity="heat_capacity", variables=_of_place
    )
    heating: Amount | None = setting(
        None,
        "in place of `physics.internal_heating` and `material.heating`",
        quantity="heating",
        variables=of_flow,
    )


class Composition(Table):
    """A field C that the rock carries, named as you like. See [Composition](composition.md)."""

    initial: Amount = setting(
        REQUIRED,
        "a formula of place; a comparison gives a sharp interface; 0 by default with a `source`",
        quantity="fraction",
        variables=PLACE,
    )
    source: Amount | None = setting(
        None,
        "its rate of change along a path: a formula of the state, which may name any composition",
        quantity="rate",
        variables=of_state,
    )
    inflow: Amount | None = setting(
        None,
        f'its value in the rock that enters: a formula of place and time, "{INITIAL}", or '
        f'"{INSIDE}" for that just inside the boundary',
        quantity="fraction",
        variables=PLACE_AND_TIME,
        words=(INITIAL, INSIDE),
    )
    rayleigh: Real | None = setting(None, "Rb, its weight at C = 1: positive sinks, negative rises")
    buoyancy: Real | None = setting(
        None, "the same as Rb/Ra: its extra density, over ρ α ΔT", quantity="jump"
    )
    viscosity_contrast: Positive | None = setting(None, "creep at C = 1, over that at C = 0")
    yield_contrast: Positive | None = setting(None, "the same for the yield stress")
    heating: Real | None = setting(
        None, "added to `physics.internal_heating` at C = 1", quantity="heating"
    )
    diffusivity: NonNegative = setting(
        0.0, "over that of heat; with none, particles carry it", quantity="diffusivity"
    )
    top: Real | None = setting(
        None, "with a diffusivity, the value that the top holds", quantity="fraction"
    )
    bottom: Real | None = setting(None, "likewise", quantity="fraction")
    entrainment_height: NonNegative | None = setting(
        None,
        "the part of it above this height is reported",
        le=1,
        quantity="length",
        is_continuable=False,
    )

    viscosity: OwnViscosity | None = setting(None, "a [law of its own](rock-types.md)")
    material: OwnMaterial | None = setting(None, "[properties of its own](rock-types.md)")

    @field_serializer("viscosity")
    def _as_given(self, law: OwnViscosity | None) -> dict[str, Any] | None:
        """Leave out the defaults, so that a fingerprint outlives the keys that are added later."""
        return law.model_dump(exclude_defaults=True) if law else None

    @model_validator(mode="before")
    @classmethod
    def _in_their_tables(cls, given: Any) -> Any:
        """Say where a property belongs that is given beside its table."""
        keys = given if isinstance(given, dict) else {}
        if stray := [key for key in keys if key in {*OwnMaterial.model_fields} - {"heating"}]:
            raise ValueError(f"write its {stray[0]} as material.{stray[0]}")
        if isinstance(law := keys.get("viscosity"), str | int | float):
            raise ValueError(f'write its viscosity as viscosity.formula = "{law}"')
        return given

    @model_validator(mode="before")
    @classmethod
    def _from_nothing(cls, given: Any) -> Any:
        """Start a field at 0 if it has a source, by which it can grow from there."""
        has_source = isinstance(given, dict) and given.get("source") is not None
        return {"initial": 0.0} | given if has_source else given


class Compositions(Table):
    """Each `Composition`, by its name."""

    is_continuable = True
    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Annotated[Composition, Deferred(Composition)]] = Field(init=False)

    @property
    def named(self) -> dict[str, Composition]:
        """The compositions, in the order given."""
        return self.__pydantic_extra__

    @property
    def carried(self) -> dict[str, Composition]:
        """The compositions that do not diffuse, and that particles carry."""
        return {name: each for name, each in self.named.items() if not each.diffusivity}

    @property
    def laws(self) -> dict[str, OwnViscosity]:
        """The law of each composition that has its own."""
        return {name: each.viscosity for name, each in self.named.items() if each.viscosity}

    @property
    def sources(self) -> dict[str, float | str]:
        """The source of each composition that has one. Such a field may take any value."""
        return {name: each.source for name, each in self.named.items() if each.source is not None}
