"""Compositions that enter and leave with the rock, against the mass that the flow carries."""

import numpy as np
import pytest
from building import cli, plain, sets, solve, stop_once_after

import fem_convect as fc
from fem_convect.errors import CaseError, Interrupted

TIMED = {"study.kind": "transient", "study.mesh_error": False, "physics.rayleigh": 0}
TIMED |= {"mesh.resolution": 6, "study.end_time": 0.6, "mesh.degree": 2}
PLUG = TIMED | {"boundaries.left": {"normal_velocity": -1}, "boundaries.right": "open"}


def series_of(settings, folder):
    return solve(plain(settings), folder).table("timeseries")


@pytest.mark.parametrize(
    "cell", ["quadrilateral", pytest.param("triangle", marks=pytest.mark.long)]
)
def test_what_enters_adds_its_mass_and_what_leaves_is_not_put_back(cell, tmp_path):
    new = {"initial": 0, "inflow": "y < 0.3"}
    old = {"initial": "x > 0.5", "inflow": 0}
    settings = PLUG | {"composition.new": new, "composition.old": old, "mesh.cell": cell}
    series = series_of(settings, tmp_path)
    time = series["time"]
    assert series["mass_new"] == pytest.approx(0.3 * time, abs=1e-3)
    assert series["mass_old"] == pytest.approx((0.5 - time).clip(0), abs=1 / 24 / 4)  # of a spacing
    assert series["mass_old"][-1] == pytest.approx(0, abs=1e-9)
    assert series["drift_new"][-1] == pytest.approx(0, abs=1e-6)


def test_rock_ages_from_the_moment_that_it_enters(tmp_path):
    """The age is min(x, t), whose mean is t − t²/2. The second clock reads the solution."""
    clocks = {"composition.age": {"source": 1, "inflow": 0}}
    clocks |= {"composition.path": {"source": "speed", "inflow": 0}}
    series = series_of(PLUG | clocks, tmp_path)
    time = series["time"]
    for name in ("age", "path"):
        assert series[f"mass_{name}"] == pytest.approx(time - time**2 / 2, abs=1e-3)


def test_a_composition_that_diffuses_gains_what_the_rock_brings(tmp_path):
    dye = {"initial": 0, "inflow": "2 * time", "diffusivity": 0.01}
    series = series_of(PLUG | {"composition.dye": dye, "study.end_time": 0.4}, tmp_path)
    assert series["mass_dye"] == pytest.approx(series["time"] ** 2, abs=1e-3)


@pytest.mark.long
def test_rock_from_a_line_source_fills_a_wedge_from_below(tmp_path):
    wedge = {"domain.shape": "annulus", "domain.wedge": 60, "boundaries.top": "stress-free"}
    wedge |= {"boundaries.bottom": {"normal_velocity": "-1 / r"}}
    fields = {
        "composition.new": {"initial": 0, "inflow": 1},
        "composition.old": {"initial": 1, "inflow": 0},
    }
    series = series_of(TIMED | wedge | fields, tmp_path)
    share = series["time"] / (0.55 / 0.45 + 0.5)
    assert series["mass_new"] == pytest.approx(share, abs=1e-4)
    assert series["mass_old"] == pytest.approx(1 - share, abs=2e-3)


def test_work_and_dissipation_balance_as_a_light_crust_is_stretched(tmp_path):
    rift = {"boundaries.sides": {"normal_velocity": 0.5}, "boundaries.bottom": "stress-free"}
    rift |= {"composition.crust": {"initial": "depth < 0.4", "rayleigh": -100, "inflow": 0}}
    series = series_of(TIMED | rift | {"study.end_time": 0.3, "mesh.resolution": 12}, tmp_path)
    assert series["mass_crust"] == pytest.approx(0.4 * np.exp(-series["time"]), abs=1e-3)
    assert series["energy_imbalance"] == pytest.approx(0, abs=1e-6)


def test_rock_that_the_flow_draws_in_with_no_value_stops_the_run(tmp_path):
    drawn = {"boundaries.left": "open", "boundaries.right": {"normal_velocity": 1}}
    with pytest.raises(CaseError, match=r"boundaries.left, so composition.dye needs its `inflow`"):
        solve(plain(TIMED | drawn | {"composition.dye.initial": "x < 0.5"}), tmp_path)


STIRRED = TIMED | {"physics.rayleigh": 1e4, "study.end_time": 0.03, "initial.amplitude": 0.1}
STIRRED |= {"boundaries.sides": "open", "boundaries.bottom": "no-slip"}
STIRRED |= {"composition.dense": {"initial": "y < 0.3", "inflow": "initial", "buoyancy": 0.2}}


@pytest.mark.long
def test_a_run_between_open_sides_resumes_and_is_the_same_on_two_ranks(tmp_path, monkeypatch):
    whole = solve(plain(STIRRED), tmp_path / "whole")
    assert whole.summary["heat_budget"]["imbalance"] < 2e-3
    stop_once_after(monkeypatch, 20)
    with pytest.raises(Interrupted):
        solve(plain(STIRRED), tmp_path / "broken")
    resumed = solve(plain(STIRRED), tmp_path / "broken", resume=True)
    (tmp_path / "case.toml").write_text(plain(STIRRED).to_toml())
    done = cli(
        tmp_path / "case.toml",
        "--output",
        tmp_path / "two",
        *sets({"solver.ranks": "all"}),
        ranks=2,
    )
    assert done.returncode == 0, done.stderr
    for name in ("mass_dense", "rms_velocity"):
        last = whole.table("timeseries")[name][-1]
        assert resumed.table("timeseries")[name][-1] == pytest.approx(last, rel=1e-8)
        assert fc.open_result(tmp_path / "two").table("timeseries")[name][-1] == pytest.approx(
            last, rel=1e-3
        )
