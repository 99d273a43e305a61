"""The settings of an inversion: what is unknown, what is observed, and how well."""

from typing import Annotated

from fem_convect.case.declarations import Table, setting
from fem_convect.case.relevance import among
from fem_convect.case.values import Amount, Auto, Count, Names, NonNegative, Positive, Text, Whole

_INVERTED = (among("study.kind", "inversion"),)


class Inversion(Table):
    """What an [inversion](inversion.md) seeks, and the data that it fits."""

    unknowns: Names | None = setting(
        None,
        "dotted keys; `initial.temperature` for that field, `material.viscosity` for a profile",
        when=_INVERTED,
    )
    observed: str | dict[str, Amount] | None = setting(
        None,
        "a result folder or a name of `[data]`; or for each thing to fit, one of those or a value",
        when=_INVERTED,
    )
    fit: Names | None = setting(
        None,
        "`final_temperature`, `surface_velocity`, `geoid`, `topography`, or any diagnostic; by "
        "default the keys of `observed`",
        when=_INVERTED,
    )
    uncertainties: dict[str, Amount] = setting(
        {},
        'for each thing to fit, the standard error of one datum, as `"5 m"` or `"2%"`',
        when=_INVERTED,
    )
    bounds: dict[str, tuple[Annotated[str, Text], Annotated[str, Text]]] = setting(
        {}, "for each unknown, its least and its greatest value", when=_INVERTED
    )
    layers: tuple[Positive, ...] | None = setting(
        None,
        "the depths between the layers of a viscosity profile; by default those of its table",
        quantity="length",
        min_length=1,
        max_length=40,
        when=_INVERTED,
    )
    degrees: tuple[Whole, Whole] | None = setting(
        None,
        "the lowest and the highest in which geoid and topography are fitted; half waves in a box",
        when=_INVERTED,
    )
    damping: Annotated[NonNegative | None, Auto] = setting(
        None,
        "weight of the change from the first guess; `auto` is 0.01 for the field, and else 0",
        when=_INVERTED,
    )
    smoothing: Annotated[NonNegative | None, Auto] = setting(
        None,
        "weight of that change's gradient; `auto` is 0.01 for the field, and 0 for a profile",
        when=_INVERTED,
    )
    iterations: Count = setting(50, "the most that the optimiser makes", when=_INVERTED)
    tolerance: Positive = setting(
        1e-4,
        "it ends once an iteration lowers the misfit by less than this part",
        lt=1,
        when=_INVERTED,
    )
