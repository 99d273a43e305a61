"""What a method's run leaves on record: what it was, and what it found."""

import contextlib
import hashlib
import platform
import resource
import shutil
import time
from importlib import metadata
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fem_convect.case import Case, settings_of
from fem_convect.case.case import description_of, differences, files_of, from_toml
from fem_convect.case.references import comparisons, numbers_of
from fem_convect.case.units import in_si, scales_of
from fem_convect.errors import CaseError
from fem_convect.other_methods.admitting import foreign_means, settings_text
from fem_convect.other_methods.job import STAGES, Job
from fem_convect.other_methods.storing import STATES, load
from fem_convect.output import folder as files
from fem_convect.version import __version__

_ALWAYS_FREE = ("time.checkpoint_interval", "time.wall_limit", "solver.ranks")
# What may change when one state is resumed. In a study of many, the finished ones would be stale.
_FREE: tuple[str, ...] = (*_ALWAYS_FREE, "time.max_steps", "time.snapshot_interval")
_FREE += tuple(f"study.{key}" for key in ("kind", "end_time", "average_from", "coarse_start"))
_FREE += tuple(f"study.{key}" for key in ("cycles", "mean_tolerance", "mesh_error"))


def _fingerprint(case: Case) -> str:
    text = settings_text(case.with_settings({"time.wall_limit": None}))
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def begin(case: Case, folder: Path) -> None:
    """Mark a folder as that of an unfinished run."""
    folder.mkdir(parents=True, exist_ok=True)
    files.begin(folder, _fingerprint(case), settings_text(case))


def _check_resumable(case: Case, folder: Path) -> None:
    if files.stamp_of(folder) is None:
        raise CaseError(f"{folder} holds no run of fem-convect to resume.")
    old = from_toml((folder / files.CASE).read_text("utf-8"), str(folder / files.CASE))
    is_one = {old["study.kind"], case["study.kind"]} <= {"steady", "transient"}
    free = (*(_FREE if is_one else _ALWAYS_FREE), *foreign_means(case["solver.method"]))
    if changes := [text for key, text in differences(old, case).items() if key not in free]:
        raise CaseError(f"{folder} cannot be resumed: {'; '.join(changes)}.")
    if is_one and (folder / files.SUMMARY).exists() and not (folder / STATES[0]).exists():
        raise CaseError(f"{folder} cannot be resumed: it has no {STATES[0]}.")
    end = case["study.end_time"]
    if (saved := load(folder)) and end and end < (now := saved.progress["time"]):
        raise CaseError(f"{folder} has reached t = {now:g}, which is after study.end_time.")


def check_inputs(case: Case, folder: Path) -> None:
    """Raise CaseError if clearing the folder would remove one of the case's own files."""
    own = [path.resolve() for path in files.own_files(folder)]
    rewritten = (folder / files.CASE).resolve() if files.stamp_of(folder) else None
    for path in files_of(case):
        if path != rewritten and any(path.is_relative_to(other) for other in own):
            raise CaseError(f"{path} is an input, and would be lost. Choose another --output.")


def claim(case: Case, folder: Path, resume: bool, overwrite: bool) -> bool:
    """Make the folder ready, and say whether the work is already done."""
    stamp = _fingerprint(case)
    if resume and any(path.suffix != ".partial" for path in files.own_files(folder)):
        with contextlib.suppress(CaseError):
            if files.stamp_of(folder) == stamp and not files.read_summary(folder).get("failed"):
                return True
        _check_resumable(case, folder)
        if files.stamp_of(folder) != stamp:  # the coarser march may have passed the new end
            shutil.rmtree(folder / STAGES, ignore_errors=True)
    else:
        check_inputs(case, folder)
        files.clear(folder, stamp, overwrite)
    begin(case, folder)
    return False


def _versions(job: Job) -> dict[str, str]:
    libraries = ("numpy", "scipy", "mpi4py", *job.method.needs)
    found = {"fem-convect": __version__, "python": platform.python_version()}
    return found | {name: metadata.version(name) for name in libraries}


def finish(job: Job, found: dict[str, Any]) -> None:
    """Write the summary: what a study found, and all that goes with it."""
    case, comm, kind = job.case, job.team.comm, job.case["study.kind"]
    peak = max(comm.allgather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss))

    def write() -> None:
        summary = {"case": case.name, "description": description_of(case), "study": kind}
        summary |= found | {"method": case["solver.method"], "finished": True}
        summary["comparisons"] = comparisons(case, found)
        if scales := scales_of(settings_of(case)):
            times = {"time": found["time"]} if "time" in found else {}
            summary["dimensional"] = in_si(scales, numbers_of(found) | times)
        timings = {"march": summary.pop("march_seconds")} if "march_seconds" in summary else {}
        summary |= {
            "warnings": job.warnings,
            "versions": _versions(job),
            "ranks": MPI.COMM_WORLD.size,
            "working_ranks": found.get("working_ranks", comm.size),
            "timings": {"total": time.perf_counter() - job.started, **timings},
            "peak_memory_gib": peak / (2**30 if platform.system() == "Darwin" else 2**20),
        }
        if "points" in found:
            from fem_convect.post.study_figures import draw_study

            draw_study(job.folder, summary).savefig(job.folder / f"{kind}.png", dpi=130)
        files.write_summary(job.folder, summary)
        shutil.rmtree(job.folder / STAGES, ignore_errors=True)

    job.team.first(write)
