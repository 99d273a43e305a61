"""The diagnostics of one solution. `case/standard_diagnostics.py` declares them."""

import functools
import itertools
import math
from collections.abc import Iterable, Mapping

import basix
import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import Case
from fem_convect.case.standard_diagnostics import MEAN, MEANS, Diagnostic
from fem_convect.diagnostics.budget import Budget, headline
from fem_convect.diagnostics.flows import Flows
from fem_convect.forms.unknowns import Part
from fem_convect.model.model import Model
from fem_convect.model.state_checks import check_state
from fem_convect.model.surface_checks import check_topography
from fem_convect.runtime.timing import timed

#: Velocities below this, in units of κ/D, are rounding and discretisation error.
STILL = 1e-3
# A power below this is rounding error.
_ROUNDING = 1e-12
# A faint composition drives a slow flow, so `STILL` shrinks by this times the buoyancy, if less.
_SINKING = 1e-6
# A flow is rigid if it dissipates this part of what shear at its speed across the layer would.
_RIGID = 1e-4
_HEADLINE = [each for each in MEANS if each.name in headline(())]


def unlike(one: Mapping[str, float], other: Mapping[str, float], tolerance: float) -> list[str]:
    """Return the headline numbers by which two steady states differ, beyond a relative
    tolerance.
    """
    return [n for n in headline(one) if abs(one[n] - other[n]) > tolerance * max(abs(other[n]), 1)]


