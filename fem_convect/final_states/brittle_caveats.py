"""What a result in brittle rock owes to its solves, and whether a shear band has formed in it."""

import numpy as np

from fem_convect.assembly.point_values import Points
from fem_convect.case import brittle, settings_of
from fem_convect.case.references import compared
from fem_convect.convergence.error_estimates import RULE
from fem_convect.model.model import Model
from fem_convect.model.sampler import Sampler
from fem_convect.model.state import State
from fem_convect.runs.run import Run, Summary

# Rock is in a band if it yields by this many times the mean of all the rock that yields.
_IN_BAND = 2.0


def with_brittle_caveats(
    run: Run, summary: Summary, state: State, shortfall: float = 0.0
) -> Summary:
    """Give the warnings on a state, and raise its errors to those that its solves may have left.

    A `shortfall` is the part by which its stress misses the true law's: see solvers/yielding.py.
    """
    settings = settings_of(run.case)
    if texts := brittle.undamped(settings):
        has_band = run.on(state.level, lambda model: _has_band(model, state), state)
        for text in texts * has_band:
            run.warn(text)
    if shortfall:
        run.warn(
            f"On {state.level} no flow was found whose friction feels every ripple of the "
            "pressure, so it feels the pressure smoothed over neighbouring cells. That changes the "
            f"stress by {shortfall:.1e} of itself, and no error is given as less."
        )
    if not (part := max(shortfall, brittle.accepted_error(settings))):
        return summary
    numbers, errors = compared(summary), dict(summary.get("errors", {}))
    for name in errors.keys() & numbers.keys():
        size = abs(numbers[name])
        if errors[name] > 2 * RULE.precision * size:  # or else every mesh gives it exactly
            errors[name] = max(errors[name], part * size)
    return summary | {"errors": errors} if errors else summary


def _has_band(model: Model, state: State) -> bool:
    """Return whether the rock's yielding, or the plastic strain that it has left, is uneven."""
    carried = brittle.PLASTIC_STRAIN in settings_of(model.case).composition.named
    names = [brittle.RATES[0], *[brittle.PLASTIC_STRAIN] * carried]
    sampler, points = Sampler(model, names), model.structure.quadrature[0]
    model.load(model.layout.vector(state))
    for values in sampler.variables(Points.in_each_cell(model.grid.mesh, points), names).values():
        total, count = model.total(np.array([values.clip(0).sum(), (values > 0).sum()]))
        if model.greatest(values.max(initial=0))[0] * count > _IN_BAND * total:
            return True
    return False
