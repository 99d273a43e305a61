"""The machine's failures are named in one line, and its limits are respected."""

import errno
import fcntl
import json
import os
import re
import resource
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
import ufl
from building import cli, model_of, mpirun, plain, sets, solve, summary_of
from mpi4py import MPI
from petsc4py import PETSc

import fem_convect
from fem_convect.assembly import cache, compilation
from fem_convect.cli import main
from fem_convect.errors import Interrupted, MachineError
from fem_convect.mesh.shapes import geometry_of
from fem_convect.model import sizing
from fem_convect.output import checkpoint
from fem_convect.output import folder as files
from fem_convect.runtime import interrupts, launcher, limits, ranks
from fem_convect.solvers.direct import Direct
from fem_convect.solvers.linear import System

ROOT = Path(__file__).parents[2]
GIB = 2**30
SMALL = {"mesh.resolution": 6}
TRANSIENT = SMALL | {
    "study.kind": "transient",
    "study.end_time": 0.002,
    "time.snapshot_interval": 0.001,
}
RAYLEIGH = {"study.parameters": {"physics.rayleigh": [1e4, 2e4]}}
RANGE = {"study.parameter": "physics.rayleigh", "study.range": [1e4, 2e4]}
STUDIES = {
    "steady": SMALL,
    "transient": TRANSIENT,
    "sweep": SMALL | {"study.kind": "sweep"} | RAYLEIGH,
    "convergence": {"study.kind": "convergence", "study.resolutions": [4, 6, 8]},
    "onset": SMALL | {"study.kind": "onset"},
    "branches": SMALL | {"study.kind": "branches"} | RANGE,
}
needs_full_device = pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")


def python(program, *arguments, ranks=1, env=None):
    launch = mpirun(ranks) if ranks > 1 else []
    words = [*launch, sys.executable, "-c", program, *map(str, arguments)]
    return subprocess.run(words, capture_output=True, text=True, timeout=300, env=env)


def fill_disk_at(monkeypatch, path):
    """Every write to /dev/full fails as on a full disk."""
    begin = files.begin

    def begin_and_fill(*arguments):
        begin(*arguments)
        path.parent.mkdir(exist_ok=True)
        if not path.is_symlink():
            path.symlink_to("/dev/full")

    monkeypatch.setattr(files, "begin", begin_and_fill)


@needs_full_device
@pytest.mark.parametrize(
    ("study", "name"),
    [
        ("transient", "timeseries.csv"),
        ("transient", "checkpoint.h5.partial"),
        ("transient", "snapshots/mesh.h5.partial"),
        ("transient", "snapshots.xdmf.partial"),
        ("transient", "fields.h5.partial"),
        ("transient", "profiles.csv.partial"),
        ("transient", "summary.json.partial"),
        ("sweep", "sweep.csv.partial"),
    ],
)
def test_a_full_disk_is_named_with_the_file_that_met_it(study, name, tmp_path, monkeypatch):
    fill_disk_at(monkeypatch, tmp_path / name)
    with pytest.raises(fem_convect.SolveError, match="the disk is full") as caught:
        solve(plain(), tmp_path, STUDIES[study])
    assert name.removesuffix(".partial") in str(caught.value)
    assert isinstance(caught.value, OSError)
    assert caught.value.errno == errno.ENOSPC
    assert not (tmp_path / "summary.json").exists()


