"""Thermal boundary conditions on any boundary, against exact conduction and known onsets."""

import numpy as np
import pytest
from building import cli, model_of, plain, sets, solve, summary_of

from fem_convect import CaseError, SolveError
from fem_convect.continuation.parameter import Parameter
from fem_convect.continuation.steady.problem import SteadyProblem
from fem_convect.diagnostics.state_diagnostics import Diagnostics
from fem_convect.model.conduction import conduction
from fem_convect.solvers.linear import System
from fem_convect.solvers.stability import least_stable

STILL = {"physics.rayleigh": 0, "initial.amplitude": 0}
RIGID = {"boundaries.top": "no-slip", "boundaries.bottom": "no-slip"}


def at_rest(settings, resolution=8):
    model = model_of(plain(STILL | settings), resolution)
    return Diagnostics(model)(conduction(model))


def test_a_flux_from_below_and_heating_give_the_exact_drop():
    found = at_rest({"heat.bottom": {"flux": 3}, "heat.top": 0.2, "physics.internal_heating": 2})
    expected = {"temperature_bottom": 4.2, "heat_flux_top": 5, "heat_flux_bottom": 3}
    expected |= {"nusselt_top": 5 / 4, "nusselt_bottom": 3 / 4, "heat_loss": 2}
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-9)


def test_boundaries_that_meet_share_the_heat_of_their_corners():
    """T = cos x exp y is harmonic, and every boundary holds it."""
    found = at_rest(
        {f"heat.{boundary}": "cos(x) * exp(y)" for boundary in ("top", "bottom", "sides")}, 12
    )
    sine, rise = np.sin(1), np.e - 1
    expected = {"top": -sine * np.e, "bottom": -sine, "left": 0, "right": sine * rise}
    fluxes = {boundary: found[f"heat_flux_{boundary}"] for boundary in expected}
    assert fluxes == pytest.approx(expected, abs=2e-5)


def test_a_flux_formula_gives_the_exact_temperature_and_probe():
    probes = {"hot": {"quantity": "temperature", "at": [0, 1]}}
    probes["flux"] = {"quantity": "heat-flux", "at": [0]}
    settings = {"heat.top": {"flux": "cos(pi * x)"}, "heat.bottom": 0, "diagnostics.probes": probes}
    found = at_rest(settings, 16)
    assert (found["hot"], found["flux"]) == pytest.approx((np.tanh(np.pi) / np.pi, -1), rel=1e-4)


def test_a_probe_of_conduction_reads_1_however_the_box_is_stretched():
    case = plain(STILL | {"diagnostics.probes": {"flux": {"quantity": "heat-flux", "at": [0.3]}}})
    model = model_of(case, 4)
    diagnostics, w = Diagnostics(model), conduction(model)
    for width in (1, 2, 0.7):
        model.retune(case.with_settings({"domain.size.0": width}))
        assert diagnostics(w)["flux"] == pytest.approx(1, rel=1e-9)


def test_nusselt_numbers_are_1_in_conduction_whatever_the_conductivity():
    settings = {"domain.shape": "annulus", "domain.wedge": 45, "material.conductivity": "1 / r"}
    found = at_rest(settings | {"heat.bottom": 2.5})
    assert (found["nusselt_top"], found["nusselt_bottom"]) == pytest.approx((1, 1), rel=1e-9)
    assert found["heat_flux_top"] == pytest.approx(2.5 * (1 - 0.55), rel=1e-5)  # T is linear in r


def critical(settings, rayleigh, wavenumber):
    """Where the growth rate of conduction, in a box half a wave wide, passes through zero."""
    case = plain(settings | {"domain.size": [np.pi / wavenumber, 1], "mesh.degree": 3})
    case = case.with_settings({"physics.rayleigh": rayleigh})
    model, rates = model_of(case, 10), []
    span = Parameter(0.999 * rayleigh, 1.001 * rayleigh)
    branch = SteadyProblem(
        System(model), span, lambda ra: case.with_settings({"physics.rayleigh": ra})
    )
    for s in (0.0, 1.0):
        x = branch.corrected(np.append(conduction(model), s), None)
        rates.append(least_stable(branch.system, x[:-1], tolerance=1e-9).leading.real)
    return span.value(rates[0] / (rates[0] - rates[1]))


