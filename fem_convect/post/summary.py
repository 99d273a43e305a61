"""The typed form of summary.json: one class for each kind of study.

The stored `study` chooses the class. An entry that an earlier release or an unfinished run lacks
has a default, and entries that no table or figure shows are left to `Result.summary`.
docs/results.md says what each entry means.
"""

import math
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator

from fem_convect.case.references import numbers_of
from fem_convect.errors import CaseError

#: A summary as summary.json holds it.
type StoredSummary = Mapping[str, Any]
#: JSON has no NaN, so a summary holds null in its place.
type Number = Annotated[float, BeforeValidator(lambda value: math.nan if value is None else value)]
type Numbers = dict[str, Number]
#: A place in a regime diagram, as the values of its two settings by their dotted keys.
type Place = dict[str, float]


class Entry(BaseModel):
    """A part of a summary. Its validator is built on first use, which keeps start-up short."""

    model_config = ConfigDict(frozen=True, defer_build=True)


class Reference(Entry):
    """The values that one source gives for the case, by quantity and then by code."""

    grade: str
    source: str
    outliers: list[str] = []
    values: dict[str, Numbers]

    def trusted(self, quantity: str) -> dict[str, float]:
        """Each code's value of a quantity, leaving out the outliers."""
        values = self.values.get(quantity, {})
        return {code: value for code, value in values.items() if code not in self.outliers}


class Measured(Entry):
    """The diagnostics of a state, with their errors and any reference values."""

    #: Whether the verdict passed its checks, or None if it had none.
    confirmed: bool | None = None
    diagnostics: Numbers = {}
    minimum: Numbers = {}
    maximum: Numbers = {}
    errors: dict[str, float | None] = {}
    #: With [units], the numbers in SI and their errors, under names that end in the unit.
    dimensional: Numbers = {}
    dimensional_errors: dict[str, float | None] = {}
    #: The Rayleigh number, if the case has [units].
    rayleigh: float | None = None
    comparisons: list[Reference] = []
    #: Every number under the name that errors and references use, such as `maximum.nusselt_top`.
    numbers: Numbers = {}

    @model_validator(mode="before")
    @classmethod
    def _with_numbers(cls, stored: Any) -> Any:
        return {**stored, "numbers": numbers_of(stored)} if isinstance(stored, Mapping) else stored


class FinalState(Measured):
    """The state that a run ended in: its regime, its stability and its diagnostics."""

    regime: str = "unsettled"
    lid: str = ""
    #: The shape of the flow, such as its number of cells.
    pattern: str | None = None
    creeping: bool = False
    stable: bool | None = None
    growth_rate: float | None = None
    frequency: float | None = None
    period: float | None = None
    peaks_in_period: int = 1
    fields_repeat: bool = True
    #: Whether a free surface was "moving" or "linearised".
    free_surface: str | None = None
    pattern_shares: Numbers = {}
    unknowns: int = 0
    resolution: int | None = None
    time: float | None = None
    window: tuple[float, float] = (0, 0)
    final: Numbers = {}

    @property
    def has_window(self) -> bool:
        """Whether the diagnostics are means over a span of time."""
        return self.window[0] < self.window[1]

    @property
    def values_are(self) -> str:
        """Whether the diagnostics are those of a "steady" state, "means" in time, or "final"."""
        if self.has_window:  # even of a state that became steady, with study.average_from
            return "means"
        if self.regime in ("steady", "travelling"):
            return "steady"
        return "" if self.time is None else "final"

    @property
    def has_extremes(self) -> bool:
        """Whether the diagnostics vary in time, so that their minima and maxima are of interest."""
        return self.regime != "steady" and self.has_window


class OtherState(FinalState):
    """A steady state other than the one that the initial condition leads to."""

    state: int
    fields: str | None = None


class Point(FinalState):
    """One run of a sweep or a convergence study. A run that failed has an `error`."""

    parameters: dict[str, float]
    folder: str
    #: In a loop, whether it is on the way "upward" or "downward".
    direction: str | None = None
    warnings: list[str] = []
    error: str | None = None


