"""The mirror planes that make a whole shell from a part of one."""

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case.schema import Domain


def mirror_normals(domain: Domain) -> list[tuple[float, float, float]]:
    """Return the normal of each mirror plane, pointing into the part that is solved for."""
    if domain.symmetry:
        return [(1, 0, 0), (0, 1, 0), (-0.5, -0.5, 0.5**0.5)]
    are_mirrors = (domain.wedge == 90, domain.wedge <= 180, domain.hemisphere)
    axes = ((1, 0, 0), (0, 1, 0), (0, 0, 1))
    return [axis for axis, is_mirror in zip(axes, are_mirrors, strict=True) if is_mirror]


def folded(domain: Domain, x: Floats) -> Floats:
    """Return for each point of a whole shell its mirror image in the part that is solved for."""
    normals = np.reshape(mirror_normals(domain), (-1, 3))
    while (x @ normals.T < -1e-12).any():
        for normal in normals:
            x = x - 2 * np.minimum(x @ normal, 0)[:, None] * normal
    return x
