"""Heat flux, dynamic topography and the geoid along the top of any domain."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import settings_of
from fem_convect.case.scales import Scales
from fem_convect.case.units import scales_of
from fem_convect.diagnostics.boundary_fluxes import BoundaryFluxes
from fem_convect.diagnostics.box_geoid import BoxGeoid
from fem_convect.diagnostics.layers import has_maps
from fem_convect.diagnostics.round_geoid import round_geoid
from fem_convect.material.contrasts import density_contrasts, has_self_gravitation
from fem_convect.material.gravity import gravity_at
from fem_convect.model.model import Model
from fem_convect.model.state import State


def lack_of_topography(model: Model) -> str:
    """Return why a model has no dynamic topography, or nothing if it has."""
    if model.surface:
        return ""
    grid = model.grid
    is_level = grid.aligned[grid.top, -1].all() or "top" in model.geometry.round_boundaries
    if model.total(int(not is_level)):
        return "the top of the mesh is not level, so that it has a topography of its own"
    if has_self_gravitation(model.case) and not has_maps(model):
        return "self-gravitation needs the whole shell. Set physics.self_gravitation = false"
    return ""


class Surface:
    """The top of one solution, whose residual on the boundaries is given.

    Its methods take points of the top that every rank gives alike, and return their values on all.
    """

    def __init__(
        self, model: Model, w: Floats, rate: Floats | None, residual: Floats, fluxes: BoundaryFluxes
    ) -> None:
        self._model, self._w, self._rate, self._residual = model, w, rate, residual
        self._fluxes = fluxes

    @functools.cached_property
    def _nodal(self) -> Floats:
        """The upward heat flux and the stress that lifts the top or else the height of a free
        surface, at this rank's nodes."""
        fluxes, solution = self._fluxes, (self._w, self._residual)
        loads = -fluxes.heat_loads(*solution), fluxes.balanced_lift_loads(*solution, self._rate)
        heat, lift = (fluxes.density(each) for each in loads)
        free = self._model.surface
        return np.column_stack([heat, self._w[free.mesh.rows] * fluxes.top if free else lift])

    @functools.cached_property
    def _state(self) -> State:
        """Those two, and a third function that is 1 on the top and fades below it as they do."""
        layout = self._model.layout
        state = layout.state_of(layout.on_cells(np.column_stack([self._nodal, self._fluxes.top])))
        return replace(state, displacements=None)

    def _at(self, x: Floats) -> Floats:
        with self._model.at_rest():
            comm, x = self._model.comm, self._model.geometry.wrapped(self._fluxes.onto_top(x)[None])
        *values, share = comm.bcast(self._state.at(comm, x[: comm.rank == 0]))[0]
        return np.asarray(np.array(values) / share)

    def heat_flux(self, x: Floats) -> float:
        """Return the heat flux that leaves at a point."""
        return float(self._at(x)[0])

    def topography(self, x: Floats) -> float:
        """Return the dynamic topography at a point, in metres."""
        return float(self._heights(x[None], self._at(x)[1:])[0] * self._scales.topography)

    def geoid(self, x: Floats) -> float:
        """Return the geoid at a point, in metres."""
        if self._model.geometry.inner_radius is not None:
            return float(self._round_geoid(x[None])[0] * self._scales.geoid)
        fractions = (x / self._model.geometry.extent())[:-1]
        return float(self._box_geoid.at(fractions) * self._scales.geoid)

    def _heights(self, x: Floats, lift: Floats) -> Floats:
        """Return the topography that these stresses hold up, in units of α ΔT D."""
        model = self._model
        if model.surface:  # which has its own height
            return lift / float(model.numbers["expansion"].value)
        gravity = float(gravity_at(settings_of(model.case), np.array(1.0)))
        heights = lift / (model.rayleigh * gravity * density_contrasts(model.case)["top"])
        if has_self_gravitation(model.case):  # which lifts the level that it is measured from
            return heights + self._round_geoid(x) * self._scales.geoid / self._scales.topography
        return heights

    @property
    def _scales(self) -> Scales:
        scales = scales_of(settings_of(self._model.case))
        assert scales
        return scales

    @functools.cached_property
    def _box_geoid(self) -> BoxGeoid:
        fluxes, solution = self._fluxes, (self._w, self._residual)
        loads = [-fluxes.heat_loads(*solution), fluxes.lift_loads(*solution)]
        return BoxGeoid(self._model, self._w, fluxes.spread(loads))

    @functools.cached_property
    def _round_geoid(self) -> Callable[[Floats], Floats]:
        return round_geoid(self._model, self._w, self._rate)

    def table(self) -> dict[str, Floats]:
        """Return the columns of surface.csv, which has a row for each node of the top."""
        model, x = self._model, self._fluxes.along_top(self._model.layout.x)
        heat, lift = self._fluxes.along_top(self._nodal).T
        geometry, columns = model.geometry, dict(zip("xyz", x.T, strict=False))
        lateral = [*columns.values()][:-1]
        if geometry.inner_radius is not None:
            angles = [np.arctan2(x[:, 1], x[:, 0]), *np.arcsin(geometry.up(x)[:, 2:].T)]
            lateral = [*np.degrees(angles).round(10)]
            domain = settings_of(model.case).domain
            west = domain.middle_longitude - 180 if domain.shape == "chunk" else 0
            lateral[0] = west + (lateral[0] - west) % 360
            columns |= dict(zip(("longitude", "latitude"), lateral, strict=False))
        columns["heat_flux"] = heat
        if not lack_of_topography(model):
            columns |= {} if model.surface else {"normal_stress": lift}
            if model.rayleigh or model.surface:
                columns["topography"] = heights = self._heights(x, lift)
                if scales := scales_of(settings_of(model.case)):
                    columns["topography_m"] = heights * scales.topography
        order = np.lexsort(np.round(lateral, 10))
        return {name: column[order] for name, column in columns.items()}


def surface_table(model: Model, w: Floats, rate: Floats | None) -> dict[str, Floats]:
    """Return the columns of surface.csv for a solution. A steady one has no `rate` of change."""
    return Surface(model, w, rate, model.on_boundaries(w, rate), BoundaryFluxes(model)).table()
