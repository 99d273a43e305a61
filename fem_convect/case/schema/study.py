"""The settings that say what is asked of a model."""

from typing import Annotated, Any, Literal

from fem_convect.case import relevance
from fem_convect.case.declarations import Table, setting
from fem_convect.case.relevance import absent, among, given
from fem_convect.case.values import (
    Count,
    NonNegative,
    Positive,
    Real,
    Resolution,
    Whole,
    Word,
)


class Study(Table):
    """The question that a run answers."""

    kind: Annotated[
        Literal[
            "steady",
            "transient",
            "instantaneous",
            "sweep",
            "branches",
            "onset",
            "convergence",
            "cycle",
            "regimes",
            "inversion",
        ],
        Word,
    ] = setting("steady", "see [Studies](studies.md)")
    each: Annotated[Literal["steady", "transient", "instantaneous"], Word] = setting(
        "steady",
        "the study run at each point, or inverted; `transient` by default with `end_time`",
        when=(among("study.kind", *relevance.OF_MANY_RUNS),),
    )
    end_time: Positive | None = setting(
        None,
        "without it, run until the regime is clear",
        quantity="time",
        when=(relevance.TRANSIENT,),
    )
    end_travel: Positive | None = setting(
        None,
        "the run ends sooner, once the greatest speed has added up to this distance",
        quantity="length",
        when=(relevance.TRANSIENT, given("study.end_time")),
    )
    average_from: NonNegative | None = setting(
        None,
        "start of the window for means and extremes",
        quantity="time",
        when=(relevance.TRANSIENT, given("study.end_time")),
    )
    coarse_start: bool = setting(
        True,
        "settle on a coarse mesh first; false by default with `time.snapshot_interval`",
        when=(absent("study.end_time"),),
    )
    cycles: Count = setting(2, "whole cycles over which a periodic state is measured")
    mean_tolerance: Positive = setting(
        0.01,
        "relative error wanted in Nu, u_rms and ⟨T⟩ of a state that changes in time: of sampling, "
        "and twice as much of the mesh",
        lt=1,
    )
    mesh_error: bool = setting(
        True,
        "whether to run again on other meshes, for the error of a state that changes in time, and "
        "to refine it",
    )
    ensemble: Whole | None = setting(
        None,
        "how many runs to make, each from its own `initial.seed`; `initial.noise` is then 0.05 by "
        "default",
        ge=2,
        le=1000,
        when=(among("study.kind", "steady", "transient", "sweep"),),
    )
    parameters: dict[str, Any] = setting(
        {},
        "dotted key = a list of values, `{ from, to, step }`, or `{ from, to, count }`, to which "
        '`spacing = "log"` may be added',
        when=(among("study.kind", "sweep"),),
    )
    start: Annotated[Literal["initial", "upward", "downward", "loop"], Word] = setting(
        "initial",
        "start points from `[initial]`, or from a neighbour along the last parameter; a `loop` "
        "goes up and comes down",
        when=(among("study.kind", "sweep"),),
    )
    parameter: str = setting(
        "physics.rayleigh",
        "the dotted key that varies, as `domain.size.0`",
        when=(relevance.FOLLOWED, relevance.ALONG_A_RANGE),
    )
    range: tuple[Real, Real] | None = setting(
        None, "its two ends; onset starts at the first", when=(relevance.FOLLOWED,)
    )
    second_parameter: str | None = setting(
        None, "the other axis of a diagram of regimes", when=(among("study.kind", "regimes"),)
    )
    second_range: tuple[Real, Real] | None = setting(
        None, "its two ends", when=(among("study.kind", "regimes"),)
    )
    state: Annotated[Literal["conductive", "settled", "initial"], Word] = setting(
        "conductive",
        "the steady state to follow: conduction, the one `[initial]` leads to (default for "
        "all but onset), or the one nearest `[initial]`",
        when=(relevance.FOLLOWED, relevance.ALONG_A_RANGE),
    )
    cycle_from: Real | None = setting(
        None,
        "a value at which time integration finds a cycle, to follow",
        when=(among("study.kind", "branches"),),
    )
    cycle_step: Positive | None = setting(
        None,
        "the most by which one step along that branch changes the parameter",
        when=(among("study.kind", "branches"), given("study.cycle_from")),
    )
    switch: bool = setting(
        False,
        "whether to follow the branches that bifurcations shed",
        when=(among("study.kind", "branches"),),
        is_tacit=True,
    )
    other_states: Whole = setting(
        0,
        "how many more steady states to look for, at the same settings",
        ge=0,
        le=20,
        when=(among("study.kind", "steady", "transient"), absent("study.end_time")),
        is_tacit=True,
    )
    sensitivities: bool = setting(
        False,
        "whether to give the derivatives of a steady state, or of a run's end, by the settings",
        when=(among("study.kind", "steady", "transient", "sweep"),),
        is_tacit=True,
    )
    resolutions: tuple[Resolution, ...] | None = setting(
        None,
        "three or more meshes",
        min_length=3,
        max_length=100,
        when=(among("study.kind", "convergence"),),
    )
