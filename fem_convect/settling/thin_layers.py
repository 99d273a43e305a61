"""Adding to a result's errors what its mesh misses of the properties of the rock."""

import math

from fem_convect.case.references import numbers_of
from fem_convect.diagnostics.property_error import has_varying_rock, property_errors
from fem_convect.model.state import State
from fem_convect.runs.run import Run, Summary

# A growth rate is the difference of buoyancy's rate and diffusion's, which is about this.
_DIFFUSION_RATE = 2 * math.pi**2


def with_property_errors(run: Run, summary: Summary, state: State) -> Summary:
    """The summary of a state, with errors that cover any layer that is too thin for its mesh."""
    errors = summary.get("errors")
    if not errors or not has_varying_rock(run.case):
        return summary
    found = run.on(state.level, lambda m: property_errors(m, m.layout.vector(state)), state)
    sizes = {name: abs(value) for name, value in numbers_of(summary).items()}
    if "growth_rate" in sizes:
        sizes["growth_rate"] += _DIFFUSION_RATE
    total = sum(found.values())
    widened = {name: max(error, total * sizes.get(name, 0)) for name, error in errors.items()}
    summary = summary | {"errors": widened}
    if total > run.case["mesh.tolerance"] and widened != errors:
        run.warn(
            f"Under-resolved: {max(found, key=found.__getitem__)} changes within the cells of "
            f"{state.level}, which leaves a relative error of up to {total:.1e}. The errors "
            "include that."
        )
        summary |= {"resolved": False} if "resolved" in summary else {}
    return summary
