"""What a termination criterion sees of a run, and the actions that it may return."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from fem_convect.arrays import Floats
from fem_convect.diagnostics.regime import Regime, Series

#: The rms size of a perturbation off an unstable state: faint, yet far above the solvers' errors.
PERTURBATION = 1e-3


@dataclass(frozen=True)
class Stop:
    """End the run in this regime, or unsettled if there is none. `doubt` becomes a warning."""

    regime: Regime | None
    doubt: str = ""


@dataclass(frozen=True)
class Refine:
    """Go on with at least `least` node spacings across the depth, or else on the next finer mesh.

    `regime` is what the flow does on the present mesh, with which the finer one is compared.
    """

    regime: Regime
    least: float = 0


@dataclass(frozen=True)
class Perturb:
    """Add `change` to the solution. With `forget`, no verdict rests on the rows so far."""

    change: Floats
    forget: bool = False
    #: The time before which the series is then not read, while the perturbation grows.
    quiet_until: float = 0.0
    #: How the run is then to end, if it is not to go on.
    then: Stop | None = None


@dataclass(frozen=True)
class Forget:
    """Go on, and let no verdict rest on the rows so far."""


@dataclass(frozen=True)
class Wait:
    """Go on without asking the later criteria, and do not read the series before `until`."""

    until: float = 0.0


#: A criterion that has nothing to say returns None, and the next one is asked.
type Action = Stop | Refine | Perturb | Forget | Wait


class RunSoFar(Protocol):
    """The part of a time integration that a criterion may look at."""

    @property
    def time(self) -> float:
        """The time of the newest solution."""

    @property
    def w(self) -> Floats:
        """The newest solution."""

    @property
    def rate(self) -> Floats | None:
        """The rate of change of the newest solution."""

    @property
    def last_step(self) -> float:
        """The length of the latest time step."""

    @property
    def steps(self) -> int:
        """The number of steps that a verdict may rest on."""

    @property
    def rows(self) -> int:
        """The number of rows in the whole time series."""

    @property
    def is_loose(self) -> bool:
        """Whether the steps have been loosened so far that they could scatter a cycle's peaks."""

    @property
    def cycle_tolerance(self) -> float:
        """The part of their swing to which cycles can be asked to repeat, with these steps."""

    def of_series[T](self, measure: Callable[[Series], T]) -> T:
        """Apply a function to the rows that a verdict may rest on."""


class Criterion(Protocol):
    """One reason to end a run, or to change how it goes on."""

    def check(self, run: RunSoFar) -> Action | None:
        """Return what is to be done after the latest step."""
