"""Maxwell's viscoelasticity, against closed forms and the conservation of energy."""

import math

import h5py
import numpy as np
import pytest
from building import cli, plain, sets, solve, stop_once_after
from scipy.integrate import solve_ivp

import fem_convect as fc
from fem_convect.errors import CaseError, Interrupted, SolveError

STILL = {
    "physics.rayleigh": 0,
    "heat.bottom": 0,
    "initial.amplitude": 0,
    "mesh.resolution": 4,
    "mesh.grading": 0,
    "viscosity.shear_modulus": 20,
    "study.kind": "transient",
    "study.end_time": 0.25,
    "study.mesh_error": False,
}
# A strain rate of 1, in which rock enters through the top. The Maxwell time is 0.05.
PURE_SHEAR = STILL | {
    "boundaries.right": {"normal_velocity": 1},
    "boundaries.top": {"normal_velocity": -1},
}
SIMPLE_SHEAR = STILL | {
    "boundaries.top": {"velocity": [1, 0]},
    "boundaries.bottom": "no-slip",
    "boundaries.sides": "periodic",
}
# ρ g is 1, and the viscous layer would relax in the time RELAXATION.
LOADED = STILL | {
    "physics.rayleigh": 1,
    "physics.thermal_expansion": 1,
    "material.expansivity": 0,
    "boundaries.top": {"surface": "linearised", "load": "1e-4 * cos(pi * x)"},
    "mesh.resolution": 8,
    "viscosity.shear_modulus": 0.2,
    "study.end_time": 10,
}
RELAXATION = 2 * math.pi * (math.pi + math.sinh(2 * math.pi) / 2) / math.sinh(math.pi) ** 2
# Rock that is all but elastic, with a stress that the flow of a block only carries.
CARRIED = STILL | {
    "viscosity.formula": "1e12",
    "viscosity.shear_modulus": 1e4,
    "boundaries.top": {"velocity": [1, 0]},
    "boundaries.bottom": {"velocity": [1, 0]},
    "mesh.resolution": 8,
}


def history(settings, *quantities, at=(0.4, 0.6)):
    """Return the time after each step, and then each diagnostic, or formula at a point."""
    sim, rows = fc.Simulation(plain(settings)), []
    while True:
        known = sim.diagnostics
        values = (known[q] if q in known else sim.evaluate(q, [at])[0] for q in quantities)
        rows.append([sim.time, *values])
        if sim.time >= settings["study.end_time"]:
            return np.array(rows).T
        sim.step()


def sunk(time, relaxation, maxwell):
    """Return the part of a load that has sunk."""
    return 1 - relaxation / (relaxation + maxwell) * np.exp(-time / (relaxation + maxwell))


@pytest.mark.parametrize(
    "cell", ["quadrilateral", pytest.param("triangle", marks=pytest.mark.long)]
)
def test_stress_builds_up_in_pure_shear(cell):
    time, stress, rms = history(PURE_SHEAR | {"mesh.cell": cell}, "stress_xx", "rms_stress")
    assert stress == pytest.approx(2 * (1 - np.exp(-20 * time)), abs=3e-5)
    assert rms == pytest.approx(stress, abs=1e-6)


def test_a_fixed_step_of_first_order_is_backward_euler():
    fixed = {"time.step": 0.025, "time.order": 1}
    time, stress = history(PURE_SHEAR | fixed, "stress_xx")
    assert stress == pytest.approx(2 * (1 - 1.5 ** -(time / 0.025)), abs=1e-7)


def test_stress_turns_with_the_rock_in_simple_shear():
    given = {"viscosity.shear_modulus": 1, "study.end_time": 3}
    time, shear, normal = history(SIMPLE_SHEAR | given, "stress_xy", "stress_xx")
    b = 1 - 1j
    assert shear + 1j * normal == pytest.approx((1 - np.exp(-b * time)) / b, abs=3e-5)


