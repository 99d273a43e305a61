"""What a domain supplies to the model: its meshes, its boundaries, and where a point lies."""

import functools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import basix
import numpy as np

from fem_convect.arrays import Floats, Indices
from fem_convect.forms.fields import linear_profile
from fem_convect.material.ramps import Ramp


@functools.cache
def _lagrange(cell: str, degree: int, variant: str) -> basix.finite_element.FiniteElement:
    family, kind = basix.ElementFamily.P, basix.LagrangeVariant[variant]
    return basix.create_element(family, basix.CellType[cell], degree, kind)


class Seam(NamedTuple):
    """A height at which two layers of cells meet.

    The layer above it is thin if `side` is 1, the one below if it is −1, and in 3-D neither if 0.
    """

    height: float
    side: int


@dataclass(frozen=True)
class Discretisation:
    """One mesh and degree. `cells` counts along each axis of a patch, the depth last.

    `grading` toward the top and the bottom is given where it is not the case's own. Layers of
    cells meet at the heights of the `interfaces`, and of the `seams`. It `is_rough` if viscosity
    jumps anywhere but at a seam, so that its errors fall at first order.
    """

    cells: tuple[int, ...]
    degree: int
    stabilised: bool = False
    grading: float | None = None
    interfaces: tuple[float, ...] = ()
    seams: tuple[Seam, ...] = ()
    is_rough: bool = False
    #: Thin layers that have cells of their own.
    ramps: tuple[Ramp, ...] = ()
    #: For each axis, where parts of boundaries and regions inside end: see cuts.py.
    cuts: tuple[tuple[float, ...], ...] = ()

    @property
    def lattice(self) -> tuple[object, ...]:
        """A key that is equal for two discretisations of a geometry that have the same cells."""
        return self.cells, self.grading, self.interfaces, self.seams, self.ramps, *self.cuts

    @property
    def resolution(self) -> int | None:
        """The number of cells across the depth. A mesh from a file has none."""
        return self.cells[-1] if self.cells else None

    @property
    def fineness(self) -> int:
        """A number that the node spacing is inversely proportional to."""
        return (self.resolution or 1) * self.degree

    def refines(self, other: "Discretisation") -> bool:
        """Return whether it is finer than another along every axis.

        If not, their difference hides some error.
        """
        along_all = all(a > b for a, b in zip(self.cells, other.cells, strict=True))
        return along_all and self.fineness > other.fineness

    def __str__(self) -> str:
        mesh = "×".join(map(str, self.cells)) if self.cells else "the mesh file"
        graded = f", grading {self.grading:g}" if self.grading else ""
        return f"{mesh}, degree {self.degree}{graded}" + (", SUPG" if self.stabilised else "")


