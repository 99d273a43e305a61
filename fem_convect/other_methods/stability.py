"""Whether a steady or periodic state survives a small perturbation.

Time integration keeps the symmetry of its initial condition, and rest stays rest. So a time series
can settle on a state that any noise would leave. A trial perturbs a copy of that state with no
symmetry, and follows it with the method's own steps, until the perturbation has died or grown.
"""

import enum
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from fem_convect.arrays import Floats
from fem_convect.case import Case
from fem_convect.other_methods.domain import drifts, random_perturbation
from fem_convect.other_methods.method import Solver


@dataclass(frozen=True)
class TrialCriteria:
    """The thresholds of a trial. Sizes are in rms temperature, and times in diffusion times."""

    #: The size of the perturbation. It is far above the error of a solve, and yet linear.
    size: float = 3e-4
    #: A perturbation of this size has left the state.
    grown: float = 3e-2
    #: The size of the growing mode with which a run then leaves the state.
    leaving: float = 1e-2
    #: The slowest growth that is seen, times the least share of the perturbation that its mode may
    #: have: 0.01 κ/D² × 1%. A cycle is known less well than a steady state is.
    faintest: float = 1e-4
    faintest_in_cycle: float = 1e-2
    #: No growth is a passing one after a diffusion time, or after so many cycles.
    least_cycles: int = 12
    #: A trial that is still undecided at so many times that length is given up. That is sooner for
    #: a cycle, whose steps stay short.
    patience: int = 25
    patience_in_cycle: int = 6
    #: A change is a shift of the pattern if no more than this part of it is anything else.
    besides_shift: float = 0.3


CRITERIA = TrialCriteria()
# The time between a steady state's first samples, which is an even number of the lattice's steps.
_INTERVAL = 0.016
# When there are so many samples, every other one is dropped, and the interval doubles.
_SAMPLES = 17
# The most modes that are fitted to the samples.
_MODES = 6
# The part of a period over which the direction of motion along a cycle is measured.
_INSTANT = 0.01


class Fate(enum.StrEnum):
    """What became of a perturbation."""

    DIED = "died"
    GREW = "grew"
    UNCLEAR = "unclear"


def _rms(values: Floats) -> Floats:
    return np.asarray(np.sqrt(np.square(values).mean(axis=-1)))


def _without(directions: Floats, values: Floats) -> Floats:
    """The part of some values that is orthogonal to each row of `directions`."""
    return np.asarray(values - np.linalg.lstsq(directions.T, values)[0] @ directions)


def fate_of(samples: Floats, faintest: float, is_late: bool) -> Fate | None:
    """What a perturbation's samples at equal intervals show, if anything yet.

    They are judged by their differences, in which a pattern that has only shifted leaves no trace.
    The last is fitted by the few before it, whose weights make a polynomial p. Its roots are the
    modes' factors of growth. If all lie inside the unit circle, a mode that does not decay leaves
    at least min |p| on that circle, times its own size, unfitted. So the misfit bounds such a mode,
    however well the others hide it. The perturbation has died once that bound is below `faintest`.
    """
    if _rms(samples[-1]) > CRITERIA.grown:
        return Fate.GREW
    changes = np.diff(samples, axis=0)
    circle, sizes = np.exp(1j * np.linspace(0, np.pi, 513)), _rms(changes)
    for count in range(min(_MODES, len(changes) - 2) + 1):
        earlier = changes[::-1][1 : count + 1]
        weights = np.linalg.lstsq(earlier.T, changes[-1])[0]
        misfit, polynomial = _rms(changes[-1] - weights @ earlier), np.append(1, -weights)
        roots = np.roots(polynomial)
        if (factor := np.abs(roots).max(initial=0)) < 1:
            nearest = np.append(circle, np.exp(1j * np.angle(roots)))
            if misfit < faintest * np.abs(np.polyval(polynomial, nearest)).min():
                return Fate.DIED
        elif is_late and misfit < min(factor - 1, 0.1) * sizes[-1] / 10 and _trend(sizes) > 1:
            return Fate.GREW
    return None


