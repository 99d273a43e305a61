"""The verdict and the tables of a comparison of methods."""

from typing import Any

from fem_convect.post.agreement import ELEMENTS, Finding
from fem_convect.post.summary import ComparisonSummary, Method, StoredSummary
from fem_convect.post.table import Table, formatted

STUDY = "comparison"


def _percent(part: float | None, sign: str = "") -> str:
    return formatted(part, f"{sign}.3%")


def _reason(summary: ComparisonSummary, method: Method) -> str:
    """Say why a method does not agree with the finite elements."""
    elements = summary.methods[ELEMENTS]
    if any(run.error is not None for run in method.runs):
        return "a run failed"
    if method.regime_finding == method.finding:
        regimes = ", ".join(run.regime for run in method.runs)
        return f"its regimes are {regimes}, against {elements.runs[0].regime}"
    name, worst = max(
        (item for item in method.quantities.items() if item[1].finding == method.finding),
        key=lambda item: abs(item[1].difference or 0),
    )
    text = f"{name} differs by {worst.difference:+.2%}, with a margin of {worst.margin:.2%}"
    if elements.quantities[name].error is None:
        text += ", and the finite elements' own error is not known"
    return text


def verdict(summary: ComparisonSummary) -> str:
    """Say whether the methods agree, and if they do not, why."""
    others = {name: method for name, method in summary.methods.items() if name != ELEMENTS}
    if summary.agree:
        rows = [row for method in others.values() for row in method.quantities.values()]
        return (
            f"The methods agree: {', '.join(others)} and the finite elements are within "
            f"{max(abs(row.difference or 0) for row in rows):.3%}, and no margin is wider than "
            f"{max(row.margin or 0 for row in rows):.2%}."
        )
    sentences = ["The runs cannot tell." if summary.agree is None else "The methods DISAGREE."]
    for name, method in others.items():
        if method.finding == Finding.AGREES:
            sentences.append(f"{name} agrees with the finite elements.")
        elif method.finding == Finding.UNDECIDED:
            sentences.append(f"{name} is undecided: {_reason(summary, method)}.")
        else:
            reason = _reason(summary, method)
            sentences.append(f"{name} disagrees with the finite elements: {reason}.")
    return " ".join(sentences)


def references(summary: ComparisonSummary, name: str) -> list[tuple[str, float]]:
    """Each reference value of one quantity, labelled with its code and its grade."""
    return [
        (f"{code} ({source.grade})", value)
        for source in summary.comparisons
        for code, value in source.trusted(name).items()
    ]


def _values(summary: ComparisonSummary) -> Table:
    rows = []
    for name in summary.methods[ELEMENTS].quantities:
        for label, method in summary.methods.items():
            if row := method.quantities.get(name):
                values = [formatted(v, ".7g") for v in row.values or (None, None, row.value)]
                limit = formatted(row.order, ".2f"), formatted(row.extrapolated, ".7g")
                gap = _percent(row.difference, "+"), _percent(row.margin)
                error = formatted(row.error, ".0e")
                rows.append([name, label, *values, *limit, error, *gap, row.finding])
        rows += [
            [name, code, "", "", formatted(value, ".7g"), *[""] * 6]
            for code, value in references(summary, name)
        ]
    header = ["quantity", "method", "coarse", "middle", "fine", "order", "extrapolated", "error"]
    sources = (f"{source.grade}: {source.source}" for source in summary.comparisons)
    header += ["difference", "margin", "finding"]
    return Table("Values, beside the finite elements'", header, rows, (*dict.fromkeys(sources),))


def _runs(summary: ComparisonSummary) -> Table:
    rows = [
        [
            name,
            formatted(run.resolution),
            formatted(run.unknowns, ","),
            run.regime,
            formatted(run.seconds, ".1f"),
        ]
        for name, method in summary.methods.items()
        for run in method.runs
    ]
    header = ["method", "resolution", "unknowns", "regime", "seconds"]
    return Table("Runs", header, rows, (*summary.left_out.values(),))


def tables(summary: ComparisonSummary) -> list[Table]:
    """The table of the runs, and that of each method's values."""
    return [_runs(summary), _values(summary)]


def csv_rows(stored: StoredSummary) -> list[dict[str, Any]]:
    """The rows of comparison.csv: each run, and each method's order, extrapolation and error."""
    rows = []
    for name, method in stored["methods"].items():
        quantities = method["quantities"].items()
        for index, run in enumerate(method["runs"]):
            values = {key: row.get("values", [row["value"]])[index] for key, row in quantities}
            rows.append({"method": name, "row": "run", **run, **values})
        for kind in ("order", "extrapolated", "error"):
            if any(row.get(kind) is not None for _, row in quantities):
                rows.append({"method": name, "row": kind} | {k: r[kind] for k, r in quantities})
    return rows
