"""The built-in domains: box, annulus, spherical shell and chunk."""

import itertools
import math

import numpy as np

from fem_convect.arrays import Floats, Indices
from fem_convect.case import Case, settings_of
from fem_convect.case.boundary_conditions import divisions, periodic_axes
from fem_convect.case.free_surface import moves_mesh
from fem_convect.case.schema import Domain, Mesh
from fem_convect.case.values import PERIODIC
from fem_convect.material.point import typical_viscosity
from fem_convect.mesh.geometry import Geometry
from fem_convect.mesh.jumps import Layering
from fem_convect.mesh.layered import Layered


def _nearest_faces(logical: Floats) -> list[str]:
    """Return the boundary of the logical square or cube that is nearest to each point."""
    names = [*("left", "right", "front", "back")[: 2 * logical.shape[1] - 2], "bottom", "top"]
    gaps = np.stack([logical, 1 - logical], axis=-1).reshape(len(logical), len(names))
    return [names[nearest] for nearest in np.abs(gaps).argmin(axis=1)]


class Box(Layered):
    """A rectangle or a cuboid, with a corner at the origin."""

    is_aligned = True

    def __init__(self, domain: Domain, mesh: Mesh, periodic: tuple[int, ...] = ()) -> None:
        self.size: Floats = np.array(domain.size) / domain.size[-1]
        self.periodic = periodic
        widths = self.size[:-1].tolist()
        # A wide box has plumes far from its sides, so it is graded less toward them.
        gradings = [mesh.grading / max(1, width) for width in widths]
        super().__init__(
            mesh, widths, [0.0 if i in periodic else g for i, g in enumerate(gradings)]
        )
        self.identity = f"box {self.cell} {self._gradings}"
        self.conductive_flow = math.prod(widths)

    @property
    def periods(self) -> Floats:
        return np.diag(self.size)[[*self.periodic]]

    def position(self, patch: Indices, logical: Floats) -> Floats:
        return logical * self.size

    def logical(self, x: Floats) -> tuple[Indices, Floats]:
        return np.zeros(len(x), dtype=np.int64), x / self.size

    def boundaries(self, corners: Floats, numbers: Indices) -> list[str]:
        return _nearest_faces(corners.mean(axis=1) / self.size)

    def extent(self) -> Floats:
        return self.size


class _Round(Layered):
    def __init__(self, domain: Domain, mesh: Mesh, angles: list[float]) -> None:
        self.inner: float = domain.radius_ratio / (1 - domain.radius_ratio)
        self.inner_radius = self.inner
        super().__init__(mesh, [(self.inner + 0.5) * a for a in angles], [0.0] * len(angles))
        part = domain.wedge, domain.hemisphere, domain.symmetry
        self.identity = f"round {self.cell} {part} {mesh.grading}"

    def boundaries(self, corners: Floats, numbers: Indices) -> list[str]:
        return [
            "top" if heights.min() > 1 - 1e-9 else "bottom" if heights.max() < 1e-9 else "sides"
            for heights in self.height(corners)
        ]

    def extent(self) -> Floats:
        return np.full(self.dimension, 2 * self.inner + 2)


class Annulus(_Round):
    """A ring, or a wedge of one that starts on the x axis. Each patch spans at most 90°."""

    def __init__(self, domain: Domain, mesh: Mesh) -> None:
        self.patches = math.ceil(domain.wedge / 90)
        self._wedge = math.radians(domain.wedge)
        self._angle = self._wedge / self.patches
        super().__init__(domain, mesh, [self._angle])
        self.conductive_flow = self._wedge / math.log(1 + 1 / self.inner)

    def position(self, patch: Indices, logical: Floats) -> Floats:
        angle = (patch + logical[:, 0]) * self._angle
        outward: Floats = np.column_stack([np.cos(angle), np.sin(angle)])
        return (self.inner + logical[:, 1:]) * outward

    def logical(self, x: Floats) -> tuple[Indices, Floats]:
        gap = np.pi - self._wedge / 2
        turns = ((np.arctan2(x[:, 1], x[:, 0]) + gap) % (2 * np.pi) - gap) / self._angle
        patch = np.clip(turns.astype(np.int64), 0, self.patches - 1)
        return patch, np.column_stack([turns - patch, self.height(x)])