class Edit(Entry):
    """A change that the user's program made to a running simulation, `count` times."""

    what: str
    time: float
    count: int = 1
    last_time: float | None = None


class Edited(Entry):
    """The changes that were made to a simulation, and the errors that they kept it from giving."""

    edits: list[Edit] = []
    errors_not_estimated: list[str] = []


class UserTerms(Entry):
    """The names of the heat sources, forces and diagnostics that the user added in Python."""

    heating: list[str] = []
    force: list[str] = []
    diagnostic: list[str] = []


class Summary(Measured):
    """What the summary of every study holds."""

    study: str
    case: str = ""
    description: str = ""
    finished: bool = True
    #: The name of the method, unless that is the finite elements.
    method: str | None = None
    #: The symmetry within which stability was tested, in a part of a ring or a shell.
    symmetry: str | None = None
    terms: UserTerms | None = None
    edited: Edited | None = None
    stopped_at: float | None = None
    warnings: list[str] = []
    versions: dict[str, str] = {}
    timings: Numbers = {}
    ranks: int = 1
    working_ranks: int = 1

    @property
    def user_diagnostics(self) -> list[str]:
        """The names that were given to `Case.with_diagnostic`."""
        return self.terms.diagnostic if self.terms else []


class Sensitivities(Entry):
    """Derivatives, their errors and their exponents, by diagnostic and then by dotted key."""

    sensitivities: dict[str, Numbers] = {}
    sensitivity_errors: dict[str, Numbers] = {}
    exponents: dict[str, Numbers] = {}


class StateSummary(Summary, FinalState, Sensitivities):
    """The summary of a steady, transient, instantaneous or cycle study."""

    sampling_errors: dict[str, float | None] | None = None
    mesh_errors: dict[str, float | None] | None = None
    #: Why the errors of the mesh and of the steps were not estimated.
    unchecked: str | None = None
    multipliers: list[tuple[Number, Number]] = []
    heat_budget: Numbers = {}
    dimensional_sensitivities: Sensitivities | None = None
    other_states: list[OtherState] = []


class Convergence(Entry):
    """How one diagnostic converges with the mesh."""

    order: float | None
    extrapolated: float | None
    asymptotic: bool


class EnsembleSpread(Entry):
    """The mean and the spread of each number, over the members of an ensemble with these seeds."""

    seeds: list[int]
    mean: Numbers
    errors: Numbers
    spread: Numbers
    lowest: Numbers
    highest: Numbers


class EnsembleOutcome(EnsembleSpread):
    """The members of an ensemble that came to the same."""

    regime: str
    pattern: str
    lid: str


class Ensemble(EnsembleSpread):
    """All the members of an ensemble, at one value of any other settings that are swept."""

    parameters: dict[str, float]
    direction: str | None = None
    outcomes: list[EnsembleOutcome]


class SweepSummary(Summary):
    """The summary of a sweep, or of a convergence study, which is a sweep over the mesh."""

    points: list[Point] = []
    failed: int = 0
    convergence: dict[str, Convergence] = {}
    ensembles: list[Ensemble] = []

    @property
    def solved(self) -> list[Point]:
        """The points that did not fail."""
        return [point for point in self.points if point.error is None]


class OnsetSummary(Summary):
    """The summary of a search for the value of a parameter at which stability changes."""

    parameter: str
    critical_value: float
    kind: str
    criticality: str | None = None


class Bifurcation(Measured):
    """A bifurcation of steady states, or of cycles, which also has minima and maxima."""

    kind: str
    criticality: str | None = None
    value: float
    error: float | None = None
    frequency: float | None = None
    mode: str = ""
    branch: int = 0


class Branch(Entry):
    """A branch that begins or ends at bifurcations of others, which `meets` gives by index."""

    branch: int
    meets: list[int | None] = []
    ends: list[str] = []


class BranchesSummary(Summary):
    """The summary of a continuation in one parameter."""

    parameter: str
    bifurcations: list[Bifurcation]
    shed_branches: list[Branch] = []
    cycle_branches: list[Branch] = []
    periodic_range: tuple[float, float] | None = None
    coexistence: list[tuple[float, float]] = []


