"""Split steps, their solvers, and the mesh that follows the flow."""

import numpy as np
import pytest
from building import cli, model_of, plain, sets, solve, summary_of

from fem_convect.case import settings_of
from fem_convect.errors import Interrupted
from fem_convect.initial_conditions.initial_state import initial_vector
from fem_convect.model.conduction import conduction
from fem_convect.runs import mesh_sequence
from fem_convect.runtime import interrupts
from fem_convect.simulation.steady_state_detection import SteadyStateDetector
from fem_convect.solvers.linear import System
from fem_convect.solvers.stability import least_stable
from fem_convect.timestepping.history import History
from fem_convect.timestepping.stepper import Stepper, consistent
from fem_convect.timestepping.temperature_bounds import Bounds, Filter

SPLIT = {"time.scheme": "split", "study.kind": "transient", "study.mesh_error": False}
YIELDING = {"viscosity.law": "viscoplastic", "viscosity.temperature_contrast": 1e5}
YIELDING |= {"physics.rayleigh": 100, "initial.amplitude": 0.2}
MODELS = {
    "yielding": YIELDING,
    "inertia": {"physics.prandtl": 1, "initial.amplitude": 0.2},
    "annulus": {"domain.shape": "annulus", "initial.amplitude": 0.2, "initial.noise": 0.02},
    "triangles": {"mesh.cell": "triangle", "boundaries.top": "no-slip", "initial.amplitude": 0.2},
}


@pytest.mark.parametrize("part", ["stokes", "all"])
@pytest.mark.parametrize("name", MODELS)
def test_nested_dissection_solves_as_mumps_does(name, part):
    model = model_of(plain(MODELS[name]), 5 if name == "annulus" else 7)
    w = consistent(System(model), initial_vector(model, None))
    b = model.residual(w * (1 + 0.01 * np.random.default_rng(0).random(len(w))))
    answers = []
    for method in ("mumps", "frontal"):
        system = System(model, method, part)
        system.shift = 1e3
        system.linearise(w)
        answers.append(system.solve(b))
    weights = model.weights(w)
    assert model.norm(answers[0] - answers[1], weights) < 1e-4 * model.norm(answers[0], weights)


def marched(settings, end):
    case = plain(settings)
    model = model_of(case, 6)
    history = History([0.0], [consistent(System(model), initial_vector(model, None))])
    stepper, steps = Stepper(System(model, "frontal"), history, settings_of(case).time), 0
    while history.times[0] < end:
        stepper.advance(end)
        steps += 1
    return history.values[0][model.layout.temperature], steps


def test_split_steps_are_of_order_three_or_more():
    start = {"initial.amplitude": 0.2}
    exact = marched(start | {"time.scheme": "coupled", "time.tolerance": 1e-10}, 0.05)[0]
    (rough, few), (close, many) = (
        marched(start | {"time.scheme": "split", "time.tolerance": each}, 0.05)
        for each in (1e-5, 1e-8)
    )
    errors = [np.abs(each - exact).max() for each in (rough, close)]
    assert errors[1] < 1e-5
    assert np.log(errors[0] / errors[1]) / np.log(many / few) > 3


@pytest.mark.parametrize("name", ["yielding", "inertia", "annulus"])
def test_split_and_coupled_steps_reach_the_same_state(name):
    end = 0.02 if name == "yielding" else 0.01
    split, coupled = (
        marched(MODELS[name] | {"time.scheme": s}, end)[0] for s in ("split", "coupled")
    )
    assert np.sqrt(np.mean((split - coupled) ** 2)) < 1e-4


def test_split_steps_grow_a_faint_disturbance_at_the_exact_rate(tmp_path):
    settings = {"physics.rayleigh": 2000, "initial.amplitude": 1e-6, "mesh.resolution": 10}
    result = solve(plain(SPLIT | settings | {"study.end_time": 0.2}), tmp_path)
    series = result.table("timeseries")
    rate = np.polyfit(series["time"], np.log(series["rms_velocity"]), 1)[0]
    assert rate == pytest.approx(2000 / (4 * np.pi**2) - 2 * np.pi**2, rel=2e-3)
    assert result.summary["split_steps"] == result.summary["steps"] - 1


