"""A user's own loop: it gives what `run` gives, and its edits obey exact solutions and budgets."""

import math
from pathlib import Path

import numpy as np
import pytest
import ufl
from building import plain, solve
from dolfinx import fem

import fem_convect as fc

TIMED = {"study.kind": "transient", "mesh.resolution": 6, "initial.amplitude": 0.2}
SHORT = TIMED | {"study.end_time": 0.01}
AT_REST = {"physics.rayleigh": 0, "initial.amplitude": 0, "mesh.resolution": 8}
MARS = Path(__file__).parents[2] / "examples" / "mars-cooling.toml"
DENSE = {"composition.dense": {"initial": "y < 0.25", "buoyancy": 0.5}}


def mode(x):
    return np.cos(np.pi * x[:, 0]) * np.sin(np.pi * x[:, 1])


def series_of(result):
    return np.column_stack([*result.table("timeseries").values()])


@pytest.mark.parametrize(
    "settings",
    [
        SHORT,
        SHORT | DENSE,
        SHORT | {"physics.rayleigh": 1e6, "study.end_time": 5e-4, "time.tolerance": 1e-3},
    ],
    ids=["plain", "particles", "stabilised"],
)
def test_a_loop_of_steps_gives_what_run_gives(settings, tmp_path):
    whole = solve(case := plain(settings), tmp_path / "run")
    sim = fc.Simulation(case, tmp_path / "loop")
    at_start = sim.diagnostics
    while sim.running:
        sim.step()
    assert sim.diagnostics == pytest.approx({n: whole.summary["final"][n] for n in sim.diagnostics})
    stepped = sim.finish()
    assert series_of(stepped) == pytest.approx(series_of(whole), rel=1e-12, abs=1e-12)
    assert stepped.summary["errors"] == pytest.approx(whole.summary["errors"])
    assert stepped.summary["stabilised"] == ("physics.rayleigh" in settings)
    assert not {"edited", "stopped_at"} & set(stepped.summary)
    first = whole.table("timeseries")
    assert at_start["rms_velocity"] == pytest.approx(first["rms_velocity"][0])
    assert at_start["nusselt_top"] == pytest.approx(1, abs=2e-7 * case["physics.rayleigh"])


def test_a_loop_changes_its_mesh_where_run_does(tmp_path, monkeypatch):
    def finer(integration, overshoot):
        return integration.rows == 12 and integration.model.geometry.level(8, 2)

    monkeypatch.setattr("fem_convect.simulation.integrator.better_level", finer)
    whole = solve(case := plain(SHORT | {"study.mesh_error": False}), tmp_path / "run")
    (sim := fc.Simulation(case, tmp_path / "loop")).advance(0.01)
    assert len(sim.points("temperature")) == 17**2
    assert series_of(sim.finish()) == pytest.approx(series_of(whole), rel=1e-12, abs=1e-12)


def test_an_added_mode_drives_stokes_flow_and_decays_at_its_exact_rate():
    sim = fc.Simulation(plain(AT_REST | {"physics.rayleigh": 100}))
    sim.advance(0.02)
    x = sim.points("temperature")
    sim.set("temperature", sim.get("temperature") + 1e-3 * mode(x))
    assert sim.time == 0.02
    rising = 100 * 1e-3 / (4 * np.pi**2)
    assert sim.get("velocity")[:, 1] == pytest.approx(rising * mode(x), abs=2e-3 * rising)
    sim.advance(0.05)
    left = 1e-3 * math.exp(0.03 * (100 / (4 * np.pi**2) - 2 * np.pi**2))
    assert sim.evaluate("T - 0.5", [[0, 0.5]]) == pytest.approx([left], rel=3e-3)
    assert sim.finish() is None


def test_heat_above_the_bounds_stays_and_raises_no_alarm(tmp_path):
    settings = SHORT | AT_REST | {"mesh.stabilisation": "auto"}
    sim = fc.Simulation(plain(settings), tmp_path)
    sim.advance(0.005)
    sim.set("temperature", "T + 2 * sin(pi * y)")
    sim.advance(0.01)
    peak = 0.5 + 2 * math.exp(-0.005 * np.pi**2)
    assert sim.evaluate("temperature", [0.3, 0.5]) == pytest.approx([peak], rel=1e-4)
    summary = sim.finish().summary
    (warning,) = summary["warnings"]
    assert "edited: set temperature at t = 0.005" in warning
    assert not summary["stabilised"]
    assert (summary["errors"], summary["edited"]["errors_not_estimated"][0]) == ({}, "mesh")
    heat = summary["heat_budget"]
    assert heat["from_edits"] == pytest.approx(4 / np.pi, rel=1e-4)
    assert heat["heat_loss"] == pytest.approx((2.5 - peak) * 2 / np.pi, rel=1e-3)


