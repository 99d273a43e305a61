"""./run builds its environment once, mends it, and names what stops it. The clients are mocks."""

import os
import re
import shutil
import signal
import sqlite3
import subprocess
import tomllib
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[2]
TOOLS = "bash cat chmod cksum dirname env flock getconf ln mkdir mv readlink rm sed sleep uname"
# It notes its arguments, and makes an environment whose Python notes its own.
CLIENT = """
[ "$1" = --version ] && exit
echo "${0##*/} $*" >>"$CALLS"
mkdir -p "$4/bin"
printf '#!/bin/sh\\necho "python $*" >>"$CALLS"' >"$4/bin/python"
chmod +x "$4/bin/python"
"""


class Checkout:
    """The launcher's files, on a machine whose only programs are a few of the system's tools."""

    def __init__(self, folder, name="checkout"):
        self.root, self.bin, self.log = folder / name, folder / "bin", folder / "calls"
        shutil.copytree(ROOT / "install", self.root / "install")
        for file in ("run", "environment.yml"):
            shutil.copy(ROOT / file, self.root)
        self.bin.mkdir()
        self.log.touch()
        for tool in [*TOOLS.split(), "perl"]:
            if path := shutil.which(tool) or shutil.which(tool, path=os.defpath):
                (self.bin / tool).symlink_to(path)
        self.env = {"PATH": str(self.bin), "HOME": str(folder), "CALLS": str(self.log)}

    def mock(self, name, text=CLIENT):
        (path := self.bin / name).unlink(missing_ok=True)
        path.write_text(f"#!/bin/sh\n{text}\n")
        path.chmod(0o755)

    def start(self, *words):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "start_new_session": True}
        return subprocess.Popen([self.root / "run", *words], env=self.env, text=True, **pipes)

    def run(self, *words):
        process = self.start(*words or ["env"])
        return *process.communicate(timeout=60), process.returncode

    @property
    def installs(self):
        return [line for line in self.log.read_text().splitlines() if " create " in line]


@pytest.fixture
def checkout(tmp_path):
    checkout = Checkout(tmp_path)
    checkout.mock("micromamba")
    return checkout


def listed():
    """What environment.yml asks of conda-forge, and of pip."""
    *conda, pip = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    return conda, pip["pip"]


def test_the_environment_pins_every_dependency_within_its_bound():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    conda, pip = listed()
    pins = dict(entry.replace("==", "=").split("=")[:2] for entry in conda + pip)
    pins["matplotlib"] = pins["matplotlib-base"]
    extras = [entry for group in project["optional-dependencies"].values() for entry in group]
    for wanted in map(Requirement, project["dependencies"] + extras):
        if "dolfinx" not in wanted.name:
            assert pins[wanted.name] in wanted.specifier, wanted


def test_the_sqlite_that_jupyter_keeps_its_sessions_in_works():
    assert sqlite3.connect(":memory:").execute("select 6 * 7").fetchone() == (42,)


@pytest.mark.parametrize("client", ["micromamba", "mamba", "conda"])
def test_any_client_installs_the_whole_file_once_from_conda_forge_alone(client, tmp_path):
    checkout = Checkout(tmp_path)
    checkout.mock(client)
    for _ in range(2):
        out, _, status = checkout.run("bash", "-c", "command -v python")
        assert (out, status) == (f"{checkout.root}/.venv/bin/python\n", 0)
    conda, pip = listed()
    (install,) = checkout.installs
    assert install.startswith(client)
    assert install.endswith(" ".join(["--override-channels --channel conda-forge", *conda]))
    assert " ".join(pip) in checkout.log.read_text()


def test_a_change_of_the_file_builds_again(checkout):
    checkout.run()
    with (checkout.root / "environment.yml").open("a") as file:
        file.write("\n")
    checkout.run()
    assert len(checkout.installs) == 2


@pytest.mark.parametrize("is_ours", [True, False])
def test_an_older_environment_is_replaced_and_a_users_own_is_kept(is_ours, checkout):
    (old := checkout.root / ".venv").mkdir()
    (old / "pyvenv.cfg").touch()
    if is_ours:
        (old / "installed").write_text(f"{checkout.root} 1 2\n")
    assert checkout.run()[-1] == 0
    assert not (old / "pyvenv.cfg").exists()
    assert any(checkout.root.glob(".venv*/pyvenv.cfg")) != is_ours


def test_an_install_that_was_killed_is_made_again(checkout):
    checkout.mock("micromamba", f"{CLIENT}\necho halfway; sleep 60")
    process = checkout.start("env")
    assert "halfway\n" in process.stderr
    os.killpg(process.pid, signal.SIGKILL)
    process.communicate()
    checkout.mock("micromamba")
    assert checkout.run()[-1] == 0
    assert len(checkout.installs) == 2


@pytest.mark.parametrize("has_flock", [True, False])
def test_two_first_runs_at_once_install_once(has_flock, checkout):
    if not has_flock:
        (checkout.bin / "flock").unlink(missing_ok=True)
    checkout.mock("micromamba", f"{CLIENT}\nsleep 0.3")
    for process in [checkout.start("env") for _ in range(2)]:
        process.communicate()
        assert process.returncode == 0
    assert len(checkout.installs) == 1


def test_a_path_with_a_space_gets_its_environment_elsewhere(tmp_path):
    checkout = Checkout(tmp_path, "My Models")
    checkout.mock("micromamba")
    python = Path(checkout.run("bash", "-c", "command -v python")[0].strip())
    assert python.is_relative_to(tmp_path / ".local/share/fem-convect")
    assert python.samefile(checkout.root / ".venv/bin/python")


@pytest.mark.parametrize(
    ("said", "cause"),
    [
        ("Download error (6) Could not resolve hostname", "cannot be reached"),
        ("CondaHTTPError: HTTP 000 CONNECTION FAILED for url", "cannot be reached"),
        ("GatewayError: error sending request for url", "cannot be reached"),
        ("No space left on device (os error 28)", "no space left"),
        ("OSError: [Errno 122] Disk quota exceeded", "no space left"),
        ("libmamba Could not solve for environment specs", "no build .* for this platform"),
        ("something else", "for the reason above"),
    ],
)
def test_a_failure_is_shown_with_its_cause(said, cause, checkout):
    checkout.mock("micromamba", f'{CLIENT}\necho "{said}"; exit 1')
    out, err, status = checkout.run()
    *_, theirs, ours = err.splitlines()
    assert (out, status, theirs) == ("", 1, said)
    assert re.search(cause, ours)


@pytest.mark.parametrize(
    ("mocks", "cause"),
    [
        ({"uname": "echo FreeBSD amd64"}, "FreeBSD amd64 is not a supported platform"),
        ({"uname": "echo Linux x86_64", "getconf": "echo glibc 2.17"}, "need 2.28 or later"),
        ({"micromamba": "exit 1"}, "any Python from 3.8 on"),
    ],
)
def test_a_machine_that_cannot_serve_is_told_so_before_any_change(mocks, cause, checkout):
    for name, text in mocks.items():
        checkout.mock(name, text)
    _, err, status = checkout.run()
    assert status == 1
    assert cause in err
    assert not any(checkout.root.glob(".venv*"))
