"""The discretisation error of another method, from a second time integration on a coarser grid."""

from typing import Any

from fem_convect.case.references import numbers_of
from fem_convect.convergence.error_estimates import Spacing
from fem_convect.convergence.refinement import Solutions, refine
from fem_convect.diagnostics.budget import headline, scales
from fem_convect.errors import CaseError, SolveError
from fem_convect.other_methods.job import Job
from fem_convect.other_methods.time_loop import integrate
from fem_convect.post.agreement import aligned, is_alike, shared_window

type Summary = dict[str, Any]

# An error of the grid above this part of a number earns a warning.
_UNDER_RESOLVED = 0.05
# The parts of the resolution that are tried in turn, until one finds the same kind of flow, each
# with a factor on its estimate. Both then give at least twice the error of second order.
_COARSER = {1 / 2: 1, 3 / 4: 2}


def _coarser_grids(job: Job, fine: int) -> dict[Spacing, int]:
    """The grids to compare with, and their factors. A lattice may need a few more cells to fit."""
    grids: dict[Spacing, int] = {}
    for part, factor in _COARSER.items():
        wanted = int(part * fine)
        for cells in range(max(1, wanted), min(fine, wanted + 1 + fine // 8)):
            if not job.method.objections(job.case.with_settings({"mesh.resolution": cells})):
                grids.setdefault(Spacing(cells), factor)
                break
    return grids


def grid_errors(job: Job, summary: Summary) -> dict[str, float]:
    """The errors of the headline numbers and the period. If there are none, a warning says why."""
    fine = summary["resolution"]
    grids, reason = _coarser_grids(job, fine), "the method has no coarser grid for this case."

    def solve(grid: Spacing, so_far: Solutions[Spacing, Summary]) -> Summary | None:
        nonlocal reason
        stage = job.part(grid.fineness, "for the error: ", shared_window(job.case, summary))
        try:
            return aligned(summary, integrate(stage, grid.fineness))
        except (SolveError, CaseError) as error:
            reason = f"a coarser grid failed: {error}"
            return None

    def is_same_flow(pair: Solutions[Spacing, Summary]) -> bool:
        return is_alike(summary, pair.solutions[0])

    known = Solutions.of(Spacing(fine), summary)
    pair = refine(known, solve, beside=grids, is_comparable=is_same_flow)
    if not pair.previous:
        job.warn(f"The grid's error is not known, since {reason}")
        return {}
    if not is_same_flow(pair):
        job.warn(f"On a coarser grid the flow is {pair.previous['regime']}, so the error is rough.")
    numbers, factor, every = numbers_of(summary), grids[pair.meshes[0]], pair.errors(numbers_of)
    errors = {
        name: factor * every[name] for name in (*headline(numbers), "period") if name in every
    }
    worst = max(errors[name] / size for name, size in scales(numbers).items())
    if worst > _UNDER_RESOLVED:
        job.warn(f"Under-resolved: the grid's error is up to {worst:.0%}. Raise mesh.resolution.")
    return errors