class Shell(_Round):
    """Spherical triangles, each with one patch at each corner.

    With octants for triangles, this is the equiangular cubed sphere.
    """

    def __init__(self, domain: Domain, mesh: Mesh) -> None:
        if domain.symmetry:
            # A plume, a downwelling, and the pole, which lies midway between two plumes.
            triangles = [np.array([[2**0.5, 0, 1], [0, 2**0.5, 1], [0, 0, 3**0.5]]) / 3**0.5]
            solid_angle = math.pi / 6
        else:
            mirrored = (domain.wedge == 90, domain.wedge <= 180, domain.hemisphere)
            signs = itertools.product(*([1.0] if mirror else [1.0, -1.0] for mirror in mirrored))
            triangles, solid_angle = [np.diag(octant) for octant in signs], math.pi / 2
        self._corners, self.patches = np.array(triangles), 3 * len(triangles)
        super().__init__(domain, mesh, [math.sqrt(solid_angle * math.pi / 8)] * 2)
        self.conductive_flow = len(triangles) * solid_angle * self.inner * (self.inner + 1)

    def position(self, patch: Indices, logical: Floats) -> Floats:
        triangle, corner = np.divmod(patch, 3)
        shares = np.column_stack([np.ones(len(patch)), np.tan(np.pi / 4 * logical[:, :2])])
        shares = np.take_along_axis(shares, (np.arange(3) - corner[:, None]) % 3, axis=1)
        outward = self.up(np.einsum("pc,pcx->px", shares, self._corners[triangle]))
        return outward * (self.inner + logical[:, 2:])

    def logical(self, x: Floats) -> tuple[Indices, Floats]:
        triangle = np.argmax(x @ self._corners.sum(axis=1).T, axis=1)
        shares = np.einsum("px,pxc->pc", x, np.linalg.inv(self._corners)[triangle])
        corner = np.argmax(shares, axis=1)
        shares = np.take_along_axis(shares, (np.arange(3) + corner[:, None]) % 3, axis=1)
        angles = np.arctan2(shares[:, 1:], shares[:, :1]) * 4 / np.pi
        return 3 * triangle + corner, np.column_stack([angles, self.height(x)])


class Chunk(_Round):
    """The part of a shell between two longitudes and two latitudes, or that of the equator's
    plane between two longitudes.
    """

    def __init__(self, domain: Domain, mesh: Mesh) -> None:
        ends = np.radians(domain.spans)
        self._middles, self._angles = ends.mean(axis=1), np.ptp(ends, axis=1)
        # The cells are nearest to square on the longest parallel.
        widest = math.cos(np.clip(0, *ends[1])) if domain.latitudes else 1.0
        arcs = [widest * self._angles[0], *self._angles[1:]]
        super().__init__(domain, mesh, arcs)
        self._size = np.append((self.inner + 0.5) * np.array(arcs), 1)
        self.identity = f"chunk {self.cell} {domain.spans} {mesh.grading}"
        if domain.latitudes:
            solid_angle = float(self._angles[0] * np.ptp(np.sin(ends[1])))
            self.conductive_flow = solid_angle * self.inner * (self.inner + 1)
        else:
            self.conductive_flow = float(self._angles[0]) / math.log(1 + 1 / self.inner)

    def position(self, patch: Indices, logical: Floats) -> Floats:
        east, *north = (self._middles + (logical[:, :-1] - 0.5) * self._angles).T
        outward: Floats = np.column_stack([np.cos(east), np.sin(east)])
        if north:
            outward = np.column_stack([outward * np.cos(north).T, np.sin(north).T])
        return (self.inner + logical[:, -1:]) * outward

    def logical(self, x: Floats) -> tuple[Indices, Floats]:
        north = np.arctan2(x[:, 2:], np.hypot(x[:, :1], x[:, 1:2]))
        angles = np.column_stack([np.arctan2(x[:, 1], x[:, 0]), north]) - self._middles
        shares = 0.5 + ((angles + np.pi) % (2 * np.pi) - np.pi) / self._angles
        return np.zeros(len(x), dtype=np.int64), np.column_stack([shares, self.height(x)])

    def boundaries(self, corners: Floats, numbers: Indices) -> list[str]:
        logical = self.logical(corners.reshape(-1, self.dimension))[1]
        return _nearest_faces(logical.reshape(corners.shape).mean(axis=1))

    def unrolled(self, x: Floats) -> tuple[Floats, Floats]:
        return self.logical(x)[1] * self._size, self._size


_ROUND: dict[str, type[Annulus | Shell | Chunk]] = {
    "annulus": Annulus,
    "shell": Shell,
    "chunk": Chunk,
}


def geometry_of(case: Case) -> Geometry:
    """Return the geometry that a case describes."""
    settings = settings_of(case)
    domain, mesh, layering = settings.domain, settings.mesh, Layering.of(case)
    if domain.shape == "file":
        from fem_convect.case.meshfile import read_joints, read_mesh
        from fem_convect.mesh.unstructured import Unstructured

        is_periodic = settings.boundaries.sides == PERIODIC
        joints = read_joints(domain) if is_periodic else None
        return Unstructured(
            read_mesh(domain), joints, layering.is_rough or bool(divisions(settings))
        )
    shape: Layered
    if domain.shape == "box":
        shape = Box(domain, mesh, periodic_axes(settings))
    else:
        shape = _ROUND[domain.shape](domain, mesh)
    shape.is_deformable = moves_mesh(settings)
    shape.fit(layering, lambda x: typical_viscosity(case, x, shape.inner_radius))
    shape.divide(divisions(settings))
    return shape
