"""Finite volumes on Voronoi cells, after Hüttig and Stemmer 2008. See docs/voronoi.md."""

import math
from typing import TYPE_CHECKING

from fem_convect.case import Case, settings_of
from fem_convect.case.effective_settings import dimension_of
from fem_convect.errors import CaseError
from fem_convect.other_methods.method import ANY, Method, Solver
from fem_convect.other_methods.voronoi.choosing import (
    fewest_cells,
    resolutions,
    settling_resolution,
)

if TYPE_CHECKING:
    from mpi4py import MPI

_CREEP = ("temperature_contrast", "depth_contrast", "reference_temperature", "temperature_offset")
_ANY = {
    "domain": ("size", "radius_ratio", "wedge", "hemisphere", "symmetry"),
    "physics": ("rayleigh", "prandtl", "internal_heating"),
    "viscosity": (*_CREEP, "yield_stress", "plastic_floor", "formula", "parameters"),
    "mesh": ("points", "grading", "cell_aspect"),
    "time": ("tolerance", "loosen", "step", "courant"),
    "solver": ("max_iterations",),
}
_BOUNDARIES, _SIDES = ("free-slip", "no-slip"), ("sides", "left", "right", "front", "back")

#: The fewest for which a rank pays, and the fewest with which it works at all.
_NODES_PER_RANK = {"auto": 1500, "all": 16}


def _build(case: Case, resolution: int, comm: "MPI.Intracomm") -> Solver:
    from fem_convect.other_methods.voronoi.solver import Voronoi

    if resolution < (fewest := fewest_cells(settings_of(case))):
        raise CaseError(f"The voronoi method needs {fewest} cells across this domain's depth.")
    return Voronoi(case, resolution, comm)


def _ranks(case: Case, resolution: int) -> int:
    from petsc4py import PETSc  # noqa: F401  (all ranks must load it together)

    from fem_convect.other_methods.voronoi.points import rough_count

    nodes = rough_count(settings_of(case), resolution)
    return max(1, int(nodes / _NODES_PER_RANK[case["solver.ranks"]]))


def _memory(case: Case, resolution: int) -> float:
    """The factors of MUMPS grow faster than the unknowns do.

    For each unknown, a run was measured to take 7.9 kB with 147,000 of them in 2-D. With multigrid
    in 3-D it took 3 kB, or 6.4 kB in an irregular box, and Krylov vectors may add 1.3 kB.
    """
    from fem_convect.other_methods.voronoi.points import rough_count

    settings, linear = settings_of(case), case["solver.linear"]
    dimension = dimension_of(settings)
    unknowns = (dimension + 2) * rough_count(settings, resolution)
    if dimension == 2 and linear != "fieldsplit":
        return 500 * math.log2(unknowns) * unknowns
    is_scattered = settings.mesh.points != "regular" and settings.domain.shape != "shell"
    factors = 480 * math.cbrt(unknowns) if linear == "mumps" else 0  # as for the finite elements
    return ((7700 if is_scattered else 4300) + factors) * unknowns


def _objections(case: Case) -> list[str]:
    settings = settings_of(case)
    domain, fewest = settings.domain, fewest_cells(settings)
    found = [
        f"{key} = {case[key]} (it takes at least {fewest} in this domain)"
        for key in ("mesh.resolution", "mesh.coarsest")
        if (case[key] or fewest) < fewest
    ]
    if settings.mesh.points == "spiral" and domain.shape != "shell":
        found.append("mesh.points = spiral (it is for a shell)")
    if domain.shape != "box" and 180 < domain.wedge < 360:
        found.append(f"domain.wedge = {domain.wedge:g} (it takes up to 180, or 360)")
    if domain.shape != "box" and domain.is_wedge and settings.boundaries.sides != "free-slip":
        found.append(f"boundaries.sides = {settings.boundaries.sides} (a wedge's are free-slip)")
    return found


METHOD = Method(
    honours={
        **{f"{table}.{key}": ANY for table, keys in _ANY.items() for key in keys},
        **{f"boundaries.{boundary}": _BOUNDARIES for boundary in ("top", "bottom")},
        **{f"boundaries.{boundary}": (*_BOUNDARIES, "periodic") for boundary in _SIDES},
        "time.order": (1, 2),
        "domain.shape": ("box", "annulus", "shell"),
        "viscosity.law": ("constant", "exponential", "viscoplastic", "arrhenius", "formula"),
        "solver.linear": ("auto", "mumps", "fieldsplit"),
    },
    build=_build,
    resolution=lambda case: resolutions(settings_of(case))[-1],
    resolutions=lambda case: resolutions(settings_of(case)),
    coarsest=lambda case: settling_resolution(settings_of(case)),
    memory=_memory,
    objections=_objections,
    ranks=_ranks,
    needs=("numba",),
)
