"""The initial condition is part of a run. An insulated box keeps its mean temperature."""

import shutil

import pytest
from building import plain, solve, summary_of
from output.test_nothing_lost import STORED, TINY, contents, stopped

import fem_convect
from fem_convect import CaseError

INSULATED = TINY | {"physics.rayleigh": 1, "heat.top": "insulating", "heat.bottom": "insulating"}
SWEEP = {"study.kind": "sweep", "study.parameters": {"physics.rayleigh": [1, 2, 3]}}
RAMP = TINY | {"study.kind": "sweep", "study.start": "downward", "initial.amplitude": 0.1}
RAMP |= {"study.parameters": {"physics.rayleigh": [5e3, 1e4]}}


def make_start(kind, folder, temperature):
    """A case file, a result folder, or a case file that itself starts from one."""
    source = plain(INSULATED | {"initial.temperature": str(temperature)})
    if kind != "file":
        solve(source, folder / "first", overwrite=True)
        source = plain(INSULATED | {"initial.start": folder / "first"})
    (folder / "source.toml").write_text(source.to_toml())
    return folder / ("first" if kind == "folder" else "source.toml")


def temperatures(result):
    runs = result.points if "points" in result.summary else [result]
    return [run.diagnostics["mean_temperature"] for run in runs]


@pytest.mark.long
@pytest.mark.parametrize("kind", ["file", "folder", "chain"])
def test_a_changed_start_is_another_run(kind, tmp_path):
    case = plain(INSULATED | {"initial.start": make_start(kind, tmp_path, 0.25)})
    solve(case, folder := tmp_path / "out")
    make_start(kind, tmp_path, 0.25)
    assert temperatures(solve(case, folder)) == pytest.approx([0.25])
    make_start(kind, tmp_path, 0.75)
    before = contents(folder)
    for settings, resume in (({}, False), ({}, True), ({"study.end_time": 0.01}, True)):
        with pytest.raises(CaseError, match=r"its start, .*, has changed"):
            solve(case, folder, settings, resume=resume)
    assert contents(folder) == before
    assert temperatures(solve(case, folder, overwrite=True)) == pytest.approx([0.75])


@pytest.mark.parametrize("kind", ["file", "folder"])
def test_a_sweep_is_not_resumed_from_a_changed_start(kind, tmp_path):
    case = plain(INSULATED | SWEEP | {"initial.start": make_start(kind, tmp_path, 0.25)})
    assert stopped(lambda: solve(case, tmp_path / "out"), 18)
    assert (tmp_path / "out/points/0000/summary.json").exists()
    make_start(kind, tmp_path, 0.75)
    with pytest.raises(CaseError, match="has changed"):
        solve(case, tmp_path / "out", resume=True)


@pytest.mark.long
def test_a_start_that_is_edited_in_mid_sweep_reaches_no_point(tmp_path, monkeypatch):
    from fem_convect.runs import records

    case = plain(INSULATED | SWEEP | {"initial.start": make_start("file", tmp_path, 0.25)})
    finish = records.finish
    monkeypatch.setattr(
        records, "finish", lambda *given: (finish(*given), make_start("file", tmp_path, 0.75))
    )
    assert temperatures(solve(case, tmp_path / "out")) == pytest.approx([0.25] * 3)


@pytest.mark.parametrize("kind", ["file", "folder"])
@pytest.mark.parametrize("study", [{"study.mesh_error": True}, SWEEP], ids=["one", "sweep"])
def test_a_stopped_run_goes_on_when_its_start_has_gone(kind, study, tmp_path):
    start, folder = make_start(kind, tmp_path, 0.25), tmp_path / "out"
    (case := tmp_path / "mine.toml").write_text(
        plain(INSULATED | study | {"initial.start": start}).to_toml()
    )
    assert stopped(lambda: solve(case, folder), 3)
    start.rename(tmp_path / "elsewhere")
    with pytest.raises(CaseError, match=r"initial\.start"):
        solve(case, tmp_path / "new")
    result = solve(case, folder, resume=True)
    assert temperatures(result) == pytest.approx([0.25] * len(temperatures(result)))
    assert result.settings["initial"]["start"] == str(start)
    assert "points" in result.summary or result.summary["errors"]["mean_temperature"] < 1e-6


def test_a_start_keeps_its_perturbation(tmp_path):
    settings = {"initial.start": make_start("folder", tmp_path, 0.25), "initial.amplitude": 0.1}
    result = solve(plain(INSULATED | settings | {"time.snapshot_interval": 1}), tmp_path / "out")
    assert result.snapshot(0)["temperature"].max() == pytest.approx(0.35, abs=0.005)


def test_a_point_of_a_ramp_reruns_from_its_neighbour(tmp_path):
    solve(plain(RAMP), tmp_path / "sweep")
    second, first = fem_convect.open_result((tmp_path / "sweep").rename(tmp_path / "moved")).points
    handed_on = first.summary["final"]["nusselt_top"]
    assert second.table("timeseries")["nusselt_top"][0] == pytest.approx(handed_on, rel=0.05)
    expected = pytest.approx(second.summary["final"], abs=1e-9)
    assert solve(second.folder / "case.toml", tmp_path / "again").summary["final"] == expected
    assert solve(second.folder / "case.toml", second.folder).summary["final"] == expected
    alone = second.folder.rename(tmp_path / "alone")
    assert solve(alone, tmp_path / "once more").summary["final"] == expected


def test_so_does_one_that_an_earlier_release_stored(tmp_path):
    point = shutil.copytree(STORED / "sweep", tmp_path / "sweep") / "points/0002"
    found = solve(point / "case.toml", tmp_path / "again").summary["final"]
    assert found == pytest.approx(summary_of(point)["final"], rel=1e-6, abs=1e-8)


def test_a_stopped_run_of_an_earlier_release_notices_a_changed_start(tmp_path):
    folder = shutil.copytree(STORED / "started-stopped", tmp_path / "out")
    shutil.copy(STORED / "started.toml", tmp_path)
    text = (STORED / "steady.toml").read_text()
    (tmp_path / "steady.toml").write_text(f"{text}[physics]\nrayleigh = 2e4\n")
    with pytest.raises(CaseError, match=r"physics\.rayleigh was 10000"):
        solve(tmp_path / "started.toml", folder, resume=True)


def test_an_earlier_state_never_stands_in_for_a_damaged_start(tmp_path):
    solve(plain(TINY | {"time.checkpoint_interval": 0}), tmp_path / "first")
    (tmp_path / "first/checkpoint.h5").write_text("cut short")
    with pytest.raises(CaseError, match=r"checkpoint\.h5 is damaged"):
        solve(plain(TINY), tmp_path / "out", {"initial.start": tmp_path / "first"})


@pytest.mark.long
def test_a_ramp_through_the_shape_of_the_domain_reruns_too(tmp_path):
    ratios = {"study.parameters": {"domain.radius_ratio": [0.5, 0.55]}, "mesh.resolution": 2}
    point = solve(plain(RAMP | ratios | {"domain.shape": "annulus"}), tmp_path / "out").points[0]
    again = solve(point.folder, tmp_path / "again").summary["final"]
    assert again == pytest.approx(point.summary["final"], abs=1e-8)
