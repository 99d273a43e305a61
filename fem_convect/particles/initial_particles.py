"""The particles at time 0. Each holds the initial condition's mean over its piece of a cell."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from fem_convect.arrays import Floats, Indices, Mask
from fem_convect.material.properties import density_at
from fem_convect.mesh.jumps import Formula
from fem_convect.mesh.layered import Layered
from fem_convect.mesh.pieces import Pieces
from fem_convect.model.model import Model
from fem_convect.model.state import Particles, State
from fem_convect.particles.cells import Cells
from fem_convect.particles.swarm import Swarm

#: A formula, or what gives the values at any points. Every rank must ask that one at once.
type Start = Formula | Callable[[Floats], Floats]

# A cell across which an initial condition changes by this part of its range holds an interface.
_STEEP = 0.3
# By dimension, how much denser the particles beside one are, along each axis.
_DENSER = {2: 2.0, 3: 1.5}
# Two meshes of one domain, with one density, weigh the same to this.
_SAME_MASS = 0.01
# Cells are seeded this many at a time, to bound the memory.
_CHUNK = 2000


def per_spacing(model: Model) -> int:
    """Count the particles between two nodes, along each axis. A box holds six tetrahedra."""
    count = model.case["mesh.particles"]
    return math.ceil(count / 2) if model.geometry.cell == "tetrahedron" else int(count)


def seeded(mesh: Cells, starts: Sequence[Start], crowded_by: Sequence[Formula] = ()) -> Swarm:
    """Fill the cells with particles that carry these initial conditions.

    Cells beside an interface get more, since their rock is the first to be entrained. The
    interfaces are those of the initial conditions, unless other formulas are given.
    """
    formulas = {index: each for index, each in enumerate(starts) if isinstance(each, Formula)}
    model, is_near = mesh.model, _beside_interfaces(mesh, [*(crowded_by or formulas.values())])
    d, columns, lifted = model.geometry.dimension, 1 + len(starts), mesh.lifted
    parts = [(np.zeros((0, d)), np.zeros(0, dtype=int), np.zeros((0, columns)))]
    for factor, chosen in ((1, np.flatnonzero(~is_near)), (_DENSER[d], np.flatnonzero(is_near))):
        pieces = mesh.pieces(math.ceil(factor * per_spacing(model)))
        for cells in np.split(chosen, range(_CHUNK, len(chosen), _CHUNK)) if len(chosen) else ():
            x, true = (each.points(pieces.middles, cells) for each in (mesh, lifted))
            loads = np.repeat(mesh.masses(pieces, cells)[..., None], columns, axis=2)
            for index, formula in formulas.items():
                loads[..., 1 + index] *= _means(lifted, pieces, cells, true, formula)
            parts.append((x.reshape(-1, d), cells.repeat(x.shape[1]), loads.reshape(-1, columns)))
    x, cells, loads = (np.concatenate(each) for each in zip(*parts, strict=True))
    swarm = Swarm(mesh, mesh.padded(x), cells.astype(np.int32), loads)
    for index, start in enumerate(starts):
        if index not in formulas:
            loads[:, 1 + index] *= start(swarm.positions())
    return swarm.sorted()


def _beside_interfaces(mesh: Cells, formulas: list[Formula]) -> Mask:
    layout, x = mesh.layout, mesh.lifted.points(mesh.layout.element.points)
    holds_one = np.zeros(mesh.count, dtype=bool)
    for formula in formulas:
        values = formula(x)
        low, high = mesh.model.extremes(values)
        holds_one |= np.ptp(values, axis=1) > _STEEP * (high - low) + 1e-12
    marks = np.broadcast_to(holds_one[:, None, None], (*x.shape[:2], 1))
    return np.asarray(layout.on_cells(layout.on_nodes(marks * 1.0)).any(axis=(1, 2)))


def _means(
    mesh: Cells, pieces: Pieces, cells: Indices, middles: Floats, formula: Formula
) -> Floats:
    """A piece that a jump cuts is integrated along lines across that jump, or else upward."""
    means = np.array(formula(middles))
    if not formula.has_jumps:
        return means
    x = mesh.points(pieces.places, cells)
    sides = formula.sides(x)[:, pieces.corners]
    cell, piece = np.nonzero((sides != sides[..., :1]).any(axis=2))
    corners, directions = pieces.corners[piece], pieces.directions()
    sides, heights = sides[cell, piece], mesh.geometry.height(x[cell[:, None], corners])
    rises = [np.abs(np.diff(heights[:, each.edges])).mean(axis=(1, 2)) for each in directions]
    crossings = [(np.diff(sides[:, each.edges]) != 0).sum(axis=(1, 2)) for each in directions]
    best = np.argmax(np.add(crossings, np.divide(rises, 2 * np.sum(rises, axis=0))), axis=0)
    for index, lines in enumerate(directions):
        if len(some := np.flatnonzero(best == index)):
            owners, places = (
                cells[cell[some]].repeat(len(lines.weights)),
                pieces.places[corners[some]],
            )
            first, last = (
                mesh.points_in(owners, (shares @ places).reshape(len(owners), -1))
                for shares in (lines.starts, lines.ends)
            )
            along = formula.means(first, last).reshape(len(some), -1)
            means[cell[some], piece[some]] = along @ lines.weights
    return means


def can_take(mesh: Cells, state: State, names: Sequence[str]) -> bool:
    """Whether a state's particles carry these, and fill the same domain with the same rock."""
    old, new = state.geometry, mesh.geometry
    if not state.particles or not set(names) <= set(state.particles.names):
        return False
    is_alike = old.identity == new.identity or (type(old) is type(new) and isinstance(new, Layered))
    if not (is_alike and np.array_equal(old.extent(), new.extent())):
        return False
    masses = [state.particles.rows[:, new.dimension].sum(), mesh.masses(mesh.pieces(1)).sum()]
    return math.isclose(*mesh.model.total(np.array(masses)), rel_tol=_SAME_MASS)


