"""What commit 82c4379 stored, for each kind of study, opens whole and goes on where it stopped.

releases/store.py wrote the folders. Of some finished runs only the summary is kept.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
from building import solve, summary_of

import fem_convect
from fem_convect.output import checkpoint
from fem_convect.runs.stages import Stage

STORED = Path(__file__).parent / "releases" / "82c4379" / "stored"
NAMES = sorted(path.stem for path in STORED.glob("*.toml"))
WHOLE = [name for name in NAMES if (STORED / name / "case.toml").exists()]


def copied(name, tmp_path):
    """The case's two folders, beside every input."""
    for path in STORED.iterdir():
        if path.is_file():
            shutil.copy(path, tmp_path)
        elif path.name in (name, f"{name}-stopped"):
            shutil.copytree(path, tmp_path / path.name)
    return tmp_path / f"{name}.toml"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def answer(summary):
    """The numbers that a study is run for."""
    if "points" in summary:
        return [number for point in summary["points"] for number in answer(point)]
    if "curves" in summary:
        points = [point for curve in summary["curves"] for point in curve["points"]]
        return [end(point[key] for point in points) for key in points[0] for end in (min, max)]
    if "bifurcations" in summary:
        return [each["value"] for each in summary["bifurcations"]]
    numbers = summary.get("final", summary["diagnostics"])
    found = [numbers[name] for name in ("nusselt_top", "mean_temperature")]
    return found + [summary[key] for key in ("critical_value", "period") if key in summary]


@pytest.mark.parametrize("name", [*WHOLE, *(f"{name}-stopped" for name in NAMES)])
def test_a_folder_opens_whole_and_is_left_unchanged(name, tmp_path):
    folder = shutil.copytree(STORED / name, tmp_path / name)
    before, result = contents(folder), fem_convect.open_result(folder)
    assert result.summary["finished"] == (name in WHOLE)
    assert str(result)
    if name in WHOLE:
        assert summary_of(folder).items() <= result.summary.items()
    for path in folder.glob("*.csv"):
        for column in result.table(path.stem).values():
            assert len(column) == path.read_text().count("\n") - 1
    if (folder / "fields.xdmf").exists():
        assert np.isfinite(result.mesh()["temperature"]).all()
    assert len(result.snapshot_times) == len([*folder.glob("snapshots/0*.h5")])
    for index in range(len(result.snapshot_times)):
        assert result.snapshot(index)["temperature"].max() == pytest.approx(1, abs=0.1)
    if name.startswith("annulus"):
        assert result.map("temperature", 1).values == pytest.approx(1, abs=1e-6)
        for each in ("heat_flux_top", "topography_top", "topography_bottom", "geoid"):
            assert np.ptp(result.map(each).values) > 0
    assert contents(folder) == before


@pytest.mark.parametrize("name", WHOLE)
def test_a_finished_run_is_known_to_be_finished(name, tmp_path):
    case = copied(name, tmp_path)
    before = contents(tmp_path)
    solve(case, tmp_path / name, resume=True)
    assert contents(tmp_path) == before


def test_a_result_whose_mesh_file_is_gone_goes_on_with_its_copy(tmp_path):
    folder = shutil.copytree(STORED / "file-mesh-stopped", tmp_path / "alone")
    found = solve(folder, folder, resume=True).summary
    assert answer(found) == pytest.approx(answer(summary_of(STORED / "file-mesh")), rel=1e-5)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.long] * (name == "regimes")) for name in NAMES]
)
def test_a_stopped_study_resumes_without_doing_its_finished_parts_again(
    name, tmp_path, monkeypatch
):
    case, folder = copied(name, tmp_path), tmp_path / f"{name}-stopped"
    stages = {path.parent for path in folder.glob("stages/*/checkpoint.h5")}
    done = {path.parent for path in folder.glob("points/*/summary.json")}
    rows = {path: path.read_text() for path in folder.rglob("timeseries.csv")}
    asked, written, of, write = set(), set(), Stage.of, checkpoint.write

    def asking(*arguments):
        asked.add((stage := of(*arguments)).folder)
        return stage

    def writing(comm, place, *rest):
        written.add(place)
        write(comm, place, *rest)

    monkeypatch.setattr(Stage, "of", asking)
    monkeypatch.setattr(checkpoint, "write", writing)
    found = solve(case, folder, resume=True).summary
    assert stages <= asked
    assert len(stages & written) <= 1  # the one that the signal cut short
    assert not done & written
    for path, text in rows.items():
        assert "stages" in path.parts or path.read_text().startswith(text)
    expected = summary_of(STORED / name)
    if name == "annulus":
        # At t = 0.02 it turns to a stabilised mesh, where that commit made heat by cutting off an
        # undershoot. Heat is now conserved there, so only the rows up to then are the same.
        then, now = (
            fem_convect.open_result(each).table("timeseries") for each in (STORED / name, folder)
        )
        assert now["nusselt_top"][:21] == pytest.approx(then["nusselt_top"][:21], rel=1e-9)
        expected = solve(case, tmp_path / "whole").summary
    assert answer(found) == pytest.approx(answer(expected), rel=1e-4)
    assert not (folder / "stages").exists()
