"""Which of a domain's rigid motions are symmetries of a model, and which are null modes of it."""

from collections.abc import Callable, Iterable

import numpy as np
from mpi4py import MPI

from fem_convect.arrays import Floats
from fem_convect.case import Case, formula, settings_of
from fem_convect.case.boundary_conditions import boundaries_of, evolving_key
from fem_convect.case.boundary_types import Traction
from fem_convect.case.state_variables import COMPONENTS, QUANTITY_OF
from fem_convect.errors import CaseError
from fem_convect.material.properties import every_law, place_of, properties_of, values_of
from fem_convect.mesh.grid import Grid, Motion
from fem_convect.model.layout import Layout
from fem_convect.model.term_samples import TermSamples

# How far points are moved, in depths or radians. It is out of step with any round wavelength.
_MOVE = 0.371
# A rigid motion is free if the net force that it meets is less than this part of the gross one.
_UNRESISTED = 1e-6
# A net force that is less than this part of the gross one is put down to the quadrature.
_BALANCED = 1e-3
# The parts of a run at which a force that changes in time is examined.
_TIMES = np.arange(13) * (5**0.5 - 1) / 2 % 1


def _turn(motion: Motion) -> Floats:
    spin = motion.spin
    return np.asarray(np.eye(len(spin)) + np.sin(_MOVE) * spin + (1 - np.cos(_MOVE)) * spin @ spin)


def symmetries(case: Case, grid: Grid, comm: MPI.Intracomm) -> list[Motion]:
    """Return the motions that leave the boundary conditions, the rock and the terms as they are.

    A solution that one of them moves is still a solution.
    """
    terms = TermSamples(case, grid, comm)
    motions = [m for m in grid.motions if not terms.changed_by(_turn(m), _MOVE * m.slide)]
    boundaries = boundaries_of(settings_of(case)).values()
    amounts = [
        *properties_of(case).values(),
        *settings_of(case).composition.sources.values(),
        settings_of(case).heat.outside,
        *(formula.filled(each.law, each.numbers) for each in every_law(case)),
        *(amount for each in boundaries for table, amount, _ in each.amounts if table == "heat"),
        *(where for each in boundaries for where in each.divisions),
    ]
    formulas = [each for each in amounts if isinstance(each, str)]
    interior = settings_of(case).boundaries.interior or ()
    formulas += [region.where for region in interior if isinstance(region.where, str)]
    flows = [flow for boundary in boundaries for flow in boundary.flow.parts]
    velocities = [flow.held for flow in (*flows, *interior) if flow.held]
    velocities += [flow.traction for flow in flows if isinstance(flow, Traction) and flow.traction]
    by_axes = any(not all(flow.held_axes) for flow in (*flows, *interior))
    if by_axes or any(formula.uses(each, *COMPONENTS) for each in formulas):  # which do not turn
        motions = [motion for motion in motions if not motion.spin.any()]
    if not (formulas or velocities):
        return motions
    geometry = grid.geometry
    x = grid.mesh.geometry.x[:, : geometry.dimension]
    # A law may be the same everywhere in one state alone, so each point has a state of its own.
    random = np.random.default_rng(0)
    names = ("T", *settings_of(case).composition.named, *QUANTITY_OF)
    state = {name: random.random(len(x)) for name in names}
    state |= {"temperature": state["T"], "strain_rate": 10 ** random.uniform(-2, 4, len(x))}

    def sampled(points: Floats, turn: Floats) -> Floats:
        place = {"time": _MOVE} | state | place_of(points.T, geometry.height(x))
        vectors = (np.column_stack([values_of(v, place) for v in each]) for each in velocities)
        return np.column_stack(
            [*(values_of(f, place) for f in formulas), *(v @ turn for v in vectors)]
        )

    def is_kept(motion: Motion) -> bool:
        turn, before = _turn(motion), sampled(x, np.eye(geometry.dimension))
        after = sampled(geometry.wrapped(x @ turn.T + _MOVE * motion.slide), turn)
        is_alike = np.allclose(after, before, rtol=1e-8, atol=1e-8, equal_nan=True)
        return bool(comm.allreduce(bool(is_alike), MPI.LAND))

    return [motion for motion in motions if is_kept(motion)]


def free_motions(
    case: Case,
    motions: list[Motion],
    layout: Layout,
    names: Iterable[str],
    loads: Callable[[Floats, float], Floats],
) -> list[Motion]:
    """Return the mixtures of these motions that the named body forces neither resist nor drive.

    `loads` assembles the forces, given a solution and a time. Only the net force or torque counts:
    in a ring, the pressure takes up the Coriolis force of a rigid rotation.
    """
    flows, w, total = (
        np.zeros((len(motions), layout.size)),
        np.zeros(layout.size),
        layout.comm.allreduce,
    )
    for flow, motion in zip(flows, motions, strict=True):
        flow[layout.velocity] = motion.velocity(layout.x)
    for field, rows in layout.rows.items():  # a state at rest that has no symmetry
        if not (field.is_vector or field.lower):
            w[rows] = 0.5 + 0.4 * np.sin(layout.x @ np.sqrt([2, 3, 5])[: layout.dimension] + 1)
    is_timed, named = evolving_key(settings_of(case)), " and ".join(f'"{name}"' for name in names)

    def net(load: Floats) -> Floats:
        gross = total(np.abs(load).sum()) * max(layout.comm.allgather(np.abs(flows).max(initial=0)))
        return np.asarray(total(flows @ np.nan_to_num(load)) / (gross or 1))

    found = []
    for time in _TIMES * (case["study.end_time"] or 0) if is_timed else [0.0]:
        at_rest = loads(w, time)
        resistance = np.column_stack([net(loads(w + flow, time) - at_rest) for flow in flows])
        free = _null_space(resistance, _UNRESISTED)
        if np.abs(thrust := free @ net(at_rest)).max(initial=0) > _BALANCED:
            if not np.isfinite(case["physics.prandtl"]):
                raise CaseError(
                    f"the force {named} can drive all the rock along the boundaries, and nothing "
                    "resists that. Make a boundary no-slip, or add a drag."
                )
            free = _null_space(thrust[None], _BALANCED) @ free
        found.append(free)
    if len({len(each) for each in found}) > 1 and not np.isfinite(case["physics.prandtl"]):
        raise CaseError(
            f"the force {named} resists a rigid motion of the rock for only a part of the run. "
            "Make a boundary no-slip, or keep some drag at all times."
        )
    if len(free := min(found, key=len)) == len(motions):
        return motions
    spins, slides = zip(*motions, strict=True)
    return [Motion(np.tensordot(row, spins, 1), row @ np.array(slides)) for row in free]


def _null_space(matrix: Floats, tolerance: float) -> Floats:
    """Return, as rows, the directions that a matrix takes to less than the tolerance."""
    _, values, directions = np.linalg.svd(matrix)
    return np.asarray(directions[np.count_nonzero(values > tolerance) :])
