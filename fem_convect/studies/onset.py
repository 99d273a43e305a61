"""The value of a parameter at which a steady state's stability changes."""

import math

from fem_convect.errors import SolveError
from fem_convect.output.folder import write_table
from fem_convect.studies.critical import Tracer
from fem_convect.studies.run import Run, Summary

# With no range, the search goes this far by factors from the case's own value, first one way.
_FACTOR = 1e6


def study(run: Run) -> Summary:
    """The onset study."""
    tracer = Tracer(run)
    first, last = run.case["study.range"] or (run.case[tracer.key], None)
    if not (start := tracer.start(first)):
        raise SolveError(f"the start does not become steady at {tracer.key} = {first:g}")
    longest = 0.1
    if last is None:
        rows = tracer.trace(start, first, first * 1.02, 1.0, every=False).rows
        rates = [row["growth_rate"] for row in rows]
        upward = len(rates) > 1 and rates[0] * (rates[-1] - rates[0]) < 0
        last, longest = first * (_FACTOR if upward else 1 / _FACTOR), 0.2 / math.log(_FACTOR)
    trace = tracer.trace(start, first, last, longest, every=False)
    if not trace.crossings:
        if trace.problem:
            raise SolveError(f"no onset was found, because {trace.problem}")
        verdict = "stable" if trace.rows[0]["stable"] else "unstable"
        raise SolveError(
            f"the state is {verdict} for all {tracer.key} from {first:g} to {last:g}. "
            "Change study.range."
        )
    found = tracer.refined(trace.crossings[0])
    if (found["error"] or 0) > run.case["mesh.tolerance"] * abs(found["value"]):
        run.warn(
            f"Under-resolved: the last two meshes differ by {found['error']:.1e} in the onset."
        )
    if run.folder and run.team.comm.rank == 0:
        write_table(run.folder / "onset.csv", trace.rows)
    return {
        "parameter": tracer.key,
        "critical_value": found["value"],
        "errors": {} if found["error"] is None else {"critical_value": found["error"]},
        **{key: found[key] for key in ("kind", "frequency", "resolution", "mode", "diagnostics")},
    }
