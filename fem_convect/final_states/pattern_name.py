"""The pattern that a result is for, since the same model could have settled into another."""

from fem_convect.case import settings_of
from fem_convect.case.tectonics import is_tectonic
from fem_convect.diagnostics import pattern
from fem_convect.model.state import State
from fem_convect.runs.run import Run, Summary


def with_pattern(run: Run, summary: Summary, state: State) -> Summary:
    """Name the pattern of the final state, unless the summary has that of a span of time.

    A pattern that travels repeats once it has moved by its own wavelength, which is its `period`.
    """
    if is_tectonic(settings_of(run.case)):  # its boundaries or its rocks give the flow its shape
        return {key: summary[key] for key in summary if not key.startswith("pattern")} | {"lid": ""}
    if "pattern" in summary:
        return summary
    domain = settings_of(run.case).domain
    shares = run.team.run(state.holders, lambda comm: pattern.energies(comm, state, domain))
    if not (name := pattern.dominant(shares)):
        return summary
    summary = summary | {"pattern": name}
    speed = summary["diagnostics"].get("drift_speed") if summary["regime"] == "travelling" else 0
    if not (speed and (length := pattern.wavelength(state.geometry, shares))):
        return summary
    summary["period"] = period = length / abs(speed)
    if error := summary.get("errors", {}).get("drift_speed"):
        summary["errors"] = summary["errors"] | {"period": period * error / abs(speed)}
    return summary
