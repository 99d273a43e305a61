"""The settings of measurements beyond the standard ones."""

import re
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PlainValidator, field_serializer

from fem_convect.case.declarations import REQUIRED, Table, setting
from fem_convect.case.relevance import absent, among, given
from fem_convect.case.state_variables import of_state
from fem_convect.case.values import Amount, Count, Names, NonNegative, Positive, Real

#: The quantities of probes that are read on the top, and then all that have a word of their own.
ON_TOP = ("heat-flux", "topography", "geoid")
PROBE_WORDS = (
    *("temperature", "vertical-velocity", "vorticity"),
    *(*ON_TOP, "gradient-integral", "mean-temperature"),
)
#: A checkpoint holds tracers as text, and each is a row at every time.
MOST_TRACERS = 100_000


def _probed(value: Any) -> Any:
    """Return the word for a probe's quantity, however it is spelt, or else the formula given."""
    word = re.sub(r"[\s_-]+", "-", value.strip().lower()) if isinstance(value, str) else value
    return word if word in PROBE_WORDS else value


def _position(value: Any) -> Any:
    """Return a position's numbers as floats. `positions.py` reads those that have a unit."""

    def entry(given: Any) -> float | str:
        if isinstance(given, bool) or not isinstance(given, int | float | str):
            raise ValueError("it must hold numbers, or numbers with units in quotes")
        try:
            return float(given)
        except ValueError:
            return str(given)

    if isinstance(value, dict):
        return {str(name): entry(each) for name, each in value.items()}
    if not isinstance(value, list | tuple):
        raise ValueError("it must be a list of coordinates, or a table of them")
    return tuple(map(entry, value))


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _as_written(settings: Any) -> tuple[str, ...]:
    """Return the names of a formula that keeps its names in SI, since its text titles a column."""
    names = of_state(settings)
    return (
        *names,
        *(f"{name}_si" for name in names),
        *settings.data.in_formulas,
        "km",
        "Myr",
        "Gyr",
    )


Position = Annotated[Any, PlainValidator(_position)]


class Probe(Table):
    """A measurement at one place."""

    quantity: Annotated[Amount, BeforeValidator(_probed)] = setting(
        REQUIRED, "see [Diagnostics](diagnostics.md#probes)", variables=of_state
    )
    at: Position = setting(REQUIRED, "where")

    def coordinates(self, dimension: int) -> int:
        """Return the number of coordinates that `at` must hold."""
        counts = {"mean-temperature": 1, "gradient-integral": 2}
        return (
            dimension - 1 if self.quantity in ON_TOP else counts.get(str(self.quantity), dimension)
        )


class Ratio(Table):
    """The difference of two probes at one time, over their difference at the end."""

    between: tuple[str, str] = setting(REQUIRED, "the names of two probes")
    time: NonNegative = setting(REQUIRED, "when", quantity="time")


class Mean(Table):
    """The mean of a formula over the volume of a region."""

    of: Amount = setting(REQUIRED, "a formula of the state", variables=of_state)
    where: Amount = setting(
        1.0, "1 inside the region and 0 outside, as a comparison is", variables=of_state
    )
    at: Annotated[tuple[Position, ...], Field(min_length=1, max_length=MOST_TRACERS)] | None = (
        setting(None, "points over which it is taken, in place of the volume")
    )
    rms: bool | None = setting(None, "whether it is the root of the mean square")


#: The postprocessors of ASPECT whose columns the `statistics` file can have.
Postprocessor = Literal[
    "boundary pressures",
    "composition statistics",
    "domain volume statistics",
    "heat flux densities",
    "heat flux statistics",
    "heating statistics",
    "mass flux statistics",
    "material statistics",
    "particles",
    "pressure statistics",
    "temperature statistics",
    "topography",
    "velocity boundary statistics",
    "velocity statistics",
    "viscous dissipation statistics",
    "visualization",
]


