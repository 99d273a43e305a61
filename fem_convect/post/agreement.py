"""Whether other methods agree with the finite elements, judged from their summaries alone."""

import enum
from collections.abc import Mapping, Sequence
from typing import Any

from fem_convect.case import Case
from fem_convect.case.references import numbers_of
from fem_convect.convergence.error_estimates import richardson
from fem_convect.diagnostics.budget import scales

type Summary = Mapping[str, Any]

ELEMENTS = "finite-elements"
# A second-order method's extrapolation is believed only if its observed order is in this range.
# Outside it, the grids are too coarse for one term of the error to dominate.
_ORDERS = 1.0, 4.0
# Time steps and the approach to a steady state may add this relative error on any grid.
_FLOOR = 3e-4
# Agreement within a relative margin wider than this shows nothing, so it is called undecided.
_WIDEST = 0.05
# Values that differ by less than this part differ by rounding, and have no order.
_ROUNDING = 1e-7
_CHANGING = ("periodic", "irregular")
# In a pattern that only drifts, a time series shows no change.
_CONSTANT = ("steady", "travelling")


class Finding(enum.StrEnum):
    """The finding on one diagnostic or one method. Of several findings, the last here prevails."""

    AGREES = "agrees"
    UNDECIDED = "undecided"
    DISAGREES = "disagrees"


def _worst(findings: Sequence[Finding]) -> Finding:
    return max(findings, key=[*Finding].index)


def shared_window(case: Case, first: Summary) -> dict[str, float]:
    """The setting that makes a second run of a case take its means over the first one's span."""
    is_free = case["study.end_time"] and case["study.average_from"] is None
    if is_free and first["regime"] in ("unsettled", "irregular"):
        return {"study.average_from": first["window"][0]}
    return {}


def aligned(first: Summary, run: Summary) -> dict[str, Any]:
    """A second run's summary, with its final values if the first run reports those, not means."""
    if run["regime"] == "unsettled" and first.get("window") == [run["time"]] * 2:
        return {**run, "diagnostics": run["final"], "window": first["window"]}
    return dict(run)


def is_alike(first: Summary, run: Summary) -> bool:
    """Whether two runs' diagnostics are comparable: of one span of time, or one lasting regime."""
    regimes = {first["regime"], run["regime"]}
    if regimes <= {*_CONSTANT} or (len(regimes) == 1 and regimes <= {*_CHANGING}):
        return True
    return not (regimes & {*_CONSTANT} and regimes & {*_CHANGING}) and (
        first.get("window") == run["window"]
    )


def _limit(runs: Sequence[Summary], name: str, scale: float) -> dict[str, Any]:
    """Extrapolate from three grids. The error is the whole correction, or else their spread."""
    cells, values = [run["resolution"] for run in runs], [numbers_of(run)[name] for run in runs]
    spread, sampled = max(values) - min(values), runs[-1].get("sampling_errors", {}).get(name, 0)
    second_order = abs(values[2] - values[1]) / ((cells[2] / cells[1]) ** 2 - 1)
    if is_alike(runs[2], runs[1]) and not is_alike(runs[2], runs[0]):  # too coarse for this flow
        found = {"values": values, "order": None, "extrapolated": None, "value": values[-1]}
        return found | {"error": 2 * second_order + sampled}
    is_smooth = spread > _ROUNDING * scale and not sampled
    order, limit = richardson(cells, values) if is_smooth else (None, None)
    found = {"values": values, "order": order, "extrapolated": None}
    if order is None or limit is None or not _ORDERS[0] <= order <= _ORDERS[1]:
        beyond = abs((limit or values[-1]) - values[-1])  # a slow sequence has far to go
        return found | {"value": values[-1], "error": max(spread, beyond) + sampled}
    error = max(abs(limit - values[-1]), second_order)
    return found | {"extrapolated": limit, "value": limit, "error": error}


def _against(own: Summary, other: Summary, scale: float, is_like: bool) -> dict[str, Any]:
    difference = other["value"] - own["value"]
    margin = other["error"] + (own["error"] or 0) + _FLOOR * scale
    finding = Finding.AGREES if margin <= _WIDEST * scale else Finding.UNDECIDED
    if abs(difference) > margin:
        finding = Finding.DISAGREES if is_like and own["error"] is not None else Finding.UNDECIDED
    return {"difference": difference / scale, "margin": margin / scale, "finding": finding}


def _on_regime(own: Summary, runs: Sequence[Summary]) -> Finding:
    """Compare regimes. They disagree only if one is steady and the other is not, on two grids."""
    pairs = ({own["regime"], run["regime"]} for run in runs[-2:])
    if all(pair & {*_CHANGING} and pair & {*_CONSTANT} for pair in pairs):
        return Finding.DISAGREES
    return Finding.AGREES if all(is_alike(own, run) for run in runs[-2:]) else Finding.UNDECIDED


def _brief(run: Summary) -> dict[str, Any]:
    kept = {key: run[key] for key in ("resolution", "unknowns", "regime", "error") if key in run}
    return kept | {"seconds": run.get("timings", {}).get("total"), "folder": run["folder"]}


def judged(elements: Summary, others: Mapping[str, Sequence[Summary]]) -> dict[str, Any]:
    """The entries of a comparison's summary, from one run by the elements and three by the rest."""
    numbers = numbers_of(elements)
    sizes = scales(numbers) | ({"period": numbers["period"]} if "period" in numbers else {})
    errors = elements.get("errors", {})
    own = {name: {"value": numbers[name], "error": errors.get(name)} for name in sizes}
    methods: dict[str, Any] = {ELEMENTS: {"runs": [_brief(elements)], "quantities": own}}
    warnings, findings = [f"{ELEMENTS}: {text}" for text in elements["warnings"]], []
    for method, runs in others.items():
        failed = [run for run in runs if "error" in run]
        warnings += [f"{method} at {run['resolution']} failed: {run['error']}" for run in failed]
        warnings += [f"{method}: {text}" for text in runs[-1].get("warnings", ())]
        quantities, of_regime = {}, Finding.UNDECIDED
        if not failed:
            runs = [aligned(elements, run) for run in runs]
            of_regime, is_like = _on_regime(elements, runs), is_alike(elements, runs[-1])
            for name, scale in sizes.items():
                if all(name in numbers_of(run) for run in runs):
                    limit = _limit(runs, name, scale)
                    quantities[name] = limit | _against(own[name], limit, scale, is_like)
        findings.append(_worst([of_regime, *(each["finding"] for each in quantities.values())]))
        methods[method] = {
            "runs": [*map(_brief, runs)],
            "quantities": quantities,
            "regime_finding": of_regime,
            "finding": findings[-1],
        }
    return {
        "agree": {Finding.AGREES: True, Finding.DISAGREES: False}.get(_worst(findings)),
        "methods": methods,
        "failed": sum("error" in run for runs in others.values() for run in runs),
        "warnings": warnings,
    }
