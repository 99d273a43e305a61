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


def shortage(case: Case, available: float) -> str:
    """Why the grid of one run needs more bytes than are available, as a phrase, or nothing."""
    name = case["solver.method"]
    method = method_named(name)
    resolution = case["mesh.resolution"] or method.resolution(case)
    if (need := _PROCESS_BYTES + method.memory(case, resolution)) <= available:
        return ""
    smaller, room = (round(resolution * 0.97**i) for i in range(500)), available - _PROCESS_BYTES
    fits = next((n for n in smaller if n >= 4 and method.memory(case, n) <= room), 0)
    advice = f"mesh.resolution {fits} would fit" if fits else "Use a smaller domain"
    return (
        f"{name} method's grid, with {resolution} cells across the depth, needs about "
        f"{need / _GIB:,.1f} GiB of memory, but there is {available / _GIB:,.1f} GiB. {advice}"
    )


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
        if reason := shortage(run, available):
            raise CaseError(f"{case.name}: the {reason}.")
