"""One steady state on a sequence of meshes: the errors of its numbers, and when to stop refining.

Each error in the summary of a steady state comes from `errors_of`.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from fem_convect.convergence.error_estimates import is_sufficient
from fem_convect.convergence.point_errors import with_floor_at_points, with_gaps_between_nodes
from fem_convect.convergence.refinement import Solutions
from fem_convect.diagnostics.budget import SMALL, headline, scales
from fem_convect.final_states.derivatives import Derivatives
from fem_convect.final_states.thin_layers import ThinLayers
from fem_convect.mesh.geometry import Discretisation
from fem_convect.output.checkpoint import level_of
from fem_convect.solvers.stability import Spectrum


@dataclass(frozen=True)
class SteadyCriteria:
    """The thresholds by which a steady state is refined. Mappings go by the dimension."""

    #: A finer mesh that moves a headline number by more than this part may have found another
    #: state. A mesh coarser than the user's own is allowed twice as much.
    jump: float = 0.1
    #: Up to so many unknowns, eigenvalues are cheap enough to refine though their sign is clear.
    cheap_eigenvalues: Mapping[int, int] = field(default_factory=lambda: {2: 40_000, 3: 15_000})
    #: Cheap eigenvalues are refined until the growth rate changes by less than this part.
    growth_tolerance: float = 0.01
    #: The relative error of a growth rate is about that of the worst headline number. From two
    #: meshes alone, it is not stated as less than this part of that.
    growth_share: float = 0.25
    #: A growth rate from one mesh alone, and nearer to zero than this, could change its sign.
    unsure_growth: float = 1.0
    #: The speed, over u_rms, that coarse cells can give a pattern by drawing it to their nodes.
    #: It stands for the error of the drift where there is no second mesh.
    pinned_drift: float = 1e-3
    #: A drift slower than this, over u_rms, is the error of the solves.
    least_drift: float = 1e-6


CRITERIA = SteadyCriteria()


@dataclass(frozen=True)
class SteadySolution:
    """The steady state on one mesh. Checkpoints store these fields by their names."""

    level: Discretisation
    unknowns: int
    numbers: dict[str, float]
    spectrum: Spectrum | None = None
    krylov_iterations: float | None = None
    seconds: float | None = None
    derivatives: Derivatives | None = None
    layers: ThinLayers = field(default_factory=ThinLayers)
    #: By how much each extreme at the nodes is passed between them. Only the last mesh has these.
    beyond_nodes: dict[str, float] = field(default_factory=dict)

    @property
    def growth_rate(self) -> float | None:
        """The growth rate of the least stable mode, if it was sought on this mesh."""
        return self.spectrum.leading.real if self.spectrum else None

    @property
    def frequency(self) -> float | None:
        """The angular frequency of that mode."""
        return abs(self.spectrum.leading.imag) if self.spectrum else None

    def as_notes(self) -> dict[str, Any]:
        """The solution in a form that JSON can hold."""
        return asdict(self) | {"spectrum": self.spectrum and self.spectrum.as_notes()}

    @staticmethod
    def from_notes(notes: dict[str, Any]) -> "SteadySolution":
        """The solution that `as_notes` stored."""
        spectrum = notes["spectrum"] and Spectrum.from_notes(notes["spectrum"])
        found = replace(SteadySolution(**notes), level=level_of(notes), spectrum=spectrum)
        return replace(found, layers=ThinLayers(*found.layers))


type SteadySolutions = Solutions[Discretisation, SteadySolution]


def errors_of(found: SteadySolutions) -> dict[str, float]:
    """The discretisation errors of the diagnostics, and of the growth rate, where known."""
    errors = found.errors(lambda each: each.numbers)
    if (error := found.error(lambda each: each.growth_rate)) is not None:
        errors["growth_rate"] = max(error, _least_growth_error(found))
        if [*spectra_of(found).values()][-1].leading.imag:
            errors["frequency"] = found.error(lambda each: each.frequency) or 0.0
    return errors


def with_points(found: SteadySolutions, probes: Collection[str]) -> dict[str, float]:
    """The errors of all the numbers, with a lower limit for the extremes and for these probes."""
    numbers = found.last.numbers
    errors = with_floor_at_points(errors_of(found), numbers, worst_error(found), probes)
    return with_gaps_between_nodes(errors, numbers, found.last.beyond_nodes, numbers)


def _least_growth_error(found: SteadySolutions) -> float:
    """Two meshes can agree on a growth rate by chance, but not on the headline numbers too."""
    pair = tuple(each for each in found.solutions if each.spectrum)
    if is_sufficient(meshes := tuple(each.level for each in pair)):
        return 0.0
    errors, sizes = Solutions(meshes, pair).errors(lambda e: e.numbers), scales(pair[-1].numbers)
    worst = max(errors[name] / size for name, size in sizes.items())
    return CRITERIA.growth_share * worst * abs(pair[-1].growth_rate or 0)


def worst_error(found: SteadySolutions) -> float:
    """The greatest relative error of a headline number, which `mesh.tolerance` limits.

    A number near zero, as the velocity is in conduction, is judged by its absolute error.
    """
    errors, numbers = errors_of(found), found.last.numbers
    return max(
        errors.get(name, math.inf) / max(abs(numbers[name]), SMALL) for name in headline(numbers)
    )


def is_travelling(found: SteadySolutions) -> bool:
    """Whether a pattern drifts faster than the mesh could make one that stands still."""
    numbers = found.last.numbers
    speed = 1 + numbers["rms_velocity"]
    error = errors_of(found).get("drift_speed", CRITERIA.pinned_drift * speed)
    return abs(numbers.get("drift_speed", 0)) > 2 * error + CRITERIA.least_drift * speed


def spectra_of(found: SteadySolutions) -> dict[Discretisation, Spectrum]:
    """The eigenvalues on each mesh on which they were sought."""
    return {each.level: each.spectrum for each in found.solutions if each.spectrum}


def growth_rates(found: SteadySolutions) -> list[float]:
    """The growth rate on each mesh on which it was sought."""
    return [each.growth_rate for each in found.solutions if each.growth_rate is not None]


def is_surely_unstable(found: SteadySolutions) -> bool:
    """Whether the growth rate is positive by more than its change between two meshes."""
    rates = growth_rates(found)
    return len(rates) > 1 and rates[-1] > abs(rates[-1] - rates[-2])
