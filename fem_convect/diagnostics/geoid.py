"""The geoid of a round layer, as a sum over sheets of mass, with or without self-gravitation.

Heights and lengths are in depths, and densities are over that in Ra. A sheet's mass is in units of
ρ α ΔT D, and a geoid in units of 2πG ρ α ΔT D² / g.
"""

from collections.abc import Iterable

import numpy as np

from fem_convect.arrays import Complexes, Floats
from fem_convect.diagnostics.harmonics import Surface


class Gravity:
    """The field of sheets of mass between the radii `inner` and `inner` + 1.

    With self-gravitation, each level at which the reference density jumps rises with its own
    equipotential, and so becomes a sheet of mass too (Richards and Hager 1984). That leaves the
    flow as it is, since the force ρ̄ ∇V joins the pressure's −ρ̄ ∇(p/ρ̄).

    Those `levels` are heights, from the bottom to the top. `jumps` is how much denser it is below
    each than above it, times 2πG ρ D / g. Jumps of zero switch self-gravitation off.
    """

    def __init__(self, surface: Surface, inner: float, levels: Floats, jumps: Floats) -> None:
        self._surface, self._inner, self._radii = surface, inner, inner + levels
        # Degree 1 is a shift of the centre of mass, from which a geoid is measured.
        self._degrees = (surface.degrees != 0) & (surface.degrees != 1)
        pulls = surface.potential(self._radii, self._radii[:, None])[self._degrees]
        self._feedback = pulls * jumps

    @property
    def is_stable(self) -> bool:
        """Whether a bulge of the longest wave raises the equipotentials by less than itself.

        That holds if g is anywhere near the gravity of the body's own mass.
        """
        return bool(np.linalg.eigvals(self._feedback[0]).real.max() < 1)

    def geoids(self, sheets: Iterable[tuple[float, Floats]]) -> dict[str, Floats]:
        """Return the rise of the equipotentials at the bottom and the top, for masses by their
        height.
        """
        surface, identity = self._surface, np.eye(len(self._radii))
        # By degree: what a rise at each level, from the sheets alone, comes to at each boundary.
        responses = np.linalg.inv(identity - self._feedback)[:, [0, -1]]
        total: Complexes = np.zeros((), complex)
        for height, mass in sheets:
            pulls = surface.potential(np.array(self._inner + height), self._radii)[self._degrees]
            kernels = np.zeros((2, len(surface.degrees), 1))
            kernels[:, self._degrees, 0] = np.einsum("dbl,dl->bd", responses, pulls)
            total = total + kernels * surface.analyse(mass)
        return dict(zip(("bottom", "top"), map(surface.synthesise, total), strict=True))
