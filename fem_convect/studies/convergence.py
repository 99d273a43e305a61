"""One case on a sequence of meshes: observed order and Richardson's extrapolation."""

from fem_convect.runs.points import convergence_of
from fem_convect.runs.run import Run, Summary
from fem_convect.studies import batch


def study(run: Run) -> Summary:
    """Run the case on each mesh, tabulate the runs, and extrapolate their numbers."""
    summary = batch.tabulated(run, batch.run_points(run))
    judged = convergence_of(summary["points"], run.case["mesh.degree"], run.warn)
    return summary | {"convergence": judged}
