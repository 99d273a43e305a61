"""The search for the least stable eigenvalues, against the whole spectrum by dense algebra."""

import math

import numpy as np
import pytest
from building import model_of, plain
from spectra import compared, convecting, raised, random_state

from fem_convect import SolveError
from fem_convect.model.conduction import conduction
from fem_convect.solvers import stability
from fem_convect.solvers.linear import System

RIGID = {"boundaries.top": "no-slip", "boundaries.bottom": "no-slip"}


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(s, marks=pytest.mark.long) for s in (2, 3))])
@pytest.mark.parametrize("kind", ["conducting", "convecting", "hopf"])
def test_the_search_finds_the_rightmost_of_a_random_state(kind, seed):
    found, error = compared(*random_state(1000 + seed, kind), count=1 + 3 * (seed % 2))
    assert error < 1e-6
    assert found.coverage == math.inf


@pytest.fixture(scope="module")
def fast_mode():
    system, w = convecting(plain(RIGID), 12)
    return system, raised(system, w, 6.2e5)


def test_a_mode_at_ten_times_the_flows_speed_is_found(fast_mode):
    found, error = compared(*fast_mode, count=1)
    assert error < 1e-6
    assert found.leading.real == pytest.approx(4.4, abs=0.05)
    assert found.leading.imag == pytest.approx(2429, abs=0.5)


@pytest.mark.long
def test_a_mode_at_thirty_times_the_flows_speed_is_found():
    system, w = convecting(plain({"domain.size": [1.5, 1], "initial.amplitude": 0.1}), 10)
    found, error = compared(system, w := raised(system, w, 3.6e6), count=1)
    assert error < 1e-6
    assert found.leading.imag / system.model.speed(w) == pytest.approx(32, abs=0.5)
    # The independent value, +17, is for a Rayleigh number known to these two digits.
    later = stability.least_stable(system, raised(system, w, 3.65e6))
    assert 0 < found.leading.real < 17 < later.leading.real


def test_a_search_that_runs_out_of_steps_says_how_far_it_got(fast_mode, monkeypatch):
    monkeypatch.setattr(stability, "_MAX_STEPS", 100)
    assert 0 < stability.least_stable(*fast_mode).coverage < 1e4
    monkeypatch.setattr(stability, "_MAX_STEPS", 40)
    with pytest.raises(SolveError, match="not found"):
        stability.least_stable(*fast_mode)


@pytest.mark.parametrize("prandtl", [math.inf, 1])
def test_growth_far_faster_than_the_mesh_diffuses_is_found(prandtl):
    model = model_of(plain({"physics.rayleigh": 1e9, "physics.prandtl": prandtl}), 4)
    found, error = compared(System(model), conduction(model), count=3)
    assert error < 1e-6
    assert found.unstable >= 3


def test_the_search_gives_the_exact_rates_of_conduction():
    model = model_of(plain({"physics.rayleigh": 500, "mesh.degree": 4}), 6)
    m, n = np.meshgrid(range(5), range(1, 4))
    exact = 500 * m**2 / (np.pi * (m**2 + n**2)) ** 2 - np.pi**2 * (m**2 + n**2)
    found = stability.least_stable(System(model), conduction(model), 4)
    assert found.values[:4] == pytest.approx(np.sort(exact.ravel())[:-5:-1], rel=1e-5)
