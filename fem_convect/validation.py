"""The command `validate`, which reruns the built-in cases against their reference values."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fem_convect.api import run
from fem_convect.case import Case, load
from fem_convect.case.case import settings_of, single
from fem_convect.case.files import built_in_cases, read_toml, suggestion
from fem_convect.case.references import compared, references_for
from fem_convect.case.si_results import dimensional
from fem_convect.errors import CaseError, SolveError
from fem_convect.output.reports import check_free, report_file
from fem_convect.post.result import Result
from fem_convect.runtime.failures import RunFailed
from fem_convect.runtime.launcher import is_first_rank

_PLAN = built_in_cases()["case1"].parent.parent / "validation.toml"
_PAGE = "validation.md"
_GRADES = ("exact", "published", "second-hand", "converged", "expected")


class Check(NamedTuple):
    """One number, or one verdict, against what it should be."""

    quantity: str
    found: str
    wanted: str
    source: str
    passed: bool


def _against_references(
    case: Case, summary: Mapping[str, Any], only: list[str] | None
) -> Iterator[Check]:
    numbers = compared(summary)
    for reference in references_for(case):
        for name, margin in reference.margin.items():
            if only is not None and name not in only:
                continue
            values = [
                v for code, v in reference.values(name).items() if code not in reference.outliers
            ]
            low, high = min(values), max(values)
            scales = (1, 1) if reference.absolute else (abs(low), abs(high))
            inside = (
                low - margin * scales[0]
                <= numbers.get(name, float("nan"))
                <= high + margin * scales[1]
            )
            wanted = f"{low:.8g}" + (f" to {high:.8g}" if high > low else "")
            wanted += f" ± {margin:g}" if reference.absolute else f" ± {100 * margin:g}%"
            found = f"{numbers[name]:.8g}" if name in numbers else "none"
            yield Check(name, found, wanted, reference.grade, inside)


def _grade(case: Case) -> str:
    """The grade of an expected regime, which is the best of those of the case's references."""
    grades = {reference.grade for reference in references_for(case)}
    return next((grade for grade in _GRADES if grade in grades), "expected")


def _checks(case: Case, summary: Mapping[str, Any], plan: Mapping[str, Any]) -> Iterator[Check]:
    if "points" not in summary:
        yield from _against_references(case, summary, plan.get("only"))
    regimes = plan.get("regimes", [])
    states = summary.get("points", [summary])
    for index, state in enumerate(states):
        label = "".join(f"{value:g}, " for value in state.get("parameters", {}).values())
        own = single(case, state["parameters"]) if "parameters" in state else case
        if state.get("regime") == "failed":
            yield Check(f"{label}regime", "failed", "an answer", "", False)
        elif regimes and regimes[index] != "any":
            found, wanted = state["regime"], regimes[index]
            yield Check(f"{label}regime", found, wanted, _grade(own), found == wanted)
        if "parameters" in state:
            for check in _against_references(own, state, plan.get("only")):
                yield check._replace(quantity=label + check.quantity)
    for kind, (low, high) in plan.get("bifurcations", {}).items():
        values = [
            b["value"]
            for b in summary["bifurcations"]
            if b["kind"] == kind and not b["unstable_modes"]
        ]
        found = ", ".join(f"{value:.6g}" for value in values)
        yield Check(
            kind,
            found,
            f"{low:g} to {high:g}",
            "converged",
            len(values) == 1 and low <= values[0] <= high,
        )


def _orders(summary: Mapping[str, Any], plan: Mapping[str, Any]) -> Iterator[Check]:
    """Check the order of each error, whose square a sweep over the resolution reports."""
    for name, (low, high) in plan.get("orders", {}).items():
        points = [each for each in summary["points"] if "diagnostics" in each]
        cells = [each["parameters"]["mesh.resolution"] for each in points]
        squares = [each["diagnostics"][f"{name}_squared"] for each in points]
        order = -np.polyfit(np.log(cells), np.log(squares), 1)[0] / 2 if len(cells) > 1 else np.nan
        wanted, is_met = f"{low:g} to {high:g}", bool(low <= order <= high)
        yield Check(f"order of {name}", f"{order:.2f}", wanted, "expected", is_met)


