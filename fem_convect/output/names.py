"""The names in a result folder, and which of them a run with given settings may write."""

import math
import re
from collections.abc import Mapping
from typing import Any

from fem_convect.case.files import MESH_COPY as MESH_COPY
from fem_convect.case.sweeps import values_of

CASE, SUMMARY, SERIES, FAILURE = "case.toml", "summary.json", "timeseries.csv", "failure.txt"
#: Which folder holds each point of a sweep that has taken more points.
POINT_LIST = "points.json"
#: The source of the user's Python functions, which is kept to be read and is never run.
FUNCTIONS = "user-functions.txt"
#: A run's copy of the file of `material.table`.
TABLE_COPY = "material-table.tab"
MAPS, SNAPSHOTS = "maps.npz", "snapshots.xdmf"
PROFILES, PROFILE_SERIES = "profiles.csv", "profile-series.bin"
MEAN_PROFILES, PROFILE_RANGES = "mean-profiles.csv", "profile-ranges.csv"
TRACERS, SURFACE, STATISTICS = "tracers.csv", "surface.csv", "statistics"
CHECKPOINTS = ("checkpoint.h5", "checkpoint-previous.h5")
METHOD_STATES = ("method-state.npz", "method-state-previous.npz")
#: The folders of a study's unfinished parts, of a run's copy of its initial condition, and of a
#: run that will take the place of a finished result.
STAGES, START_COPY, REPLACEMENT = "stages", "start-copy", "replacement"
#: How the stamp of a comparison's folder begins.
COMPARISON = "compare-"
FINITE_ELEMENTS = ("coupled", "paper")
#: The folder of a stage: its kind and a hash, or for another method the resolution of its grid.
STAGE = r"([a-z-]+-[0-9a-f]{8}|\d+)"

_CHECKPOINT, _METHOD_STATE = r"checkpoint(-previous)?\.h5", r"method-state(-previous)?\.npz"
_FIELDS = r"fields\.(xdmf|h5)|profiles\.csv"
_MODE = r"mode-\d+\.(xdmf|h5)"
_OF_STUDY = {
    "sweep": r"sweep\.(csv|png)|points\.json",
    "convergence": r"convergence\.(csv|png)",
    "onset": r"onset\.(csv|png)|mode-1\.(xdmf|h5)",
    "branches": rf"branches\.(csv|png)|cycles\.csv|cycle-branches\.csv|{_MODE}",
    "cycle": r"cycle\.png",
    "regimes": r"regimes\.(csv|png)|regions\.csv",
    "inversion": rf"inversion\.(csv|png)|residuals\.csv|initial\.(xdmf|h5)|{_CHECKPOINT}",
}
# Without study.resolutions, a convergence study has no more meshes than this.
_USUAL_MESHES = 5

#: The tables of a folder's case file.
type Settings = Mapping[str, Any]


def files_for(settings: Settings, is_comparison: bool = False) -> re.Pattern[str]:
    """A pattern for the files that a run with these settings may write, apart from its points."""
    names = [re.escape(name) for name in (CASE, SUMMARY, FAILURE)]
    if is_comparison:
        return re.compile("|".join([*names, r"comparison\.(csv|png)"]))
    study, domain = settings["study"], settings.get("domain", {})
    shape = domain.get("shape", "box")
    is_round = domain.get("gravity") == "radial" if shape == "file" else shape != "box"
    is_elements = settings.get("solver", {}).get("method", "coupled") in FINITE_ELEMENTS
    in_time = rf"timeseries\.csv|{_CHECKPOINT if is_elements else _METHOD_STATE}"
    is_one_state = study["kind"] in ("steady", "transient", "instantaneous")
    has_series = is_one_state or study["kind"] == "cycle"
    has_fields = has_series or study["kind"] in ("onset", "inversion")
    copies = "|".join(map(re.escape, (MESH_COPY, TABLE_COPY)))
    wanted = {
        _OF_STUDY.get(study["kind"], ""): True,
        rf"({STAGES}/{STAGE}/)+({in_time}|{_MODE if is_elements else _FIELDS})": True,
        re.escape(MESH_COPY): shape == "file",
        re.escape(FUNCTIONS): (
            settings.get("viscosity", {}).get("law") == "custom" or settings.get("terms")
        ),
        re.escape(TABLE_COPY): settings.get("material", {}).get("table"),
        in_time: has_series,
        "|".join(map(re.escape, (PROFILE_SERIES, MEAN_PROFILES, PROFILE_RANGES))): has_series,
        _FIELDS: has_fields,
        re.escape(TRACERS): has_series and settings.get("tracers"),
        STATISTICS: has_series and settings.get("diagnostics", {}).get("statistics"),
        re.escape(SURFACE): (
            has_fields and is_elements and settings.get("diagnostics", {}).get("surface", True)
        ),
        re.escape(MAPS): has_fields and is_elements and is_round,
        r"snapshots\.xdmf|snapshots/(\d{6,}|mesh(-\d+)?)\.h5": (
            has_series and settings.get("time", {}).get("snapshot_interval")
        ),
        r"sensitivities\.(csv|xdmf|h5)": is_one_state and study.get("sensitivities"),
        r"states\.csv|state-\d+\.(xdmf|h5)": is_one_state and study.get("other_states"),
        rf"({START_COPY}/)+(case\.toml|start\.toml|checkpoint\.h5|{copies})": (
            settings.get("initial", {}).get("start")
        ),
    }
    return re.compile("|".join([*names, *(name for name in wanted if name and wanted[name])]))


def is_point(name: str, settings: Settings, is_comparison: bool = False) -> bool:
    """Whether a new study with these settings may keep one of its runs in points/NAME."""
    if is_comparison:
        return bool(re.fullmatch(r"finite-elements|[a-z-]+-\d+", name))
    study, count = settings["study"], 0
    if study["kind"] == "sweep":
        count = math.prod(len(values_of(each)) for each in study["parameters"].values())
        if study.get("start") == "loop":
            count = 2 * count - count // len(values_of([*study["parameters"].values()][-1]))
    elif study["kind"] == "convergence":
        count = len(study.get("resolutions", ())) or _USUAL_MESHES
    return name.isdecimal() and name == f"{int(name):04}" and int(name) < count


def of_each_point(settings: Settings) -> Settings:
    """The settings of one run of a sweep or a convergence study, as far as they name its files."""
    study = settings["study"]
    is_ramp = study.get("start", "initial") != "initial"
    initial = {"start": is_ramp or settings.get("initial", {}).get("start")}
    return {**settings, "study": {**study, "kind": "steady"}, "initial": initial}
