"""How much memory a level needs, and so which linear solver suits it."""

import math

from fem_convect.model.geometry import Geometry, Level

GIB = 2**30
#: What a rank needs before it holds any mesh.
RANK_BYTES = 0.2 * GIB
_MAX_INDEX = 2**31 - 1
# Unknowns up to which MUMPS is the faster, by dimension.
_DIRECT_LIMIT = {2: 3_000_000, 3: 80_000}


def nonzeros(geometry: Geometry, level: Level) -> float:
    """About how many entries the Jacobian has."""
    d, k = geometry.dimension, level.degree
    per_row = (d + 1) * (k + 2) ** d + (k + 1) ** d
    return float(
        geometry.unknowns(level) * per_row * (0.7 ** (d - 1) if geometry.is_simplex else 1)
    )


def memory(geometry: Geometry, level: Level, method: str, ranks: int = 1) -> float:
    """Roughly the peak bytes over all ranks: copies of the matrix, then Krylov vectors or fill."""
    unknowns, matrix = geometry.unknowns(level), 12 * nonzeros(geometry, level)
    if method == "fieldsplit":
        return ranks * RANK_BYTES + 2.4 * matrix + 1800 * unknowns
    fill = 170 * math.log2(unknowns) if geometry.dimension == 2 else 480 * unknowns ** (1 / 3)
    return float(ranks * RANK_BYTES + 4 * matrix + fill * unknowns)


def method_for(
    geometry: Geometry, level: Level, setting: str, available: float, ranks: int = 1
) -> str:
    """The linear solver that `solver.linear` means on this level."""
    if setting != "auto":
        return setting
    fits = memory(geometry, level, "mumps", ranks) <= available
    small = geometry.unknowns(level) <= _DIRECT_LIMIT[geometry.dimension]
    return "mumps" if fits and small else "fieldsplit"


def obstacle(geometry: Geometry, level: Level, setting: str, available: float, ranks: int) -> str:
    """Why a level cannot be solved, or nothing."""
    unknowns = geometry.unknowns(level)
    need = memory(geometry, level, method_for(geometry, level, setting, available, ranks), ranks)
    if need > available:
        fixed = f" ({ranks * RANK_BYTES / GIB:,.1f} GiB of it to run {ranks} ranks)" * (ranks > 1)
        return (
            f"has about {unknowns:.2g} unknowns and needs about {need / GIB:,.1f} GiB of memory"
            f"{fixed}, but there is {available / GIB:,.1f} GiB"
        )
    if max(unknowns, nonzeros(geometry, level) / ranks) > _MAX_INDEX:
        return f"has about {unknowns:.2g} unknowns, too many for 32-bit indices on {ranks} rank(s)"
    return ""
