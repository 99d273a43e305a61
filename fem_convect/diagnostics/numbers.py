"""The numbers that describe one solution."""

import functools
import itertools
import math
from collections.abc import Mapping

import basix
import numpy as np
from petsc4py import PETSc

from fem_convect.arrays import Floats
from fem_convect.diagnostics.probes import Probes
from fem_convect.diagnostics.sampling import Budget
from fem_convect.errors import SolveError
from fem_convect.model.model import Model
from fem_convect.model.unknowns import (
    HEAT,
)
from fem_convect.timing import timed

#: The numbers whose discretisation error decides how far a mesh is refined.
HEADLINE = ("nusselt_top", "nusselt_bottom", "rms_velocity", "mean_temperature")
#: Velocities below this, in units of κ/D, are rounding and discretisation error.
STILL = 1e-3


def unlike(one: Mapping[str, float], other: Mapping[str, float], tolerance: float) -> list[str]:
    """The headline numbers by which two steady states differ, beyond a relative tolerance."""
    return [n for n in HEADLINE if abs(one[n] - other[n]) > tolerance * max(abs(other[n]), 1)]


class Gauge:
    """Measures solutions of one model (Tosi et al. 2015, equations 12 to 21)."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._probes = Probes(model)
        self._conduction = None if model.geometry.conductive_flow else _conductive_flow(model)
        (cells, facets), d = model.grid.facets[model.grid.top].T, model.geometry.dimension
        self._top = [
            (
                np.array([dofs[cells[facets == facet]] for dofs in model.layout.cell_dofs[:d]]),
                samples.T,
            )
            for facet, samples in enumerate(_facet_samples(model))
            if facet in facets
        ]
        self._viscosity: Floats | None = None

    @functools.cached_property
    def budget(self) -> Budget:
        """The heat that the layer produces and can store."""
        model = self.model
        volume = model.integrals(np.zeros(model.layout.size))["volume"]
        capacity = volume / (self._conduction or model.geometry.conductive_flow or 1)
        return Budget(capacity * model.case["physics.internal_heating"], capacity)

    @timed("diagnostics")
    def __call__(
        self, w: Floats, rate: Floats | None = None, probes: bool = True
    ) -> dict[str, float]:
        """Without `probes`, which can cost more than a time step, their values are NaN."""
        model, layout = self.model, self.model.layout
        # What is left of the energy equation on a wall is the heat that crosses it.
        residual = model.on_walls(w, rate)
        flows = np.array([-residual[layout.top].sum(), residual[layout.bottom].sum()])
        top, bottom = model.total(flows).tolist()
        conduction = self._conduction or model.geometry.conductive_flow
        totals = model.integrals(w)
        volume, rayleigh = totals["volume"], model.case["physics.rayleigh"]
        speed = math.sqrt(totals["speed_squared"] / volume)
        surface = math.sqrt(totals["top_speed_squared"] / totals["top_area"])
        work, dissipation = (
            totals["work"] / volume,
            totals["dissipation"] / volume / (rayleigh or 1),
        )
        if model.equations.viscosity_varies or self._viscosity is None:
            self._viscosity = model.derived(w)["viscosity"].copy()
        viscosity = self._viscosity
        local = [-viscosity.min(initial=np.inf), viscosity.max(initial=0), self._fastest(w)]
        least, most, fastest = np.max(model.comm.allgather(local), axis=0).tolist()
        moving = speed > STILL
        return {
            "nusselt_top": top / conduction,
            "nusselt_bottom": bottom / conduction,
            "rms_velocity": speed,
            "mean_temperature": totals["temperature"] / volume,
            "surface_rms_velocity": surface,
            "surface_max_velocity": fastest,
            "mobility": surface / speed if moving else 0.0,
            "min_viscosity": -least,
            "max_viscosity": most,
            "work": work,
            "dissipation": dissipation,
            "energy_imbalance": abs(work - dissipation) / max(work, dissipation) if moving else 0.0,
            "heat_flux_top": top / totals["top_area"],
            "heat_flux_bottom": bottom / totals["bottom_area"],
            **dict.fromkeys(model.case["diagnostics.probes"], math.nan),
            **(self._probes(w, residual) if probes else {}),
        }

    def _fastest(self, w: Floats) -> float:
        local = self.model.layout.local(w)
        squares = (
            np.square(local[unknowns] @ samples).sum(axis=0) for unknowns, samples in self._top
        )
        return math.sqrt(max((each.max() for each in squares), default=0))


def _facet_samples(model: Model) -> list[Floats]:
    """The shape functions on a fine lattice of each facet, since a maximum lies between nodes."""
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


def _conductive_flow(model: Model) -> float:
    """The heat that crosses a domain of any shape at rest, with no heating inside."""
    layout, w = model.layout, model.layout.impose(np.zeros(model.layout.size))
    model.numbers["internal_heating"].value = 0.0
    field = layout.subspace(part := HEAT)
    model.linearise(w)
    rows, matrix = field.unknowns, model.matrix(model.equations.jacobian(part, part), field, field)
    x, b = matrix.createVecs()
    b.array[:] = -model.residual(w)[rows]
    ksp = PETSc.KSP().create(model.comm)
    ksp.setOperators(matrix)
    ksp.setTolerances(rtol=1e-12)
    ksp.getPC().setType("gamg")
    ksp.solve(b, x)
    if ksp.getConvergedReason() < 0:
        raise SolveError("the conductive heat flow of the mesh could not be found")
    w[rows] += x.array_r
    flow = -model.total(model.assemble("residual", w)[layout.top].sum())
    model.retune(model.case)
    return float(flow)


def overshoot(model: Model, w: Floats, bounds: tuple[float, float]) -> float:
    """How far the temperature is outside the bounds that the maximum principle sets."""
    low, high = temperature_range(model, w)
    above = 0.0 if model.case["physics.internal_heating"] else high - bounds[1]
    return max(0.0, bounds[0] - low, above) / (max(high, bounds[1]) - bounds[0])


def temperature_range(model: Model, w: Floats) -> tuple[float, float]:
    """The lowest and highest temperature at any node, the walls' included."""
    temperature = w[model.layout.temperature]
    ends = np.array(model.comm.allgather([temperature.min(initial=0), temperature.max(initial=1)]))
    return float(ends.min()), float(ends.max())
