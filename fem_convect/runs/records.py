"""What a run leaves on record: what it was, and what it found."""

import contextlib
import functools
import hashlib
import platform
import resource
import shutil
import time
from importlib import import_module
from pathlib import Path

from mpi4py import MPI

from fem_convect.case import settings_of
from fem_convect.case.case import description_of, files_of, toml_of
from fem_convect.case.meshes.source import write_copy
from fem_convect.case.meshfile import MeshFile, source_of
from fem_convect.case.references import comparisons, numbers_of
from fem_convect.case.units import in_si, scales_of
from fem_convect.errors import CaseError
from fem_convect.model.unstructured import Unstructured
from fem_convect.output import folder as files
from fem_convect.output.atomic import atomically
from fem_convect.output.checkpoint import Verdicts
from fem_convect.runs.resuming import ONE_STATE, as_earlier, check_resumable
from fem_convect.runs.run import Run, Summary, law_text
from fem_convect.runs.stages import STAGES
from fem_convect.solvers import options
from fem_convect.timing import SECONDS
from fem_convect.version import __version__


def _hashed(run: Run, mesh_name: str | None, mesh: str, is_earlier: bool = False) -> str:
    changes = {"time.wall_limit": None, "domain.file": mesh_name}
    settings = toml_of(run.case, changes | (as_earlier(run.case) if is_earlier else {}))
    return hashlib.sha256((settings + law_text(run.case) + mesh).encode()).hexdigest()[:16]


def _mesh_of(run: Run) -> MeshFile | None:
    return run.geometry.mesh if isinstance(run.geometry, Unstructured) else None


def fingerprint(run: Run, is_earlier: bool = False) -> str:
    """Equal for two runs that would give the same results, wherever their mesh file is."""
    mesh = _mesh_of(run)
    return _hashed(run, None, mesh.digest + mesh.wall_digest if mesh else "", is_earlier)


def claim(run: Run, stamp: str, resume: bool, overwrite: bool, verdicts: Verdicts) -> bool:
    """Make the folder ready, and say whether the work is already done."""
    assert run.folder
    case, folder, mesh = run.case, run.folder, _mesh_of(run)
    found = files.stamp_of(folder)
    if found and found == fingerprint(run, is_earlier=True):
        stamp = found
    # A folder with no copy of its mesh has a stamp that covers the file's path, and not its walls.
    lacks_copy = bool(mesh and found == _hashed(run, case["domain.file"], mesh.digest, True))
    if resume and any(path.suffix != ".partial" for path in files.own_files(folder)):
        if found == stamp and _is_finished(folder):
            return True
        check_resumable(run, verdicts)
        if lacks_copy and _is_finished(folder):
            return True
    else:
        mesh_file = Path(case["domain.file"] or "/")
        own = [path.resolve() for path in files.own_files(folder)]
        rewritten = [(folder / name).resolve() for name in (files.CASE, files.MESH_COPY) if found]
        for path in [*files_of(case), Path(case["initial.start"] or "/"), mesh_file]:
            doomed = path == folder.resolve() or any(path.is_relative_to(other) for other in own)
            if doomed and path not in rewritten:
                raise CaseError(f"{path} is an input, and would be lost. Choose another --output.")
        files.clear(folder, stamp, overwrite or lacks_copy, keep=mesh_file)
    begin(run)
    for text in _mesh_warnings(run):
        run.say(f"warning: {text}")
    return False


def _is_finished(folder: Path) -> bool:
    with contextlib.suppress(CaseError):
        return not files.read_summary(folder).get("failed")
    return False


def begin(run: Run) -> None:
    """Mark the folder as that of an unfinished run, and give it its own copy of a mesh file."""
    assert run.folder
    domain, copy = settings_of(run.case).domain, run.folder / files.MESH_COPY
    original = domain.file and (source_of(domain).original or domain.file)
    files.begin(run.folder, fingerprint(run), toml_of(run.case, {"domain.file": original}))
    if original:
        with atomically(copy) as partial:
            write_copy(source_of(domain), original, partial)


def _mesh_warnings(run: Run) -> list[str]:
    if not isinstance(geometry := run.geometry, Unstructured):
        return []
    lone = ["Some sides of the mesh file have no periodic partner. They slip freely, and insulate."]
    is_partly_joined = bool(geometry.joints and geometry.joints.has_sides)
    return geometry.mesh.warnings(settings_of(run.case).boundaries) + lone * is_partly_joined


@functools.cache
def _versions() -> dict[str, str]:
    libraries = ("dolfinx", "basix", "ufl", "petsc4py", "slepc4py", "mpi4py", "numpy")
    return {
        "fem-convect": __version__,
        "python": platform.python_version(),
        **{name: import_module(name).__version__ for name in libraries},
        "mpi": " ".join(MPI.Get_library_version().splitlines()[0].replace("\0", "").split()),
    }


def finish(run: Run, found: Summary) -> None:
    """Write the summary: what a study found, and all that goes with it."""
    case, comm = run.case, run.team.comm
    peak = max(comm.allgather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss))
    used = set().union(*comm.allgather(options.USED))
    if unused := {name.lstrip("-") for name in case["solver.petsc_options"]} - used:
        run.warn(f"PETSc never read these of solver.petsc_options: {', '.join(sorted(unused))}.")

    def write() -> None:
        assert run.folder
        summary = {
            "case": case.name,
            "description": description_of(case),
            "study": case["study.kind"],
        }
        summary |= found | {"finished": True}
        summary["comparisons"] = comparisons(case, found)
        if scales := scales_of(settings_of(case)):
            numbers = numbers_of(found) | ({"time": found["time"]} if "time" in found else {})
            summary["dimensional"] = in_si(scales, numbers)
        of_mesh = tuple(_mesh_warnings(run))  # which each point of a sweep repeats
        summary |= {
            "warnings": [*of_mesh, *(text for text in run.warnings if not text.endswith(of_mesh))],
            "versions": _versions(),
            "ranks": MPI.COMM_WORLD.size,
            "working_ranks": comm.size,
            "timings": {"total": time.perf_counter() - run.started, **SECONDS},
            "peak_memory_gib": peak / (2**30 if platform.system() == "Darwin" else 2**20),
        }
        if case["study.kind"] not in ONE_STATE:
            from fem_convect.post.study_figures import draw_study

            draw_study(run.folder, summary).savefig(
                run.folder / f"{case['study.kind']}.png", dpi=130
            )
        files.write_summary(run.folder, summary)
        shutil.rmtree(run.folder / STAGES, ignore_errors=True)

    run.team.first(write)
