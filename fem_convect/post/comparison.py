"""A comparison of methods, as a verdict and tables. Any other summary goes to `tables.py`."""

from typing import Any

from fem_convect.post import tables as of_study
from fem_convect.post.agreement import ELEMENTS, Finding, Summary
from fem_convect.post.tables import Table

STUDY = "comparison"
# By whether another method's state is `confirmed`. Earlier releases did not ask.
_STABILITY = {
    True: ", in which a small perturbation dies",
    False: "",
    None: ", untested for stability",
}


def _text(value: float | None, style: str = ".7g") -> str:
    return "" if value is None else format(value, style)


def _percent(part: float | None, sign: str = "") -> str:
    return "" if part is None else f"{100 * part:{sign}.3f}%"


def _reason(summary: Summary, method: Summary) -> str:
    """Why a method does not agree."""
    if any("error" in run for run in method["runs"]):
        return "a run failed"
    if method["regime_finding"] == method["finding"]:
        own = summary["methods"][ELEMENTS]["runs"][0]["regime"]
        regimes = ", ".join(run["regime"] for run in method["runs"])
        return f"its regimes are {regimes}, against {own}"
    name, worst = max(
        (item for item in method["quantities"].items() if item[1]["finding"] == method["finding"]),
        key=lambda item: abs(item[1]["difference"]),
    )
    text = f"{name} differs by {worst['difference']:+.2%}, with a margin of {worst['margin']:.2%}"
    if summary["methods"][ELEMENTS]["quantities"][name]["error"] is None:
        text += ", and the finite elements' own error is not known"
    return text


def verdict(summary: Summary) -> str:
    """The answer, in a sentence or two."""
    if summary["study"] != STUDY:
        if "method" not in summary:
            return of_study.verdict(summary)
        caveat = ""
        if summary.get("regime") in ("steady", "periodic"):
            caveat = _STABILITY[summary.get("confirmed")]
        return f"{of_study.verdict(summary)} By the {summary['method']} method{caveat}."
    others = {name: method for name, method in summary["methods"].items() if name != ELEMENTS}
    if summary["agree"]:
        rows = [row for method in others.values() for row in method["quantities"].values()]
        return (
            f"The methods agree: {', '.join(others)} and the finite elements are within "
            f"{max(abs(row['difference']) for row in rows):.3%}, and no margin is wider than "
            f"{max(row['margin'] for row in rows):.2%}."
        )
    said = {
        Finding.AGREES: "{} agrees with the finite elements.",
        Finding.UNDECIDED: "{} is undecided: {}.",
        Finding.DISAGREES: "{} disagrees with the finite elements: {}.",
    }
    sentences = (
        said[m["finding"]].format(name, m["finding"] != Finding.AGREES and _reason(summary, m))
        for name, m in others.items()
    )
    opening = "The runs cannot tell." if summary["agree"] is None else "The methods DISAGREE."
    return " ".join([opening, *sentences])


def references(summary: Summary, name: str) -> list[tuple[str, float]]:
    """Each value of one quantity from elsewhere, with its code and its grade."""
    return [
        (f"{code} ({source['grade']})", value)
        for source in summary["comparisons"]
        for code, value in source["values"].get(name, {}).items()
        if code not in source["outliers"]
    ]


def _values(summary: Summary) -> Table:
    rows = []
    for name in summary["methods"][ELEMENTS]["quantities"]:
        for label, method in summary["methods"].items():
            if row := method["quantities"].get(name):
                values = [*map(_text, row.get("values", [None, None, row["value"]]))]
                limit = _text(row.get("order"), ".2f"), _text(row.get("extrapolated"))
                gap = _percent(row.get("difference"), "+"), _percent(row.get("margin"))
                error, finding = _text(row["error"], ".0e"), row.get("finding", "")
                rows.append([name, label, *values, *limit, error, *gap, finding])
        rows += [
            [name, code, "", "", _text(value), *[""] * 6]
            for code, value in references(summary, name)
        ]
    header = ["quantity", "method", "coarse", "middle", "fine", "order", "extrapolated", "error"]
    sources = (f"{source['grade']}: {source['source']}" for source in summary["comparisons"])
    header += ["difference", "margin", "finding"]
    return Table("Values, beside the finite elements'", header, rows, (*dict.fromkeys(sources),))


def _runs(summary: Summary) -> Table:
    rows = [
        [
            name,
            _text(run["resolution"]),
            _text(run.get("unknowns"), ","),
            run.get("regime", "failed"),
            _text(run["seconds"], ".1f"),
        ]
        for name, method in summary["methods"].items()
        for run in method["runs"]
    ]
    header = ["method", "resolution", "unknowns", "regime", "seconds"]
    return Table("Runs", header, rows, (*summary["left_out"].values(),))


def tables(summary: Summary) -> list[Table]:
    """The tables that are printed."""
    is_ours = summary["study"] == STUDY
    return [_runs(summary), _values(summary)] if is_ours else of_study.tables(summary)


def csv_rows(summary: Summary) -> list[dict[str, Any]]:
    """A row for each run, and for each method's order, extrapolation and error."""
    rows = []
    for name, method in summary["methods"].items():
        quantities = method["quantities"].items()
        for index, run in enumerate(method["runs"]):
            values = {key: row.get("values", [row["value"]])[index] for key, row in quantities}
            rows.append({"method": name, "row": "run", **run, **values})
        for kind in ("order", "extrapolated", "error"):
            if any(row.get(kind) is not None for _, row in quantities):
                rows.append({"method": name, "row": kind} | {k: r[kind] for k, r in quantities})
    return rows