def _trend(sizes: Floats) -> float:
    """The peak of the last quarter over that of the one before, since a pair of modes beats."""
    span = max(1, len(sizes) // 4)
    return float(sizes[-span:].max() / max(sizes[-2 * span : -span].max(), 1e-300))


class _Copy(NamedTuple):
    """All that a solver needs to go on from one moment."""

    state: dict[str, Floats]
    time: float
    steps: int

    @classmethod
    def of(cls, solver: Solver) -> "_Copy":
        state = {name: values.copy() for name, values in solver.state().items()}
        return cls(state, solver.time, solver.steps)

    def restore(self, solver: Solver) -> None:
        solver.time, solver.steps = self.time, self.steps
        solver.restore(self.state)


class Trial:
    """A perturbed copy of a solver's state, beside an unperturbed one if that moves.

    `period` is that of a cycle, or None. Between calls the solver is as it was found, and `arrays`
    holds the trial, which can be taken up again from those as `saved`.
    """

    def __init__(
        self,
        case: Case,
        solver: Solver,
        comm: MPI.Intracomm,
        period: float | None,
        saved: Mapping[str, Floats] | None = None,
    ) -> None:
        self._solver, self._comm, self.period = solver, comm, period
        self._origin, self._interval = _Copy.of(solver), period or _INTERVAL
        self._least = max(CRITERIA.least_cycles * period, min(solver.time, 1)) if period else 1.0
        self._drifts = drifts(case, solver.points)
        self.fate: Fate | None = None
        if saved:
            self._take_up(saved)
            return
        #: The unperturbed temperature at the last three stops, the latest last.
        self._track = [self._whole(solver.temperature())]
        change = CRITERIA.size * random_perturbation(case, solver.points)
        #: The perturbed state, and any unperturbed one, which starts afresh in the same way.
        self._copies = []
        for share in (1, 0) if period or self._drifts else (1,):
            solver.perturb(share * change)
            self._copies.append(_Copy.of(solver))
            self._origin.restore(solver)
        self._samples = [self._whole(change)]
        self._stops, self._stride = 0, 1

    def _whole(self, values: Floats) -> Floats:
        return np.concatenate(self._comm.allgather(values))

    @property
    def _next_stop(self) -> float:
        """The time of the next sample, or of one of two instants before a cycle's."""
        if not self.period:
            return self._origin.time + self._interval * self._stride * len(self._samples)
        cycles, instants = divmod(self._stops, 3)
        return self._origin.time + self.period * (cycles + 1 - (2 - instants) * _INSTANT)

    def advance(self) -> None:
        """Take a step. `fate` is set once it is known."""
        solver, stop, temperatures = self._solver, self._next_stop, []
        for index, copy in enumerate(self._copies):
            copy.restore(solver)
            if index:
                solver.follow(self._copies[0].time)
            else:
                solver.advance_trial(stop, is_paired=len(self._copies) > 1)
            self._copies[index] = _Copy.of(solver)
            temperatures.append(self._whole(solver.temperature()))
            if not np.isfinite(temperatures[-1]).all():
                self.fate = Fate.UNCLEAR
                break
        if not self.fate and solver.time >= stop:
            self._sample(temperatures)
        self._origin.restore(solver)

    def _sample(self, temperatures: list[Floats]) -> None:
        self._track = [*self._track, *temperatures[1:]][-3:]
        self._stops += 1
        if self.period and self._stops % (3 * self._stride):
            return
        difference = temperatures[0] - self._track[-1]
        along = np.diff(self._track, axis=0)[: 2 if self.period else 0]
        self._samples.append(_without(along, difference))  # a lag on a cycle does not leave it
        shifts = [self._whole(self._solver.temperature_along(each)) for each in self._drifts]
        shifts = [_without(along, shift) for shift in shifts]
        self.fate = self._comm.bcast(self._judged(shifts) if self._comm.rank == 0 else None)
        if len(self._samples) == _SAMPLES:
            self._samples, self._stride = self._samples[::2], 2 * self._stride

    def _judged(self, shifts: list[Floats]) -> Fate | None:
        samples, interval = np.array(self._samples), self._interval * self._stride
        faintest = CRITERIA.faintest_in_cycle if self.period else CRITERIA.faintest
        age = interval * (len(samples) - 1) / self._least
        if shifts and age >= 1:
            # A grid draws a pattern slowly to its nodes, where the equations leave it free.
            change = samples[-1] - samples[-2]
            if _rms(_without(np.array(shifts), change)) < CRITERIA.besides_shift * _rms(change):
                return Fate.DIED
        fate = fate_of(samples, faintest * CRITERIA.size * interval, age >= 1)
        is_over = age >= (CRITERIA.patience_in_cycle if self.period else CRITERIA.patience)
        return fate or (Fate.UNCLEAR if is_over else None)

    def growing_mode(self) -> Floats:
        """What has grown of the perturbation, at this rank's points, at a size to leave with."""
        shape = self._samples[-1] - self._samples[-2]
        first = sum(self._comm.allgather(len(self._solver.points))[: self._comm.rank])
        return np.asarray(
            CRITERIA.leaving / _rms(shape) * shape[first : first + len(self._solver.points)]
        )

    def report(self) -> tuple[str, None]:
        """The line of progress, which says what the trial is waiting for."""
        size = _rms(self._samples[-1]) / CRITERIA.size
        return f"waiting for a perturbation to die or grow, now {size:.2g} times its size", None

    def arrays(self) -> dict[str, Floats]:
        """The arrays that hold the whole trial in a saved state."""
        found = {"samples": np.array(self._samples), "track": np.array(self._track)}
        found["counts"] = np.array([self._stops, self._stride], float)
        found["clocks"] = np.array([(copy.time, copy.steps) for copy in self._copies])
        for index, copy in enumerate(self._copies):
            found |= {f"{index}.{name}": values for name, values in copy.state.items()}
        return found

    def _take_up(self, saved: Mapping[str, Floats]) -> None:
        self._samples, self._track = [*saved["samples"]], [*saved["track"]]
        self._stops, self._stride = map(int, saved["counts"])
        self._copies = [
            _Copy({name: saved[f"{index}.{name}"] for name in self._origin.state}, time, int(steps))
            for index, (time, steps) in enumerate(saved["clocks"].tolist())
        ]
