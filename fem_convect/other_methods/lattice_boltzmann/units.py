"""Lattice units: the time step that suits a case, and what is unsafe about one."""

import math
from typing import NamedTuple

from fem_convect.other_methods.rectangle import Rectangle

SOUND = 3**-0.5
# The highest diffusivity and viscosity that are chosen, in cells² for each step. They give
# relaxation times of 1 and 2.
_DIFFUSIVITY, _VISCOSITY = 1 / 6, 1 / 2
# The Mach number that is aimed at on half the usual resolution, or on any coarser lattice.
_MACH = 0.25
#: Beyond these, compression and the mean free path are no longer small errors.
UNSAFE_MACH, _SHORTEST_RELAXATION, _LONGEST_RELAXATION = 0.3, 0.505, 3.5
# A whole number of steps then makes up any time that has three decimals.
_ROUND_STEPS = 1000


def top_speed(box: Rectangle) -> float:
    """What the flow may reach, by boundary-layer theory or by free fall, in units of κ/D."""
    viscous = (0.12 if all(box.is_rigid) else 0.25) * box.vigour ** (2 / 3)
    return max(1, min(viscous, 1.3 * math.sqrt(box.vigour * box.prandtl)))


def usual_resolution(box: Rectangle) -> int:
    """The default resolution follows the boundary layers, which inertia makes thinner."""
    cells = 96 * (box.vigour / 1e5) ** 0.3 * max(1, box.prandtl**-0.2)
    return 16 * max(4, math.ceil(cells / 16))


class Units(NamedTuple):
    """Lattice units: `step` is in diffusion times, and both diffusivities in cells² per step."""

    resolution: int
    step: float
    diffusivity: float
    viscosity: float

    @classmethod
    def of(cls, box: Rectangle, resolution: int, step: float | None) -> "Units":
        """Finer lattices keep the relaxation times, so that all errors fall at second order."""
        if step is None:
            cells = min(resolution, usual_resolution(box) / 2)
            by_mach = _MACH * SOUND * cells / top_speed(box)
            wanted = min(_DIFFUSIVITY, _VISCOSITY / box.prandtl, by_mach) / resolution**2
            step = 1 / (_ROUND_STEPS * math.ceil(1 / (_ROUND_STEPS * wanted)))
        diffusivity = step * resolution**2
        return cls(resolution, step, diffusivity, diffusivity * box.prandtl)

    @property
    def speed(self) -> float:
        """One cell for each step, in units of κ/D."""
        return self.resolution / self.diffusivity

    @property
    def relaxation_times(self) -> dict[str, float]:
        """The times that set the viscosity and the diffusivity (Morra et al. 2025, section 3.3)."""
        return {"flow": 3 * self.viscosity + 0.5, "heat": 3 * self.diffusivity + 0.5}

    def doubts(self, mach: float) -> list[str]:
        """What is unsafe, given the highest Mach number that has been met."""
        found = []
        if mach > UNSAFE_MACH:
            found.append(
                f"The lattice's Mach number reached {mach:.2g}, and above {UNSAFE_MACH} it is "
                "unsafe. Raise mesh.resolution, or lower time.step."
            )
        for name, time in self.relaxation_times.items():
            if not _SHORTEST_RELAXATION <= time <= _LONGEST_RELAXATION:
                found.append(
                    f"The lattice's relaxation time for {name} is {time:.5g}, and outside "
                    f"{_SHORTEST_RELAXATION} to {_LONGEST_RELAXATION} it is unsafe. Check the "
                    "result at another mesh.resolution, or by another method."
                )
        return found
