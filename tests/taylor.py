"""The Taylor test of a run's gradient: what a first-order series leaves must fall as the square."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from fem_convect.adjoint.objective import DiagnosticTerm
from fem_convect.adjoint.timed_model import TimedModel
from fem_convect.diagnostics.gradients import Gradient
from fem_convect.model.model import Model
from fem_convect.model.validation import validate
from fem_convect.runs.run import Run
from fem_convect.runtime.ranks import Team


class Squares:
    """Half the sum of the squares of the temperature, or of the top's velocity at every step."""

    def __init__(self, model, times=None):
        layout, self.times = model.layout, times
        on_top = layout.velocity[layout.nodes_on(model.grid.top)].ravel()
        self.rows = layout.temperature if times else on_top

    def value(self, at):
        return at.model.total(at.w[self.rows] @ at.w[self.rows]) / 2

    def gradient(self, at):
        found = Gradient(*np.zeros((2, len(at.w))))
        found.direct[self.rows] = at.w[self.rows]
        return found


def timed_model(case, resolution=4, stabilised=False, comm=MPI.COMM_SELF, **options):
    run = Run(case, Team(comm), None, 2**31, quiet=True)
    level = replace(run.geometry.level(resolution, case["mesh.degree"]), stabilised=stabilised)
    validate(model := Model(case, level, comm))
    return TimedModel(run, model, **options)


def terms_of(model, names=("nusselt_top", "rms_velocity")):
    end = model.case["study.end_time"]
    return [Squares(model, [end]), Squares(model), *(DiagnosticTerm(n, [end]) for n in names)]


def remainders(timed, terms, keys, size=1e-3):
    """Return for the initial temperature, and for all the settings at once, two arrays by term:
    the order of the remainder, and the slope's relative gap to that of the differences."""
    model = timed.model
    case, x, start = model.case, model.layout.x, timed.initial_temperature()
    steps = timed.forward(terms).steps
    path = timed.forward(terms, steps=steps)
    slopes = timed.gradients(path, keys)
    bump = np.sin(3 * x[:, 0] + 1) * np.cos(2 * x[:, -1]) * start * (1 - start)
    moves = {key: (case[key] or 1) * (1 + index / 3) for index, key in enumerate(keys)}

    def warmer(h):
        return timed.forward(terms, case, start + h * bump, steps).values

    def moved(h):
        other = case.with_settings({key: case[key] + h * move for key, move in moves.items()})
        return timed.forward(terms, other, None, steps).values

    found = {}
    for name, values, slope in (
        ("temperature", warmer, [model.total(each.temperature @ bump) for each in slopes]),
        ("settings", moved, [sum(each.settings[k] * moves[k] for k in keys) for each in slopes]),
    )[: 1 + bool(keys)]:
        far, near = (
            np.subtract(values(h), path.values) - h * np.array(slope) for h in (size, size / 2)
        )
        with np.errstate(invalid="ignore"):  # for a term that does not change
            found[name] = np.log2(np.abs(far / near)), np.abs((4 * near - far) / size / slope)
    model.retune(case)
    return found
