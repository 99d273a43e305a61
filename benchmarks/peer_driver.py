"""Tosi's cases in G-ADOPT. benchmarks/peer.py runs this with the peer's own Python.

Each step is a Stokes solve and an implicit-midpoint energy step, on Q2-Q1-Q2 elements. It prints
its answer as one line of JSON.
"""

import argparse
import json
import math

import gadopt as g

CASES = {"case1": (1, None), "case4": (10, 1), "case5a": (10, 4)}  # depth contrast, yield stress


def solve(case: str, cells: int, courant: float, tolerance: float, cycles: int) -> dict[str, float]:
    """Step until a step changes T by less than `tolerance`, or through `cycles` overturns."""
    mesh = g.UnitSquareMesh(cells, cells, quadrilateral=True)
    mesh.cartesian = True
    velocities = g.VectorFunctionSpace(mesh, "CG", 2)
    mixed = g.MixedFunctionSpace([velocities, g.FunctionSpace(mesh, "CG", 1)])
    flow, temperature = g.Function(mixed), g.Function(g.FunctionSpace(mesh, "CG", 2))
    u, (x, y) = g.split(flow)[0], g.SpatialCoordinate(mesh)
    temperature.interpolate(1 - y + 0.05 * g.cos(g.pi * x) * g.sin(g.pi * y))

    depth_contrast, yield_stress = CASES[case]
    viscosity = creep = g.exp(-math.log(1e5) * temperature + math.log(depth_contrast) * (1 - y))
    if yield_stress:
        rate = g.sym(g.grad(u))
        plastic = 1e-3 + yield_stress / g.sqrt(g.inner(rate, rate) + 1e-10)
        viscosity = 2 / (1 / viscosity + 1 / plastic)
    fluid, step = g.BoussinesqApproximation(g.Constant(100), mu=viscosity), g.Constant(1e-6)

    left, right, bottom, top = 1, 2, 3, 4
    slip = {left: {"ux": 0}, right: {"ux": 0}, bottom: {"uy": 0}, top: {"uy": 0}}
    null = g.create_stokes_nullspace(mixed, closed=True, rotational=False)
    stokes = g.StokesSolver(
        flow, fluid, temperature, bcs=slip, nullspace=null, transpose_nullspace=null
    )
    # Newton's method does not converge from rest, so it starts from the flow without yielding.
    creeping = g.BoussinesqApproximation(g.Constant(100), mu=creep)
    g.StokesSolver(flow, creeping, temperature, bcs=slip, nullspace=null).solve()
    conditions = {bottom: {"T": 1.0}, top: {"T": 0.0}}
    energy = g.EnergySolver(temperature, u, fluid, step, g.ImplicitMidpoint, bcs=conditions)
    adaptor = g.TimestepAdaptor(step, u, velocities, target_cfl=courant, maximum_timestep=0.1)
    measure = g.GeodynamicalDiagnostics(flow, temperature, bottom, top)

    before, time, speed, overturns = temperature.copy(deepcopy=True), 0.0, 0.0, []
    for steps in range(1, 100_000):
        last_length, length = float(step), float(adaptor.update_timestep())
        stokes.solve()
        if cycles:  # an overturn begins when u_rms rises through 70
            slower, speed = speed, measure.u_rms()
            if slower < 70 <= speed:
                overturns.append(time - last_length * (speed - 70) / (speed - slower))
            if len(overturns) > cycles:
                return {"period": overturns[-1] - overturns[-2], "steps": steps}
        before.assign(temperature)
        energy.solve()
        time += length
        is_under_way = time > 0.05 or tolerance >= 1  # a tolerance of 1 only compiles the forms
        if not cycles and g.norm(temperature - before) < tolerance and is_under_way:
            break
    return {"nusselt_top": measure.Nu_top(), "rms_velocity": measure.u_rms(), "steps": steps}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=CASES)
    parser.add_argument("--cells", type=int, default=40)
    parser.add_argument("--courant", type=float, default=1)
    parser.add_argument("--tolerance", type=float, default=1e-9)
    parser.add_argument("--cycles", type=int, default=0)
    print(json.dumps(solve(**vars(parser.parse_args()))))
