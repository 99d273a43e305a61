"""Pulses, switches and ramps in formulas of time are followed, however narrow they are."""

import math

import numpy as np
import pytest
from building import cli, plain, sets, solve, stop_once_after, summary_of

from fem_convect import CaseError
from fem_convect.case import formula
from fem_convect.case.intervals import Interval, bounds
from fem_convect.case.time_features import features
from fem_convect.errors import Interrupted
from fem_convect.preflight import preflight

TIMED = {"study.kind": "transient", "study.end_time": 1, "study.mesh_error": False}
AT_REST = TIMED | {"physics.rayleigh": 0, "mesh.resolution": 3, "initial.amplitude": 0}
INSULATED = AT_REST | {"heat.top": "insulating", "heat.bottom": "insulating"}
INSULATED |= {"initial.temperature": "0.5"}
PLACE = {"x": np.ones(1), "depth": np.ones(1)}
#: Each is centred on c and has the width w. The number is its integral, over w.
SHAPES = [
    ("(time > {c} - {w}) * (time < {c} + {w})", 2),
    ("exp(-((time - {c}) / {w})^2)", math.sqrt(math.pi)),
    ("max(0, 1 - abs(time - {c}) / {w})", 1),
    ("(tanh((time - {c} + {w}) / {w} * 9) - tanh((time - {c} - {w}) / {w} * 9))", 4),
    ("({c} < time) * exp(({c} - time) / {w})", 1),
    ("(abs(time - {c}) < {w}) * cos(pi / 2 * (time - {c}) / {w})", 4 / math.pi),
]
#: Each gives the layer the heat of its formula, with the mean of its factor of place.
SOURCES = [
    lambda pulse: {"material.heating": pulse},
    lambda pulse: {"material.heating": f"3 * x^2 * {pulse}"},
    lambda pulse: {"heat.bottom": {"flux": pulse}},
    lambda pulse: {"heat.top": {"flux": f"2 * x * {pulse}"}},
    lambda pulse: {"heat.left": {"flux": pulse}},
]


def random_pulse(seed):
    """Its formula, and its integral."""
    random = np.random.default_rng(seed)
    shape, area = SHAPES[seed % len(SHAPES)]
    width, heat = 10 ** random.uniform(-6, -2), 10 ** random.uniform(-4, -0.5)
    pulse = shape.format(c=random.uniform(0.1, 0.8), w=width)
    return f"{heat / (area * width)} * {pulse}", heat


@pytest.mark.parametrize(
    "seed", [*range(6), *(pytest.param(seed, marks=pytest.mark.long) for seed in range(6, 30))]
)
def test_a_pulse_of_any_width_and_time_gives_its_heat(seed, tmp_path):
    pulse, heat = random_pulse(seed)
    steps = {"time.step": 0.004} if seed % 4 == 3 else {}
    result = solve(plain(INSULATED | SOURCES[seed % len(SOURCES)](pulse) | steps), tmp_path)
    assert result.diagnostics["mean_temperature"] - 0.5 == pytest.approx(heat, rel=1e-3)
    assert not result.summary["warnings"]


@pytest.mark.parametrize("seed", [0, 1])
def test_a_pulse_in_the_velocity_of_the_boundary_carries_its_heat_in(seed, tmp_path):
    """A linear field is pushed along x, and so cools by the distance that it moves."""
    pulse, shift = random_pulse(seed)
    moving = {"velocity": [pulse, 0]}
    settings = {"boundaries.sides": moving, "heat.left": {"flux": -1}, "heat.right": {"flux": 1}}
    found = solve(plain(INSULATED | settings | {"initial.temperature": "x"}), tmp_path).diagnostics
    assert 0.5 - found["mean_temperature"] == pytest.approx(shift, rel=1e-3)


@pytest.mark.parametrize(("shape", "area"), SHAPES[:2])
def test_a_pulse_in_the_temperature_of_the_boundary_leaves_the_heat_of_fouriers_series(
    shape, area, tmp_path
):
    """Only the slowest mode of a slab that is insulated below is left at the end."""
    centre, width, rate = np.random.default_rng(3).uniform(0.2, 0.3), 1e-3, np.pi**2 / 4
    settings = {"heat.top": shape.format(c=centre, w=width), "initial.temperature": "0"}
    settings |= {"domain.size": [0.1, 1], "mesh.resolution": 24, "mesh.stabilisation": "none"}
    summary = solve(plain(INSULATED | settings), tmp_path).summary
    expected = 2 * area * width * np.exp(-rate * (1 - centre))
    assert summary["diagnostics"]["mean_temperature"] == pytest.approx(expected, rel=1e-3)
    assert summary["heat_budget"]["imbalance"] < 1e-3


