"""The isoviscous 2-D box, as the stream function and the lattice both see it.

Arrays are indexed [z, x]. Nothing here takes a step: it reads the case, and lays out results.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import Case
from fem_convect.other_methods.method import ANY, Fields

_BOUNDARIES = ("bottom", "top", "left", "right")
_SLIPS = ("free-slip", "no-slip")
HONOURS: Mapping[str, tuple[Any, ...] | None] = {
    "domain.shape": ("box",),
    "domain.size": ANY,
    "viscosity.law": ("constant",),
    **{f"physics.{key}": ANY for key in ("rayleigh", "prandtl", "internal_heating")},
    **{f"boundaries.{boundary}": _SLIPS for boundary in (*_BOUNDARIES, "sides")},
    "time.step": ANY,
}
#: The fewest cells along an axis that the stencils fit in.
LEAST_CELLS = 4
_MOST_CELLS = 2**24


class Rectangle(NamedTuple):
    """A 2-D box. `is_rigid` says whether its bottom, top, left and right are each no-slip."""

    width: float
    rayleigh: float
    prandtl: float
    heating: float
    is_rigid: tuple[bool, ...]

    @classmethod
    def of(cls, case: Case) -> "Rectangle":
        """The box that a case describes."""
        slips = (
            case[f"boundaries.{boundary}"] or case["boundaries.sides"] for boundary in _BOUNDARIES
        )
        numbers = (case[f"physics.{key}"] for key in ("rayleigh", "prandtl", "internal_heating"))
        size, is_rigid = case["domain.size"], tuple(slip == "no-slip" for slip in slips)
        return cls(size[0] / size[-1], next(numbers), next(numbers), next(numbers), is_rigid)

    @property
    def vigour(self) -> float:
        """The Rayleigh number, raised for the temperatures that heating gives."""
        return self.rayleigh * max(1, self.heating / 8)

    def columns(self, resolution: int) -> int:
        """The cells across the width that are nearest to square."""
        return max(LEAST_CELLS, round(self.width * resolution))

    def cells(self, resolution: int) -> int:
        """The count of all the cells."""
        return resolution * self.columns(resolution)


def objections(case: Case, resolution: int) -> list[str]:
    """The reasons to refuse a case that `HONOURS` cannot express."""
    if len(case["domain.size"]) == 3:
        return ["domain.size with three lengths (it takes a 2-D box)"]
    if resolution < LEAST_CELLS:
        return [f"mesh.resolution = {resolution} (it takes {LEAST_CELLS} or more)"]
    if (cells := Rectangle.of(case).cells(resolution)) > _MOST_CELLS:
        return [f"mesh.resolution = {resolution}, which gives {cells:,} cells (it takes 4096²)"]
    return []


def centres(shape: tuple[int, ...], width: float) -> Floats:
    """The centres of the cells, row by row."""
    z, x = ((np.arange(count) + 0.5) / count for count in shape)
    return np.stack(np.meshgrid(x * width, z), axis=-1).reshape(-1, 2)


def potential(across: Floats, upward: Floats, width: float) -> Floats:
    """The pressure in the cells that best balances a force on the faces between them."""
    from scipy.fft import dctn, idctn

    nz, nx = across.shape[0], upward.shape[1]
    source = np.diff(across, axis=1, prepend=0, append=0) * nx / width
    source += np.diff(upward, axis=0, prepend=0, append=0) * nz
    z, x = (2 * count * np.sin(np.pi * np.arange(count) / (2 * count)) for count in (nz, nx))
    laplacian = -(z[:, None] ** 2 + (x / width) ** 2)
    laplacian[0, 0] = np.inf
    return np.asarray(idctn(dctn(source) / laplacian))


def _at_corners(cells: Floats) -> Floats:
    """Average values from the cells to their corners, extrapolating linearly to the boundaries."""
    ring = np.pad(cells, 1, "reflect", reflect_type="odd")
    return np.asarray((ring[1:, 1:] + ring[1:, :-1] + ring[:-1, 1:] + ring[:-1, :-1]) / 4)


def fields_of(box: Rectangle, temperature: Floats, u: Floats, w: Floats, p: Floats) -> Fields:
    """The fields to write, from values at the cells' centres."""
    nz, nx = temperature.shape
    temperature, u, w, p = map(_at_corners, (temperature, u, w, p))
    temperature[[0, -1]] = [[1], [0]]
    u[:, [0, -1]] = w[[0, -1]] = 0
    for is_rigid, along in zip(box.is_rigid, (u[0], u[-1], w[:, 0], w[:, -1]), strict=True):
        along *= not is_rigid
    z, x = np.linspace(0, 1, nz + 1), np.linspace(0, box.width, nx + 1)
    (uz, ux), (wz, wx) = (np.gradient(each, z, x, edge_order=2) for each in (u, w))
    volumes = np.outer(*(np.pad(np.ones(n - 1), 1, constant_values=0.5) for n in (nz, nx)))
    first = np.arange(temperature.size).reshape(nz + 1, nx + 1)[:-1, :-1].reshape(-1, 1)
    values = {
        "temperature": temperature.ravel(),
        "velocity": np.column_stack([u.ravel(), w.ravel()]),
        "pressure": (p - np.average(p, weights=volumes)).ravel(),
        "viscosity": np.ones(temperature.size),
        "strain_rate": np.sqrt((ux**2 + wz**2) / 2 + (uz + wx) ** 2 / 4).ravel(),
    }
    points = np.stack(np.meshgrid(x, z), axis=-1).reshape(-1, 2)
    cells = first + np.array([0, 1, nx + 2, nx + 1])
    return Fields(points, cells, "Quadrilateral", values, volumes.ravel())


def numbers(
    box: Rectangle, flows: tuple[float, float], speed: float, temperature: Floats, surface: Floats
) -> dict[str, float]:
    """A row of the series, from the heat through the bottom and the top, and the top row's u."""
    surface = surface * (not box.is_rigid[1])
    return {
        "nusselt_top": flows[1],
        "nusselt_bottom": flows[0],
        "rms_velocity": speed,
        "mean_temperature": float(temperature.mean()),
        "surface_rms_velocity": float(np.sqrt(np.square(surface).mean())),
        "surface_max_velocity": float(np.abs(surface).max()),
        "heat_flux_top": flows[1],
        "heat_flux_bottom": flows[0],
    }
