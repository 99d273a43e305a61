"""What each linear solver costs for each task in 3-D:  python benchmarks/solvers.py [NAME]...

The limits in fem_convect/model/sizing.py are where these times cross. Each is the CPU time of one
rank, in seconds. A solver that has fallen far behind is left out at the larger sizes.
"""

import tempfile
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import fem_convect  # isort: skip  (it caps the threads of BLAS, so it comes before NumPy)
from measuring import main
from mpi4py import MPI

from fem_convect.case import settings_of
from fem_convect.initial_conditions.initial_state import initial_vector
from fem_convect.mesh.shapes import geometry_of
from fem_convect.model.model import Model
from fem_convect.output import checkpoint
from fem_convect.simulation.steady_state_detection import steady_state
from fem_convect.solvers.linear import System
from fem_convect.solvers.stability import least_stable
from fem_convect.timestepping.history import FIRST_STEP, History
from fem_convect.timestepping.stepper import Stepper, consistent

BOX = str(Path(__file__).resolve().parent / "vigorous" / "box.toml")
_BEHIND = 4


def _model(case: fem_convect.Case, resolution: int) -> Model:
    return Model(case, geometry_of(case).level(resolution, case["mesh.degree"]), MPI.COMM_SELF)


def _table(title: str, case: Any, sizes: tuple[int, ...], task: Callable[[System], Any]) -> None:
    methods = ["mumps", "fieldsplit", "matrix-free"]
    for method in methods:
        task(System(_model(case, sizes[0]), method))  # which compiles its forms
    for resolution in sizes:
        model, times = _model(case, resolution), {}
        for method in methods:
            start = time.process_time()
            task(System(model, method))
            times[method] = time.process_time() - start
        shown = "".join(f"{method:>13}{seconds:7.2f}" for method, seconds in times.items())
        print(f"{title:<26}{model.layout.unknowns:>8,}{shown}", flush=True)
        most = _BEHIND * min(times.values())
        methods = [m for m in methods if m == "matrix-free" or times[m] < most]


def _march(title: str, settings: Mapping[str, Any], sizes: tuple[int, ...], end: float) -> None:
    case = fem_convect.load(BOX, {"time.tolerance": 1e-4, **settings})

    def task(system: System) -> None:
        history = History([0.0], [initial_vector(system.model, None)], 1, FIRST_STEP)
        stepper = Stepper(system, history, settings_of(case).time)
        flow = stepper.scheme.system if stepper.is_split else None
        history.values = [consistent(system, history.values[0], flow)]
        while history.times[0] < end:
            stepper.advance(end)

    _table(title, case, sizes, task)


def flow() -> None:
    """Split steps of `box`."""
    _march("split steps", {"time.scheme": "split"}, (3, 4, 6, 8), 0.004)


def coupled_steps() -> None:
    """Coupled steps of `box`."""
    _march("coupled steps", {"time.scheme": "coupled"}, (3, 5, 7, 9), 0.004)


def _steady(title: str, sizes: tuple[int, ...], task: Callable[[System, Any], Any]) -> None:
    """`busse-2`, from its state on a mesh that is not among these."""
    case = fem_convect.load("busse-2", {"mesh.resolution": 5})
    with tempfile.TemporaryDirectory() as folder:
        fem_convect.run(case, output=folder, overwrite=True, quiet=True)
        state = checkpoint.read(MPI.COMM_SELF, *checkpoint.find(Path(folder))).states[0]
    _table(title, case, sizes, lambda system: task(system, system.model.layout.vector(state)))


def newton() -> None:
    """A steady state, from that of another mesh."""
    _steady("Newton's method", (3, 4, 6, 8), lambda system, w: steady_state(system, w, 30))


def eigenvalues() -> None:
    """The whole search."""
    _steady("eigenvalues", (3, 4, 6), least_stable)


if __name__ == "__main__":
    main(
        {benchmark.__name__: benchmark for benchmark in (flow, coupled_steps, newton, eigenvalues)}
    )
