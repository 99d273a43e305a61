"""The table of a result's numbers, each with its error and its reference values."""

import math

from fem_convect.case.si_results import with_unit
from fem_convect.diagnostics.budget import telling_nusselt
from fem_convect.post.summary import Reference, StateSummary, Summary
from fem_convect.post.table import Table, formatted, to_its_error

# These diagnostics follow from the others, as the fluxes may from the Nusselt numbers.
_REDUNDANT = ("heat_content", "mobility")
_FLUXES = ("heat_flux_top", "heat_flux_bottom")
_THERMAL = ("nusselt_", "mean_temperature", "heat_")
# These have their minima and maxima shown, as do the Nusselt number and the user's diagnostics.
_WITH_EXTREMES = (
    "rms_velocity",
    "mean_temperature",
    "dissipation",
    "max_topography",
    "min_topography",
)


def diagnostics_table(summary: Summary) -> Table:
    """The numbers of one state, or of an onset. With [units], those in physical units lead.

    Of a state that changes in time, each row says whether it is a mean or a final value.
    """
    state = summary if isinstance(summary, StateSummary) else None
    parts = (
        {"of sampling": state.sampling_errors, "of the mesh": state.mesh_errors} if state else {}
    )
    known = {heading: errors for heading, errors in parts.items() if errors}
    grades, numbers, rows = by_grade(summary.comparisons), _numbers(summary), []
    if summary.rayleigh is not None:
        rows.append({"quantity": "rayleigh", "value": formatted(summary.rayleigh, ".5g")})
    for name, value in numbers.items():
        error = summary.errors.get(name)
        row = {"quantity": name, "value": to_its_error(value, error), "is": _kind(state, name)}
        errors = {"error": error} | {heading: each.get(name) for heading, each in known.items()}
        if named := with_unit(name, summary.dimensional):
            key, row["unit"] = named
            converted = summary.dimensional_errors.get(key)
            is_setting_in_si = name == "critical_value" and summary.dimensional[key] == value
            row["dimensionless"] = "" if is_setting_in_si else row["value"]
            row["value"] = to_its_error(summary.dimensional[key], converted)
            factor = converted / error if error and converted else None
            errors = {h: e and factor and e * factor for h, e in errors.items()}
        row |= {heading: formatted(each, ".0e") for heading, each in errors.items()}
        rows.append(row | {grade: spread(graded, name) for grade, graded in grades.items()})
    header = ["quantity", "value", "error", *known]
    header += [h for h in ("unit", "is", "dimensionless") if any(row.get(h) for row in rows)]
    header += grades
    notes = citations(summary.comparisons)
    if grades and "dimensionless" in header:
        notes = ("reference values are dimensionless", *notes)
    return Table("Results", header, [[row.get(h, "") for h in header] for row in rows], notes)


def _numbers(summary: Summary) -> dict[str, float]:
    """The numbers to show: the diagnostics, then the extremes and final values of the main ones."""
    numbers = dict(summary.numbers)
    hidden = (*_REDUNDANT, *(name for name in _FLUXES if _repeats_nusselt(summary, name)))
    thermal = [name for name in numbers if name.startswith(_THERMAL)]
    if summary.dimensional and not any(numbers[name] for name in thermal):
        hidden += (*thermal, "work")  # the model has no temperature
    names = [name for name in numbers if "." not in name and name not in hidden]
    names.sort(key=lambda name: name != "critical_value")
    if isinstance(summary, StateSummary):
        if summary.has_extremes:
            varying = [telling_nusselt(numbers), *_WITH_EXTREMES, *summary.user_diagnostics]
            varying = [name for name in varying if name not in hidden]
            names += [f"{end}.{name}" for name in varying for end in ("minimum", "maximum")]
            if summary.regime in ("evolving", "unsettled"):
                numbers |= {f"final.{name}": value for name, value in summary.final.items()}
                # Among numbers with errors, one that has none is not determined.
                finals = (f"final.{name}" for name in varying)
                names += [name for name in finals if name in summary.errors or not summary.errors]
        if summary.time is not None and with_unit("time", summary.dimensional):
            numbers["time"] = summary.time
            names.append("time")
    return {name: numbers[name] for name in names if name in numbers}


def _repeats_nusselt(summary: Summary, name: str) -> bool:
    """Whether a heat flux would be shown as the same number as its Nusselt number."""
    flux, nusselt = (
        summary.numbers.get(n, 0) for n in (name, name.replace("heat_flux", "nusselt"))
    )
    return not with_unit(name, summary.dimensional) and math.isclose(flux, nusselt, rel_tol=1e-6)


def _kind(state: StateSummary | None, name: str) -> str:
    """Say how a number was taken from a history, unless the state does not change."""
    if not state or state.values_are in ("", "steady"):
        return ""
    if name == "time" or name.startswith("final."):
        return "final"
    if name in state.diagnostics:
        return "mean" if state.has_window else "final"
    return "extreme" if name.startswith(("minimum.", "maximum.", "peak_rms")) else ""


def spread(references: list[Reference], name: str) -> str:
    """The range of the values that some sources give for a quantity."""
    values = [value for source in references for value in source.trusted(name).values()]
    if len(set(values)) > 1:
        return f"{min(values):.5g} to {max(values):.5g}"
    return formatted(values[0]) if values else ""


def by_grade(references: list[Reference]) -> dict[str, list[Reference]]:
    """The sources of each grade."""
    grades = dict.fromkeys(source.grade for source in references)
    return {grade: [source for source in references if source.grade == grade] for grade in grades}


def citations(references: list[Reference]) -> tuple[str, ...]:
    """A note on each source, to go beneath a table."""
    notes = (
        f"{each.grade}: {each.source}" + "".join(f", without {code}" for code in each.outliers)
        for each in references
    )
    return tuple(dict.fromkeys(notes))
