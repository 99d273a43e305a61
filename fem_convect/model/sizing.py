"""How much memory a discretisation needs, and so which linear solver suits it."""

import enum
import math

from fem_convect.case.schema import Settings
from fem_convect.case.schema.stress import ELASTIC
from fem_convect.forms.elasticity import components
from fem_convect.mesh.geometry import Discretisation, Geometry

GIB = 2**30
#: What a rank needs before it holds any mesh.
RANK_BYTES = 0.2 * GIB
_MAX_INDEX = 2**31 - 1
# Peak bytes, with the copies that a step and a checkpoint make: of a particle, of each composition
# that it carries, and of a composition's field at one node, in all the states that a run keeps.
_PARTICLE_BYTES, _LOAD_BYTES, _FIELD_BYTES = 112, 32, 400
# The same for a component of elastic stress at one node of a cell, with its stages of transport.
_STRESS_BYTES = 1000
# Cells beside an interface have more particles than the rest.
_CROWDING = 1.25


class Task(enum.Enum):
    """What is asked of a linear solver. The more solves a matrix serves, the longer MUMPS wins."""

    #: Stokes flow in split steps.
    FLOW = enum.auto()
    COUPLED_STEPS = enum.auto()
    NEWTON = enum.auto()
    EIGENVALUES = enum.auto()


# Unknowns up to which MUMPS is the faster, as `benchmarks/solvers.py` measures them: in the plane,
# on tetrahedra, and on hexahedra.
_IN_THE_PLANE, _ON_TETRAHEDRA = 3_000_000, 80_000
_ON_HEXAHEDRA = {
    Task.FLOW: 4_000,
    Task.COUPLED_STEPS: 12_000,
    Task.NEWTON: 8_000,
    Task.EIGENVALUES: 80_000,
}


def nonzeros(geometry: Geometry, level: Discretisation) -> float:
    """About how many entries the Jacobian has."""
    d, k = geometry.dimension, level.degree
    per_row = (d + 1) * (k + 2) ** d + (k + 1) ** d
    return float(
        geometry.unknowns(level) * per_row * (0.7 ** (d - 1) if geometry.is_simplex else 1)
    )


def _stored(geometry: Geometry, level: Discretisation, method: str) -> float:
    """The entries of the largest matrix. Matrix-free, that is the one of temperature."""
    if method == "matrix-free" and not geometry.is_simplex:
        return nonzeros(geometry, level) / (geometry.dimension + 1) ** 2
    return nonzeros(geometry, level)


def memory(geometry: Geometry, level: Discretisation, method: str, ranks: int = 1) -> float:
    """Roughly the peak bytes over all ranks: copies of the matrix, then Krylov vectors or fill."""
    unknowns, matrix = geometry.unknowns(level), 12 * _stored(geometry, level, method)
    if method != "mumps":
        return ranks * RANK_BYTES + 2.4 * matrix + 1100 * unknowns
    fill = 170 * math.log2(unknowns) if geometry.dimension == 2 else 480 * unknowns ** (1 / 3)
    return float(ranks * RANK_BYTES + 4 * matrix + fill * unknowns)


def method_for(
    geometry: Geometry,
    level: Discretisation,
    setting: str,
    available: float,
    ranks: int = 1,
    task: Task = Task.EIGENVALUES,
    is_tuned: bool = False,
) -> str:
    """The linear solver that `solver.linear` means on this mesh, by default for the hungriest task.

    One that `is_tuned` by the user's PETSc options is the same for every task, and keeps its matrix
    if there is room, since the options may need it.
    """
    if setting != "auto":
        return setting
    limit = _ON_TETRAHEDRA if geometry.is_simplex or is_tuned else _ON_HEXAHEDRA[task]
    is_small = geometry.unknowns(level) <= (_IN_THE_PLANE if geometry.dimension == 2 else limit)
    if is_small and memory(geometry, level, "mumps", ranks) <= available:
        return "mumps"
    is_stored = is_tuned and memory(geometry, level, "fieldsplit", ranks) <= available
    return "fieldsplit" if is_stored or geometry.is_simplex else "matrix-free"


def particles(settings: Settings, geometry: Geometry, level: Discretisation) -> float:
    """About how many particles a mesh holds."""
    if not settings.composition.carried:
        return 0.0
    count = settings.mesh.particles
    count = math.ceil(count / 2) if geometry.cell == "tetrahedron" else count
    return (
        _CROWDING * geometry.cell_count(level) * math.pow(level.degree * count, geometry.dimension)
    )


def composition_memory(settings: Settings, geometry: Geometry, level: Discretisation) -> float:
    """Roughly the peak bytes of the particles, of the compositions' fields, and of a stress."""
    named, carried = len(settings.composition.named), len(settings.composition.carried)
    nodes = geometry.unknowns(level) / (geometry.dimension + 1)
    each = _PARTICLE_BYTES + _LOAD_BYTES * carried
    held = particles(settings, geometry, level) * each + named * nodes * _FIELD_BYTES
    if not ELASTIC.holds(settings):
        return held
    own_nodes = geometry.cell_count(level) * int(geometry.lagrange(level.degree).dim)
    return held + own_nodes * len(components(geometry.dimension)) * _STRESS_BYTES


def obstacle(
    geometry: Geometry,
    level: Discretisation,
    setting: str,
    available: float,
    ranks: int,
    settings: Settings | None = None,
) -> str:
    """Why a mesh cannot be solved on, or nothing. Given the settings, compositions count too."""
    held = composition_memory(settings, geometry, level) if settings else 0.0
    count = particles(settings, geometry, level) if settings else 0.0
    method = method_for(geometry, level, setting, available - held, ranks)
    unknowns, need = geometry.unknowns(level), memory(geometry, level, method, ranks) + held
    if need > available:
        swarm = f" and {count:.2g} particles," * bool(count)
        fixed = f" ({ranks * RANK_BYTES / GIB:,.1f} GiB of it to run {ranks} ranks)" * (ranks > 1)
        return (
            f"has about {unknowns:.2g} unknowns{swarm} and needs about {need / GIB:,.1f} GiB of "
            f"memory{fixed}, but there is {available / GIB:,.1f} GiB"
        )
    if max(unknowns, _stored(geometry, level, method) / ranks) > _MAX_INDEX:
        return f"has about {unknowns:.2g} unknowns, too many for 32-bit indices on {ranks} rank(s)"
    return ""