def _events(case: Case, result: Result, plan: Mapping[str, Any]) -> dict[str, float]:
    """Return the time in Myr of each event, when any of its diagnostics first passes a value."""
    found = {}
    for name, event in plan.get("events", {}).items():
        series, times = result.table("timeseries"), []
        for gaps in (series[each] - event["passes"] for each in event["of"]):
            for row in np.flatnonzero(gaps * gaps[0] <= 0)[:1]:
                before, after = series["time"][row - 1 : row + 1]
                times.append(before + (after - before) / (1 - gaps[row] / gaps[row - 1]))
        first = {"time": min(times, default=np.nan)}
        found[name] = dimensional(settings_of(case), first)["time_Myr"]
    return found


def _sequence(
    events: Mapping[str, Mapping[str, float]], name: str, plan: Mapping[str, Any]
) -> Iterator[Check]:
    """Check that each event of a run happens, and later than in another run if that was made."""
    other = plan.get("later_than")
    for event, when in events[name].items():
        least = events.get(other or "", {}).get(event, 0.0)
        wanted = f"above {least:.4g}" + f", as in {other}" * (other in events)
        yield Check(event, f"{when:.4g}", wanted, "expected", when > least)


def _page(runs: Mapping[str, list[Check]], plans: Mapping[str, Any]) -> Iterator[str]:
    """The lines of validation.md: a row for each built-in case, and then one for each check."""
    cases: dict[str, list[str]] = {}
    for name in runs:
        cases.setdefault(plans[name].get("case", name), []).append(name)
    yield "| Case | Runs | Checks met | Grades | Runs with a miss |\n|---|---|---|---|---|"
    for case, names in cases.items():
        checks = [check for name in names for check in runs[name]]
        met = f"{sum(check.passed for check in checks)} of {len(checks)}"
        grades = ", ".join(grade for grade in _GRADES if any(c.source == grade for c in checks))
        missed = ", ".join(name for name in names if not all(c.passed for c in runs[name]))
        yield f"| {case} | {len(names)} | {met} | {grades} | {missed} |"
    yield "\n| Run | Quantity | Found | Wanted | Grade | |\n|---|---|---|---|---|---|"
    for name, checks in runs.items():
        for check in checks:
            yield f"| {name} | {' | '.join(check[:4])} | {'met' if check.passed else 'MISS'} |"


def validate(
    names: Sequence[str],
    quick: bool,
    output: str,
    resume: bool,
    overwrite: bool,
    say: Callable[[str], None],
) -> bool:
    """Run the plan in cases/validation.toml, write validation.md, and say whether all passed."""
    plans, folder = read_toml(_PLAN, _PLAN.name), Path(output).expanduser()
    for name in names:
        if not any(name in (key, plan.get("case")) for key, plan in plans.items()):
            raise CaseError(f"validate has no case {name!r}.{suggestion(name, plans)}")
    check_free(folder, _PAGE)
    runs: dict[str, list[Check]] = {}
    events: dict[str, dict[str, float]] = {}
    for name, plan in plans.items():
        is_named = not names or name in names or plan.get("case") in names
        if not is_named or (quick and not plan.get("quick")):
            continue
        case, started = load(plan.get("case", name), plan.get("set")), time.monotonic()
        try:
            result = run(case, folder / name, resume=resume, overwrite=overwrite, quiet=True)
            summary, events[name] = result.summary, _events(case, result, plan)
            timed = {"diagnostics": summary.get("diagnostics", {}) | events[name]}
            found = [*_checks(case, {**summary, **timed}, plan), *_orders(summary, plan)]
            found += _sequence(events, name, plan) if "later_than" in plan else ()
        except RunFailed:
            raise
        except SolveError as error:
            found = [Check("run", " ".join(str(error).split()), "an answer", "", False)]
        misses = [check for check in found if not check.passed]
        seconds = time.monotonic() - started
        say(f"{name}: {len(found) - len(misses)} of {len(found)} met, in {seconds:.0f} s")
        for miss in misses:
            say(f"  MISS {miss.quantity}: {miss.found}, wanted {miss.wanted}")
        runs[name] = found
    checks = [check for found in runs.values() for check in found]
    if checks and is_first_rank():
        with report_file(folder, _PAGE) as partial:
            partial.write_text("\n".join(_page(runs, plans)) + "\n", encoding="utf-8")
    met = sum(check.passed for check in checks)
    say(f"{met} of {len(checks)} met. The table is {folder / _PAGE}")
    return bool(checks) and all(check.passed for check in checks)
