"""Three dimensions against their targets:  python benchmarks/large.py [NAME]...

It needs the variables that comparison.py names. The figures are in docs/performance.md.
"""

import ctypes
import functools
import subprocess
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import fem_convect  # isort: skip  (it caps the threads of BLAS, so it comes before NumPy)
import numpy as np
from comparison import both, error_of, path_of, released, theirs_of
from measuring import Timed, main, show, timed, warm
from mpi4py import MPI

from fem_convect.assembly import compiler
from fem_convect.case.references import references_for
from fem_convect.forms.unknowns import VELOCITY, Part
from fem_convect.initial_conditions.initial_state import initial_vector
from fem_convect.mesh.shapes import geometry_of
from fem_convect.model.blocks import MatrixFree, Stored
from fem_convect.model.model import Model
from fem_convect.solvers.linear import System

_MULTIPLY_ADD = """typedef double V __attribute__((vector_size(32)));
double run(long n, double x) {
  V a[12], s = {x, x, x, x};
  for (int i = 0; i < 12; i++) a[i] = s * i;
  while (n--)
    _Pragma("GCC unroll 12") for (int i = 0; i < 12; i++) a[i] = a[i] * s + s;
  for (int i = 0; i < 12; i++) s += a[i];
  return s[0] + s[1] + s[2] + s[3];
}"""


@functools.cache
def _exact_box() -> dict[str, Any]:
    """A run with far shorter steps, on the same mesh, stands for the exact one."""
    return timed(path_of("box"), {"time.tolerance": 1e-8, "study.mesh_error": "false"}).series


def box() -> None:
    """At default settings, and at the tolerance of the release, which makes no second run."""
    exact, (ours, old) = _exact_box(), both("box")
    show("  its time over ours", old.seconds / ours.seconds, at_least=5)
    show("  our error", error_of(ours.series, exact))
    show("  its error", error_of(old.series, exact))
    alike = timed(path_of("box"), {"time.tolerance": 1e-6, "study.mesh_error": "false"})
    show("  its time over ours at its tolerance", old.seconds / alike.seconds, at_least=5)
    show("  our error then", error_of(alike.series, exact))


def box_and_peer() -> None:
    """Beside G-ADOPT, with steps and inner solves as loose as will give it an answer."""
    exact, ours = _exact_box(), timed(path_of("box"))
    show("box: seconds", ours.seconds)
    show("  our error", error := error_of(ours.series, exact))
    seconds, answer = theirs_of("box", 12, 3, "--tolerance=1e-2")
    show(f"  G-ADOPT at Courant 3, {len(answer['time']) - 1} steps: seconds", seconds)
    show("  its error", error_of(answer, exact), at_least=error)
    show("  its time over ours", seconds / ours.seconds, at_least=10)


def _march(resolution: int, ranks: int, end: float) -> Timed:
    settings = {"mesh.resolution": resolution, "study.mesh_error": "false"}
    settings |= {"study.end_time": end, "time.tolerance": 1e-4}
    run = timed(path_of("box"), settings, ranks)
    size = f"{run.summary['unknowns']:,} unknowns, {ranks} rank(s), {run.summary['steps']} steps"
    show(f"{size}: seconds", run.seconds)
    print("  ", {part: round(seconds, 1) for part, seconds in run.summary["timings"].items()})
    return run


def five_million() -> None:
    """The first steps of `box`."""
    show("  GiB in all", _march(53, 2, 2e-5).gib, at_most=12)


def ten_million() -> None:
    """The same, for which 12 GiB is an aim and no target."""
    show("  GiB in all", _march(68, 2, 2e-5).gib)


def tenfold() -> None:
    """Whole runs of the same steps, and the iterations that solve the first flow to 1e-6."""
    _march(8, 2, 1e-6)  # which compiles
    small, large, shared = (_march(n, ranks, 3e-4) for n, ranks in ((17, 1), (37, 1), (37, 2)))
    costs = [run.summary["timings"]["total"] / run.summary["steps"] for run in (small, large)]
    show("  the cost of a step, ratio", costs[1] / costs[0], at_most=12)
    show("  speed-up on 2 ranks", large.seconds / shared.seconds, at_least=1.7)
    with ThreadPoolExecutor() as pool:  # two halves that never wait for each other
        halves = [*pool.map(lambda _: _march(29, 1, 3e-4), range(2))]
    alone, together = _march(29, 1, 3e-4).seconds, max(run.seconds for run in halves)
    show("  the most that two cores give, from two separate runs at once", 2 * alone / together)
    for contrast in (100, 1e6):
        few, many = (_iterations("box", n, contrast) for n in (17, 37))
        show(f"  contrast {contrast:g}: iterations from {few} to {many}", many / few, at_most=1.3)
    few, many = (_iterations("shell-stagnant", n, 1e6) for n in (4, 9))
    show(f"  a whole shell: iterations from {few} to {many}", many / few, at_most=1.3)


def _model(name: str, resolution: int, settings: dict[str, Any]) -> tuple[Model, Any]:
    case = fem_convect.load(path_of(name), settings)
    model = Model(case, geometry_of(case).level(resolution, case["mesh.degree"]), MPI.COMM_SELF)
    return model, initial_vector(model, None)


