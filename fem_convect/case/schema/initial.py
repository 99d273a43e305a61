"""The settings of the initial condition."""

from typing import Annotated

from fem_convect.case.declarations import Table, setting
from fem_convect.case.formula import PLACE
from fem_convect.case.relevance import FREE_SURFACE, absent, given
from fem_convect.case.values import (
    MAX_FORMULA,
    Amount,
    NonNegative,
    Positive,
    Real,
    Text,
    Whole,
)


class Initial(Table):
    """The initial condition: a background, plus a perturbation that is 0 on the top and bottom."""

    start: str | None = setting(
        None,
        "background: the result of another case (a name or file), or a result folder",
        when=(absent("initial.temperature"), absent("initial.interior_temperature")),
    )
    temperature: Annotated[str | None, Text] = setting(
        None,
        "background: a formula",
        max_length=MAX_FORMULA,
        quantity="temperature",
        variables=(*PLACE, "conductive"),
        when=(absent("initial.start"), absent("initial.interior_temperature")),
    )
    interior_temperature: Real | None = setting(
        None,
        "background: an isothermal interior between two boundary layers",
        quantity="temperature",
        when=(absent("initial.start"), absent("initial.temperature")),
    )
    boundary_layer: Positive = setting(
        0.1,
        "thickness of those layers",
        le=0.5,
        quantity="length",
        when=(given("initial.interior_temperature"),),
    )
    topography: Amount | None = setting(
        None,
        "the height of a [free surface](free-surface.md): a number or a formula",
        quantity="length",
        variables=PLACE,
        when=(FREE_SURFACE,),
    )
    amplitude: Real = setting(
        0.01,
        "of the perturbation; 0 by default with `start` or `temperature`",
        quantity="perturbation",
    )
    modes: tuple[tuple[Whole, ...], ...] = setting(
        ((1,),),
        "summed: half waves `[m]` or `[m, n]` across a box, `[m]` for cos mθ in an annulus "
        "(default 4), harmonics `[l, m]` in a shell (default `[3, 2]`); even across periodic sides",
        min_length=1,
        max_length=1000,
    )
    weights: tuple[Real, ...] | None = setting(None, "one factor for each mode")
    noise: NonNegative = setting(
        0.0, "rms of a smooth random perturbation, at mid-depth", quantity="perturbation"
    )
    seed: Whole = setting(0, "of that noise", ge=0, lt=2**63)
