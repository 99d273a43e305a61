"""What a dimensionless 1 stands for in SI."""

import math
from dataclasses import dataclass

YEAR = 365.25 * 86400
GAS_CONSTANT = 8.314462618
GRAVITATIONAL_CONSTANT = 6.673e-11  # as in Blankenbach et al. 1989


@dataclass(frozen=True)
class Scales:
    """What 1 stands for, in SI. `buoyancy` is the stress ρ g α ΔT D, which is Ra in the model."""

    depth: float
    density: float
    gravity: float
    temperature: float
    time: float
    heat_flux: float
    buoyancy: float
    heat_capacity: float
    rayleigh: float
    #: α ΔT, the part of the density that is lost over the scale of temperature.
    expansion: float
    #: η₀, if the case gives it. Otherwise it follows from Ra.
    given_viscosity: float | None = None
    #: The absolute temperature of T = 0, if the case gives it.
    surface: float | None = None

    @property
    def stress(self) -> float:
        """η₀ κ / D², the scale of stress. Unless it `has_stress`, this raises ZeroDivisionError."""
        if self.given_viscosity and not self.gravity:
            return self.given_viscosity / self.time
        return self.buoyancy / self.rayleigh

    @property
    def has_stress(self) -> bool:
        """Whether stress and viscosity have scales, as they do not if the case sets Ra to 0."""
        return bool(self.rayleigh or self.given_viscosity)

    @property
    def viscosity(self) -> float:
        """η₀, the scale of viscosity."""
        return self.stress * self.time

    @property
    def jump(self) -> float:
        """ρ α ΔT, the scale of a difference in density."""
        if not self.gravity:  # the other form gives the last digit that stored fingerprints hold
            return self.density * self.expansion
        return self.buoyancy / (self.gravity * self.depth)

    @property
    def expansivity(self) -> float:
        """α, the scale of the thermal expansivity."""
        if not self.gravity:  # as for `jump`
            return self.expansion / self.temperature
        return self.buoyancy / (self.pressure * self.temperature)

    @property
    def pressure(self) -> float:
        """ρ g D, the lithostatic pressure at the bottom."""
        return self.density * self.gravity * self.depth

    @property
    def topography(self) -> float:
        """α ΔT D: the height of rock that the stress `buoyancy` holds up."""
        return self.expansion * self.depth

    @property
    def gravity_anomaly(self) -> float:
        """2πG ρ α ΔT D: the pull of a sheet of that height."""
        return 2 * math.pi * GRAVITATIONAL_CONSTANT * self.density * self.topography

    @property
    def geoid(self) -> float:
        """2πG ρ α ΔT D² / g: the geoid over a wave of that height, with a wavenumber of 1/D."""
        sheet = self.density * self.topography
        return 2 * math.pi * GRAVITATIONAL_CONSTANT * sheet * self.depth / self.gravity
