"""Which compositions lie side by side, and which overlap. A cell's means alone cannot tell."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import Case, settings_of
from fem_convect.case.schema import Composition
from fem_convect.mesh.grid import Grid
from fem_convect.mesh.jumps import Formula

#: Sums a number or an array over the ranks.
type Total = Callable[[Any], Any]

CONTRASTS = ("viscosity_contrast", "yield_contrast")
# Rocks that only touch seem to share up to this part of their mass, where three of them meet.
_TOUCHING = 1e-3
# A pass may scale a composition by this part, which keeps it above 0.
_MOST, _PASSES = 0.5, 4


def side_by_side(shares: Floats, masses: Floats, order: Sequence[int], total: Total) -> list[int]:
    """Choose, in this order, each column of `shares` for which those already chosen leave room."""
    taken, room = [], np.ones(len(masses))
    for index in order:
        excess, mass = total(
            np.array([(shares[:, index] - room).clip(0), shares[:, index]]) @ masses
        )
        if excess <= _TOUCHING * mass:
            taken.append(index)
            room = room - shares[:, index]
    return taken


def overlapping(case: Case, grid: Grid) -> tuple[str, ...]:
    """Return the contrasts of carried compositions that start within an earlier one with that
    contrast, and the rocks that start within another, under names such as `composition1.in.0`.
    """
    named, found = [*settings_of(case).composition.named.values()], list[str]()
    total = grid.mesh.comm.allreduce
    for key in CONTRASTS:
        order = [
            index
            for index, each in enumerate(named)
            if not (each.diffusivity or each.viscosity)
            and each.source is None
            and dict(each)[key] not in (None, 1)
        ]
        if len(order) < 2:
            continue
        shares = _sampled(named, grid)
        apart = side_by_side(shares, np.ones(len(shares)), order, total)
        found += [f"composition{index}.{key}" for index in order if index not in apart]
    rocks = [index for index, each in enumerate(named) if each.viscosity or each.material]
    shares = _sampled(named, grid) if len(rocks) > 1 else np.zeros(0)
    for outer, inner in itertools.combinations(rocks, 2):
        both = (shares[:, outer] + shares[:, inner] - 1).clip(0).sum()
        if total(both) > (1 - _TOUCHING) * total(shares[:, inner].sum()):
            found.append(f"composition{inner}.in.{outer}")
    return tuple(found)


def _sampled(named: Sequence[Composition], grid: Grid) -> Floats:
    """Return the initial conditions at some points of this rank's cells, a column for each."""
    nodes, geometry = grid.mesh.geometry, grid.geometry
    corners = nodes.x[nodes.dofmaps[0], : geometry.dimension]
    # Points that are on no line of the mesh, since two formulas may both claim their interface.
    x = np.random.default_rng(0).dirichlet(np.full(corners.shape[1], 0.3), 8) @ corners
    return np.column_stack([Formula(each.initial, geometry)(x).ravel() for each in named])


class Partition:
    """The carried compositions that lie side by side, and share each node with other rock.

    Their misplaced masses are put back together. One at a time, each would open a gap where two of
    them touch, and a gap of 1% halves the strength of rocks that are 100 times stiffer than it.
    `loads` are those of the particles, `wanted` their sums, and `masses` those of the nodes.
    """

    def __init__(
        self, case: Case, loads: Floats, wanted: Floats, masses: Floats, total: Total
    ) -> None:
        carried = [dict(each) for each in settings_of(case).composition.carried.values()]
        is_passive = [
            not each["viscosity"] and all(each[key] in (None, 1) for key in CONTRASTS)
            for each in carried
        ]
        order = np.argsort(is_passive, kind="stable").tolist()
        order = [index for index in order if carried[index]["source"] is None]  # a kind of rock
        shares = loads[:, 1:] / loads[:, :1]
        order = [index for index in order if not total(int((shares[:, index] < -_TOUCHING).any()))]
        members = side_by_side(shares, loads[:, 0], order, total)
        #: Their columns among those that are carried. One alone has nothing to touch.
        self.members = members if len(members) > 1 else []
        self._masses, self._total = masses, total
        self._wanted = wanted[self.members]

    def kept(self, values: Floats) -> Floats:
        """Return the members' columns of these nodal values, with their masses restored."""
        shares = values[:, self.members].clip(0)
        shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1)
        for _ in range(_PASSES if self.members else 0):
            weighted = self._masses[:, None] * shares
            has, mixed = self._total(weighted.sum(axis=0)), self._total(weighted.T @ shares)
            # With no other rock the matrix is singular, since they cannot all grow.
            growth = np.linalg.lstsq(np.diag(has) - mixed, self._wanted - has, rcond=1e-9)[0]
            shrinking = _MOST / max(np.abs(growth).max(), _MOST)
            shares *= 1 + shrinking * (growth - (shares @ growth)[:, None])
            if shrinking == 1:
                break
        return shares
