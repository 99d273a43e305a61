"""The budgets of heat and of mechanical energy close, and one that does not is named."""

import numpy as np
import pytest
from building import plain, solve

from fem_convect.diagnostics.budget import Budget
from fem_convect.diagnostics.closure import heat_budget, unclosed
from fem_convect.simulation import integrator

TIMED = {"study.kind": "transient", "study.mesh_error": False, "initial.amplitude": 0.3}
STEEP = {"viscosity.law": "exponential", "viscosity.temperature_contrast": 1e5}
ANELASTIC = {"physics.approximation": "anelastic", "physics.dissipation_number": 0.5}


def imbalance(series, stored, gain):
    """By the trapezoidal rule, over the heat that left by the top."""
    time = series["time"]
    lost = np.trapezoid(series["heat_flux_top"], time)
    return abs(stored[-1] - stored[0] - np.trapezoid(gain, time)) / lost


@pytest.mark.long
def test_a_steep_viscosity_leaks_no_heat_from_a_coarse_mesh(tmp_path):
    settings = {"physics.rayleigh": 300, "mesh.resolution": 6, "study.end_time": 0.002}
    result = solve(plain(TIMED | STEEP | settings), tmp_path)
    series = result.table("timeseries")
    gain = series["heat_flux_bottom"] - series["heat_flux_top"]
    assert imbalance(series, series["mean_temperature"], gain) < 1e-3
    assert result.summary["heat_budget"]["imbalance"] < 1e-3


@pytest.mark.parametrize("physics", [{}, ANELASTIC], ids=["boussinesq", "anelastic"])
def test_a_layer_keeps_its_heat_across_a_change_of_mesh(physics, tmp_path, monkeypatch):
    def coarser_then_finer(integration, overshoot):
        cells = {20: 3, 40: 7}.get(integration.progress.rows)
        return cells and integration.model.geometry.level(cells, 2)

    monkeypatch.setattr(integrator, "better_level", coarser_then_finer)
    settings = {"heat.top": "insulating", "heat.bottom": "insulating", "study.end_time": 0.01}
    settings |= {"initial.temperature": "exp(-30 * (x^2 + y^2))", "mesh.resolution": 5}
    result = solve(plain(TIMED | physics | settings), tmp_path)
    series = result.table("timeseries")
    assert set(series["resolution"]) == {3, 5, 7}
    gain = series.get("shear_heating", 0 * series["time"]) - series.get("adiabatic_cooling", 0)
    stored = series["heat_content"][-1] - series["heat_content"][0]
    assert stored == pytest.approx(np.trapezoid(gain, series["time"]), abs=1e-6)


def test_pressure_on_the_boundary_takes_up_the_work_of_a_uniform_flow(tmp_path):
    rising = {"velocity": [0, 2]}
    settings = {"physics.rayleigh": 100, "boundaries.top": rising, "boundaries.bottom": rising}
    found = solve(plain(settings | {"mesh.resolution": 8}), tmp_path).diagnostics
    work = 2 * (1 / (1 - np.exp(-2)) - 1 / 2)  # the mean of T u, where T' = T''/2
    assert [found["work"], -found["wall_work"]] == pytest.approx([work, work], rel=1e-4)
    assert found["energy_imbalance"] < 1e-9


def test_a_rigid_turn_has_no_imbalance(tmp_path):
    settings = {"domain.shape": "annulus", "physics.rayleigh": 0, "mesh.resolution": 3}
    settings |= {"boundaries.top": {"velocity": ["-10 * y", "10 * x"]}, "study.end_time": 1e-4}
    assert solve(plain(TIMED | settings), tmp_path).diagnostics["energy_imbalance"] < 1e-6


def test_the_work_that_accelerates_a_fluid_is_no_imbalance(tmp_path):
    settings = {"physics.prandtl": 0.5, "mesh.resolution": 8, "study.end_time": 0.02}
    result = solve(plain(TIMED | settings), tmp_path)
    final = result.summary["final"]
    assert abs(final["work"] - final["dissipation"]) > 0.2 * final["work"]
    assert final["energy_imbalance"] < 1e-3
    assert not result.summary["warnings"]


@pytest.mark.parametrize(("leak", "count"), [(0.0, 0), (0.1, 1)])
def test_a_leak_is_named_and_a_flux_that_changes_its_sign_is_not(leak, count):
    time = np.linspace(0, 2 * np.pi, 200)
    series = {"time": time, "nusselt_bottom": np.cos(time), "nusselt_top": 0 * time}
    series["mean_temperature"] = np.sin(time) - leak * time
    heat = heat_budget(series, Budget(0.0, 1.0), 0, 2 * np.pi)
    assert heat["imbalance"] == pytest.approx(leak * np.pi / 2, abs=1e-4)
    warnings = list(unclosed(plain(), heat, {"rms_velocity": 50, "energy_imbalance": 0}))
    assert [text.startswith("The heat budget misses") for text in warnings] == [True] * count


def test_a_composition_that_diffuses_from_a_sharp_start_adds_few_steps(tmp_path):
    settings = {"mesh.resolution": 8, "study.end_time": 0.1, "initial.amplitude": 0.01}
    marker = {"initial": "height < 0.3", "diffusivity": 0.01, "entrainment_height": 0.5}
    case = plain(TIMED | settings)
    alone = solve(case, tmp_path / "alone").summary
    marked = solve(case, tmp_path / "marked", {"composition.marker": marker}).summary
    assert marked["steps"] < 1.5 * alone["steps"]
    assert marked["final"]["rms_velocity"] == pytest.approx(alone["final"]["rms_velocity"], 1e-3)
