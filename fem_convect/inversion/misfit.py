"""The misfit of an inversion on one mesh, as a function of the optimiser's vector.

The vector holds the settings, and then any initial temperature. The derivatives of every residual
by a few settings are differences of smooth solves. The gradient of a run in time is the adjoint's.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fem_convect.adjoint.objective import Moment
from fem_convect.adjoint.recorded_steps import Step
from fem_convect.adjoint.timed_model import Path
from fem_convect.arrays import Floats
from fem_convect.case import Case
from fem_convect.case.inversion_settings import FIELD
from fem_convect.diagnostics.gradients import Gradient
from fem_convect.errors import CaseError, SolveError
from fem_convect.inversion.data_kinds import Datum, Diagnostic, Observations
from fem_convect.inversion.forward_models import EvolvingModel, InstantModel, SteadyModel
from fem_convect.inversion.initial_field import USUAL_WEIGHT, InitialField
from fem_convect.inversion.observations import Reader
from fem_convect.inversion.preparation import Preparation
from fem_convect.model.model import Model
from fem_convect.runtime import interrupts
from fem_convect.simulation.origin import DECAY

# The step of a difference, in the optimiser's variables. A central one is then good to 1e-6.
_STEP = 1e-3
#: Data that change by less than this part of their size, for a change of 1 in those variables,
#: change only by the error of the solves.
UNFELT = 1e-5


class _Term:
    """One datum's share of the misfit. It keeps what the model last predicted."""

    def __init__(self, group: Observations, datum: Datum) -> None:
        self.times, self.predicted = [datum.time], datum.observed
        self._datum, self._weights = datum, group.weights / group.scale

    @property
    def residuals(self) -> Floats:
        return (self.predicted - self._datum.observed) * self._weights

    def value(self, at: Moment) -> float:
        self.predicted = self._datum.reading(at)
        return float(np.square(self.residuals).sum())

    def gradient(self, at: Moment) -> Gradient:
        self.value(at)
        return self._datum.reading.transposed(at, 2 * self.residuals * self._weights)


@dataclass(frozen=True)
class Evaluation:
    """What the model gives at one vector."""

    x: Floats
    #: The weighted residuals of each kind of data, and then those of the settings' penalties.
    parts: list[Floats]
    #: The model's numbers for each datum, in order.
    predicted: list[Floats]
    #: The damping and smoothing of the initial temperature.
    penalty: float
    final: Moment
    case: Case

    @property
    def residuals(self) -> Floats:
        """All the weighted residuals."""
        return np.concatenate(self.parts)

    @property
    def value(self) -> float:
        """The misfit."""
        return float(np.square(self.residuals).sum()) + self.penalty