@pytest.mark.long
def test_stress_turns_about_each_axis_in_three_dimensions():
    along = np.array([0.6, 0.8, 0])
    given = {"domain.size": [1, 1, 1], "boundaries.top": {"velocity": along.tolist()}}
    given |= {"mesh.resolution": 3, "viscosity.shear_modulus": 4, "initial.modes": [[2, 0]]}
    names = [f"stress_{axes}" for axes in ("xz", "yz", "xx", "xy", "zz")]
    time, *found = history(SIMPLE_SHEAR | given, *names, at=(0.4, 0.6, 0.3))
    exact = (1 - np.exp(-(4 - 1j) * time)) / (1 - 0.25j)
    wanted = [0.6 * exact.real, 0.8 * exact.real, 0.36 * exact.imag, 0.48 * exact.imag, -exact.imag]
    assert np.array(found) == pytest.approx(np.array(wanted), abs=3e-5)


def test_stress_is_cut_off_at_yield_whatever_the_steps():
    sim = fc.Simulation(plain(PURE_SHEAR | {"viscosity.cohesion": 1.2}))
    for time in np.cumsum([0.03, 1e-4, 0.015, 1e-3, 0.02, 1e-6, 0.04, 0.01, 0.08]):
        sim.advance(time)
        wanted = min(1.2, 2 * (1 - math.exp(-20 * time)))
        assert sim.diagnostics["rms_stress"] == pytest.approx(wanted, abs=3e-5)
    # Creep takes τ/2η of the strain rate, and the rest is plastic.
    assert sim.evaluate("plastic_strain_rate", [[0.5, 0.5]]) == pytest.approx(0.4, abs=1e-5)


@pytest.mark.long
def test_rock_that_has_yielded_unloads_elastically():
    reversing = "1 - 2 * (time > 0.1)"
    given = {"boundaries.right": {"normal_velocity": reversing}, "viscosity.cohesion": 1.2}
    given["boundaries.top"] = {"normal_velocity": f"-({reversing})"}
    time, stress = history(PURE_SHEAR | given, "stress_xx")
    later = time > 0.1
    wanted = np.maximum(-1.2, -2 + 3.2 * np.exp(-20 * (time[later] - 0.1)))
    assert stress[later] == pytest.approx(wanted, abs=1e-4)


def test_a_power_law_creeps_at_the_rate_of_its_dashpot():
    # τ = 2 ε̇^(1/3) in the second invariants, so that the dashpot strains at (τ/2)³.
    law = {"viscosity.formula": "(strain_rate / sqrt(2)) ^ (-2/3)"}
    time, stress = history(PURE_SHEAR | law, "stress_xx")
    exact = solve_ivp(lambda _, s: 40 * (1 - (s / 2) ** 3), (0, 0.25), [0], t_eval=time, rtol=1e-9)
    assert stress == pytest.approx(exact.y[0], abs=5e-5)


def test_an_initial_stress_relaxes_into_heat():
    given = {"stress.initial": {"xx": 4, "xy": 0}, "physics.rayleigh": 1, "material.expansivity": 0}
    given |= {"physics.shear_heating": True, "physics.dissipation_number": 1}
    given |= {"heat.top": "insulating", "heat.bottom": "insulating", "initial.temperature": "0"}
    time, stress, energy, heat = history(
        STILL | given, "stress_yy", "elastic_energy", "mean_temperature"
    )
    assert stress == pytest.approx(-2 * np.exp(-20 * time), abs=3e-5)  # the deviator
    assert energy + heat == pytest.approx(2**2 / (2 * 20), rel=1e-3)


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"solver.linear": "mumps", "viscosity.shear_modulus": 20},
        pytest.param({"solver.linear": "fieldsplit"}, marks=pytest.mark.long),
        pytest.param(
            {"boundaries.top": {"surface": "moving", "load": "1e-4 * cos(pi * x)"}},
            marks=pytest.mark.long,
        ),
    ],
    ids=["like times", "stiff", "iterative", "moving"],
)
def test_a_load_sinks_at_once_and_then_creeps(given):
    time, height, work, energy = history(
        LOADED | given, "max_topography", "elastic_work", "elastic_energy"
    )
    maxwell = 1 / (LOADED | given)["viscosity.shear_modulus"]
    assert height == pytest.approx(1e-4 * sunk(time, RELAXATION, maxwell), rel=1e-3)
    assert np.trapezoid(work, time) == pytest.approx(energy[-1] - energy[0], rel=1e-3)


