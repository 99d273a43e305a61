"""The error from layers of a material property that are too thin for the mesh.

Two meshes can both miss such a layer, and so agree. No error is stated below this one.
"""

import math
from collections.abc import Mapping

from fem_convect.case.references import numbers_of
from fem_convect.diagnostics.property_error import has_varying_rock, property_errors
from fem_convect.model.state import State
from fem_convect.runs.run import Run, Summary

# A growth rate is the difference of buoyancy's rate and diffusion's, which is about this.
_DIFFUSION_RATE = 2 * math.pi**2


def _widened(
    run: Run, state: State, errors: Mapping[str, float], sizes: Mapping[str, float]
) -> tuple[dict[str, float], bool]:
    """Widen the errors of numbers of these sizes, and say whether they are still resolved."""
    if not (errors and has_varying_rock(run.case)):
        return dict(errors), True
    found = run.on(state.level, lambda m: property_errors(m, m.layout.vector(state)), state)
    total = sum(found.values())
    widened = {name: max(error, total * sizes.get(name, 0)) for name, error in errors.items()}
    if total <= run.case["mesh.tolerance"] or widened == errors:
        return widened, True
    run.warn(
        f"Under-resolved: {max(found, key=found.__getitem__)} changes within the cells of "
        f"{state.level}, which leaves a relative error of up to {total:.1e}. That is in the errors."
    )
    return widened, False


def with_property_errors(run: Run, summary: Summary, state: State) -> Summary:
    """The summary of a state, with errors that cover any layer that is too thin for its mesh."""
    sizes = {name: abs(value) for name, value in numbers_of(summary).items()}
    if "growth_rate" in sizes:
        sizes["growth_rate"] += _DIFFUSION_RATE
    errors, is_resolved = _widened(run, state, summary.get("errors", {}), sizes)
    changes = {"errors": errors, "resolved": is_resolved and summary.get("resolved")}
    return summary | {key: value for key, value in changes.items() if key in summary}


def critical_error(run: Run, state: State, value: float, error: float | None) -> float | None:
    """The error of a critical value, widened to cover thin layers. An unknown one stays None."""
    if error is None:
        return None
    return _widened(run, state, {"value": error}, {"value": abs(value)})[0]["value"]
