"""The settings of measurements beyond the standard ones."""

import re
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PlainValidator

from fem_convect.case.declarations import REQUIRED, Table, setting
from fem_convect.case.relevance import absent, given
from fem_convect.case.state_variables import of_state
from fem_convect.case.values import Amount, Count, Names, NonNegative, Positive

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
    surface: bool = setting(
        True, "write topography and heat flux along the top to surface.csv", is_tacit=True
    )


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
