"""A free surface against linear theory, isostasy, and the conservation of volume."""

import math

import numpy as np
import pytest
from building import cli, plain, sets, solve, stop_once_after

import fem_convect as fc
from fem_convect.errors import CaseError, Interrupted, SolveError

# With Ra = α ΔT the rock's weight ρ g D is 1, so time is in η / ρ g D. It has no temperature.
LAYER = {
    "physics.rayleigh": 0.01,
    "physics.thermal_expansion": 0.01,
    "heat.bottom": 0,
    "initial.amplitude": 0,
    "boundaries.top": "free-surface",
    "mesh.resolution": 8,
    "mesh.grading": 0,
    "study.kind": "transient",
    "study.mesh_error": False,
}
CONVECTION = {"physics.thermal_expansion": 0.025, "boundaries.top": "free-surface"}
CONVECTION |= {"mesh.resolution": 12, "study.mesh_error": False}
CRUST = {"initial": "depth < 0.25", "rayleigh": -0.2}


def relaxation_time(wavenumber):
    """That of a uniform layer on a free-slip base."""
    s, c = math.sinh(wavenumber), math.cosh(wavenumber)
    return 2 * wavenumber * (wavenumber + s * c) / s**2


RIPPLE = {"initial.topography": "1e-5 * cos(pi * x)", "study.end_time": relaxation_time(math.pi)}


def final(folder, settings):
    return solve(plain(LAYER | settings), folder).summary["final"]


@pytest.mark.parametrize("surface", ["free", "linearised"])
def test_a_ripple_relaxes_at_the_rate_of_linear_theory(tmp_path, surface):
    found = final(
        tmp_path, RIPPLE | {"boundaries.top": {"surface": surface}, "mesh.resolution": 12}
    )
    assert found["max_topography"] == pytest.approx(1e-5 / math.e, rel=1e-3)


