"""Which of a domain's rigid motions also leave its walls' conditions and its material alone."""

import numpy as np
from mpi4py import MPI

from fem_convect.arrays import Floats
from fem_convect.case import Case, settings_of
from fem_convect.case.boundary_conditions import boundaries_of
from fem_convect.material.properties import law_of, place_of, properties_of, values_of
from fem_convect.mesh.grid import Grid, Motion

# How far points are moved, in depths or radians. It is out of step with any round wavelength.
_MOVE = 0.371


def symmetries(case: Case, grid: Grid, comm: MPI.Intracomm) -> list[Motion]:
    """A pattern that one of these moves is still a solution."""
    boundaries, (law, parameters) = boundaries_of(settings_of(case)).values(), law_of(case)
    amounts = [
        *properties_of(case).values(),
        law,
        *(boundary.temperature for boundary in boundaries),
    ]
    formulas = [each for each in amounts if isinstance(each, str)]
    velocities = [boundary.velocity for boundary in boundaries if boundary.velocity]
    if not (formulas or velocities):
        return grid.motions
    geometry = grid.geometry
    x = grid.mesh.geometry.x[:, : geometry.dimension]
    # A law may be the same everywhere in one state alone, so each point has a state of its own.
    random = np.random.default_rng(0)
    state = {name: random.random(len(x)) for name in ("T", *settings_of(case).composition.named)}
    state |= {"temperature": state["T"], "strain_rate": 10 ** random.uniform(-2, 4, len(x))}

    def sampled(points: Floats, turn: Floats) -> Floats:
        place = {"time": _MOVE} | parameters | state | place_of(points.T, geometry.height(x))
        vectors = (np.column_stack([values_of(v, place) for v in each]) for each in velocities)
        return np.column_stack(
            [*(values_of(f, place) for f in formulas), *(v @ turn for v in vectors)]
        )

    def is_kept(motion: Motion) -> bool:
        spin, same = motion.spin, np.eye(geometry.dimension)
        turn = same + np.sin(_MOVE) * spin + (1 - np.cos(_MOVE)) * spin @ spin
        before = sampled(x, same)
        after = sampled(geometry.wrapped(x @ turn.T + _MOVE * motion.slide), turn)
        is_alike = np.allclose(after, before, rtol=1e-8, atol=1e-8, equal_nan=True)
        return bool(comm.allreduce(bool(is_alike), MPI.LAND))

    return [motion for motion in grid.motions if is_kept(motion)]
