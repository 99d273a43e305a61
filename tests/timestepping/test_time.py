"""Time stepping, inertia, stabilisation, and the reading of time series."""

import numpy as np
import pytest
from building import model_of, plain, solve

from fem_convect import Simulation
from fem_convect.case import settings_of
from fem_convect.diagnostics import regime
from fem_convect.initial_conditions.initial_state import initial_vector
from fem_convect.model.conduction import conduction
from fem_convect.solvers.linear import System
from fem_convect.timestepping.history import History
from fem_convect.timestepping.stepper import Stepper

DIFFUSION = {"physics.rayleigh": 0, "initial.amplitude": 0.3, "mesh.degree": 3}


def diffusion_error(time_settings, end=0.1):
    """cos πx sin πy decays as exp(−2π²t)."""
    case = plain(DIFFUSION | time_settings)
    model = model_of(case, 12)
    start, rest = initial_vector(model, None), conduction(model)
    history = History([0.0], [start])
    stepper = Stepper(System(model), history, settings_of(case).time)
    while history.times[0] < end:
        stepper.advance(end)
    return np.abs(history.values[0] - rest - (start - rest) * np.exp(-2 * np.pi**2 * end)).max()


@pytest.mark.parametrize("order", [1, 2])
def test_fixed_steps_have_their_design_order(order):
    coarse, fine = (diffusion_error({"time.step": h, "time.order": order}) for h in (2e-3, 1e-3))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
def test_each_formula_differentiates_polynomials_of_its_order_exactly(order):
    times = [0.9, 0.7, 0.65, 0.3, 0.1, 0.0]
    history = History(times, [np.array([t**order]) for t in times], order)
    shift, offset = history.formula(1.0, order)
    assert shift + offset[0] == pytest.approx(order)
    assert history.at(0.8)[0] == pytest.approx(0.8**order)


@pytest.mark.parametrize("tolerance", [1e-4, 1e-6])
def test_the_error_follows_the_tolerance(tolerance):
    assert diffusion_error({"time.tolerance": tolerance}) < 10 * tolerance


def test_a_courant_limit_bounds_every_step(tmp_path):
    settings = {"study.kind": "transient", "study.end_time": 0.06, "time.courant": 0.5}
    result = solve(plain(settings | {"mesh.resolution": 8, "mesh.grading": 0}), tmp_path)
    series = result.table("timeseries")
    courant = np.diff(series["time"]) * series["surface_max_velocity"][:-1] * 16
    assert 0.4 < courant.max() < 0.51


def test_a_huge_prandtl_number_recovers_blankenbach_1a(tmp_path):
    numbers = solve(plain({"physics.prandtl": 1e7}), tmp_path).diagnostics
    assert (numbers["nusselt_top"], numbers["rms_velocity"]) == pytest.approx(
        (4.884409, 42.864947), rel=1e-4
    )


def test_a_steady_study_with_inertia_meets_the_converged_values(tmp_path):
    numbers = solve("morra", tmp_path, {"study.kind": "steady"}).diagnostics
    assert (numbers["nusselt_top"], numbers["rms_velocity"]) == pytest.approx(
        (2.1647534, 14.247640), rel=2e-4
    )


@pytest.mark.parametrize("linear", ["mumps", "fieldsplit"])
def test_a_faint_disturbance_with_inertia_grows_at_the_exact_rate(linear, tmp_path):
    settings = {"physics.rayleigh": 2000, "physics.prandtl": 2, "initial.amplitude": 1e-6}
    settings |= {"study.kind": "transient", "study.end_time": 0.3, "mesh.resolution": 10}
    series = solve(plain(settings | {"solver.linear": linear}), tmp_path).table("timeseries")
    late, k2 = series["time"] > 0.2, 2 * np.pi**2
    rate = np.polyfit(series["time"][late], np.log(series["rms_velocity"][late]), 1)[0]
    # (λ + k²)(λ/Pr + k²) = Ra / 2
    assert rate == pytest.approx(np.roots([1 / 2, k2 * 1.5, k2**2 - 1000]).max(), rel=2e-3)


@pytest.mark.long
def test_case5a_is_within_the_spread_of_the_ten_codes(finished):
    summary = finished("case5a").summary
    assert (summary["regime"], summary["lid"]) == ("periodic", "episodic")
    assert summary["period"] == pytest.approx(0.0767, rel=0.003)
    table_2 = {
        "mean_temperature": (0.6491, 0.6543, 0.6671, 0.6722),
        "nusselt_top": (2.6787, 2.6950, 7.2792, 7.4314),
        "rms_velocity": (41.2488, 41.9813, 98.0040, 100.538),
        "dissipation": (1.3307, 1.3629, 9.14, 9.54),
    }
    for name, (a, b, c, d) in table_2.items():
        assert 0.997 * a < summary["minimum"][name] < 1.003 * b
        assert 0.997 * c < summary["maximum"][name] < 1.003 * d
    # Over whole cycles, what enters at the bottom leaves at the top.
    means = summary["diagnostics"]
    assert means["nusselt_top"] == pytest.approx(means["nusselt_bottom"], rel=5e-4)


