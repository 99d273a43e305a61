"""What the gradient of a run in time costs, in processor time and in memory."""

import math
import time
import tracemalloc
from collections.abc import Callable
from typing import Any

from measuring import main, show
from mpi4py import MPI

import fem_convect
from fem_convect.adjoint.objective import DiagnosticTerm
from fem_convect.adjoint.timed_model import TimedModel
from fem_convect.initial_conditions.initial_state import initial_vector
from fem_convect.model.model import Model
from fem_convect.model.validation import validate
from fem_convect.output.checkpoint import Progress
from fem_convect.runs.run import Run
from fem_convect.runtime.ranks import Team
from fem_convect.simulation.integration import Integration

PLUME = {
    "physics.rayleigh": 5e4,
    "initial.amplitude": 0.1,
    "study.kind": "transient",
    "study.end_time": 1e-3,
}
GENTLE = {"physics.rayleigh": 1e3}
FIXED = {"time.step": 2e-5}
STIFF = {"viscosity.law": "exponential", "viscosity.temperature_contrast": 100}
YIELDING = STIFF | {"viscosity.law": "viscoplastic", "viscosity.yield_stress": 2e3}
SPLIT, COUPLED = ({"time.scheme": name} for name in ("split", "coupled"))
MODELS = {
    "constant, split": FIXED | SPLIT,
    "constant, coupled": FIXED | COUPLED,
    "stiff lid, split": FIXED | STIFF | SPLIT,
    "yielding, split": FIXED | YIELDING | SPLIT,
    "yielding, coupled": FIXED | YIELDING | COUPLED,
    "constant, error control": {},
    "stiff lid, error control": STIFF,
}


def _model(settings: dict[str, Any], resolution: int, room: int | None = None) -> TimedModel:
    case = fem_convect.load({}, PLUME | settings)
    run = Run(case, Team(MPI.COMM_WORLD), None, 2**32, quiet=True)
    validate(model := Model(case, run.geometry.level(resolution, 2), MPI.COMM_WORLD))
    return TimedModel(run, model, room=room)


def _seconds[T](work: Callable[[], T]) -> tuple[float, T]:
    start = time.process_time()
    found = work()
    return time.process_time() - start, found


def _study_steps(timed: TimedModel) -> None:
    """Take the steps as a study does, with a row of diagnostics for each."""
    run = Run(timed.model.case, Team(MPI.COMM_WORLD), None, 2**32, quiet=True)
    start = [initial_vector(timed.model, None)]
    integration = Integration(run, timed.model, start, Progress([0.0]))
    while integration.time < integration.end:
        integration.step()


def _ratios(settings: dict[str, Any], resolution: int, room: int | None) -> tuple[float, float]:
    """The time of a run and its gradient, by the initial temperature and Ra, over that of a run.

    That is first a study's run, and then one of bare steps, which measures nothing on its way.
    """
    timed = _model(settings, resolution, room)
    terms = [DiagnosticTerm("nusselt_top", [PLUME["study.end_time"]])]
    bare, path = _seconds(lambda: timed.forward(terms))
    both = bare + _seconds(lambda: timed.gradient(path, ["physics.rayleigh"]))[0]
    return both / _seconds(lambda: _study_steps(timed))[0], both / bare


def _show(name: str, settings: dict[str, Any], resolution: int, room: int | None = None) -> None:
    _ratios(settings | GENTLE, 4, None)  # which compiles the forms
    runs, bare = _ratios(settings, resolution, room)
    show(f"{name}: forward runs for a gradient", runs, at_most=3)
    show("  in runs of bare steps", bare)


def cost() -> None:
    """On 32×32 cells, with every solution stored."""
    for name, settings in MODELS.items():
        _show(name, settings, 32)


def limited() -> None:
    """On 24×24 cells, with room for a quarter of 200 steps, so that the others are taken twice."""
    for name in ("constant, split", "stiff lid, split"):
        _show(name, MODELS[name] | {"time.step": 5e-6}, 24, room=100)


def memory() -> None:
    """The peak of NumPy's memory in a run and its gradient, with room for 30 solutions."""
    peaks = {}
    for steps in (200, 50, 200, 800):  # the first loads and compiles all that is needed
        timed = _model(SPLIT | {"time.step": PLUME["study.end_time"] / steps}, 16, room=30)
        terms = [DiagnosticTerm("nusselt_top", [PLUME["study.end_time"]])]
        tracemalloc.start()
        timed.gradient(timed.forward(terms), ["physics.rayleigh"])
        peaks[steps] = tracemalloc.get_traced_memory()[1] / (8 * timed.model.layout.size)
        tracemalloc.stop()
    for steps, peak in sorted(peaks.items()):
        show(f"{steps} steps: peak memory, in solutions", peak)
    gain = (peaks[800] - peaks[200]) / math.log2(800 / 200)
    show("  gained for each doubling of the steps", gain, at_most=10)


if __name__ == "__main__":
    main({benchmark.__name__: benchmark for benchmark in (cost, limited, memory)})
