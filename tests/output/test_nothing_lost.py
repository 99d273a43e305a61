"""No run loses a user's file, an input, or a finished result that has no whole replacement."""

import contextlib
import itertools
import os
import random
import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from building import plain, solve, summary_of

import fem_convect
from fem_convect import CaseError
from fem_convect.cli import main
from fem_convect.errors import Interrupted
from fem_convect.output import checkpoint, names
from fem_convect.output.folder import record_of
from fem_convect.output.record import seal_of
from fem_convect.runtime import interrupts

STORED = Path(__file__).parents[1] / "releases" / "82c4379" / "stored"
BRIEF = {"study.end_time": 0.006, "time.step": 0.001, "study.mesh_error": False}
TINY = BRIEF | {"study.kind": "transient", "mesh.resolution": 3}
FRAMES = TINY | {"time.snapshot_interval": 0.002, "time.checkpoint_interval": 0}
CUBIC = {"mesh.resolution": 3, "mesh.degree": 3, "study.state": "conductive"}
RAMP = {"study.start": "upward", "study.parameters": {"physics.internal_heating": [0, 1]}}
BY_GRID = {"solver.method": "stream-function", "mesh.resolution": 8, "time.step": None}
STUDIES = {
    "steady": {"mesh.resolution": 3, "physics.rayleigh": 500},
    "transient": FRAMES | {"study.mesh_error": True},
    "sweep": TINY | {"study.kind": "sweep"} | RAMP,
    "convergence": {"study.kind": "convergence", "study.resolutions": [2, 3, 4]}
    | {"study.end_time": 0.003, "time.step": 0.001},
    "onset": CUBIC | {"study.kind": "onset", "physics.rayleigh": 700},
    "branches": CUBIC | {"study.kind": "branches", "study.range": [750, 800]},
    "stream-function": FRAMES | BY_GRID | {"study.mesh_error": True},
}
# Names that some run writes, and some that none does.
NAMES = [
    *("notes.txt", "plot.py", "states.csv", "regions.csv", "comparison.csv", "comparison.png"),
    *("sweep.csv", "onset.png", "state-1.xdmf", "maps.npz", "report.html", "figures/fields.pdf"),
    *("fields.h5.bak", "mesh-copy.npz", "sensitivities.csv", "data.partial", "stages/plan.txt"),
    *("stages/first/checkpoint.h5", "snapshots/screenshot.png", "snapshots/000099.txt"),
    *("points/stations.csv", "points/0000/my.csv", "points/0001/figures/fields.pdf"),
    *("points/0001-old/summary.json", "points/0099/case.toml", "replacement/why.txt"),
    "start-copy/notes.txt",
]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def put(folder, *paths):
    """Files of the user's, and what each holds."""
    for name in paths:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"my {name}")
    return {folder / name: f"my {name}".encode() for name in paths}


def assert_kept(mine):
    assert {path: path.read_bytes() for path in mine} == mine


def assert_whole(result):
    """Every part of a finished result is there, and is of the run that its summary describes."""
    summary = result.summary
    assert summary["finished"]
    if "time" in summary and (end := result.settings["study"].get("end_time")):
        assert summary["time"] == end
    for point in result.points if "points" in summary else ():
        assert_whole(point)
    if "final" in summary:
        series = result.table("timeseries")
        assert series["rms_velocity"][-1] == pytest.approx(summary["final"]["rms_velocity"])
        assert np.diff(series["time"]).min() > 0
    if "diagnostics" in summary:
        assert np.isfinite(result.mesh()["temperature"]).all()
    if interval := result.settings["time"].get("snapshot_interval"):
        count = round(summary["time"] / interval) + 1
        assert result.snapshot_times == pytest.approx(interval * np.arange(count))
        last = [result.snapshot(index) for index in range(count)][-1]
        assert last["temperature"] == pytest.approx(result.mesh()["temperature"])
    if summary["study"] not in ("steady", "transient"):
        assert (result.folder / f"{summary['study']}.png").read_bytes().startswith(b"\x89PNG")