@pytest.mark.long
def test_a_faint_pulse_is_found_on_a_trend_in_a_corner_on_two_ranks(tmp_path):
    pulse = "100 * exp(-((time - 0.6123) / 1e-5)^2) * (x > 0.75) * (y > 0.75)"
    settings = INSULATED | {"material.heating": f"0.002 * time + {pulse}", "solver.ranks": "all"}
    settings |= {"mesh.resolution": 4, "mesh.grading": 0, "study.mesh_error": "false"}
    done = cli("blankenbach-1a", *sets(settings), "--output", tmp_path, ranks=2)
    assert done.returncode == 0, done.stderr
    gained = summary_of(tmp_path)["diagnostics"]["mean_temperature"] - 0.501
    assert gained == pytest.approx(1e-3 * math.sqrt(math.pi) / 16, rel=1e-3)


def test_a_fixed_step_does_not_smear_heating_that_decays_within_it(tmp_path):
    settings = {"physics.internal_heating": 100, "physics.half_life": 1e-3, "time.step": 0.01}
    found = solve(plain(INSULATED | settings), tmp_path).diagnostics
    assert found["mean_temperature"] - 0.5 == pytest.approx(0.1 / math.log(2), rel=1e-3)


def test_a_wave_costs_no_steps_while_it_is_switched_off():
    found = features("2 - x * cos(1e7 * time) * (0.5 < time < 0.500001)", PLACE, 1.0)
    assert found.breaks[:, 0] == pytest.approx([0.5, 0.500001], abs=1e-12)
    assert np.abs(found.spans[:, :2] - 0.5).max() < 2e-6


@pytest.mark.parametrize("heating", ["time > 0", "time < 1", "(time < 0.5) + (time >= 0.5)"])
def test_a_switch_may_fall_on_the_start_or_the_end(heating, tmp_path):
    result = solve(plain(INSULATED | {"material.heating": heating}), tmp_path)
    assert result.diagnostics["mean_temperature"] == pytest.approx(1.5, rel=1e-8)
    assert result.table("timeseries")["time"][[0, -1]].tolist() == [0, 1]


@pytest.mark.parametrize(
    "speed", ["(time > 0.4)", "min(1, max(0, 1e3 * (time - 0.4)))", "(x < 30 * (time - 0.4))"]
)
def test_a_plate_that_starts_late_shears_particles_as_in_couette_flow(speed, tmp_path):
    settings = {"boundaries.sides": "periodic", "boundaries.bottom": "no-slip"}
    settings |= {"boundaries.top": {"velocity": [f"9 * {speed}", 0]}, "study.end_time": 0.5}
    settings |= {"composition.marker.initial": "height < 0.5", "mesh.resolution": 4}
    found = solve(plain(AT_REST | settings), tmp_path).diagnostics
    assert found["rms_velocity"] == pytest.approx(9 / math.sqrt(3), rel=1e-6)


@pytest.mark.long
def test_a_run_that_is_stopped_in_a_pulse_or_ended_on_a_jump_goes_on_with_it(tmp_path, monkeypatch):
    case = plain(INSULATED | {"material.heating": "1e3 * (0.01 < time < 0.0101) + (time > 1)"})
    stop_once_after(monkeypatch, 30)
    with pytest.raises(Interrupted):
        solve(case, tmp_path)
    solve(case, tmp_path, resume=True)
    found = solve(case, tmp_path, {"study.end_time": 1.25}, resume=True).diagnostics
    assert found["mean_temperature"] == pytest.approx(0.5 + 0.1 + 0.25, rel=1e-7)


@pytest.mark.parametrize(
    ("heating", "cause"),
    [("1e12 * (0.5 < time < 0.5 + 1e-12)", "lasts under"), ("sin(1e9 * time)", "too often")],
)
def test_what_no_step_can_follow_is_refused(heating, cause, tmp_path):
    case = plain(INSULATED | {"material.heating": heating})
    with pytest.raises(CaseError, match=f"material.heating .*{cause}"):
        solve(case, tmp_path)
    with pytest.raises(CaseError, match=f"material.heating .*{cause}"):
        preflight(case)


@pytest.mark.parametrize("name", [name for name in formula.NUMPY if name != "data"])
def test_the_bounds_of_each_function_hold_all_its_values(name):
    random = np.random.default_rng(0)
    low, high = np.sort(random.uniform(-4, 4, (2, 3, 500)), axis=0)
    if name == "^":
        low[1] = high[1] = random.integers(-3, 4, 500)
    if name == "where":  # whose condition is surely false, surely true, or either
        low[0], high[0] = np.sort(random.integers(0, 2, (2, 500)), axis=0)
    count = {"min": 2, "max": 2, "where": 3}.get(name, 1 if name.isalpha() else 2)
    with np.errstate(all="ignore"):
        found = bounds(name, *map(Interval, low[:count], high[:count]))
        inside = low + (high - low) * random.random((50, 3, 500))
        values = formula.NUMPY[name](*np.moveaxis(inside, 1, 0)[:count])
    is_defined = np.isfinite(values) & (low[0] > 0 if name in ("log", "sqrt") else True)
    assert ((found.low <= values) & (values <= found.high))[is_defined].all()
