"""A round layer's temperature, density and boundary fluxes, sampled by longitude and latitude."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fem_convect.arrays import Floats, Indices, Mask
from fem_convect.case import settings_of
from fem_convect.diagnostics.boundary_fluxes import BoundaryFluxes
from fem_convect.diagnostics.density import density_anomaly
from fem_convect.diagnostics.harmonics import Circle, Sphere
from fem_convect.mesh.geometry import block
from fem_convect.mesh.layered import Layered
from fem_convect.mesh.mirrors import folded
from fem_convect.model.model import Model
from fem_convect.model.state import State

# The least gives a smooth picture. The most keeps the table of Legendre functions to 128 MiB.
_LEAST_LATITUDES, _MOST_LATITUDES = 48, 256
_LEAST_LONGITUDES = 720
_HEIGHT_BINS = 10_000
# Radii at which a boundary is looked for, and the value of its shape functions that counts as near
# it.
_TRIES, _NEAR = 9, 0.25
# A whole number of points to a cell would pass the errors within cells off as long waves.
_OUT_OF_STEP = (5**0.5 - 1) / 2


def has_maps(model: Model) -> bool:
    """Return whether the domain is a ring or a shell, or a part whose mirror images make one."""
    geometry, grid = model.geometry, model.grid
    if len(geometry.round_boundaries) < 2 or model.case["domain.shape"] == "chunk":
        return False
    return isinstance(geometry, Layered) or not model.total(int((~(grid.top | grid.bottom)).sum()))


class Layers:
    """A grid as fine as the mesh. Points that are mirror images of each other are sampled once."""

    def __init__(self, model: Model, w: Floats, rate: Floats | None) -> None:
        self._model, self._w, self._rate, self._boundaries = model, w, rate, BoundaryFluxes(model)
        assert model.geometry.inner_radius is not None
        self.inner = model.geometry.inner_radius
        #: The degrees of longitude after which the grid repeats.
        self.period = 360.0
        #: For each point of the grid, the number of its sample.
        self.index: Indices
        directions = self._on_sphere() if model.geometry.dimension == 3 else self._on_circle()
        self._mine = directions[block(len(directions), model.comm.rank, model.comm.size)]
        self.heights = self._heights()

    def _longitudes(self, least: int) -> float:
        """Return the number of longitudes: somewhat more than the nodes of the top that a great
        circle would pass.
        """
        model, lateral = self._model, self._model.geometry.dimension - 1
        boxes = model.total(int(model.grid.top.sum()))
        boxes /= lateral if model.geometry.is_simplex else 1
        angle = model.integrals(self._w)["top_area"] / (self.inner + 1) ** lateral / boxes
        # A cubed sphere with n cells along each edge has 6 n² in all, and 4 n around.
        cells = round(
            2 * math.pi / angle if lateral == 1 else 4 * math.sqrt(4 * math.pi / angle / 6)
        )
        return float(cells * (max(model.level.degree, least // cells) + _OUT_OF_STEP))

    def _on_sphere(self) -> Floats:
        latitudes = 2 * round(self._longitudes(2 * _LEAST_LATITUDES) / 4)
        surface = Sphere(min(latitudes, _MOST_LATITUDES))
        images = folded(settings_of(self._model.case).domain, surface.directions().reshape(-1, 3))
        keys = np.rint(images * 1e8 + 0.123).astype(np.int64)
        _, first, index = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        self.index = index.reshape(surface.area.shape)
        return images[first]

    def _on_circle(self) -> Floats:
        wedge = settings_of(self._model.case).domain.wedge
        count = math.ceil(self._longitudes(_LEAST_LONGITUDES) * wedge / 720) * 2
        self.index = np.arange(count)
        if wedge < 360:
            pairs = round(180 / wedge)
            if not math.isclose(pairs * wedge, 180, rel_tol=1e-6):  # its images overlap
                pairs, self.period = 1, 2 * wedge
            self.index = np.tile(np.append(self.index, self.index[::-1]), pairs)
        return Circle(count, wedge).directions()

    def _heights(self) -> Floats:
        """Return the heights of the nodes, so that polynomials through them are the solution's
        own.
        """
        model, degree = self._model, self._model.level.degree
        if isinstance(model.geometry, Layered):
            edges = model.geometry.edges(model.level)[-1]
        else:
            edges = self._even_shares()
        inside = np.polynomial.Legendre.basis(degree, [0, 1]).deriv().roots().real
        nodes = edges[:-1, None] + np.outer(np.diff(edges), np.append(0, inside))
        return np.append(nodes, 1.0)

    def _even_shares(self) -> Floats:
        """Return heights that part a mesh file's nodes as layers of cells would, however it is
        graded.
        """
        model, degree = self._model, self._model.level.degree
        heights = np.clip(model.geometry.height(model.layout.x), 0, 1)
        bins = np.rint(heights * _HEIGHT_BINS).astype(np.int64)
        below = np.cumsum(model.total(np.bincount(bins, minlength=_HEIGHT_BINS + 1)))
        on_a_boundary = model.total(int((self._boundaries.top | self._boundaries.bottom).sum())) / 2
        cells = max(2, round((below[-1] / on_a_boundary - 1) / degree))
        shares = (degree * np.arange(1, cells) + 0.5) / (degree * cells + 1)
        return np.unique([0, *np.searchsorted(below, shares * below[-1]) / _HEIGHT_BINS, 1])

    def _on_boundary(self, fluxes: State, nodes: Mask, is_top: bool) -> Floats:
        """Sample functions on a boundary, each over the last of them, which is 1 there and fades as
        they do.

        Flat facets stray from the true boundary, and a point outside the mesh would be moved
        sideways. So each point goes out from within the layer, until it is near the boundary.
        """
        model = self._model
        least, most = model.extremes(np.linalg.norm(model.layout.x[nodes], axis=1))
        found = np.zeros((len(self._mine), fluxes.table.shape[-1]))
        for radius in np.linspace(least, most, _TRIES)[:: 1 if is_top else -1]:
            far = np.flatnonzero(found[:, -1] < _NEAR)
            values = fluxes.at(model.comm, radius * self._mine[far])
            is_nearer = values[:, -1] > found[far, -1]
            found[far[is_nearer]] = values[is_nearer]
        return found[:, :-1] / found[:, -1:]

    def samples(self) -> Iterator[tuple[str, Floats]]:
        """Yield one named layer after another, each as this rank's block of the samples."""
        boundaries, layout = self._boundaries, self._model.layout
        fluxes = boundaries.spread(boundaries.round_loads(self._w, self._rate))
        ones = layout.state_of(
            layout.on_cells((boundaries.top | boundaries.bottom)[:, None].astype(float))
        )
        fluxes = replace(fluxes, table=np.concatenate([fluxes.table, ones.table], axis=-1))
        for boundary, nodes in (("top", boundaries.top), ("bottom", boundaries.bottom)):
            heat, lift = self._on_boundary(fluxes, nodes, boundary == "top").T
            yield f"heat_flux_{boundary}", heat
            yield f"lift_{boundary}", lift
        fields = {"temperature": self._w[layout.temperature]}
        if self._model.rayleigh:
            fields["density"] = density_anomaly(self._model, self._w)
        state = layout.state_of(layout.on_cells(np.column_stack([*fields.values()])))
        for number, height in enumerate(self.heights):
            values = state.at(self._model.comm, self._mine * (self.inner + height))
            yield from zip((f"{name}_{number}" for name in fields), values.T, strict=True)