def test_the_filter_of_a_stabilised_run_keeps_an_edit_above_1():
    case = plain(TIMED | {"physics.rayleigh": 1e6, "time.tolerance": 1e-3, "study.end_time": 1})
    (sim := fc.Simulation(case)).advance(5e-4)
    assert sim._integrator.integration.filter
    sim.set("temperature", "T + sin(pi * y)")
    hottest = sim.get("temperature").max()
    sim.advance(5.01e-4)
    assert 1.3 < 0.95 * hottest < sim.get("temperature").max() <= hottest


def test_a_run_that_is_edited_at_every_step_takes_long_steps():
    """Conduction under a cap of 0.6, with T = 0 at both ends, tends to a line below the cap."""
    sim = fc.Simulation(plain(AT_REST | {"material.heating": 8, "heat.bottom": 0}))
    for _ in range(900):
        sim.step()
        sim.set("temperature", "min(T, 0.6)")
        if sim.time > 0.25:
            break
    assert sim.time > 0.25
    # The obstacle problem: T = 0.6 − 4 (a − y)² below y = a, where a² = 0.15.
    exact = 0.6 - 4 * (math.sqrt(0.15) - 0.125) ** 2
    assert sim.evaluate("T", [[0.5, 0.125], [0.5, 0.5]]) == pytest.approx([exact, 0.6], rel=0.02)


def test_a_set_that_changes_nothing_is_no_edit(tmp_path):
    sim = fc.Simulation(plain(SHORT | {"study.mesh_error": False}), tmp_path)
    sim.step()
    sim.set("temperature", "min(T, 5)")
    sim.update({"physics.rayleigh": 1e4})
    assert "edited" not in sim.finish().summary


def test_an_update_acts_at_once_and_is_resumed(tmp_path):
    case = plain(SHORT | {"time.checkpoint_interval": 1e-9})
    sim = fc.Simulation(case, tmp_path / "parts")
    whole = fc.Simulation(case)
    for each in (sim, whole):
        each.advance(0.002)
        speed = each.diagnostics["rms_velocity"]
        each.update({"physics.rayleigh": np.float64(2e4), "physics.internal_heating": 3})
        assert each.diagnostics["rms_velocity"] == pytest.approx(2 * speed)  # Stokes flow is linear
        each.advance(0.004)
    resumed = fc.Simulation(case, tmp_path / "parts", resume=True)
    assert (resumed.time, resumed.case["physics.rayleigh"]) == (0.004, 2e4)
    with pytest.raises(fc.CaseError, match="taken over"):
        sim.step()
    resumed.advance(0.01), whole.advance(0.01)
    assert resumed.diagnostics == pytest.approx(whole.diagnostics, rel=1e-5, abs=1e-7)
    summary = resumed.finish().summary
    assert len(summary["warnings"]) == 1
    assert summary["heat_budget"]["heat_production"] == pytest.approx(3 * 0.008)
    assert summary["heat_budget"]["imbalance"] < 1e-3


@pytest.mark.parametrize("diffusivity", [None, 0.01], ids=["particles", "diffusing"])
def test_a_composition_that_is_set_keeps_its_new_mass(diffusivity):
    case = plain(SHORT | DENSE).with_settings({"composition.dense.diffusivity": diffusivity})
    (sim := fc.Simulation(case)).advance(0.001)
    sim.set("dense", "2 * y")
    sim.advance(0.002)
    assert sim.diagnostics["mass_dense"] == pytest.approx(1, rel=1e-2)
    assert sim.get("dense").max() > 1.8
    sim.set("dense", np.full(len(sim.points("dense")), 0.3))
    sim.advance(0.003)
    assert sim.get("dense") == pytest.approx(0.3)
    assert abs(sim.diagnostics["drift_dense"]) < 1e-9


@pytest.mark.parametrize(
    ("domain", "point", "outside"),
    [
        ({}, [0.31, 0.87], [0.5, 1.2]),
        ({"domain.shape": "annulus", "mesh.resolution": 3}, [-1.1, 1.3], [0, 0]),
        ({"domain.size": [1, 1, 1], "mesh.resolution": 3}, [0.2, 0.9, 0.4], [2, 0.5, 0.5]),
    ],
    ids=["box", "annulus", "cube"],
)
def test_fields_are_read_between_the_nodes(domain, point, outside):
    law = {"viscosity.law": "exponential", "viscosity.temperature_contrast": 1e5}
    sim = fc.Simulation(
        plain({"mesh.resolution": 4, "initial.temperature": "depth"} | law | domain)
    )
    temperature = sim.evaluate("temperature", [point])
    assert temperature == pytest.approx(sim.evaluate("depth", [point]), abs=0.02)
    assert sim.evaluate("viscosity", [point]) == pytest.approx(1e5**-temperature, rel=1e-9)
    some = slice(None, None, 7)
    for name in ("velocity", "pressure"):
        assert sim.evaluate(name, sim.points(name)[some]) == pytest.approx(
            sim.get(name)[some], abs=2e-3 * np.abs(sim.get(name)).max()
        )
    with pytest.raises(fc.CaseError, match="outside the domain"):
        sim.evaluate("T", [outside])


