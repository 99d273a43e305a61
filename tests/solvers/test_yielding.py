"""Newton's method for brittle rock finds the root of the true equations, or says it has not."""

import numpy as np
import pytest
from building import jacobian, model_of

import fem_convect
from fem_convect.errors import SolveError
from fem_convect.initial_conditions.initial_state import initial_vector
from fem_convect.solvers.linear import System
from fem_convect.solvers.newton import newton

pytestmark = pytest.mark.long
FASTEST = {"parameters.push": 12.5, "parameters.strong": 5e24}


def start(name, settings, resolution):
    model = model_of(fem_convect.load(name, settings), resolution)
    return System(model, part="stokes"), model.layout.impose(initial_vector(model, None))


@pytest.mark.parametrize("more", [{}, {"viscosity.damper": 0}])
def test_the_residual_of_spiegelmans_hardest_case_falls_by_1e8(more):
    system, w = start("spiegelman", FASTEST | more, 8)
    found = newton(system, w, 1e-8, 20)
    assert np.linalg.norm(system.residual(found.w)) < 1e-8 * np.linalg.norm(system.residual(w))


def test_the_model_is_left_with_the_derivative_of_its_residual():
    system, w = start("spiegelman", FASTEST, 4)
    with pytest.raises(SolveError, match="did not converge in brittle rock"):
        newton(system, w, 1e-8, 2)
    random, model = np.random.default_rng(0), system.model
    w, direction = w + random.normal(size=len(w)), random.normal(size=len(w))
    direction[model.layout.fixed] = 0
    x, product = (matrix := jacobian(model, w)).createVecs()
    unknowns = model.layout.subspace(model.structure.whole).unknowns
    x.array[:] = direction[unknowns]
    matrix.mult(x, product)
    slope = (model.residual(w + 1e-6 * direction) - model.residual(w - 1e-6 * direction)) / 2e-6
    assert np.linalg.norm(product.array - slope[unknowns]) < 1e-6 * np.linalg.norm(slope)


def test_a_looser_tolerance_ends_the_solve_sooner_and_is_met():
    system, w = start("spiegelman", FASTEST, 8)
    true = newton(system, w, 1e-8, 20)
    loose = newton(*start("spiegelman", FASTEST | {"solver.yield_tolerance": 1e-3}, 8), 1e-8, 20)
    assert len(loose.corrections) < len(true.corrections)
    assert system.model.speed(loose.w - true.w) < 1e-3 * system.model.speed(true.w)


def test_brittle_rock_with_no_push_stays_at_rest():
    system, w = start("spiegelman", {"parameters.push": 0}, 4)
    w[system.model.layout.velocity] = np.random.default_rng(0).normal(size=(1, 2)) * 1e-9
    found = newton(system, system.model.layout.impose(w), 1e-8, 4)
    assert system.model.speed(found.w) < 1e-12
