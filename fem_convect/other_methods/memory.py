"""The refusal of a job that is too large for memory, before anything is allocated."""

from fem_convect.case import Case
from fem_convect.case.case import single
from fem_convect.case.sweeps import points_of
from fem_convect.errors import CaseError
from fem_convect.other_methods.method import method_named
from fem_convect.other_methods.validation import validated

_GIB = 2**30
# What a process needs before it holds any grid.
_PROCESS_BYTES = 0.2 * _GIB


def check_memory(case: Case, available: float) -> None:
    """Raise CaseError if any grid of a case's study needs more bytes than its ranks have."""
    case, method = validated(case)[0], method_named(case["solver.method"])
    runs = [case]
    if case["study.kind"] == "sweep":
        runs = [single(case, point) for point in points_of(case["study.parameters"])]
    elif case["study.kind"] == "convergence":
        finest = max(case["study.resolutions"] or method.resolutions(single(case, {})))
        runs = [single(case, {"mesh.resolution": finest})]
    for run in runs:
        resolution = run["mesh.resolution"] or method.resolution(run)
        if (need := _PROCESS_BYTES + method.memory(run, resolution)) > available:
            smaller = (round(resolution * 0.97**i) for i in range(500))
            room = available - _PROCESS_BYTES
            fits = next((n for n in smaller if n >= 4 and method.memory(run, n) <= room), 0)
            advice = f"mesh.resolution {fits} would fit" if fits else "Use a smaller domain"
            raise CaseError(
                f"{case.name}: the {case['solver.method']} method's grid, with {resolution} cells "
                f"across the depth, needs about {need / _GIB:,.1f} GiB of memory, but there is "
                f"{available / _GIB:,.1f} GiB. {advice}."
            )
