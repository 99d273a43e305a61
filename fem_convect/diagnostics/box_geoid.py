"""The geoid over a box, as a sum over the Fourier modes of its sheets of mass."""

import math

import numpy as np

from fem_convect.arrays import Complexes, Floats
from fem_convect.case import settings_of
from fem_convect.diagnostics.density import density_anomaly
from fem_convect.material.gravity import gravity_at
from fem_convect.mesh.geometry import block
from fem_convect.mesh.layered import Layered
from fem_convect.model.model import Model
from fem_convect.model.state import State


class BoxGeoid:
    """The geoid of a box, in units of 2πG ρ α ΔT D² / g.

    Each mode of a sheet adds its mass times exp(−k depth) / k. Beyond the box, the rock repeats
    across periodic sides and is mirrored in the others. The last component of `boundaries` is the
    stress that lifts the top and the bottom.
    """

    def __init__(self, model: Model, w: Floats, boundaries: State) -> None:
        geometry, layout, degree = model.geometry, model.layout, model.level.degree
        assert isinstance(geometry, Layered)
        *lateral, heights = geometry.edges(model.level)
        self._comm, self._size = model.comm, geometry.extent()
        # Twice as many samples as nodes, and nowhere fewer. So their error falls with the mesh's,
        # and shows in its estimate.
        self._counts = [
            degree * max(2 * (len(edges) - 1), math.ceil(1 / np.diff(edges).min()))
            for edges in lateral
        ]
        self._is_mirrored = [axis not in geometry.periodic for axis in range(len(lateral))]
        #: For each axis, the modes' radians across the box.
        self._waves = [
            np.pi * np.arange(count)
            if is_mirrored
            else 2 * np.pi * np.fft.fftfreq(count, 1 / count)
            for count, is_mirrored in zip(self._counts, self._is_mirrored, strict=True)
        ]
        along = (waves / length for waves, length in zip(self._waves, self._size, strict=False))
        self._k = np.linalg.norm(np.meshgrid(*along, indexing="ij"), axis=0)

        points, weights = np.polynomial.legendre.leggauss(degree + 2)
        inside = (heights[:-1, None] + np.outer(np.diff(heights), (points + 1) / 2)).ravel()
        density = layout.state_of(layout.on_cells(density_anomaly(model, w)[:, None]))
        modes = self._sheets(density, inside, np.outer(np.diff(heights), weights / 2).ravel())
        gravity = gravity_at(settings_of(model.case), ends := np.array([0.0, 1.0]))
        modes += self._sheets(boundaries, ends, 1 / (model.rayleigh * gravity))
        self._modes = model.total(modes) / np.where(self._k > 0, self._k * gravity[1], np.inf)

    def _sheets(self, state: State, heights: Floats, factors: Floats) -> Complexes:
        """Return this rank's share of the sum of sheets, each the last component times its
        factor.
        """
        comm, total = self._comm, np.zeros(self._counts, complex)
        across = np.meshgrid(*((np.arange(n) + 0.5) / n for n in self._counts), indexing="ij")
        points = np.stack([*across, across[0]], axis=-1).reshape(total.size, -1) * self._size
        mine = block(len(heights), comm.rank, comm.size)
        for turn in range(math.ceil(len(heights) / comm.size)):
            if turn >= len(mine):  # the others still need this rank's cells
                state.at(comm, points[:0])
                continue
            points[:, -1] = height = heights[mine[turn]]
            mass = factors[mine[turn]] * state.at(comm, points)[:, -1].reshape(self._counts)
            total += self._analyse(mass) * np.exp(-self._k * (1 - height))
        return total

    def _analyse(self, values: Floats) -> Complexes:
        """Return the amplitudes of cosines along a mirrored axis, and of complex waves along
        another.
        """
        from scipy import fft

        modes = values
        for axis, is_mirrored in enumerate(self._is_mirrored):
            modes = (fft.dct if is_mirrored else fft.fft)(modes, axis=axis, norm="forward")
        return np.asarray(modes)

    def at(self, fractions: Floats) -> float:
        """Return the geoid at a point of the top, which is given in fractions of the box."""
        modes = self._modes
        axes = zip(fractions, self._waves, self._is_mirrored, strict=True)
        for place, waves, is_mirrored in axes:
            if is_mirrored:
                modes = np.where(waves > 0, 2, 1) * np.cos(waves * place) @ modes
            else:  # whose phases are those at the first sample
                modes = np.exp(1j * waves * (place - 0.5 / len(waves))) @ modes
        return float(modes.real)