@contextlib.contextmanager
def before_each_change(action):
    """Call `action` just before each renaming, deletion or flush of a file."""
    is_acting = False

    def watched(real):
        def call(*arguments, **options):
            nonlocal is_acting
            if not is_acting:
                is_acting = True
                try:
                    action()
                finally:
                    is_acting = False
            return real(*arguments, **options)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for name in ("replace", "unlink", "fsync"):
            patch.setattr(os, name, watched(getattr(os, name)))
        yield


def killed(run, folder, changes):
    """Leave the folder as a kill would, after so many changes to its files, unless the run ends."""
    count, frozen = itertools.count(), folder.with_name("frozen")

    def kill():
        if next(count) == changes:
            shutil.copytree(folder, frozen)
            raise KeyboardInterrupt

    with contextlib.suppress(KeyboardInterrupt), before_each_change(kill):
        run()
    if frozen.exists():
        shutil.rmtree(folder)
        frozen.rename(folder)


def stopped(run, chances):
    """Stop the run as a signal does, after so many chances to, and say whether it came so far."""
    count = itertools.count()

    def stop(comm, can_save=False):
        if next(count) == chances:
            raise Interrupted(15)

    with pytest.MonkeyPatch.context() as patch, contextlib.suppress(Interrupted):
        patch.setattr(interrupts, "stop_if_asked", stop)
        run()
        return False
    return True


def scatter_and_rerun(study, folder, seed, rounds, command=fem_convect.run):
    chance, mine = random.Random(seed), {}
    cases = [study.with_settings({"initial.amplitude": each}) for each in (0.1, 0.05)]
    case = cases[0]
    command(case, folder, quiet=True)
    for _ in range(rounds):
        free = [name for name in NAMES if not (folder / name).exists()]
        mine |= put(folder, *chance.sample(free, min(len(free), 6)))
        options = chance.choice([{}, {"resume": True}, {"overwrite": True}])
        case = chance.choice(cases) if options.get("overwrite") else case

        def run(case=case, options=options):
            try:
                command(case, folder, quiet=True, **options)
            except CaseError as error:  # a kill came before --overwrite had left any trace
                if not re.search("different run|cannot be resumed", str(error)):
                    raise

        if (ending := chance.choice(["stop", "kill", "kill", "none"])) == "kill":
            killed(run, folder, chance.randrange(chance.choice([30, 150])))
        else:
            stopped(run, chance.randrange(8) if ending == "stop" else -1)
        assert_kept(mine)
        assert_whole(fem_convect.open_result(folder))
    result = command(case, folder, quiet=True, overwrite=True)
    assert_whole(result)
    assert result.folder == folder
    assert result.settings["initial"]["amplitude"] == case["initial.amplitude"]
    assert_kept(mine)
    foreseen = names.files_for(result.settings, command is fem_convect.compare)
    assert all(foreseen.fullmatch(name) for name in record_of(folder).seals if name[-1] != "/")
    left = {*folder.rglob("*.partial"), *folder.glob("replacement/**/*.*")}
    assert left | {*folder.glob("stages/**/*.*")} <= set(mine)


@pytest.mark.parametrize("study", ["transient", "sweep", "stream-function"])
def test_scattered_files_and_a_whole_result_outlast_any_commands(study, tmp_path):
    scatter_and_rerun(plain(STUDIES[study]), tmp_path / "out", seed=study, rounds=4)


@pytest.mark.long
@pytest.mark.parametrize("study", [*STUDIES, "cycle", "regimes", "compare"])
def test_they_outlast_many_more_in_every_study(study, tmp_path):
    if study == "compare":
        case = plain(TINY | {"time.step": None, "study.end_time": 1e-3})
        scatter_and_rerun(case, tmp_path / "out", 1, 6, fem_convect.compare)
    elif study in STUDIES:
        scatter_and_rerun(plain(STUDIES[study]), tmp_path / "out", 1, 25)
    else:
        scatter_and_rerun(fem_convect.load(STORED / f"{study}.toml"), tmp_path / "out", 1, 6)


