"""The errors of states that change in time: on made-up histories, and against exact solutions."""

import math

import numpy as np
import pytest
from building import plain, solve, stop_once_after
from scipy.integrate import solve_ivp

from fem_convect.convergence import predictability
from fem_convect.convergence.error_estimates import Spacing
from fem_convect.convergence.time_dependent_errors import mesh_errors, record_of
from fem_convect.diagnostics import regime
from fem_convect.diagnostics.interpolation import at_times
from fem_convect.errors import Interrupted, SolveError
from fem_convect.mesh.geometry import Discretisation
from fem_convect.simulation.integrator import Integrator

TIME = np.linspace(0, 1, 401)
MESHES = [Spacing(25, 2), Spacing(40, 2), Spacing(64, 2)]


def record(speed, window=(0.5, 1), **numbers):
    series = {"time": TIME, "rms_velocity": speed}
    measured = regime.statistics(series, *window) | {"window": window} | numbers
    return record_of("unsettled", Discretisation((8, 8), 2), measured, series) | {"history": series}


def test_a_series_is_read_between_its_rows_to_high_order_but_not_across_a_jump():
    time = np.array([*np.linspace(0, 0.5, 21), *np.linspace(0.5 + 1e-12, 1, 21)])
    at = np.array([0.11, 0.49, 0.51, 0.83])
    found = at_times({"time": time, "y": np.sin(3 * time) + (time > 0.5)}, at)["y"]
    misses = np.abs(found - np.sin(3 * at) - (at > 0.5))
    assert misses[[0, 3]].max() < 1e-8
    assert misses.max() < 1e-3


def test_runs_that_cross_at_the_end_and_share_their_mean_still_show_their_error():
    """The error is a wave that has a mean of zero and ends on a node, and falls at third order."""
    wave, runs = np.sin(8 * np.pi * TIME), MESHES[1:]
    errors = mesh_errors(runs, [record(10 + wave * (40 / each.fineness) ** 3) for each in runs])
    amplitude = (40 / 64) ** 3
    for name in ("rms_velocity", "maximum.rms_velocity", "final.rms_velocity"):
        assert amplitude < errors[name] < 3 * amplitude


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_three_runs_cover_the_error_closely_at_any_order(order):
    records = [record(10 + (1 + TIME) * each.fineness**-order) for each in MESHES]
    stated = mesh_errors(MESHES, records)["final.rms_velocity"]
    assert 1 < stated / (2 * 64.0**-order) < 4


def test_a_second_run_that_is_near_by_chance_is_shown_up_by_the_third():
    records = [record(np.full_like(TIME, 10 + error)) for error in (0.4, 0.011, 0.01)]
    assert 0.01 < mesh_errors(MESHES, records)["rms_velocity"] < 0.06


def test_two_meshes_that_give_one_peak_by_chance_still_show_its_error():
    def peaked(width, rival):
        speed = np.exp(-np.square((TIME - 0.4) / width))
        speed += rival * np.exp(-np.square((TIME - 0.9) / 0.02))
        return record(speed, (1, 1), peak_rms_velocity=1.0, peak_time=0.4)

    assert mesh_errors(MESHES[1:], [peaked(0.08, 0), peaked(0.08, 0.99)])["peak_time"] < 1e-6
    errors = mesh_errors(MESHES[1:], [peaked(0.12, 0), peaked(0.08, 0.99)])
    assert errors["peak_rms_velocity"] > 0.1
    assert errors["peak_time"] > 0.35


def test_the_error_of_the_imbalance_of_energy_reaches_to_zero(tmp_path):
    """Work equals dissipation, which a mesh that is too coarse for its flow misses."""
    settings = {"physics.rayleigh": 1e5, "mesh.resolution": 8, "initial.amplitude": 0.2}
    settings |= {"study.kind": "transient", "study.end_time": 0.004, "study.average_from": 0.002}
    summary = solve(plain(settings | {"study.mesh_error": True}), tmp_path).summary
    assert summary["errors"]["maximum.energy_imbalance"] >= summary["maximum"]["energy_imbalance"]


def test_the_time_of_a_flat_peak_is_no_surer_than_a_ripple_can_move_it():
    """A ripple a sin(k t) moves the peak of −t²/2 by a k, and the finer run has a quarter of it."""

    def rippled(size):
        speed = 1 - (TIME - 0.4) ** 2 / 2 + size * np.sin(100 * (TIME - 0.4))
        when, heights = regime.peaks(TIME, speed)
        return record(speed, (1, 1), peak_rms_velocity=heights.max(), peak_time=when[0])

    runs = [rippled(4e-6), rippled(1e-6)]
    runs[0]["numbers"]["peak_time"] = runs[1]["numbers"]["peak_time"]  # as if by chance
    assert 1e-4 < mesh_errors(MESHES[1:], runs)["peak_time"] < 3e-4


