"""What a run leaves on record: what it was, and what it found."""

import contextlib
import functools
import hashlib
import platform
import resource
import time
from collections.abc import Iterator
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fem_convect.case import brittle, settings_of
from fem_convect.case.case import description_of, effective, has_functions, toml_of
from fem_convect.case.data_settings import comparable
from fem_convect.case.free_surface import surface_entry
from fem_convect.case.inputs import inputs_of, start_path, with_path_at
from fem_convect.case.inversion_settings import digest_of_observed
from fem_convect.case.measurements import without_values
from fem_convect.case.meshes.source import write_copy
from fem_convect.case.meshfile import MeshFile, source_of
from fem_convect.case.mirror_symmetry import symmetry_entry
from fem_convect.case.references import comparisons
from fem_convect.errors import CaseError
from fem_convect.material.user_functions import functions_text
from fem_convect.mesh.unstructured import Unstructured
from fem_convect.output import checkpoint, contents
from fem_convect.output import folder as files
from fem_convect.output.atomic import atomically
from fem_convect.output.claim import Claim
from fem_convect.output.names import (
    CHECKPOINTS,
    FUNCTIONS,
    MESH_COPY,
    START_COPY,
    STATISTICS,
    SUMMARY,
)
from fem_convect.output.record import Record, set_aside
from fem_convect.output.statistics_file import last_row
from fem_convect.post.si_entries import si_entries
from fem_convect.runs.destination import check_same_method, copy_in, recorded_start
from fem_convect.runs.function_sources import sources_text
from fem_convect.runs.resumption import ONE_STATE, as_earlier, check_resumable
from fem_convect.runs.run import Run, Summary
from fem_convect.runs.start_copy import (
    change_of_start,
    check_start,
    keep_start,
    start_as_named,
    usable_copy,
)
from fem_convect.runs.sweep_extension import extends, prepared
from fem_convect.runs.table_copy import as_copy, digest_of_table, keep_table
from fem_convect.runtime.code_version import code_version, note_code_version
from fem_convect.runtime.timing import SECONDS
from fem_convect.solvers import options
from fem_convect.version import __version__

_FELL_BACK = "The last checkpoint was damaged or missing, so the run went on from the one before."


def _hashed(run: Run, changes: dict[str, Any], mesh: str) -> str:
    changes = {"time.wall_limit": None, "domain.file": None, **as_copy(run.case), **changes}
    changes |= comparable(effective(run.case, ["data"]))  # by their content, wherever they are
    text = toml_of(run.case, changes) + functions_text(run.case) + mesh + digest_of_table(run.case)
    text += digest_of_observed(settings_of(run.case))
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _mesh_of(run: Run) -> MeshFile | None:
    return run.geometry.mesh if isinstance(run.geometry, Unstructured) else None


def _digest(run: Run) -> str:
    return mesh.digest + mesh.boundary_digest if (mesh := _mesh_of(run)) else ""


def fingerprint(run: Run) -> str:
    """Return a text that is equal for runs with equal settings, wherever their inputs are."""
    return _hashed(run, {"initial.start": START_COPY} if start_path(run.case) else {}, _digest(run))


def _fingerprints(run: Run) -> Iterator[str]:
    """Yield this release's fingerprint, then those that earlier ones gave the same run."""
    yield fingerprint(run)
    yield _hashed(run, {}, _digest(run))  # it covered the path of the start
    yield _hashed(run, as_earlier(run.case), _digest(run))
    if mesh := _mesh_of(run):  # with no copy of the mesh, it covered its path, not its boundaries
        yield _hashed(run, {"mesh.adapt": None}, _digest(run))  # a mesh file had no such key
        changes = as_earlier(run.case) | {"domain.file": run.case["domain.file"]}
        yield _hashed(run, changes, mesh.digest)


def claim_of(run: Run, resume: bool, overwrite: bool, is_driven: bool = False) -> Claim:
    """Return the run's claim to its folder.

    Where a user's code takes part in a run, equal settings do not make two runs the same.
    """
    assert run.folder
    case = run.case

    def is_alike(folder: Path) -> bool:
        return (files.stamp_of(folder) or "") in _fingerprints(run)

    def cause(folder: Path) -> str:
        if not resume and is_alike(folder):
            if is_driven:
                return "your own code can make two runs of one case differ, and resume goes on"
            if _was_edited(folder):
                return "it was edited or stopped by a program, which its settings do not show"
        is_replaced = not resume and (folder / SUMMARY).exists()
        if is_replaced and start_path(case) and not copy_in(folder):
            return "it kept no copy of its start, which may have changed" * is_alike(folder)
        return change_of_start(case, folder)

    def is_same(folder: Path) -> bool:
        return is_alike(folder) and not cause(folder)

    def check(folder: Path) -> None:
        check_same_method(case, folder)
        check_resumable(replace(run, folder=folder))

    settings, inputs = _case_file(run), inputs_of(case)
    claim = Claim(run.folder, settings, inputs, is_same, resume, overwrite, cause=cause)
    return replace(claim, extends=lambda folder: extends(case, folder, check))


def _was_stopped(folder: Path | None) -> bool:
    """Whether a folder has the result of a run that a user's code ended before its time."""
    with contextlib.suppress(CaseError):
        return folder is not None and "stopped_at" in files.read_summary(folder)
    return False


def _was_edited(folder: Path) -> bool:
    """Whether a user's code changed or ended the run in a folder, finished or not."""
    with contextlib.suppress(CaseError):
        return bool({"edited", "stopped_at"} & set(files.read_summary(folder)))
    header = checkpoint.newest_header(folder)
    return bool(header and header["progress"].get("notes", {}).get("edits"))


