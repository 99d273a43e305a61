"""A summary as sentences and tables of text, for the terminal, Jupyter and the report alike."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from fem_convect.case.references import numbers_of
from fem_convect.diagnostics.budget import telling_nusselt
from fem_convect.post import regime_tables

type Summary = Mapping[str, Any]

_QUIET = ("heat_content", "heat_flux_top", "heat_flux_bottom", "mobility")
_MOST_DIGITS = 9
_MULTIPLIERS = 5
_CYCLE = ("rms_velocity", "mean_temperature", "dissipation")


class Table(NamedTuple):
    """A title, column headings, rows of text, and notes to go beneath."""

    title: str
    header: list[str]
    rows: list[list[str]]
    notes: tuple[str, ...] = ()


def _text(value: Any, style: str = ".8g") -> str:
    return "" if value is None else value if isinstance(value, str) else format(value, style)


def to_its_error(value: float | None, error: float | None) -> str:
    """A value, down to the first digit of its error. Without an error it has eight digits."""
    if not (value and error and math.isfinite(value) and math.isfinite(error)):
        return _text(value)
    place = int(f"{error:.0e}".partition("e")[2])
    if not (rounded := round(value, -place)):
        return "0"
    digits = math.floor(math.log10(abs(rounded))) - place + 1
    if digits > _MOST_DIGITS:
        return _text(value, f".{_MOST_DIGITS}g")
    is_plain = 1e-4 <= abs(rounded) < 1e7
    return f"{rounded:.{max(0, -place)}f}" if is_plain else f"{rounded:.{digits - 1}e}"


def _so_far(summary: Summary) -> str:
    if "points" in summary:
        return f"Not finished: {len(summary['points'])} runs so far."
    if "window" not in summary:
        return "Not finished, and with no numbers yet."
    start, end = summary["window"]
    return f"Not finished: at t = {end:.5g}, with no verdict. Means are from t = {start:.5g}."


def verdict(summary: Summary) -> str:
    """The answer, in a sentence."""
    if not summary.get("finished", True):
        return _so_far(summary)
    caveat = "" if summary.get("confirmed", True) else "; not confirmed"
    if "critical_value" in summary:
        error = summary["errors"].get("critical_value")
        value = to_its_error(summary["critical_value"], error)
        value += f" ± {error:.0e}" if error is not None else ""
        kind = ", ".join(filter(None, (summary["kind"], summary.get("criticality"))))
        return f"Stability changes at {summary['parameter']} = {value} ({kind}{caveat})."
    if "curves" in summary:
        return regime_tables.verdict(summary, caveat)
    if "bifurcations" in summary:
        text = f"{len(summary['bifurcations'])} bifurcation(s) in {summary['parameter']}{caveat}."
        if cycle := summary.get("periodic_range"):
            text += f" The periodic state holds from {cycle[0]:.5g} to {cycle[1]:.5g}."
        for low, high in summary.get("coexistence", ()):
            text += f" A stable steady state coexists with it from {low:.5g} to {high:.5g}."
        return text
    if "points" in summary:
        return f"{len(summary['points'])} runs, of which {summary['failed'] or 'none'} failed."
    text = "Creeping" if summary.get("creeping") else str(summary["regime"]).capitalize()
    if summary["regime"] == "travelling":
        text += f" at speed {summary['diagnostics']['drift_speed']:.6g}"
    if summary["regime"] == "evolving":
        text += f", and at t = {summary['time']:.5g}"
    if "growth_rate" in summary:
        text += f" and stable (growth rate {summary['growth_rate']:.5g}{caveat})"
    if "period" in summary:
        peaks = summary.get("peaks_in_period", 1)
        several = f", with {peaks} peaks of u_rms in each" * (peaks > 1)
        text += {True: " and stable", False: " and unstable", None: ""}[summary.get("stable")]
        period = to_its_error(summary["period"], summary.get("errors", {}).get("period"))
        text += f" (period {period}{several}{caveat})"
    if "composition_work" in summary["diagnostics"] and summary["regime"] == "evolving":
        text += f", with u_rms = {summary['diagnostics']['rms_velocity']:.4g}"
    elif summary["diagnostics"]["rms_velocity"] < 1e-3:
        text += ": conduction, with no flow"
    else:
        text += f", with {'an' if summary['lid'] == 'episodic' else 'a'} {summary['lid']} lid"
    text += f"; {summary['unknowns']:,} unknowns."
    if (window := summary.get("window")) and window[0] < window[1]:
        text += f" Means are over t = {window[0]:.5g} to {window[1]:.5g}."
    return text


def _spread(comparisons: list[Summary], name: str) -> str:
    values = [
        value
        for comparison in comparisons
        for code, value in comparison["values"].get(name, {}).items()
        if code not in comparison["outliers"]
    ]
    if len(set(values)) > 1:
        return f"{min(values):.5g} to {max(values):.5g}"
    return _text(values[0]) if values else ""


def _by_grade(comparisons: list[Summary]) -> dict[str, list[Summary]]:
    grades = dict.fromkeys(comparison["grade"] for comparison in comparisons)
    return {grade: [c for c in comparisons if c["grade"] == grade] for grade in grades}


def _sources(comparisons: list[Summary]) -> tuple[str, ...]:
    notes = (
        f"{c['grade']}: {c['source']}" + "".join(f", without {code}" for code in c["outliers"])
        for c in comparisons
    )
    return tuple(dict.fromkeys(notes))


def _numbers(summary: Summary) -> Table:
    comparisons, errors = summary["comparisons"], summary.get("errors", {})
    grades, numbers = _by_grade(comparisons), numbers_of(summary)
    names = [name for name in numbers if "." not in name and name not in _QUIET]
    if summary.get("regime") != "steady" and len(set(summary.get("window", ()))) > 1:
        swinging = [name for name in (telling_nusselt(numbers), *_CYCLE) if name in numbers]
        names += [f"{end}.{name}" for name in swinging for end in ("minimum", "maximum")]
    parts = [summary[key] for key in ("sampling_errors", "mesh_errors") if key in summary]
    rows = [
        [name, to_its_error(numbers[name], errors.get(name))]
        + [_text(each.get(name), ".0e") for each in (errors, *parts)]
        + [_spread(graded, name) for graded in grades.values()]
        for name in names
    ]
    header = ["quantity", "value", "error", *("of sampling", "of the mesh")[: len(parts)], *grades]
    return Table("Results", header, rows, _sources(comparisons))


def _points(summary: Summary) -> list[Table]:
    points, rows, compared = summary["points"], [], []
    keys = [key.split(".", 1)[1] for key in points[0]["parameters"]]
    for point in points:
        values, numbers = [_text(v, "g") for v in point["parameters"].values()], numbers_of(point)
        nusselt = telling_nusselt(numbers) if numbers else ""
        errors = point.get("errors", {})
        cells = [to_its_error(numbers.get(n), errors.get(n)) for n in (nusselt, "rms_velocity")]
        swing = (_text(numbers.get(f"{end}.{nusselt}"), ".5g") for end in ("minimum", "maximum"))
        swings = point["regime"] != "steady" and len(set(point.get("window", ()))) > 1
        cells += [" to ".join(swing) if swings else "", _text(point.get("period"), ".5g")]
        name = point["regime"] + ("" if point.get("confirmed", True) else " (not confirmed)")
        rows.append([*values, name, point.get("lid", ""), *cells])
        for grade, graded in _by_grade(point.get("comparisons", [])).items():
            names = dict.fromkeys(name for c in graded for name in c["values"])
            compared += [
                [
                    *values,
                    name,
                    to_its_error(numbers[name], errors.get(name)),
                    _spread(graded, name),
                    grade,
                ]
                for name in names
                if name.endswith(("nusselt_top", "rms_velocity"))
            ]
    tables = [Table("Runs", [*keys, "regime", "lid", "Nu", "u_rms", "Nu range", "period"], rows)]
    if compared and summary["study"] == "sweep":
        notes = _sources([c for point in points for c in point.get("comparisons", [])])
        tables.append(
            Table("Comparison", [*keys, "quantity", "value", "others", "grade"], compared, notes)
        )
    return tables


def telling_names(summary: Summary) -> tuple[str, ...]:
    """The numbers by which a steady state is shown in brief."""
    return telling_nusselt(summary["diagnostics"]), "rms_velocity", "mean_temperature"


def _sensitivities(summary: Summary) -> list[Table]:
    if not (slopes := summary.get("sensitivities")):
        return []
    names = [name for name in (*telling_names(summary), "growth_rate") if name in slopes]

    def cell(part: str, name: str, key: str) -> str:
        value = summary[part].get(name, {}).get(key)
        error = summary["sensitivity_errors"].get(name, {}).get(key)
        if not (value and error):
            return _text(value, ".5g")
        return to_its_error(value, max(error / abs(slopes[name][key]), 1e-5) * abs(value))

    def table(part: str, title: str, note: str) -> Table:
        keys = dict.fromkeys(key for name in names for key in summary[part].get(name, ()))
        rows = [[key, *(cell(part, name, key) for name in names)] for key in keys]
        return Table(title.capitalize(), [title, *names], rows, (note,))

    found = [
        table("sensitivities", "derivative by", "sensitivities.csv has the error of each"),
        table("exponents", "exponent of", "d ln(number) / d ln(setting)"),
    ]
    return [each for each in found if each.rows]


def _other_states(summary: Summary) -> list[Table]:
    if not (states := summary.get("other_states")):
        return []
    names = telling_names(summary)
    rows = [
        [
            str(each["state"]),
            ("stable" if each["stable"] else "unstable")
            + ("" if each["confirmed"] else " (not confirmed)"),
            *(to_its_error(each["diagnostics"][name], each["errors"].get(name)) for name in names),
            *(_text(each[key], ".5g") for key in ("growth_rate", "frequency", "fields")),
        ]
        for each in states
    ]
    header = ["other state", "is", *names, "growth_rate", "frequency", "fields"]
    return [Table("Other steady states", header, rows)]


def tables(summary: Summary) -> list[Table]:
    """The tables that a run prints."""
    found = _points(summary) if summary.get("points") else []
    if "curves" in summary:
        found += [Table(*parts) for parts in regime_tables.tables(summary, to_its_error)]
    if "diagnostics" in summary:
        found.append(_numbers(summary))
    found += _sensitivities(summary) + _other_states(summary)
    if rows := [
        [
            name,
            _text(c["order"], ".2f"),
            _text(c["extrapolated"]),
            "yes" if c["asymptotic"] else "no",
        ]
        for name, c in summary.get("convergence", {}).items()
    ]:
        found.append(
            Table("Convergence", ["quantity", "order", "extrapolated", "asymptotic"], rows)
        )
    if rows := [
        [
            f"{b['kind']}, {b['criticality']}" if b.get("criticality") else b["kind"],
            to_its_error(b["value"], b["error"]),
            _text(b["error"], ".0e"),
            _text(b["frequency"], ".5g"),
            b["mode"],
        ]
        for b in summary.get("bifurcations", ())
    ]:
        found.append(Table("Bifurcations", ["kind", "value", "error", "frequency", "mode"], rows))
    points = [f"the {b['kind']} at {b['value']:.6g}" for b in summary.get("bifurcations", ())]
    if rows := [
        [str(each["branch"]), *("" if end is None else points[end] for end in each["meets"])]
        for each in summary.get("shed_branches", ())
    ]:
        found.append(Table("Branches that were switched to", ["branch", "leaves", "joins"], rows))
    cycles = summary.get("cycle_branches", ())
    if rows := [[str(each["branch"]), ", and ".join(each["ends"])] for each in cycles]:
        found.append(Table("Branches of cycles", ["branch", "at its ends, it"], rows))
    if rows := [
        [_text(part, ".4f") for part in (abs(complex(*each)), *each)]
        for each in summary.get("multipliers", ())[:_MULTIPLIERS]
    ]:
        found.append(Table("Floquet multipliers", ["multiplier's size", "real", "imaginary"], rows))
    if rows := [[name, _text(v, ".5g")] for name, v in summary.get("heat_budget", {}).items()]:
        found.append(Table("Heat budget", ["over the whole run", "for each unit of volume"], rows))
    if rows := [
        [name, _text(value, ".5g")] for name, value in summary.get("dimensional", {}).items()
    ]:
        found.append(Table("In physical units", ["quantity", "value"], rows))
    return found


def code_tables(summary: Summary) -> list[Table]:
    """Each source's values, code by code."""
    found, numbers = [], numbers_of(summary)
    for comparison in summary.get("comparisons", ()):
        values = comparison["values"]
        codes = list(dict.fromkeys(code for by_code in values.values() for code in by_code))
        rows = [
            [name, _text(numbers[name], ".7g"), *(_text(by_code.get(code)) for code in codes)]
            for name, by_code in values.items()
        ]
        title = f"{comparison['source']} ({comparison['grade']})"
        found.append(Table(title, ["quantity", "fem-convect", *codes], rows))
    return found


def as_text(table: Table) -> str:
    """Aligned columns, less the empty ones. No line is wrapped, so no number is cut."""
    columns = [column for column in zip(table.header, *table.rows, strict=True) if any(column[1:])]
    widths = [max(map(len, column)) for column in columns]
    lines = [
        "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        for row in zip(*columns, strict=True)
    ]
    lines.insert(1, "  ".join("-" * width for width in widths))
    return "\n".join([*lines, *(f"  {note}" for note in table.notes)])