class Misfit:
    """The misfit on `model`, whose ranks must all make every call with the same vector."""

    def __init__(self, given: Preparation, model: Model, band: tuple[int, int] | None = None):
        case, run, unknowns = given.case, given.run, given.unknowns
        self.model, self.unknowns, self._count = model, unknowns, len(unknowns.each)
        model.age = given.origin.get("ages", {}).get(DECAY, 0.0)
        self.field: InitialField | None = None
        self.forward: EvolvingModel | SteadyModel | InstantModel
        if case["study.end_time"] or unknowns.has_field:
            self.forward = EvolvingModel(run, model, unknowns, given.state, given.origin)
            if unknowns.has_field:
                first = self.forward.initial_temperature()
                self.field = InitialField(model, first, unknowns.bounds_of(FIELD))
        elif case["study.each"] == "steady":
            assert given.state
            self.forward = SteadyModel(run, model, unknowns, given.state, given.settled_at)
        else:
            self.forward = InstantModel(run, model, unknowns, given.state, given.origin)
        reader = Reader(case, model, self.field.volumes if self.field else None, band)
        self.data, self.band, self.doubts = reader.found, reader.band, reader.doubts
        self._terms = [[_Term(group, datum) for datum in group.data] for group in self.data]
        #: For each kind of data, the misfit of a model that predicts nothing.
        self.sizes = [group.count * (group.size / group.scale) ** 2 or 1.0 for group in self.data]
        self.size = float(np.mean(self.sizes))
        weights = case["inversion.damping"], case["inversion.smoothing"]
        self._of_field = [self.size * (USUAL_WEIGHT if w is None else w) for w in weights]
        self._penalties = self._penalty_rows(*(self.size * (w or 0.0) for w in weights))
        self._steps: Sequence[Step] | None = None
        self._latest: Evaluation | None = None
        self._path: Path | None = None
        self._least = math.inf
        lacking = [each.name for each in self.data if not self._has_gradient(each)]
        self._has_adjoint = isinstance(self.forward, EvolvingModel) and not lacking
        if self.field and lacking:
            raise CaseError(f"{lacking[0]} cannot be fitted by {FIELD}, since it has no adjoint.")

    def _has_gradient(self, group: Observations) -> bool:
        reading = group.data[0].reading
        needs_rate = group.name.startswith(("nusselt", "heat_flux")) and not group.data[0].time
        return not isinstance(reading, Diagnostic) or (reading.has_gradient and not needs_rate)

    def _penalty_rows(self, damping: float, smoothing: float) -> Floats:
        """Return the matrix that gives the residuals of the settings' damping and smoothing."""
        rows, layers = np.eye(self._count), self.unknowns.layers
        steps = np.diff(rows[[each.name in layers for each in self.unknowns.each]], axis=0)
        parts = [math.sqrt(w) * m for w, m in ((damping, rows), (smoothing, steps)) if w]
        return np.vstack([rows[:0], *parts])

    @property
    def start(self) -> Floats:
        """The vector of the first guess."""
        return np.zeros(self._count + (self.field.count if self.field else 0))

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        """The least and the greatest value of each variable."""
        low, high = (
            np.append(
                [each.variable(each.bounds[end]) for each in self.unknowns.each],
                self.field.vector(self.field.limits[end]) if self.field else [],
            )
            for end in (0, 1)
        )
        return np.minimum(low, 0), np.maximum(high, 0)

    def temperature(self, x: Floats) -> Floats | None:
        """Return the initial temperature at this rank's nodes, if it is sought."""
        return self.field.temperature(x[self._count :]) if self.field else None

    def _run(self, x: Floats, steps: Sequence[Step] | None) -> Path:
        assert isinstance(self.forward, EvolvingModel)
        terms, self.forward.x = [term for terms in self._terms for term in terms], x.copy()
        return self.forward.forward(terms, self.unknowns.case_at(x), self.temperature(x), steps)

    def choose_steps(self, x: Floats) -> bool:
        """Take from now on the time steps of a run at this vector. Return whether they are new.

        Steps that followed the unknowns would make the misfit rough.
        """
        if not isinstance(self.forward, EvolvingModel):
            return False
        is_fixed = self.model.case["time.step"] or not self.model.case["study.end_time"]
        if self._steps is not None and is_fixed:
            return False
        self._latest = None
        old, self._steps = self._steps, self._run(x, None).steps
        return old != self._steps

    def __call__(self, x: Floats) -> Evaluation:
        """Solve at a vector. Raises SolveError if that fails, and CaseError if it may not be."""
        if self._latest and np.array_equal(x, self._latest.x):
            return self._latest
        interrupts.stop_if_asked(self.model.comm)
        self._latest = None
        if isinstance(self.forward, EvolvingModel):
            if self._steps is None:
                self.choose_steps(self.start)
            self._path = self._run(x, self._steps)
            final = self._path.final
        else:
            final = self.forward.solve(x)
            for term in (term for terms in self._terms for term in terms):
                term.value(final)
        parts = [np.concatenate([term.residuals for term in terms]) for terms in self._terms]
        parts.append(self._penalties @ x[: self._count])
        predicted = [term.predicted for terms in self._terms for term in terms]
        penalty = self.field.penalty(x[self._count :], *self._of_field)[0] if self.field else 0.0
        found = Evaluation(x.copy(), parts, predicted, penalty, final, self.model.case)
        if not math.isfinite(found.value):
            raise SolveError("the misfit is not finite")
        if found.value < self._least and not isinstance(self.forward, EvolvingModel):
            self._least = found.value
            self.forward.accept()
        self._latest = found
        return found

    def tried(self, x: Floats, report: Callable[[str], None]) -> Evaluation | None:
        """Solve at a trial vector. If the model fails there, or refuses it, report why."""
        try:
            return self(x)
        except (SolveError, CaseError) as error:
            report(str(error).rstrip("."))
            return None

    def jacobian(self, at: Evaluation, is_central: bool) -> Floats:
        """Return the derivatives of the residuals, with a column for each setting."""
        columns = []
        for index, unknown in enumerate(self.unknowns.each):
            slopes, causes = list[Floats](), list[str]()
            for step in (_STEP, -_STEP):
                if is_central or not slopes:
                    (x := at.x.copy())[index] += step
                    if moved := self.tried(x, causes.append):
                        slopes.append((moved.residuals - at.residuals) / step)
            if not slopes:
                raise SolveError(f"the model fails at any change of {unknown.name}: {causes[0]}")
            columns.append(np.mean(slopes, axis=0))
        return np.column_stack(columns)

    def gradient(self, x: Floats) -> Floats:
        """Return the gradient of the misfit."""
        at, each = self(x), self.unknowns.each
        if not self._has_adjoint:
            return np.asarray(2 * at.residuals @ self.jacobian(at, is_central=True))
        assert isinstance(self.forward, EvolvingModel)
        assert self._path
        slopes = self.forward.gradient(self._path, [unknown.name for unknown in each])
        found = np.array([slopes.settings[u.name] * u.slope(x[i]) for i, u in enumerate(each)])
        found += 2 * at.parts[-1] @ self._penalties
        if not self.field:
            return found
        penalty = self.field.penalty(x[self._count :], *self._of_field)[1]
        return np.append(found, self.field.slopes(slopes.temperature) + penalty)

    def require_effect(self, changes: Floats, least: float = UNFELT) -> None:
        """Raise CaseError for data that hardly feel any column of changes in the residuals."""
        ends = np.cumsum([group.count for group in self.data])
        for group, rows, size in zip(self.data, np.split(changes, ends), self.sizes, strict=False):
            if np.linalg.norm(rows) <= least * math.sqrt(size):
                names = [u.name for u in self.unknowns.each] + [FIELD] * bool(self.field)
                raise CaseError(
                    f"inversion.fit names {group.name}, but no unknown affects it: at the first "
                    f"guess it does not change with {', '.join(names)}. Fit other data, or seek "
                    "other unknowns."
                )