def _iterations(name: str, resolution: int, contrast: float) -> int:
    model, w = _model(name, resolution, {"viscosity.temperature_contrast": contrast})
    system = System(model, "matrix-free", "stokes")
    system.linearise(w)
    system.solve(system.residual(w), 1e-6)
    return system.krylov_iterations[-1]


def _least_seconds(task: Callable[[], Any]) -> float:
    times = []
    for _ in range(10):
        start = time.perf_counter()
        task()
        times.append(time.perf_counter() - start)
    return min(times)


def _flops() -> float:
    """Of fused multiply-adds on vectors of four, like the kernels, that never leave registers."""
    with tempfile.TemporaryDirectory() as folder:
        words = [*compiler.command(), *compiler.flags(), "-O2", "-shared", "-xc", "-"]
        words += ["-o", f"{folder}/a.so"]
        subprocess.run(words, input=_MULTIPLY_ADD, text=True, check=True)
        run = ctypes.CDLL(str(Path(folder, "a.so"))).run
    count = 10**7
    return 96 * count / _least_seconds(lambda: run(ctypes.c_long(count), ctypes.c_double(0.5)))


def _kept_bytes(block: MatrixFree) -> int:
    return sum(array.nbytes for array in block._form._kept)


def operator() -> None:
    """The product with the velocity block on one core, beside what that core can do."""
    large = np.ones(2**26)
    show("reading memory, GB/s", large.nbytes / _least_seconds(lambda: large @ large) / 1e9)
    show("arithmetic, Gflop/s", _flops() / 1e9)
    for name, resolution, degree in (
        ("box", 24, 2),
        ("shell-stagnant", 9, 2),
        ("shell-stagnant", 5, 3),
    ):
        model, w = _model(name, resolution, {"mesh.degree": degree})
        model.linearise(w)
        field, form = (
            model.layout.subspace(Part.of(VELOCITY)),
            model.equations.jacobian(Part.of(VELOCITY), Part.of(VELOCITY)),
        )
        print(f"{name}, degree {degree}: {(count := len(field.unknowns)):,} velocities")
        for kind in (MatrixFree, Stored):
            (block := kind(model, form, field, field)).update()
            x, y = block.matrix.createVecs()
            x.set(1)
            seconds = _least_seconds(lambda matrix=block.matrix, x=x, y=y: matrix.mult(x, y))
            show(f"  {kind.__name__}: millions of unknowns a second", count / seconds / 1e6)
            is_stored = kind is Stored
            size = 12 * block.matrix.getInfo()["nz_used"] if is_stored else _kept_bytes(block)
            show("    bytes kept for each", size / count)
            show("    GB/s", (size + 24 * count) / seconds / 1e9)


def feedback() -> None:
    """The part of a coupled iteration that every rank repeats, at 200,000 unknowns a rank."""
    model, w = _model("box", 18, {})
    system = System(model, "matrix-free")
    system.shift, system.offset = 1e3, -1e3 * w
    whole = _least_seconds(lambda: system.linearise(w))
    coarse, b = system._feedback._coarse, system.residual(w)
    state, load = coarse.prepared_at, coarse.residual(coarse.prepared_at)
    print(f"{model.layout.unknowns:,} unknowns, and {coarse.model.layout.unknowns:,} coarse ones")
    show("  its part of the set-up", _least_seconds(lambda: coarse.linearise(state)) / whole)
    iteration = _least_seconds(lambda: system.solve(b)) / system.krylov_iterations[-1]
    show("  its part of an iteration", _least_seconds(lambda: coarse.solve(load)) / iteration)


def cubic() -> None:
    """`shell-cubic` at Ra 1e5 on two ranks, against the time of default case4 in the release."""
    unit, settings = min(released("case4").seconds for _ in range(3)), {"physics.rayleigh": 1e5}
    run = timed("shell-cubic", settings, ranks=2)
    show("shell-cubic at Ra 1e5: seconds", run.seconds)
    show(f"  over that of case4, which took {unit:.1f} s", run.seconds / unit, at_most=60)
    references = references_for(fem_convect.load("shell-cubic", settings))
    theirs = next(each for each in references if "ASPECT" in each.rows)
    for name in ("nusselt_top", "mean_temperature"):
        miss = abs(run.summary["diagnostics"][name] / theirs.values(name)["ASPECT"] - 1)
        show(f"  {name}: distance from ASPECT's", miss, at_most=0.01)


def busse() -> None:
    """Case 1a, the middle one of three runs of each code."""
    warm("busse-1a"), released("busse-1a")
    pairs = [(timed("busse-1a").seconds, released("busse-1a").seconds) for _ in range(3)]
    ours, old = np.median(pairs, axis=0)
    show("busse-1a: seconds", ours)
    show(f"  66da777's {old:.1f} s over ours", old / ours, at_least=2)


if __name__ == "__main__":
    every = [box, box_and_peer, five_million, ten_million]
    every += [tenfold, operator, feedback, cubic, busse]
    main({benchmark.__name__: benchmark for benchmark in every})
