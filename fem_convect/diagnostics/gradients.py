"""How the diagnostics of a state change with its unknowns."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.diagnostics.flows import Flows
from fem_convect.diagnostics.state_diagnostics import STILL, Diagnostics
from fem_convect.model.model import Model
from fem_convect.model.pullbacks import Pullbacks

# The step of a central difference in a sum, relative to its usual size.
_STEP = 1e-6


class Gradient(NamedTuple):
    """The gradient of a diagnostic, which changes by `direct`·δw + `on_boundaries`·δR.

    The second is in the Dirichlet rows.
    """

    direct: Floats
    on_boundaries: Floats


def gradients(diagnostics: Diagnostics, pullbacks: Pullbacks, w: Floats) -> dict[str, Gradient]:
    """Return the gradients of a steady state's headline diagnostics.

    The speed of a layer at rest has no derivative, and is left out.
    """
    model = diagnostics.model
    residual, totals = model.on_boundaries(w, None), model.integrals(w)
    names = [*(numbers := diagnostics.headline(w, residual, totals))]
    if numbers["rms_velocity"] < STILL:
        names.remove("rms_velocity")
    sums = w, residual, totals
    return gradients_of(diagnostics.headline, names, diagnostics.flows, pullbacks, *sums)


def gradients_of(
    measure: Callable[[Floats, Floats, dict[str, float]], dict[str, float]],
    names: Iterable[str],
    flows: Flows,
    pullbacks: Pullbacks,
    w: Floats,
    residual: Floats,
    totals: dict[str, float],
) -> dict[str, Gradient]:
    """Return the gradients of some numbers that `measure` makes of a solution, its residual on the
    boundaries and its integrals.

    Those are simple functions of a few sums, and are differenced in the sums.
    """
    model, rows = pullbacks.model, pullbacks.model.layout.temperature
    numbers = measure(w, residual, totals)
    found = {name: Gradient(*np.zeros((2, len(w)))) for name in names}
    for key in (key for key in totals if not key.endswith(("volume", "area"))):
        step = _STEP * (totals[key] if key.endswith("squared") else max(1, abs(totals[key])))
        up, down = (measure(w, residual, totals | {key: totals[key] + h}) for h in (step, -step))
        if changed := [name for name in found if up[name] != down[name]]:
            gradient = pullbacks.of_integral(key, w)
            for name in changed:
                found[name].direct[:] += (up[name] - down[name]) / (2 * step) * gradient
    shares = {}
    for boundary, nodes in flows.own.items():
        heated = residual.copy()
        heated[rows[nodes]] += 1 / max(1, model.total(int(nodes.sum())))
        shares[boundary] = measure(w, heated, totals)
        for name in found:
            found[name].on_boundaries[rows[nodes]] = shares[boundary][name] - numbers[name]
    for boundary, nodes in flows.shared.items():  # whose heat is taken from another boundary's
        for name, (direct, on_boundaries) in found.items():
            moved = np.zeros(len(w))
            moved[rows[nodes]] = shares[boundary][name] - numbers[name] - on_boundaries[rows[nodes]]
            direct += pullbacks.of(model.equations.heat_inflow(boundary), w, moved)
    return found


def without_pressure_level(model: Model, direct: Floats) -> Floats:
    """Make a gradient that of a number which reads the pressure less its mean on the top, in place,
    if the domain is closed."""
    if not model.boundary_conditions.fixes_pressure_level:
        direct -= model.total(direct[model.layout.pressure].sum()) * model.pressure_reference.datum
    return direct