@pytest.mark.long
def test_split_steps_work_in_a_box_with_fieldsplit(tmp_path):
    settings = {"domain.size": [1, 1, 1], "physics.rayleigh": 2000, "initial.amplitude": 1e-4}
    settings |= {"mesh.resolution": 4, "study.end_time": 0.02, "solver.linear": "fieldsplit"}
    speed = solve(plain(SPLIT | settings), tmp_path).table("timeseries")["rms_velocity"]
    rate = np.log(speed[-1] / speed[0]) / 0.02
    assert rate == pytest.approx(2000 / (4 * np.pi**2) - 2 * np.pi**2, rel=0.01)


def test_a_flow_that_calms_is_handed_to_coupled_steps(tmp_path):
    """Split steps would need thousands, since buoyancy acts back at a rate of about Ra/40."""
    settings = {"study.kind": "transient", "study.end_time": 20, "mesh.resolution": 22}
    summary = solve(plain(settings | {"study.mesh_error": False}), tmp_path).summary
    assert 20 < summary["split_steps"] < summary["steps"] < 600
    assert summary["diagnostics"]["nusselt_top"] == pytest.approx(4.884409, rel=1e-5)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "ranks", "linear"),
    [
        ("yielding", 1, "auto"),
        ("yielding", 1, "matrix-free"),
        ("inertia", 2, "auto"),
        ("annulus", 2, "auto"),
    ],
)
def test_split_steps_resume_as_they_would_have_gone_on(name, ranks, linear, tmp_path, monkeypatch):
    settings = SPLIT | MODELS[name] | {"mesh.resolution": 6, "study.end_time": 0.01}
    settings |= {"solver.ranks": "all", "solver.linear": linear}
    whole = solve(plain(settings), tmp_path / "whole").table("timeseries")
    chances = iter(range(len(whole["time"]) // 2, -1, -1))

    def stop(comm, can_save=False):
        if can_save and not next(chances):
            raise Interrupted(15)

    with monkeypatch.context() as patch:
        patch.setattr(interrupts, "stop_if_asked", stop)
        with pytest.raises(Interrupted):
            solve(plain(settings), folder := tmp_path / "parts")
    done = cli(folder / "case.toml", "--output", folder, "--resume", ranks=ranks)
    assert done.returncode == 0, done.stderr
    final = summary_of(folder)["final"]
    for key in ("rms_velocity", "nusselt_top"):
        assert final[key] == pytest.approx(whole[key][-1], rel=1e-12 if ranks == 1 else 1e-5)
    if ranks == 1:
        assert summary_of(folder)["steps"] == len(whole["time"])


def test_steps_grow_again_in_a_still_state_that_the_filter_keeps_cutting():
    """Heating takes the layer above 1, where it is cut as a coarse mesh's overshoot would be."""
    case = plain({"physics.rayleigh": 100, "physics.internal_heating": 3, "time.tolerance": 1e-3})
    model, counts = model_of(case, 4), []
    w, bounds = consistent(System(model), initial_vector(model, None)), Bounds(model)
    bounds._warms, cutting = False, Filter(bounds)
    for _ in range(2):
        history, steps = History([0.0], [w]), 0
        stepper = Stepper(System(model), history, settings_of(case).time, [cutting])
        while history.times[0] < 1 and steps < 200:
            stepper.advance(1)
            steps += 1
        w, counts = history.values[0], [*counts, steps]
    assert cutting.cut > 0
    assert counts[1] < 2 * counts[0] < 200


@pytest.mark.parametrize("scheme", ["coupled", "split"])
@pytest.mark.parametrize("method", ["mumps", "fieldsplit"])
def test_the_level_of_pressure_does_not_run_away(scheme, method):
    """A solve may leave any level. No pressure can exceed the weight of a column, which is Ra."""
    case = plain({"initial.amplitude": 0.2, "time.scheme": scheme, "time.tolerance": 1e-7})
    model = model_of(case, 4)
    history = History([0.0], [consistent(System(model), initial_vector(model, None))])
    stepper = Stepper(System(model, method), history, settings_of(case).time)
    for step in range(150):
        stepper.advance()
        history.values[0][model.layout.pressure] += (-1) ** (step // 10)
        assert np.abs(history.values[0][model.layout.pressure]).max() < case["physics.rayleigh"]


def test_a_filtered_march_arrives_at_the_steady_state_that_it_cuts():
    """Conduction with a heating of 3 exceeds 1 by 0.04. Four cells err by a thousandth of that."""
    case = plain({"physics.rayleigh": 100, "physics.internal_heating": 3, "time.tolerance": 1e-3})
    model = model_of(case.with_settings({"mesh.grading": 0}), 4)
    (bounds := Bounds(model))._warms, system = False, System(model)
    history = History([0.0], [consistent(system, initial_vector(model, None))])
    stepper = Stepper(System(model), history, settings_of(case).time, [Filter(bounds)])
    arrival = SteadyStateDetector(system, lambda w: least_stable(system, w), cutting=Filter(bounds))
    for _ in range(60):
        stepper.advance()
        if reached := arrival.check(history.values[0], stepper.rate):
            break
    z = model.layout.x[:, 1]
    assert reached.w[model.layout.temperature] == pytest.approx((1 - z) * (1 + 1.5 * z), abs=1e-4)


def test_the_filter_holds_the_bounds_and_keeps_the_heat():
    model = model_of(plain(), 6)
    w, rows = conduction(model), model.layout.temperature
    w[rows] += 0.7 * np.sin(np.pi * model.layout.x[:, 1]) * (0.2 + np.cos(9 * model.layout.x[:, 0]))
    heat = model.integrals(w)["temperature"]
    assert w[rows].max() > 1.1
    held = Filter(Bounds(model))(w)
    assert (held[rows].min(), held[rows].max()) == pytest.approx((0, 1), abs=1e-15)
    assert model.integrals(held)["temperature"] == pytest.approx(heat, rel=1e-12)


@pytest.mark.long
def test_a_flow_that_outgrows_its_mesh_moves_on_with_its_heat_and_frames(tmp_path, monkeypatch):
    """The hot interior is far softer than the rock that the mesh was chosen for."""
    monkeypatch.setitem(mesh_sequence._TIME_DEPENDENT, 2, 12)
    settings = {"physics.rayleigh": 1e5, "viscosity.law": "exponential"}
    settings |= {"viscosity.temperature_contrast": 100, "viscosity.reference_temperature": 0.5}
    settings |= {"initial.temperature": "conductive**0.3 + 0.1 * cos(pi * x) * sin(pi * y)"}
    settings |= {"study.kind": "transient", "study.end_time": 0.02, "time.tolerance": 1e-4}
    settings |= {"time.snapshot_interval": 0.004, "study.mesh_error": False}
    result = solve(plain(settings), tmp_path)
    series = result.table("timeseries")
    assert series["resolution"][0] == 6 < series["resolution"].max()
    assert (series["time"][0], np.diff(series["time"]).min() > 0) == (0, True)
    jumps = np.diff(series["mean_temperature"])[np.diff(series["resolution"]) != 0]
    assert np.abs(jumps).max() < 1e-3
    frames = [result.snapshot(index) for index in range(6)]
    assert frames[0].n_points < max(frame.n_points for frame in frames)
    assert all(-0.003 < f["temperature"].min() < f["temperature"].max() < 1.003 for f in frames)


def test_temperature_keeps_its_bounds_on_a_mesh_that_is_far_too_coarse(tmp_path):
    settings = {"physics.rayleigh": 1e8, "initial.amplitude": 0.1, "mesh.resolution": 12}
    settings |= {"study.end_time": 1e-5, "time.tolerance": 1e-3}
    result = solve(plain(SPLIT | settings), tmp_path)
    temperature = result.mesh()["temperature"]
    assert (temperature.min(), temperature.max()) == pytest.approx((0, 1), abs=1e-12)
    assert "under-resolved" in result.summary["warnings"][0]


def test_the_error_of_a_run_to_an_end_time_covers_the_truth(tmp_path):
    """A faint roll grows as exp((Ra/4π² − 2π²) t), from a known u_rms."""
    settings = {"physics.rayleigh": 2000, "initial.amplitude": 1e-5, "mesh.resolution": 6}
    settings |= {"study.kind": "transient", "study.end_time": 0.1}
    summary = solve(plain(settings), tmp_path).summary
    rate, first = 2000 / (4 * np.pi**2) - 2 * np.pi**2, 2000e-5 / (4 * np.pi**2) / 2**0.5
    exact = first * (np.exp(0.1 * rate) - np.exp(0.05 * rate)) / (0.05 * rate)
    miss = abs(summary["diagnostics"]["rms_velocity"] - exact)
    assert miss < summary["errors"]["rms_velocity"] < 100 * miss


def test_what_the_user_gives_is_not_changed():
    assert (plain()["time.loosen"], plain()["mesh.adapt"]) == (True, ("grading", "degree"))
    given = plain({"time.tolerance": 1e-6, "mesh.degree": 2})
    assert (given["time.loosen"], given["mesh.adapt"]) == (False, ("grading",))


@pytest.mark.long
def test_a_sweep_counts_its_runs(tmp_path):
    settings = {"study.kind": "sweep", "mesh.resolution": 4}
    swept = sets({"study.parameters.physics.rayleigh": "[100, 200]"})
    assert (
        "(2 of 2 done)"
        in cli("blankenbach-1a", *sets(settings), *swept, "--output", tmp_path).stdout
    )


@pytest.mark.long
@pytest.mark.parametrize("scheme", ["split", "coupled"])
def test_rock_with_almost_no_plastic_floor_overturns(scheme, tmp_path):
    """All the work of the overturn must turn into heat."""
    settings = {"viscosity.plastic_floor": 1e-6, "mesh.resolution": 10, "study.end_time": 0.035}
    summary = solve("case4", tmp_path, SPLIT | settings | {"time.scheme": scheme}).summary
    series = np.genfromtxt(tmp_path / "timeseries.csv", delimiter=",", names=True)
    assert series["rms_velocity"].max() > 100 * summary["final"]["rms_velocity"]
    heat, work = (np.trapezoid(series[name], series["time"]) for name in ("dissipation", "work"))
    assert heat == pytest.approx(work, rel=1e-3)


@pytest.mark.parametrize("kind", ["split", "coupled"])
def test_factors_of_a_rigid_lid_do_not_pass_a_guess_in_which_it_yields(kind):
    """A moment later the flow is the same, whatever the guess."""
    rock = YIELDING | {"viscosity.yield_stress": 0.02, "viscosity.plastic_floor": 1e-6}
    rock |= {"physics.rayleigh": 1, "viscosity.temperature_contrast": 1e7}
    case = plain(rock | {"time.scheme": kind, "time.tolerance": 5e-4})
    model = model_of(case, 8)
    w = consistent(System(model), initial_vector(model, None))
    scheme = Stepper(System(model), History([0.0], [w]), settings_of(case).time).scheme
    scheme.solve(History([0.0], [w]), 1e-9, 5e-4)
    x, y = model.layout.x.T
    sliding = np.column_stack(
        [np.sin(np.pi * x) * 8 * y**7, np.pi * np.cos(np.pi * x) * (y - y**8)]
    )
    sliding[:, 0] -= np.sin(np.pi * x)
    guess = w.copy()
    guess[model.layout.velocity] += 0.2 * model.speed(w) * sliding
    found = scheme.solve(History([0.0], [guess]), 1e-9, 5e-4)
    assert model.speed(found - w) < 0.03 * model.speed(w)
