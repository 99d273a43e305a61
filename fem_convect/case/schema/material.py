"""The settings of the rock's properties and of its phase changes."""

from collections.abc import Callable
from typing import Annotated, Any, Literal

from pydantic import ConfigDict, Field

from fem_convect.case import relevance
from fem_convect.case.declarations import REQUIRED, Table, setting
from fem_convect.case.formula import LEVEL, PLACE
from fem_convect.case.relevance import absent, given
from fem_convect.case.state_variables import PROPERTIES, of_flow, of_rock
from fem_convect.case.values import (
    NonNegative,
    Positive,
    Property,
    Real,
    Word,
)


def _state_and(*names: str) -> Callable[[Any], tuple[str, ...]]:
    return lambda settings: (*names, *of_rock(settings))


class Material(Table):
    """Properties that vary. Each is a number, a [table](tables.md), or a formula of place and
    [of the state](properties.md).
    """

    is_continuable = True
    viscosity: Property | None = setting(
        None,
        "a factor on the law's creep",
        quantity="viscosity",
        variables=_state_and(*PLACE),
        is_positive=True,
        plausible=1e10,
    )
    expansivity: Property | None = setting(
        None,
        "over that in Ra; of depth and the state",
        quantity="expansivity",
        variables=_state_and(*LEVEL, "density", "expansivity"),
        plausible=1e3,
        when=(absent("material.table"),),
    )
    conductivity: Property | None = setting(
        None,
        "over that in Ra",
        quantity="conductivity",
        variables=_state_and(*PLACE, *PROPERTIES),
        is_positive=True,
        plausible=1e6,
    )
    heat_capacity: Property | None = setting(
        None,
        "for each unit of mass, over that in Ra",
        quantity="heat_capacity",
        variables=_state_and(*PLACE, *PROPERTIES),
        is_positive=True,
        plausible=1e6,
        when=(absent("material.table"),),
    )
    heating: Property | None = setting(
        None,
        "added to `physics.internal_heating`; it may also depend on the flow, and on time",
        quantity="heating",
        variables=of_flow,
        plausible=1e6,
    )
    density: Property | None = setting(
        None,
        "of depth, it is ρ̄, exp(Di depth) by default; of the state, it also gives buoyancy",
        quantity="density",
        variables=_state_and(*LEVEL, "density", "expansivity"),
        is_positive=True,
        plausible=100,
        when=(relevance.HAS_DENSITY, absent("material.table")),
    )
    gravity: Property | None = setting(
        None,
        "its [strength by depth](physics.md#gravity-that-varies-with-depth), over that in Ra",
        quantity="acceleration",
        variables=LEVEL,
        is_positive=True,
        plausible=5,
    )
    table: str | None = setting(
        None,
        "a [table of Perple_X](properties.md#mineral-tables), relative to the case file",
        is_continuable=False,
    )
    beyond_table: Annotated[Literal["stop", "nearest", "extrapolate"], Word] = setting(
        "stop",
        "outside the table: stop the run, take its nearest values, or also extend its density",
        when=(given("material.table"),),
        is_tacit=True,
    )

    @property
    def properties(self) -> dict[str, Any]:
        """The properties that it gives as a number, a formula or a table by depth."""
        return {
            name: value
            for name, value in self
            if value is not None and name not in ("table", "beyond_table")
        }


class Phase(Table):
    """A change of phase, under a name of your choice. See [Physics](physics.md#phase-changes)."""

    depth: NonNegative = setting(
        REQUIRED, "where it is at its `temperature`", le=1, quantity="length"
    )
    temperature: Real = setting(0.5, "see `depth`", quantity="temperature")
    clapeyron: Real = setting(
        0.0, "how far it sinks for each unit of temperature", ge=-100, le=100, quantity="slope"
    )
    buoyancy: Real = setting(0.0, "the deep phase's extra density, over ρ α ΔT", quantity="jump")
    width: Positive = setting(0.05, "of its tanh", le=1, quantity="length")
    viscosity_contrast: Positive | None = setting(None, "the deep phase's creep over the other's")


class Phases(Table):
    """Each `Phase`, by its name."""

    is_continuable = True
    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Phase] = Field(init=False)

    @property
    def named(self) -> dict[str, Phase]:
        """The changes of phase, in the order given."""
        return self.__pydantic_extra__
