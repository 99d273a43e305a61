"""A run to an end time in G-ADOPT. benchmarks/vigorous.py runs this with the peer's own Python.

The model, its mesh and its first temperature come from a file that the caller makes. Each step is a
Stokes solve and an implicit-midpoint energy step, on Q2-Q1-Q2 elements. It prints one line of JSON.
"""

import argparse
import json
import math
import time as clock
from typing import Any

import gadopt as g
import numpy as np
from scipy.spatial import KDTree


def _mesh(model: Any) -> tuple[Any, Any, dict[Any, dict[str, float]], Any, Any]:
    """The mesh, its depth, its free-slip fixed, and the names of its bottom and top."""
    across, up, inner = model["across"], model["up"], float(model["inner"])
    if model["nodes"].shape[1] == 3:
        floor = g.TensorRectangleMesh(across, across, quadrilateral=True)
        mesh = g.ExtrudedMesh(floor, len(up) - 1, np.diff(up))
        mesh.cartesian = True
        slip = {side: {part: 0.0} for side, part in enumerate(("ux", "ux", "uy", "uy"), start=1)}
        slip |= {"bottom": {"uz": 0.0}, "top": {"uz": 0.0}}
        return mesh, 1 - g.SpatialCoordinate(mesh)[2], slip, "bottom", "top"
    if not inner:
        mesh = g.TensorRectangleMesh(across, up, quadrilateral=True)
        mesh.cartesian = True
        slip = {1: {"ux": 0.0}, 2: {"ux": 0.0}, 3: {"uy": 0.0}, 4: {"uy": 0.0}}
        return mesh, 1 - g.SpatialCoordinate(mesh)[1], slip, 3, 4
    ring = g.CircleManifoldMesh(4 * (len(across) - 1), radius=inner, degree=2)
    mesh = g.ExtrudedMesh(ring, len(up) - 1, np.diff(up), extrusion_type="radial")
    mesh.cartesian = False
    x = g.SpatialCoordinate(mesh)
    slip = {"bottom": {"un": 0.0}, "top": {"un": 0.0}}
    return mesh, inner + 1 - g.sqrt(g.dot(x, x)), slip, "bottom", "top"


def integrate(
    path: str, courant: float, end: float, seconds: float, tolerance: float
) -> dict[str, Any]:
    """Stop at the time `end`, or after so many seconds.

    `tolerance` is that of Newton's method, or in 3-D of the iterative solver's inner solves.
    """
    started, model = clock.perf_counter(), np.load(path)
    mesh, depth, slip, bottom, top = _mesh(model)
    velocities = g.VectorFunctionSpace(mesh, "CG", 2)
    mixed = g.MixedFunctionSpace([velocities, g.FunctionSpace(mesh, "CG", 1)])
    flow, temperature = g.Function(mixed), g.Function(g.FunctionSpace(mesh, "CG", 2))
    nodes = g.Function(velocities).interpolate(g.SpatialCoordinate(mesh)).dat.data_ro
    temperature.dat.data[:] = model["temperature"][KDTree(model["nodes"]).query(nodes)[1]]

    u, law = g.split(flow)[0], json.loads(str(model["law"]))
    rayleigh, heating = g.Constant(model["rayleigh"]), g.Constant(model["heating"])
    null = g.create_stokes_nullspace(mixed, closed=True, rotational=not mesh.cartesian)
    given = {"bcs": slip, "nullspace": null, "transpose_nullspace": null, "quad_degree": 5}
    given["solver_parameters"], extra = "direct", {"snes_rtol": tolerance}
    if len(nodes[0]) == 3:
        given["solver_parameters"] = "iterative"
        given["near_nullspace"] = g.create_stokes_nullspace(
            mixed, closed=False, rotational=True, translations=[0, 1, 2]
        )
        extra = {f"fieldsplit_{i}": {"ksp_rtol": tolerance * 3**i} for i in (0, 1)}
    if law:
        creep = g.exp(
            math.log(law["temperature_contrast"]) * (law["reference_temperature"] - temperature)
            + math.log(law["depth_contrast"]) * depth
        )
        fluid = g.BoussinesqApproximation(rayleigh, mu=creep, H=heating)
    else:
        fluid, given["constant_jacobian"] = g.BoussinesqApproximation(rayleigh, H=heating), True
    if "yield_stress" in law:
        rate = g.sym(g.grad(u))
        plastic = law["plastic_floor"] + law["yield_stress"] / g.sqrt(g.inner(rate, rate) + 1e-10)
        # Newton's method does not converge from rest, so it starts from the flow without yielding.
        creeping = g.BoussinesqApproximation(rayleigh, mu=2 * creep)
        g.StokesSolver(flow, creeping, temperature, **given).solve()
        fluid = g.BoussinesqApproximation(rayleigh, mu=2 / (1 / creep + 1 / plastic), H=heating)
    given["solver_parameters_extra"] = extra
    stokes, step = g.StokesSolver(flow, fluid, temperature, **given), g.Constant(1e-6)
    fixed = {bottom: {"T": 1.0}, top: {"T": 0.0}}
    energy = g.EnergySolver(
        temperature, u, fluid, step, g.ImplicitMidpoint, bcs=fixed, solver_parameters="iterative",
        solver_parameters_extra={"pc_type": "ilu"},
    )  # fmt: skip
    adaptor = g.TimestepAdaptor(step, u, velocities, target_cfl=courant, maximum_timestep=0.1)
    measure = g.GeodynamicalDiagnostics(flow, temperature, bottom, top)

    times, speeds, failed = [0.0], [], False
    while True:
        try:
            stokes.solve()
        except g.ConvergenceError:
            failed = True
            break
        speeds.append(measure.u_rms())
        if times[-1] >= end * (1 - 1e-12) or clock.perf_counter() - started > seconds:
            break
        step.assign(min(adaptor.update_timestep(), end - times[-1]))
        energy.solve()
        times.append(times[-1] + float(step))
    return {"time": times[: len(speeds)], "rms_velocity": speeds, "failed": failed}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path")
    parser.add_argument("--courant", type=float, default=1)
    parser.add_argument("--end", type=float, required=True)
    parser.add_argument("--seconds", type=float, default=math.inf)
    parser.add_argument("--tolerance", type=float, default=1e-2)
    print(json.dumps(integrate(**vars(parser.parse_args()))))
