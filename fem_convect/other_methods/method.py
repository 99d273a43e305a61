"""What a method gives the driver. The driver does the verdict, the folder and resuming.

A method is a package named after its `solver.method`, whose `__init__.py` holds `METHOD`. That
file is read to decide whether the method can take a case, so it imports nothing heavy.

Every method solves, with lengths over the depth and times over that of diffusion,

    (∂u/∂t + u·∇u) / Pr = −∇p + ∇·(2 η ε̇) + Ra (T − T_c) up,    ∇·u = 0,
    ∂T/∂t + u·∇T = ∇²T + H,

where T_c is the temperature of conduction with no heating. A box has a corner at the origin, and
`up` is its last axis. An annulus or a shell is centred on the origin.
"""

import importlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from fem_convect.arrays import Floats, Indices
from fem_convect.case import Case

if TYPE_CHECKING:
    from mpi4py import MPI

#: The values of `solver.method` that are not finite elements.
NAMES = ("voronoi", "stream-function", "lattice-boltzmann")
#: In `Method.honours`: every value of a setting.
ANY = None


class Fields(NamedTuple):
    """The whole solution, at the corners of cells that fill the domain.

    `cell` is "Triangle", "Quadrilateral", "Tetrahedron" or "Hexahedron", with corners in VTK's
    order. `values` holds `temperature`, `velocity` (a column for each axis), `pressure` (with mean
    zero), `viscosity` and `strain_rate`, which is √(ε̇ : ε̇ / 2). `volumes` is each point's weight
    in a lateral mean; without it they weigh alike.
    """

    points: Floats
    cells: Indices
    cell: str
    values: dict[str, Floats]
    volumes: Floats | None = None


class Solver(ABC):
    """One case on one grid. Every rank makes each call, and any SolveError is raised on all."""

    #: Where this rank holds temperatures, a row for each point.
    points: Floats
    #: The number of unknowns on all ranks together.
    unknowns: int
    #: The model time that has been reached, and the steps that it took. The driver restores both.
    time: float = 0.0
    steps: int = 0

    @abstractmethod
    def start(self, temperature: Floats) -> None:
        """Begin with these values at `points`: from rest, or with no inertia, from their flow.

        The solver imposes the Dirichlet conditions on temperature.
        """

    def adopt(self, coarser: Self, is_steady: bool) -> bool:
        """Begin from a coarser grid's state, in place of `start`, if the method has a `coarsest`.

        Each rank has the whole of `coarser` to itself. The answer is whether its steady state
        was solved for on this grid. If so, `time` is that of `coarser`, and no time steps follow.
        """
        raise NotImplementedError

    @abstractmethod
    def advance(self, until: float) -> None:
        """Take a step of the solver's own choosing, or a few if they are very short.

        Each call gives a row of the time series, and a chance to stop. `until` may be infinite.
        A step that would pass it is cut, so that `time` is then exactly `until`.
        """

    def advance_trial(self, until: float, is_paired: bool) -> None:
        """Advance a perturbed state in a trial of stability.

        If it `is_paired` with one that will `follow`, only their faint difference counts.
        """
        self.advance(until)

    def follow(self, until: float) -> None:
        """Take the steps that a nearby state has just taken to that time, with the same errors."""
        while self.time < until:
            self.advance(until)

    @abstractmethod
    def measure(self) -> dict[str, float]:
        """The diagnostics, with the same values on every rank and the same names at every call.

        They are `nusselt_top`, `nusselt_bottom`, `rms_velocity`, `mean_temperature`,
        `surface_rms_velocity`, and any others of docs/results.md. The driver adds `mobility`.
        """

    @abstractmethod
    def temperature(self) -> Floats:
        """The present temperature at `points`."""

    def temperature_along(self, motion: Floats) -> Floats:
        """The change of temperature across a cell, along one of the domain's `drifts`."""
        raise NotImplementedError

    @abstractmethod
    def perturb(self, change: Floats) -> None:
        """Add a change to the temperature at `points`. A flow with inertia stays as it is."""

    @abstractmethod
    def fields(self) -> Fields | None:
        """The fields of the present state, on the first rank. The others may give None."""

    @abstractmethod
    def state(self) -> dict[str, Floats]:
        """All that the next step needs, whole, on every rank."""

    @abstractmethod
    def restore(self, state: Mapping[str, Floats]) -> None:
        """Go on from a saved `state`, in place of `start`. Every rank is given all of it.

        `time` and `steps` have been set.
        """

    def warnings(self) -> list[str]:
        """Reasons to doubt the result, as sentences. The first rank's are shown."""
        return []

    def details(self) -> dict[str, Any]:
        """What the solver chose, for the summary's `method_details`."""
        return {}

    def close(self) -> None:  # noqa: B027
        """Free what the ranks must free together."""


@dataclass(frozen=True)
class Method:
    """What a method can take, and how to build its solver."""

    #: The dotted keys that its solver reads, each with the values that it can take, or `ANY`.
    #: The driver honours those in `validation.DRIVEN`. Any other must have its default.
    honours: Mapping[str, tuple[Any, ...] | None]
    #: Builds the solver for a case, a resolution and some ranks. Only this imports the solver.
    build: Callable[[Case, int, "MPI.Intracomm"], Solver]
    #: The cells across the depth, where `mesh.resolution` is `auto`.
    resolution: Callable[[Case], int]
    #: Three rising resolutions, for `compare` and for a convergence study that names none.
    resolutions: Callable[[Case], tuple[int, int, int]]
    #: Roughly the peak bytes over all ranks, for a case at a resolution.
    memory: Callable[[Case, int], float]
    #: What else it cannot take. Each phrase starts with a dotted key, and has no full stop.
    objections: Callable[[Case], list[str]] = lambda case: []
    #: The most ranks that it can use at a resolution. Every rank asks, even those left idle.
    #: Without this, it is built on the first alone.
    ranks: Callable[[Case, int], int] | None = None
    #: The resolution at which a run with no end time settles first, if its solver can `adopt`.
    #: The driver then honours `mesh.coarsest` and `study.coarse_start`.
    coarsest: Callable[[Case], int] | None = None
    #: The modules that it needs from the package's `methods` extra.
    needs: tuple[str, ...] = ()


def method_named(name: str) -> Method:
    """The method that one of `NAMES` stands for."""
    method: Method = importlib.import_module(f"{__package__}.{name.replace('-', '_')}").METHOD
    return method
