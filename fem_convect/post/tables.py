"""The tables of each kind of study, for the terminal, Jupyter and the report alike."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from fem_convect.diagnostics.budget import telling_nusselt
from fem_convect.post import comparison
from fem_convect.post.amounts import amount, converted, heading
from fem_convect.post.diagnostics_table import by_grade, citations, diagnostics_table, spread
from fem_convect.post.display_units import Units
from fem_convect.post.ensembles import ensemble_table
from fem_convect.post.inversion_tables import inversion_tables
from fem_convect.post.summary import (
    BranchesSummary,
    ComparisonSummary,
    Edited,
    InversionSummary,
    OnsetSummary,
    OtherState,
    RegimesSummary,
    StateSummary,
    Summary,
    SweepSummary,
)
from fem_convect.post.table import Table, formatted, to_its_error, with_error

_MULTIPLIERS_SHOWN = 5
# A sensitivity is shown to no more than this relative accuracy.
_FINEST_SENSITIVITY = 1e-5


def tables(summary: Summary, settings: Mapping[str, Any] | None = None) -> list[Table]:
    """The tables that a result prints. Those with no rows are left out.

    `settings` are the tables of its case file, by which a sweep is shown in physical units.
    """
    found: list[Table] = []
    units = Units(settings or {})
    match summary:
        case StateSummary():
            found += _of_state(summary, units)
        case OnsetSummary():
            found.append(_results(summary, units.at({summary.parameter: summary.critical_value})))
        case SweepSummary():
            found += _of_sweep(
                summary, settings or {"terms": {"diagnostic": summary.user_diagnostics}}
            )
            found.append(ensemble_table(summary, settings))
        case BranchesSummary():
            found += _of_branches(summary, units)
        case RegimesSummary():
            found += _of_regimes(summary, units)
        case InversionSummary():
            found += inversion_tables(summary.inversion, units)
        case ComparisonSummary():
            found += comparison.tables(summary)
    if summary.edited:
        found.append(_edits(summary.edited, units))
    return [table for table in found if table.rows]


def reference_tables(summary: Summary) -> Iterator[Table]:
    """A table for each source of reference values, with a column for each of its codes."""
    if isinstance(summary, ComparisonSummary):  # its own table has the codes
        return
    for source in summary.comparisons:
        codes = list(dict.fromkeys(code for values in source.values.values() for code in values))
        rows = [
            [name, formatted(summary.numbers[name], ".7g")]
            + [formatted(values.get(code)) for code in codes]
            for name, values in source.values.items()
        ]
        yield Table(f"{source.source} ({source.grade})", ["quantity", "fem-convect", *codes], rows)


def main_diagnostics(state: StateSummary) -> list[str]:
    """The names of the diagnostics by which a steady state is shown in brief."""
    nusselt = telling_nusselt(state.diagnostics)
    return [nusselt, "rms_velocity", "mean_temperature", *state.user_diagnostics]


def _results(summary: Summary, units: Units) -> Table:
    """The table of diagnostics. It names its scales, since the case may have left some out."""
    table = diagnostics_table(summary)
    if not ((scales := units.scales) and summary.rayleigh is not None):
        return table
    used = f"D = {scales.depth / 1e3:.6g} km and ΔT = {scales.temperature:.6g} K"
    return table._replace(notes=(f"rayleigh and dimensionless values take {used}", *table.notes))


def _cell(units: Units, name: str, value: float | None) -> str:
    """A stored value in the unit of its name, which the heading of its column gives."""
    return "" if value is None else formatted(float(units.shown(name, value)), ".5g")


def _heat_budget(state: StateSummary, units: Units) -> Table:
    """The heat that was gained, lost and stored, each over the volume of the layer."""
    heats = dict(state.heat_budget)
    imbalance, since = heats.pop("imbalance", None), heats.pop("since", None)
    rows = [[name, _cell(units, "heat_content", heat)] for name, heat in heats.items()]
    notes = [] if since is None else [f"since t = {amount(units, 'time', since)}"]
    notes += [f"imbalance: {formatted(imbalance, '.1e')} of the heat that passed through the layer"]
    header = ["heat budget", heading(units, "heat_content", "for each unit of volume")]
    return Table("Heat budget", header, rows, tuple(notes))


def _edits(edited: Edited, units: Units) -> Table:
    rows = [
        [
            edit.what,
            str(edit.count),
            *(_cell(units, "time", t) for t in (edit.time, edit.last_time)),
        ]
        for edit in edited.edits
    ]
    missing = ", ".join(edited.errors_not_estimated)
    notes = (f"errors not estimated: {missing}",) * bool(missing)
    times = (heading(units, "time", f"{which} at t") for which in ("first", "last"))
    return Table("Edits", ["edit", "times", *times], rows, notes)


def _of_state(state: StateSummary, units: Units) -> Iterator[Table]:
    if not state.diagnostics:
        return
    table = _results(state, units)
    unchecked = [f"errors not estimated: {state.unchecked}"] if state.unchecked else []
    yield table._replace(notes=(*table.notes, *unchecked))
    yield from _sensitivities(state, units)
    yield _other_states(state, units)
    rows = [
        [formatted(part, ".4g") for part in (abs(complex(*each)), *each)]
        for each in state.multipliers[:_MULTIPLIERS_SHOWN]
    ]
    yield Table("Floquet multipliers", ["multiplier's size", "real", "imaginary"], rows)
    if any(state.heat_budget.values()):
        yield _heat_budget(state, units)


def _sensitivities(state: StateSummary, units: Units) -> Iterator[Table]:
    found = state.dimensional_sensitivities or state
    slopes = found.sensitivities
    units = units if state.dimensional_sensitivities else Units({})
    names = [name for name in (*main_diagnostics(state), "growth_rate") if name in slopes]

    def cell(value: float | None, name: str, key: str) -> str:
        if not (
            value
            and slopes[name][key]
            and (error := found.sensitivity_errors.get(name, {}).get(key))
        ):
            return formatted(value, ".5g")
        relative = max(error / abs(slopes[name][key]), _FINEST_SENSITIVITY)
        return to_its_error(value, relative * abs(value))

    def with_unit(name: str) -> str:
        return heading(units, f"errors.{name}", name)

    relative = ", with temperatures above that of the surface" * bool(units.scales)
    for values, title, note, label in (
        (slopes, "derivative by", "summary.json has the error of each", with_unit),
        (found.exponents, "exponent of", f"d ln(number) / d ln(setting){relative}", str),
    ):
        keys = dict.fromkeys(key for name in names for key in values.get(name, ()))
        rows = [[label(k), *(cell(values.get(n, {}).get(k), n, k) for n in names)] for k in keys]
        yield Table(title.capitalize(), [title, *map(label, names)], rows, (note,))


def _other_states(state: StateSummary, units: Units) -> Table:
    names = main_diagnostics(state)

    def cell(other: OtherState, name: str) -> str:
        value = other.diagnostics.get(name, math.nan)
        return to_its_error(*converted(units, name, value, other.errors.get(name)))

    rows = [
        [
            str(other.state),
            ("stable" if other.stable else "unstable") + " (not confirmed)" * (not other.confirmed),
            *(cell(other, name) for name in names),
            _cell(units, "growth_rate", other.growth_rate),
            _cell(units, "frequency", other.frequency),
            other.fields or "",
        ]
        for other in state.other_states
    ]
    headings = (heading(units, name) for name in (*names, "growth_rate", "frequency"))
    header = ["other state", "is", *headings, "fields"]
    return Table("Other steady states", header, rows)


def _of_sweep(sweep: SweepSummary, settings: Mapping[str, Any]) -> Iterator[Table]:
    from fem_convect.post.campaign_runs import member_of
    from fem_convect.post.campaign_table import Campaign

    if not sweep.points:
        return
    runs = Campaign([member_of(point, Path(), settings) for point in sweep.points])
    yield runs.table(with_folders=False)
    keys = [key.split(".", 1)[1] for key in sweep.points[0].parameters]
    compared = [
        [formatted(value, "g") for value in point.parameters.values()]
        + [point.direction or "", name, with_error(point.numbers[name], point.errors.get(name))]
        + [spread(graded, name), grade]
        for point in sweep.points
        for grade, graded in by_grade(point.comparisons).items()
        for name in dict.fromkeys(name for source in graded for name in source.values)
        if name.endswith(("nusselt_top", "rms_velocity"))
    ]
    if sweep.study == "sweep":
        notes = citations([source for point in sweep.points for source in point.comparisons])
        header = [*keys, "direction", "quantity", "value", "others", "grade"]
        yield Table("Comparison", header, compared, notes)
    rows = [
        [
            name,
            formatted(c.order, ".2f"),
            formatted(c.extrapolated),
            "yes" if c.asymptotic else "no",
        ]
        for name, c in sweep.convergence.items()
    ]
    yield Table("Convergence", ["quantity", "order", "extrapolated", "asymptotic"], rows)


def _of_branches(summary: BranchesSummary, units: Units) -> Iterator[Table]:
    own, key = summary.user_diagnostics, summary.parameter
    rows = [
        [
            ", ".join(filter(None, (each.kind, each.criticality))),
            to_its_error(value, error),
            formatted(error, ".0e"),
            _cell(units.at({key: each.value}), "frequency", each.frequency),
            *(formatted(each.diagnostics.get(name), ".5g") for name in own),
            each.mode,
        ]
        for each in summary.bifurcations
        for value, error in [converted(units, key, each.value, each.error)]
    ]
    header = ["kind", heading(units, key, "value"), "error", heading(units, "frequency")]
    yield Table("Bifurcations", [*header, *own, "mode"], rows)
    places = [f"the {b.kind} at {amount(units, key, b.value, 6)}" for b in summary.bifurcations]
    rows = [
        [str(each.branch), *("" if end is None else places[end] for end in each.meets)]
        for each in summary.shed_branches
    ]
    yield Table("Branches that were switched to", ["branch", "leaves", "joins"], rows)
    rows = [[str(each.branch), ", and ".join(each.ends)] for each in summary.cycle_branches]
    yield Table("Branches of cycles", ["branch", "at its ends, it"], rows)


def _of_regimes(summary: RegimesSummary, units: Units) -> Iterator[Table]:
    keys = [axis.key for axis in summary.axes]
    names = [heading(units, key, key.split(".", 1)[1]) for key in keys]
    rows = [
        [str(number), curve.kind, which]
        + [with_error(*converted(there, k, curve.points[i][k], curve.errors[i][k])) for k in keys]
        + [_cell(there, "frequency", curve.frequencies[i])]
        for number, curve in enumerate(summary.curves, start=1)
        for which, i in (("first", 0), ("middle", len(curve.points) // 2), ("last", -1))
        for there in [units.at(curve.points[i])]
    ]
    yield Table("Curves", ["curve", "kind", "point", *names, heading(units, "frequency")], rows)
    rows = [
        [str(number), f"{100 * region.area:.2g}%" if region.area < 0.1 else f"{region.area:.0%}"]
        + [_cell(units.at(probe.point), key, probe.point[key]) for key in keys]
        + [", ".join(probe.regimes) or "not found"]
        for number, region in enumerate(summary.regions, start=1)
        for probe in region.probes
    ]
    yield Table("Regions", ["region", "area", *names, "what lasts"], rows)
