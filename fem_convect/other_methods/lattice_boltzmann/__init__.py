"""Thermal lattice Boltzmann: D2Q9 with two distributions (Morra et al. 2025, section 3.3)."""

from typing import TYPE_CHECKING

from fem_convect.case import Case
from fem_convect.other_methods import rectangle
from fem_convect.other_methods.lattice_boltzmann.units import usual_resolution
from fem_convect.other_methods.method import Method, Solver
from fem_convect.other_methods.rectangle import Rectangle

if TYPE_CHECKING:
    from mpi4py import MPI

# Cells are square, so a box's width is rounded to whole ones. It may move by this part of itself.
_MISFIT = 1e-3
# A resolution that fits is sought among so many on either side, at most.
_SEARCH = 1000
# The paper's highest. The steps grow in number with it, as heat's relaxation time falls to ½.
_MOST_PRANDTL = 1000
# A run was measured to take 620, and a trial of stability holds about 100 more numbers.
_BYTES_PER_CELL = 1400


def _misfit(box: Rectangle, resolution: int) -> float:
    return abs(box.columns(resolution) / (box.width * resolution) - 1)


def _fitting(box: Rectangle, wanted: int) -> int:
    """The nearest resolution that fits the width exactly, or else well enough, or else best."""
    lowest = max(rectangle.LEAST_CELLS, wanted - min(wanted // 10, _SEARCH))
    near = range(lowest, wanted + min(wanted, _SEARCH) + 1)

    def demerit(resolution: int) -> tuple[bool, float, int]:
        misfit, away = _misfit(box, resolution), abs(resolution - wanted)
        return misfit > 1e-9 or away > wanted // 10, max(misfit, _MISFIT), away

    return min(near, key=demerit)


def _resolution(case: Case) -> int:
    box = Rectangle.of(case)
    return _fitting(box, usual_resolution(box))


def _resolutions(case: Case) -> tuple[int, int, int]:
    box = Rectangle.of(case)
    first = _fitting(box, usual_resolution(box) // 2)
    second = _fitting(box, 3 * first // 2)
    return first, second, _fitting(box, 4 * second // 3)


def _objections(case: Case) -> list[str]:
    box, resolution = Rectangle.of(case), case["mesh.resolution"] or _resolution(case)
    found = rectangle.objections(case, resolution)
    if not found and _misfit(box, resolution) > _MISFIT:
        found.append(
            f"mesh.resolution = {resolution}, whose square cells do not fit domain.size "
            f"(the nearest is {_fitting(box, resolution)})"
        )
    if box.prandtl > _MOST_PRANDTL:
        found.append(
            f"physics.prandtl = {box.prandtl:g} (it takes a finite one up to {_MOST_PRANDTL}, "
            "beyond which no relaxation time is safe)"
        )
    return found


def _build(case: Case, resolution: int, comm: "MPI.Intracomm") -> Solver:
    from fem_convect.other_methods.lattice_boltzmann.solver import Lattice

    return Lattice(Rectangle.of(case), resolution, case["time.step"])


METHOD = Method(
    rectangle.HONOURS,
    _build,
    _resolution,
    _resolutions,
    lambda case, resolution: _BYTES_PER_CELL * Rectangle.of(case).cells(resolution),
    _objections,
    needs=("numba",),
)