def taken_up(mesh: Cells, state: State, names: Sequence[str]) -> Swarm:
    """Put a state's particles on this mesh. On a much finer one each is cut up.

    On their own mesh they keep their order and their cells, so that a resumed run adds up the same
    numbers in the same order as an unbroken one.
    """
    assert state.particles
    model, pieces, (stored, rows) = mesh.model, mesh.pieces(1), state.particles
    geometry, d = model.geometry, model.geometry.dimension
    x, loads = rows[:, :d], rows[:, [d, *(d + 1 + stored.index(name) for name in names)]]
    old, new = state.level, model.level
    is_own = (state.geometry.identity, old.lattice) == (geometry.identity, new.lattice)
    is_own &= geometry.order(old) == geometry.order(new)
    has_cells = rows.shape[1] > d + 1 + len(stored)  # which the earliest checkpoints lack
    numbers = rows[:, -1].astype(np.int64) if is_own and has_cells else None
    wanted = model.total(mesh.count) * len(pieces.volumes) * per_spacing(model) ** d
    while model.total(len(x)) < wanted / 2:
        corners = np.array([*np.ndindex(*[2] * d)]) - 0.5
        sizes = (loads[:, 0] / density_at(model.case, geometry.height(x)))[:, None, None] ** (1 / d)
        x = (x[:, None] + sizes / 2 * corners).reshape(-1, d)
        loads, numbers = np.repeat(loads / 2**d, 2**d, axis=0), None
    if numbers is None:
        return Swarm.scattered(mesh, x, np.ascontiguousarray(loads))
    return Swarm.in_cells(mesh, numbers, x, np.ascontiguousarray(loads))


def stored(swarm: Swarm, names: Sequence[str]) -> Particles:
    """Return a swarm as a state holds it. Each row ends with the number of its cell."""
    x, grid = swarm.x[:, : swarm.mesh.geometry.dimension], swarm.mesh.layout.grid
    rows = np.column_stack([x, swarm.loads, grid.cell_numbers[swarm.cells]])
    return Particles(tuple(names), rows)
