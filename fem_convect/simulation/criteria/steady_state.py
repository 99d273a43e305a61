"""The criterion that ends a run on a stable steady state, and perturbs it off an unstable one."""

import math
from dataclasses import dataclass, field

import numpy as np

from fem_convect.diagnostics import regime
from fem_convect.diagnostics.regime import Regime, Series
from fem_convect.simulation.criteria.actions import PERTURBATION, Action, Perturb, RunSoFar, Stop
from fem_convect.simulation.steady_state_detection import Candidate, SteadyStateDetector


@dataclass
class UnstableStates:
    """The unstable steady states that a run has met, each with its growth rate and frequency."""

    #: The one that it last came near.
    passed: dict[str, float] | None = None
    #: Those that it was perturbed off, with the fineness of the mesh.
    left: list[dict[str, float]] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class StopOnSolution(Stop):
    """End the run on a steady state that Newton's method has solved for."""

    solution: Candidate
    #: Whether the way there was one from which a small error could have diverted the run.
    lingered: bool = False


@dataclass
class SteadyState:
    """Stop once the detector finds the run within reach of a steady state that is stable.

    Symmetry, or long steps, can hold a run on an unstable one. It is then perturbed along the
    fastest mode.
    """

    state: UnstableStates
    detector: SteadyStateDetector
    fineness: float
    is_search: bool
    #: The swings of u_rms that may fail to die before a search is made again on a finer mesh.
    #: One is let pass in 3-D, where that is costly.
    swings: int = 0
    #: Unstable states on one mesh are the same if their growth rates are this near.
    same_rate: float = 1e-2

    def check(self, run: RunSoFar) -> Action | None:
        """Return the verdict "steady", or the perturbation off an unstable state."""
        assert run.rate is not None
        reached, known = self.detector.check(run.w, run.rate), self.detector.candidates
        if known:
            leading = known[-1].spectrum.leading
            self.state.passed = _mode(leading) if leading.real > 0 else None
        if not reached:
            return None
        if reached.spectrum.leading.real >= 0 and not reached.is_deferred:
            return self._off_unstable(run, reached)
        lingered = run.of_series(_lasting_swings) > self.swings or len(known) > 1
        steady = Regime("steady", run.time, run.time)
        return StopOnSolution(steady, solution=reached, lingered=lingered or reached.is_deferred)

    def _off_unstable(self, run: RunSoFar, reached: Candidate) -> Action:
        leading = reached.spectrum.leading
        has_returned = any(
            old["fineness"] == self.fineness
            and math.isclose(old["growth_rate"], leading.real, rel_tol=self.same_rate)
            for old in self.state.left
        )
        if has_returned and not self.is_search:
            doubt = "The run keeps returning to an unstable state, whose mode its time steps damp."
            return Stop(None, f"{doubt} Shorten them, or lower time.tolerance.")
        if not has_returned:
            self.state.left.append(_mode(leading) | {"fineness": self.fineness})
        # A search's long steps would damp an oscillation, so it hands over to an accurate run.
        is_held = self.is_search and (has_returned or leading.imag)
        then = Stop(Regime("unstable", run.time, run.time)) if is_held else None
        return Perturb(PERTURBATION * reached.spectrum.modes[0], then=then)


def _mode(eigenvalue: complex) -> dict[str, float]:
    return {"growth_rate": eigenvalue.real, "frequency": eigenvalue.imag}


def _lasting_swings(series: Series, least: float = 0.2, kept: float = 0.7) -> int:
    """Count the peaks of u_rms that top its final value by the part `least`, and have `kept` that
    much of the excess of the peak before."""
    heights = regime.peaks(series["time"], series["rms_velocity"])[1]
    excess = heights - (final := series["rms_velocity"][-1])
    excess = excess[excess > least * final + 1]
    return int(np.sum(excess[1:] > kept * excess[:-1]))
