"""Every rank writes its own rows, and the ranks of a machine read a mesh file once between them."""

import errno
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from building import mpirun
from meshing import MESHES, case_on, grid, saved
from mpi4py import MPI

from fem_convect.mesh.shapes import geometry_of
from fem_convect.output import checkpoint
from fem_convect.output.checksums import are_whole, write_sealed
from fem_convect.output.parallel_hdf5 import new_file
from fem_convect.runtime import shared_memory

TABLE = np.arange(42.0).reshape(7, 3, 2)
needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs memory files")


def on_ranks(ranks, program, *arguments):
    """The dictionary `found` of each rank."""
    ending = "\nif found := comm.gather(found): print(json.dumps(found))"
    words = [*mpirun(ranks), sys.executable, "-c", program + ending, *map(str, arguments)]
    done = subprocess.run(words, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


WRITING = """
import json, os, platform, resource, sys
from pathlib import Path
import numpy as np
from fem_convect import CaseError
from fem_convect.runtime import launcher
comm = launcher.world()
from fem_convect.mesh.geometry import Discretisation, block
from fem_convect.model.state import State
from fem_convect.output import checkpoint, parallel_hdf5

os.chdir(sys.argv[1])
parallel_hdf5._PIECE_BYTES, pwrite, is_last = 100, os.pwrite, comm.rank == comm.size - 1
table = np.asfortranarray(np.arange(42.0).reshape(7, 3, 2))[block(7, comm.rank, comm.size)]
found, written = {"rows": len(table)}, []
os.pwrite = lambda file, data, at: written.append(pwrite(file, data[:40], at)) or written[-1]

def save(name):
    if comm.rank == 0:
        os.makedirs(name, exist_ok=True)
    states = [State(None, Discretisation((7,), 2), rows, comm.size) for rows in (table, table[:0])]
    saved = checkpoint.Checkpoint(states, checkpoint.Progress([0.0]))
    checkpoint.write(comm, Path(name), saved, "", "")

def verdicts(name):
    return list(checkpoint.verify(comm, Path(name)).values())

save("plain")
found["bytes"] = sum(written)

save("full")
limits = resource.getrlimit(resource.RLIMIT_FSIZE)
if is_last:
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
try:
    save("full")
except OSError as error:
    found["error"] = error.errno, error.filename
resource.setrlimit(resource.RLIMIT_FSIZE, limits)

save("damaged")
save("damaged")
if comm.rank == 0:
    path, last = Path("damaged/checkpoint.h5"), np.array([40.0, 41.0])
    path.write_bytes(path.read_bytes().replace(last.tobytes(), last[::-1].tobytes()))
found["damaged"] = verdicts("damaged")

if comm.rank:  # as on another machine, where the second rank finds an old file of the same name
    platform.node = lambda: "another"
    os.makedirs(f"disk-{comm.rank}/apart")
    os.chdir(f"disk-{comm.rank}")
    if comm.rank == 1:
        Path("apart/checkpoint.h5.partial").write_bytes(bytes(64))
save("apart")
found["apart"] = verdicts("apart")
if comm.size > 1:
    try:
        checkpoint.read(comm, *comm.bcast(None if comm.rank else checkpoint.find(Path("apart"))))
    except CaseError as error:
        found["refusal"] = str(error)
"""


@pytest.fixture(scope="module", params=[1, pytest.param(2, marks=pytest.mark.long), 3])
def written(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("written")
    return folder, on_ranks(request.param, WRITING, folder)


def table_in(folder):
    path, _ = checkpoint.find(folder)  # on one rank, however many made the checksums
    with h5py.File(path) as file:
        return file["state-0"][:]


def test_each_rank_writes_its_own_rows_and_no_others(written):
    folder, found = written
    np.testing.assert_array_equal(table_in(folder / "plain"), TABLE)
    assert [rank["bytes"] for rank in found] == [rank["rows"] * TABLE[0].nbytes for rank in found]


def test_a_write_that_fails_on_one_rank_fails_on_all_and_leaves_the_old_file(written):
    folder, found = written
    assert [rank["error"] for rank in found] == [[errno.EFBIG, "full/checkpoint.h5"]] * len(found)
    assert os.listdir(folder / "full") == ["checkpoint.h5"]
    np.testing.assert_array_equal(table_in(folder / "full"), TABLE)


def test_all_ranks_learn_that_two_numbers_of_the_last_one_have_changed_places(written):
    assert all(rank["damaged"] == [False, True] for rank in written[1])


def test_ranks_on_another_disk_write_through_the_first_and_refuse_to_read(written):
    folder, found = written
    np.testing.assert_array_equal(table_in(folder / "apart"), TABLE)
    assert all(rank["apart"] == [True] for rank in found)
    if len(found) > 1:
        assert all("rank 1 cannot read" in rank["refusal"] for rank in found)
        assert (folder / "disk-1/apart/checkpoint.h5.partial").read_bytes() == bytes(64)


def test_any_one_bit_of_a_checkpoints_numbers_shows_in_its_checksum(tmp_path):
    with new_file(MPI.COMM_SELF, path := tmp_path / "file.h5") as file:
        seals = {"rows": write_sealed(MPI.COMM_SELF, file, "rows", TABLE)}
    assert are_whole(MPI.COMM_SELF, path, seals)
    whole = path.read_bytes()
    for bit in range(0, 8 * TABLE.nbytes, 13):
        data = bytearray(whole)
        data[whole.index(TABLE.tobytes()) + bit // 8] ^= 1 << bit % 8
        path.write_bytes(data)
        assert not are_whole(MPI.COMM_SELF, path, seals)


FIELDS = """
import json, sys
from pathlib import Path
from fem_convect import load
from fem_convect.runtime import launcher
comm = launcher.world()
from fem_convect.mesh.geometry import Discretisation
from fem_convect.initial_conditions.initial_state import initial_vector
from fem_convect.model.model import Model
from fem_convect.output import checkpoint, xdmf

case = load("blankenbach-1a", {"domain.shape": "file", "domain.file": sys.argv[1]})
model, found = Model(case, Discretisation((), 2), comm), {}
folder = Path(sys.argv[2], str(comm.size))
folder.mkdir(exist_ok=True)
w = initial_vector(model, None)
w[model.layout.velocity] = model.layout.x**2
xdmf.FieldWriter(model, folder).single("fields", w)
saved = checkpoint.Checkpoint([model.layout.state(w)], checkpoint.Progress([0.0]))
checkpoint.write(comm, folder, saved, case.to_toml(), "")
table = checkpoint.read(comm, *checkpoint.find(folder)).states[0].table
assert (table == saved.states[0].table).all()
"""


@pytest.mark.long
def test_three_ranks_write_the_files_that_one_does(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["", str(MESHES / "plain.msh"), str(tmp_path)])
    exec(FIELDS, {})
    on_ranks(3, FIELDS, *sys.argv[1:])
    for name in ("fields.h5", "checkpoint.h5"):
        with h5py.File(tmp_path / "1" / name) as one, h5py.File(tmp_path / "3" / name) as three:
            assert set(one) == set(three)
            for key in set(one) - {"header"}:
                np.testing.assert_allclose(three[key], one[key], rtol=0, atol=1e-11)


READING = """
import json, sys
import numpy as np
from fem_convect import CaseError, load
from fem_convect.runtime import launcher
comm = launcher.world()
from fem_convect.case import meshfile
from fem_convect.mesh import unstructured
from fem_convect.mesh.shapes import geometry_of

found = {"work": []}

def counted(module, name):
    real = getattr(module, name)
    setattr(module, name, lambda *given: found["work"].append(name) or real(*given))

def file_under(array):
    for line in open("/proc/self/maps"):
        span, _, _, _, inode = line.split()[:5]
        start, end = (int(number, 16) for number in span.split("-"))
        if start <= array.ctypes.data < end:
            return int(inode)

for name in ("_parse", "_prepared"):
    counted(meshfile, name)
counted(unstructured, "tree_of_centres")
named = {"domain.shape": "file", "domain.file": sys.argv[1]}
case = lambda more: load("blankenbach-1a", named | more)
geometry = geometry_of(case({}))
found["cells"] = geometry.locate(None, np.array([[0.6, 0.1], [0.9, 1.2]]))[0].tolist()
mesh, tree = geometry.mesh, geometry._tree
arrays = mesh.points, mesh.cells.nodes, mesh.boundaries._corners, tree.data, tree.indices
found["files"] = [*map(file_under, arrays)]
found["once"] = comm.allreduce(found["work"])
try:
    case({"domain.top": "lid"})
except CaseError as error:
    found["error"] = str(error)
if comm.rank == comm.size - 1:  # loading is not collective
    found["alone"] = case({"domain.top": 2})["mesh.cell"]
"""


@needs_linux
def test_the_ranks_of_a_machine_read_a_mesh_once_and_hold_one_copy(tmp_path):
    found = on_ranks(3, READING, saved(grid(4, 4), tmp_path / "grid.msh"))
    assert sorted(found[0]["once"]) == ["_parse", "_prepared", "tree_of_centres"]
    for rank in found:
        assert rank["cells"] == [8, 15]
        assert rank["files"] == found[0]["files"]
        assert all(rank["files"])
        assert 'no boundary named "lid"' in rank["error"]
    assert found[-1]["alone"] == "quadrilateral"


@pytest.fixture
def notes(tmp_path, monkeypatch):
    """The folder of notes of a process that takes itself for one of two."""
    monkeypatch.setenv("PMI_SIZE", "2")
    monkeypatch.setattr(shared_memory, "_NOTES", tmp_path)
    return tmp_path


@needs_linux
def test_the_note_of_a_killed_process_misleads_no_one_and_none_is_left(notes):
    program = (
        "import os, pathlib, sys, numpy; from fem_convect.runtime import shared_memory\n"
        "shared_memory._NOTES = pathlib.Path(sys.argv[1])\n"
        "kept = shared_memory.once_per_machine('key', lambda: numpy.zeros(3))\n"
        "os.kill(os.getpid(), 9)"
    )
    assert subprocess.run([sys.executable, "-c", program, notes]).returncode == -signal.SIGKILL
    (note,) = notes.iterdir()
    value = shared_memory.once_per_machine("key", lambda: np.ones(3))
    assert list(notes.iterdir()) == [note]
    assert (
        shared_memory.once_per_machine("key", pytest.fail).tolist() == value.tolist() == [1, 1, 1]
    )
    del value
    assert not list(notes.iterdir())


def test_a_rank_that_cannot_share_makes_its_own(notes, monkeypatch):
    monkeypatch.setattr(shared_memory, "_NOTES", Path(notes, "missing"))
    assert shared_memory.once_per_machine("key", lambda: np.ones(3)).tolist() == [1, 1, 1]


def test_a_point_is_found_in_a_long_cell_beside_many_small_ones(tmp_path):
    def crowded(x):
        return np.column_stack([np.where(x[:, 0] < 1, x[:, 0] / 100, 1), x[:, 1]])

    geometry = geometry_of(case_on(saved(grid(41, 4, shape=crowded), tmp_path / "grid.msh")))
    cells, _ = geometry.locate(None, np.column_stack([np.full(4, 0.02), np.arange(0.1, 1, 0.25)]))
    assert cells.tolist() == [160, 161, 162, 163]