def test_an_ocean_slows_the_relaxation_by_its_buoyancy(tmp_path):
    found = final(tmp_path, RIPPLE | {"physics.ocean_density": 0.5})
    assert found["max_topography"] == pytest.approx(1e-5 * math.exp(-0.5), rel=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("solver", ["mumps", "matrix-free"])
def test_a_ripple_relaxes_in_three_dimensions(tmp_path, solver):
    wavenumber = math.pi / 2 * math.sqrt(2)
    settings = {"domain.size": [2, 2, 1], "mesh.resolution": 3, "solver.linear": solver}
    settings |= {"initial.topography": "1e-5 * cos(pi * x / 2) * cos(pi * y / 2)"}
    found = final(tmp_path, settings | {"study.end_time": relaxation_time(wavenumber)})
    assert found["max_topography"] == pytest.approx(1e-5 / math.e, rel=1e-2)


def test_a_mean_is_taken_over_the_mesh_as_it_has_moved(tmp_path):
    found = final(tmp_path, RIPPLE | {"diagnostics.means": {"tilt": {"of": "cos(pi * x)"}}})
    assert found["tilt"] == pytest.approx(1e-5 / math.e / 2, rel=2e-3)


def test_steps_of_ten_relaxation_times_damp_a_ripple(tmp_path):
    step = 10 * relaxation_time(math.pi)
    settings = RIPPLE | {"time.step": step, "time.order": 1, "study.end_time": 2 * step}
    found = final(tmp_path, settings | {"mesh.resolution": 16})
    assert found["max_topography"] == pytest.approx(1e-5 / 11**2, rel=1e-2)


def test_a_load_sinks_until_the_rock_that_it_displaces_weighs_as_much(tmp_path):
    top = {"surface": "free", "load": "0.2 * cos(pi * x)"}
    found = final(tmp_path, {"boundaries.top": top, "study.end_time": 150})
    assert found["max_topography"] == pytest.approx(0.2, rel=1e-3)


def test_a_high_hill_keeps_its_volume_and_its_tracer(tmp_path):
    settings = {"initial.topography": "0.3 * cos(pi * x)", "study.end_time": 6}
    settings |= {"tracers.points": [[0, 1.3]], "time.snapshot_interval": 3}
    settings |= {"diagnostics.probes": {"up": {"quantity": "height", "at": [0, 0.6]}}}
    result = solve(plain(LAYER | settings), tmp_path)
    found = result.summary["final"]
    assert np.abs(result.table("timeseries")["mean_topography"]).max() < 1e-6
    assert np.ptp(result.table("timeseries")["mean_topography"]) < 1e-14
    assert result.table("tracers")["y"][-1] == pytest.approx(1 + found["max_topography"], abs=1e-6)
    assert found["up"] == pytest.approx(0.6)
    assert found["energy_imbalance"] < 1e-5
    assert result.mesh().points[:, 1].max() == pytest.approx(1 + found["max_topography"])
    assert result.snapshot(0).points[:, 1].max() == pytest.approx(1.3)


def test_a_hill_goes_on_from_a_result_on_another_mesh(tmp_path):
    hill = {"initial.topography": "0.2 * cos(pi * x)", "study.end_time": 6}
    whole = final(tmp_path / "whole", hill)
    final(tmp_path / "half", hill | {"study.end_time": 3})
    rest = {"initial.start": str(tmp_path / "half"), "study.end_time": 3, "mesh.resolution": 11}
    found = final(tmp_path / "rest", rest)
    assert found["max_topography"] == pytest.approx(whole["max_topography"], rel=3e-3)
    assert found["mean_topography"] == pytest.approx(whole["mean_topography"], abs=1e-12)


@pytest.mark.long
def test_a_ring_keeps_the_volume_of_high_hills_and_ends_round(tmp_path):
    settings = {"domain.shape": "annulus", "domain.wedge": 90, "domain.radius_ratio": 0.5}
    settings |= {"initial.topography": "0.3 * cos(4 * theta)", "study.end_time": 1000}
    found = final(tmp_path, settings | {"mesh.resolution": 6})
    level = math.sqrt(2**2 + 0.3**2 / 2) - 2
    assert found["min_topography"] == pytest.approx(level, rel=2e-3)
    assert found["max_topography"] == pytest.approx(level, rel=2e-3)


def test_erosion_wears_a_ripple_down_by_diffusion(tmp_path):
    top = {"surface": "free", "diffusivity": 0.01}
    found = final(tmp_path, RIPPLE | {"boundaries.top": top})
    rate = 1 + 0.01 * math.pi**2 * relaxation_time(math.pi)
    assert found["max_topography"] == pytest.approx(1e-5 * math.exp(-rate), rel=2e-3)


@pytest.mark.long
def test_erosion_takes_away_the_crust_of_a_hill(tmp_path):
    settings = {"boundaries.top": {"surface": "free", "diffusivity": 1e4}, "study.end_time": 1e-4}
    settings |= {
        "initial.topography": "0.1 * cos(pi * x)",
        "composition.crust": CRUST | {"inflow": 0},
    }
    assert final(tmp_path, settings)["mass_crust"] == pytest.approx(0.25 - 0.1 / math.pi, rel=2e-3)


@pytest.mark.long
def test_a_stretched_layer_thins_with_its_crust(tmp_path):
    settings = {"boundaries.right": {"normal_velocity": 1}, "study.end_time": 0.5}
    found = final(tmp_path, settings | {"composition.crust": CRUST | {"inflow": "initial"}})
    assert found["mean_topography"] == pytest.approx(math.exp(-0.5) - 1, rel=1e-4)
    assert found["mass_crust"] == pytest.approx(0.25, rel=2e-3)
    assert abs(found["drift_crust"]) < 1e-4
    assert found["energy_imbalance"] < 1e-4


def test_rock_that_enters_is_as_high_as_the_edge(tmp_path):
    settings = {"boundaries.right": {"velocity": [-1, "free"]}, "study.end_time": 0.7}
    result = solve(plain(LAYER | settings | {"initial.topography": "0.01 * x"}), tmp_path)
    surface = result.table("surface")
    assert np.ptp(surface["y"][surface["x"] > 0.7]) < 0.1 * np.ptp(surface["y"])


@pytest.mark.long
def test_a_stiff_crust_floats_as_airy_says(tmp_path):
    crust = {"initial": "depth < 0.25 + 0.1 * cos(pi * x / 16)", "rayleigh": -0.2}
    settings = {"composition.crust": crust | {"viscosity_contrast": 1e4}, "mesh.cell_aspect": 8}
    settings |= {"domain.size": [16, 1], "boundaries.bottom": "no-slip", "study.end_time": 6000}
    found = final(tmp_path, settings | {"mesh.resolution": 12})
    assert found["max_topography"] == pytest.approx(0.2 * 0.1, rel=0.03)


def test_level_layers_stay_at_rest(tmp_path):
    found = final(tmp_path, {"composition.crust": CRUST, "study.end_time": 100})
    assert max(found["max_topography"], -found["min_topography"]) < 1e-10


@pytest.mark.long
def test_steady_convection_has_blankenbachs_topography(tmp_path):
    result = solve(plain(CONVECTION), tmp_path)
    found = result.summary["diagnostics"]
    assert found["nusselt_top"] == pytest.approx(4.884409, rel=1e-3)
    assert found["max_topography"] == pytest.approx(2254.021e-6, rel=2e-3)
    assert found["min_topography"] == pytest.approx(-2903.221e-6, rel=2e-3)
    assert result.summary["growth_rate"] < 0


@pytest.mark.long
def test_the_onset_of_convection_is_rayleighs(tmp_path):
    study = {"study.kind": "onset", "study.parameter": "physics.rayleigh"}
    found = solve(plain(CONVECTION | study), tmp_path).summary["critical_value"]
    assert found == pytest.approx(8 * math.pi**4, rel=1e-4)


@pytest.mark.long
def test_a_moving_mesh_settles_where_newtons_method_says(tmp_path):
    steady = solve(plain(CONVECTION | {"boundaries.top": {"surface": "moving"}}), tmp_path / "a")
    study = {"study.kind": "transient", "study.end_time": 0.6}
    history = solve(plain(CONVECTION | study), tmp_path / "b").summary
    for name in ("nusselt_top", "min_topography"):
        assert history["final"][name] == pytest.approx(
            steady.summary["diagnostics"][name], rel=1e-4
        )
    assert history["heat_budget"]["imbalance"] < 1e-4


@pytest.mark.long
def test_a_moved_run_resumes_and_is_the_same_on_two_ranks(tmp_path, monkeypatch):
    settings = {"initial.topography": "0.1 * cos(pi * x)", "composition.crust": CRUST}
    case = plain(LAYER | settings | {"heat.bottom": 1, "study.end_time": 5})
    whole = solve(case, tmp_path / "whole").summary["final"]
    stop_once_after(monkeypatch, 20)
    with pytest.raises(Interrupted):
        solve(case, tmp_path / "broken")
    resumed = solve(case, tmp_path / "broken", resume=True).summary["final"]
    (path := tmp_path / "case.toml").write_text(case.to_toml())
    done = cli(path, "--output", tmp_path / "two", *sets({"solver.ranks": "all"}), ranks=2)
    assert done.returncode == 0, done.stderr
    on_two = fc.open_result(tmp_path / "two").summary["final"]
    for name in ("max_topography", "rms_velocity", "nusselt_top"):
        assert resumed[name] == pytest.approx(whole[name], rel=1e-8)
        assert on_two[name] == pytest.approx(whole[name], rel=1e-3)


def test_a_simulation_moves_its_mesh_with_no_end_time():
    settings = {"study.kind": "steady", "initial.topography": "0.2 * cos(pi * x)"}
    simulation = fc.Simulation(plain(LAYER | settings))
    simulation.advance(1)
    highest = simulation.diagnostics["max_topography"]
    assert 0.1 < highest < 0.2
    assert simulation.points("temperature")[:, 1].max() == pytest.approx(1 + highest)
    assert simulation.get("topography").max() == pytest.approx(highest)
    assert simulation.evaluate("height", [[0.05, 1.1]]) == pytest.approx([1.1])


def test_large_topography_is_not_linearised_unasked(tmp_path):
    settings = {"study.kind": "steady", "initial.topography": "0.1 * cos(pi * x)"}
    with pytest.raises(CaseError, match=r"linearises it.*moving"):
        solve(plain(LAYER | settings), tmp_path)


def test_a_mesh_that_would_turn_inside_out_is_refused(tmp_path):
    with pytest.raises(CaseError, match=r"initial\.topography sinks almost to the bottom"):
        final(tmp_path / "a", {"initial.topography": "-1.2 * x", "study.end_time": 1})
    with pytest.raises(SolveError, match="would turn inside out near"):
        final(tmp_path / "b", {"boundaries.right": {"normal_velocity": 1}, "study.end_time": 5})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"boundaries.top": "free-surface"}, "thermal_expansion"),
        ({"boundaries.bottom": "free-surface"}, "only the top"),
        ({"initial.topography": 0.1}, "is a free surface"),
        (
            CONVECTION | {"boundaries.top": {"surface": "moving"}, "study.sensitivities": True},
            "exact Jacobian",
        ),
    ],
)
def test_a_surface_that_cannot_be_modelled_is_refused(settings, message):
    with pytest.raises(CaseError, match=message):
        plain(settings)


