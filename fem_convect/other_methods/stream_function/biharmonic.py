"""(∇⁴ − σ∇²) ψ = r on the inner nodes, by the 13-point stencil, solved directly.

Between free-slip boundaries, sines make the operator diagonal. A no-slip boundary's
ghost nodes add 2/h⁴ to the diagonal beside it, and Woodbury's identity takes that in.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg

from fem_convect.arrays import Floats
from fem_convect.other_methods.stream_function import kernels

# Steps move among a few lengths, each with its own σ.
_KEPT_FACTORS = 4


class _Factors(NamedTuple):
    """The factors of the operator for one σ. With no rigid side, the last two are empty."""

    inverse: Floats
    of_floors: Floats
    coupling: Floats
    of_sides: Floats


def _axis(cells: int, length: float, is_rigid: Sequence[bool]) -> tuple[Floats, Floats]:
    """The eigenvalues of −∂², and rows V in terms of the sines, such that boundaries add VᵀV."""
    angles, spacing = np.pi * np.arange(1, cells) / cells, length / cells
    near = np.sqrt(2 / cells) * np.sin(angles) * np.sqrt(2) / spacing**2
    far = near * (-1.0) ** np.arange(cells - 1)
    rows = [row for row, rigid in zip((near, far), is_rigid, strict=True) if rigid]
    if len(rows) == 2:  # even and odd sines, which no diagonal operator mixes
        rows = [(near + far) / np.sqrt(2), (near - far) / np.sqrt(2)]
    return (2 * np.sin(angles / 2) / spacing) ** 2, np.reshape(rows, (-1, cells - 1))


class Biharmonic:
    """The solver for one grid. `is_rigid` goes by the bottom, the top, the left and the right."""

    def __init__(self, shape: tuple[int, int], width: float, is_rigid: Sequence[bool]) -> None:
        along_z, self._floors = _axis(shape[0], 1.0, is_rigid[:2])
        along_x, self._sides = _axis(shape[1], width, is_rigid[2:])
        self._laplacian = along_z[:, None] + along_x
        self._factors = functools.lru_cache(_KEPT_FACTORS)(self._factorised)

    def _factorised(self, sigma: float) -> _Factors:
        """Factorise. The floors' unknowns do not touch one another, and are eliminated first."""
        inverse = 1 / (self._laplacian * (self._laplacian + sigma))
        floors, sides = self._floors, self._sides
        of_floors = 1 / (1 + floors**2 @ inverse).ravel()
        coupling = np.einsum("ln,km,nm->lmnk", floors, sides, inverse)
        coupling = coupling.reshape(len(of_floors), len(inverse) * len(sides))
        schur = np.diag(1 + (inverse @ sides.T**2).ravel()) - coupling.T * of_floors @ coupling
        return _Factors(inverse, of_floors, coupling, linalg.inv(schur) if len(sides) else schur)

    def solve(self, load: Floats, sigma: float, threads: int) -> Floats:
        """Return ψ for a load, which is overwritten."""
        options = {"type": 1, "norm": "ortho", "overwrite_x": True, "workers": threads}
        inverse, of_floors, coupling, of_sides = self._factors(sigma)
        floors, sides, sines = self._floors, self._sides, fft.dstn(load, **options)
        loads = np.empty((len(floors), sines.shape[1])), np.empty((len(sines), len(sides)))
        kernels.on_boundaries(sines, inverse, floors, sides, *loads)
        if len(floors) or len(sides):
            on_floors, on_sides = (each.reshape(-1) for each in loads)
            on_floors *= of_floors
            on_sides[:] = of_sides @ (on_sides - on_floors @ coupling)
            on_floors -= of_floors * (coupling @ on_sides)
            kernels.off_boundaries(sines, inverse, floors, sides, *loads)
        return np.asarray(fft.dstn(sines, **options))