def claimed(run: Run, claim: Claim, even_if_done: bool = False) -> Run | None:
    """Return the run in the folder that it is to work in, which is ready, or None if it is done."""
    team = run.team
    earlier = team.first(claim.earlier_run)
    if not even_if_done and team.first(
        lambda: claim.is_done(earlier) and not _was_stopped(earlier)
    ):
        return None
    verdicts = checkpoint.verify(team.comm, earlier) if earlier else {}

    def prepare() -> Path:
        if earlier:
            check_same_method(run.case, earlier)
            check_resumable(replace(run, folder=earlier), verdicts)
        if not (earlier and copy_in(earlier)):
            check_start(run.case)
        folder = prepared(run.case, claim, earlier, run.say)
        if earlier and not verdicts[earlier / CHECKPOINTS[0]] and any(verdicts.values()):
            run.warn(_FELL_BACK)
            if (folder / CHECKPOINTS[0]).exists():  # or it would become the one before the next
                set_aside(folder / CHECKPOINTS[0], "damaged")
        return folder

    working = begun(replace(run, folder=team.first(prepare)))
    assert working.folder
    for text in [
        *claim.news(earlier, working.folder),
        *(f"warning: {w}" for w in _mesh_warnings(run)),
    ]:
        run.say(text)
    return working


def _original_mesh(run: Run) -> str | None:
    domain = settings_of(run.case).domain
    return domain.file and (source_of(domain).original or domain.file)


def _case_file(run: Run) -> str:
    assert run.folder
    start = start_as_named(run.case, run.folder)
    paths = {"domain.file": _original_mesh(run), "initial.start": start}
    return toml_of(run.case, paths | as_copy(run.case))


def begun(run: Run) -> Run:
    """Mark the folder as that of an unfinished run, and give it copies of its inputs.

    Every rank gets the run that reads its start and its table from those copies.
    """

    def begin() -> None:
        assert run.folder
        if start_path(run.case) or as_copy(
            run.case
        ):  # a copy must be on record before the run has its stamp
            files.record_of(run.folder).save()
        keep_table(run.case, run.folder)
        keep_start(run.case, run.folder)
        files.begin(run.folder, fingerprint(run), _case_file(run))
        note_code_version()
        if has_functions(run.case):
            files.write_text(run.folder / FUNCTIONS, sources_text(run.case))
        if original := _original_mesh(run):
            with atomically(run.folder / MESH_COPY) as partial:
                write_copy(source_of(settings_of(run.case).domain), original, partial)

    run.team.first(begin)
    return with_copies(run)


def with_copies(run: Run) -> Run:
    """Return the run that reads its folder's copies of its start and its table."""
    assert run.folder
    folder, case = run.folder, run.case
    copies = {key: folder / name for key, name in as_copy(case).items()}
    if start_path(case) and (start := run.team.first(lambda: usable_copy(folder))):
        copies["initial.start"] = start
    for key, path in copies.items():
        if all(run.team.comm.allgather(path.exists())):  # a node may not see the folder
            case = with_path_at(case, key, path)
    return replace(run, case=case) if copies else run


def enter_point(point: Run) -> None:
    """Put a point on its study's record. If it was stopped on its way from another start, as when
    a neighbour that had failed has now finished, it begins again. For one rank."""
    folder = point.folder
    assert folder
    contents.enter(folder.parent.parent, f"points/{folder.name}", fingerprint(point))
    if (record := Record.read(folder)) and not (folder / SUMMARY).exists():
        had_none = start_path(point.case) and not recorded_start(folder)
        if not record.stamp or had_none or change_of_start(point.case, folder):
            contents.clear(folder)


def _mesh_warnings(run: Run) -> list[str]:
    if not isinstance(geometry := run.geometry, Unstructured):
        return []
    lone = ["Some sides of the mesh file have no periodic partner. They slip freely, and insulate."]
    is_partly_joined = bool(geometry.joints and geometry.joints.has_sides)
    return geometry.mesh.warnings(settings_of(run.case).boundaries) + lone * is_partly_joined


@functools.cache
def _versions() -> dict[str, str]:
    libraries = ("dolfinx", "basix", "ufl", "petsc4py", "mpi4py", "numpy")
    return {
        "fem-convect": __version__,
        **code_version(),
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
    for text in without_values(settings_of(case), found.get("diagnostics", {})):
        run.warn(text)
    for text in brittle.doubts(settings_of(case)):
        run.warn(text)

    def write() -> None:
        assert run.folder
        summary = {
            "case": case.name,
            "description": description_of(case),
            "study": case["study.kind"],
        }
        summary |= found | {"finished": True}
        summary |= symmetry_entry(settings_of(case)) | surface_entry(settings_of(case))
        terms = {kind: [*case[f"terms.{kind}"]] for kind in ("heating", "force", "diagnostic")}
        if any(terms.values()):
            summary["terms"] = terms
        is_as_given = not {"edited", "stopped_at"} & set(found)  # or no reference value applies
        summary["comparisons"] = comparisons(case, found) if is_as_given else []
        summary |= si_entries(case, found)
        if case["diagnostics.statistics"] and (row := last_row(run.folder / STATISTICS)):
            summary["aspect"] = row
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

            figure = draw_study(run.folder, summary)
            files.write_figure(run.folder / f"{case['study.kind']}.png", figure)
        contents.finish(run.folder, summary)

    run.team.first(write)
