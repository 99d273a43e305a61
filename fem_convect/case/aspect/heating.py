"""The heating models, each as a formula in W/m³."""

import math
from collections.abc import Callable

from fem_convect.case.aspect.algebra import (
    DEPTH,
    TIME,
    Term,
    Value,
    clipped,
    compared,
    exp,
    total,
)
from fem_convect.case.aspect.draft import Draft
from fem_convect.case.aspect.fields import Fields, fractions
from fem_convect.case.aspect.sections import Section

SHEAR, ADIABATIC, LATENT = "shear heating", "adiabatic heating", "latent heat"


def read_heating(
    draft: Draft, fields: Fields, density: Value, expansion: Value, gravity: Value
) -> dict[str, Value]:
    """Return each source of heat by its name. Latent heat has none here, since the phases give it.

    `density` is that of the heat equation, and `expansion` is the expansivity times temperature.
    """
    section = draft.root / "Heating model"

    def shear() -> Value:
        own = section / "Shear heating"
        own.only("Limit stress contribution to shear heating", "false", "a cap on shear heating")
        own.idle("Cohesion for maximum shear stress", "Friction angle for maximum shear stress")
        return Term("stress_si") ** 2 / Term("viscosity_si")

    def adiabatic() -> Value:
        if (section / "Adiabatic heating").flag("Use simplified adiabatic heating"):
            return -expansion * density * gravity * Term("vertical_velocity_si")
        return expansion * Term("pressure_advection_si")

    models: dict[str, Callable[[], Value]] = {
        "constant heating": lambda: (
            density * (section / "Constant heating").number("Radiogenic heating rate", 0)
        ),
        "function": lambda: density * draft.function(section / "Function")[0],
        "radioactive decay": lambda: density * _decay(draft, fields, section / "Radioactive decay"),
        "compositional heating": lambda: _by_composition(fields, section / "Compositional heating"),
        SHEAR: shear,
        ADIABATIC: adiabatic,
        LATENT: lambda: 0.0,
    }
    key = draft.list_key(section)
    return {
        n: models[n]() for n in draft.heating_models if section.is_among(key, n, models, "heating")
    }


def _by_composition(fields: Fields, section: Section) -> Value:
    count, key = len(fields.all) + 1, "Use compositional field for heat production averaging"
    has_background, *are_used = section.for_each(key, section.numbers(key, "1"), count)
    key = "Compositional heating values"
    background, *values = section.for_each(key, section.numbers(key, "0"), count)
    used = [(f, v) for f, v, is_used in zip(fields.all, values, are_used, strict=True) if is_used]
    shares: list[Value] = [field.value for field, _ in used]
    if not fields.are_shares([field for field, _ in used]) or any(
        f.kind == "strain" for f, _ in used
    ):
        shares = fractions(shares)
    background *= bool(has_background)
    return background + total((v - background) * s for (_, v), s in zip(used, shares, strict=True))


def _decay(draft: Draft, fields: Fields, section: Section) -> Value:
    """Return the heat of each kg, from elements whose concentrations are in parts per million."""
    count = section.whole("Number of elements", 0)
    keys = (
        "Heating rates",
        "Half decay times",
        *(f"Initial concentrations {n}" for n in ("mantle", "crust")),
    )
    columns = [section.numbers(key) for key in keys]
    for key in (key for key, each in zip(keys, columns, strict=True) if len(each) != count):
        raise section.error(key, f"must have {count} values.")
    crust = compared(DEPTH, "<", depth) if (depth := section.number("Crust depth", 0)) > 0 else 0.0
    number = section.whole("Crust composition number", 0)
    if section.flag("Crust defined by composition"):
        if number >= len(fields.all):
            raise section.error("Crust composition number", "is that of no field.")
        crust = clipped(fields.all[number].value, 0.0, 1.0)
    time = TIME + draft.start_time * draft.year
    return total(
        1e-6
        * rate
        * (below + (above - below) * crust)
        * exp(-math.log(2) / (life * draft.year) * time)
        for rate, life, below, above in zip(*columns, strict=True)
    )
