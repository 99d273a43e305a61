"""The geoid of a round layer, as a sum over sheets of mass, with or without self-gravitation.

Heights and lengths are in depths, and densities and gravity are over those in Ra. A sheet's mass is
in units of ρ α ΔT D, a topography in units of α ΔT D, and a geoid in units of 2πG ρ α ΔT D² / g.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fem_convect.arrays import Complexes, Floats
from fem_convect.diagnostics.harmonics import Surface

#: The order of the two boundaries in every array that has a value for each.
BOUNDARIES = ("bottom", "top")
#: Why there is neither a topography nor a geoid, if `Gravity.is_stable` is false.
UNSTABLE = (
    "units.gravity is far too weak for a body of this size and density, so that a bulge would grow "
    "by its own pull. Correct [units], or set physics.self_gravitation = false."
)


class Planet(NamedTuple):
    """The reference state of a round layer, as far as its geoid and topographies depend on it."""

    inner: float
    #: By how much the density below each boundary exceeds that above it.
    contrasts: Floats
    #: Gravity and the reference density, each at even heights from the bottom to the top.
    gravity: Floats
    density: Floats
    #: 2πG ρ D / g, the geoid's unit over that of topography. It is 0 without self-gravitation.
    attraction: float

    def gravity_at(self, heights: Floats) -> Floats:
        """Return the strength of gravity at some heights."""
        return np.asarray(np.interp(heights, np.linspace(0, 1, len(self.gravity)), self.gravity))

    def jumps(self) -> tuple[Floats, Floats]:
        """Return the heights at which the reference density jumps, and by how much it is denser
        below each. Those within the layer count only with self-gravitation.
        """
        steps = -np.diff(self.density)
        within = np.flatnonzero(steps * self.attraction)
        bottom, top = self.contrasts
        heights = np.array([0, *(within + 0.5) / len(steps), 1])
        return heights, np.array([bottom, *steps[within], top])


class Gravity:
    """The field of sheets of mass in a planet's layer.

    With self-gravitation, each level at which the reference density jumps rises with its own
    equipotential, and so becomes a sheet of mass too (Richards and Hager 1984). That leaves the
    flow as it is, since the force ρ̄ ∇V joins the pressure's −ρ̄ ∇(p/ρ̄).
    """

    def __init__(self, surface: Surface, planet: Planet) -> None:
        levels, jumps = planet.jumps()
        self._surface, self._planet, self._radii = surface, planet, planet.inner + levels
        # Degree 1 is a shift of the centre of mass, from which a geoid is measured.
        self._degrees = (surface.degrees != 0) & (surface.degrees != 1)
        self._gravity = planet.gravity_at(levels)
        pulls = surface.potential(self._radii, self._radii[:, None])[self._degrees]
        self._feedback = pulls / self._gravity[:, None] * planet.attraction * jumps
        # By degree: what a rise at each level, from the sheets alone, comes to at each boundary.
        self._responses = np.linalg.inv(np.eye(len(levels)) - self._feedback)[:, [0, -1]]

    @property
    def is_stable(self) -> bool:
        """Whether a bulge of the longest wave raises the equipotentials by less than itself.

        That holds if g is anywhere near the gravity of the body's own mass.
        """
        return bool(np.linalg.eigvals(self._feedback[0]).real.max() < 1)

    def rises(self, height: float) -> Floats:
        """Return how far a unit sheet lifts the equipotentials, by boundary and degree."""
        pulls = self._surface.potential(np.array(self._planet.inner + height), self._radii)
        found = np.zeros((2, len(self._degrees)))
        found[:, self._degrees] = np.einsum(
            "dbl,dl->bd", self._responses, pulls[self._degrees] / self._gravity
        )
        return found

    def geoids(self, sheets: Iterable[tuple[float, Floats]]) -> Complexes:
        """Return the harmonics of each boundary's equipotential, for masses by their height."""
        analyse = self._surface.analyse
        return np.asarray(sum(self.rises(h)[..., None] * analyse(mass) for h, mass in sheets))

    def anomaly(self, geoid: Complexes) -> Complexes:
        """Return the harmonics of the free-air gravity anomaly that goes with those of the geoid.

        Its unit is 2πG ρ α ΔT D.
        """
        factors = (self._surface.degrees - 1) * self._gravity[-1] / self._radii[-1]
        return np.asarray(factors[:, None] * geoid)