@pytest.mark.long
@pytest.mark.parametrize("how", ["overwrite", "resume"])
def test_a_kill_at_any_instant_leaves_a_whole_result_and_a_run_that_goes_on(how, tmp_path):
    old, folder = plain(FRAMES | {"study.end_time": 0.002}), tmp_path / "out"
    new = old.with_settings({"study.end_time": 0.004, "time.checkpoint_interval": 1e3})
    solve(old, folder)
    mine, copies, seen = put(folder, "snapshots/mine.png"), [], []

    def copy_if_new():
        if (now := contents(folder)) not in seen:
            seen.append(now)
            copies.append(shutil.copytree(folder, f"{folder}{len(copies)}"))

    with before_each_change(copy_if_new):
        expected = solve(new, folder, **{how: True}).summary["final"]
    expected_files = {path.relative_to(folder) for path in contents(folder)}
    for index, copy in enumerate(map(Path, copies)):
        assert_whole(fem_convect.open_result(copy))
        if index % 12 == 0:
            result = solve(new, copy, resume=True)
            assert_whole(result)
            assert result.summary["final"] == pytest.approx(expected, rel=1e-6, abs=1e-9)
            assert {path.relative_to(copy) for path in contents(copy)} ^ expected_files <= {
                Path("checkpoint-previous.h5")
            }
    assert_kept(mine)


def test_a_stopped_repeat_leaves_the_result_and_goes_on_from_its_checkpoint(tmp_path, capsys):
    solve(case := plain(FRAMES), tmp_path)
    before = contents(tmp_path) | put(tmp_path, "snapshots/mine.png")
    del before[tmp_path / ".fem-convect-files"]
    assert stopped(lambda: solve(case, tmp_path), 3)
    assert_kept(before)
    assert "has not finished" in str(fem_convect.open_result(tmp_path))
    assert_whole(fem_convect.run(case, tmp_path))
    log = capsys.readouterr().out
    assert "Going on" in log
    assert "from t = 0.003" in log
    assert not (tmp_path / "replacement").exists()


@pytest.mark.parametrize(("options", "start"), [({}, "0.003"), ({"overwrite": True}, "0")])
def test_the_command_of_a_stopped_run_goes_on_unless_it_overwrites(
    options, start, tmp_path, capsys
):
    assert stopped(lambda: solve(plain(TINY), tmp_path), 3)
    with pytest.raises(CaseError, match="different run"):
        solve(plain(TINY), tmp_path, {"physics.rayleigh": 2e4})
    fem_convect.run(plain(TINY), tmp_path, **options)
    assert f"from t = {start}\n" in capsys.readouterr().out


