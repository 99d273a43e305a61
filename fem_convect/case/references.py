"""Values from elsewhere, for comparison alone. No solver reads them."""

import functools
import math
import tomllib
from collections.abc import Mapping
from typing import Any, Literal

from fem_convect.case.bases import file_layers
from fem_convect.case.case import Case, effective, load, settings_of
from fem_convect.case.declarations import Table
from fem_convect.case.files import BUILT_IN_FOLDER, REFERENCE_FILE
from fem_convect.case.layers import merge

_PHYSICS = (
    "domain",
    "physics",
    "viscosity",
    "material",
    "phases",
    "composition",
    "boundaries",
    "heat",
    "initial",
    "stress",
    "units",
)


class Reference(Table):
    """One source's values for one case: a row of `quantities` for each code, NaN if it has none.

    `validate` holds a result within `margin` of the rows' spread, relative or `absolute`.
    Its values also hold for an initial condition with any `initial.noise` up to `noise`.
    """

    case: str
    set: dict[str, Any] = {}  # noqa: RUF012
    grade: Literal["published", "second-hand", "converged", "exact"]
    source: str
    quantities: list[str]
    rows: dict[str, list[float]]
    outliers: list[str] = []  # noqa: RUF012
    margin: dict[str, float] = {}  # noqa: RUF012
    absolute: bool = False
    noise: float = 0.0

    def values(self, quantity: str) -> dict[str, float]:
        """Return each code's value of one quantity."""
        column = self.quantities.index(quantity)
        return {code: row[column] for code, row in self.rows.items() if not math.isnan(row[column])}


@functools.cache
def all_references() -> list[Reference]:
    """Return the reference values of every paper."""
    files = sorted(BUILT_IN_FOLDER.glob(f"*/{REFERENCE_FILE}"))
    tables = (
        table for file in files for table in tomllib.loads(file.read_text("utf-8"))["reference"]
    )
    return [Reference.model_validate(table) for table in tables]


_built_in = functools.cache(load)


@functools.cache
def _stated(name: str) -> Mapping[str, Any]:
    """Return the settings in a built-in case's files. Loading the case takes far longer."""
    return merge(file_layers(name)).values


def _may_be_for(reference: Reference, case: Case) -> bool:
    """Return False if the files of a reference's case show at once that it is of another."""
    stated = {**_stated(reference.case), **reference.set}
    if "units.viscosity" not in stated:
        return stated.get("physics.rayleigh") in (None, case["physics.rayleigh"])
    named = {key.split(".")[1] for key in stated if key.startswith("composition.")}
    is_alike = stated.get("domain.shape", "box") == case["domain.shape"]
    is_alike &= named <= settings_of(case).composition.named.keys()
    return is_alike and case["units.viscosity"] is not None


def _question(case: Case) -> dict[str, Any]:
    """Return all the settings that decide a case's exact answer."""
    question = effective(case, _PHYSICS)
    if case["study.kind"] == "instantaneous":
        return question | {"kind": "instantaneous"}
    if case["study.kind"] in ("onset", "branches"):
        return question | {key: case[f"study.{key}"] for key in ("kind", "parameter", "state")}
    if case["study.kind"] == "cycle" and case["study.range"]:  # which [initial] need not reach
        question["range"] = case["study.range"]
    return question | {key: case[f"study.{key}"] for key in ("end_time", "average_from")}


def references_for(case: Case) -> list[Reference]:
    """Return the references whose physics is exactly the case's."""
    found, question = [], _question(case)
    for reference in all_references():
        if not _may_be_for(reference, case):
            continue
        other = _built_in(reference.case)
        keys: tuple[str, ...] = (
            "physics.rayleigh",
            "physics.prandtl",
            "viscosity.yield_stress",
            "physics.approximation",
            "physics.dissipation_number",
        )
        if all(reference.set.get(key, other[key]) == case[key] for key in keys):  # a quick test
            is_faint = 0 < case["initial.noise"] <= reference.noise
            noise = {key: case[key] for key in ("initial.noise", "initial.seed") if is_faint}
            same = _question(other.with_settings(reference.set | noise)) == question
            probes = other["diagnostics.probes"]
            moved = any(probes.get(n, p) != p for n, p in case["diagnostics.probes"].items())
            if same and not moved:
                found.append(reference)
    return found


_PERIODS = ("period", "diagnostics_period")


def numbers_of(summary: Mapping[str, Any]) -> dict[str, float]:
    """Return a summary's numbers under the names that references use, as `maximum.nusselt_top`."""
    numbers = {**summary.get("diagnostics", {}), **summary.get("ratios", {})}
    for key in (*_PERIODS, "growth_rate", "critical_value", "peak_rms_velocity", "peak_time"):
        if summary.get(key) is not None:
            numbers[key] = summary[key]
    for end in ("minimum", "maximum"):
        numbers |= {f"{end}.{name}": value for name, value in summary.get(end, {}).items()}
    return numbers


def compared(summary: Mapping[str, Any]) -> dict[str, float]:
    """Return those numbers, and the last of a history under names such as `final.rms_velocity`."""
    return numbers_of(summary) | {f"final.{n}": v for n, v in summary.get("final", {}).items()}


def comparisons(case: Case, summary: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return the values to show beside a result, as its summary keeps them."""
    numbers = compared(summary)
    return [
        {
            "grade": reference.grade,
            "source": reference.source,
            "outliers": reference.outliers,
            "values": {name: reference.values(name) for name in shared},
        }
        for reference in references_for(case)
        if (shared := [name for name in reference.quantities if name in numbers])
    ]
