"""Finite volumes on Voronoi cells, after Hüttig and Stemmer 2008. See docs/voronoi.md."""

from typing import TYPE_CHECKING

from fem_convect.case import Case, settings_of
from fem_convect.case.resolving import dimension_of
from fem_convect.errors import CaseError
from fem_convect.other_methods.method import ANY, Method, Solver

if TYPE_CHECKING:
    from mpi4py import MPI

_CREEP = ("temperature_contrast", "depth_contrast", "reference_temperature", "temperature_offset")
_ANY = {
    "domain": ("size", "radius_ratio", "wedge", "hemisphere", "symmetry"),
    "physics": ("rayleigh", "prandtl", "internal_heating"),
    "viscosity": (*_CREEP, "yield_stress", "plastic_floor", "formula", "parameters"),
    "mesh": ("points", "grading", "cell_aspect"),
    "time": ("tolerance", "loosen", "step", "courant", "order"),
    "solver": ("max_iterations",),
}
_WALLS, _SIDES = ("free-slip", "no-slip"), ("sides", "left", "right", "front", "back")
#: The fewest cells across the depth whose images enclose every face.
_FEWEST = 4


def _build(case: Case, resolution: int, comm: "MPI.Intracomm") -> Solver:
    from fem_convect.other_methods.voronoi.solver import Voronoi

    if reasons := _too_coarse(case, resolution):
        raise CaseError(f"{case.name}: solver.method = voronoi cannot take {reasons[0]}.")
    return Voronoi(case, resolution, comm)


def _resolutions(case: Case) -> tuple[int, int, int]:
    """Boundary layers thin with Ra, which counts here at the viscosity of the hot rock."""
    settings = settings_of(case)
    viscosity, has_end = settings.viscosity, bool(settings.study.end_time)
    softening = viscosity.temperature_contrast ** (1 - viscosity.reference_temperature)
    vigour = settings.physics.rayleigh * max(softening, 1)
    if dimension_of(settings) == 3:
        coarsest = 8 if vigour <= 2e5 else 12
    elif viscosity.law == "constant" and vigour <= 2e5:
        coarsest = 16
    else:
        coarsest = 24 if vigour <= (2e6 if viscosity.law == "constant" else 2e7) else 32
    coarsest = max(coarsest, _fewest(case))
    # A march to an end time is made on the finest grid throughout.
    return (
        (coarsest, coarsest * 3 // 2, 2 * coarsest)
        if has_end
        else (coarsest, 2 * coarsest, 4 * coarsest)
    )


def _fewest(case: Case) -> int:
    """The images in a core must stop short of its centre."""
    is_box = case["domain.shape"] == "box"
    return _FEWEST if is_box else max(_FEWEST, int(2 / case["domain.radius_ratio"]) - 1)


def _too_coarse(case: Case, resolution: int) -> list[str]:
    if resolution >= (fewest := _fewest(case)):
        return []
    return [f"mesh.resolution = {resolution} (it takes at least {fewest} in this domain)"]


def _objections(case: Case) -> list[str]:
    settings = settings_of(case)
    domain, found = settings.domain, _too_coarse(case, case["mesh.resolution"] or 100_000)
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
        **{f"boundaries.{wall}": _WALLS for wall in ("top", "bottom")},
        **{f"boundaries.{wall}": (*_WALLS, "periodic") for wall in _SIDES},
        "domain.shape": ("box", "annulus", "shell"),
        "viscosity.law": ("constant", "exponential", "viscoplastic", "arrhenius", "formula"),
        "solver.linear": ("auto", "mumps", "fieldsplit"),
    },
    build=_build,
    resolution=lambda case: _resolutions(case)[-1],
    resolutions=_resolutions,
    coarsest=lambda case: _resolutions(case)[0],
    objections=_objections,
    uses_ranks=True,
)