class Statistics(Table):
    """A time series in [ASPECT's format](aspect.md#the-statistics-file). Its formulas are in SI."""

    postprocessors: tuple[Postprocessor, ...] = setting((), "whose columns it has, in order")
    years: bool = setting(True, "whether its times and speeds are in years, or else in seconds")
    start_time: Real = setting(0.0, "its time at time 0, in those")
    iterated: bool = setting(False, "whether it has a column for nonlinear iterations")
    boundaries: dict[str, str] = setting({}, "its name for each boundary = ours, in its order")
    fields: dict[str, str] = setting({}, "its name for each compositional field = a formula")
    unsolved: tuple[str, ...] = setting((), "the fields, or `Stokes`, with no count of iterations")
    density: str | None = setting(None, "a formula for its masses")
    heat_density: str | None = setting(None, "the density in the heat equation, if that differs")
    heat_capacity: str | None = setting(None, "for the heat that rock takes through a boundary")
    heating: dict[str, str] = setting({}, "the name of each source of heat = a formula, in W/m³")
    temperature_drop: Real | None = setting(None, "in K, for its nondimensional temperature")
    pressure_mean: tuple[Literal["top", "volume"], Real] | None = setting(
        None, "where its pressure has which mean, in Pa"
    )

    @property
    def formulas(self) -> list[str]:
        """All its formulas."""
        own = filter(None, (self.density, self.heat_density, self.heat_capacity))
        return [*own, *self.fields.values(), *self.heating.values()]


class Diagnostics(Table):
    """Measurements beyond the standard ones. See [Diagnostics](diagnostics.md)."""

    probes: dict[str, Probe] = setting({}, "name = `{ quantity, at }`")
    ratios: dict[str, Ratio] = setting(
        {},
        "name = `{ between, time }`: two probes' difference then, over that at the end",
        when=(given("study.end_time"),),
    )
    means: dict[str, Mean] = setting({}, "name = `{ of, where }`: a formula's mean over a region")
    fields: Names | None = setting(
        None, "more variables to write with the fields, such as `stress_xy`"
    )
    observed_geoid: str | None = setting(
        None,
        "the name in `[data]` of a geoid [to correlate with](geoid.md#an-observed-geoid)",
        when=(among("domain.shape", "shell"),),
    )
    surface: bool = setting(
        True, "write topography and heat flux along the top to surface.csv", is_tacit=True
    )
    statistics: Statistics | None = setting(
        None,
        "also write a [`statistics` file](aspect.md#the-statistics-file), as ASPECT does",
        when=(
            given("units.depth"),
            among("study.kind", "steady", "transient", "instantaneous", "sweep", "convergence"),
            among("solver.method", "coupled", "paper"),
        ),
    )

    @field_serializer("statistics")
    def _as_given(self, table: Statistics | None) -> dict[str, Any] | None:
        """Leave out the defaults, so that a fingerprint outlives the keys that are added later."""
        return {"years": table.years} | table.model_dump(exclude_defaults=True) if table else None


class Tracers(Table):
    """Parcels of rock whose paths are written to tracers.csv. See [Diagnostics](diagnostics.md)."""

    points: Annotated[tuple[Position, ...], Field(min_length=1, max_length=MOST_TRACERS)] | None = (
        setting(None, "where each starts")
    )
    count: Annotated[Count, Field(le=MOST_TRACERS)] | None = setting(
        None, "or how many to spread evenly"
    )
    record: Annotated[tuple[Amount, ...], BeforeValidator(_listed)] | None = setting(
        None,
        "variables or formulas to write, beside place, temperature and pressure",
        variables=_as_written,
    )
    interval: Positive | None = setting(
        None, "the time between rows; by default they follow the flow", quantity="time"
    )
    duration: Positive | None = setting(
        None,
        "of the paths in a steady state; by default, until its rms flow has moved 10 depths",
        quantity="time",
        when=(absent("study.end_time"),),
    )

    @property
    def are_given(self) -> bool:
        """Whether the case has any tracers."""
        return bool(self.points or self.count)