def test_a_checkpoint_that_does_not_fit_leaves_the_last_one_to_resume_from(tmp_path):
    solve(plain(), tmp_path, TRANSIENT)
    saved, longer = (tmp_path / "checkpoint.h5").read_bytes(), {"study.end_time": 0.004}
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    settings = TRANSIENT | longer | {"time.snapshot_interval": None}
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(saved) // 2, before[1]))
    try:
        with pytest.raises(fem_convect.SolveError, match=r"checkpoint\.h5: a file is too large"):
            solve(plain(), tmp_path, settings, resume=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert checkpoint.find(tmp_path)[0].read_bytes() == saved
    assert not list(tmp_path.glob("*.partial"))
    assert solve(plain(), tmp_path, settings, resume=True).summary["time"] == 0.004
    assert not any("damaged" in warning for warning in summary_of(tmp_path)["warnings"])


@pytest.mark.parametrize("study", STUDIES)
def test_a_petsc_error_ends_any_study_with_its_words_in_failure_txt(study, tmp_path, monkeypatch):
    monkeypatch.setattr(System, "linearise", lambda *arguments: PETSc.PC().create().setType("odd"))
    with pytest.raises(fem_convect.SolveError, match=r"^PETSc failed: .*PC type odd") as caught:
        solve(plain(), tmp_path, STUDIES[study])
    assert (tmp_path / "failure.txt").read_text().splitlines() == [str(caught.value)]


def test_a_lack_of_memory_is_tried_only_once_and_never_blamed_on_the_mesh(tmp_path, capsys):
    capped = {"solver.petsc_options.mat_mumps_icntl_23": 1, "mesh.resolution": 32}
    assert main(["blankenbach-1a", *sets(capped), "--output", str(tmp_path)]) == 1
    said = capsys.readouterr()
    (line,) = said.err.splitlines()
    assert line.startswith("error: MUMPS ran out of memory")
    assert "finer mesh" not in said.out + said.err


def test_validate_stops_at_a_failure_of_the_machine(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(Direct, "prepare", lambda *arguments, **options: bytearray(2**62))
    assert main(["validate", "--quick", "--output", str(tmp_path)]) == 1
    assert capsys.readouterr().err.startswith("error: out of memory")
    assert len(list(tmp_path.iterdir())) == 1


ON_TWO_RANKS = """
import errno, glob, json, os, sys, fem_convect
from mpi4py import MPI
from fem_convect.model.model import Model

def attempt(settings):
    case = fem_convect.load("blankenbach-1a", {"mesh.resolution": 6} | settings)
    try:
        fem_convect.run(case, sys.argv[1], overwrite=True, quiet=True)
    except fem_convect.SolveError as error:
        said = MPI.COMM_WORLD.gather(str(error))
        if said:
            print(json.dumps(said), flush=True)

def fsync(handle, real=os.fsync):
    if glob.glob("*.h5.partial", root_dir=sys.argv[1]):
        raise OSError(errno.EDQUOT, "")
    real(handle)

for ranks in ("auto", "all"):
    attempt({"solver.ranks": ranks, "solver.petsc_options.pc_type": "nonsense"})
os.fsync = fsync
attempt({"solver.ranks": "all"})
if MPI.COMM_WORLD.rank:
    Model.residual = lambda *arguments, **options: bytearray(2**62)
attempt({"solver.ranks": "all"})
"""


AFTER_NUMBA = """
import sys
from mpi4py import MPI
import dolfinx.fem.petsc, numba
import fem_convect
case = fem_convect.load("blankenbach-1a", {"mesh.resolution": 6})
print(fem_convect.run(case, sys.argv[1], quiet=True).mesh()["temperature"].max())
"""


@pytest.mark.long
def test_a_program_may_load_dolfinx_with_numba_first(tmp_path):
    done = python(AFTER_NUMBA, tmp_path)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == pytest.approx(1)


@pytest.mark.long
def test_ranks_raise_together_if_they_can_and_one_that_fails_alone_ends_the_job(tmp_path):
    done = python(ON_TWO_RANKS, tmp_path, ranks=2)
    caught = [json.loads(line) for line in done.stdout.splitlines()]
    for (first, second), cause in zip(caught, ["nonsense", "nonsense", "quota"], strict=True):
        assert first == second
        assert cause in first
    assert done.returncode == 1
    (line,) = done.stderr.splitlines()
    assert line.startswith("error: out of memory")
    assert "out of memory" in (tmp_path / "failure.txt").read_text()


@pytest.fixture(scope="module")
def compile_x():
    """Compiles the coordinate x, and returns its value in the middle of the first of 2×2 cells."""
    model = model_of(plain(), 2)
    mesh, middle = model.grid.mesh, model.layout.element.points.mean(axis=0, keepdims=True)

    def value():
        expression = compilation.compile_expression(ufl.SpatialCoordinate(mesh)[0], middle)
        return expression.eval(mesh, mesh.topology.original_cell_index.argsort()[:1]).item()

    return value


@pytest.fixture
def cold(compile_x, tmp_path, monkeypatch):
    """An empty cache, and an empty folder for temporary files."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(compilation, "_KEPT", {})
    monkeypatch.setattr(tempfile, "tempdir", tempfile.mkdtemp(dir=tmp_path))
    return cache.folder()


def contents(folder):
    return {path.name: (path.stat().st_ino, path.stat().st_mtime_ns) for path in folder.iterdir()}


def test_a_warm_cache_needs_neither_compiling_nor_any_writing(compile_x, cold, monkeypatch):
    compile_x()
    (lock,) = cold.glob("*.lock")
    lock.unlink()
    before = contents(cold)
    monkeypatch.delattr(compilation, "_compile")
    cold.chmod(0o555)
    assert compile_x() == pytest.approx(0.25)
    cold.chmod(0o755)
    assert contents(cold) == before
    assert not os.listdir(tempfile.tempdir)


@pytest.mark.parametrize("fault", ["cannot be made", "full"])
def test_forms_compile_once_without_a_cache(fault, compile_x, cold, monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.ENOSPC, "")

    if fault == "full":
        monkeypatch.setattr(shutil, "copy", refuse)
    else:
        monkeypatch.setenv("XDG_CACHE_HOME", os.devnull)
    assert compile_x() == pytest.approx(0.25)
    monkeypatch.delattr(compilation, "_compile")
    assert compile_x() == pytest.approx(0.25)
    assert all(name.endswith(".lock") for name in contents(cold))


def test_a_damaged_library_is_compiled_again(compile_x, cold):
    compile_x()
    (library,) = cold.glob("*.so")
    library.unlink()
    library.write_bytes(b"")
    assert compile_x() == pytest.approx(0.25)
    assert library.stat().st_size > 0


def test_another_nodes_compilation_is_neither_awaited_nor_deleted(compile_x, cold, monkeypatch):
    compile_x()
    (marker,) = cold.glob("*.cached")
    marker.unlink()
    for source in (own := marker.with_suffix(""), other := cold / "libffcx_forms_0.c"):
        source.write_text("under way")
    monkeypatch.setattr(fcntl, "flock", lambda *arguments: None)
    assert compile_x() == pytest.approx(0.25)
    assert marker.exists()
    assert own.read_text() == other.read_text() == "under way"


COMPILE_AREA = """
import fem_convect, mpi4py.MPI, ufl
from dolfinx import fem, mesh
from fem_convect.assembly.compilation import compile_form

box = mesh.create_rectangle(mpi4py.MPI.COMM_SELF, [(0, 0), (3, 2)], (1, 1))
compiled = compile_form(1 * ufl.dx(ufl.Mesh(box.ufl_domain().ufl_coordinate_element())))
print(round(fem.assemble_scalar(fem.create_form(compiled, [], box, {}, {}, {})), 9))
"""


def test_a_run_that_is_killed_while_compiling_blocks_no_other(compile_x, cold, tmp_path):
    (killer := tmp_path / "cc").write_text("kill -KILL $PPID")
    environment = os.environ | {"CC": f"sh {killer}", "TMPDIR": tempfile.tempdir}
    assert python(COMPILE_AREA, env=environment).returncode == -signal.SIGKILL
    assert [Path(name).suffix for name in contents(cold)] == [".lock"]
    assert compile_x() == pytest.approx(0.25)


@pytest.mark.parametrize("option", ["noexec", "ro"])
def test_forms_compile_though_the_cache_is_mounted_so(option, cold, monkeypatch):
    script = f'mount -t tmpfs -o {option} none "$0" && exec "$@"'
    mounted = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, cold]
    if not shutil.which("unshare") or subprocess.run([*mounted, "true"]).returncode:
        pytest.skip("needs a mount namespace of its own")
    monkeypatch.setenv("TMPDIR", tempfile.tempdir)
    words = [*mounted, sys.executable, "-c", COMPILE_AREA]
    done = subprocess.run(words, capture_output=True, text=True, timeout=300)
    assert (done.stdout, done.stderr) == ("6.0\n", "")
    assert not os.listdir(tempfile.tempdir)


@pytest.mark.parametrize("name", ["INT", "TERM"])
def test_a_signal_that_also_ends_the_compiler_is_a_stop_and_no_failure(
    name, compile_x, cold, tmp_path, monkeypatch
):
    (compiler := tmp_path / "cc").write_text(f"kill -{name} $PPID $$")
    monkeypatch.setenv("CC", f"sh {compiler}")
    with pytest.raises(Interrupted) as caught, interrupts.deferred(None):
        compile_x()
    assert caught.value.signal_number == signal.Signals[f"SIG{name}"]
    assert not os.listdir(tempfile.tempdir)


def test_a_signal_ends_the_wait_for_another_runs_compiler(cold, monkeypatch):
    naps = []

    def nap(seconds):
        assert not naps
        naps.append(seconds)
        signal.raise_signal(signal.SIGTERM)

    with interrupts.deferred(None), cache.turn(cold, "module"), monkeypatch.context() as patch:
        patch.setattr(cache.time, "sleep", nap)
        with cache.turn(cold, "module"):
            assert interrupts.pending() == signal.SIGTERM


@pytest.mark.parametrize(
    ("compiler", "words"),
    [("no-such-cc", "no-such-cc is not installed"), ("cc -nostdinc", "compiler failed: .*error")],
)
def test_a_bad_compiler_is_named(compiler, words, compile_x, cold, monkeypatch, capfd):
    monkeypatch.setenv("CC", compiler)
    with pytest.raises(MachineError, match=words) as caught:
        compile_x()
    assert "\n" not in str(caught.value)
    assert capfd.readouterr().err == ""


@pytest.mark.skipif(not launcher._is_packaged_mpich(), reason="needs the MPICH of pip or conda")
@pytest.mark.parametrize("size", [1, 2])
def test_open_mpis_launcher_may_start_one_rank_but_no_more(size, tmp_path, monkeypatch):
    given = {"OMPI_COMM_WORLD_SIZE": size, "OMPI_COMM_WORLD_RANK": size - 1, "PMIX_NAMESPACE": 1}
    for name, value in (given | {"PMIX_RANK": size - 1, "PRTE_LAUNCHED": 1}).items():
        monkeypatch.setenv(name, str(value))
    done = cli("blankenbach-1a", *sets(SMALL), "--output", tmp_path / "out")
    assert done.returncode == done.stderr.count("\n") == size - 1
    assert ("./run mpirun" in done.stderr) == (size > 1)
    assert (tmp_path / "out").exists() == (size == 1)


@pytest.mark.parametrize(
    ("variables", "is_alone"),
    [
        ("SLURM_NTASKS=8 SLURM_PROCID=0", True),  # a batch script
        ("SLURM_NTASKS=8 SLURM_STEP_NUM_TASKS=1 SLURM_PROCID=0", True),
        ("SLURM_STEP_NUM_TASKS=8 SLURM_PROCID=0 SLURM_PTY_PORT=1", True),  # srun --pty bash
        ("SLURM_STEP_NUM_TASKS=2 SLURM_PROCID=1 PMI_SIZE=1 PMI_RANK=0", True),
        ("SLURM_STEP_NUM_TASKS=8 SLURM_PROCID=0", False),
        ("SLURM_STEP_NUM_TASKS=8 SLURM_PROCID=3 SLURM_PTY_PORT=1", False),
        ("PMI_SIZE=4 PMI_RANK=0", False),
        ("OMPI_COMM_WORLD_SIZE=4 OMPI_COMM_WORLD_RANK=0 SLURM_STEP_NUM_TASKS=1", False),
    ],
)
def test_a_lone_rank_runs_only_if_it_was_started_alone(variables, is_alone, monkeypatch):
    for assignment in variables.split():
        monkeypatch.setenv(*assignment.split("="))
    if is_alone:
        assert launcher.world().size == 1
    else:
        with pytest.raises(MachineError, match=r"\./run mpirun"):
            launcher.world()


CGROUPS = {
    "v2 under Slurm": (
        "0::/job/step/task",
        ["/ TOP rw shared:1 - cgroup2 cgroup2 rw"],
        {
            "job/memory.max": GIB,
            "job/step/memory.max": 2 * GIB,
            "job/step/cpu.max": "150000 100000",
            "job/step/task/memory.max": "max",
            "job/step/task/cpu.max": "max 100000",
            "other/memory.max": 1,
        },
    ),
    "v2 in Docker": (
        "0::/",
        ["/ TOP ro - cgroup2 cgroup rw"],
        {"memory.max": GIB, "cpu.max": "75000 50000"},
    ),
    "v1 in Docker, below a hidden parent": (
        "4:memory:/docker/1\n3:cpuset:/\n2:cpu,cpuacct:/docker/1/inner\n0::/",
        [
            "/docker/1 TOP/m ro - cgroup cgroup rw,memory",
            "/docker/1 TOP/c ro - cgroup cgroup rw,cpu,cpuacct",
        ],
        {
            "m/memory.limit_in_bytes": 2**63 - 4096,
            "m/memory.stat": f"cache 0\nhierarchical_memory_limit {GIB}",
            "c/cpu.cfs_quota_us": 150000,
            "c/cpu.cfs_period_us": 100000,
            "c/inner/cpu.cfs_quota_us": -1,
            "c/inner/cpu.cfs_period_us": 100000,
        },
    ),
}


@pytest.mark.parametrize("layout", CGROUPS)
def test_limits_come_from_the_own_cgroup_and_its_parents(layout, tmp_path, monkeypatch):
    membership, mounts, values = CGROUPS[layout]
    top = tmp_path / "with space"
    for name, value in values.items():
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        (top / name).write_text(f"{value}\n")
    escaped = str(top).replace(" ", r"\040")
    (tmp_path / "cgroup").write_text(membership)
    (tmp_path / "mountinfo").write_text(
        "".join(f"1 0 0:1 {mount.replace('TOP', escaped)}\n" for mount in mounts)
    )
    monkeypatch.setattr(limits, "_PROCESS", tmp_path)
    assert limits.total([limits.processor_time()]) == 1.5
    assert ranks.workers(MPI.COMM_SELF, everyone=False).memory == GIB


def test_ranks_share_the_limit_of_a_job_but_add_those_of_their_tasks():
    assert limits.total([{"job": 8, "task 1": 3}, {"job": 8, "task 2": 3}]) == 6
    assert limits.total([{"job": 4, "task 1": 3}, {"job": 4, "task 2": 3}]) == 4


def test_a_small_mesh_does_not_fit_if_its_ranks_alone_fill_the_memory():
    geometry = geometry_of(plain())
    level = geometry.level(8, 2)
    assert not sizing.obstacle(geometry, level, "auto", GIB, ranks=1)
    assert "16 ranks" in sizing.obstacle(geometry, level, "auto", GIB, ranks=16)


@pytest.mark.skipif(os.cpu_count() < 2, reason="OpenBLAS would use one thread anyway")
@pytest.mark.parametrize(
    ("given", "threads"),
    [({}, 1), ({"OPENBLAS_NUM_THREADS": "2"}, 2), ({"OMP_NUM_THREADS": "2"}, 2)],
)
def test_blas_has_one_thread_even_if_numpy_came_first_unless_the_user_chose(given, threads):
    program = (
        "import numpy, fem_convect, scipy.linalg, threadpoolctl\n"
        "print({pool['num_threads'] for pool in threadpoolctl.threadpool_info()})"
    )
    clean = {name: value for name, value in os.environ.items() if "NUM_THREADS" not in name}
    assert python(program, env=clean | given).stdout == f"{{{threads}}}\n"


def test_the_slurm_job_stops_by_its_wall_limit_and_goes_on_when_submitted_again(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "run").write_text('#!/bin/sh\necho "$@"')
    (tmp_path / "run").chmod(0o755)
    job = ROOT / "docker/job.slurm"
    said = subprocess.check_output(["bash", job], text=True, env=os.environ | {"SLURM_NTASKS": "8"})
    hours, minutes = re.search(r"#SBATCH --time=(\d+):(\d+):00", job.read_text()).groups()
    assert int(re.search(r"wall_limit=(\d+)", said)[1]) < 3600 * int(hours) + 60 * int(minutes)

    short = SMALL | {"study.kind": "transient", "study.end_time": 0.002}
    words = [*said.removeprefix("mpirun -n 8 python -m fem_convect").split(), *sets(short)]
    assert main([*words, "--set", "time.wall_limit=0.001"]) == 128 + signal.SIGALRM
    assert "Stopped at time.wall_limit" in capsys.readouterr().err
    assert checkpoint.find(folder := tmp_path / "results/case5b")
    assert main(words) == 0
    assert summary_of(folder)["time"] == 0.002