@pytest.mark.long
def test_a_steady_study_of_a_periodic_state_reports_the_cycle(tmp_path):
    """This start has no symmetry and yet comes to the cycle, so a push must die."""
    settings = {"viscosity.yield_stress": 4, "mesh.resolution": 8, "time.tolerance": 1e-5}
    summary = solve("case4", tmp_path, settings).summary
    assert (summary["regime"], summary["confirmed"]) == ("periodic", True)
    assert "unstable cycle" not in " ".join(summary["warnings"])
    assert "growth_rate" not in summary


def test_a_run_at_its_limit_of_steps_is_unsettled(tmp_path):
    result = solve(plain({"time.max_steps": 10, "mesh.resolution": 8}), tmp_path)
    assert result.regime == "unsettled"


def test_overshoot_turns_supg_on_and_names_the_resolution(tmp_path):
    settings = {"physics.rayleigh": 1e6, "study.kind": "transient", "study.end_time": 0.002}
    settings |= {"mesh.resolution": 6, "mesh.grading": 0, "time.tolerance": 1e-4}
    summary = solve(plain(settings), tmp_path).summary
    assert summary["stabilised"]
    assert "at resolution 6" in summary["warnings"][0]


def test_supg_does_not_spoil_a_resolved_result(tmp_path):
    result = solve("blankenbach-1b", tmp_path, {"mesh.stabilisation": "supg"})
    assert result.diagnostics["nusselt_top"] == pytest.approx(10.534095, rel=1e-4)


def series_of(signal, end=40.0):
    steps = np.random.default_rng(0).uniform(0.005, 0.03, int(end * 100))
    time = np.cumsum(steps)[np.cumsum(steps) < end]
    values = 10 + signal(time)
    return {"time": time} | dict.fromkeys(
        ("rms_velocity", "nusselt_top", "mean_temperature"), values
    )


def test_period_extremes_and_means_come_from_between_the_samples():
    series = series_of(lambda t: np.sin(2 * np.pi * t / 1.3))
    found = regime.periodic(series, 3, 1e-3)
    numbers = regime.statistics(series, found.start, found.end)
    assert found.period == pytest.approx(1.3, rel=1e-5)
    ends = [numbers[key]["nusselt_top"] for key in ("minimum", "diagnostics", "maximum")]
    assert ends == pytest.approx([9, 10, 11], abs=1e-5)


def test_a_jump_where_the_steps_start_afresh_is_not_magnified():
    time = np.concatenate([np.linspace(0, 1, 11), 1 + 1e-8 * 2.0 ** np.arange(24), [1.15, 1.2]])
    signal = 10 + time - 1e-3 * (time > 1)
    numbers = regime.statistics({"time": time, "nusselt_top": signal}, 0, 1.2)
    ends = [numbers[key]["nusselt_top"] for key in ("minimum", "diagnostics", "maximum")]
    assert ends == pytest.approx([10, 10.6 - 1e-3 / 6, 11.199], abs=1e-6)


def test_a_doubled_period_is_found_whole():
    series = series_of(lambda t: np.sin(2 * np.pi * t) + 0.2 * np.sin(np.pi * t))
    assert regime.periodic(series, 2, 1e-3).period == pytest.approx(2, rel=1e-5)


@pytest.mark.parametrize("rate", [-0.1, -0.01, -0.001, 0.001, 0.02])
def test_an_oscillation_that_dies_or_grows_is_neither_periodic_nor_irregular(rate):
    series = series_of(lambda t: np.exp(rate * t) * np.sin(2 * np.pi * t), 80)
    assert regime.periodic(series, 2, 1e-3) is None
    assert regime.irregular(series, 40) is None


def test_chaos_is_irregular():
    from scipy.integrate import solve_ivp

    def lorenz(t, v):
        return [10 * (v[1] - v[0]), v[0] * (28 - v[2]) - v[1], v[0] * v[1] - 8 / 3 * v[2]]

    orbit = solve_ivp(lorenz, (0, 100), [1, 1, 20], dense_output=True, rtol=1e-8).sol
    series = series_of(lambda t: orbit(t)[2], 100)
    assert regime.periodic(series, 2, 1e-3) is None
    assert regime.irregular(series, 40).name == "irregular"
    assert regime.irregular(series, 40).mismatch >= regime.MILD
    assert regime.nearing(series, 1) is None


def test_a_jitter_from_step_to_step_is_no_cycle():
    time = np.arange(200) * 1e-5
    speed = 100 + 0.01 * np.cos(2 * np.pi * np.arange(200) / 3)
    series = {"time": time} | dict.fromkeys(
        ("rms_velocity", "nusselt_top", "mean_temperature"), speed
    )
    assert regime.periodic(series, 1, 0.03) is None
    assert regime.nearing(series, 1) is None


