"""The two promises: a program written against a release runs, and what it stored opens whole.

releases/store.py wrote each stored/ folder, with that release installed. Never write one again.
"""

import csv
import json
import runpy
import shutil
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
from building import solve, summary_of
from meshing import MESHES

import fem_convect
from fem_convect import CaseError
from fem_convect.output import checkpoint

RELEASE = Path(__file__).parent / "releases" / "66da777"
PARTS = runpy.run_path(str(RELEASE / "program.py"))["PARTS"]
ONE_STATE = ["steady", "transient", "file-mesh", "sweep/points/0001"]
HEADLINE = ("nusselt_top", "rms_velocity", "mean_temperature")
ONE_STEP = {"study.kind": "transient", "study.end_time": 1e-8, "time.step": 1e-8}


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(RELEASE / "stored", tmp_path / "stored")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def headline(result):
    results = result.points if "points" in result.summary else [result]
    return [each.diagnostics[name] for each in results for name in HEADLINE]


@pytest.mark.parametrize("part", PARTS, ids=lambda part: part.__name__)
def test_a_program_written_against_the_release_runs(part, tmp_path, monkeypatch):
    """Its own assertions are the test."""
    monkeypatch.chdir(tmp_path)
    part()


@pytest.mark.parametrize("name", [*ONE_STATE, "sweep"])
def test_a_stored_result_opens_whole_and_is_left_unchanged(name, stored):
    before, result = contents(stored), fem_convect.open_result(folder := stored / name)
    assert summary_of(folder).items() <= result.summary.items()
    assert result.summary["case"] in repr(result)
    assert str(result)
    for path in folder.glob("*.csv"):
        rows, table = list(csv.DictReader(path.read_text().splitlines())), result.table(path.stem)
        assert list(table) == list(rows[0])
        for key, column in table.items():
            cells = [row[key] or "nan" for row in rows]
            np.testing.assert_array_equal(column, np.array(cells, dtype=column.dtype))
    if name == "sweep":
        assert [point.settings["physics"]["rayleigh"] for point in result.points] == [5e3, 1e4]
    else:
        for key, values in meshio.read(folder / "fields.xdmf").point_data.items():
            np.testing.assert_array_equal(result.mesh()[key].ravel(), values.ravel())
    if name == "transient":
        assert result.snapshot_times == pytest.approx([0, 0.01, 0.02])
        assert result.snapshot(2)["temperature"] == pytest.approx(result.mesh()["temperature"])
    assert contents(stored) == before


@pytest.mark.parametrize("name", ["steady", "transient", "sweep", "file-mesh"])
def test_a_stopped_run_resumes_to_the_answer_of_the_release(name, stored):
    folder = stored / f"{name}-stopped"
    series = max(folder.rglob("timeseries.csv"))
    rows = series.read_text()
    result = solve(stored / f"{name}.toml", folder, resume=True)
    assert series.read_text().startswith(rows)
    expected = headline(fem_convect.open_result(stored / name))
    assert headline(result) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("commit", "version"), [("66da777", 1), ("aa98ef1", 2), ("0d2ee03", 3)])
def test_a_checkpoint_of_each_earlier_format_resumes_and_shows_damage(commit, version, tmp_path):
    stored = shutil.copytree(RELEASE.with_name(commit) / "stored", tmp_path / "stored")
    path, header = checkpoint.find(folder := stored / "file-mesh-stopped")
    assert (path.name, header["format_version"]) == ("checkpoint.h5", version)
    with h5py.File(path) as file:
        place = file["state-0"].id.get_chunk_info(0).byte_offset
    data = bytearray(path.read_bytes())
    data[place] ^= 1
    path.write_bytes(data)
    result = solve(stored / "file-mesh.toml", folder, resume=True)
    assert any("damaged" in warning for warning in result.summary["warnings"])
    expected = summary_of(RELEASE / "stored" / "file-mesh")["final"]
    for name in HEADLINE:
        assert result.summary["final"][name] == pytest.approx(expected[name], rel=1e-5)


@pytest.mark.parametrize("name", ["steady", "transient", "sweep"])
def test_a_finished_run_is_known_to_be_finished(name, stored):
    before = contents(stored)
    solve(stored / f"{name}.toml", stored / name, resume=True)
    assert contents(stored) == before


@pytest.mark.parametrize("name", ["transient", "file-mesh"])
def test_a_finished_run_goes_on_to_a_later_end(name, stored):
    case, later = stored / f"{name}.toml", {"study.end_time": 0.024}
    final = solve(case, stored / name, later, resume=True).summary["final"]
    expected = solve(case, stored / "unbroken", later).summary["final"]
    assert final == pytest.approx(expected, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("name", ONE_STATE)
def test_a_stored_state_serves_as_a_start(name, stored):
    case = stored / ("file-mesh.toml" if name == "file-mesh" else "steady.toml")
    result = solve(case, stored / "next", ONE_STEP | {"initial.start": stored / name})
    with h5py.File(stored / name / "fields.h5") as file:
        expected = file["temperature"][:].ravel()
    assert result.mesh()["temperature"] == pytest.approx(expected, abs=1e-5)


def test_a_stored_state_outlives_its_mesh_file_as_a_start_but_is_not_resumed_on_another(stored):
    case, old = stored / "file-mesh.toml", stored / "file-mesh"
    shutil.copy(MESHES / "plain.msh", stored / "square.msh")
    result = solve(case, stored / "next", ONE_STEP | {"initial.start": old})
    speed = summary_of(old)["final"]["rms_velocity"]
    assert result.summary["final"]["rms_velocity"] == pytest.approx(speed, rel=0.05)
    with pytest.raises(CaseError, match="mesh file has changed"):
        solve(case, old, resume=True)


def test_a_later_format_is_refused_by_name(stored):
    folder = stored / "steady"
    (folder / "summary.json").write_text(json.dumps(summary_of(folder) | {"format_version": 99}))
    with h5py.File(stored / "steady-stopped" / "checkpoint.h5", "r+") as file:
        del file["header"]
        file["header"] = np.frombuffer(b'{"format_version": 99}', dtype=np.uint8)
    with pytest.raises(CaseError, match="Upgrade"):
        fem_convect.open_result(folder)
    with pytest.raises(CaseError, match="Upgrade"):
        solve(stored / "steady.toml", stored / "steady-stopped", resume=True)