def test_a_run_far_shorter_than_the_maxwell_time_is_purely_elastic():
    settings = {"study.end_time": "0.001 yr", "mesh.resolution": 16}
    sim = fc.Simulation(fc.load("elastic-load", settings))
    sim.advance("0.001 yr")
    assert 3e6 * sim.diagnostics["max_topography"] == pytest.approx(13.251, rel=1e-3)


@pytest.mark.long
def test_the_surface_springs_back_when_its_load_is_lifted():
    top = {"surface": "linearised", "load": "1e-4 * cos(pi * x) * (time < 4)"}
    time, height = history(LOADED | {"boundaries.top": top}, "max_topography")
    wanted = sunk(time, RELAXATION, 5) - (time > 4) * sunk(time - 4, RELAXATION, 5)
    assert height == pytest.approx(1e-4 * wanted, rel=1.5e-3)


@pytest.mark.long
def test_a_ring_keeps_its_bottom_in_many_short_steps():
    """Nitsche's method holds that. The ring relaxes in 3.831317, and here is all but elastic."""
    given = {"domain.shape": "annulus", "domain.radius_ratio": 1.22 / 2.22, "domain.wedge": 45}
    given |= {"boundaries.top": {"surface": "linearised", "load": "1e-4 * cos(4 * theta)"}}
    given |= {"initial.modes": [[4]], "mesh.resolution": 6, "study.end_time": 0.1}
    time, height = history(LOADED | given | {"time.step": 5e-4}, "max_topography")
    assert height == pytest.approx(1e-4 * sunk(time, 3.831317, 5), rel=1e-3)


@pytest.mark.long
def test_a_plate_of_its_own_rock_bends_over_a_fluid_that_has_no_spring():
    plate = {"initial": "depth < 0.25", "viscosity": {"formula": "1e12", "shear_modulus": 2}}
    given = {"viscosity.shear_modulus": None, "composition.plate": plate, "study.end_time": 80}
    given |= {"viscosity.averaging": "maximum", "mesh.pressure": "discontinuous"}
    given["boundaries.top"] = {"surface": "moving", "load": "1e-4 * cos(pi * x)"}
    _, height = history(LOADED | given, "max_topography")
    k = math.pi / 4
    stiffness = 4 * math.pi * (math.sinh(k) ** 2 - k**2) / (k + math.sinh(2 * k) / 2)
    assert height[-1] == pytest.approx(1e-4 / (1 + stiffness), rel=1e-3)


def test_layers_of_two_moduli_bear_one_shear_stress():
    given = {"viscosity.formula": "1e12", "viscosity.shear_modulus": "10 + 30 * (depth > 0.3)"}
    time, stress = history(SIMPLE_SHEAR | given | {"study.end_time": 1e-3}, "stress_xy")
    assert stress == pytest.approx(time / (0.3 / 10 + 0.7 / 40), rel=1e-5, abs=1e-9)
    with pytest.raises(CaseError, match="shear_modulus must be above 0 everywhere"):
        fc.Simulation(plain(STILL | {"viscosity.shear_modulus": "x - 0.5"}))


@pytest.mark.long
def test_a_moving_block_carries_its_stress_round_periodic_sides():
    # A stress that is the same along each vertical is borne by the pressure alone.
    given = {"boundaries.sides": "periodic", "study.end_time": 0.7, "mesh.resolution": 12}
    given["stress.initial"] = {"xx": "sin(2 * pi * x)", "yy": "-sin(2 * pi * x)"}
    time, stress = history(CARRIED | given, "stress_xx")
    assert stress == pytest.approx(np.sin(2 * np.pi * (0.4 - time)), abs=5e-3)


@pytest.mark.parametrize("inflow", [None, {"xx": "1 + time^2", "yy": "-1 - time^2"}])
def test_rock_enters_with_the_given_stress_or_else_with_that_inside(inflow):
    given = {"boundaries.sides": {"velocity": [1, 0]}, "study.end_time": 0.7}
    given |= {"stress.initial": {"xx": 1, "yy": -1}, "stress.inflow": inflow}
    time, stress = history(CARRIED | given, "stress_xx")
    wanted = 1 + bool(inflow) * np.maximum(time - 0.4, 0) ** 2
    assert stress == pytest.approx(wanted, abs=3e-3)


