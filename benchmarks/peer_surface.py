"""A free surface in G-ADOPT. benchmarks/peer_loads.py runs this with the peer's own Python.

The box has a depth of 1, free slip below and at its sides, and η = ρ g = 1. Either a cosine of
topography relaxes, or with a shear modulus, a cosine load sinks into a Maxwell body. Both take the
peer's steps of second order on Q2-Q1 elements, with one factorisation. It prints one line of JSON.
"""

import argparse
import json
import math
from collections.abc import Callable
from typing import Any

import gadopt as g
import numpy as np

_LEFT, _RIGHT, _BOTTOM, _TOP = range(1, 5)
_SLIP = {_LEFT: {"ux": 0.0}, _RIGHT: {"ux": 0.0}, _BOTTOM: {"uy": 0.0}}
_SOLVER = {"solver_parameters": "direct", "constant_jacobian": True, "quad_degree": 5}

#: A function that makes one step, and the height of the surface.
type Problem = tuple[Callable[[], None], Any]


def _relaxation(mesh: Any, wave: Any, step: float) -> Problem:
    """The topography is in Q1, as in the peer's own test. In Q2 it is less true at the nodes."""
    scalars = [g.FunctionSpace(mesh, "CG", 1)] * 2
    flow = g.Function(g.MixedFunctionSpace([g.VectorFunctionSpace(mesh, "CG", 2), *scalars]))
    topography = flow.subfunctions[2].interpolate(wave)
    conditions = _SLIP | {_TOP: {"free_surface": {"RaFS": 1}}}
    fluid = g.BoussinesqApproximation(g.Constant(0))
    solver = g.StokesSolver(flow, fluid, dt=g.Constant(step), theta=0.5, bcs=conditions, **_SOLVER)
    return solver.solve, topography


def _load(mesh: Any, wave: Any, step: float, modulus: float) -> Problem:
    """Its steps are trapezoidal, but for the first, which begins with no stress."""
    vectors = g.VectorFunctionSpace(mesh, "CG", 2)
    flow = g.Function(g.MixedFunctionSpace([vectors, g.FunctionSpace(mesh, "CG", 1)]))
    displacement, stress = g.Function(vectors), g.Function(g.TensorFunctionSpace(mesh, "DQ", 2))
    density = g.Function(g.FunctionSpace(mesh, "R", 0)).assign(1)
    body = g.IncompressibleMaxwellApproximation(density, g.Constant(modulus), g.Constant(1))
    conditions = _SLIP | {_TOP: {"normal_stress": wave, "free_surface": {}}}
    solver = g.ViscoelasticStokesSolver(
        flow, body, stress, displacement, dt=g.Constant(step), bcs=conditions, **_SOLVER
    )
    return solver.solve, displacement[1]


def integrate(
    width: float,
    wavelength: float,
    end: float,
    modulus: float | None,
    across: int,
    down: int,
    stretch: float,
    steps: int,
) -> dict[str, float]:
    """Return the greatest height of the surface at the end, over the amplitude of the cosine.

    Cells grow downward by a constant factor, and the lowest is about `stretch` times the highest.
    """
    depths = np.expm1(math.log(stretch) * np.linspace(1, 0, down + 1)) / (stretch - 1)
    mesh = g.TensorRectangleMesh(np.linspace(0, width, across + 1), 1 - depths, quadrilateral=True)
    mesh.cartesian = True
    wave = g.cos(g.Constant(2 * math.pi / wavelength) * g.SpatialCoordinate(mesh)[0])
    given = mesh, wave, end / steps
    advance, height = _load(*given, modulus) if modulus else _relaxation(*given)
    for _ in range(steps):
        advance()
    nodal = g.Function(space := g.FunctionSpace(mesh, "CG", 2)).interpolate(height)
    return {"highest": float(nodal.dat.data_ro[g.DirichletBC(space, 0, _TOP).nodes].max())}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("width", "wavelength", "end", "modulus", "stretch"):
        parser.add_argument(f"--{name}", type=float, required=name != "modulus")
    for name in ("across", "down", "steps"):
        parser.add_argument(f"--{name}", type=int, required=True)
    print(json.dumps(integrate(**vars(parser.parse_args()))))
