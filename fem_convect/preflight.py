"""The checks that a run makes as it begins, made with no folder and no solve, for `show`.

They need DOLFINx, which takes far longer to load than a case does. So they are made only for a case
that has something which they could refuse.
"""

import math
from pathlib import Path
from typing import TYPE_CHECKING

from fem_convect.case import Case, load, settings_of
from fem_convect.case.boundary_conditions import every_boundary, has_usual_heat
from fem_convect.case.case import single
from fem_convect.case.schema import Material
from fem_convect.case.sweeps import points_of
from fem_convect.errors import CaseError
from fem_convect.runtime import launcher, limits

if TYPE_CHECKING:
    from fem_convect.model.model import Model

# A mesh with fewer nodes, or particles, than this fits in any machine that can load DOLFINx.
_FEW = 50_000
# The node spacings across the depth that no first mesh exceeds, by dimension.
_FIRST = {2: 32, 3: 16}


def preflight(case: Case) -> None:
    """Raise the CaseError that a run would, before it solved anything."""
    if case["solver.method"] not in ("coupled", "paper"):
        from fem_convect.other_methods.memory import check_memory

        check_memory(case, limits.total([limits.memory()]))
        if case["initial.temperature"]:
            elements = {"solver.method": "coupled", "mesh.resolution": 8}
            preflight(single(case, {}).with_settings(elements))
        return
    runs = [case]
    if case["study.kind"] == "sweep":
        every = points_of(case["study.parameters"])
        ends = ({key: end(point[key] for point in every) for key in every[0]} for end in (min, max))
        runs = [single(case, point) for point in ends]
    if case["study.resolutions"] or any(_is_large(each) or _is_unusual(each) for each in runs):
        _try_meshes(case)
    if (start := case["initial.start"]) and not Path(start).is_dir():
        preflight(load(start))


def _is_large(case: Case) -> bool:
    """Whether its first mesh might not fit in memory."""
    settings = settings_of(case)
    domain, mesh = settings.domain, settings.mesh
    if domain.shape == "file":
        return True
    widths = domain.widths
    cells = max(mesh.resolution or 0, mesh.coarsest or 0)
    across = max(cells * mesh.degree, _FIRST[len(widths) + 1])
    across *= mesh.particles if settings.composition.carried else 1
    return across * math.prod(across * max(1, each / mesh.cell_aspect) for each in widths) > _FEW


def _is_unusual(case: Case) -> bool:
    """Whether it has a formula, a boundary or a law that only a mesh can judge."""
    settings = settings_of(case)
    physics, law = settings.physics, settings.viscosity
    return bool(
        settings.material != Material()
        or settings.composition.named
        or settings.phases.named
        or settings.initial.temperature
        or (settings.initial.start and Path(settings.initial.start).is_dir())
        or not has_usual_heat(settings)
        or any(each.is_permeable or each.divisions for each in every_boundary(settings).values())
        or settings.boundaries.interior
        or settings.initial.topography
        or isinstance(law.shear_modulus, str)
        or law.law in ("formula", "custom", "composite", "creep")
        or law.cohesion is not None
        or not 0 <= law.reference_temperature <= 1
        or (law.yield_stress or 1) < 1e-6
        or physics.self_gravitation
        or physics.core_density
        or physics.ocean_density
    )


def _try_meshes(case: Case) -> None:
    """Size the finest mesh that the case asks for, and set up the model on its coarsest."""
    world = launcher.world()
    from mpi4py import MPI

    from fem_convect.runtime import ranks

    working, memory = ranks.workers(world, case["solver.ranks"] == "all")

    def work(comm: MPI.Intracomm) -> None:
        if comm.size < world.size:
            import petsc4py

            petsc4py.init(comm=MPI.COMM_SELF)  # the sleeping ranks never load PETSc
        from fem_convect.material.user_functions import functions_text
        from fem_convect.runs.mesh_sequence import MeshSequence
        from fem_convect.runs.run import Run
        from fem_convect.runs.stages import stored
        from fem_convect.studies.batch import extremes

        run = Run(case, ranks.Team(comm), None, memory, quiet=True)
        functions_text(case)
        for each in extremes(run):
            MeshSequence(each).check_size()
        start = case["initial.start"]
        if start and Path(start).is_dir() and not stored(run, Path(start)):
            raise CaseError(f"initial.start: {start} holds no checkpoint.")
        for each in extremes(run):
            each.on(MeshSequence(each).for_searches()[0], _try_start)

    ranks.on_subset(world, working, work)


def _try_start(model: "Model") -> None:
    from fem_convect.initial_conditions.initial_state import initial_vector
    from fem_convect.timestepping.schedule import Schedule

    Schedule(model)
    if model.case["initial.temperature"]:
        initial_vector(model, None)
