"""The flow that one harmonic of density drives in a shell whose rock depends on radius alone.

With u = U Y r̂ + V ∇Y and a traction of (N Y r̂ + S ∇Y) / r on a sphere, y = (U, V, N, S) obeys
dy / d ln r = A y, where A is uniform in each thin layer. So exp(A Δ ln r) carries y across it.
All the layers are solved for at once, since a product of those matrices would lose its digits.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy  # which loads a subpackage on first use

from fem_convect.arrays import Floats

_U, _V, _N, _S = range(4)


class RadialLayers(NamedTuple):
    """Thin layers between some `radii`, from the bottom up, in the model's units."""

    radii: Floats
    #: That of each layer.
    viscosities: Floats
    #: The reference density and gravity at each radius.
    densities: Floats
    gravities: Floats
    #: Whether pressure adds to the density anomaly, as in the anelastic approximation.
    is_squeezed: bool
    #: Whether the bottom and the top slip freely. Otherwise they are rigid.
    slips: Sequence[bool]


class SheetResponses(NamedTuple):
    """What a sheet of unit mass for each area causes. The last axis counts the sheets."""

    #: The masses that the normal stress holds up on the bottom and on the top, and V on each.
    boundary_masses: Floats
    velocities: Floats
    #: The mass that pressure adds to each layer.
    squeezed_masses: Floats


def sheet_responses(layers: RadialLayers, degree: int, sheets: Floats) -> SheetResponses:
    """Return the responses to sheets of one harmonic degree, each at one of the layers' radii."""
    radii, eta, count = layers.radii, layers.viscosities, len(layers.viscosities)
    steps, waves, one = np.diff(np.log(radii)), degree * (degree + 1), np.ones(count)
    chi = np.diff(np.log(layers.densities)) / steps
    # In each layer the stresses are first taken over its viscosity, which keeps A of order 1.
    pressure = np.stack([-4 - 4 * chi / 3, 2 * waves * one, -one, 0 * one], axis=1)
    slopes = np.array(
        [
            [-2 - chi, waves * one, 0 * one, 0 * one],
            [-one, one, 0 * one, one],
            [12 + 4 * chi, -6 * waves * one, one, waves * one],
            [-6 - 2 * chi, (4 * waves - 2) * one, -one, -2 * one],
        ]
    ).transpose(2, 0, 1)
    slopes[:, _N] -= layers.is_squeezed * chi[:, None] * pressure
    scales = np.stack([one, one, eta, eta], axis=1)
    across = scipy.linalg.expm(slopes * steps[:, None, None]) * scales[..., None] / scales[:, None]

    # The unknowns are y just above each radius, or for the top just beyond it.
    layer, row, column = np.indices(across.shape).reshape(3, -1)
    shape = 4 * count, 4 * count + 4
    carried = scipy.sparse.coo_array((across.ravel(), (4 * layer + row, 4 * layer + column)), shape)
    held = [_U, _S if layers.slips[0] else _V, -4 + _U, -4 + (_S if layers.slips[1] else _V)]
    identity = scipy.sparse.eye_array(shape[1], format="csr")
    matrix = scipy.sparse.vstack([identity[4:] - carried, identity[held]], format="csc")
    at = np.abs(radii[:, None] - sheets).argmin(axis=0)
    jumps = np.zeros((count + 1, 4, len(sheets)))
    jumps[at, _N, range(len(sheets))] = (radii * layers.gravities)[at]
    loads = np.vstack([jumps[1:].reshape(shape[0], -1), np.zeros((4, len(sheets)))])
    above = scipy.sparse.linalg.splu(matrix).solve(loads).reshape(jumps.shape)
    below = above - jumps

    weights = radii * layers.gravities
    masses = np.array([below[0, _N] / weights[0], -above[-1, _N] / weights[-1]])
    within = (above[:-1] + below[1:]) / 2 * (eta[:, None] / scales)[..., None]
    squeezing = -chi * steps / np.sqrt(weights[1:] * weights[:-1]) * layers.is_squeezed
    squeezed = squeezing[:, None] * np.einsum("lc,lcs->ls", pressure, within)
    return SheetResponses(masses, above[[0, -1], _V], squeezed)
