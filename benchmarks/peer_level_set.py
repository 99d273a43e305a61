"""van Keken's case 1a by G-ADOPT's level sets. composition.py runs this with the peer's own Python.

The Stokes matrix is factorised once, and nothing is written. It prints one line of JSON.
"""

import argparse
import json
import math
from typing import Any

import gadopt as g

WIDTH = 0.9142


def integrate(cells: int, end: float, courant: float) -> dict[str, Any]:
    """On so many cells each way, with Q2-Q1 elements and a discontinuous level set of degree 2."""
    mesh = g.RectangleMesh(cells, cells, WIDTH, 1, quadrilateral=True)
    mesh.cartesian = True
    velocities = g.VectorFunctionSpace(mesh, "CG", 2)
    flow = g.Function(mixed := g.MixedFunctionSpace([velocities, g.FunctionSpace(mesh, "CG", 1)]))
    level = g.Function(space := g.FunctionSpace(mesh, "DQ", 2))
    (x, y), k, u = g.SpatialCoordinate(mesh), math.pi / WIDTH, g.split(flow)[0]
    distance = (y - 0.2 - 0.02 * g.cos(k * x)) / g.sqrt(1 + (0.02 * k * g.sin(k * x)) ** 2)
    g.assign_level_set_values(level, thickness := g.interface_thickness(space), distance)

    weight = g.material_field(level, [0, 1], interface="arithmetic")
    null, step = g.create_stokes_nullspace(mixed), g.Function(g.FunctionSpace(mesh, "R", 0))
    stokes = g.StokesSolver(
        flow,
        g.BoussinesqApproximation(0, RaB=weight),
        bcs={1: {"ux": 0}, 2: {"ux": 0}, 3: {"u": 0}, 4: {"u": 0}},
        nullspace=null,
        transpose_nullspace=null,
        solver_parameters="direct",
        constant_jacobian=True,
    )
    transport = g.LevelSetSolver(
        level, adv_kwargs={"u": u, "timestep": step}, reini_kwargs={"epsilon": thickness}
    )
    adaptor = g.TimestepAdaptor(
        step.assign(1), u, velocities, target_cfl=courant, maximum_timestep=2
    )
    measure, times, speeds = g.GeodynamicalDiagnostics(flow), [0.0], []
    while True:
        stokes.solve()
        speeds.append(measure.u_rms())
        if times[-1] >= end:
            return {"time": times, "rms_velocity": speeds}
        times.append(times[-1] + adaptor.update_timestep())
        transport.solve()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cells", type=int)
    parser.add_argument("--end", type=float, required=True)
    parser.add_argument("--courant", type=float, default=0.6)
    print(json.dumps(integrate(**vars(parser.parse_args()))))
