"""The settings that give a model its dimensions."""

from fem_convect.case import relevance
from fem_convect.case.declarations import Table, setting
from fem_convect.case.relevance import given
from fem_convect.case.values import (
    NonNegative,
    Positive,
)


class Units(Table):
    """[Scales](units.md) in SI, which add dimensional results. Give the first six, but for
    [those that the model lacks](units.md#no-drop-of-temperature).
    """

    is_continuable = True
    depth: Positive | None = setting(None, "m", si_units=("m", "km"))
    density: Positive | None = setting(None, "kg/m³", si_units=("kg/m3", "g/cm3"))
    gravity: NonNegative | None = setting(None, "m/s²; it may be 0", si_units=("m/s2",))
    temperature_drop: Positive | None = setting(None, "K", si_units=("K",))
    thermal_expansivity: Positive | None = setting(None, "1/K", si_units=("1/K",))
    thermal_diffusivity: Positive | None = setting(None, "m²/s", si_units=("m2/s",))
    heat_capacity: Positive = setting(
        1250.0, "J/(kg K)", si_units=("J/kg/K",), when=(given("units.depth"),)
    )
    viscosity: Positive | None = setting(
        None, "η₀ in Pa s; it sets `physics.rayleigh`", si_units=("Pa s",)
    )
    yield_stress: Positive | None = setting(
        None,
        "Pa; it sets `viscosity.yield_stress`",
        si_units=("Pa", "MPa"),
        when=(relevance.PLASTIC,),
    )
    internal_heating: NonNegative | None = setting(
        None,
        "W/kg; it sets `physics.internal_heating`",
        si_units=("W/kg", "pW/kg", "W/m3", "μW/m3"),
    )
