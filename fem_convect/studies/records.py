"""What a run leaves on record: what it was, and what it found."""

import contextlib
import functools
import hashlib
import platform
import resource
import time
from importlib import import_module
from pathlib import Path

from mpi4py import MPI

from fem_convect.case import load
from fem_convect.case.case import description_of, differences, files_of, from_toml
from fem_convect.case.references import comparisons, numbers_of
from fem_convect.case.schema import TABLES
from fem_convect.case.units import in_si, scales_of
from fem_convect.errors import CaseError
from fem_convect.model.state import State
from fem_convect.output import checkpoint
from fem_convect.output import folder as files
from fem_convect.solvers import options
from fem_convect.studies.run import Outcome, Run, Summary, law_text
from fem_convect.studies.settle import Settling, stored
from fem_convect.timing import SECONDS
from fem_convect.version import __version__

_FREE_ON_RESUME = ("time.", "solver.", "study.end_time", "study.average_from", "study.cycles")
_ONE_STATE = ("steady", "transient")


def fingerprint(run: Run) -> str:
    """Equal for two runs that would give the same results."""
    text = run.case.with_settings({"time.wall_limit": None}).to_toml() + law_text(run.case)
    if run.case["domain.shape"] == "file":
        text += run.geometry.identity
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def claim(run: Run, stamp: str, resume: bool, overwrite: bool) -> bool:
    """Make the folder ready, and say whether the work is already done."""
    assert run.folder
    case, folder = run.case, run.folder
    if resume and any(path.suffix != ".partial" for path in files.own_files(folder)):
        if files.stamp_of(folder) == stamp and (folder / files.SUMMARY).exists():
            with contextlib.suppress(CaseError):
                if not files.read_summary(folder).get("failed"):
                    return True
        check_resumable(run)
    else:
        inputs = [
            *files_of(case),
            Path(case["initial.start"] or "/"),
            Path(case["domain.file"] or "/"),
        ]
        own = [path.resolve() for path in files.own_files(folder)]
        for path in inputs:
            is_own_case = path == (folder / files.CASE).resolve() and files.stamp_of(folder)
            doomed = path == folder.resolve() or any(path.is_relative_to(other) for other in own)
            if doomed and not is_own_case:
                raise CaseError(f"{path} is an input, and would be lost. Choose another --output.")
        files.clear(folder, stamp, overwrite)
    files.begin(folder, stamp, case.to_toml())
    return False


def check_resumable(run: Run) -> None:
    """Raise CaseError, naming the difference, if the folder's run is not this one."""
    assert run.folder
    case, folder = run.case, run.folder
    if files.stamp_of(folder) is None:
        raise CaseError(f"{folder} holds no run of fem-convect to resume.")
    found = checkpoint.find(folder)
    old = from_toml(found[1]["case"], str(found[0])) if found else load(folder)
    changes = differences(old, case, TABLES)
    if old["study.kind"] in _ONE_STATE and case["study.kind"] in _ONE_STATE:
        changes.pop("study.kind", None)
        changes.pop("study.coarse_start", None)
        changes = {
            key: text for key, text in changes.items() if not key.startswith(_FREE_ON_RESUME)
        }
    else:  # finished points stay as they are, so nothing that bears on them may change
        changes = {
            key: text
            for key, text in changes.items()
            if not key.startswith(("solver.", "time.checkpoint_interval", "time.wall_limit"))
        }
    if found and found[1]["law"] != law_text(case):
        changes["law"] = "the viscosity law is another function"
    if found and found[1]["mesh"] not in ("", run.geometry.identity):
        changes["mesh"] = "the mesh file has changed"
    if changes:
        raise CaseError(f"{folder} cannot be resumed: {'; '.join(changes.values())}.")
    if (
        found
        and (end := case["study.end_time"])
        and end < (now := found[1]["progress"]["times"][0])
    ):
        raise CaseError(f"{folder} has reached t = {now:g}, which is after study.end_time.")
    if found and found[0].name != files.CHECKPOINTS[0]:
        run.warn(
            "The last checkpoint was damaged or missing, so the run went on from the one before."
        )
        (folder / files.CHECKPOINTS[0]).unlink(missing_ok=True)


def one_state(run: Run, start: State | None = None) -> Outcome:
    """A steady or transient study, from the folder's checkpoint if it has one."""
    assert run.folder
    outcome = Settling(run, start, stored(run, run.folder)).outcome()
    domain = run.case._settings.domain
    if "growth_rate" in outcome.summary and domain.is_wedge:
        run.warn("Stable within the wedge's mirror symmetry only: the whole domain may not be.")
    finish(run, outcome.summary)
    return outcome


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
        summary |= found
        summary["comparisons"] = comparisons(case, found)
        if scales := scales_of(case._settings):
            numbers = numbers_of(found) | ({"time": found["time"]} if "time" in found else {})
            summary["dimensional"] = in_si(scales, numbers)
        summary |= {
            "warnings": run.warnings,
            "versions": _versions(),
            "ranks": MPI.COMM_WORLD.size,
            "working_ranks": comm.size,
            "timings": {"total": time.perf_counter() - run.started, **SECONDS},
            "peak_memory_gib": peak / (2**30 if platform.system() == "Darwin" else 2**20),
        }
        if case["study.kind"] not in _ONE_STATE:
            from fem_convect.post.study_figures import draw_study

            draw_study(run.folder, summary).savefig(
                run.folder / f"{case['study.kind']}.png", dpi=130
            )
        files.write_summary(run.folder, summary)

    run.team.first(write)
