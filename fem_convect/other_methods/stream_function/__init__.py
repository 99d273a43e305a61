"""The stream function on a staggered grid, after StreamV (Morra et al. 2025, section 3.2)."""

import math
from typing import TYPE_CHECKING

from fem_convect.case import Case
from fem_convect.other_methods import rectangle
from fem_convect.other_methods.method import ANY, Method, Solver
from fem_convect.other_methods.rectangle import Rectangle

if TYPE_CHECKING:
    from mpi4py import MPI

# The stiffness of no-slip sides is a dense matrix of this many rows, at most.
_MOST_ROWS = 4096
# A run was measured to take 490, and a trial of stability holds about 50 more temperatures.
_BYTES_PER_CELL = 900


def _resolution(case: Case) -> int:
    """The default resolution follows the boundary layers, which inertia makes thinner."""
    box = Rectangle.of(case)
    cells = 64 * (box.vigour / 1e5) ** 0.3 * max(1, box.prandtl**-0.2)
    return 16 * max(3, math.ceil(cells / 16))


def _resolutions(case: Case) -> tuple[int, int, int]:
    usual = _resolution(case)
    return 5 * usual // 8, usual, 3 * usual // 2


def _objections(case: Case) -> list[str]:
    resolution = case["mesh.resolution"] or _resolution(case)
    if resolution > _MOST_ROWS:
        return [f"mesh.resolution = {resolution} (it takes up to {_MOST_ROWS})"]
    return rectangle.objections(case, resolution)


def _build(case: Case, resolution: int, comm: "MPI.Intracomm") -> Solver:
    from fem_convect.other_methods.stream_function.solver import StreamFunction

    return StreamFunction(Rectangle.of(case), resolution, case["time.step"], case["time.courant"])


METHOD = Method(
    {**rectangle.HONOURS, "time.courant": ANY},
    _build,
    _resolution,
    _resolutions,
    lambda case, resolution: _BYTES_PER_CELL * Rectangle.of(case).cells(resolution),
    _objections,
    needs=("numba",),
)
