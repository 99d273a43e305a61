"""A mesh that suits the flow, chosen from the case and then from the flow as it forms.

Boundary layers and plumes are as thick as heat diffuses in an overturn, which goes as u_rms^(−1/2).
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from fem_convect.case import Case, settings_of
from fem_convect.case.boundary_conditions import PAIRS, boundaries_of
from fem_convect.diagnostics.budget import Budget, Numbers
from fem_convect.diagnostics.regime import STAGNANT
from fem_convect.material.point import typical_viscosity
from fem_convect.material.properties import rayleigh_of
from fem_convect.mesh.geometry import Discretisation
from fem_convect.runs.mesh_sequence import RATIO, MeshSequence
from fem_convect.runs.run import Run

#: The ratio of the meshes of a state that changes in time. A run at this ratio costs a fourth as
#: much, and one at its square a tenth, which leaves their sum within half of the run itself.
SCALE = 1.6
# Node spacings across the depth for each √u_rms, by dimension.
_SPACINGS = {2: 1.1, 3: 0.75}
# A run moves once the flow wants this many times its nodes across, or this few.
_TOO_COARSE, _TOO_FINE = 1.2, 0.6
# Crossings of the layer over which the flow is averaged, so that one burst does not move the run.
_CROSSINGS = 3.0
# A faster flow counts for more, up to this many times the usual speed.
_BURST = 8.0
# The least grading under a lid, whose finest parts are far from the boundaries, and the most.
_UNDER_LID, _MOST_GRADING = 0.2, 0.85
# A leak that is worth a change of degree.
_SEEPING = 0.01


class Flow(NamedTuple):
    """Running means of u_rms, the greater of the top and bottom heat fluxes, and mobility.

    `leak` is that of the heat budget, which is greatest where viscosity is steep.
    """

    speed: float
    flux: float
    mobility: float = 0.0
    leak: float = 0.0

    def after(self, step: float, before: Numbers, numbers: Numbers, budget: Budget) -> "Flow":
        """Return the means one step later."""
        means = {
            name: (before[name] + numbers[name]) / 2 for name in (*budget.gains, *budget.flows)
        }
        leak = budget.leak(means, (budget.heat(numbers) - budget.heat(before)) / step)
        leak *= min(1, budget.flow(means))  # a small flow's leak spoils nothing
        # Where a boundary has no fixed temperature, a Nusselt number allows for the true drop.
        is_held = not {"temperature_top", "temperature_bottom"} & set(numbers)
        is_held |= "nusselt_top" not in numbers
        flux = max(abs(numbers[f"{'heat_flux' if is_held else 'nusselt'}_{w}"]) for w in PAIRS[0])
        flux /= max(1, 2 * numbers["mean_temperature"])  # heating inside widens the drop across it
        usual = max(self.speed, 10)
        speed = min(numbers["rms_velocity"], _BURST * usual)
        now = speed, flux, numbers["mobility"], leak
        share = min(1.0, step * math.sqrt(usual * max(usual, speed)) / _CROSSINGS)
        return Flow(*(old + share * (new - old) for old, new in zip(self, now, strict=True)))


def expected(case: Case) -> Flow:
    """Predict the flow by boundary-layer theory, with the viscosity at T = 1/2 in mid-layer.

    That is too stiff under a lid or among plates, so the run corrects it. Inertia sets a limit.
    """
    viscosity, boundaries = typical_viscosity(case), boundaries_of(settings_of(case)).values()
    rayleigh = rayleigh_of(case) / viscosity if viscosity > 0 else 0
    if (
        sum(boundary.is_held for boundary in boundaries) < 2
    ):  # the drop is then the flux over Nu = Ra^(1/3) / 4
        rayleigh = min(rayleigh, (4 * rayleigh) ** 0.75)
    speed = min(0.06 * rayleigh ** (2 / 3), 0.3 * math.sqrt(rayleigh * case["physics.prandtl"] + 1))
    return Flow(speed, 0.8 * math.sqrt(speed)) if rayleigh else Flow(0.0, 1.0)


@dataclass(frozen=True)
class Fit:
    """The meshes that suit a flow, with at least `least` node spacings across the depth.

    `is_lidded` once a stagnant lid has leaked too much heat. Such a flow's finest parts are
    beneath the lid, far from the boundaries. There degree 3 leaks a tenth as much, as cheaply.
    """

    run: Run
    least: float
    is_search: bool = False
    is_lidded: bool = False

    def level(self, flow: Flow) -> Discretisation:
        """Return the discretisation that suits this flow."""
        mesh_sequence, case = MeshSequence(self.run), self.run.case
        if mesh_sequence.fixed and not (self.is_search and mesh_sequence.fixed.resolution):
            return scaled(self.run, mesh_sequence.fixed)
        spacings = _SPACINGS[self.run.geometry.dimension] * math.sqrt(flow.speed)
        spacings = max(self.least, spacings / (RATIO if self.is_search else 1))
        free = () if mesh_sequence.fixed else case["mesh.adapt"]
        degree = 3 if self.is_lidded and "degree" in free else case["mesh.degree"]
        level = mesh_sequence.within_reach(spacings, self.least, degree)
        if "grading" in free and (spacings > self.least or self.is_lidded):
            # The cell on a boundary is to be no thicker than its boundary layer.
            grading = round(20 * (1 - 0.5 * level.cells[-1] / max(flow.flux, 1))) / 20
            grading = max(grading, _UNDER_LID if self.is_lidded else case["mesh.grading"])
            if grading != case["mesh.grading"]:
                level = replace(level, grading=min(grading, _MOST_GRADING))
        return scaled(self.run, level)

    def better(self, level: Discretisation, flow: Flow) -> Discretisation | None:
        """Return the discretisation to move to, if this one has ceased to suit the flow."""
        wanted, usual = self.level(flow), self.run.case["mesh.grading"]
        thinning = (1 - (level.grading or usual)) / (1 - (wanted.grading or usual))
        ratio = wanted.fineness / level.fineness
        if _TOO_FINE < ratio < _TOO_COARSE and ratio * thinning < _TOO_COARSE**2:
            return None
        if ratio > 1:  # a flow that has outgrown one mesh is seldom done growing
            wanted = self.level(flow._replace(speed=flow.speed * _TOO_COARSE))
        return replace(wanted, stabilised=level.stabilised)

    def finer(self, level: Discretisation, flow: Flow, least: float = 0) -> "Fit | None":
        """Return the fit whose meshes are finer than one that proved too coarse, if any may be."""
        is_lidded = self.is_lidded or (flow.mobility < STAGNANT and abs(flow.leak) > _SEEPING)
        if self.run.is_second_mesh:  # it must stay coarser than the run that it checks
            return None
        least = least or RATIO * level.fineness * self.run.coarsening
        fit = replace(self, least=least, is_lidded=is_lidded)
        finer = fit.level(flow)
        return (
            fit
            if finer.fineness > level.fineness and MeshSequence(self.run).allows(finer)
            else None
        )


def scaled(run: Run, level: Discretisation) -> Discretisation:
    """Return the mesh that stands for one of the case's own, given the run's `coarsening`
    and its `ramps`.

    A mesh from a file changes its degree, by one for each factor of `SCALE`.
    """
    level = replace(level, ramps=run.ramps or level.ramps)
    if run.coarsening == 1:
        return level
    if not level.resolution:
        return replace(level, degree=level.degree - round(math.log(run.coarsening, SCALE)))
    return replace(level, cells=MeshSequence(run).level(level.resolution / run.coarsening).cells)


def finer_than(run: Run, level: Discretisation) -> Discretisation:
    """Return the discretisation to which a run is refined from this one."""
    return scaled(run.with_coarsening(1 / SCALE), level)


def first_level(run: Run) -> Discretisation:
    """Return the discretisation on which an accurate run begins at time 0."""
    return Fit(run, MeshSequence(run).usual).level(expected(run.case))
