"""A result keeps its own mesh, whatever becomes of the file that it was run on."""

import shutil

import numpy as np
import pytest
from building import cli, sets, solve, summary_of
from meshing import MESHES, case_on
from scipy.interpolate import griddata

import fem_convect
from fem_convect import CaseError

SHORT = {"study.kind": "transient", "study.end_time": 0.01, "time.step": 0.001}
LONGER = {"study.end_time": 0.014}
ONE_STEP = {"study.kind": "transient", "study.end_time": 1e-6, "time.step": 1e-6}


def write_case(folder):
    folder.mkdir(exist_ok=True)
    shutil.copy(MESHES / "plain.msh", folder)
    text = case_on(folder / "plain.msh", SHORT | {"initial.amplitude": 0.1}).to_toml()
    (folder / "plain.toml").write_text(text.replace(f"{folder}/", ""))
    return folder / "plain.toml"


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    """The place of a study that was solved once, and a copy of all that was there."""
    place = tmp_path_factory.mktemp("kept") / "place"
    place.mkdir()
    solve(write_case(place / "study"), place / "study" / "first")
    return place, shutil.copytree(place, place.with_name("copy"))


@pytest.fixture
def study(solved):
    """A folder with a case, its mesh, and its result in first/, at the path where that was run."""
    place, copy = solved
    shutil.rmtree(place)
    return shutil.copytree(copy, place) / "study"


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    return solve(write_case(folder), folder / "out", LONGER).summary["final"]


def spoil(study, how):
    mesh = study / "plain.msh"
    if how == "remeshed":
        shutil.copy(MESHES / "plain_coarser.msh", mesh)
    elif how == "retagged":  # half of the top becomes a side
        lines = mesh.read_text().split("\n")
        first = lines.index("1 3 1 10")
        lines[first : first + 6] = ["1 2 1 5", *lines[first + 1 : first + 6], "1 3 1 5"]
        header = lines.index("$Elements") + 1
        lines[header] = "6" + lines[header][1:]
        mesh.write_text("\n".join(lines))
    else:
        mesh.unlink()


def assert_starts_from(first, result, within):
    before, after = fem_convect.open_result(first).summary["final"], result.table("timeseries")
    for name in ("nusselt_top", "rms_velocity", "mean_temperature"):
        assert after[name][0] == pytest.approx(before[name], rel=within)


def test_a_start_is_interpolated_after_its_mesh_file_was_replaced(study):
    spoil(study, "remeshed")
    settings = ONE_STEP | {"initial.start": study / "first"}
    result = solve(case_on(study / "plain.msh", settings), study / "second")
    old, new = fem_convect.open_result(study / "first").mesh(), result.mesh()
    assert new.n_points < old.n_points
    expected = griddata(old.points[:, :2], old["temperature"], new.points[:, :2])
    assert np.abs(new["temperature"] - expected).max() < 0.02
    assert_starts_from(study / "first", result, 0.02)


@pytest.mark.parametrize(
    ("how", "reason"),
    [("remeshed", "mesh file has changed"), ("retagged", "(walls|boundaries) have changed")],
)
def test_another_mesh_or_other_boundaries_cannot_be_resumed_on(study, how, reason):
    spoil(study, how)
    before = {path: path.read_bytes() for path in (study / "first").iterdir()}
    with pytest.raises(CaseError, match=reason):
        solve(study / "plain.toml", study / "first", resume=True)
    with pytest.raises(CaseError, match="holds a different run"):
        solve(study / "plain.toml", study / "first")
    assert {path: path.read_bytes() for path in (study / "first").iterdir()} == before


def test_a_moved_study_resumes_and_serves_as_a_start(study, unbroken):
    moved = study.rename(study.with_name("moved"))
    settings = ONE_STEP | {"initial.start": moved / "first"}
    result = solve(moved / "plain.toml", moved / "second", settings)
    assert_starts_from(moved / "first", result, 0.02)
    rows = (moved / "first" / "timeseries.csv").read_text()
    resumed = solve(moved / "plain.toml", moved / "first", LONGER, resume=True)
    assert (moved / "first" / "timeseries.csv").read_text().startswith(rows)
    assert resumed.summary["final"] == pytest.approx(unbroken, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("how", ["remeshed", "retagged", "deleted"])
def test_a_result_alone_goes_on_with_its_own_mesh_and_boundaries(study, how, unbroken):
    spoil(study, how)
    alone = (study / "first").rename(study.with_name("alone"))
    solve(alone, alone, {"study.end_time": 0.012}, resume=True)
    final = solve(alone, alone, LONGER, resume=True).summary["final"]
    assert final == pytest.approx(unbroken, rel=1e-5, abs=1e-7)


@pytest.mark.long
def test_two_ranks_resume_a_result_whose_mesh_file_is_gone(study, unbroken):
    spoil(study, "deleted")
    first, words = study / "first", sets(LONGER | {"solver.ranks": "all"})
    done = cli(first, *words, "--output", first, "--resume", ranks=2)
    assert done.returncode == 0, done.stderr
    assert summary_of(first)["final"] == pytest.approx(unbroken, rel=1e-5, abs=1e-7)


def test_a_point_of_a_sweep_keeps_the_mesh_too(tmp_path):
    case = write_case(tmp_path)
    sweep = {"study.kind": "sweep", "study.parameters": {"physics.rayleigh": [5e3, 1e4]}}
    point = solve(case, tmp_path / "sweep", sweep | {"study.end_time": 0.002}).points[1]
    spoil(tmp_path, "deleted")
    again = solve(point.folder.rename(tmp_path / "point"), tmp_path / "again")
    assert again.summary["final"] == pytest.approx(point.summary["final"], abs=1e-9)
