"""The steady and transient studies: where the initial condition leads, or is at an end time."""

from fem_convect.final_states.other_states import with_other_states
from fem_convect.final_states.search import one_state
from fem_convect.runs.run import Run, Summary


def study(run: Run) -> Summary:
    """Find the regime on coarse meshes, and then measure it on fine ones."""
    return with_other_states(run) if run.case["study.other_states"] else one_state(run).summary