def lorenz(rayleigh, offset, end):
    def rate(_, y):
        return [10 * (y[1] - y[0]), y[0] * (rayleigh - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]

    time = np.linspace(0, end, 50 * end)
    path = solve_ivp(rate, (0, end), [-6 + offset, -7, 24], "DOP853", time, rtol=1e-10, atol=1e-10)
    return {"time": time, "rms_velocity": path.y[2]}


def test_runs_of_lorenzs_convection_part_at_its_lyapunov_exponent():
    """The exponent is 0.906, so runs that begin 1e-7 apart part after about 24 units of time."""
    coarse, fine = lorenz(28, 1e-7, 45), lorenz(28, 0, 45)
    found = predictability.predictability(coarse, fine, gain=1)
    assert found.rate == pytest.approx(0.906, rel=0.25)
    assert found.horizon == pytest.approx(24, rel=0.25)
    scatter = predictability.scatter_of_means(coarse, fine, 25, 45)["rms_velocity"]
    mean = regime.statistics(fine, 25, 45)["diagnostics"]["rms_velocity"]
    assert abs(mean - 23.55) < scatter < 2  # the mean of z over the attractor


def test_runs_that_settle_do_not_part():
    found = predictability.predictability(lorenz(10, 0.1, 12), lorenz(10, 0, 12), gain=1)
    assert found.rate == pytest.approx(-0.595, rel=0.15)  # the fixed point's eigenvalue
    assert found.horizon == math.inf


SINE = {"physics.rayleigh": 0, "initial.temperature": "conductive + 0.3 * sin(pi * y)"}
SINE |= {"mesh.resolution": 8, "study.kind": "transient", "study.end_time": 0.1}


@pytest.mark.parametrize(
    "steps",
    [
        {"time.step": 0.01},
        {"time.step": 0.005, "time.order": 1},
        {"time.step": 0.05},
        {"time.tolerance": 1e-3},
        {},
    ],
    ids=str,
)
def test_the_error_of_the_time_steps_is_covered(steps, tmp_path):
    """The sine dies away as exp(−π² t). Its Nusselt number is that of a mean and of the end."""
    probe = {"diagnostics.probes": {"middle": {"quantity": "temperature", "at": [0.5, 0.5]}}}
    summary = solve(plain(SINE | steps | probe | {"study.average_from": 0.0137}), tmp_path).summary
    early, late = np.exp(-(np.pi**2) * np.array([0.0137, 0.1]))
    mean = (early - late) / (np.pi**2 * 0.0863)
    found = summary["diagnostics"] | {f"final.{n}": value for n, value in summary["final"].items()}
    for name, exact in {
        "mean_temperature": 0.5 + 0.6 / np.pi * mean,
        "nusselt_top": 1 + 0.3 * np.pi * mean,
        "final.nusselt_top": 1 + 0.3 * np.pi * late,
        "middle": 0.5 + 0.3 * mean,
    }.items():
        widest = 10 if "time.step" in steps else 100  # the others may converge at fifth order
        assert 1 < summary["errors"][name] / abs(found[name] - exact) < widest, name


@pytest.mark.long
def test_fixed_steps_that_blunt_an_overturn_are_covered(tmp_path):
    """Still longer steps would blunt it alike. The values are those at degree 4, in 1,115 steps."""
    law = {"law": "viscoplastic", "temperature_contrast": 23.3, "reference_temperature": 0.5}
    law |= {"yield_stress": 1420, "plastic_floor": 0.266}
    model = {f"viscosity.{key}": value for key, value in law.items()}
    model |= {"domain.size": [0.877, 1], "physics.rayleigh": 1.77e5, "initial.amplitude": 0.0371}
    model |= {"physics.internal_heating": 1.66, "study.kind": "transient", "study.end_time": 0.01}
    summary = solve(plain(model | {"time.step": 5e-5}), tmp_path).summary
    for name, finer in {"nusselt_top": 6.939, "surface_rms_velocity": 32.90}.items():
        assert abs(summary["diagnostics"][name] - finer) < summary["errors"][name]


def test_a_run_without_a_second_mesh_says_that_it_is_unchecked(tmp_path):
    summary = solve(plain(SINE | {"study.mesh_error": False}), tmp_path).summary
    assert not summary["errors"]
    assert "second mesh" in summary["unchecked"]


OVERTURN = {"physics.rayleigh": 7e5, "domain.size": [1.5, 1], "initial.amplitude": 0.1}
OVERTURN |= {"boundaries.top": "no-slip", "boundaries.bottom": "no-slip"}
OVERTURN |= {"study.kind": "transient", "study.end_time": 0.012, "study.average_from": 0.006}


@pytest.mark.long
def test_an_overturn_is_refined_to_its_tolerance_even_if_it_is_stopped(tmp_path, monkeypatch):
    """A Fourier and Chebyshev solver gives a mean u_rms of 74.934."""
    case = plain(OVERTURN | {"study.mean_tolerance": 0.005})
    stop_once_after(monkeypatch, 550)
    with pytest.raises(Interrupted):
        solve(case, tmp_path)
    monkeypatch.undo()
    result = solve(case, tmp_path, resume=True)
    speed, error = (result.summary[part]["rms_velocity"] for part in ("diagnostics", "errors"))
    assert abs(speed - 74.934) < error < 0.01 * speed
    assert not result.summary["warnings"]
    assert set(result.table("timeseries")["resolution"]) == {result.summary["resolution"]} != {27}


def fail_if_refined(monkeypatch):
    """Make any refined or crowded run fail after a few steps, once it has written its own rows."""
    step = Integrator.step

    def failing(self, *args):
        if (self.run.coarsening < 1 or self.run.ramps) and self.integration.steps > 3:
            raise SolveError("made up")
        return step(self, *args)

    monkeypatch.setattr(Integrator, "step", failing)


@pytest.mark.long
@pytest.mark.parametrize(
    "settings",
    [{"study.mean_tolerance": 1e-9}, {"viscosity.formula": "1 + 29 * (T > 0.4)"}],
    ids=["refined", "crowded"],
)
def test_if_a_finer_run_fails_the_coarser_is_reported(settings, tmp_path, monkeypatch):
    timed = {"study.kind": "transient", "study.end_time": 1e-3, "domain.size": [0.5, 1]}
    case = plain(timed | settings)
    coarse = solve(case, tmp_path / "coarse", {"study.mesh_error": False})
    fail_if_refined(monkeypatch)
    result = solve(case, tmp_path / "failed")
    assert result.diagnostics == pytest.approx(coarse.diagnostics, abs=1e-9)
    assert result.summary["errors"]["rms_velocity"] > 0
    assert any("made up" in text for text in result.summary["warnings"])
    assert result.table("timeseries")["time"] == pytest.approx(coarse.table("timeseries")["time"])


@pytest.mark.long
def test_the_way_to_a_steady_state_is_shown_from_an_accurate_mesh(tmp_path):
    """The first peak is 860.6, on 64 cells with a tolerance of 1e-7. The search has 849.8."""
    settings = {"physics.rayleigh": 1e5, "study.kind": "transient", "mesh.resolution": 27}
    result = solve(plain(settings), tmp_path)
    series = result.table("timeseries")
    peak = regime.peaks(series["time"], series["rms_velocity"])[1].max()
    assert peak == pytest.approx(860.6, rel=1e-3)
    assert abs(peak - 860.6) < result.summary["history"]["errors"]["rms_velocity"] < 0.03 * peak


@pytest.mark.long
def test_a_chaotic_cooling_run_gives_means_in_the_place_of_its_final_values(tmp_path):
    settings = {"physics.rayleigh": 1e6, "physics.internal_heating": 1, "physics.half_life": 5}
    settings |= {"heat.bottom": "insulating", "domain.size": [1.5, 1], "mesh.resolution": 14}
    case = plain(settings | {"study.kind": "transient", "study.end_time": 0.12})
    summary, other = (
        solve(case, tmp_path / str(cells), {"mesh.resolution": cells}).summary for cells in (14, 16)
    )
    parting, errors = summary["predictability"], summary["errors"]
    assert summary["regime"] == "evolving"
    assert parting["parting_rate"] > 0
    assert parting["horizon"] < 0.12
    assert not parting["determined"]
    assert any("not determined" in text for text in summary["warnings"])
    assert not any(name.startswith("final.") for name in errors)
    assert summary["window"][0] < 0.11
    for name in ("nusselt_top", "rms_velocity"):
        assert abs(summary["diagnostics"][name] - other["diagnostics"][name]) < errors[name]
