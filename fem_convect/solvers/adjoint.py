"""Solving with the transpose of a steady state's Jacobian, for several numbers at once.

The factors that Newton's method left are those of a nearby state. Anderson's acceleration makes up
for that, and each number learns from the iterates of all.
"""

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.errors import SolveError
from fem_convect.model.pullbacks import Pullbacks
from fem_convect.runtime import interrupts
from fem_convect.solvers.linear import System

# The relative size of the last correction. The error that it leaves is some ten times less.
_TOLERANCE = 1e-6
# Old factors that need more iterations than this cost more than new ones would.
_PATIENCE = 10


def duals(
    system: System, pullbacks: Pullbacks, w: Floats, loads: Floats, on_boundaries: Floats
) -> Floats:
    """Solve F′(w)ᵀ y + g = 0 for each row g of `loads`.

    In the unknowns of Dirichlet conditions, y takes the values of its row of `on_boundaries`.
    """
    model, transposed, penalties = system.model, system.transposed(), system.penalties
    weights = model.weights(w, 0.0)  # the flow's part of y follows from the rest
    scalars = np.flatnonzero(weights)

    def corrections(y: Floats) -> Floats:
        interrupts.stop_if_overdue(model.comm)
        model.move_frame(system.frame)
        products = np.array([pullbacks.of(model.equations.residual, w, each) for each in y])
        if len(penalties):
            products += model.total(y @ penalties.T) @ penalties
        return -transposed.solve_each(products + loads)

    def sizes(rows: Floats) -> Floats:
        return np.asarray(np.sqrt(model.total(np.square(rows[:, scalars]).sum(axis=1))))

    y = on_boundaries
    for is_fresh in (False, True):
        if is_fresh or transposed.prepared_shift is None:
            transposed.shift = system.shift
            transposed.linearise(w)
        step = corrections(y)
        changes, moves = np.zeros((0, len(scalars))), np.zeros((0, len(w)))
        for _ in range(_PATIENCE * (1 + is_fresh)):
            target = y + step
            if (sizes(step) <= _TOLERANCE * sizes(target)).all():
                return target
            gram = model.total(changes @ np.vstack([changes, step[:, scalars]]).T)
            shares = np.linalg.lstsq(gram[:, : len(gram)], gram[:, len(gram) :], rcond=1e-10)[0]
            before, y = step, target - shares.T @ moves
            step = corrections(y)
            lengths = sizes(step - before)[:, None] + 1e-300
            changes = np.vstack([changes, (step - before)[:, scalars] / lengths])
            moves = np.vstack([moves, (y + step - target) / lengths])
            if not np.isfinite(lengths).all():
                break
        y = on_boundaries
    raise SolveError(f"the adjoint equations did not converge on {model.level}")
