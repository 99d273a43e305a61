"""The error of a method's grid, from a second march on a coarser one."""

from typing import Any

from fem_convect.case.references import numbers_of
from fem_convect.convergence.error_estimates import error_estimate
from fem_convect.diagnostics.budget import headline, scales
from fem_convect.errors import CaseError, SolveError
from fem_convect.other_methods.job import Job
from fem_convect.other_methods.time_loop import integrate
from fem_convect.post.agreement import aligned, is_alike, shared_window

type Summary = dict[str, Any]

# An error of the grid above this part of a number earns a warning.
_COARSE = 0.05
# The parts of the resolution that are tried in turn, until one finds the same kind of flow, each
# with a factor on its estimate. Both then give at least twice the error of second order.
_TRIALS = ((1 / 2, 1), (3 / 4, 2))


def _near(job: Job, wanted: int, fine: int) -> int:
    """The first resolution from `wanted` on that the method can take, as a lattice must fit."""
    for each in range(max(1, wanted), min(fine, wanted + 1 + fine // 8)):
        if not job.method.objections(job.case.with_settings({"mesh.resolution": each})):
            return each
    raise SolveError(f"the method has no grid with about {wanted} cells across the depth.")


def _coarser(job: Job, found: Summary) -> tuple[Summary, float] | None:
    """That march, measured as the first was, and the factor on its estimate."""
    fine, best, failure = found["resolution"], None, None
    for part, factor in _TRIALS:
        try:
            coarse = _near(job, int(part * fine), fine)
            stage = job.part(coarse, "for the error: ", shared_window(job.case, found))
            best = aligned(found, integrate(stage, coarse)), factor
        except (SolveError, CaseError) as error:
            failure = error
            continue
        if is_alike(found, best[0]):
            return best
    if best is None:
        job.warn(f"The grid's error is not known, since a coarser grid failed: {failure}")
    else:
        job.warn(f"On a coarser grid the flow is {best[0]['regime']}, so the error is rough.")
    return best


def grid_errors(job: Job, found: Summary) -> dict[str, float]:
    """Those of the headline numbers and the period. If there are none, a warning says why."""
    if not (coarser := _coarser(job, found)):
        return {}
    other, factor = coarser
    numbers, others = numbers_of(found), numbers_of(other)
    cells = [other["resolution"], found["resolution"]]
    errors = {
        name: factor * error_estimate(cells, [others[name], numbers[name]], 1)
        for name in (*headline(numbers), "period")
        if name in numbers and name in others
    }
    if (worst := max(errors[name] / size for name, size in scales(numbers).items())) > _COARSE:
        job.warn(f"Under-resolved: the grid's error is up to {worst:.0%}. Raise mesh.resolution.")
    return errors