@pytest.mark.long
def test_convection_with_a_short_maxwell_time_is_viscous(tmp_path):
    given = {"mesh.resolution": 8, "initial.amplitude": 0.1, "viscosity.temperature_contrast": 10}
    given |= {"viscosity.law": "exponential", "study.kind": "transient", "study.end_time": 0.02}
    given["study.mesh_error"] = False
    viscous = solve(plain(given), tmp_path / "viscous").table("timeseries")
    given["viscosity.shear_modulus"] = 1e8
    elastic = solve(plain(given), tmp_path / "elastic").table("timeseries")
    for name in ("rms_velocity", "nusselt_top", "dissipation"):
        assert elastic[name][-1] == pytest.approx(viscous[name][-1], rel=2e-4)
    of_mesh = viscous["energy_imbalance"].max()
    assert elastic["energy_imbalance"].max() == pytest.approx(of_mesh, rel=0.01)


YIELDING = STILL | {
    "domain.size": [2, 1],
    "viscosity.formula": "100 - 99.9 * exp(-20 * ((x - 1)^2 + y^2))",
    "viscosity.cohesion": 2,
    "viscosity.damper": 0.01,
    "boundaries.top": {"traction": [0, 0]},
    "boundaries.right": {"normal_velocity": 1},
    "time.snapshot_interval": 0.1,
}


@pytest.mark.long
def test_a_run_that_yields_resumes_and_is_the_same_on_two_ranks(tmp_path, monkeypatch):
    whole = solve(case := plain(YIELDING), tmp_path / "whole").table("timeseries")
    stop_once_after(monkeypatch, 45)
    with pytest.raises(Interrupted):
        solve(case, tmp_path / "parts")
    parts = solve(case, tmp_path / "parts", resume=True).table("timeseries")
    for name in ("time", "rms_stress", "rms_velocity"):
        assert parts[name].tolist() == whole[name].tolist()
    (path := tmp_path / "case.toml").write_text(case.to_toml(), "utf-8")
    done = cli(path, "--output", tmp_path / "two", *sets({"solver.ranks": "all"}), ranks=2)
    assert done.returncode == 0, done.stderr
    two = fc.open_result(tmp_path / "two").table("timeseries")
    assert two["rms_stress"][-1] == pytest.approx(whole["rms_stress"][-1], rel=1e-4)
    with h5py.File(tmp_path / "two" / "fields.h5") as fields:
        assert np.median(fields["stress_xx"]) == pytest.approx(2, rel=0.03)


def test_a_run_goes_on_from_the_stress_of_another_on_a_finer_mesh(tmp_path):
    first = solve(plain(PURE_SHEAR | {"study.end_time": 0.03}), tmp_path / "first")
    given = {"initial.start": str(first.folder), "mesh.resolution": 5, "study.end_time": 0.02}
    given["heat.outside"] = 0
    then = solve(plain(PURE_SHEAR | given), tmp_path / "then").table("timeseries")
    assert then["rms_stress"][-1] == pytest.approx(2 * (1 - math.exp(-1)), rel=3e-5)


def test_a_stress_beyond_the_shear_modulus_stops_the_run_with_that_cause(tmp_path):
    given = {"stress.initial": {"xx": 40, "yy": -40, "xy": "1e-3 * sin(pi * x) * sin(pi * y)"}}
    with pytest.raises(SolveError, match="times the shear modulus"):
        solve(plain(STILL | given), tmp_path)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"viscosity.shear_modulus": 1}, "depend on the history"),
        ({"viscosity.shear_modulus": 1, "study.kind": "instantaneous"}, "depend on the history"),
        (STILL | {"viscosity.shear_modulus": 0}, "must be above 0"),
        (STILL | {"time.scheme": "coupled"}, "needs split steps"),
        (STILL | {"stress.initial": {"zz": 1}}, "plane model are x and y"),
        (STILL | {"stress.inflow": {"xx": 1}}, "no boundary lets rock in"),
        (STILL | {"stress.initial": {"xx": "time"}}, "stress.initial.xx"),
        ({"stress.initial": {"xx": 1}}, "some rock has a shear_modulus"),
    ],
)
def test_what_cannot_be_run_is_refused_with_its_reason(settings, message):
    with pytest.raises(CaseError, match=message):
        plain(settings)
