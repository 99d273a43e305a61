"""Verdicts on meshes too large for MUMPS, which here small ones are made to be."""

import pytest
from building import plain, solve
from spectra import convecting, dense_spectrum

from fem_convect.model import sizing
from fem_convect.solvers.linear import System
from fem_convect.solvers.stability import slowest

SMALL = {"mesh.coarsest": 8, "mesh.resolution": 18}


@pytest.fixture
def costly(monkeypatch):
    """From now on, every mesh but the first."""
    return lambda unknowns: monkeypatch.setattr(sizing, "_IN_THE_PLANE", unknowns)


def test_the_slowest_mode_is_that_of_dense_algebra():
    system, w = convecting(plain({"initial.amplitude": 0.1}), 8, rayleigh=5000)
    exact = dense_spectrum(system.model, w)
    found = slowest(System(system.model, "matrix-free"), w)
    assert found.leading == pytest.approx(exact[abs(exact - 20).argmin()], rel=5e-3)
    assert found.coverage == 0


def test_a_state_whose_oscillations_were_not_sought_is_not_confirmed(tmp_path, costly):
    case = plain(SMALL | {"physics.rayleigh": 3000})
    whole = solve(case, tmp_path / "whole").summary
    costly(1500)
    found = solve(case, tmp_path / "costly").summary
    assert whole["confirmed"]
    assert found["diagnostics"] == pytest.approx(whole["diagnostics"], rel=1e-7, abs=1e-8)
    assert found["growth_rate"] == pytest.approx(whole["growth_rate"], rel=5e-3)
    assert not found["confirmed"]
    assert any("only the slowest mode" in warning for warning in found["warnings"])


@pytest.mark.long
def test_a_weak_growth_that_is_left_to_finer_meshes_is_still_found(tmp_path, costly):
    """Three narrow rolls grow unstable at a fifteenth of u_rms, on any mesh."""
    rolls = {"domain.size": [1.5, 1], "initial.modes": [[3]], "initial.amplitude": 0.1}
    case = plain(SMALL | rolls | {"physics.rayleigh": 8000, "study.mesh_error": False})
    system, w = convecting(case, 12, rayleigh=8000)
    costly(2000)
    found = solve(case, tmp_path, {"mesh.resolution": 12, "time.max_steps": 700}).summary
    exact = dense_spectrum(system.model, w)[0].real
    assert found["unstable_state"]["growth_rate"] == pytest.approx(exact, rel=0.01)
    assert found["diagnostics"]["rms_velocity"] > 1.2 * system.model.speed(w)
