"""Local measurements in a box: those of Busse et al. 1994, section 2.2."""

import functools
from typing import Any

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import settings_of
from fem_convect.case.scales import Scales
from fem_convect.case.units import scales_of
from fem_convect.diagnostics.boundary_fluxes import BoundaryFluxes
from fem_convect.diagnostics.box_geoid import BoxGeoid
from fem_convect.forms.unknowns import TEMPERATURE, VELOCITY
from fem_convect.material.contrasts import density_contrasts
from fem_convect.mesh.layered import Layered
from fem_convect.model.model import Model
from fem_convect.model.state import State


class Probes:
    """Evaluates the case's `diagnostics.probes`."""

    def __init__(self, model: Model) -> None:
        self._model, self._boundaries = model, BoundaryFluxes(model)

    def __call__(self, w: Floats, residual: Floats) -> dict[str, float]:
        if not (probes := self._model.case["diagnostics.probes"]):
            return {}
        reading = _Reading(self._model, w, residual, self._boundaries)
        return {
            name: float(getattr(reading, probe.quantity.replace("-", "_"))(np.array(probe.at)))
            for name, probe in probes.items()
        }


class _Reading:
    """Reads one solution, with one method for each quantity of a probe.

    Positions are fractions of the box.
    """

    def __init__(
        self, model: Model, w: Floats, residual: Floats, boundaries: BoundaryFluxes
    ) -> None:
        self._model, self._w, self._residual, self._of_boundaries = model, w, residual, boundaries
        self._state = model.layout.state(w)
        self._size, self._temperature = model.geometry.extent(), model.layout.column(TEMPERATURE)

    def _at(self, state: State, fractions: Floats) -> Floats:
        points = np.atleast_2d(fractions)[: None if self._model.comm.rank == 0 else 0] * self._size
        return np.asarray(self._model.comm.bcast(state.at(self._model.comm, points)))

    def temperature(self, at: Floats) -> Any:
        return self._at(self._state, at)[0, self._temperature]

    def vertical_velocity(self, at: Floats) -> Any:
        return self._at(self._state, at)[0, self._model.layout.column(VELOCITY)][-1]

    @functools.cached_property
    def _vorticity(self) -> State:
        """The vorticity, averaged where cells meet unless it may jump there with the viscosity."""
        layout, table = self._model.layout, self._model.derived(self._w)["vorticity"][..., None]
        if (level := self._model.level).seams or level.ramps or level.is_rough:
            return layout.state_of(table)
        return layout.state_of(layout.on_cells(layout.on_nodes(table)))

    def vorticity(self, at: Floats) -> Any:
        return self._at(self._vorticity, at)[0, 0]

    def gradient_integral(self, at: Floats) -> Any:
        """Return the slope of a polynomial through ∫ T dy at the nearest heights that have nodes.

        Nodal values are more accurate than the elements' own gradient, which jumps between cells.
        """
        geometry, level = self._model.geometry, self._model.level
        assert isinstance(geometry, Layered)
        _, along, upward = geometry.edges(level)
        points, weights = np.polynomial.legendre.leggauss(level.degree + 1)
        y = (along[:-1, None] + np.outer(np.diff(along), (points + 1) / 2)).ravel()
        lengths = np.outer(np.diff(along), weights / 2).ravel() * self._size[1]
        lobatto = (
            np.polynomial.Legendre.basis(level.degree, [0, 1]).deriv().roots().real.astype(float)
        )
        heights = np.append(upward, upward[:-1, None] + np.outer(np.diff(upward), lobatto))
        nearest = heights[np.argsort(np.abs(heights - at[1]))[: level.degree // 2 * 2 + 3]]
        lines = np.stack(np.broadcast_arrays(at[0], y, nearest[:, None]), axis=-1)
        values = self._at(self._state, lines.reshape(-1, 3))[:, self._temperature]
        values = values.reshape(len(nearest), -1)
        fit = np.polynomial.Polynomial.fit(nearest, values @ lengths, len(nearest) - 1)
        return fit.deriv()(at[1])

    def _mean(self, state: State, height: float) -> Floats:
        points, weights = self._model.geometry.section(self._model.level, height)
        return np.asarray(weights @ self._at(state, points / self._size) / weights.sum())

    def mean_temperature(self, at: Floats) -> Any:
        return self._mean(self._state, at[0])[self._temperature]

    @functools.cached_property
    def _boundaries(self) -> State:
        """Heat flux and vertical traction, from what is left of the equations on the boundaries."""
        boundaries, solution = self._of_boundaries, (self._w, self._residual)
        return boundaries.spread(
            [-boundaries.heat_loads(*solution), boundaries.lift_loads(*solution)]
        )

    def heat_flux(self, at: Floats) -> Any:
        return self._at(self._boundaries, np.append(at, 1))[0, 0]

    @property
    def _scales(self) -> Scales:
        scales = scales_of(settings_of(self._model.case))
        assert scales is not None
        return scales

    def topography(self, at: Floats) -> Any:
        lift = (
            self._at(self._boundaries, np.append(at, 1))[0, 1] - self._mean(self._boundaries, 1)[1]
        )
        contrast = density_contrasts(self._model.case)["top"]
        return lift / (self._model.rayleigh * contrast) * self._scales.topography

    @functools.cached_property
    def _geoid(self) -> BoxGeoid:
        return BoxGeoid(self._model, self._w, self._boundaries)

    def geoid(self, at: Floats) -> Any:
        return self._geoid.at(at) * self._scales.geoid