def test_a_formula_has_the_lithostatic_pressure_and_the_units_of_a_case():
    sim = fc.Simulation(fc.load(MARS, {"mesh.resolution": 4, "initial.amplitude": 0}))
    weight = 3500 * 3.7 * sim.get("depth_si")
    assert sim.get("pressure_si") == pytest.approx(weight, abs=0.05 * weight.max())
    sim.set("temperature", "1000 + pressure_si / 1e8 K")
    middle = [[0, 0.54 / 0.46 + 0.5]]
    assert sim.evaluate("T_si", middle) == pytest.approx([1000 + weight.max() / 2e8], rel=0.01)
    with pytest.raises(fc.CaseError, match="kelvin"):
        sim.set("temperature", 1800)


def test_a_function_is_a_copy_that_dolfinx_integrates():
    sim = fc.Simulation(plain(SHORT))
    u = sim.function("velocity")
    speed = math.sqrt(fem.assemble_scalar(fem.form(ufl.inner(u, u) * ufl.dx)))
    assert speed == pytest.approx(sim.diagnostics["rms_velocity"])
    u.x.array[:] = sim.get("velocity")[:] = 0
    assert sim.get("velocity").any()


def test_a_run_with_no_end_time_is_finished_where_it_is_with_the_errors_of_that_time(tmp_path):
    sim = fc.Simulation(plain({"mesh.resolution": 6, "initial.amplitude": 0.2}), tmp_path / "loop")
    sim.advance(0.01)
    summary, whole = sim.finish().summary, solve(plain(SHORT), tmp_path / "run").summary
    assert summary["time"] == summary["stopped_at"] == 0.01
    for entry in ("diagnostics", "errors"):
        assert summary[entry]["nusselt_top"] == pytest.approx(whole[entry]["nusselt_top"], rel=1e-3)
    assert fc.Simulation(plain(SHORT), tmp_path / "none").finish().summary["time"] == 0


def test_no_result_is_lost_to_a_run_that_only_has_the_same_settings(tmp_path):
    case = plain(SHORT | {"study.mesh_error": False})
    sim = fc.Simulation(case, tmp_path)
    sim.set("temperature", 0.7)
    sim.step()
    before = sim.finish().summary
    for attempt in (solve, fc.Simulation):
        with pytest.raises(fc.CaseError, match="holds a different run"):
            attempt(case, tmp_path)
    fc.Simulation(case, tmp_path, overwrite=True).step()  # and never finished
    assert fc.open_result(tmp_path).summary == before
    assert "edited" not in solve(case, tmp_path, overwrite=True).summary


@pytest.fixture(scope="module")
def begun():
    (sim := fc.Simulation(plain(SHORT))).advance(0.001)
    return sim


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("get", ["temprature"], 'Did you mean "temperature"'),
        ("points", [3], "has no field 3"),
        ("set", ["pressure", 0], "cannot be set"),
        ("set", ["velocity", 0], "cannot be set"),
        ("set", ["temperature", [1, 2]], r"shape \(169,\)"),
        ("set", ["temperature", math.nan], "finite"),
        ("set", ["temperature", None], "real numbers"),
        ("set", ["temperature", "T +"], "complete formula"),
        ("set", ["temperature", "1500 K"], "six scales"),
        ("evaluate", ["T", [[0.5]]], "rows of 2"),
        ("advance", [0.0005], "cannot go back"),
        ("advance", [0.02], "after study.end_time"),
        ("advance", [math.inf], "must be a time"),
        ("update", [{"mesh.resolution": 8}], "cannot change in mid-run"),
        ("update", [{"physics.rayleig": 8}], "rayleigh"),
        ("update", [{"physics.rayleigh": -1}], "physics.rayleigh"),
        ("update", [{"heat.bottom": {"flux": 1}}], "columns"),
        ("scale", ["time"], "six scales"),
    ],
)
def test_a_bad_argument_is_named_and_changes_nothing(begun, method, arguments, message):
    before = begun.get("temperature"), begun.diagnostics
    with pytest.raises(fc.CaseError, match=message):
        getattr(begun, method)(*arguments)
    assert (begun.get("temperature") == before[0]).all()
    assert (begun.diagnostics, begun.time) == (before[1], 0.001)