class Geometry(ABC):
    """A layer of depth 1. Gravity is radial if it has an inner radius, and vertical if not."""

    dimension: int
    cell: str
    inner_radius: float | None = None
    #: Equal for two geometries whose meshes have the same cells, up to stretching.
    identity: str
    #: The mean of −∂T/∂height over the top, times its area, in pure conduction, if it is known.
    conductive_flow: float | None = None
    #: Whether its cells stand in rows and columns.
    is_lattice = False
    #: Whether its cells, or the boxes that they divide, have their edges along the axes.
    is_aligned = False
    #: Whether its meshes may have thin cells round a level jump or layer.
    has_thin_cells = False
    #: How far straight facets were bowed to rebuild a curved boundary, whose true shape is unknown.
    bowing = 0.0

    @property
    def is_simplex(self) -> bool:
        """Whether the cells are triangles or tetrahedra."""
        return self.cell in ("triangle", "tetrahedron")

    @property
    def periods(self) -> Floats:
        """The moves along an axis that take one periodic side to the other, as rows."""
        return np.zeros((0, self.dimension))

    def wrapped(self, x: Floats) -> Floats:
        """Return each point, or if it is on or beyond the far periodic side, its image."""
        for period in self.periods:
            x = x - np.floor(x @ period / (period @ period) + 1e-6)[..., None] * period
        return x

    @property
    def round_boundaries(self) -> tuple[str, ...]:
        """The boundaries whose true normal points along the radius."""
        return () if self.inner_radius is None else ("top", "bottom")

    def lagrange(self, degree: int, equispaced: bool = False) -> basix.finite_element.FiniteElement:
        """Return the scalar element of this degree on the geometry's cell."""
        return _lagrange(self.cell, degree, "equispaced" if equispaced else "gll_warped")

    def node_steps(self, degree: int) -> Indices:
        """Return where a cell's nodes are on the lattice of its box.

        A simplex is the first of Kuhn's.
        """
        steps = np.rint(degree * self.lagrange(degree, equispaced=True).points).astype(np.int64)
        return np.asarray(np.cumsum(steps[:, ::-1], axis=1)[:, ::-1] if self.is_simplex else steps)

    def height(self, x: Floats) -> Floats:
        """Return the height of points, which is 0 at the bottom and 1 at the top."""
        if self.inner_radius is None:
            return x[..., -1]
        return np.asarray(np.linalg.norm(x, axis=-1) - self.inner_radius)

    def up(self, x: Floats) -> Floats:
        """Return the unit vector against gravity."""
        if self.inner_radius is None:
            return np.broadcast_to(np.eye(self.dimension)[-1], x.shape)
        return np.asarray(x / np.linalg.norm(x, axis=-1, keepdims=True))

    def conductive(self, x: Floats) -> Floats:
        """Return the temperature of pure conduction between 1 and 0."""
        return np.asarray(linear_profile(self.height(x), self.inner_radius, self.dimension, np.log))

    def unrolled(self, x: Floats) -> tuple[Floats, Floats | None]:
        """Return points in the box that the domain is or unrolls into, and that box's size.

        A ring or a shell has harmonics of its own. It gives the points as they are, and None.
        """
        return x, self.extent() if self.inner_radius is None else None

    def matching(self, other: "Geometry", x: Floats) -> Floats:
        """Return where another geometry's points fall when it is stretched, or flattened, to
        this one.
        """
        if self.inner_radius is None:
            return (x / other.extent())[:, [*range(self.dimension - 1), -1]] * self.extent()
        return other.up(x) * (other.height(x)[:, None] + self.inner_radius)

    def resemble(self, other: "Geometry") -> None:  # noqa: B027
        """Space the cells as another geometry does, so that its mesh stretches onto this one's."""

    def unknowns(self, level: Discretisation) -> int:
        """Return about how many unknowns a discretisation has, without building it."""
        d, k = self.dimension, level.degree
        boxes = self.cell_count(level) / (math.factorial(d) if self.is_simplex else 1)
        edge = 1 / (level.resolution or boxes ** (1 / d))
        return round(boxes * ((d + 1) * (k + edge) ** d + (k - 1 + edge) ** d))

    def lattice(self, level: Discretisation, cells: Indices) -> Indices:
        """Return the place of each cell's box along each axis, if `is_lattice`."""
        raise NotImplementedError

    @abstractmethod
    def level(self, resolution: int, degree: int) -> Discretisation:
        """Return the discretisation with this many cells across the depth."""

    @abstractmethod
    def order(self, level: Discretisation) -> int:
        """Return the polynomial degree of the cells' shape."""

    @abstractmethod
    def cell_count(self, level: Discretisation) -> int:
        """Return how many cells a discretisation has."""

    @abstractmethod
    def share(self, level: Discretisation, rank: int, ranks: int) -> tuple[Indices, Floats]:
        """Return one rank's block of the cells, in Basix's node order, and its block of the
        points.
        """

    @abstractmethod
    def boundaries(self, corners: Floats, numbers: Indices) -> list[str]:
        """Return the boundary of each boundary facet, given its corners and their point numbers."""

    @abstractmethod
    def locate(self, level: Discretisation, x: Floats) -> tuple[Indices, Floats]:
        """Return the cell that holds each point, or the nearest one, and the reference
        coordinates.
        """

    @abstractmethod
    def section(self, level: Discretisation, height: float) -> tuple[Floats, Floats]:
        """Return points at one height, and weights in proportion to the area that each stands
        for.
        """

    @abstractmethod
    def extent(self) -> Floats:
        """Return the size of the bounding box."""


def block(count: int, rank: int, ranks: int) -> Indices:
    """Return one rank's contiguous share of `count` items."""
    return np.arange(count * rank // ranks, count * (rank + 1) // ranks)