def test_a_result_folder_that_is_given_as_the_case_is_resumed_where_it_is(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert stopped(lambda: solve(plain(TINY), "far/away"), 3)
    assert main(["far/away", "--resume"]) == 0
    assert stopped(lambda: solve("far/away", None, {"study.end_time": 0.02}, resume=True), 3)
    assert summary_of(Path("far/away"))["time"] == 0.006
    assert main(["far/away", "--resume"]) == 0
    assert summary_of(Path("far/away"))["time"] == 0.02
    assert not Path("results").exists()


@pytest.mark.parametrize("name", ["summary.json", "profiles.csv", "snapshots/000002.h5", "stages"])
def test_a_users_file_that_a_run_would_replace_is_named_and_kept(name, tmp_path):
    mine = put(tmp_path, name)
    with pytest.raises(CaseError, match=f"{name} was not written by this run"):
        solve(plain(FRAMES), tmp_path, overwrite=True)
    assert contents(tmp_path) == mine


def test_an_edited_result_is_the_users(tmp_path):
    solve(plain(FRAMES), tmp_path)
    mine = put(tmp_path, "profiles.csv", "snapshots.xdmf")
    with pytest.raises(CaseError, match=r"profiles\.csv has changed since"):
        solve(plain(FRAMES), tmp_path)
    (tmp_path / "profiles.csv").rename(tmp_path / "mine.csv")
    solve(plain(TINY), tmp_path, overwrite=True)
    assert (tmp_path / "snapshots.xdmf").read_bytes() == mine[tmp_path / "snapshots.xdmf"]


def test_fields_that_were_rescaled_in_place_are_the_users(tmp_path):
    solve(plain(TINY), tmp_path)
    with h5py.File(tmp_path / "fields.h5", "r+") as file:
        file["temperature"][:] *= 2500
    with pytest.raises(CaseError, match=r"fields\.h5 has changed since"):
        solve(plain(TINY), tmp_path, overwrite=True)


def test_the_seal_of_a_large_file_shows_a_change_to_any_hundredth_of_it(tmp_path):
    path, seals = tmp_path / "fields.h5", set()
    for part in range(101):
        path.write_bytes(np.repeat(np.arange(100) == part, 10_000).tobytes())
        seals.add(seal_of(path))
    assert len(seals) == 101


def test_a_folder_whose_visible_files_were_deleted_holds_no_run(tmp_path):
    solve(plain(TINY), tmp_path)
    for path in tmp_path.glob("[!.]*"):
        path.unlink()
    with pytest.raises(CaseError, match="no result folder"):
        fem_convect.open_result(tmp_path)
    assert_whole(solve(plain(TINY), tmp_path, {"physics.rayleigh": 2e4}, resume=True))


def test_a_hard_linked_backup_of_a_stopped_run_stays_as_it_was(tmp_path):
    assert stopped(lambda: solve(plain(FRAMES), tmp_path / "out"), 3)
    before = contents(shutil.copytree(tmp_path / "out", tmp_path / "kept", copy_function=os.link))
    assert_whole(solve(plain(FRAMES), tmp_path / "out"))
    assert_kept(before)


def test_a_result_shows_the_settings_that_it_was_run_with(tmp_path):
    saved = solve(plain(TINY), tmp_path).folder / "case.toml"
    saved.write_text(saved.read_text().replace("10000.0", "3e4"))
    assert fem_convect.open_result(tmp_path).settings["physics"]["rayleigh"] == 1e4


def test_a_file_that_appears_in_mid_run_is_renamed(tmp_path, monkeypatch):
    write = checkpoint.write

    def write_and_add(*arguments):
        write(*arguments)
        put(tmp_path, "summary.json")

    monkeypatch.setattr(checkpoint, "write", write_and_add)
    assert_whole(solve(plain(TINY), tmp_path))
    assert (tmp_path / "summary-yours.json").read_text() == "my summary.json"


def test_a_copied_and_edited_case_file_is_never_replaced(tmp_path):
    saved = solve(plain(TINY), tmp_path / "a").folder / "case.toml"
    (folder := tmp_path / "b").mkdir()
    (copy := folder / "case.toml").write_text(saved.read_text().replace("10000.0", "3e4"))
    before = contents(folder)
    for case, options in itertools.product([copy, plain(TINY)], [{}, {"overwrite": True}]):
        with pytest.raises(CaseError, match=r"case\.toml .* would be lost"):
            solve(case, folder, {"physics.rayleigh": 2e4}, **options)
    assert contents(folder) == before


def test_a_folders_case_file_may_be_edited_to_go_on_but_keeps_its_comments(tmp_path):
    saved = solve(plain(TINY), tmp_path).folder / "case.toml"
    saved.write_text(saved.read_text().replace("end_time = 0.006", "end_time = 8e-3"))
    assert solve(saved, tmp_path, resume=True).summary["time"] == 0.008
    saved.write_text(saved.read_text().replace("end_time = 0.008", "end_time = 0.01 # as in Fig 2"))
    with pytest.raises(CaseError, match="would be lost"):
        solve(saved, tmp_path, resume=True)


@pytest.mark.parametrize("is_a_result", [False, True])
def test_a_table_that_a_run_reads_is_never_replaced(is_a_result, tmp_path):
    if is_a_result:
        solve(plain(TINY), tmp_path)
    else:
        (tmp_path / "profiles.csv").write_text("depth,viscosity\n0,1\n1,10\n")
    before, table = contents(tmp_path), {"material.viscosity": tmp_path / "profiles.csv"}
    with pytest.raises(CaseError, match=r"profiles\.csv is an input"):
        solve(plain(TINY), tmp_path, table, overwrite=True)
    assert contents(tmp_path) == before


def test_another_run_in_the_place_of_a_point_is_not_taken_for_it(tmp_path):
    solve(sweep := plain(STUDIES["sweep"]), tmp_path)
    solve(plain(TINY), tmp_path / "points/0001", overwrite=True)
    with pytest.raises(CaseError, match="0001 was not written"):
        solve(sweep, tmp_path)
    solve(plain(TINY), tmp_path, overwrite=True)
    assert [path.name for path in (tmp_path / "points").iterdir()] == ["0001"]
    assert_whole(fem_convect.open_result(tmp_path / "points/0001"))


@pytest.mark.parametrize("name", ["transient", "sweep", "onset", "onset-stopped", "file-mesh"])
def test_a_folder_of_an_earlier_release_loses_just_what_its_run_wrote(name, tmp_path):
    folder, fresh = shutil.copytree(STORED / name, tmp_path / name), tmp_path / "fresh"
    free = [each for each in NAMES if not (folder / each).exists()]
    mine = put(folder, *free, "snapshots/000042.h5")
    solve(plain(TINY), folder, overwrite=True)
    assert_kept(mine)
    solve(plain(TINY), fresh)
    left = {path.relative_to(folder) for path in contents(folder) if path not in mine}
    assert left == {path.relative_to(fresh) for path in contents(fresh)}


def test_a_report_replaces_its_own_files_and_no_others(tmp_path, monkeypatch):
    monkeypatch.setattr("fem_convect.post.figures.names_for", lambda result: [])
    result = solve(plain(TINY), tmp_path)
    mine = put(tmp_path, "report.html")
    with pytest.raises(CaseError, match="would be lost"):
        result.report()
    assert_kept(mine)
    (tmp_path / "report.html").unlink()
    page = result.report().read_bytes()
    solve(plain(TINY), tmp_path, {"physics.rayleigh": 2e4}, overwrite=True)
    assert fem_convect.open_result(tmp_path).report().read_bytes() != page


def test_a_report_on_a_read_only_folder_names_the_folder(tmp_path, monkeypatch):
    def refuse(record):
        raise PermissionError

    monkeypatch.setattr("fem_convect.post.figures.names_for", lambda result: [])
    monkeypatch.setattr("fem_convect.output.record.Record.save", refuse)  # root may write anywhere
    with pytest.raises(CaseError, match="onset is read-only"):
        fem_convect.open_result(shutil.copytree(STORED / "onset", tmp_path / "onset")).report()


def test_validate_replaces_another_run_only_if_it_is_told_to(tmp_path, capsys):
    solve(plain(TINY), tmp_path / "blankenbach-1a")
    before, words = contents(tmp_path), ["validate", "blankenbach-1a", "--output", str(tmp_path)]
    assert main(words) == 2
    assert "holds a different run" in capsys.readouterr().err
    assert contents(tmp_path) == before
    assert main([*words, "--overwrite"]) == 0


@pytest.mark.skipif(not Path("/proc/self/io").exists(), reason="it reads Linux's count of bytes")
@pytest.mark.parametrize("settings", [{}, BY_GRID], ids=["elements", "stream-function"])
def test_frames_cost_bytes_in_proportion_to_their_number(settings, tmp_path):
    def moved():
        return np.array(Path("/proc/self/io").read_text().split()[1:4:2], dtype=float)

    def cost(frames):
        before = moved()
        interval = {"time.snapshot_interval": 0.006 / frames}
        result = solve(plain(TINY | settings | interval), tmp_path / str(frames))
        for index in range(frames):
            result.snapshot(index)
        return moved() - before

    cost(1)
    assert (cost(100) < 5.2 * cost(20)).all()