HEATED = {"physics.internal_heating": 1}


# Ra and the wavenumber: between free boundaries, between rigid ones, and under a rigid top alone.
ONSETS = [
    ({}, [(657.5114, 2.2214), (1707.7618, 3.1163), (1100.6496, 2.6823)]),
    ({"heat.bottom": {"flux": 1}}, [(384.6928, 1.7576), (1295.7779, 2.5519), (668.9983, 2.0856)]),
    (
        {"heat.bottom": "insulating"} | HEATED,
        [(867.7661, 1.7897), (2772.2743, 2.6293), (1650.5529, 2.1429)],
    ),
    ({"heat.bottom": 0} | HEATED, [(16992.234, 3.0277), (37325.175, 3.9989), (37949.398, 4.0867)]),
]


@pytest.mark.parametrize(("heat", "onsets"), ONSETS)
def test_onsets_are_those_of_an_independent_spectral_solver(heat, onsets):
    for boundaries, onset in zip(({}, RIGID, {"boundaries.top": "no-slip"}), onsets, strict=True):
        assert critical(heat | boundaries, *onset) == pytest.approx(onset[0], rel=1e-4)


FLOATING = {"heat.bottom": {"flux": 1}, "heat.top": {"flux": -1}}


def test_the_free_level_of_temperature_is_left_out_of_stability():
    """Between fixed fluxes the longest wave is the first, at Ra = 120 in the limit."""
    model = model_of(plain(FLOATING | {"physics.rayleigh": 0, "domain.size": [2, 1]}), 8)
    rate = least_stable(System(model), conduction(model)).leading
    assert rate == pytest.approx(-(np.pi**2) / 4, rel=1e-4)


@pytest.mark.parametrize("linear", ["auto", "matrix-free"])
def test_a_layer_between_fixed_fluxes_keeps_its_heat_and_settles(linear, tmp_path):
    settings = FLOATING | {"physics.rayleigh": 3000, "solver.linear": linear, "mesh.resolution": 14}
    result = solve(plain(settings), tmp_path)
    found = result.diagnostics
    assert (result.regime, result.summary["confirmed"]) == ("steady", True)
    assert found["mean_temperature"] == pytest.approx(0.5, abs=1e-4)
    # The upward heat flux is 1 at every height, so what conduction leaves is the work.
    drop = found["temperature_bottom"] - found["temperature_top"]
    assert found["dissipation"] == pytest.approx(1 - drop, rel=1e-3)
    assert found["nusselt_top"] == pytest.approx(1 / drop)


def test_fluxes_that_do_not_balance_have_no_steady_state(tmp_path):
    with pytest.raises(CaseError, match=r"sum to 0\.5"):
        solve(plain(FLOATING | {"heat.top": {"flux": -0.5}}), tmp_path)


def test_a_branch_gets_its_parameter_back_after_a_value_that_is_refused():
    model = model_of(case := plain(FLOATING), 4)
    key = "physics.internal_heating"
    branch = SteadyProblem(System(model), Parameter(0, 1), lambda h: case.with_settings({key: h}))
    branch.tune(0.0)
    with pytest.raises(SolveError):
        branch.tune(0.5)
    branch.tune(0.0)
    assert model.case[key] == 0


@pytest.mark.long
def test_the_square_cavity_on_two_ranks(tmp_path):
    settings = {"physics.rayleigh": 1e4, "solver.ranks": "all"}
    done = cli("cavity", *sets(settings), "--output", tmp_path, ranks=2)
    assert done.returncode == 0, done.stderr
    summary = summary_of(tmp_path)
    for boundary in ("left", "right"):
        assert summary["diagnostics"][f"nusselt_{boundary}"] == pytest.approx(2.24482, rel=1e-4)
        assert 0 < summary["errors"][f"nusselt_{boundary}"] < 3e-4


@pytest.mark.long
def test_onset_can_be_sought_in_a_wall_temperature(tmp_path):
    settings = {"study.kind": "onset", "study.parameter": "heat.bottom", "study.range": [0.5, 3]}
    summary = solve(plain(settings | {"physics.rayleigh": 500}), tmp_path).summary
    assert summary["critical_value"] == pytest.approx(8 * np.pi**4 / 500, rel=1e-4)
