"""The sweep study: one run for each combination of some settings."""

from fem_convect.runs.run import Run, Summary
from fem_convect.studies import batch


def study(run: Run) -> Summary:
    """Run every point, and tabulate their summaries."""
    return batch.tabulated(run, batch.run_points(run))
