"""The sweep study: one run for each combination of some settings."""

from fem_convect.runs.run import Run, Summary
from fem_convect.studies import batch


def study(run: Run) -> Summary:
    """Each point's summary, and a table of them all."""
    return batch.tabulated(run, batch.run_points(run))
