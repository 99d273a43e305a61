"""Solved cycles and their bifurcations, beside plain time integrations."""

import tempfile
from pathlib import Path

import fem_convect  # isort: skip  (it caps the threads of BLAS, so it comes before NumPy)
import numpy as np
from measuring import main, show, timed
from mpi4py import MPI

from fem_convect.case import Case, settings_of
from fem_convect.diagnostics import regime
from fem_convect.mesh.shapes import geometry_of
from fem_convect.model.model import Model
from fem_convect.model.sizing import Task
from fem_convect.model.state import State
from fem_convect.output import checkpoint
from fem_convect.runs.run import Run
from fem_convect.runtime.ranks import Team
from fem_convect.timestepping.history import History
from fem_convect.timestepping.stepper import Stepper

# The period that an independent spectral solver gives.
BLANKENBACH_PERIOD = 0.0480293


def solved(case: Case) -> tuple[dict, State]:
    """Return a cycle's summary, and a state on it."""
    with tempfile.TemporaryDirectory() as folder:
        result = fem_convect.run(case.with_settings({"study.kind": "cycle"}), folder, quiet=True)
        saved = checkpoint.read(MPI.COMM_SELF, *checkpoint.find(Path(folder)))
        return result.summary, saved.states[0]


def integrated(
    case: Case, start: State, resolution: int, end: float, tolerance: float, warming: float = 0.0
) -> tuple[np.ndarray, np.ndarray, State]:
    """Integrate in time, and return the times and heights of u_rms's maxima, and the last state."""
    case = case.with_settings({"time.tolerance": tolerance, "time.scheme": "coupled"})
    model = Model(case, geometry_of(case).level(resolution, case["mesh.degree"]), MPI.COMM_SELF)
    w = model.layout.vector(start)
    temperature = w[model.layout.temperature]
    w[model.layout.temperature] += 4 * warming * temperature * (1 - temperature)
    system = Run(case, Team(MPI.COMM_SELF), None, 8e9, True).system(model, Task.COUPLED_STEPS)
    history, rows = History([0.0], [w]), []
    stepper = Stepper(system, history, settings_of(case).time)
    while history.times[0] < end:
        stepper.advance(end)
        rows.append((history.times[0], model.speed(history.values[0])))
    return *regime.peaks(*np.transpose(rows)), model.layout.state(history.values[0])


def case5a() -> None:
    """Compare case 5a's cycle with a time integration that is perturbed off it, and returns."""
    case = fem_convect.load("case5a")
    summary, state = solved(case)
    period, error = summary["period"], summary["errors"]["period"]
    neutral, leading = (complex(*each).real for each in summary["multipliers"][:2])
    print(f"case5a: period {period:.7f} ± {error:.0e} on {state.level}, {summary['steps']} steps")
    show("  the neutral multiplier, less 1", abs(neutral - 1), at_most=1e-3)
    when, heights, _ = integrated(case, state, summary["resolution"], 11.5 * period, 1e-7, 5e-3)
    when, heights = (each[heights > 0.9 * heights.max()] for each in (when, heights))
    print(f"  the integrated period {np.diff(when)[-1]:.7f}")
    show("  their difference, over the error", abs(np.diff(when)[-1] - period) / error, at_most=1)
    changes = np.diff(when, 2)
    print(f"  multiplier {leading:.4f}; integrated ratios", *(changes[1:] / changes[:-1]).round(4))
    rate = np.log(changes[4] / changes[2]) / 2
    show("  the error in the rate of decay", abs(rate / np.log(leading) - 1), at_most=0.03)


def blankenbach() -> None:
    """Check the period of Blankenbach's case 3, and locate its two doublings."""
    summary = timed("blankenbach-3", {"study.kind": "cycle"}).summary
    print(f"blankenbach-3: period {summary['period']:.7f} ± {summary['errors']['period']:.0e}")
    show("  its relative error", abs(summary["period"] / BLANKENBACH_PERIOD - 1), at_most=2e-4)
    settings = {"study.kind": "branches", "study.range": [190000, 220000]}
    for each in timed("blankenbach-3", settings).summary["bifurcations"]:
        name = f"  {each['kind']} at {each['value']:.0f}: its relative error"
        show(name, each["error"] / each["value"], at_most=2e-3)


def case5b() -> None:
    """Time case 5b's bifurcation diagram, and check its errors."""
    run = timed("case5b-branches", ranks=2)
    show("case5b-branches, 2 ranks: seconds", run.seconds, at_most=240)
    for each in run.summary["bifurcations"]:
        show(f"  {each['kind']} at {each['value']:.5f}: its error", each["error"], at_most=0.005)


def ends() -> None:
    """Integrate 0.005 either side of each fold of case 5b's cycle. It is slow to die beyond one."""
    found = timed("case5b-branches").summary["periodic_range"]
    for fold, outward, end in zip(found, (-1, 1), (4.0, 2.0), strict=True):
        either_side(fold, outward, end)


def either_side(fold: float, outward: int, end: float) -> None:
    """Approach a fold from a cycle well inside, and cross it on the fold's own mesh."""

    def at(distance: float) -> Case:
        settings = {"viscosity.yield_stress": fold + outward * distance, "mesh.degree": 3}
        return fem_convect.load("case4", settings)

    state = solved(fem_convect.load("case5a", {"mesh.resolution": 12, "mesh.tolerance": 1e-3}))[1]
    for distance in (-0.3, -0.1, -0.03):
        state = integrated(at(distance), state, 12, 0.4, 1e-5)[2]
    for distance in (-0.005, 0.005):
        when, heights, _ = integrated(at(distance), state, 18, end, 1e-6)
        late = heights[when > end - 0.4]
        oscillates = len(late) > 0 and late.max() > 0.9 * heights[when < 0.4].max()
        print(f"yield stress {fold + outward * distance:.4f}: peaks", *heights.round(2))
        show("  the integration bears the fold out", oscillates == (distance < 0), at_least=1)


if __name__ == "__main__":
    main({benchmark.__name__: benchmark for benchmark in (case5a, blankenbach, case5b, ends)})