class DiagramAxis(Entry):
    """One of the two settings that a regime diagram spans."""

    key: str
    first: float
    last: float
    is_logarithmic: bool


class Curve(Entry):
    """A curve of bifurcations in a regime diagram."""

    kind: str
    points: list[Place]
    errors: list[Numbers]
    frequencies: list[Number]
    #: Whether the curve is itself a border between regions.
    boundary: int


class Probe(Entry):
    """A place in a regime diagram, with the stable states that were found there."""

    point: Place
    regimes: list[str]
    states: list[FinalState]


class Region(Entry):
    """A part of a regime diagram that no curve divides."""

    point: Place
    area: float
    regimes: list[str]
    uniform: bool
    probes: list[Probe]


class Bracket(Entry):
    """The last place at which a time-dependent state persisted, and the first where it did not."""

    held: Place | None
    lost: Place


class Overlap(Entry):
    """The part of a regime diagram in which a time-dependent state coexists with a steady one."""

    outline: list[Place]
    brackets: list[Bracket]


class RegimesSummary(Summary):
    """The summary of a regime diagram in two parameters."""

    axes: list[DiagramAxis]
    curves: list[Curve]
    boundaries: list[list[Place]]
    regions: list[Region]
    overlaps: list[Overlap] = []


class MethodRun(Entry):
    """One run of one method in a comparison."""

    resolution: int | None = None
    unknowns: int | None = None
    regime: str = "failed"
    error: str | None = None
    seconds: float | None = None


class Quantity(Entry):
    """One method's value of a diagnostic, and how far that is from the finite elements' value."""

    value: Number
    error: float | None
    values: list[Number] = []
    order: float | None = None
    extrapolated: float | None = None
    difference: float | None = None
    margin: float | None = None
    finding: str = ""


class Method(Entry):
    """One method's part in a comparison."""

    runs: list[MethodRun]
    quantities: dict[str, Quantity]
    finding: str = ""
    regime_finding: str = ""


class Fitted(Entry):
    """How well one kind of data is fitted. The two rms values are in its `unit`."""

    count: int
    unit: str
    rms_observed: Number
    rms_residual: Number
    #: The mean of the squared residuals over their squared uncertainty, if that was given.
    chi_squared: float | None = None


class Inverted(Entry):
    """What an inversion found. Its numbers are by dotted key."""

    unknowns: list[str]
    values: Numbers
    first_guess: Numbers
    errors: dict[str, float | None]
    mesh_errors: Numbers = {}
    correlations: dict[str, Numbers] = {}
    undetermined: list[Numbers] = []
    layers: dict[str, tuple[float, float]] = {}
    misfit: list[Number]
    converged: bool
    fit: dict[str, Fitted]


class InversionSummary(Summary):
    """The summary of an inversion."""

    inversion: Inverted


class ComparisonSummary(Summary):
    """The summary that `compare` writes."""

    agree: bool | None
    methods: dict[str, Method]
    left_out: dict[str, str] = {}


_CLASSES: dict[str, type[Summary]] = {
    **dict.fromkeys(("steady", "transient", "instantaneous", "cycle"), StateSummary),
    **dict.fromkeys(("sweep", "convergence"), SweepSummary),
    "onset": OnsetSummary,
    "branches": BranchesSummary,
    "regimes": RegimesSummary,
    "inversion": InversionSummary,
    "comparison": ComparisonSummary,
}


def typed(stored: StoredSummary) -> Summary:
    """A stored summary as an object of its study's class. Raises CaseError if it is damaged.

    Only runs of one state and sweeps have numbers before they finish. Any other unfinished study
    is a plain `Summary`.
    """
    if (kind := _CLASSES.get(study := stored.get("study", ""))) is None:
        raise CaseError(f"this release knows no study {study!r}. Upgrade fem-convect.")
    if not stored.get("finished", True) and kind not in (StateSummary, SweepSummary):
        kind = Summary
    try:
        return kind.model_validate(stored)
    except ValidationError as error:
        first = error.errors()[0]
        entry = ".".join(map(str, first["loc"])).removeprefix("numbers.")
        raise CaseError(f"summary.json is damaged at {entry}: {first['msg']}.") from None