def test_peaks_of_one_height_near_a_cycle_only_if_their_times_repeat():
    limping = series_of(lambda t: np.sin(4 * np.pi * t + np.cos(2 * np.pi * t)))
    assert regime.nearing(limping, 1) == pytest.approx(1, rel=1e-3)
    turns = np.cumsum(np.random.default_rng(0).uniform(0.7, 1.5, 60)) - 1
    wandering = series_of(lambda t: np.sin(2 * np.pi * np.interp(t, turns, range(60))))
    assert regime.nearing(wandering, 1) is None


@pytest.mark.parametrize("cycles", [2, 10, 25])
def test_a_march_on_its_cycle_has_its_verdict_before_it_is_moved(cycles):
    """Each move starts the count of its cycles afresh."""
    series = series_of(lambda t: 5 + np.sin(2 * np.pi * t))
    parts = ({name: series[name][:n] for name in series} for n in range(100, 10**5, 50))
    first = next(part for part in parts if regime.periodic(part, cycles, 1e-3))
    assert regime.nearing(first, cycles) is None


def test_a_flat_peak_of_a_large_signal_raises_no_warning():
    with np.errstate(all="raise"):
        when, _ = regime.peaks(np.arange(5.0), 1e12 * np.array([-30, -0.1, 0, -0.2, -30]))
    assert 1 <= when[0] <= 3


@pytest.mark.long
def test_a_cycle_that_loose_steps_scatter_is_not_called_irregular(tmp_path):
    """Going on from its end, at a tolerance of 1e-6, shows what the flow does."""
    settings = {"domain.size": [4, 1], "boundaries.sides": "periodic", "heat.bottom": "insulating"}
    settings |= {"physics.rayleigh": 100, "physics.internal_heating": 4, "mesh.resolution": 12}
    settings |= {"viscosity.law": "viscoplastic", "viscosity.yield_stress": 100}
    case = plain(settings | {"viscosity.temperature_contrast": 1e3, "study.mesh_error": False})
    start = {"initial.temperature": "1 - height^4", "initial.modes": [[2]]}
    result = solve(case, tmp_path / "loose", start | {"initial.amplitude": 0.05})
    # With an end time, advection would have another term, which moves a cycle on so coarse a mesh.
    again = case.with_settings({"initial.start": result.folder, "time.tolerance": 1e-6})
    (simulation := Simulation(again, tmp_path / "true")).advance(0.15)
    series = simulation.finish().table("timeseries")
    assert result.regime == "periodic"
    when, height = regime.peaks(series["time"], series["rms_velocity"])
    tops = when[height > height[-6:].max() - 0.01 * np.ptp(series["rms_velocity"])]
    assert np.diff(tops)[-3:] == pytest.approx(result.summary["period"], rel=0.01)


@pytest.mark.parametrize(("multiplier", "lasting", "period"), [(0.89, 0, 1), (0.5, 0.02, 2)])
def test_a_period_is_doubled_only_if_its_cycles_stay_unlike(multiplier, lasting, period):
    time = np.arange(0, 90, 0.01)
    unlike = (0.3 * multiplier**time + lasting) * np.cos(np.pi * time)
    signal = 5 + (1 + unlike) * np.cos(2 * np.pi * time)
    names = ("rms_velocity", "nusselt_top", "mean_temperature")
    parts = ({"time": time[:n], **dict.fromkeys(names, signal[:n])} for n in range(500, 9000, 37))
    first = next(found for part in parts if (found := regime.periodic(part, 2, 1e-3)))
    assert first.period == pytest.approx(period, rel=1e-3)


@pytest.mark.parametrize("is_loosened", [True, False])
def test_a_near_repeat_at_an_end_time_is_doubted_if_its_steps_were_loose(
    is_loosened, monkeypatch, tmp_path
):
    def mild(series, least_peaks):
        return regime.Regime("irregular", series["time"][0], series["time"][-1], mismatch=0.1)

    monkeypatch.setattr(regime, "irregular", mild)
    settings = {"physics.rayleigh": 1e6, "mesh.resolution": 22, "initial.amplitude": 0.3}
    settings |= {"study.kind": "transient", "study.end_time": 0.002, "study.mesh_error": False}
    result = solve(plain(settings), tmp_path, {"time.loosen": is_loosened})
    warnings = result.summary["warnings"]
    assert any("time.loosen = false" in each for each in warnings) == is_loosened


@pytest.mark.long
def test_a_slow_beat_does_not_double_the_period():
    time, periods = np.arange(0, 150, 0.02), set()
    size = 1 + np.exp(-time / 40) * (0.05 * np.cos(time / 4) + 0.02 * np.cos(2.9 * time))
    speed = 10 + size * np.sin(2 * np.pi * time)
    for end in range(500, len(time), 25):
        columns = dict.fromkeys(("rms_velocity", "nusselt_top", "mean_temperature"), speed[:end])
        if found := regime.periodic({"time": time[:end], **columns}, 2, 3e-3):
            periods.add(round(found.period))
    assert periods == {1}
