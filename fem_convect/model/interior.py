"""Regions inside the domain whose velocity is given, as that of a kinematic slab is.

A region is made of whole cells, whose nodes have Dirichlet conditions. Where two regions meet, the
velocity jumps as on a fault. The nodes there take the first one's, and each cell adds its `slip` to
that, so that heat is carried at each region's own velocity.

Cells that are wholly held have no pressure. They may cut the rest into compartments, and each of
those that no open boundary reaches has a level of pressure of its own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from fem_convect.arrays import Floats, Indices, Mask
from fem_convect.mesh.grid import Grid


class Compartments(NamedTuple):
    """Which of this rank's unknowns the regions hold, and how they divide the pressure.

    `closed` has the pressure's unknowns in each closed compartment. Each has one of them held,
    but for the first if there is none that is open, whose level is then the model's null mode.
    """

    held: Indices
    closed: list[Indices]
    has_null_mode: bool
    #: The cells that are held all round by others, and so move with those.
    enclosed: Indices


def compartments(
    grid: Grid,
    velocity: list[Indices],
    pressure: Indices,
    index_map: Any,
    marked: Callable[[list[Indices]], Mask],
) -> Compartments:
    """Find the compartments from each cell's local unknowns of velocity, by axis, and pressure.

    `marked` gives a local mask of the unknowns that any rank names.
    """
    size, element = index_map.size_local, grid.geometry.lagrange(grid.level.degree)
    held = marked([dofs[cells] for dofs, cells in zip(velocity, grid.held_inside.T, strict=True)])
    on_walls = zip(velocity, (grid.held & ~grid.open[:, None]).T, strict=True)
    is_given = held | marked([grid.on_facets(dofs, element)[facets] for dofs, facets in on_walls])
    # A cell that is held all round has too few unknowns of velocity to determine a pressure.
    outline = np.unique(element.entity_closure_dofs[grid.geometry.dimension - 1])
    is_free = ~is_given[np.hstack([dofs[:, outline] for dofs in velocity])].all(axis=1)
    enclosed = np.flatnonzero(~is_free & ~grid.held_inside.all(axis=1))
    held |= marked([dofs[enclosed] for dofs in velocity])
    held |= marked([pressure]) & ~marked([pressure[is_free]])
    links = np.hstack([*velocity, pressure])
    cells, which = np.nonzero(is_free[:, None] & ~(held | is_given)[links])
    is_shared = marked([size + np.arange(index_map.num_ghosts)])
    count, labels = _connected(grid, cells, links[cells, which], is_shared, index_map)
    (is_open := np.zeros(count, dtype=bool))[
        labels[(at := grid.facets[grid.open, 0])[is_free[at]]]
    ] = True
    is_open = np.any(grid.comm.allgather(is_open), axis=0)
    heights = grid.geometry.height(grid.middles).round(9)

    def highest(label: int) -> tuple[float, int]:
        own = np.flatnonzero(is_free & (labels == label))
        pairs = zip(heights[own].tolist(), grid.cell_numbers[own].tolist(), strict=True)
        tops: list[tuple[float, int]] = grid.comm.allgather(max(pairs, default=(-np.inf, -1)))
        return max(tops)

    tops = sorted(
        ((highest(label), label) for label in np.flatnonzero(~is_open).tolist()), reverse=True
    )
    has_null_mode = bool(tops) and not is_open.any()
    held |= marked([pressure[grid.cell_numbers == top[1], :1] for top, _ in tops[has_null_mode:]])
    closed = [marked([pressure[is_free & (labels == label)]])[:size] for _, label in tops]
    rows = [*map(np.flatnonzero, closed)]
    return Compartments(np.flatnonzero(held[:size]), rows, has_null_mode, enclosed)


def _connected(
    grid: Grid, cells: Indices, unknowns: Indices, is_shared: Mask, index_map: Any
) -> tuple[int, Indices]:
    """Number the groups of cells that some unknowns join, over all ranks. Return each cell's."""
    comm: MPI.Intracomm = grid.comm
    count = len(grid.cell_numbers)
    labels = _components(cells, count + unknowns, count + len(is_shared))[:count]
    used, own = np.unique(labels[cells], return_inverse=True)
    firsts = np.cumsum([0, *comm.allgather(len(used))])
    seams = is_shared[unknowns]
    numbers = index_map.local_to_global(unknowns[seams].astype(np.int32))
    pairs = np.hstack(comm.allgather(np.array([firsts[comm.rank] + own[seams], numbers])))
    joints = np.unique(pairs[1], return_inverse=True)[1]
    groups = _components(pairs[0], firsts[-1] + joints, firsts[-1] + len(joints))[: firsts[-1]]
    names, groups = np.unique(groups, return_inverse=True)
    (found := np.zeros(count, dtype=int))[cells] = groups[firsts[comm.rank] + own]
    return len(names), found


def _components(first: Indices, second: Indices, count: int) -> Indices:
    """Return the connected component of each of so many things, of which some pairs are joined."""
    from scipy.sparse import coo_array, csgraph

    graph = coo_array((np.ones(len(first)), (first, second)), shape=(count, count))
    return np.asarray(csgraph.connected_components(graph, directed=False)[1] if count else first)


def slips(grid: Grid, given: list[Floats], nodal: Floats) -> Floats:
    """Return what each cell adds to the `nodal` velocity, to have that of its own region.

    `given` has each region's velocity. All are on the nodes of each of this rank's cells.
    """
    found = np.zeros_like(nodal)
    for index, own in enumerate(given):
        found[grid.inside == index] = (own - nodal)[grid.inside == index]
    return np.asarray(found * grid.held_inside[:, None])
