"""The domain, and how a field goes on beyond its boundaries.

Every boundary is a mirror. A node's image behind it closes the node's cell, and holds the value
that meets the boundary condition midway between them.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fem_convect.arrays import Floats, Indices, Mask
from fem_convect.case.boundary_conditions import PAIRS, Boundary, boundaries_of, periodic_axes
from fem_convect.case.schema import Settings

#: A point this close to a mirror lies on it.
TOUCHING = 1e-9
#: The numbers of these boundaries in `Domain.mirrors`, and that of no boundary.
BOTTOM, TOP, INSIDE = 0, 1, -1
#: A plume, a downwelling and the pole: the corners of the 24th of a tetrahedral pattern.
TETRAHEDRAL = np.array([[2**0.5, 0, 1], [0, 2**0.5, 1], [0, 0, 3**0.5]]) / 3**0.5


@dataclass(frozen=True)
class Mirror:
    """The plane n·x = `level`, with n pointing out. With no n, the sphere ±|x| = `level`."""

    boundary: Boundary
    level: float
    normal: Floats | None = None
    #: Whether a sphere's images are inverses. Any two nodes and their images then lie on a circle,
    #: as they do at a plane, so nodes at unlike depths leave no steps in the boundary.
    inverts: bool = False

    def beyond(self, x: Floats) -> tuple[Floats, Floats]:
        """How far outside each point is, and the outward normal there."""
        if self.normal is not None:
            return x @ self.normal - self.level, np.broadcast_to(self.normal, x.shape)
        radius = math.copysign(1, self.level) * np.linalg.norm(x, axis=1)
        return radius - self.level, x / radius[:, None]

    def image(self, x: Floats) -> Floats:
        """The image of each point, on the other side of the mirror."""
        if self.inverts:
            return np.asarray(self.level**2 * x / np.square(x).sum(axis=1, keepdims=True))
        gap, normal = self.beyond(x)
        return x - 2 * gap[:, None] * normal

    def turn(self, x: Floats) -> Floats:
        """The velocity of each point outside, from that of its image."""
        normal, identity = self.beyond(x)[1], np.eye(x.shape[1])
        if self.boundary.flow.fixes_tangential:
            return -identity
        across, stretch = normal[:, :, None] * normal[:, None, :], np.ones(len(x))
        if self.normal is None:  # free of shear stress, the velocity along it goes as the radius
            stretch = np.linalg.norm(x, axis=1) / np.linalg.norm(self.image(x), axis=1)
        return np.asarray(stretch[:, None, None] * (identity - across) - across)


class Folded(NamedTuple):
    """For each point, the `place` in the domain whose image it is, and the first `mirror` between.

    Its velocity is `turn` times that of the place, and its temperature `sign` times, plus `shift`.
    """

    place: Floats
    mirror: Indices
    turn: Floats
    sign: Floats
    shift: Floats


class Domain:
    """A box, an annulus or a shell, or a wedge of one, with a depth of 1."""

    def __init__(self, settings: Settings) -> None:
        self.shape = shape = settings.domain
        boundaries, self.is_round = boundaries_of(settings), shape.shape != "box"
        self.dimension = d = {"annulus": 2, "shell": 3}.get(shape.shape, len(shape.size))
        self.size: Floats = np.array(shape.size) / shape.size[-1]
        self.periodic = () if self.is_round else periodic_axes(settings)
        self.inner = shape.radius_ratio / (1 - shape.radius_ratio)
        if self.is_round:
            is_scattered = d == 2 and settings.mesh.points != "regular"
            self.mirrors = [
                Mirror(boundaries["bottom"], -self.inner, inverts=is_scattered),
                Mirror(boundaries["top"], self.inner + 1, inverts=is_scattered),
            ]
            self.mirrors += [Mirror(boundaries["sides"], 0.0, normal) for normal in self._planes()]
        else:
            self.mirrors = [
                Mirror(boundaries[name], side * self.size[axis], (2 * side - 1) * np.eye(d)[axis])
                for axis, pair in zip((d - 1, 0, 1)[:d], PAIRS, strict=False)
                for side, name in enumerate(pair)
                if name in boundaries
            ]

    def _planes(self) -> Iterator[Floats]:
        shape, angle = self.shape, math.radians(self.shape.wedge)
        if shape.symmetry:
            normals = np.linalg.inv(TETRAHEDRAL).T
            yield from -normals / np.linalg.norm(normals, axis=1, keepdims=True)
            return
        if shape.wedge < 360:
            yield np.array([0.0, -1, 0])[: self.dimension]
        if shape.wedge < 180:
            yield np.array([-math.sin(angle), math.cos(angle), 0])[: self.dimension]
        if shape.hemisphere:
            yield np.array([0.0, 0, -1])

    def height(self, x: Floats) -> Floats:
        """The height of each point, from 0 at the bottom to 1 at the top."""
        return np.linalg.norm(x, axis=1) - self.inner if self.is_round else x[:, -1]

    def up(self, x: Floats) -> Floats:
        """The unit vector against gravity at each point."""
        return self.mirrors[TOP].beyond(x)[1]

    def conduction(self, height: Floats) -> tuple[Floats, Floats]:
        """The temperature of conduction from 1 to 0, and its heat flux."""
        if not self.is_round:
            return 1 - height, np.ones_like(height)
        inner, outer, r = self.inner, self.inner + 1, self.inner + height
        if self.dimension == 2:
            return np.log(outer / r) / math.log(outer / inner), 1 / (r * math.log(outer / inner))
        return inner * (outer / r - 1), inner * outer / r**2

    def touched(self, x: Floats) -> Floats:
        """For each point and mirror, the mirror's normal if the point lies on it, or else 0."""
        found = (mirror.beyond(x) for mirror in self.mirrors)
        return np.stack([n * (np.abs(gap) < TOUCHING)[:, None] for gap, n in found], axis=1)

    def is_inside(self, x: Floats, margin: float = TOUCHING) -> Mask:
        """Whether each point is in the domain, or within a margin of it."""
        gaps = [mirror.beyond(x)[0] for mirror in self.mirrors]
        gaps += [np.abs(x[:, a] - self.size[a] / 2) - self.size[a] / 2 for a in self.periodic]
        return np.asarray(np.max(gaps, axis=0) < margin)

    def fold(self, x: Floats) -> Folded:
        """Reflect each point until it is inside."""
        count, d = x.shape
        place, first = x.copy(), np.full(count, INSIDE)
        turn, sign, shift = np.tile(np.eye(d), (count, 1, 1)), np.ones(count), np.zeros(count)
        place[:, self.periodic] %= self.size[[*self.periodic]]
        while not self.is_inside(place).all():
            gaps = np.array([mirror.beyond(place)[0] for mirror in self.mirrors])
            furthest = np.where(gaps.max(axis=0) < TOUCHING, INSIDE, gaps.argmax(axis=0))
            for number, mirror in enumerate(self.mirrors):
                out = np.flatnonzero(furthest == number)
                turn[out] = turn[out] @ mirror.turn(place[out])
                place[out] = mirror.image(place[out])
                first[out[first[out] == INSIDE]] = number
                if (held := mirror.boundary.temperature) is not None:
                    shift[out] += 2 * float(held) * sign[out]
                    sign[out] *= -1
        return Folded(place, first, turn, sign, shift)

    def free_motions(self, x: Floats) -> list[Floats]:
        """The rigid motions that no boundary resists, as velocities at `x`."""
        if any(mirror.boundary.flow.fixes_tangential for mirror in self.mirrors):
            return []
        d = self.dimension
        if not self.is_round:
            return [np.broadcast_to(np.eye(d)[axis], x.shape) for axis in self.periodic]
        planes = [mirror.normal for mirror in self.mirrors if mirror.normal is not None]
        if d == 2:
            return [] if planes else [x[:, ::-1] * [-1, 1]]
        return [] if len(planes) > 1 else [np.cross(axis, x) for axis in planes or np.eye(3)]
