"""How well data determine some settings, from the Gauss–Newton Hessian H = JᵀJ.

The covariance is H⁻¹ Jᵀ C J H⁻¹, where C is that of the weighted residuals. It is H⁻¹ if each is
weighted by its own noise, and it stays right if the weights are only a guess.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fem_convect.arrays import Floats, Mask

# A combination whose error is more than this, in the optimiser's variables, is not determined: a
# positive setting is then not known to a factor of e.
_LOOSE = 1.0
# A setting takes part in a combination if it has this share of it.
_SHARE = 0.01
# The noise of some data can be judged from their residuals only with so many degrees of freedom.
_LEAST_FREEDOM = 0.9


class Uncertainty(NamedTuple):
    """What is known of the errors of the optimiser's variables."""

    #: Within the combinations that the data feel. It is None if the noise is not known.
    covariance: Floats | None
    #: Which variables take part in a combination that the data do not feel at all.
    is_free: Mask
    #: The combinations that are not determined, each with 1 as its greatest entry.
    undetermined: list[Floats]


def uncertainty(
    jacobian: Floats, parts: Sequence[Floats], noises: Sequence[float | None], unfelt: Floats
) -> Uncertainty:
    """Return the errors of a least-squares fit, whose weighted residuals are in these parts.

    Each part has the noise that is given, or else that which its residuals show. A change of the
    residuals that is below `unfelt` in each row is the error of the solves.
    """
    count = jacobian.shape[1]
    padded = np.vstack([jacobian / unfelt[:, None], np.zeros((count, count))])
    _, felt, directions = np.linalg.svd(padded, full_matrices=False)
    seen, free = directions[felt > 1].T, directions[felt <= 1]
    inverse = np.linalg.pinv(reduced := jacobian @ seen, rcond=1e-14)
    ends = np.cumsum([len(each) for each in parts])[:-1]
    leverages = np.split(np.einsum("ij,ji->i", reduced, inverse), ends)
    freedoms = np.array([len(each) - each.sum() for each in leverages])
    squares = np.array([each @ each for each in parts])
    pooled = squares.sum() / freedoms.sum() if freedoms.sum() > _LEAST_FREEDOM else np.nan
    variances = [
        noise**2 if noise is not None else total / freedom if freedom > _LEAST_FREEDOM else pooled
        for noise, total, freedom in zip(noises, squares, freedoms, strict=True)
    ]
    by_row = np.repeat(variances, [len(each) for each in parts])
    combinations, covariance = [*free], None
    if np.isfinite(by_row).all():
        covariance = seen @ (inverse * by_row) @ inverse.T @ seen.T
        sizes, axes = np.linalg.eigh(covariance)
        combinations += [*axes.T[sizes > _LOOSE**2]]
    scaled = [each / each[np.abs(each).argmax()] for each in combinations]
    is_free = np.linalg.norm(free, axis=0) > _SHARE
    return Uncertainty(covariance, is_free, [each * (np.abs(each) > _SHARE) for each in scaled])