def shell_relaxation_time(degree, inner, outer):
    """That of a uniform shell on a free-slip base, from the four poloidal flows u_r = r^n."""
    n = np.array([degree + 1, degree - 1, -degree, -degree - 2.0])
    pressures = np.array([(4 * degree + 6) / degree, 0, (4 * degree - 2) / (degree + 1), 0])
    shears = (n + 2) * (n - 1) / (degree * (degree + 1)) + 1
    conditions = [inner**n, shears * inner**n, shears * outer**n, outer**n]
    return np.linalg.solve(conditions, [0, 0, 0, 1]) @ ((2 * n - pressures) * outer ** (n - 1))


@pytest.mark.long
def test_a_bulge_on_a_shell_relaxes_at_the_rate_of_linear_theory(tmp_path):
    settings = {"domain.shape": "shell", "domain.wedge": 90, "domain.hemisphere": True}
    settings |= {"domain.radius_ratio": 0.5, "study.end_time": shell_relaxation_time(2, 1, 2)}
    settings |= {"initial.topography": "1e-5 * (3 * (z / r)^2 - 1) / 2", "mesh.resolution": 6}
    assert final(tmp_path, settings)["max_topography"] == pytest.approx(1e-5 / math.e, rel=3e-3)


@pytest.mark.long
@pytest.mark.parametrize("surface", ["free", "linearised"])
def test_a_surface_that_sinks_with_its_rock_lays_down_no_sediment(tmp_path, surface):
    """With next to no erosion, rock that diffuses gains nothing of the sediment's value."""
    top = {"boundaries.top": {"surface": surface, "diffusivity": 1e-9}, "mesh.resolution": 4}
    dye = {"composition.dye": {"initial": 0, "inflow": 1, "diffusivity": 0.01}}
    found = final(tmp_path, RIPPLE | top | dye | {"initial.topography": "0.005 * cos(pi * x)"})
    assert abs(found["mass_dye"]) < 2e-5  # the trough's own flow would bring in 1e-3
