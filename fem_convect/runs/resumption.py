"""Whether the run in a folder is the one that has been asked to go on."""

import tomllib
from pathlib import Path
from typing import Any

import tomli_w

from fem_convect.case import Case
from fem_convect.case.case import differences, from_toml
from fem_convect.case.meshfile import read_mesh
from fem_convect.case.schema import TABLES, Domain
from fem_convect.errors import CaseError
from fem_convect.material.user_functions import functions_text
from fem_convect.mesh.unstructured import Unstructured
from fem_convect.output import checkpoint
from fem_convect.output.meshes import has_boundaries
from fem_convect.output.names import CASE, MESH_COPY, SUMMARY
from fem_convect.runs.destination import recorded_settings
from fem_convect.runs.run import Run
from fem_convect.runs.start_copy import change_of_start, with_paths_of
from fem_convect.runs.sweep_extension import (
    TOLERANCES,
    idle_tolerance,
    keys_of_more_points,
    tightened,
)
from fem_convect.runs.table_copy import change_of_table

_IN_TIME = ("steady", "transient")
ONE_STATE = (*_IN_TIME, "instantaneous")
_FREE_ON_RESUME: tuple[str, ...] = (
    "time.",
    "solver.",
    "study.end_time",
    "study.average_from",
    "study.cycles",
)
_FREE_ON_RESUME += (*TOLERANCES, "study.mesh_error")
# Keys that earlier releases lacked, and whose defaults follow from which others are given.
_FREEDOMS = ("time.loosen", "mesh.adapt")


def as_earlier(case: Case) -> dict[str, Any]:
    """Return the changes that give the settings which an earlier release made of this case."""
    usual = {"time.scheme": "auto", "study.mean_tolerance": 0.01, "study.mesh_error": True}
    return dict.fromkeys([*_FREEDOMS, *(key for key in usual if case[key] == usual[key])])


def check_resumable(run: Run, verdicts: checkpoint.Verdicts | None = None) -> None:
    """Raise CaseError, naming the difference, if the folder's run is not this one."""
    assert run.folder
    case, folder = run.case, run.folder
    found = checkpoint.find(folder, verdicts)
    source = found[0] if found else folder / CASE
    recorded = tomllib.loads(found[1]["case"] if found else recorded_settings(folder))
    if recorded.get("domain", {}).get("shape") == "file":
        if change := _change_of_mesh(run, folder, recorded["domain"], verdicts):
            raise CaseError(f"{folder} cannot be resumed: {change}.")
        recorded["domain"] |= {key: case[f"domain.{key}"] for key in ("file", "top", "bottom")}
    if change := change_of_table(case, folder, recorded):
        raise CaseError(f"{folder} cannot be resumed: {change}.")
    with_paths_of(case, recorded)
    unknown = tuple(
        key for key in _FREEDOMS if key.split(".")[1] not in recorded.get(key.split(".")[0], {})
    )
    changes = _changes(old := from_toml(tomli_w.dumps(recorded), str(source)), case, unknown)
    if found and found[1]["law"] != functions_text(case):
        changes.append("the viscosity law or a term is another function")
    if change := change_of_start(case, folder):
        changes.append(change)
    if changes:
        raise CaseError(f"{folder} cannot be resumed: {'; '.join(changes)}.")
    if (folder / SUMMARY).exists() and case["study.kind"] in _IN_TIME:
        _check_not_past(folder, old, case)
    if (folder / SUMMARY).exists() and (text := idle_tolerance(folder, old, case)):
        run.say(text)
    if (
        found
        and (end := case["study.end_time"])
        and end < (now := found[1]["progress"]["times"][0])
    ):
        raise CaseError(f"{folder} has reached t = {now:g}, which is after study.end_time.")


def _check_not_past(folder: Path, old: Case, case: Case) -> None:
    """Refuse tighter steps for a run that has taken all its steps, since it would only say so."""
    is_over = case["study.end_time"] and case["study.end_time"] == old["study.end_time"]
    if is_over and case["time.tolerance"] < old["time.tolerance"]:
        raise CaseError(
            f"{folder} has reached study.end_time, so a lower time.tolerance needs every step "
            "again. Give --overwrite in place of --resume."
        )


def _changes(old: Case, case: Case, unknown: tuple[str, ...]) -> list[str]:
    free: tuple[str, ...] = ("solver.", "time.checkpoint_interval", "time.wall_limit")
    # In a study of many runs the finished ones stay, so nothing that bears on them may change.
    if old["study.kind"] in _IN_TIME and case["study.kind"] in _IN_TIME:
        free = (*_FREE_ON_RESUME, "study.kind", "study.coarse_start")
    elif old["study.kind"] == case["study.kind"] == "instantaneous":
        free += TOLERANCES
    elif old["study.kind"] == case["study.kind"] == "inversion":
        free += ("inversion.iterations", "inversion.tolerance")
    elif old["study.kind"] == case["study.kind"] == "sweep":
        free += keys_of_more_points(old, case) + tightened(old, case)
    changes = differences(old, case, TABLES)
    return [text for key, text in changes.items() if not key.startswith(free + unknown)]


def _change_of_mesh(
    run: Run, folder: Path, recorded: dict[str, Any], verdicts: checkpoint.Verdicts | None
) -> str:
    """Say how a mesh file has changed, by the folder's checkpoints or its copy of the mesh."""
    geometry = run.geometry
    if not isinstance(geometry, Unstructured):
        return f"domain.shape was file and is now {run.case['domain.shape']}"
    mesh, copy = geometry.mesh, folder / MESH_COPY
    remedy = "Give --overwrite to start afresh"
    if copy.exists():
        remedy += ", or give the folder itself as the case to go on with its own copy of the mesh"
    other_mesh = f"the mesh file has changed. {remedy}"
    other_boundaries = (
        f"the boundaries have changed: the top or the bottom is on other facets. {remedy}"
    )
    for place in [folder, *sorted(folder.glob("points/[0-9]*"))]:
        if found := checkpoint.find(place, verdicts if place == folder else None):
            if found[1]["mesh"] != mesh.digest:
                return other_mesh
            if found[1]["format_version"] == 1 and mesh.is_mended:
                return (
                    "an earlier release misread its mesh's seam or rounded boundaries. Give it as "
                    "initial.start of a new run"
                )
            return "" if has_boundaries(*found, geometry) else other_boundaries
    if not copy.exists():
        return ""
    kept = read_mesh(Domain.model_validate(recorded | {"file": str(copy)}))
    if kept.digest != mesh.digest:
        return other_mesh
    return "" if kept.boundaries == mesh.boundaries else other_boundaries
