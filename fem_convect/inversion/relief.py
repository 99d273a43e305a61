"""The modes of the geoid or of the dynamic topography, with their gradient.

Each is a sum over the masses at the nodes: that of the density anomaly, and that which the stress
on the top and the bottom holds up. So it is linear in three assembled vectors, which the adjoint
can pull back. The pull of each sheet of mass is that of `diagnostics/geoid.py`.
"""

import functools

import numpy as np

from fem_convect.adjoint.objective import Moment
from fem_convect.arrays import Floats
from fem_convect.case import Case, settings_of
from fem_convect.case.units import scales_of
from fem_convect.diagnostics.boundary_fluxes import BoundaryFluxes
from fem_convect.diagnostics.geoid import UNSTABLE, Gravity
from fem_convect.diagnostics.gradients import Gradient
from fem_convect.diagnostics.harmonics import Circle, Sphere
from fem_convect.diagnostics.planet import planet_of
from fem_convect.errors import CaseError
from fem_convect.inversion.surface_modes import SurfaceModes
from fem_convect.material.contrasts import density_contrasts, has_self_gravitation
from fem_convect.material.gravity import gravity_at
from fem_convect.model.model import Model
from fem_convect.model.pullbacks import Pullbacks


class Relief:
    """The amplitudes of "geoid" or "topography" in the band of `modes`, in metres with [units]."""

    def __init__(self, name: str, model: Model, modes: SurfaceModes) -> None:
        if model.surface or not model.rayleigh:
            raise CaseError(
                f"the {name} cannot be fitted under a free surface, or with no Rayleigh number."
            )
        self._name, self._model, self._modes = name, model, modes
        self._fluxes, layout = BoundaryFluxes(model), model.layout
        # Nodes that lie above each other share their modes' values, and level ones their pull.
        lateral, self._column = np.unique(
            modes.lateral(layout.x).round(11), axis=0, return_inverse=True
        )
        heights = model.geometry.height(layout.x).clip(0, 1).round(11)
        self._heights, self._level = np.unique(heights, return_inverse=True)
        self._values = modes.at(lateral)[:, modes.in_band]
        self._degrees, self._group = np.unique(modes.degrees[modes.in_band], return_inverse=True)
        if not modes.is_round:
            waves = modes.wavenumbers[modes.in_band]
            self._degrees, self._group = np.unique(waves, return_inverse=True)
        rest, pressed = np.zeros((2, layout.size))
        pressed[layout.pressure] = 1 + model.buoyancy
        self._area = model.integrals(rest)["top_area"]
        lifts = [self._fluxes.lift_loads(w, model.on_boundaries(w, None)) for w in (pressed, rest)]
        #: The loads of a uniform pressure, which leave a pattern on curved facets.
        self._uniform = lifts[0] - lifts[1]
        self._sides = self._fluxes.bottom, self._fluxes.top
        self._kernels = functools.lru_cache(maxsize=2)(self._kernels_of)
        self._pullbacks = Pullbacks(model, has_all_rows=True)

    def _pulls(self, case: Case, heights: Floats) -> Floats:
        """Return the geoid over a unit of mass at each height, by degree, in its own unit."""
        modes, degrees = self._modes, self._degrees
        if not modes.is_round:
            gravity = float(gravity_at(settings_of(case), np.array(1.0)))
            decay = np.exp(-np.outer(degrees, 1 - heights))
            return np.asarray(decay / (degrees[:, None] * gravity * self._area))
        inner, lateral = modes.radius - 1, self._model.geometry.dimension - 1
        surface = Sphere(2) if lateral == 2 else Circle(4, 360)
        surface.degrees = degrees
        if not (field := Gravity(surface, planet_of(case, inner))).is_stable:
            raise CaseError(f"there is no {self._name} with self-gravitation: {UNSTABLE}")
        rises = np.reshape([field.rises(height)[-1] for height in heights], (-1, len(degrees))).T
        return np.asarray(rises / (self._area * ((inner + heights) / modes.radius) ** lateral))

    def _kernels_of(self, case: Case) -> tuple[Floats, Floats]:
        """Return by degree the effect of a unit weight at each level, and lift on each side."""
        settings, rayleigh, ends = settings_of(case), self._model.rayleigh, np.array([0.0, 1.0])
        scales, gravity = scales_of(settings), gravity_at(settings, ends)
        counts = self._name == "geoid" or has_self_gravitation(case)
        size = counts * (scales.geoid if scales else 1.0) / rayleigh
        inside, on_sides = size * self._pulls(case, self._heights), size * self._pulls(case, ends)
        if self._name == "topography":
            size = (scales.topography if scales else 1.0) / (rayleigh * self._area)
            on_sides[:, 1] += size / density_contrasts(case)["top"]
        return inside, on_sides / gravity

    def __call__(self, at: Moment) -> Floats:
        """Return the amplitudes, on every rank."""
        model, found = self._model, np.zeros(len(self._group))
        inside, on_sides = self._kernels(model.case)
        weights = model.assemble("excess_weight", at.w)[model.layout.temperature]
        lift = self._fluxes.lift_loads(at.w, model.on_boundaries(at.w, at.rate))
        for side in self._sides:
            total, uniform = model.total(np.array([lift[side].sum(), self._uniform[side].sum()]))
            lift[side] -= self._uniform[side] * total / uniform
        for index in range(len(self._degrees)):
            masses = weights * inside[index, self._level] + lift * (on_sides[index] @ self._sides)
            columns = np.bincount(self._column, masses, len(self._values))
            found[self._group == index] = columns @ self._values[:, self._group == index]
        return np.asarray(model.total(found))

    def transposed(self, at: Moment, weights: Floats) -> Gradient:
        """Return the gradient of the sum of the amplitudes times these weights."""
        model, layout, equations = self._model, self._model.layout, self._model.equations
        inside, on_sides = self._kernels(model.case)
        by_weight, by_lift = np.zeros((2, len(layout.x)))
        for index in range(len(self._degrees)):
            own = self._group == index
            pattern = (self._values[:, own] @ weights[own])[self._column]
            by_weight += pattern * inside[index, self._level]
            by_lift += pattern * (on_sides[index] @ self._sides)
        for side in self._sides:
            uniform = self._uniform[side]
            by_lift[side] -= model.total(by_lift[side] @ uniform) / model.total(uniform.sum())
        on_heat, on_boundaries = np.zeros((2, layout.size))
        on_heat[layout.temperature] = by_weight
        on_boundaries[layout.velocity] = -by_lift[:, None] * model.geometry.up(layout.x)
        direct = self._pullbacks.of(equations.excess_weight, at.w, on_heat)
        if model.structure.weak.round_regions:
            direct -= self._pullbacks.of(equations.slip_traction, at.w, on_boundaries)
        if rigid := self._fluxes.rigid_sides():
            on_heat[layout.temperature] = np.any(rigid, axis=0) * by_lift
            direct += self._pullbacks.of(equations.side_shear, at.w, on_heat)
        return Gradient(direct, on_boundaries)
