"""The terms of an objective. Each is a function of the states of a run at some of its times."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from fem_convect.arrays import Floats
from fem_convect.case.state_variables import PRESSURES
from fem_convect.diagnostics.flows import Flows
from fem_convect.diagnostics.gradients import Gradient, gradients_of, without_pressure_level
from fem_convect.diagnostics.state_diagnostics import _means
from fem_convect.errors import CaseError
from fem_convect.model.model import Model
from fem_convect.model.pullbacks import Pullbacks

# How the names begin of the diagnostics that come of the heat on the boundaries, and of no rate.
_OF_BOUNDARIES = ("nusselt_", "heat_flux_", "temperature_", "core_temperature", "outflow_")


@dataclass(frozen=True)
class Moment:
    """A solution of a run. Whoever passes one has set the model to its time."""

    model: Model
    time: float
    w: Floats
    #: The rate of change, and the length of the step that led here, unless none has.
    rate: Floats | None = None
    step: float = 0.0
    #: The solution and the rate that satisfied the step's equations, if a filter has changed them.
    solved: tuple[Floats, Floats] | None = None

    def stretched(self, factor: float) -> "Moment":
        """Return the same solution, in a run whose steps are all longer by a factor."""
        rate = None if self.rate is None else self.rate / factor
        solved = self.solved and (self.solved[0], self.solved[1] / factor)
        return Moment(self.model, factor * self.time, self.w, rate, factor * self.step, solved)

    def loads(self) -> Floats:
        """Return the residual on the boundaries: the heat and the force at each Dirichlet node."""
        loads, rows = self.model.on_boundaries(self.w, self.rate), self.model.layout.temperature
        if self.solved:
            loads[rows] = self.model.on_boundaries(*self.solved)[rows]
        return loads


class Term(Protocol):
    """One term of an objective: the sum of its `value` over its `times`."""

    @property
    def times(self) -> Sequence[float] | None:
        """The times on which the steps must land for it. With None it counts after every step."""

    def value(self, at: Moment) -> float:
        """Return the term, on every rank. It is also asked for with the model's settings moved."""

    def gradient(self, at: Moment) -> Gradient:
        """Return its gradient, with the Dirichlet rows."""


class DiagnosticTerm:
    """A diagnostic that is a mean over the volume or a boundary, or a flow of heat."""

    def __init__(self, name: str, times: Sequence[float] | None) -> None:
        self.name, self.times = name, times
        self._tools: tuple[Flows, Pullbacks] | None = None

    def _tools_of(self, model: Model) -> tuple[Flows, Pullbacks]:
        if not self._tools or self._tools[1].model is not model:
            self._tools = Flows(model), Pullbacks(model, has_all_rows=True)
        return self._tools

    def numbers(self, at: Moment) -> dict[str, float]:
        """Return all the diagnostics that can be such a term."""
        self._tools_of(at.model)
        return self._measured(at.w, at.loads(), at.model.integrals(at.w, at.rate))

    def _measured(self, w: Floats, loads: Floats, totals: dict[str, float]) -> dict[str, float]:
        assert self._tools
        flows, model = self._tools[0], self._tools[1].model
        heat, means = flows(w, loads, totals), _means(totals)
        speed, unit = means["rms_velocity"], totals["volume"] * (model.rayleigh or 1)
        found = {name: heat[name] for name in heat if name.startswith(_OF_BOUNDARIES)} | means
        found["mobility"] = speed and means["surface_rms_velocity"] / speed
        return found | {"dissipation": totals["dissipation"] / unit}

    def value(self, at: Moment) -> float:
        """Return the diagnostic."""
        if self.name not in (numbers := self.numbers(at)):
            raise CaseError(
                f"{self.name} has no gradient. These diagnostics have: {', '.join(numbers)}."
            )
        return numbers[self.name]

    def gradient(self, at: Moment) -> Gradient:
        """Return its gradient."""
        model, sums = at.model, (at.w, at.loads(), at.model.integrals(at.w, at.rate))
        flows, pullbacks = self._tools_of(model)
        found = gradients_of(self._measured, [self.name], flows, pullbacks, *sums)[self.name]
        terms = model.structure.makeup.terms
        if any(term.name == self.name and term.reads(*PRESSURES) for term in terms):
            without_pressure_level(model, found.direct)
        return found
