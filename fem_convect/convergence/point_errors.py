"""The errors of values at points: extremes and probes.

A point falls elsewhere in each mesh's cell, so its value converges erratically, and even three
meshes can agree on it by chance. These are the lower limits that every study puts on such errors.
"""

import re
from collections.abc import Collection, Mapping

from fem_convect.convergence.error_estimates import RULE

#: The relative error of a value at a point is no less than this many times that of the worst
#: headline number. What the nodes miss of an extreme counts as many times.
AT_A_POINT = 2.0

type Numbers = Mapping[str, float]


def _column(name: str) -> str:
    """Return the diagnostic of which a number is the mean, an extreme or the final value."""
    return name.rpartition(".")[2]


def with_floor_at_points(
    errors: Numbers, numbers: Numbers, worst: float, probes: Collection[str]
) -> dict[str, float]:
    """Raise the errors of extremes and probes, given the worst relative one of a headline number.

    A value that every mesh gives to rounding error, as at a Dirichlet boundary, stays exact.
    """
    raised = dict(errors)
    for name in errors.keys() & numbers.keys():
        size = abs(numbers[name])
        is_at_a_point = _column(name) in probes or re.search("(^|_)(min|max)_", _column(name))
        if is_at_a_point and errors[name] > 2 * RULE.precision * size:
            raised[name] = max(errors[name], AT_A_POINT * worst * size)
    return raised


def with_gaps_between_nodes(
    errors: Numbers, numbers: Numbers, gaps: Numbers, state: Numbers
) -> dict[str, float]:
    """Add what the nodes miss of some extremes, which is `gaps` in a state with these diagnostics.

    At any other time they are taken to miss the same part.
    """
    shares = {name: gap / abs(state[name]) for name, gap in gaps.items() if state.get(name)}
    return {
        name: error + AT_A_POINT * shares.get(_column(name), 0) * abs(numbers.get(name, 0))
        for name, error in errors.items()
    }
