"""G-ADOPT's side of benchmarks/peer_adjoint.py, which runs this with the peer's own Python.

`truth` makes the data, and `invert` recovers the state of some steps before the end. The elements,
weights and optimiser are those of its adjoint tutorial. It keeps its Stokes matrix and its data in
memory, and writes no fields. It prints its answer as one line of JSON.
"""

import argparse
import json
import tempfile
import time

import gadopt as g
import numpy as np
from gadopt import inverse
from pyadjoint import Control, ReducedFunctional, continue_annotation, pause_annotation

STEP, STEPS = 4e-6, 80


class Box:
    """The unit square at Ra = 1e6, with free slip and a discontinuous temperature."""

    def __init__(self, cells: int) -> None:
        self.mesh = mesh = g.ExtrudedMesh(g.UnitIntervalMesh(cells), cells)
        mesh.cartesian = True
        self.linear, sides = g.FunctionSpace(mesh, "CG", 1), g.get_boundary_ids(mesh)
        self.velocities = g.VectorFunctionSpace(mesh, "CG", 2)
        self.flow = g.Function(g.MixedFunctionSpace([self.velocities, self.linear]))
        self.temperature = g.Function(g.FunctionSpace(mesh, "DQ", 2))
        self.velocity, physics = g.split(self.flow)[0], g.BoussinesqApproximation(g.Constant(1e6))
        self.held = {sides.bottom: 1.0, sides.top: 0.0}
        walls = {side: {"uy": 0} for side in self.held}
        walls |= {side: {"ux": 0} for side in (sides.left, sides.right)}
        null = g.create_stokes_nullspace(self.flow.function_space(), closed=True, rotational=False)
        self.stokes = g.StokesSolver(
            self.flow,
            physics,
            self.temperature,
            bcs=walls,
            nullspace=null,
            transpose_nullspace=null,
            constant_jacobian=True,
        )
        heat = {side: {"T": value} for side, value in self.held.items()}
        self.energy = g.EnergySolver(
            self.temperature, self.velocity, physics, g.Constant(STEP), g.ImplicitMidpoint, bcs=heat
        )

    def step(self) -> None:
        """Solve for the flow, and carry the temperature with it."""
        self.stokes.solve()
        self.energy.solve()


def truth(cells: int, steps: int, file: str) -> dict[str, float]:
    """Store the last velocities, the final temperature, and the mean where the inversion begins."""
    pause_annotation()
    box = Box(cells)
    x, y = g.SpatialCoordinate(box.mesh)
    blob = 0.1 * g.exp(-((x - 0.5) ** 2 + (y - 0.2) ** 2) / 0.02)
    box.temperature.interpolate((g.erf(3 * (1 - y)) - g.erf(3 * y) + 1) / 2 + blob)
    layers = g.LayerAveraging(box.mesh, np.linspace(0, 1, 2 * cells), quad_degree=6)
    mean, speeds = g.Function(box.linear), []
    for index in range(STEPS):
        box.step()
        if index == STEPS - steps:
            layers.extrapolate_layer_average(mean, layers.get_layer_average(box.temperature))
        if index >= STEPS - steps:
            speeds.append(box.flow.subfunctions[0].dat.data_ro.copy())
    np.savez(file, mean=mean.dat.data_ro, final=box.temperature.dat.data_ro, speeds=speeds)
    return {}


def invert(cells: int, iterations: int, file: str) -> dict[str, object]:
    """Return the objective at each evaluation, and the seconds since the model was begun."""
    started, data = time.perf_counter(), np.load(file)
    continue_annotation()
    box = Box(cells)
    mean = g.Function(box.linear, val=data["mean"])
    final = g.Function(box.temperature.function_space(), val=data["final"])
    speeds = [g.Function(box.velocities, val=each) for each in data["speeds"]]
    # One that is assigned from the mean would share its values on the tape, and feel no penalty.
    sought = g.Function(box.linear, val=data["mean"].copy())
    control = Control(sought)
    held = [g.DirichletBC(box.linear, value, side) for side, value in box.held.items()]
    change = g.Function(box.linear).project(sought, bcs=held) - mean
    box.temperature.project(sought, bcs=box.energy.strong_bcs)

    def squared(field: object, measure: object = g.dx) -> float:
        return g.assemble(g.inner(field, field) * measure)

    of_top = 0.0
    for speed in speeds:
        box.step()
        of_top += squared(box.velocity - speed, g.ds_t)
    others = 0.1 * of_top / (STEPS * squared(speeds[-1], g.ds_t))
    others += 1e-3 * squared(change) / squared(mean)
    others += 1e-3 * squared(g.grad(change)) / squared(g.grad(final))
    objective = squared(box.temperature - final) + squared(final) * others
    history = [(float(objective), time.perf_counter() - started)]
    reduced = ReducedFunctional(objective, control)
    reduced.eval_cb_post = lambda value, *_: history.append(
        (float(value), time.perf_counter() - started)
    )
    pause_annotation()
    bounds = tuple(g.Function(box.linear).assign(end) for end in (0.0, 1.0))
    options = inverse.minimisation_parameters
    options["Status Test"]["Iteration Limit"] = iterations
    options["Step"]["Trust Region"]["Initial Radius"] = 0.01
    with tempfile.TemporaryDirectory() as folder:
        problem = inverse.MinimizationProblem(reduced, bounds=bounds)
        inverse.LinMoreOptimiser(problem, options, checkpoint_dir=folder).run()
    return {"history": history, "seconds": time.perf_counter() - started}


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("task", choices=("truth", "invert"))
    parser.add_argument("cells", type=int)
    parser.add_argument("count", type=int, help="the steps to store, or the iterations")
    parser.add_argument("file")
    given = parser.parse_args()
    task = truth if given.task == "truth" else invert
    print(json.dumps(task(given.cells, given.count, given.file)))
