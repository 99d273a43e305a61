"""How the headline numbers of a steady state change with its unknowns."""

from typing import NamedTuple

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.diagnostics.state_diagnostics import STILL, Diagnostics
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
    """Return the gradients of the headline diagnostics.

    Those are simple functions of a few sums, and are differenced in the sums. The speed of a layer
    at rest has no derivative, and is left out.
    """
    model, flows, rows = diagnostics.model, diagnostics.flows, diagnostics.model.layout.temperature
    residual, totals = model.on_boundaries(w, None), model.integrals(w)
    numbers = diagnostics.headline(w, residual, totals)
    if numbers["rms_velocity"] < STILL:
        del numbers["rms_velocity"]
    found = {name: Gradient(*np.zeros((2, len(w)))) for name in numbers}
    keys = ["speed_squared"] * ("rms_velocity" in numbers)
    for key in keys + [key for key in totals if key.endswith("temperature")]:
        step = _STEP * (totals[key] if key == "speed_squared" else 1)
        up, down = (
            diagnostics.headline(w, residual, totals | {key: totals[key] + h})
            for h in (step, -step)
        )
        if names := [name for name in numbers if up[name] != down[name]]:
            gradient = pullbacks.of_integral(key, w)
            for name in names:
                found[name].direct[:] += (up[name] - down[name]) / (2 * step) * gradient
    shares = {}
    for boundary, nodes in flows.own.items():
        heated = residual.copy()
        heated[rows[nodes]] += 1 / max(1, model.total(int(nodes.sum())))
        shares[boundary] = diagnostics.headline(w, heated, totals)
        for name in numbers:
            found[name].on_boundaries[rows[nodes]] = shares[boundary][name] - numbers[name]
    for boundary, nodes in flows.shared.items():  # whose heat is taken from another boundary's
        for name, (direct, on_boundaries) in found.items():
            moved = np.zeros(len(w))
            moved[rows[nodes]] = shares[boundary][name] - numbers[name] - on_boundaries[rows[nodes]]
            direct += pullbacks.of(model.equations.heat_inflow(boundary), w, moved)
    return found