class Diagnostics:
    """Measures solutions of one model (Tosi et al. 2015, equations 12 to 21)."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._probes = self._means = None
        if model.case["diagnostics.probes"]:  # a run that has none does not load their code
            from fem_convect.diagnostics.probes import Probes

            self._probes = Probes(model)
        if model.case["diagnostics.means"]:
            from fem_convect.diagnostics.region_means import RegionMeans

            self._means = RegionMeans(model)
        self.flows = Flows(model)
        #: The unknowns of the velocity, and then of any free surface.
        self._on_top = model.layout.cell_dofs[: model.geometry.dimension]
        if model.surface:
            self._on_top.append(model.layout.dofs(Part.of(model.surface.mesh.field)))
        cells, facets = model.grid.facets[model.grid.top].T
        self._top = [
            (
                np.array([dofs[cells[facets == facet]] for dofs in self._on_top]),
                np.ascontiguousarray(samples.T),
            )
            for facet, samples in enumerate(_facet_samples(model))
            if facet in facets
        ]
        self._viscosities = math.nan, math.nan
        self._viscosity_of: Case | None = None

    @functools.cached_property
    def budget(self) -> Budget:
        """The heat that the layer produces and can store."""
        return self.flows.budget()

    @timed("diagnostics")
    def __call__(
        self,
        w: Floats,
        rate: Floats | None = None,
        probes: bool = True,
        heat_loads: Floats | None = None,
    ) -> dict[str, float]:
        """Return the diagnostics of a solution.

        A steady state has no `rate`. Without the costly `probes`, their values are NaN.
        `heat_loads` stands for the residual of the heat equation, where `w` does not solve that.
        """
        model = self.model
        check_topography(model, w)
        model.follow(w)
        check_state(model, w)
        residual, totals = model.on_boundaries(w, rate), model.integrals(w, rate)
        if heat_loads is not None:
            residual[model.layout.temperature] = heat_loads[model.layout.temperature]
        heat, means = self.flows(w, residual, totals), _means(totals)
        speed, surface = means["rms_velocity"], means["surface_rms_velocity"]
        if model.equations.viscosity_varies or self._viscosity_of is not model.case:
            self._viscosities = model.extremes(model.derived(w)["viscosity"])
            self._viscosity_of = model.case
        (least, most), on_top = self._viscosities, self._along_top(w)
        squares = np.square(on_top[: model.geometry.dimension]).sum(axis=0)
        (fastest,) = model.greatest(math.sqrt(squares.max(initial=0)))
        is_moving = speed > STILL * (
            min(1, _SINKING * model.buoyancy) if "sinking" in totals else 1
        )
        is_solved = rate is None and model.structure.travels
        return {  # in the order of a time series' columns
            **{name: heat.pop(name) for name in ("nusselt_top", "nusselt_bottom") if name in heat},
            **{each.name: means[each.name] for each in _HEADLINE},
            "surface_rms_velocity": surface,
            "surface_max_velocity": fastest,
            "mobility": surface / speed if is_moving else 0.0,
            "min_viscosity": least,
            "max_viscosity": most,
            **self._power(w, residual, totals, least, is_moving),
            **heat,
            **(self._topography(on_top[-1], totals) if model.surface else {}),
            **self._compositions(totals),
            **(self._stresses(totals) if model.springs else {}),
            **means,
            **({"drift_speed": _signed(model.frame)} if is_solved else {}),
            **dict.fromkeys(model.case["diagnostics.probes"], math.nan),
            **(self._probes(w, residual, rate) if self._probes and probes else {}),
            **(self._means(w) if self._means else {}),
        }

    def headline(self, w: Floats, residual: Floats, totals: dict[str, float]) -> dict[str, float]:
        """Return the headline diagnostics alone, from the residual on the boundaries and the
        model's integrals.
        """
        numbers = self.flows(w, residual, totals) | _means(totals, _HEADLINE)
        return {name: numbers[name] for name in headline(numbers)}

    def _compositions(self, totals: dict[str, float]) -> dict[str, float]:
        found = {}
        for index, field in enumerate(self.model.structure.makeup.compositions):
            found[f"mass_{field.name}"] = (mass := totals[f"mass{index}"]) / totals["volume"]
            if f"above{index}" in totals:
                found[f"entrainment_{field.name}"] = totals[f"above{index}"] / (mass or 1)
        return found

    def _stresses(self, totals: dict[str, float]) -> dict[str, float]:
        squared, energy = (
            totals[n] / totals["volume"] for n in ("stress_squared", "elastic_energy")
        )
        return {"rms_stress": math.sqrt(squared), "elastic_energy": energy}

    def _power(
        self,
        w: Floats,
        residual: Floats,
        totals: dict[str, float],
        least_viscosity: float,
        is_moving: bool,
    ) -> dict[str, float]:
        """Return the power that drives the flow and that which resists it, over Ra where that
        is not 0.
        """
        model, volume = self.model, totals["volume"]
        unit = volume * (model.rayleigh or 1)
        found = {"work": totals["work"] / volume, "dissipation": totals["dissipation"] / unit}
        driving = [found["work"] * bool(model.rayleigh), -totals.get("acceleration", 0.0) / unit]
        if "sinking" in totals:
            found["composition_work"] = totals["sinking"] / unit
            driving.append(found["composition_work"])
        if "force_work" in totals:
            found["force_work"] = totals["force_work"] / unit
            driving.append(found["force_work"])
        hydrostatic = totals.get("hydrostatic_work", 0.0)
        if model.surface:
            by_weight = sum(totals[name] for name in totals if name.startswith("relief."))
            if not model.structure.driven_boundaries:
                by_weight, hydrostatic = by_weight - hydrostatic, 0.0
            found["surface_work"] = by_weight / unit
            driving.append(found["surface_work"])
        if model.structure.driven_boundaries or model.structure.weak.does_work:
            rows = model.layout.held[np.isin(model.layout.held, model.layout.velocity)]
            by_traction = float(model.total(residual[rows] @ w[rows]))
            by_traction += sum(totals[name] for name in totals if name.startswith("power."))
            found["wall_work"] = (by_traction - hydrostatic) / unit
            driving.append(found["wall_work"])
        if model.springs:  # what the flow does against the stress, and is not dissipated, is stored
            found["elastic_work"] = totals["strain_work"] / unit - found["dissipation"]
            driving.append(-found["elastic_work"])
        gap = abs(sum(driving) - found["dissipation"])
        rigid = _RIGID * least_viscosity * totals["speed_squared"] / unit
        size = max(*map(abs, driving), found["dissipation"], rigid, _ROUNDING)
        return found | {"energy_imbalance": gap / size if is_moving else 0.0}

    def _along_top(self, w: Floats) -> Floats:
        """Return a row of many points for each component of the velocity, and any topography."""
        local, count = self.model.layout.local(w), len(self._on_top)
        rows = ((local.take(dofs) @ samples).reshape(count, -1) for dofs, samples in self._top)
        return np.hstack([np.zeros((count, 0)), *rows])

    def _topography(self, heights: Floats, totals: dict[str, float]) -> dict[str, float]:
        low, high = self.model.extremes(heights)
        mean = totals["relief_volume"] / totals["level_area"]
        return {"max_topography": high, "min_topography": low, "mean_topography": mean}


def _means(totals: Mapping[str, float], rows: Iterable[Diagnostic] = MEANS) -> dict[str, float]:
    """Return the diagnostics that are means: these rows of the table, and then the user's own."""
    sizes = {"volume": totals["volume"]} | {n: totals[f"{n}_area"] for n in ("top", "bottom")}
    own = {key.removeprefix(MEAN): totals[key] for key in totals if key.startswith(MEAN)}
    found = {each.name: each.finish(totals[each.key] / sizes[each.over]) for each in rows}
    return found | {name: total / totals["volume"] for name, total in own.items()}


def _signed(speeds: Floats) -> float:
    """Return the drift speed along the one way in which a pattern can travel, or its magnitude
    if there are several.
    """
    return float(speeds[0] if len(speeds) == 1 else np.linalg.norm(speeds))


def _facet_samples(model: Model) -> list[Floats]:
    """Return the shape functions on a fine lattice of each facet, since a maximum lies between
    nodes.
    """
    cell, d = basix.CellType[model.geometry.cell], model.geometry.dimension
    line = np.linspace(0, 1, 41 if d == 2 else 9)
    lattice = np.array(list(itertools.product(line, repeat=d - 1)))
    if model.geometry.is_simplex:
        lattice = lattice[lattice.sum(axis=1) <= 1]
    samples = []
    for facet in basix.topology(cell)[d - 1]:
        origin, *ends = basix.geometry(cell)[facet[:d]]
        points = origin + lattice @ (np.array(ends) - origin)
        samples.append(model.layout.element.tabulate(0, points)[0, :, :, 0])
    return samples
