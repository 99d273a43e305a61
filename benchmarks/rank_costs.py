"""What output and a mesh file cost each rank:  python benchmarks/rank_costs.py [output] [mesh]

Costs are measured on a small mesh, by the cell, and scaled to 3 million hexahedra, which have 100
million unknowns. It needs Linux. CHECKOUT names another checkout to measure.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import fem_convect  # isort: skip  (it caps the threads of BLAS, so it comes before NumPy)
import numpy as np
from measuring import main, show

JOB_CELLS, JOB_RANKS, GIB = 3e6, 500, 2**30
OUTPUT_CELLS, MESH_CELLS = 24, 56  # along each edge


def counter(file: str, name: str) -> int:
    lines = Path("/proc/self", file).read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(f"{name}:"))


def on_ranks(ranks: int, task: str, path: Path) -> list[dict[str, float]]:
    """What one of the tasks below finds on each rank."""
    launcher = [str(Path(sys.executable).with_name("mpirun")), "-n", str(ranks)]
    checkout = os.environ.get("CHECKOUT", str(Path(__file__).parent.parent))
    words = [*launcher, sys.executable, __file__, "--rank", task, str(path)]
    return json.loads(subprocess.check_output(words, env=os.environ | {"PYTHONPATH": checkout}))


def writing(comm, folder: Path) -> dict[str, float]:
    from fem_convect.mesh.shapes import geometry_of
    from fem_convect.model.conduction import conduction
    from fem_convect.model.model import Model
    from fem_convect.output import checkpoint
    from fem_convect.output.xdmf import FieldWriter
    from fem_convect.runs.stages import stored
    from fem_convect.runtime.ranks import Team

    settings = {"domain.size": [1, 1, 1], "mesh.resolution": OUTPUT_CELLS}
    case = fem_convect.load("blankenbach-1a", settings)
    model = Model(case, geometry_of(case).level(OUTPUT_CELLS, 2), comm)
    w, found = conduction(model), {"cells": len(model.grid.cell_numbers)}

    def save() -> None:
        saved = checkpoint.Checkpoint([model.layout.state(w)] * 4, checkpoint.Progress([0.0]))
        checkpoint.write(comm, folder, saved, case.to_toml(), "")

    tasks = {"fields": lambda: FieldWriter(model, folder).single("fields", w), "checkpoint": save}
    for name, task in tasks.items():
        task()  # which compiles
        comm.barrier()
        start, before = time.perf_counter(), counter("io", "wchar")
        task()
        found[f"{name} seconds"] = time.perf_counter() - start
        found[f"{name} written"] = counter("io", "wchar") - before
        tracemalloc.start()
        task()
        found[f"{name} peak"] = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    before = counter("io", "rchar")
    run = SimpleNamespace(team=Team(comm), geometry=model.geometry, ranks_for=lambda _: comm.size)
    stored(run, folder)
    return found | {"read": counter("io", "rchar") - before}


def output() -> None:
    for ranks in (1, 2):
        with tempfile.TemporaryDirectory() as folder:
            found = on_ranks(ranks, "writing", Path(folder))
        for name in ("fields", "checkpoint"):
            label, written = f"{name}, {ranks} rank(s):", [r[f"{name} written"] for r in found]
            peak = max(rank[f"{name} peak"] / rank["cells"] for rank in found)
            show(f"{label} seconds for {sum(written) / 2**20:.0f} MiB", found[0][f"{name} seconds"])
            show(f"{label} peak of arrays, in bytes for each cell", peak, at_most=5000)
            if ranks == 1:
                show(f"{label} the same in GiB at 10 million unknowns", peak * JOB_CELLS / 10 / GIB)
            else:
                show(f"{label} the first rank's part of the bytes", written[0] / sum(written), 0.55)
                show(f"{label} GiB on each of 500 ranks", peak * JOB_CELLS / JOB_RANKS / GIB)
    read = [rank["read"] for rank in found]
    show("checkpoint, 2 rank(s): the first rank's part of the reading", read[0] / sum(read), 0.55)


def reading(comm, path: Path) -> dict[str, float]:
    """The first rank goes first, so that it is the one that does the work."""
    import scipy.sparse.csgraph
    import scipy.spatial  # noqa: F401

    import fem_convect.mesh.unstructured
    from fem_convect.mesh.shapes import geometry_of
    from fem_convect.runtime.ranks import sleep_at_barrier

    settings = {"domain.shape": "file", "domain.file": path, "domain.top": 2, "domain.bottom": 1}
    fem_convect.load("blankenbach-1a")
    found, before = {}, {name: counter("status", name) for name in ("RssAnon", "RssShmem", "VmRSS")}
    for turn in range(comm.size):
        if turn == comm.rank:
            start = time.process_time()
            geometry = geometry_of(fem_convect.load("blankenbach-1a", settings))
            level = geometry.level(1, 2)
            geometry.share(level, comm.rank, JOB_RANKS)
            geometry.locate(level, np.array([[0.5, 0.5, 0.5], [0.5, 0.5, 1.1]]))
            found["seconds"] = time.process_time() - start
        sleep_at_barrier(comm)
    files = {os.stat(link).st_ino: os.stat(link).st_size for link in memory_files()}
    return found | {
        "own": 1024 * (counter("status", "RssAnon") - before["RssAnon"]),
        "peak": 1024 * (counter("status", "VmHWM") - before["VmRSS"]),
        "shared": sum(files.values()),
    }


def memory_files() -> list[Path]:
    links = Path("/proc/self/fd").iterdir()
    return [link for link in links if "memfd:fem-convect" in os.path.realpath(link)]


def write_cube(path: Path, count: int) -> None:
    import meshio

    index = np.indices([count + 1] * 3).reshape(3, -1).T
    ring, steps = np.array([(0, 0), (1, 0), (1, 1), (0, 1)]), (count + 1) ** np.arange(3)[::-1]
    corners = np.concatenate([ring @ steps[:2], ring @ steps[:2] + 1])
    cells = np.flatnonzero((index < count).all(axis=1))[:, None] + corners
    blocks = [("quad", cells[::count, :4]), ("quad", cells[count - 1 :: count, 4:])]
    blocks.append(("hexahedron", cells))
    tags = [np.full(len(rows), tag) for tag, (_, rows) in enumerate(blocks, start=1)]
    data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    # A regular grid would compress much faster than a real mesh does.
    shifts = np.random.default_rng(0).uniform(-0.1, 0.1, index.shape) * (index % count > 0)
    meshio.Mesh((index + shifts) / count, blocks, cell_data=data).write(path, "gmsh22")


def seconds_to_copy(path: Path) -> float:
    """The first rank alone writes a result folder's copy of the mesh, once in a run."""
    from fem_convect.case.meshes.gmsh import read_gmsh
    from fem_convect.case.meshes.source import write_copy

    source, start = read_gmsh(path), time.process_time()
    write_copy(source, str(path), path.with_suffix(".npz"))
    return time.process_time() - start


def mesh() -> None:
    with tempfile.TemporaryDirectory() as folder:
        write_cube(path := Path(folder, "cube.msh"), MESH_CELLS)
        first, other = on_ranks(2, "reading", path)
        copying = seconds_to_copy(path)
    scale, label = JOB_CELLS / MESH_CELLS**3, "mesh file, scaled to 3 million cells:"
    show(f"{label} seconds, reader", scale * first["seconds"])
    show(f"{label} peak GiB, reader", scale * first["peak"] / GIB)
    show(f"{label} seconds, mesh-copy.npz", scale * copying)
    show(f"{label} GiB shared on a machine", scale * first["shared"] / GIB)
    show(f"{label} seconds, other ranks", scale * other["seconds"], at_most=5)
    show(f"{label} own GiB, other ranks", scale * other["own"] / GIB, at_most=0.1)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--rank"]:
        from fem_convect.runtime.launcher import world

        task = {"writing": writing, "reading": reading}[sys.argv[2]]
        if results := world().gather(task(world(), Path(sys.argv[3]))):
            print(json.dumps(results))
    else:
        main({"output": output, "mesh": mesh})
