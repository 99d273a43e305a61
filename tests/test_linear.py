"""The linear solvers, against the matrix that they invert."""

import numpy as np
import pytest
from building import model_of, plain

from fem_convect import SolveError
from fem_convect.model.initial import initial_vector
from fem_convect.solvers import direct
from fem_convect.solvers.linear import System

STIFF = {"viscosity.law": "exponential", "viscosity.temperature_contrast": 1e8}


def miss(system, w):
    """The relative error in a known velocity and temperature, solved for from their product."""
    model = system.model
    matrix = model.jacobian(None, w)
    known, product = matrix.createVecs()
    known.array[:] = np.random.default_rng(0).normal(size=len(w))
    known.array[model.layout.fixed] = known.array[model.layout.pressure] = 0
    matrix.mult(known, product)
    system.linearise(w)
    error = system.solve(product.array.copy(), 1e-12) - known.array
    return model.norm(error, model.weights(w)) / model.norm(known.array, model.weights(w))


def test_mumps_is_accurate_at_a_viscosity_contrast_of_1e8():
    model = model_of(plain(STIFF | {"physics.rayleigh": 0.01}), 16)
    assert miss(System(model), initial_vector(model, None)) < 1e-8


def test_mumps_is_given_more_workspace_when_it_runs_out(monkeypatch):
    model, statuses = model_of(plain({"physics.rayleigh": 1e7}), 16), []
    factorise = direct.Direct._factorise
    monkeypatch.setattr(direct, "_WORKSPACE_PERCENT", (0, 2400))
    monkeypatch.setattr(
        direct.Direct, "_factorise", lambda self: statuses.append(factorise(self)) or statuses[-1]
    )
    # Strict pivoting delays many pivots, which the analysis has left no room for.
    system = System(model, options={"mat_mumps_cntl_1": 1.0})
    assert miss(system, initial_vector(model, None)) < 1e-8
    assert statuses[0] in direct._OUT_OF_WORKSPACE


@pytest.mark.parametrize("temperature", [np.nan, 1e3])
def test_a_system_still_solves_after_a_failed_factorisation(temperature):
    model = model_of(plain(STIFF | {"physics.rayleigh": 0.01}), 4)
    system, w = System(model), initial_vector(model, None)
    wild = w.copy()
    wild[model.layout.temperature] = temperature  # the viscosity is NaN, or zero
    with pytest.raises(SolveError):
        system.linearise(wild)
    assert miss(system, w) < 1e-8
