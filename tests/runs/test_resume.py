"""Checkpoints, signals, and runs that are killed."""

import contextlib
import random
import signal
import subprocess
import time

import h5py
import meshio
import numpy as np
import psutil
import pytest
import pyvista
from building import cli, command, plain, sets, solve

import fem_convect
from fem_convect import CaseError

RUN = {
    "study.kind": "transient",
    "study.end_time": 0.05,
    "mesh.resolution": 10,
    "time.snapshot_interval": 0.001,
    "time.checkpoint_interval": 0,
    "solver.ranks": "all",
}
SHORT = plain({"study.kind": "transient", "study.end_time": 0.03, "mesh.resolution": 6})


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return solve("blankenbach-1b", tmp_path_factory.mktemp("unbroken"), RUN)


def rows_in(folder):
    path = folder / "timeseries.csv"
    return path.read_text().count("\n") if path.exists() else 0


def started(folder, ranks, more_rows):
    """A run in progress, which has written this many new rows."""
    wanted = rows_in(folder) + more_rows
    words = command("blankenbach-1b", *sets(RUN), "--output", folder, "--resume", ranks=ranks)
    process = subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
    while rows_in(folder) < wanted:
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.002)
    return process


def kill(process):
    family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
    for member in reversed(family):
        with contextlib.suppress(psutil.NoSuchProcess):
            member.kill()
    process.communicate()
    while any(
        m.is_running() and m.status() != psutil.STATUS_ZOMBIE for m in family[1:] if m.is_running()
    ):
        time.sleep(0.01)


def assert_ends_as(folder, unbroken):
    result = fem_convect.open_result(folder)
    times = result.table("timeseries")["time"]
    assert (times[0], times[-1]) == (0, 0.05)
    assert np.diff(times).min() > 0
    assert np.diff(times).max() < 2 * np.diff(unbroken.table("timeseries")["time"]).max()
    assert result.snapshot_times == pytest.approx(np.arange(51) / 1000)
    for index in range(0, 51, 5):
        difference = result.snapshot(index)["temperature"] - unbroken.snapshot(index)["temperature"]
        assert np.sqrt(np.mean(difference**2)) < 1e-6


@pytest.mark.long
def test_a_run_killed_at_random_moments_ends_where_an_unbroken_one_does(unbroken, tmp_path):
    chance = random.Random(3)
    for attempt, ranks in enumerate([1, 2, 1, 2]):
        process = started(tmp_path, ranks, chance.randint(15, 50))
        if attempt % 2:
            time.sleep(chance.uniform(0, 0.02))
        else:  # in the middle of a write
            while not (tmp_path / "checkpoint.h5.partial").exists():
                assert process.poll() is None
        kill(process)
        assert not (tmp_path / "summary.json").exists()
        assert np.isfinite(np.loadtxt(tmp_path / "timeseries.csv", delimiter=",", skiprows=1)).all()
        for path in tmp_path.rglob("*.h5"):
            h5py.File(path).close()
        with meshio.xdmf.TimeSeriesReader(tmp_path / "snapshots.xdmf") as reader:
            assert len(reader.read_points_cells()[0]) == len(
                reader.read_data(reader.num_steps - 1)[1]["stress"]
            )
    done = cli("blankenbach-1b", *sets(RUN), "--output", tmp_path, "--resume")
    assert done.returncode == 0, done.stderr
    assert_ends_as(tmp_path, unbroken)
    assert len(pyvista.get_reader(tmp_path / "snapshots.xdmf").time_values) == 51


@pytest.mark.long
@pytest.mark.parametrize(("number", "ranks"), [(signal.SIGINT, 1), (signal.SIGTERM, 2)])
def test_a_signal_saves_the_last_step(number, ranks, unbroken, tmp_path, monkeypatch):
    monkeypatch.setitem(RUN, "time.checkpoint_interval", 1000)
    process = started(tmp_path, ranks, 30)
    process.send_signal(number)
    assert "--resume" in process.communicate()[1]
    before = (tmp_path / "timeseries.csv").read_text()
    assert (tmp_path / "checkpoint.h5").exists()
    solve("blankenbach-1b", tmp_path, RUN, resume=True)
    assert (tmp_path / "timeseries.csv").read_text().startswith(before)
    assert_ends_as(tmp_path, unbroken)


def test_a_finished_run_goes_on_to_a_later_end(tmp_path):
    whole = solve(SHORT, tmp_path / "whole", {"study.end_time": 0.05})
    solve(SHORT, tmp_path / "parts")
    parts = solve(SHORT, tmp_path / "parts", {"study.end_time": 0.05}, resume=True)
    assert parts.mesh()["temperature"] == pytest.approx(whole.mesh()["temperature"], abs=2e-5)
    assert np.diff(parts.table("timeseries")["time"]).min() > 0


def test_changed_physics_is_refused_by_name_and_nothing_is_lost(tmp_path):
    solve(SHORT, tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(CaseError, match=r"physics.rayleigh was 10000.0 and is now 20000.0"):
        solve(SHORT, tmp_path, {"physics.rayleigh": 2e4}, resume=True)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.long
@pytest.mark.parametrize("damage", ["cut", "flipped"])
def test_a_damaged_checkpoint_falls_back_to_the_one_before(damage, tmp_path):
    case = SHORT.with_settings({"time.checkpoint_interval": 0})
    expected = solve(case, tmp_path).summary["final"]
    data = bytearray((path := tmp_path / "checkpoint.h5").read_bytes())
    for place in range(len(data) // 3, len(data), 4099):
        data[place] ^= 0x10
    path.write_bytes(data[:5000] if damage == "cut" else data)
    (tmp_path / "summary.json").unlink()
    summary = solve(case, tmp_path, resume=True).summary
    assert "damaged" in summary["warnings"][0]
    assert summary["final"] == pytest.approx(expected, rel=1e-5, abs=1e-7)


def test_a_stored_state_starts_a_new_case_on_another_mesh(finished, tmp_path):
    settings = {"initial.start": finished("blankenbach-1a").folder, "mesh.cell": "triangle"}
    result = solve(SHORT, tmp_path, settings | {"mesh.resolution": 16})
    assert result.table("timeseries")["rms_velocity"] == pytest.approx(42.864947, rel=1e-3)


def test_a_wedge_whose_symmetry_the_default_start_lacks_is_resumed(tmp_path):
    settings = {"domain.shape": "annulus", "domain.wedge": 60, "initial.modes": [[3]]}
    case = SHORT.with_settings(settings | {"study.end_time": 1e-3})
    solve(case, tmp_path)
    later = solve(case, tmp_path, {"study.end_time": 2e-3}, resume=True)
    assert later.table("timeseries")["time"][-1] == pytest.approx(2e-3)


@pytest.mark.long
def test_a_damaged_checkpoint_that_one_group_of_a_sweep_meets_stops_them_all(tmp_path):
    values = {"physics.internal_heating": [0, 1], "physics.rayleigh": [100, 200]}
    settings = {"study.kind": "sweep", "study.start": "upward", "study.parameters": values}
    solve(plain(settings | {"mesh.resolution": 3, "study.mesh_error": False}), tmp_path / "run")
    (case := tmp_path / "case.toml").write_text((tmp_path / "run/case.toml").read_text())
    (tmp_path / "run/summary.json").unlink()
    for path in tmp_path.glob("run/points/0000/checkpoint*.h5"):
        path.write_text("cut short")
    done = cli(case, "--output", tmp_path / "run", "--resume", ranks=2)
    assert done.returncode == 2
    assert "damaged" in done.stderr
