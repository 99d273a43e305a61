"""One job to a folder, and checkpoints that cannot be opened."""

import errno
import fcntl
import os
import platform
from pathlib import Path

import h5py
import pytest
from building import plain, solve
from output.test_nothing_lost import BY_GRID, TINY, contents, stopped

from fem_convect import CaseError, SolveError
from fem_convect.output import lock

SAVING = TINY | {"time.checkpoint_interval": 0}


def no_locks(handle, operation):
    raise OSError(errno.ENOSYS, "Function not implemented")


def test_the_lock_is_on_a_file_and_leaves_nothing_behind(tmp_path):
    with lock.locked(tmp_path):
        with (tmp_path / lock.LOCK).open("r+") as file, pytest.raises(BlockingIOError):
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        with pytest.raises(CaseError, match="another run is writing"):
            solve(plain(TINY), tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("flock", [lambda *given: None, no_locks], ids=["on one node", "none"])
def test_a_job_on_another_node_is_noticed_without_locks_until_it_dies(flock, tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "_BEAT_SECONDS", 0.2)
    monkeypatch.setattr(fcntl, "flock", flock)
    with lock.locked(tmp_path):
        left = (tmp_path / lock.LOCK).read_bytes()
        monkeypatch.setattr(platform, "node", lambda: "another-node")
        with pytest.raises(CaseError, match="another run is writing"), lock.locked(tmp_path):
            pass
    (tmp_path / lock.LOCK).write_bytes(left)
    with lock.locked(tmp_path):
        assert (tmp_path / lock.LOCK).read_text() == "another-node"


def test_a_broken_link_in_the_place_of_the_folder_is_named(tmp_path):
    (link := tmp_path / "results").symlink_to("unmounted/scratch")
    with pytest.raises(CaseError, match="results is a file or a broken link"):
        solve(plain(TINY), link / "first")


def test_a_checkpoint_that_the_user_holds_open_is_resumed_from(tmp_path):
    assert stopped(lambda: solve(plain(SAVING), tmp_path), 3)
    with h5py.File(tmp_path / "checkpoint.h5"):
        assert not solve(plain(SAVING), tmp_path, resume=True).summary["warnings"]


@pytest.mark.parametrize(
    ("settings", "name"), [({}, "checkpoint.h5"), (BY_GRID, "method-state.npz")]
)
def test_a_checkpoint_that_cannot_be_read_is_named_and_kept(settings, name, tmp_path, monkeypatch):
    assert stopped(lambda: solve(plain(SAVING | settings), tmp_path), 2)
    before, real = contents(tmp_path), Path.open

    def failing(path, *arguments, **options):
        if path.name == name:
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        return real(path, *arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", failing)
        with pytest.raises(SolveError, match=f"{name}: Input/output error"):
            solve(plain(SAVING | settings), tmp_path, resume=True)
    assert contents(tmp_path) == before


def test_a_sweep_is_not_replaced_while_a_job_works_in_one_of_its_points(tmp_path):
    sweep = {"study.kind": "sweep", "study.parameters": {"physics.rayleigh": [1e3, 2e3]}}
    solve(plain(TINY | sweep), tmp_path)
    with lock.locked(tmp_path / "points/0001"), pytest.raises(CaseError, match="is writing"):
        solve(plain(TINY), tmp_path, overwrite=True)
