"""A run that starts from a model that changes in time goes on with its core and its clocks."""

import math
import shutil

import pytest
import ufl
from building import plain, solve, stop_once_after

from fem_convect.errors import CaseError, Interrupted

AT_REST = {"physics.rayleigh": 1, "initial.temperature": "depth", "mesh.resolution": 6}
AT_REST |= {"study.kind": "transient", "study.end_time": 0.2, "study.mesh_error": False}
COOLING = AT_REST | {"physics.internal_heating": 4, "physics.half_life": 0.1}
COOLING |= {"heat.bottom": {"core_capacity": 0.5}}
NAMES = ("core_temperature", "mean_temperature", "heat_production")
#: At t = 0.5, from conduction in one dimension and in one piece.
COOLED = (0.7582, 0.4343, 0.125)


def going_on(start, duration):
    return {"initial.start": start, "initial.temperature": None, "study.end_time": duration}


def test_three_runs_in_a_chain_cool_as_one_does_though_a_start_is_lost(tmp_path, monkeypatch):
    (first := tmp_path / "first.toml").write_text((case := plain(COOLING)).to_toml(), "utf-8")
    solve(case, second := tmp_path / "second", going_on(first, 0.2))
    last = case.with_settings(going_on(second, 0.1) | {"study.mesh_error": True})
    stop_once_after(monkeypatch, 50)
    with pytest.raises(Interrupted):
        solve(last, tmp_path / "third")
    shutil.rmtree(second)
    summary = solve(last, tmp_path / "third", resume=True).summary
    assert [summary["diagnostics"][name] for name in NAMES] == pytest.approx(COOLED, abs=1e-4)
    assert summary["errors"]["core_temperature"] < 1e-3
    assert summary["ages"] == {"physics.half_life": pytest.approx(0.4)}


def test_a_core_and_a_heating_that_are_given_anew_start_as_they_are_given(tmp_path):
    solve(case := plain(COOLING), tmp_path / "first")
    anew = {"physics.internal_heating": 3, "heat.bottom.temperature": 0.9}
    result = solve(case, tmp_path / "next", going_on(tmp_path / "first", 0.01) | anew)
    series = result.table("timeseries")
    assert [series["core_temperature"][0], series["heat_production"][0]] == pytest.approx([0.9, 3])


@pytest.mark.long
def test_a_shared_formula_of_time_goes_on_and_a_new_one_counts_from_0(tmp_path):
    insulated = {"heat.top": "insulating", "heat.bottom": "insulating"}
    case = plain(AT_REST | insulated | {"material.heating": "exp(-time)"})
    solve(case, tmp_path / "first")
    pulse = {"heat.top": {"flux": "time < 0.05"}}
    found = solve(case, tmp_path / "next", going_on(tmp_path / "first", 0.3) | pulse).diagnostics
    assert found["mean_temperature"] == pytest.approx(0.5 + 1 - math.exp(-0.5) + 0.05, rel=1e-5)


@pytest.mark.long
def test_a_shared_term_and_a_shared_source_of_time_go_on(tmp_path):
    def fading(time):
        return ufl.exp(-time)

    insulated = {"heat.top": "insulating", "heat.bottom": "insulating"}
    insulated["composition.dose"] = {"initial": 0, "source": "exp(-time)"}
    case = plain(AT_REST | insulated).with_heating(fading)
    solve(case, tmp_path / "first")
    found = solve(case, tmp_path / "next", going_on(tmp_path / "first", 0.3)).diagnostics
    assert found["mean_temperature"] == pytest.approx(0.5 + 1 - math.exp(-0.5), rel=1e-5)
    assert found["mass_dose"] == pytest.approx(1 - math.exp(-0.5), rel=1e-5)


@pytest.mark.long
def test_a_shared_series_of_data_goes_on_and_must_cover_the_later_run(tmp_path):
    (file := tmp_path / "ramp.csv").write_text("time,ramp\n0,0\n0.55,0.55\n", "utf-8")
    heated = {"heat.top": "insulating", "heat.bottom": "insulating", "material.heating": "ramp"}
    solve(case := plain(AT_REST | heated | {"data.ramp": {"file": file}}), tmp_path / "first")
    found = solve(case, tmp_path / "next", going_on(tmp_path / "first", 0.3)).diagnostics
    assert found["mean_temperature"] == pytest.approx(0.5 + 0.5**2 / 2, rel=1e-5)
    with pytest.raises(CaseError, match="does not cover the run"):
        solve(case, tmp_path / "long", going_on(tmp_path / "first", 0.4))
