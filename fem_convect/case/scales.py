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
    #: The absolute temperature of T = 0, if the case gives it.
    surface: float | None = None

    @property
    def stress(self) -> float:
        """η₀ κ / D², the scale of stress. With Ra = 0 this raises ZeroDivisionError."""
        return self.buoyancy / self.rayleigh

    @property
    def pressure(self) -> float:
        """ρ g D, the lithostatic pressure at the bottom."""
        return self.density * self.gravity * self.depth

    @property
    def topography(self) -> float:
        """α ΔT D: the height of rock that the stress `buoyancy` holds up."""
        return self.buoyancy / (self.density * self.gravity)

    @property
    def geoid(self) -> float:
        """2πG ρ α ΔT D² / g: the geoid over a wave of that height, with a wavenumber of 1/D."""
        sheet = self.density * self.topography
        return 2 * math.pi * GRAVITATIONAL_CONSTANT * sheet * self.depth / self.gravity
