"""The end of a run by `study.end_travel`: a distance that the fastest rock has come."""

import math

import numpy as np

from fem_convect.simulation.integration import Integration


def has_arrived(integration: Integration) -> bool:
    """Return whether the run has a distance to go, and has gone it."""
    return bool(
        integration.notes.steps.travel >= (integration.run.case["study.end_travel"] or math.inf)
    )


def step(integration: Integration, until: float) -> None:
    """Make one time step, not beyond `until`, and not beyond the end of the way."""
    if not (way := integration.run.case["study.end_travel"]):
        integration.step(until)
        return
    notes, since, before = integration.notes.steps, integration.time, _fastest(integration)
    arrival = since + (way - notes.travel) / before if before else math.inf
    integration.step(min(until, arrival))
    notes.travel += (integration.time - since) * (before + _fastest(integration)) / 2
    if integration.time >= arrival:
        notes.travel = way


def _fastest(integration: Integration) -> float:
    model = integration.model
    speeds = np.linalg.norm(integration.w[model.layout.velocity], axis=1)
    return model.greatest(speeds.max(initial=0.0))[0]
